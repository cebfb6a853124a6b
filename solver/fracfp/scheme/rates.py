"""The time derivatives of the flows, such as the flux through a wall, by finite differences.

The scheme gives the mass that flows during each step. The rate at a node is the derivative of the
parabola through the totals at the last three nodes, which is the BDF2 formula and of second order.
The cubic through four nodes tells the error of that.

After the start, or a jump of the boundary values at a time t*, an outflow grows like (t − t*)^α,
which no parabola in t follows. So the parabola is taken in s = (t − t*)^α, or in s = t for a flow
that the data prescribe in the Fokker–Planck form. At the start, after a jump of the data and after
a constant step, the previous step says nothing of the slope, and the chord is used instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import log1p
from typing import Any

import numpy as np

from fracfp.base.parallel import total
from fracfp.linear.balance import SOURCE
from fracfp.scheme.solves import solve_once
from fracfp.space.discretisation import Discretisation


@dataclass(frozen=True)
class Differences:
    """The flows' totals as a polynomial in s, in Newton's form at the latest node.

    Attributes:
        origin: The time t* from which s is measured.
        spans: The distances in s from the latest node back to the one before, and to the one
            before that.
        terms: The first two terms of the polynomial's derivative there: the slope of the chord, and
            the parabola's correction to it. These are modified divided differences.
        rates, errors: The derivatives of the totals at the latest node, and their estimated errors.
    """

    origin: float = 0.0
    spans: list[np.ndarray] = field(default_factory=list)
    terms: list[np.ndarray] = field(default_factory=list)
    rates: np.ndarray = field(default_factory=lambda: np.zeros(1))
    errors: np.ndarray = field(default_factory=lambda: np.zeros(1))


def _taken_at_once(system: Discretisation, U: np.ndarray, t: float) -> np.ndarray:
    """Return the mass that each flow takes as U jumps to the Dirichlet values at t. Collective.

    That mass lies in the cells beside the wall, and leaves in no time. So it belongs to no rate.
    """
    change = system.data.boundary_values(t) - U[system.fixed]
    lost = -(system.M @ solve_once(system, system.M, 0 * U, system.fixed, change, stiff=False))
    taken = {wall.origin: lost[wall.fixed].sum() for wall in system.walls}
    return total(system.comm, [taken.get(name, 0.0) for name in system.flows])


class FlowRates:
    """Differentiates the flows of one solution, and remembers its `latest` differences."""

    def __init__(self, system: Discretisation) -> None:
        prescribed = [SOURCE, *(wall.origin for wall in system.walls if wall.is_load)]
        regular = np.isin(system.flows, prescribed) & (not system.data.caputo)
        self._exponent = np.where(regular, 1.0, system.exponent)
        self._system, self._jumps, self.latest = system, system.jumps, Differences()

    def after(
        self, t0: float, t1: float, amounts: np.ndarray, constant: bool, U: Callable[[], np.ndarray]
    ) -> Differences:
        """Return the differences after a step in which these `amounts` flow, and change nothing.

        `U` returns the nodal values at the start of the step. Collective.
        """
        system = self._system
        restarts = t0 == 0 or (system.data.caputo and t0 in self._jumps)
        switched = constant and (restarts or system.boundary_jumps(t0, t1))
        if switched and system.data.constrained:
            amounts = amounts - _taken_at_once(system, U(), system.within(t0, t1)[0])
        before = Differences(self.latest.origin) if t0 in self._jumps else self.latest
        origin = t0 if switched else before.origin
        length = self._length_in_s(t0 - origin, t1 - origin)
        spans, terms = [length, *(length + span for span in before.spans)], [amounts / length]
        for k, earlier in enumerate(before.terms):
            factor = length / before.spans[0] if k else 1
            terms.append((terms[-1] - factor * earlier) * (spans[k] / spans[k + 1]))
        ds_dt = self._exponent * (t1 - origin) ** self._exponent / (t1 - origin)
        rates, errors = sum(terms[:2]) * ds_dt, sum(terms[2:], 0 * amounts) * ds_dt
        kept = 0 if constant else 2
        return Differences(origin, spans[:kept], terms[:kept], rates, errors)

    def accept(self, differences: Differences) -> None:
        self.latest = differences

    def save(self) -> list[Any]:
        latest = self.latest
        return [latest.origin, *(np.array(x).tolist() for x in (latest.spans, latest.terms))]

    def restore(self, numbers: list[Any]) -> None:
        origin, spans, terms = numbers
        self.latest = Differences(origin, [*map(np.array, spans)], [*map(np.array, terms)])

    def _length_in_s(self, t0: float, t1: float) -> np.ndarray:
        """Return t1^exponent − t0^exponent, without cancellation when the step is short."""
        fraction, exponent = (t1 - t0) / t1, self._exponent
        if fraction > 0.5:
            return t1**exponent - t0**exponent
        return -(t1**exponent) * np.expm1(exponent * log1p(-fraction))
