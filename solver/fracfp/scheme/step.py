"""The L1 scheme of Mustapha, Knio and Le Maître. With Wⁿ = Uⁿ − Uⁿ⁻¹,

    (M + τₙ^α / Γ(α+2) Gⁿ) Wⁿ = fⁿ − Gⁿ [(ω_(α+1)(tₙ) − ω_(α+1)(tₙ₋₁)) U⁰ + Σ_(j<n) ωₙⱼ/τⱼ Wʲ].

The bracket is the history's `memory`. U is linear in t over a step; in a *constant* step it jumps
to Uⁿ at the start instead, which damps what the step cannot resolve. Decay and baths amend the
step's data as `terms`; the plain equation has none.

U, W and the history are in the coordinates that the `keeper` chooses: nodal values, or those of a
small basis. The step is the same in either.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from fracfp.linear.keeper import Keeper
from fracfp.scheme.rates import Rates, exponents_of
from fracfp.scheme.terms import Gain, Idle, Span, terms_of
from fracfp.space.discretisation import Discretisation
from fracfp.time.compressed import CompressedHistory
from fracfp.time.history import History


class Step(NamedTuple):
    """An increment W up to time t. `flows` and `gains` are those of the flows and the terms."""

    t: float
    W: np.ndarray
    flows: np.ndarray
    gains: list[Gain]
    constant: bool


class Scheme:
    """The solution U at time t, after n steps, and the flows so far. All is collective.

    It must be made, from a nodal U⁰, before any scheme of its keeper takes a step.

    Attributes:
        W, tau: The increment and the length of the latest step.
        flows: The totals, and under them their rates if those are `rated`: the source's mass, each
            outlet's outflow, and the distance gone along each periodic axis.
        constant_steps: Which of the steps so far were constant, counting from 0.
    """

    def __init__(
        self, system: Discretisation, keeper: Keeper, history: History, U0: np.ndarray, rated: bool
    ) -> None:
        self.system, self.keeper, self.history, self.rated = system, keeper, history, rated
        self.n, self.t, self.tau, self.U, self.W = 0, 0.0, 0.0, U0, np.zeros(len(U0))
        self.terms = terms_of(system, history)
        self._rates = Rates(exponents_of(system), rated)
        self.flows = np.zeros((2, 1 + len(system.outlets) + len(system.data.axes)))
        self.constant_steps: list[int] = []
        history.append(U0, 0.0, 0.0)
        keeper.serve(self)

    def attempt(self, t: float, constant: bool = False) -> Step:
        """Solve for the step to time `t`, and change nothing."""
        system, coordinates = self.system, self.keeper.ready()
        memory = self.history.memory(self.t, t)
        weight = system.kernel.own_weight(t - self.t, constant)
        data, span = system.step(self.t, t), Span(self.t, t, constant, weight)
        for term in self.terms:
            data = term.amend(data, span, self.U)

        S = data.M + weight * data.G
        b = data.f - data.G * memory
        W, amounts = coordinates.solve(S, b, data.boundary_values, self.U)

        gains = [term.follow(data, span, memory + weight * W, coordinates) for term in self.terms]
        for gain in gains:
            amounts = np.append(amounts, gain.flows)
        flows = self._rates.with_rates(self.t, t, amounts, self.flows, self.t in system.jumps)
        return Step(t, W, flows, gains, constant)

    def accept(self, step: Step) -> None:
        over = self.t, self.t if step.constant else step.t
        self.history.append(step.W, *over)
        for term, gain in zip(self.terms, step.gains, strict=True):
            term.accept(gain, *over)
        self._rates.accept(self.t, step.t, step.flows[0], step.constant)
        if step.constant:
            self.constant_steps.append(self.n)
        self.n, self.t, self.tau = self.n + 1, step.t, step.t - self.t
        self.U, self.W, self.flows = self.U + step.W, step.W, self.flows + step.flows

    def branch(self) -> "Scheme":
        """A copy that goes on by itself. Its terms act on it, and follow it no further."""
        other = copy(self)
        other.history, other.terms = copy(self.history), list(map(Idle, self.terms))
        other.flows, other.constant_steps = self.flows[:, : 1 + len(self.system.outlets)], []
        other._rates = Rates(exponents_of(self.system), wanted=False)
        self.keeper.serve(other)
        return other

    def nodal(self, t: float | None = None) -> np.ndarray:
        """U at the nodes: now, or at a time within the latest step, over which it is linear."""
        U = self.U if t is None or t == self.t else self.U - (self.t - t) / self.tau * self.W
        return self.keeper.coordinates.nodal(U)

    def held(self) -> list[np.ndarray]:
        assert isinstance(self.history, CompressedHistory)
        return [self.U, self.W, self.history.rows]

    def recast(self, arrays: list[np.ndarray]) -> None:
        assert isinstance(self.history, CompressedHistory)
        self.U, self.W, self.history.rows = arrays

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Its vectors are in the keeper's coordinates, and leave out those of the terms."""
        history, vectors = self.history.save()
        numbers = {"n": self.n, "t": self.t, "flows": self.flows.tolist(), "history": history}
        numbers |= {"constant": self.constant_steps, "rates": self._rates.save()}
        return numbers, [self.U, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self.n, self.t, self.flows = numbers["n"], numbers["t"], np.array(numbers["flows"])
        self.U, self.constant_steps = np.empty_like(self.U), numbers["constant"]
        self._rates.restore(numbers["rates"])
        return [self.U, *self.history.restore(numbers["history"])]
