"""What the linear scheme of `step.py` and the coupled one of `coupled.py` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from fracfp.base.parallel import total
from fracfp.reduced.manager import BasisManager
from fracfp.scheme.conservation import ConservationCheck
from fracfp.time.predictor import Predictor


class Step(NamedTuple):
    """A step to time t that has been solved but not yet accepted.

    Attributes:
        W, flows: What it adds to U and to the flows.
        rate_errors: The estimated errors of the flows' time derivatives.
        commit: Adds the step to the histories.
    """

    t: float
    constant: bool
    W: np.ndarray
    flows: np.ndarray
    rate_errors: np.ndarray | float
    commit: Callable[[], None]


class Saved(Protocol):
    """Something that keeps nodal vectors from step to step, which a checkpoint must hold."""

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Return numbers that JSON can hold, and the vectors."""

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""


class BaseScheme(ABC):
    """A solution at time t, after n steps. All methods are collective.

    Attributes:
        U, W: The solution and its latest increment, in the coordinates of the `manager`.
        tau: The length of the latest step.
        terms: All else that has a past, such as the values of a bath.
        flows: Two rows, with a column for each name in each species' `flows`. The first row has the
            totals since t = 0, such as the mass that has left by a wall. The second has their time
            derivatives if `with_rates` is set, and zeros otherwise.
        constant_steps: The numbers of the constant steps so far, counting from 0.
        checks: The check of each species' mass balance.
        may_fail: Whether a step may fail only because it is too long, and should then be halved.
    """

    terms: Sequence[Saved]
    checks: Sequence[ConservationCheck]
    may_fail = False

    def __init__(
        self,
        manager: BasisManager,
        U0: np.ndarray,
        flows: int,
        exponent: float,
        with_rates: bool,
    ) -> None:
        self.manager, self.with_rates = manager, with_rates
        self.n, self.t, self.tau = 0, 0.0, 0.0
        self.U, self.W, self.flows = U0, np.zeros(len(U0)), np.zeros((2, flows))
        self.constant_steps: list[int] = []
        self._predictor = Predictor(exponent, partial(total, manager.solver.comm))

    @abstractmethod
    def solve_step(self, t: float, constant: bool) -> Step:
        """Solve the linear or the `constant` step to time t, without accepting it."""

    def attempt(self, t: float, constant: bool = False) -> Step:
        """Solve the step to time t. A subclass may choose a constant step where that is safer."""
        return self.solve_step(t, constant)

    def accept(self, step: Step) -> None:
        """Advance to the end of a step that was solved from the present state."""
        step.commit()
        if self._needs_guess:
            self._predictor.accept(self.t, step.t, step.W)
        else:
            self._predictor.forget()
        if step.constant:
            self.constant_steps.append(self.n)
        self.n, self.t, self.tau = self.n + 1, step.t, step.t - self.t
        self.U, self.W, self.flows = self.U + step.W, step.W, self.flows + step.flows

    def nodal(self, t: float | None = None) -> np.ndarray:
        """Return the nodal values of U now, or interpolated to a time within the latest step."""
        U = self.U
        if t is not None and t != self.t:
            U = U - (self.t - t) / self.tau * self.W
        return self.manager.coordinates.nodal(U)

    @property
    @abstractmethod
    def history_vectors(self) -> int:
        """The largest number of vectors that the history of u has held at once."""

    @abstractmethod
    def twin(self) -> "BaseScheme":
        """Create another solution at t = 0, which shares the solver and the basis of this one."""

    def release(self) -> None:  # noqa: B027
        """Tell the manager that this solution is no longer needed."""

    @abstractmethod
    def stiffness(self, x: np.ndarray, start: float) -> float:
        """Return how stiff the mode x is for a linear step from `start` to now.

        That is the step's weight × xᵀG x / xᵀM x.
        """

    @abstractmethod
    def reset_to(self, other: Any) -> None:
        """Take over U from a solution of the same kind, which is at the same time."""

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Return the numbers and the vectors for a checkpoint. The `terms` save their own."""
        numbers = {"n": self.n, "t": self.t, "flows": self.flows.tolist()}
        return numbers | {"constant": list(self.constant_steps)}, self.pieces(self.U)

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self.n, self.t, self.flows = numbers["n"], numbers["t"], np.array(numbers["flows"])
        self.U, self.constant_steps = np.empty_like(self.U), numbers["constant"]
        return self.pieces(self.U)

    def pieces(self, x: np.ndarray) -> list[np.ndarray]:
        """Return views of each species' part of a vector."""
        return np.split(x, len(self.checks))

    @property
    def _needs_guess(self) -> bool:
        return self.manager.needs_guess
