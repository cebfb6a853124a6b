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

If the kernel differs by region, each has its own weight and memory, and its own columns of G.

The Caputo form takes the same step, with the extra terms of `caputo.py`. Several species, and
coefficients that depend on u, take that of `coupled.py`.

The vectors may be nodal values or coordinates in a reduced basis. The step is the same for both.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from fracfp.base.algebra import Operator
from fracfp.reduced.manager import BasisManager
from fracfp.scheme.base import BaseScheme, Step
from fracfp.scheme.caputo import Loads, Transport
from fracfp.scheme.conservation import ConservationCheck
from fracfp.scheme.displacement import CaputoDisplacement, Displacement
from fracfp.scheme.rates import FlowRates
from fracfp.scheme.terms import Bath, Decay, ExtraTerm, Interval
from fracfp.space.discretisation import Discretisation
from fracfp.time.compressed import CompressedHistory
from fracfp.time.history import History, restore_all, save_all


def terms_of(system: Discretisation, like: list[History]) -> list[ExtraTerm]:
    """Create the terms that a system needs, with histories of the same kind as `like`."""
    data = system.data
    terms: list[ExtraTerm] = [Decay(system)] if data.decay else []
    terms += [Loads(system)] if data.caputo and system.loads else []
    if system.reads_nodes:
        return [*terms, Transport(system), *(CaputoDisplacement(system, k) for k in data.axes)]
    terms += [Bath(system, wall, k, own) for wall in data.baths for k, own in enumerate(like)]
    return terms + [Displacement(system, axis, like[0]) for axis in data.axes]


class Scheme(BaseScheme):
    """A solution of one linear species.

    It starts from nodal values U⁰, so it must be created before its manager solves any step. It is
    a `StateOwner` (see `reduced/manager.py`), so its vectors are converted when the basis changes.
    """

    terms: list[ExtraTerm]

    def __init__(
        self,
        system: Discretisation,
        manager: BasisManager,
        histories: list[History],
        U0: np.ndarray,
        with_rates: bool,
    ) -> None:
        super().__init__(manager, U0, len(system.flows), system.exponent, with_rates)
        self.system, self.histories, self.terms = system, histories, terms_of(system, histories)
        self.checks = [ConservationCheck(manager.solver, system.balance)]
        self._rates = FlowRates(system)
        self._append(U0, 0.0, 0.0)
        manager.owners.append(weakref.proxy(self))  # a cycle would keep the mesh alive

    def solve_step(self, t: float, constant: bool) -> Step:
        system, [check] = self.system, self.checks
        data = system.step(self.t, t)
        coordinates = self.manager.prepare_solve(data.G)
        # In the Caputo form, u has a layer like (t − t*)^α after any jump of the data at t*.
        constant |= system.data.caputo and self.t in system.jumps
        weights = [kernel.own_weight(t - self.t, constant) for kernel in system.kernels.members]
        memories = [
            weight * self.U if system.reads_nodes else history.memory(self.t, t)
            for weight, history in zip(weights, self.histories, strict=True)
        ]
        interval = Interval(self.t, t, constant, weights[0])
        for term in self.terms:
            data = term.add_to(data, interval, self.U)

        S, b = data.M, data.f
        for G, weight, memory in zip(system.by_kernel(data.G), weights, memories, strict=True):
            S, b = S + weight * G, b - G * memory
        if system.kernels.varies:
            self.manager.solver.krylov.column_weights = partial(
                np.dot, weights, system.kernels.shares
            )
        guess = self._predictor.predict(self.t, t) if self._needs_guess else None
        increment = coordinates.solve(S, b, data.boundary_values, self.U, guess)

        W, flows = increment.W, np.zeros(self.flows.shape)
        defect = check.examine(b - S * W, increment, coordinates.nodal)
        own = [term.solve(data, interval, memory + weight * W, coordinates) for term in self.terms]
        flows[0] = np.concatenate([increment.flows, *(part.flows for part in own)])
        differences = self._rates.latest
        if self.with_rates:
            differences = self._rates.after(self.t, t, flows[0], constant, self.nodal)
            flows[1] = differences.rates - self.flows[1]

        def commit() -> None:
            if not system.reads_nodes:
                self._append(W, *interval.changing)
            for term, part in zip(self.terms, own, strict=True):
                term.accept(part, interval)
            self._rates.latest = differences
            check.accept(defect)

        return Step(t, constant, W, flows, differences.errors, commit)

    @property
    def history_vectors(self) -> int:
        return sum(history.most_held for history in self.histories)

    def twin(self) -> "Scheme":
        kernels = self.system.kernels.members
        histories: list[History] = [CompressedHistory(kernel, len(self.U)) for kernel in kernels]
        return Scheme(self.system, self.manager, histories, self.U, self.with_rates)

    def release(self) -> None:
        self.manager.owners.remove(self)

    def stiffness(self, x: np.ndarray, start: float) -> float:
        system, energies = self.system, self.manager.coordinates.energies
        parts = system.by_kernel(system.G(system.rule(start, self.t)))
        weights = (kernel.own_weight(self.t - start, False) for kernel in system.kernels.members)
        G = sum((weight * part for weight, part in zip(weights, parts, strict=True)), Operator([]))
        return float(energies(G, x[None])[0] / energies(system.M, x[None])[0])

    def reset_to(self, other: "Scheme") -> None:
        self._append(other.U - self.U, self.t, self.t)
        self.U = other.U

    @contextmanager
    def trial_copy(self) -> Iterator["Scheme"]:
        """Yield a copy whose steps leave this solution as it is. The copy computes no rates."""
        other = copy(self)
        other.histories = [copy(history) for history in self.histories]
        other.terms = [term.for_trial() for term in self.terms]
        other.flows, other.constant_steps = self.flows[:, : self.system.balance.count - 1], []
        other.with_rates, other.checks = False, [copy(check) for check in self.checks]
        other._predictor = copy(self._predictor)
        self.manager.owners.append(other)
        try:
            yield other
        finally:
            other.release()

    def vectors(self) -> list[np.ndarray]:
        return [self.U, self.W, *(history.rows for history in self._compressed)]

    def replace_vectors(self, arrays: list[np.ndarray]) -> None:
        self.U, self.W, *stacks = arrays
        for history, rows in zip(self._compressed, stacks, strict=True):
            history.rows = rows

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        (numbers, vectors), (histories, rows) = super().save(), save_all(self.histories)
        return numbers | {"histories": histories, "rates": self._rates.save()}, vectors + rows

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self._rates.restore(numbers["rates"])
        return super().restore(numbers) + restore_all(self.histories, numbers["histories"])

    @property
    def _compressed(self) -> list[CompressedHistory]:
        """The histories of a solution that may be in a reduced basis, which are never full ones."""
        return [history for history in self.histories if isinstance(history, CompressedHistory)]

    def _append(self, W: np.ndarray, a: float, b: float) -> None:
        for history in self.histories:
            history.append(W, a, b)
