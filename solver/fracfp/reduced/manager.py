"""Deciding whether the vectors of a run are stored on the mesh or in a reduced basis.

A run starts with nodal vectors, and moves into a basis at its first step. When the basis is full,
it is restarted (see `pod.py`). If most steps need a full-order solve even so, as at a travelling
front, the basis costs more than it saves, and the run goes back to the mesh. It tries the basis
again later, after waits that grow geometrically.

Each of these moves changes the meaning of the coordinates. So whoever keeps vectors from one step
to the next must register with the manager, which then converts them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fracfp.base.algebra import Operator
from fracfp.base.parallel import broadcast
from fracfp.linear.balance import MassBalance
from fracfp.linear.coordinates import Coordinates, NodalCoordinates
from fracfp.linear.solver import LinearSolver
from fracfp.reduced.basis import ROUNDOFF
from fracfp.reduced.coordinates import ReducedCoordinates
from fracfp.reduced.pod import TRUNCATION, restricted

# The capacity of the basis for one solution, and for two. On the mesh, one compressed history and
# its spare rows take about the first number of vectors, so the basis costs no extra memory.
_CAPACITY = (78, 103)
_AFTER_RESTART = 0.75  # the fraction of the capacity that a restart keeps
# A step misses if its reduced solution is not accurate enough, so that it needs a full-order solve.
_BREAK_EVEN = 0.4  # the fraction of misses at which the basis costs as much as the mesh
_MOST_EXCESS = 50  # the basis is left after this many more misses than that
_EXPECTED = 0.75  # the fraction of those that a failed look-ahead stands for
_SPARE_ROWS = 24  # with these, a history is not copied as soon as it grows on the mesh
_RETRY = 10  # the basis is tried again when this many times more solves have been made


class StateOwner(Protocol):
    """An object that keeps vectors from one step to the next."""

    def vectors(self) -> list[np.ndarray]:
        """Return its vectors, and stacks of vectors as rows. The first must be the solution U."""

    def replace_vectors(self, arrays: list[np.ndarray]) -> None:
        """Take the same vectors in other coordinates. A stack may come with spare rows."""


@dataclass(frozen=True)
class BasisOptions:
    """What the manager may do to save work.

    Attributes:
        reducible: Whether the vectors may be stored in a reduced basis.
        diffusive: Whether diffusion is of similar strength everywhere, in all directions. The
            error of a step is then far smaller than its residual, which `galerkin.py` allows for.
        masks: A row for each piece of the nodes, if there are several (see `basis.py`).
    """

    reducible: bool = False
    diffusive: bool = False
    masks: np.ndarray | None = None


class BasisManager:
    """Provides the coordinates for one or more solutions of a system. All methods are collective.

    Attributes:
        coordinates: What the registered vectors are expressed in at present.
        owners: All that hold such vectors. Register here before the first step.
        before_change: Functions to call before the coordinates change their meaning.
        restarts: The number of POD restarts so far.
    """

    def __init__(
        self, solver: LinearSolver, balance: MassBalance, options: BasisOptions | None
    ) -> None:
        """With `options` of None, the KSP solves every step on the mesh, with no first guess."""
        self.solver, self._balance, self._options = solver, balance, options or BasisOptions()
        self._nodal = NodalCoordinates(solver, balance)
        if options and solver.krylov.banded:
            from fracfp.linear.banded import BandedCoordinates  # SciPy is slow to import

            self._nodal = BandedCoordinates(solver, balance)
        self.coordinates: Coordinates = self._nodal
        self.owners: list[StateOwner] = []
        self.before_change: list[Callable[[], None]] = []
        self.inherited: ReducedCoordinates | None = None
        # The count of solves after which to enter the basis. It stays 0 unless that has failed.
        self._next_try = 0.0 if self._options.reducible and not solver.krylov.direct else np.inf
        self._solves = self._mesh_solves = self._most_vectors = self.restarts = 0
        self._iterative, self._excess = bool(options) and not solver.krylov.direct, 0.0

    @property
    def is_reduced(self) -> bool:
        return self.coordinates is not self._nodal

    @property
    def needs_guess(self) -> bool:
        """Whether the steps are solved by iteration on the mesh, from a predicted increment."""
        return self._iterative and self.coordinates is self._nodal

    @property
    def projection_error(self) -> float:
        """The part of the latest increment that the basis lacked; infinite on the mesh."""
        reduced = self.coordinates
        return (
            reduced.galerkin.projection_error if isinstance(reduced, ReducedCoordinates) else np.inf
        )

    def norm(self, x: np.ndarray) -> float:
        """Return the solver's norm of a vector in the present coordinates."""
        if not self.is_reduced:
            return self.solver.norm(x)
        return float(broadcast(self.solver.comm, np.array(np.linalg.norm(x))))

    def prepare_solve(self, G: Operator) -> Coordinates:
        """Return the coordinates for a step whose diffusion and drift operator is G.

        This may change the basis; only the vectors of registered owners are converted.
        """
        reduced = self.coordinates
        if not self.solver.krylov.optional:  # trial steps ahead of the run do not count
            self._solves += 1
            if isinstance(reduced, ReducedCoordinates):
                # This is a CUSUM test: good stretches cancel the excess, but earn no credit.
                self._excess = max(0.0, self._excess + reduced.galerkin.rejected - _BREAK_EVEN)
        # Projecting a new matrix at every step would cost more than solving with it.
        reducible = self._solves > self._next_try and not any(A.reassembled for _, A in G.terms)
        if not isinstance(reduced, ReducedCoordinates):
            if reducible:
                self._enter_basis()
        elif not reducible or self._excess > _MOST_EXCESS or not self._make_room(reduced):
            self.to_mesh()
            self._next_try = _RETRY * self._solves
        self._mesh_solves += not self.is_reduced
        return self.coordinates

    def expect_misses(self) -> None:
        """Leave the basis sooner if steps miss, as there is evidence that they will go on to."""
        self._excess = max(self._excess, _EXPECTED * _MOST_EXCESS)

    def count_solve(self) -> None:
        """Count a step that is solved on the mesh, without a call of `prepare_solve`."""
        self._solves, self._mesh_solves = self._solves + 1, self._mesh_solves + 1

    def to_mesh(self) -> None:
        """Make all registered vectors nodal."""
        if not isinstance(reduced := self.coordinates, ReducedCoordinates):
            return
        self._count(reduced)
        stacks = [
            np.pad(x, [(0, _SPARE_ROWS), (0, 0)]) if x.ndim > 1 else x for x in self._vectors()
        ]
        self._hand_back(stacks, reduced.basis.V.combine_in_place(np.vstack(stacks)))
        self.coordinates = self._nodal

    def for_reuse(self) -> "BasisManager | None":
        """Release the finished run, and return the manager for another run of the same system.

        That run inherits the basis, and so needs few full-order solves. Return None if the basis
        is full or does not span the whole of the finished run, or if the user chose the solver.
        """
        reduced = self.coordinates
        if not isinstance(reduced, ReducedCoordinates) or self.restarts or self._next_try:
            return None
        self.inherited, self.coordinates = reduced, self._nodal
        self.owners, self.before_change = [], []
        return None if self.solver.krylov.options or reduced.basis.is_full else self

    def counts(self) -> dict[str, int]:
        """Return the counts of work for the run's summary."""
        if isinstance(self.coordinates, ReducedCoordinates):
            self._count(self.coordinates)
        return {
            "solves": self._solves,
            "iterated_solves": self.solver.iterated,
            "iterations": self.solver.krylov.iterations,
            "setups": self.solver.krylov.setups,
            "basis_vectors": self._most_vectors,
            "mesh_solves": self._mesh_solves,
        }

    def _enter_basis(self) -> None:
        """Build a basis from the registered vectors, unless they would nearly fill it."""
        solver, masks, vectors = self.solver, self._options.masks, self._vectors()
        capacity = _CAPACITY[len(self.owners) > 1] * (1 if masks is None else len(masks))
        reduced = self.inherited or ReducedCoordinates(
            solver, self._balance, capacity, self._options.diffusive, masks
        )
        basis, size, self.inherited = reduced.basis, solver.norm(vectors[0]), None
        each = 2 * basis.count  # the most basis vectors that one more vector can add
        limit = min(max(_AFTER_RESTART * basis.capacity, basis.size + each), basis.capacity - each)
        rows: list[np.ndarray] = []
        for x in (x for stack in vectors for x in np.atleast_2d(stack)):
            if basis.size > limit:
                self._next_try = _RETRY * self._solves
                return
            y = basis.include(x, TRUNCATION * solver.tolerance * size if rows else 0.0)
            # The values on Dirichlet rows have basis vectors of their own, called lifts.
            rows.append(y + basis.include_lift(x[solver.fixed], ROUNDOFF * size))
        self._hand_back(vectors, np.array(rows))
        self.coordinates, self._excess = reduced, 0.0

    def _make_room(self, reduced: ReducedCoordinates) -> bool:
        """Restart the basis if it is full. Return False if the registered vectors alone fill it."""
        if not reduced.basis.is_full:
            return True
        self._count(reduced)
        vectors = self._vectors()
        state = np.vstack(vectors)
        if (Q := reduced.restart(state, int(_AFTER_RESTART * reduced.basis.capacity))) is None:
            return False
        self._hand_back(vectors, restricted(state, Q))
        self.restarts += 1
        return True

    def _count(self, reduced: ReducedCoordinates) -> None:
        self._mesh_solves += reduced.galerkin.mesh_solves
        self._most_vectors = max(self._most_vectors, reduced.basis.size)
        reduced.galerkin.mesh_solves = 0

    def _vectors(self) -> list[np.ndarray]:
        """Announce a change of coordinates, and return all the registered vectors."""
        for callback in self.before_change:
            callback()
        return [x for owner in self.owners for x in owner.vectors()]

    def _hand_back(self, like: list[np.ndarray], rows: np.ndarray) -> None:
        """Cut the `rows` into vectors and stacks `like` the given ones, for their owners."""
        stacks = np.split(rows, np.cumsum([len(np.atleast_2d(x)) for x in like]))
        arrays = iter(
            new if old.ndim > 1 else new[0] for old, new in zip(like, stacks, strict=False)
        )
        for owner in self.owners:
            owner.replace_vectors([next(arrays) for _ in owner.vectors()])
