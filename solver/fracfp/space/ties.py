"""Ties, which keep Du continuous where the space is broken but a species meets no membrane.

Let q be the integral of Du over a step. The copies of a node (see `broken.py`) should have the same
q; or, where the energy jumps, q in the ratio of their Boltzmann factors. One copy is the primary.

- The terms of G read q at the primary alone, so they are those of the continuous space. What they
  and the loads bring to a node is shared among its copies, in proportion to their masses at
  equilibrium. For a matrix A on the broken space that is Ω A E, where E reads and Ω shares.
- Each other copy exchanges mass with the primary, faster than the node does with its neighbours.
  This is the penalty method. But the flux across the surface does not pass through the penalty, so
  q differs between the copies only by O(h²), and that changes the rest of u by O(h³).

Both conserve mass, and the step needs no constraint. All methods are collective.
"""

import numpy as np
from petsc4py import PETSc

from fracfp.base.algebra import Matrix, Operator
from fracfp.space.broken import BrokenElements
from fracfp.space.elements import Elements

# The exchange is this many times faster than the node's own. More hardly changes the results, but
# slows the linear solves and the reduced basis down.
_PENALTY = 2.0
_LARGEST_JUMP = 300  # in kT, so that no factor overflows


def ties_for(
    space: Elements, membranes: np.ndarray, energy: np.ndarray, fixed: np.ndarray
) -> "Ties | None":
    """Return the ties of a species that has membranes on these facets, if it needs any."""
    if not isinstance(space, BrokenElements):
        return None
    groups = space.joined(membranes)
    return Ties(space, groups, energy, fixed) if np.bincount(groups).max() > 1 else None


