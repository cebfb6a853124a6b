"""What the scheme asks of the coordinates that its vectors are in; and those of the mesh."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fracfp.base.algebra import Functionals, Load, Operator
from fracfp.base.parallel import Comm, largest, total
from fracfp.linear.galerkin import Galerkin
from fracfp.linear.ledger import Ledger
from fracfp.linear.solver import LinearSolver

type Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From times and nodal rows to this rank's shares of some sums, which scale as the rows do."""

BATCH = 128  # vectors that are looked at together
_BATCH_ENTRIES = 2**17  # and their nodal entries in all


class Readable(Protocol):
    """Coordinates that can be read. `X` is a stack of vectors as rows. All is collective."""

    def nodal(self, x: np.ndarray) -> np.ndarray:
        """Of a vector, or of a stack."""

    def values(self, functionals: Functionals, X: np.ndarray) -> np.ndarray:
        """For each row."""

    def extremes(self, X: np.ndarray) -> np.ndarray:
        """The least and the greatest nodal value of each row."""

    def roughly(self, measure: Measure, t: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The sums for each row, to within a tenth of its norm."""


class Coordinates(Readable, Protocol):
    @property
    def batch(self) -> int:
        """How many vectors may wait to be read."""

    def energies(self, A: Operator, X: np.ndarray) -> np.ndarray:
        """x · A x for each row."""

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """W from S W = b, where U + W has these `values` on the fixed rows; and the step's flows.

        What the residual would leak of the mass is made up along U + W.
        """


class Nodal:
    """`Readable` vectors that are their own nodal values."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm

    def nodal(self, x: np.ndarray) -> np.ndarray:
        return x

    def values(self, functionals: Functionals, X: np.ndarray) -> np.ndarray:
        return total(self._comm, functionals(X))

    def extremes(self, X: np.ndarray) -> np.ndarray:
        ends = [-X.min(axis=1, initial=np.inf), X.max(axis=1, initial=-np.inf)]
        return largest(self._comm, ends).T * [-1, 1]

    def roughly(self, measure: Measure, t: np.ndarray, X: np.ndarray) -> np.ndarray:
        return total(self._comm, measure(t, X))


class OnMesh(Nodal):
    """Nodal `Coordinates`. Each system goes to the KSP, unless `galerkin` can spare it that."""

    def __init__(self, solver: LinearSolver, ledger: Ledger, galerkin: Galerkin | None) -> None:
        super().__init__(solver.comm)
        self.solver, self.ledger, self.galerkin = solver, ledger, galerkin
        unknowns = float(total(solver.comm, len(solver.weights)))
        self.batch = int(np.clip(_BATCH_ENTRIES / unknowns, 1, BATCH))

    def energies(self, A: Operator, X: np.ndarray) -> np.ndarray:
        return total(self._comm, [x @ (A @ x) for x in X])

    def increment(self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray) -> np.ndarray:
        """W alone, with nothing made up."""
        solve = self.galerkin.on_mesh if self.galerkin else self.solver.solve
        return solve(S, b, values - U[self.solver.fixed], U)

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        W, ledger = self.increment(S, b, values, U), self.ledger
        direction = abs(U + W)  # which keeps the sign of U, and is smooth where U is
        direction[self.solver.fixed] = 0
        theta, flows = ledger.close(ledger.of_load(b - S * W), ledger.of_load(S * direction))
        return W + theta * direction, flows
