"""The L1 scheme of Mustapha, Knio and Le Maître. With Wⁿ = Uⁿ − Uⁿ⁻¹,

    (M + τₙ^α / Γ(α+2) Gⁿ) Wⁿ = fⁿ − Gⁿ [(ω_(α+1)(tₙ) − ω_(α+1)(tₙ₋₁)) U⁰ + Σ_(j<n) ωₙⱼ/τⱼ Wʲ].

The bracket is the history's `memory`. U is linear in t over a step; in a *constant* step it jumps
to Uⁿ at the start instead, which damps what the step cannot resolve.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfp.base.parallel import extremes
from fracfp.linear.solver import LinearSolver
from fracfp.scheme.balance import close_balance
from fracfp.space.discretisation import Discretisation
from fracfp.time.history import History


@dataclass(frozen=True)
class Step:
    """An increment W up to time t. `flows` are the source's mass, then each wall's outflow."""

    t: float
    W: np.ndarray
    flows: np.ndarray
    constant: bool


class Scheme:
    """The solution U at time t, after n steps, and the flows so far. All is collective.

    Attributes:
        extent: The least and the greatest value of U.
        peak: The greatest value that U has had.
        constant_steps: Which of the steps so far were constant, counting from 0.
    """

    def __init__(
        self, system: Discretisation, solver: LinearSolver, history: History, U0: np.ndarray
    ) -> None:
        self.system, self.solver, self.history = system, solver, history
        self.n, self.t, self.U = 0, 0.0, U0
        self.flows = np.zeros(1 + len(system.walls))
        self.extent = extremes(system.comm, U0)
        self.peak = max(0.0, self.extent[1])
        self.constant_steps: list[int] = []
        history.append(U0, 0.0, 0.0)

    def attempt(self, t: float, constant: bool = False) -> Step:
        """Solve for the step to time `t`, and change nothing."""
        system = self.system
        data = system.step(self.t, t)
        memory = self.history.memory(self.t, t)
        weight = system.kernel.own_weight(t - self.t, constant)

        S = data.M + weight * data.G
        b = data.f - data.G @ memory
        W = self.solver.solve(S, b, data.boundary_values - self.U[system.fixed], self.U)

        flows = close_balance(system, data, weight, memory, self.U, W)
        return Step(t, W, flows, constant)

    def accept(self, step: Step) -> None:
        self.history.append(step.W, self.t, self.t if step.constant else step.t)
        self.constant_steps += [self.n] * step.constant
        self.n, self.t, self.U = self.n + 1, step.t, self.U + step.W
        self.flows = self.flows + step.flows
        self.extent = extremes(self.system.comm, self.U)
        self.peak = max(self.peak, self.extent[1])

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        history, vectors = self.history.save()
        numbers = {"n": self.n, "t": self.t, "flows": self.flows.tolist(), "history": history}
        return numbers | {"constant": self.constant_steps}, [self.U, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self.n, self.t, self.flows = numbers["n"], numbers["t"], np.array(numbers["flows"])
        self.U, self.constant_steps = np.empty_like(self.U), numbers["constant"]
        return [self.U, *self.history.restore(numbers["history"])]