class Ties:
    """The ties of one species. Create them before any matrix, whose pattern they widen.

    Attributes:
        primaries: For each unknown on this rank, ghosts included, the one whose q it reads.
    """

    def __init__(
        self, space: BrokenElements, groups: np.ndarray, energy: np.ndarray, fixed: np.ndarray
    ) -> None:
        """`groups` labels the copies that are tied, and `fixed` lists the Dirichlet rows."""
        self._space, copies, self._groups = space, space.copies, groups
        E, self._fixed = space.of_copies(energy), space.of_copies(np.isin(range(space.size), fixed))
        # The primary has a Dirichlet value if any copy has, and else the lowest energy.
        self._members = np.lexsort([copies.order, E.round(6), ~self._fixed, groups])
        self._sizes = np.bincount(groups)
        self._starts = self._sizes.cumsum() - self._sizes
        self._primary = primary = self._members[self._starts][groups]
        self._factors = np.exp((E[primary] - E).clip(-_LARGEST_JUMP, _LARGEST_JUMP))
        self._shares = np.zeros(len(groups))
        self._cache: dict[Matrix, tuple[int, Matrix]] = {}

        seen, index_map = copies.local >= 0, space.V.dofmap.index_map
        self._owned = seen & (copies.local < space.size)
        self.primaries = np.arange(space.size + index_map.num_ghosts, dtype=np.int32)
        self.primaries[copies.local[seen]] = copies.local[primary[seen]]
        self._link()

    def weigh(self, mass: Matrix) -> None:
        """Compute Ω. A Dirichlet row takes all that reaches its node."""
        self._like, self._masses = mass, self._space.of_copies(mass.diagonal())
        weights = self._masses * self._factors * (self._fixed == self._fixed[self._primary])
        self._shares = weights / np.bincount(self._groups, weights)[self._groups]

    def read(self, q: np.ndarray) -> np.ndarray:
        """Return E q."""
        return self._replaced(q, self._factors * self._space.of_copies(q)[self._primary])

    def share(self, r: np.ndarray) -> np.ndarray:
        """Return Ω r."""
        sums = np.bincount(self._groups, self._space.of_copies(r))
        return self._replaced(r, self._shares * sums[self._groups])

    def tied(self, operator: Operator, reads: bool = True) -> Operator:
        """Return Ω A E for each matrix A; or Ω A, unless it `reads` q.

        Each result is kept until its A changes.
        """
        for _, A in operator.terms:
            if (known := self._cache.get(A)) is None or known[0] != A.version:
                matrix = known[1] if known else self._like.like()
                A.mat.copy(matrix.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                matrix.reassembled, matrix.origins = A.reassembled, A.origins
                self._cache[A] = A.version, self.tie(matrix, reads)
        return Operator((c, self._cache[A][1]) for c, A in operator.terms)

    def tie(self, A: Matrix, reads: bool = True) -> Matrix:
        """Do as `tied`, but in place."""
        numbers, (rows, columns) = self._space.copies.numbers, A.indices()
        values = A.mat.getValuesCSR()[2]
        moved = (values != 0) & (np.isin(rows, numbers) | np.isin(columns, numbers))
        rows, columns, values = rows[moved], columns[moved], values[moved]
        _add(A, rows, columns, -values)

        copy = numbers.searchsorted(columns).clip(max=len(numbers) - 1)
        if (read := (numbers[copy] == columns) & reads).any():
            columns[read] = numbers[self._primary[copy[read]]]
            values[read] *= self._factors[copy[read]]
        plain = ~np.isin(rows, numbers)
        entries, members = self._spread(numbers.searchsorted(rows[~plain]))
        rows = np.append(rows[plain], numbers[members])
        values = np.append(values[plain], self._shares[members] * values[~plain][entries])
        return _add(A, rows, np.append(columns[plain], columns[~plain][entries]), values)

    def to_all_copies(self, A: Matrix) -> Matrix:
        """Repeat the row of each primary for the other copies, whose rows must be empty."""
        numbers, (rows, columns) = self._space.copies.numbers, A.indices()
        values = A.mat.getValuesCSR()[2]
        some = (values != 0) & np.isin(rows, numbers)
        entries, members = self._spread(numbers.searchsorted(rows[some]))
        entries, members = (x[members != self._primary[members]] for x in (entries, members))
        return _add(A, numbers[members], columns[some][entries], values[some][entries])

    def add_penalty(self, A: Matrix, rates: np.ndarray) -> Matrix:
        """Add the exchange among copies to A. `rates` is the diagonal of M⁻¹G."""
        space, numbers = self._space, self._space.copies.numbers
        sigma = _PENALTY * space.of_copies(rates)[self._primary] * self._masses
        some = self._owned & (numbers != numbers[self._primary]) & ~self._fixed
        own, primary = numbers[some], numbers[self._primary[some]]
        there, back = sigma[some], (sigma * self._factors)[some]
        rows, columns = np.tile(np.append(own, primary), 2), np.repeat([own, primary], 2, axis=0)
        return _add(A, rows, columns.ravel(), np.concatenate([there, -there, -back, back]))

    def _replaced(self, vector: np.ndarray, at_copies: np.ndarray) -> np.ndarray:
        vector = vector.copy()
        vector[self._space.copies.local[self._owned]] = at_copies[self._owned]
        return vector

    def _spread(self, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List each of these copies with each member of its group: its position, and the member."""
        groups = self._groups[copies]
        sizes = self._sizes[groups]
        entries = np.repeat(np.arange(len(copies)), sizes)
        within = np.arange(len(entries)) - (sizes.cumsum() - sizes)[entries]
        return entries, self._members[self._starts[groups][entries] + within]

    def _link(self) -> None:
        """Make room in the matrices for Ω A E and Ω A, and for the penalty."""
        space, local = self._space, self._space.copies.local
        copy = np.full(len(self.primaries), -1)
        copy[local[local >= 0]] = np.flatnonzero(local >= 0)
        cells = space.V.dofmap.list[(copy[space.V.dofmap.list] >= 0).any(axis=1)]
        cell, place = np.nonzero(copy[cells] >= 0)
        entries, members = self._spread(copy[cells[cell, place]])
        ends = cell[entries].searchsorted(np.arange(1, len(cells)))
        for dofs, others in zip(cells, np.split(local[members], ends), strict=False):
            space.links.append((np.append(dofs, others), np.append(dofs, self.primaries[dofs])))


def _add(A: Matrix, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Matrix:
    """Add single entries to a matrix, by their global row and column."""
    if len(values):
        indices = (index.astype(PETSc.IntType)[:, None] for index in (rows, columns))
        A.mat.setValuesRCV(*indices, values[:, None], addv=True)
    A.mat.assemble()
    A.changed()
    return A
