"""The terms that turn the step of `step.py` into one of the Caputo form, M ∂t^α U + G U = f.

Applying D = ∂t^(1−α) to that equation gives

    M U′ + D(G U) = Df.

It differs from the Fokker–Planck form in two places. D acts on the loads, which `Loads` provides.
And D acts on the product G U, which matters only if G varies in time or with U. `Transport` then
takes that product as linear over each step, with G read at the nodes. This is the product
trapezoidal rule for the integral equation (Diethelm, Ford and Freed, Numer. Algorithms 36, 2004).

If α varies in space, D acts on each row with the kernel of that row's node.

All methods are collective.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from fracfp.base.algebra import Load, Vector
from fracfp.linear.coordinates import Coordinates
from fracfp.scheme.packing import Packing, RowPacking
from fracfp.scheme.terms import ExtraTerm, Interval, TermIncrement
from fracfp.space.discretisation import Discretisation, StepData
from fracfp.time.convolution import Convolution


class Convolved(ExtraTerm):
    """A term that applies D to a load Y, and so keeps the past of Y.

    The `packing` stores Y as one array. A `TermIncrement` holds that at both ends of the step.
    """

    def __init__(self, system: Discretisation, lasting: Sequence[Vector], other: bool) -> None:
        """`lasting` and `other` are as for a `Packing`."""
        self._system = system
        self.packing = (
            RowPacking(system) if system.kernels.varies else Packing(system, lasting, other)
        )
        self._pasts = [Convolution(group, self.packing.size) for group in system.kernels.groups]

    @property
    def most_held(self) -> int:
        return sum(len(past.rows) for past in self._pasts)

    def accept(self, increment: TermIncrement, interval: Interval) -> None:
        assert increment.vector is not None
        for past in self._pasts:
            past.append(increment.vector[0], increment.vector[1], interval.t0, interval.t1)

    def for_trial(self) -> ExtraTerm:
        other = copy(self)
        other._pasts = [copy(past) for past in self._pasts]
        return other

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        count = self.packing.numbers
        numbers = [past.save() | {"numbers": past.rows[:, :count].tolist()} for past in self._pasts]
        return {"groups": numbers}, self._nodal_rows()

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        for past, own in zip(self._pasts, numbers["groups"], strict=True):
            past.restore(own)
            past.rows[:, : self.packing.numbers] = own["numbers"]
        return self._nodal_rows()

    def holds_G(self, interval: Interval) -> bool:
        """Tell whether G cannot be trusted at the start of the step."""
        return interval.t0 == 0 or self._system.is_steep(interval.t0, interval.t1)

    @property
    def _latest(self) -> np.ndarray:
        return self._pasts[0].latest

    def _nodal_rows(self) -> list[np.ndarray]:
        return [x for past in self._pasts for row in past.rows for x in self.packing.vectors(row)]

    def _known(self, interval: Interval, start: np.ndarray) -> np.ndarray:
        """Return the integral of DY over the step, less the step's weight × Y at its end."""
        t0, t1, constant, _ = interval
        of_start = self.packing.weight(t1 - t0, True) - self.packing.weight(t1 - t0, constant)
        return sum((past.memory(t0, t1) for past in self._pasts), of_start * start)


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
        mean, rise = self.packing.packed(data.f) / tau, 6 * self.packing.packed(data.moment) / tau
        start, end = self._ends = np.array([mean - rise, mean + rise])
        known = self._known(interval._replace(constant=False), start)
        return data._replace(f=self.packing.unpacked(known + self.packing.weight(tau, False) * end))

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
        packing, (t0, t1, constant, _) = self.packing, interval
        if self.holds_G(interval):
            self._held = data.G * U + data.N - self._inflow
            known = packing.unpacked(self._known(interval, 0 * self._latest))
            of_start = packing.weight(t1 - t0, True) - packing.weight(t1 - t0, constant)
            known += packing.scaled(self._held, of_start)
        else:
            known = packing.unpacked(self._known(interval, self._latest))
        inflow = packing.scaled(self._inflow, packing.weight(t1 - t0, constant))
        return data._replace(f=data.f - known + inflow)

    def solve(
        self, data: StepData, interval: Interval, DU_integral: np.ndarray, coordinates: Coordinates
    ) -> TermIncrement:
        U = coordinates.nodal(DU_integral) / interval.weight
        start, end = self._latest, self.packing.packed(data.G * U + data.N - self._inflow)
        if interval.constant:
            start = end
        elif self.holds_G(interval):
            start = self.packing.packed(self._held.expanded(coordinates.nodal))
        return TermIncrement(np.array([start, end]))
