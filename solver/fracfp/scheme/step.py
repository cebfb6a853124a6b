"""One step of the L1 scheme of Mustapha, Knio and Le Maître (arXiv:2106.14146).

After discretisation in space the equation is M U′ + G DU = f, with the mass matrix M, the diffusion
and drift matrix G, and the fractional derivative D = ∂t^(1−α). Take U as linear in t over each
step, and integrate the equation over step n, of length τₙ. For Wⁿ = Uⁿ − Uⁿ⁻¹ this gives

    (M + weight Gⁿ) Wⁿ = fⁿ − Gⁿ memory,

where memory + weight Wⁿ is the integral of DU over the step, and fⁿ is that of f. For the power
law, weight = τₙ^α / Γ(α+2). The memory is a weighted sum of U⁰ and all the earlier increments,
which the history provides (see `time/kernel.py`).

In a constant step, U instead jumps to Uⁿ at the start of the step, which changes only the weights.
At α = 1 a linear step is Crank–Nicolson and a constant step is backward Euler. Constant steps are
of first order, but they damp the stiff modes that make linear steps oscillate after rough data.

The Caputo form takes the same step, with the extra terms of `caputo.py`. If its coefficients depend
on u, `newton.py` solves the step.

The vectors may be nodal values or coordinates in a reduced basis. The step is the same for both.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from fracfp.reduced.manager import BasisManager
from fracfp.scheme.caputo import Loads, Transport
from fracfp.scheme.conservation import ConservationCheck, Defect
from fracfp.scheme.displacement import CaputoDisplacement, Displacement
from fracfp.scheme.newton import newton
from fracfp.scheme.rates import Differences, FlowRates, taken_at_once
from fracfp.scheme.state import State
from fracfp.scheme.terms import Bath, Decay, ExtraTerm, Interval, TermIncrement
from fracfp.space.discretisation import Discretisation
from fracfp.time.history import History
from fracfp.time.predictor import Predictor


class Step(NamedTuple):
    """A step to time t that has been solved but not yet accepted, with all that it would change."""

    t: float
    W: np.ndarray
    flows: np.ndarray
    terms: list[TermIncrement]
    defect: Defect
    interval: Interval
    differences: Differences | None


def terms_of(system: Discretisation, like: History) -> list[ExtraTerm]:
    """Create the terms that a system needs, with histories of the same kind as `like`."""
    data = system.data
    terms: list[ExtraTerm] = [Decay(system)] if data.decay else []
    terms += [Loads(system)] if data.caputo and system.loads else []
    if system.reads_nodes:
        return [*terms, Transport(system), *(CaputoDisplacement(system, k) for k in data.axes)]
    terms += [Bath(system, wall, like) for wall in data.baths]
    return terms + [Displacement(system, axis, like) for axis in data.axes]


class Scheme:
    """A solution at time t, after n steps. All methods are collective.

    It starts from nodal values U⁰, so it must be created before its manager solves any step.

    Attributes:
        state: U, the latest increment W, and the history.
        tau: The length of the latest step.
        terms: The extra terms of the model, such as decay. The plain equation has none.
        flows: Two rows, with a column for each name in `system.flows`. The first row has the totals
            since t = 0, such as the mass that has left by a wall. The second has their time
            derivatives if `with_rates` is set, and zeros otherwise.
        constant_steps: The numbers of the constant steps so far, counting from 0.
    """

    def __init__(
        self,
        system: Discretisation,
        manager: BasisManager,
        history: History,
        U0: np.ndarray,
        with_rates: bool,
    ) -> None:
        self.system, self.manager, self.with_rates = system, manager, with_rates
        self.n, self.t, self.tau = 0, 0.0, 0.0
        self.state, self.terms = State(U0, np.zeros(len(U0)), history), terms_of(system, history)
        self.flows, self._rates = np.zeros((2, len(system.flows))), FlowRates(system)
        self.conservation = ConservationCheck(manager.solver, system.balance)
        self._predictor = Predictor(system.exponent, manager.solver.norm)
        self.constant_steps: list[int] = []
        history.append(U0, 0.0, 0.0)
        manager.owners.append(self.state)

    def attempt(self, t: float, constant: bool = False) -> Step:
        """Solve the step to time t, without accepting it."""
        system, state = self.system, self.state
        data = system.step(self.t, t)
        coordinates = self.manager.prepare_solve(data.G)
        # In the Caputo form, u has a layer like (t − t*)^α after any jump of the data at t*.
        restarts = system.data.caputo and self.t in system.jumps
        constant |= restarts or bool(system.nonlinear and system.is_steep(self.t, t))
        weight = system.kernel.own_weight(t - self.t, constant)
        memory = weight * state.U if system.reads_nodes else state.history.memory(self.t, t)
        interval = Interval(self.t, t, constant, weight)
        for term in self.terms:
            data = term.add_to(data, interval, state.U)

        S = data.M + weight * data.G
        b = data.f - data.G * memory
        guess = self._predictor.predict(self.t, t) if self._needs_guess else None
        if system.nonlinear:
            found = newton(system.nonlinear, self.manager, data, S, b, weight, state.U, guess)
            S, b, increment, data = found.S, found.b, found.increment, data._replace(N=found.N)
        else:
            increment = coordinates.solve(S, b, data.boundary_values, state.U, guess)

        W, amounts = increment.W, increment.flows
        defect = self.conservation.examine(S, b, increment, coordinates)
        terms = [
            term.solve(data, interval, memory + weight * W, coordinates) for term in self.terms
        ]
        for term_increment in terms:
            amounts = np.append(amounts, term_increment.flows)
        flows, differences = np.zeros(self.flows.shape), None
        flows[0] = amounts
        if self.with_rates:
            switched = constant and (self.t == 0 or restarts or system.boundary_jumps(self.t, t))
            if switched and system.data.constrained:
                amounts = amounts - taken_at_once(system, self.nodal(), system.within(self.t, t)[0])
            differences = self._rates.after(self.t, t, amounts, constant, switched)
            flows[1] = differences.rates - self.flows[1]
        return Step(t, W, flows, terms, defect, interval, differences)

    def accept(self, step: Step) -> None:
        """Advance to the end of the step that was attempted last, or of an equivalent one."""
        state, interval = self.state, step.interval
        if not self.system.reads_nodes:
            state.history.append(step.W, *interval.changing)
        for term, term_increment in zip(self.terms, step.terms, strict=True):
            term.accept(term_increment, interval)
        if step.differences:
            self._rates.latest = step.differences
        self.conservation.accept(step.defect)
        if self._needs_guess:
            self._predictor.accept(self.t, step.t, step.W)
        if interval.constant:
            self.constant_steps.append(self.n)
        self.n, self.t, self.tau = self.n + 1, step.t, step.t - self.t
        state.U, state.W, self.flows = state.U + step.W, step.W, self.flows + step.flows

    @property
    def _needs_guess(self) -> bool:
        return self.manager.needs_guess or self.system.nonlinear is not None

    def nodal(self, t: float | None = None) -> np.ndarray:
        """Return the nodal values of U now, or interpolated to a time within the latest step."""
        U, W = self.state.U, self.state.W
        if t is not None and t != self.t:
            U = U - (self.t - t) / self.tau * W
        return self.manager.coordinates.nodal(U)

    @contextmanager
    def trial_copy(self) -> Iterator["Scheme"]:
        """Yield a copy whose steps leave this solution as it is. The copy computes no rates."""
        other = copy(self)
        other.state, other.terms = self.state.copy(), [term.for_trial() for term in self.terms]
        other.flows, other.constant_steps = self.flows[:, : self.system.balance.count - 1], []
        other.with_rates, other.conservation = False, copy(self.conservation)
        other._predictor = copy(self._predictor)
        self.manager.owners.append(other.state)
        try:
            yield other
        finally:
            self.manager.owners.remove(other.state)

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Return the numbers and the vectors for a checkpoint. The `terms` save their own."""
        history, vectors = self.state.history.save()
        numbers = {"n": self.n, "t": self.t, "flows": self.flows.tolist(), "history": history}
        numbers |= {"constant": self.constant_steps, "rates": self._rates.save()}
        return numbers, [self.state.U, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self.n, self.t, self.flows = numbers["n"], numbers["t"], np.array(numbers["flows"])
        self.state.U, self.constant_steps = np.empty_like(self.state.U), numbers["constant"]
        self._rates.restore(numbers["rates"])
        return [self.state.U, *self.state.history.restore(numbers["history"])]
