"""The few directions that a run spans, and what matrices and vectors look like in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import batched
from weakref import WeakKeyDictionary

import numpy as np

from fracfp.base import sketch
from fracfp.base.algebra import Functionals, Matrix, Vector
from fracfp.base.parallel import Comm, total
from fracfp.base.rows import inner_products, recombine

EXACT = 1e-13  # of a vector: a remainder this small is round-off
_CANCELLED = 0.1  # a vector that shrinks this much has lost digits, and is orthogonalised again
_RESERVED = 2  # times the capacity
_AT_ONCE = 8  # products that share a pass over the basis


@dataclass
class _Projection:
    """V A Vᵀ and the sketch of A Vᵀ, for the first `count` vectors and this `version` of A."""

    version: int
    symmetric: bool
    block: np.ndarray
    sketch: np.ndarray
    count: int = 0


class Basis:
    """Vectors V, orthonormal under the `weights`. Every method is collective.

    Each is 0 on the `fixed` rows, or else is a *lift*, which is 0 on all the others. Coordinates
    have the length `capacity`, and are 0 from `size` on. Sketches leave out the fixed rows.

    Attributes:
        edition: Counts the changes that make earlier projections obsolete.
    """

    def __init__(self, comm: Comm, weights: np.ndarray, fixed: np.ndarray, capacity: int) -> None:
        self._comm, self._weights, self._fixed = comm, weights, fixed
        # Rows take no RAM until they are written, so those that `give_up` may need are there too.
        self._rows = np.empty((_RESERVED * capacity, len(weights)))
        self.capacity, self.size, self.edition = capacity, 0, 0
        self.lifts = np.zeros(0, dtype=np.int64)
        self._matrices: dict[Matrix, _Projection] = {}
        self._others: WeakKeyDictionary[Vector | Functionals, np.ndarray] = WeakKeyDictionary()
        self._sketches: WeakKeyDictionary[Vector, np.ndarray] = WeakKeyDictionary()
        self.redraw_sketch()

    @property
    def V(self) -> np.ndarray:
        return self._rows[: self.size]

    def expand(self, x: np.ndarray) -> np.ndarray:
        return x[..., : self.size] @ self.V

    def test(self, r: np.ndarray) -> np.ndarray:
        return total(self._comm, self.V @ r)

    def include(self, x: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """The coordinates of x off the fixed rows. What is new in it joins the basis."""
        x = x.copy()
        x[self._fixed] = 0
        return self._include(x, np.arange(self.size), self.V, slice(None), negligible)

    def include_lift(self, values: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """The same for values on the fixed rows."""
        V = self._rows[np.ix_(self.lifts, self._fixed)]
        return self._include(values, self.lifts, V, self._fixed, negligible)

    def of_vector(self, vector: Vector) -> np.ndarray:
        """V v, and then the sketch of v."""
        if vector not in self._sketches:
            self._sketches[vector] = total(self._comm, self._sketch(vector.values))
        known = self._others.get(vector, np.zeros(0))
        if len(known) < self.size:
            more = total(self._comm, self.V[len(known) :] @ vector.values)
            known = self._others[vector] = np.append(known, more)
        return np.concatenate([known, self._sketches[vector]])

    def of_functionals(self, functionals: Functionals) -> np.ndarray:
        """Their values by vector."""
        known = self._others.get(functionals)
        if known is None or len(known) < self.size:
            more = total(self._comm, functionals(self.V[0 if known is None else len(known) :]))
            known = self._others[functionals] = more if known is None else np.vstack([known, more])
        return known

    def of_matrix(self, A: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """V A Vᵀ, and the sketch of A Vᵀ. For a fleeting A, they may be those of an earlier one."""
        self.project([A])
        held = self._matrices[A]
        return held.block[: self.size, : self.size], held.sketch[:, : self.size]

    def project(self, matrices: Sequence[Matrix]) -> None:
        """Bring these projections up to the size of the basis."""
        work = []
        for A in dict.fromkeys(matrices):
            held = self._matrices.get(A)
            if held is None or (held.version != A.version and not A.fleeting):
                block, sums = (np.zeros((n, self.capacity)) for n in (self.capacity, sketch.SIZE))
                symmetric = not A.fleeting and A.is_symmetric()
                held = self._matrices[A] = _Projection(A.version, symmetric, block, sums)
            sides = (False, True) if held.count and not held.symmetric else (False,)
            work += [(A, j, side) for j in range(held.count, self.size) for side in sides]
            held.count = self.size
        for some in batched(work, _AT_ONCE):
            images = np.empty((len(some), self._rows.shape[1]))
            sums = np.zeros((len(some), self.size + sketch.SIZE))
            for i, (A, j, transposed) in enumerate(some):
                images[i] = A.apply(self._rows[j], transpose=transposed)
                sums[i, self.size :] = 0 if transposed else self._sketch(images[i])
            sums[:, : self.size] = inner_products(images, self.V)
            for (A, j, transposed), row in zip(some, total(self._comm, sums), strict=True):
                held = self._matrices[A]
                if transposed or held.symmetric:
                    held.block[j, : self.size] = row[: self.size]
                if not transposed:
                    held.block[: self.size, j], held.sketch[:, j] = np.split(row, [self.size])

    def drop_outdated(self) -> None:
        self._matrices = {A: p for A, p in self._matrices.items() if p.version == A.version}
        self.edition += 1

    def redraw_sketch(self) -> None:
        weights = self._weights**-0.5
        weights[self._fixed] = 0
        self._sketch = sketch.Sketch(weights, self._comm.rank, self.edition)
        self._matrices.clear()
        self._sketches.clear()
        self.edition += 1

    def rotate(self, Q: np.ndarray) -> None:
        """Replace V by Q V. The rows of Q are orthonormal, and mix no lift with any other."""
        recombine(self._rows, Q)
        self._rename(Q)

    def give_up(self, Q: np.ndarray, capacity: int, coordinates: np.ndarray) -> np.ndarray:
        """Rotate to a smaller capacity, and turn the RAM that this frees into these vectors."""
        padded = np.pad(Q, [(0, capacity - len(Q)), (0, 0)])
        matrix = np.vstack([padded, coordinates[:, : self.size]])
        rows = self._rows
        if len(matrix) > len(rows):
            rows = np.pad(self.V, [(0, len(matrix) - self.size), (0, 0)])
        recombine(rows, matrix)
        self._rows, self.capacity = rows[:capacity], capacity
        self._rename(Q)
        return rows[capacity : len(matrix)]

    def _rename(self, Q: np.ndarray) -> None:
        new, old = Q.shape
        self._matrices = {A: p for A, p in self._matrices.items() if p.count == old}
        for held in self._matrices.values():
            held.block[:new, :new] = Q @ held.block[:old, :old] @ Q.T
            held.sketch[:, :new], held.count = held.sketch[:, :old] @ Q.T, new
        self._others = WeakKeyDictionary(
            {k: Q @ v for k, v in self._others.items() if len(v) == old}
        )
        self.lifts, self.size = np.flatnonzero(Q[:, self.lifts].any(axis=1)), new
        self.edition += 1

    def _include(
        self,
        x: np.ndarray,
        places: np.ndarray,
        V: np.ndarray,
        nodes: np.ndarray | slice,
        negligible: float,
    ) -> np.ndarray:
        """Gram–Schmidt, for x and the vectors at these `places` as they are on these `nodes`."""
        weights, coordinates = self._weights[nodes], np.zeros(self.capacity)
        weighted = weights * x
        length = float(total(self._comm, weighted @ x)) ** 0.5
        negligible, before = max(negligible, EXACT * length), np.inf
        while negligible < length < _CANCELLED * before or before == np.inf:
            overlap = total(self._comm, V @ weighted)
            coordinates[places] += overlap
            x = x - overlap @ V
            weighted = weights * x
            before, length = length, float(total(self._comm, weighted @ x)) ** 0.5
        if length > negligible:
            if not isinstance(nodes, slice):
                self._rows[self.size], self.lifts = 0, np.append(self.lifts, self.size)
            self._rows[self.size, nodes], coordinates[self.size] = x / length, length
            self.size += 1
            self.edition += 1
        return coordinates
