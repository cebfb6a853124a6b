"""The terms that turn the step of `step.py` into one of the Caputo form, M ∂t^α U + G U = f.

Applying D = ∂t^(1−α) to that equation gives

    M U′ + D(G U) = Df.

It differs from the Fokker–Planck form in two places. D acts on the loads, which `Loads` provides.
And D acts on the product G U, which matters only if G varies in time or with U. `Transport` then
takes that product as linear over each step, with G read at the nodes. This is the product
trapezoidal rule for the integral equation (Diethelm, Ford and Freed, Numer. Algorithms 36, 2004).

All methods are collective.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from fracfp.base.algebra import Load, Vector
from fracfp.linear.coordinates import Coordinates
from fracfp.scheme.terms import ExtraTerm, Interval, TermIncrement
from fracfp.space.discretisation import Discretisation, StepData
from fracfp.time.convolution import Convolution


class Convolved(ExtraTerm):
    """A term that applies D to a load Y, and so keeps the past of Y.

    Y is stored as one array. It begins with the factors of the load's `lasting` vectors, which need
    no nodal storage. If there is any `other` part, its terms of the mass balance follow, and then
    its nodal values. A `TermIncrement` holds this array at both ends of the step.
    """

    def __init__(self, system: Discretisation, lasting: Sequence[Vector], other: bool) -> None:
        self._system, self._other = system, other
        self._places = {vector: i for i, vector in enumerate(lasting)}
        self._numbers = len(lasting) + other * system.balance.count
        self._past = Convolution(system.kernel, self._numbers + other * system.space.size)

    @property
    def most_held(self) -> int:
        return len(self._past.rows)

    def accept(self, increment: TermIncrement, interval: Interval) -> None:
        assert increment.vector is not None
        start, end = increment.vector
        self._past.append(start, end, interval.t0, interval.t1)

    def for_trial(self) -> ExtraTerm:
        other = copy(self)
        other._past = copy(self._past)
        return other

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers = self._past.rows[:, : self._numbers].tolist()
        return self._past.save() | {"numbers": numbers}, self._nodal_rows()

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self._past.restore(numbers)
        self._past.rows[:, : self._numbers] = numbers["numbers"]
        return self._nodal_rows()

    def _nodal_rows(self) -> list[np.ndarray]:
        return list(self._past.rows[:, self._numbers :]) if self._other else []

    def _known(self, interval: Interval, start: np.ndarray) -> np.ndarray:
        """Return the integral of DY over the step, less `interval.weight` × Y at its end."""
        return self._past.memory(interval.t0, interval.t1) + self._weight_of_start(interval) * start

    def _weight_of_start(self, interval: Interval) -> float:
        whole = self._system.kernel.own_weight(interval.t1 - interval.t0, constant=True)
        return whole - interval.weight

    def holds_G(self, interval: Interval) -> bool:
        """Tell whether G cannot be trusted at the start of the step."""
        return interval.t0 == 0 or self._system.is_steep(interval.t0, interval.t1)

    def _packed(self, load: Load) -> np.ndarray:
        factors, rest = np.zeros(len(self._places)), Load([], load.products)
        for c, vector in load.vectors:
            if vector in self._places:
                factors[self._places[vector]] += c
            else:
                rest.vectors.append((c, vector))
        if not self._other:
            return factors
        system = self._system
        return np.concatenate(
            [factors, system.balance.of_load(rest), rest.nodal(system.space.size)]
        )

    def _unpacked(self, Y: np.ndarray) -> Load:
        factors, terms, nodal = np.split(Y, [len(self._places), self._numbers])
        vectors = list(zip(factors.tolist(), self._places, strict=True))
        if self._other:
            vectors.append((1.0, self._system.balance.vector(nodal, terms)))
        return Load(vectors, [])


class Loads(Convolved):
    """Replaces the integral of the sources and influxes f over a step by that of Df.

    Within a step, f is replaced by the straight line that has the same integral and the same first
    moment. So a pulse or a singularity keeps its mass, however long the step is.
    """

    def __init__(self, system: Discretisation) -> None:
        lasting = [vector for load in system.loads for vector in load.vectors]
        super().__init__(system, lasting, any(load.until < np.inf for load in system.loads))
        self._ends = np.zeros((2, 0))  # of the step that is being attempted

    def add_to(self, data: StepData, interval: Interval, U: np.ndarray) -> StepData:
        tau = interval.t1 - interval.t0
        mean, rise = self._packed(data.f) / tau, 6 * self._packed(data.moment) / tau
        start, end = self._ends = np.array([mean - rise, mean + rise])
        linear = interval._replace(weight=self._system.kernel.own_weight(tau, constant=False))
        return data._replace(f=self._unpacked(self._known(linear, start) + linear.weight * end))

    def solve(
        self, data: StepData, interval: Interval, DU_integral: np.ndarray, coordinates: Coordinates
    ) -> TermIncrement:
        return TermIncrement(self._ends)


class Transport(Convolved):
    """Applies D to Y = G U + the terms N that depend on u − the inflow from the baths.

    The step then has the `memory` weight × U, so that it accounts for weight × (G U + N) at its
    end. This term adds the rest. Y is continuous, since a constant step follows each jump of the
    data. But a step that cannot trust G at its start holds G fixed: the first step, and those near
    a singularity.
    """

    def __init__(self, system: Discretisation) -> None:
        super().__init__(system, [], other=True)
        self._inflow = self._held = Load([], [])  # of the step that is being attempted

    def add_to(self, data: StepData, interval: Interval, U: np.ndarray) -> StepData:
        self._inflow = Load([], [])
        for wall in self._system.data.baths:
            self._inflow += wall.inflow(data.rule, wall.outside_values(data.end))
        if self.holds_G(interval):
            self._held = data.G * U + data.N - self._inflow
            known = self._unpacked(self._past.memory(interval.t0, interval.t1))
            known += self._weight_of_start(interval) * self._held
        else:
            known = self._unpacked(self._known(interval, self._past.latest))
        return data._replace(f=data.f - known + interval.weight * self._inflow)

    def solve(
        self, data: StepData, interval: Interval, DU_integral: np.ndarray, coordinates: Coordinates
    ) -> TermIncrement:
        U = coordinates.nodal(DU_integral) / interval.weight
        start, end = self._past.latest, self._packed(data.G * U + data.N - self._inflow)
        if interval.constant:
            start = end
        elif self.holds_G(interval):
            start = self._packed(self._held.expanded(coordinates.nodal))
        return TermIncrement(np.array([start, end]))
