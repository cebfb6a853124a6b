"""The L1 scheme of Mustapha, Knio and Le Maître. With Wⁿ = Uⁿ − Uⁿ⁻¹,

    (M + τₙ^α / Γ(α+2) Gⁿ) Wⁿ = fⁿ − Gⁿ [(ω_(α+1)(tₙ) − ω_(α+1)(tₙ₋₁)) U⁰ + Σ_(j<n) ωₙⱼ/τⱼ Wʲ].

The bracket is the history's `memory`. U is linear in t over a step; in a *constant* step it jumps
to Uⁿ at the start instead, which damps what the step cannot resolve. Decay and baths amend the
step's data as `terms`; the plain equation has none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfp.base.parallel import extremes
from fracfp.linear.solver import LinearSolver
from fracfp.scheme.balance import close_balance
from fracfp.scheme.rates import Rates
from fracfp.scheme.terms import Gain, Span, terms_of
from fracfp.space.discretisation import Discretisation
from fracfp.time.history import History


@dataclass(frozen=True)
class Step:
    """An increment W up to time t. `flows` and `gains` are those of the flows and the terms."""

    t: float
    W: np.ndarray
    flows: np.ndarray
    gains: list[Gain]
    constant: bool


class Scheme:
    """The solution U at time t, after n steps, and the flows so far. All is collective.

    Attributes:
        flows: The totals, and under them their rates: the source's mass, each outlet's outflow,
            and the distance gone along each periodic axis.
        extent: The least and the greatest value of U.
        peak: The greatest value that U has had.
        constant_steps: Which of the steps so far were constant, counting from 0.
    """

    def __init__(
        self, system: Discretisation, solver: LinearSolver, history: History, U0: np.ndarray
    ) -> None:
        self.system, self.solver, self.history = system, solver, history
        self.n, self.t, self.U = 0, 0.0, U0
        self.terms = terms_of(system, history)
        self._rates = Rates(system.kernel.exponent, system.rated)
        self.flows = np.zeros((2, 1 + len(system.outlets) + len(system.data.axes)))
        self.extent = extremes(system.comm, U0)
        self.peak = max(0.0, self.extent[1])
        self.constant_steps: list[int] = []
        history.append(U0, 0.0, 0.0)

    def attempt(self, t: float, constant: bool = False) -> Step:
        """Solve for the step to time `t`, and change nothing."""
        system = self.system
        memory = self.history.memory(self.t, t)
        weight = system.kernel.own_weight(t - self.t, constant)
        data, span = system.step(self.t, t), Span(self.t, t, constant, weight)
        for term in self.terms:
            data = term.amend(data, span, self.U)

        S = data.M + weight * data.G
        b = data.f - data.G @ memory
        W = self.solver.solve(S, b, data.boundary_values - self.U[system.fixed], self.U)

        amounts = close_balance(system, data, weight, memory, self.U, W)
        gains = [term.follow(data, span, memory, W) for term in self.terms]
        amounts = np.concatenate([amounts, *(gain.flows for gain in gains)])
        rates = self._rates.at_end(self.t, t, amounts, self.t in system.jumps)
        return Step(t, W, np.array([amounts, rates - self.flows[1]]), gains, constant)

    def accept(self, step: Step) -> None:
        over = self.t, self.t if step.constant else step.t
        self.history.append(step.W, *over)
        for term, gain in zip(self.terms, step.gains, strict=True):
            term.accept(gain, *over)
        self._rates.accept(self.t, step.t, step.flows[0], step.constant)
        self.constant_steps += [self.n] * step.constant
        self.n, self.t, self.U = self.n + 1, step.t, self.U + step.W
        self.flows = self.flows + step.flows
        self.extent = extremes(self.system.comm, self.U)
        self.peak = max(self.peak, self.extent[1])

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        history, vectors = self.history.save()
        numbers = {"n": self.n, "t": self.t, "flows": self.flows.tolist(), "history": history}
        terms = [term.save() for term in self.terms]
        numbers |= {"constant": self.constant_steps, "rates": self._rates.save()}
        numbers["terms"] = [own for own, _ in terms]
        return numbers, [self.U, *vectors, *(vector for _, more in terms for vector in more)]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self.n, self.t, self.flows = numbers["n"], numbers["t"], np.array(numbers["flows"])
        self.U, self.constant_steps = np.empty_like(self.U), numbers["constant"]
        self._rates.restore(numbers["rates"])
        vectors = [self.U, *self.history.restore(numbers["history"])]
        for term, own in zip(self.terms, numbers["terms"], strict=True):
            vectors += term.restore(own)
        return vectors
