"""How the vectors of a run are represented, and their usual representation by nodal values.

The time step and the observables work with NumPy arrays of coordinates, and leave it to a
`Coordinates` object to say what those mean. Here they are nodal values. In `reduced/` they are the
coefficients in a reduced basis.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fracfp.base.algebra import Functionals, Load, Operator
from fracfp.base.parallel import Comm, largest, total
from fracfp.linear.balance import MassBalance
from fracfp.linear.solver import LinearSolver

type Seminorms = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps times and nodal vectors (as rows) to this rank's part of some integrals such as ∫|u|."""

BATCH = 128  # the most solutions whose observables are evaluated together
_BATCH_ENTRIES = 2**17  # the most nodal values in such a batch, which then fits in the cache


class Increment(NamedTuple):
    """The solution of one step's linear system.

    Attributes:
        W: The change of U, including the mass correction.
        flows: The mass that the source added in the step, and then the mass that each outlet took.
        defect: The absolute error of the mass balance before that correction.
        mass: ∫|u| after the step, which gives the defect its scale.
    """

    W: np.ndarray
    flows: np.ndarray
    defect: float
    mass: float


class Readable(Protocol):
    """Evaluates solutions that are given as the rows of an array X. All methods are collective."""

    def nodal(self, x: np.ndarray) -> np.ndarray:
        """Return the nodal values of one vector, or of each row."""

    def values(self, functionals: Functionals, X: np.ndarray) -> np.ndarray:
        """Return the values of linear functionals, for each row."""

    def extremes(self, X: np.ndarray) -> np.ndarray:
        """Return the smallest and the largest nodal value, for each row."""

    def approximate(self, seminorms: Seminorms, t: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the seminorms of each row. They serve as scales, so 10% accuracy is enough."""


class Coordinates(Readable, Protocol):
    """A representation in which time steps can also be solved."""

    @property
    def batch(self) -> int:
        """The number of solutions that are best evaluated together."""

    def energies(self, A: Operator, X: np.ndarray) -> np.ndarray:
        """Return x · A x for each row x."""

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray, guess: np.ndarray | None
    ) -> Increment:
        """Solve S W = b, where U + W must take the given `values` on the Dirichlet rows.

        An iterative solver starts from the `guess` for W, if there is one.
        """


class Nodal:
    """Evaluates solutions that are given by their nodal values. It implements `Readable`."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm

    def nodal(self, x: np.ndarray) -> np.ndarray:
        return x

    def values(self, functionals: Functionals, X: np.ndarray) -> np.ndarray:
        return total(self._comm, functionals(X))

    def extremes(self, X: np.ndarray) -> np.ndarray:
        ends = [-X.min(axis=1, initial=np.inf), X.max(axis=1, initial=-np.inf)]
        return largest(self._comm, ends).T * [-1, 1]

    def approximate(self, seminorms: Seminorms, t: np.ndarray, X: np.ndarray) -> np.ndarray:
        return total(self._comm, seminorms(t, X))


class NodalCoordinates(Nodal):
    """The `Coordinates` of the full-order model, in which PETSc's KSP solves every step."""

    def __init__(self, solver: LinearSolver, balance: MassBalance) -> None:
        super().__init__(solver.comm)
        self.solver, self.balance, self._volumes = solver, balance, abs(balance.masses)
        unknowns = float(total(solver.comm, len(solver.weights)))
        self.batch = int(np.clip(_BATCH_ENTRIES / unknowns, 1, BATCH))

    def energies(self, A: Operator, X: np.ndarray) -> np.ndarray:
        return total(self._comm, [x @ (A @ x) for x in X])

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray, guess: np.ndarray | None
    ) -> Increment:
        solver, balance = self.solver, self.balance
        W = solver.solve(S, b, values - U[solver.fixed], U, guess)
        direction = abs(U + W)  # a correction along |u| keeps the sign of u, and its smoothness
        mass = float(total(self._comm, self._volumes @ direction))
        direction[solver.fixed] = 0
        theta, flows, defect = balance.correction(
            balance.of_load(b - S * W), balance.of_load(S * direction)
        )
        return Increment(W + theta * direction, flows, defect, mass)
