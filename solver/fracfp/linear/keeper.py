"""Which coordinates a run's vectors are in: those of a small basis, for as long as that pays."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol
from weakref import ref

import numpy as np

from fracfp.linear.basis import EXACT, Basis
from fracfp.linear.coordinates import Coordinates, OnMesh
from fracfp.linear.galerkin import WASTEFUL, Galerkin, Outlook
from fracfp.linear.ledger import Ledger
from fracfp.linear.recent import NEGLIGIBLE, rotated
from fracfp.linear.reduced import InBasis
from fracfp.linear.solver import LinearSolver

# Vectors. A basis takes the RAM that the histories and the guess take on the mesh.
_GUESS, _HISTORY = 28, 50
_FULLEST = 0.75  # of the capacity, after a compression
_FUTILE, _PROMISING = 0.6, 0.1  # strains at which to leave the basis at once, and to return
_LEARNING = 3  # compressions in a row under a wasteful strain, in which a period may yet be learnt
_PATIENCE = 200  # solves, before the basis is tried again; twice as many each time


class Holder(Protocol):
    """One who keeps vectors between the steps."""

    def held(self) -> list[np.ndarray]:
        """Each a vector, or a stack of them as rows. The first is a solution, if there is any."""

    def recast(self, arrays: list[np.ndarray]) -> None:
        """Take the same in other coordinates. A stack may come with rows to spare."""


class Keeper:
    """Owns the `coordinates` of some solutions of one system. Every method is collective.

    Vectors are nodal until the first step. With no `outlook`, the KSP solves every system. With
    one, LAPACK or the basis takes what it can.

    Attributes:
        inherited: The basis of an earlier run, until the first step.
    """

    def __init__(self, solver: LinearSolver, ledger: Ledger, outlook: Outlook | None) -> None:
        self.solver, iterative = solver, None if solver.krylov.direct else outlook
        self._galerkin = Galerkin(solver, iterative) if iterative else None
        self.mesh = OnMesh(solver, ledger, self._galerkin)
        if outlook and solver.krylov.banded:
            from fracfp.linear.banded import InBand  # SciPy is slow to import

            self.mesh = InBand(solver, ledger)
        self.coordinates: Coordinates = self.mesh
        self.inherited: InBasis | None = None
        self._holders: list[ref[Holder]] = []
        self._solves, self.compressions, self._wasted, self._patience = 0, 0, 0, _PATIENCE
        self._next_try = 0.0 if iterative and iterative.reducible else np.inf
        self._start(_GUESS)

    @property
    def is_reduced(self) -> bool:
        return self.coordinates is not self.mesh

    @property
    def novelty(self) -> float:
        """The share of the latest increment that the basis lacked."""
        return self._galerkin.novelty if self._galerkin else 1.0

    @contextmanager
    def scouting(self) -> Iterator[None]:
        """Around steps whose directions the run is yet to need."""
        galerkin, krylov = self._galerkin, self.solver.krylov
        assert galerkin
        before, krylov.tentative = (self._solves, galerkin.strain), True
        with galerkin.recent.foreseeing():
            yield
        (self._solves, galerkin.strain), krylov.tentative = before, False
        krylov.refresh()  # the run's steps need another preconditioner, and fewer vectors

    def serve(self, holder: Holder) -> None:
        self._holders.append(ref(holder))

    def ready(self) -> Coordinates:
        """The coordinates for one solve. Every vector that no holder has becomes void."""
        self._solves += 1
        if galerkin := self._galerkin:
            if isinstance(self.coordinates, InBasis):
                full = galerkin.basis.size > galerkin.basis.capacity - 2
                tried = (full and self.compressions) or galerkin.lagging
                most = _FUTILE if self._wasted < _LEARNING else WASTEFUL
                if tried and galerkin.strain > most and not self.solver.krylov.tentative:
                    self.to_mesh(later=True)
                elif full:
                    self._compress(galerkin, self.coordinates)
            elif self._solves > self._next_try and galerkin.strain < _PROMISING:
                self._enter(galerkin)
        return self.coordinates

    def to_mesh(self, later: bool = False) -> None:
        """Make every vector nodal, until the next step or until `later`."""
        if not (self._galerkin and isinstance(self.coordinates, InBasis)):
            return
        galerkin, held = self._galerkin, self._held()
        stacks = [_with_room(x) for arrays in held.values() for x in arrays]
        Q = galerkin.leading(_GUESS // 2)
        rows = galerkin.basis.give_up(Q, _GUESS, np.vstack(stacks))
        galerkin.recent.follow(Q)
        parts = iter(np.split(rows, np.cumsum([len(stack) for stack in stacks])))
        for holder, arrays in held.items():
            holder.recast([next(parts)[0] if x.ndim == 1 else next(parts) for x in arrays])
        self.coordinates = self.mesh
        if later:
            self._wait()

    def handed_on(self) -> "Keeper | None":
        """Itself, for another solution from t = 0; if its basis still holds the whole of a run."""
        galerkin, reduced = self._galerkin, self.coordinates
        whole = isinstance(reduced, InBasis) and not self.compressions and self._next_try == 0
        if not (galerkin and whole and galerkin.basis.size < galerkin.basis.capacity - 4):
            return None
        assert isinstance(reduced, InBasis)
        self.inherited, self.coordinates, self._holders, galerkin.strain = reduced, self.mesh, [], 0
        return None if self.solver.krylov.options else self

    def counts(self) -> dict[str, int]:
        galerkin, krylov = self._galerkin, self.solver.krylov
        return {
            "solves": self._solves,
            "iterated_solves": self.solver.iterated,
            "iterations": krylov.iterations,
            "setups": krylov.setups,
            "basis_vectors": galerkin.most_held if galerkin else 0,
            "mesh_solves": galerkin.visits if galerkin else self._solves,
        }

    def _enter(self, galerkin: Galerkin) -> None:
        held, solver = self._held(), self.solver
        solutions = [arrays[0] for arrays in held.values() if arrays]
        reduced, self.inherited = self.inherited, None
        if not reduced:
            self._start(_GUESS + _HISTORY + _HISTORY // 2 * (len(solutions) > 1))
            reduced = InBasis(solver, self.mesh.ledger, galerkin)
        basis, size = galerkin.basis, solver.norm(solutions[0])
        most = max(_FULLEST * basis.capacity, basis.size + 2)
        stacks = [np.atleast_2d(x) for arrays in held.values() for x in arrays]
        rows: list[np.ndarray] = []
        for x in (x for stack in stacks for x in stack):
            if basis.size > most:
                self._start(_GUESS)
                self._wait()
                return
            y = basis.include(x, NEGLIGIBLE * solver.tolerance * size * bool(rows))
            rows.append(y + basis.include_lift(x[solver.fixed], EXACT * size))
        parts = iter(np.split(np.array(rows), np.cumsum([len(stack) for stack in stacks])))
        for holder, arrays in held.items():
            holder.recast([next(parts).reshape(*x.shape[:-1], -1) for x in arrays])
        self.coordinates = reduced

    def _compress(self, galerkin: Galerkin, reduced: InBasis) -> None:
        held, capacity = self._held(), galerkin.basis.capacity
        live, room = np.vstack([x for arrays in held.values() for x in arrays]), _FULLEST * capacity
        Q = galerkin.leading(int(room), live, reduced.pinned)
        if len(Q) > room:
            self.to_mesh(later=True)
            return
        for holder, arrays in held.items():
            holder.recast([rotated(x, Q, capacity) for x in arrays])
        galerkin.rotate(Q)
        reduced.forget()
        self.compressions += 1
        self._wasted = self._wasted + 1 if galerkin.strain > WASTEFUL else 0

    def _held(self) -> Mapping[Holder, list[np.ndarray]]:
        holders = [holder for reference in self._holders if (holder := reference())]
        return {holder: holder.held() for holder in holders}

    def _start(self, capacity: int) -> Basis:
        basis = Basis(self.solver.comm, self.solver.weights, self.solver.fixed, capacity)
        if self._galerkin:
            self._galerkin.start(basis)
        return basis

    def _wait(self) -> None:
        self._wasted = 0
        self._next_try, self._patience = self._solves + self._patience, 2 * self._patience


def _with_room(x: np.ndarray) -> np.ndarray:
    """As a stack; one that was a stack is a history, which must not outgrow its place soon."""
    return x[None] if x.ndim == 1 else np.pad(x, [(0, max(_HISTORY - len(x), 4)), (0, 0)])
