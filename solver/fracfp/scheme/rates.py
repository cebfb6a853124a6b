"""The time derivatives of the flows, such as the flux through a wall, by finite differences.

The scheme gives the mass that flows during each step. The rate at a node is the derivative of the
parabola through the totals at the last three nodes, which is the BDF2 formula and of second order.

Near t = 0 an outflow grows like t^α, which no parabola in t follows. So the parabola is taken in
s = t^α, or in s = t for a flow that the data prescribe. At the start, after a jump of the data and
after a constant step, the previous step says nothing of the slope, and the chord is used instead.
"""

from math import log1p
from typing import Any

import numpy as np

from fracfp.linear.balance import SOURCE
from fracfp.space.discretisation import Discretisation


class FlowRates:
    """Remembers the previous step's length in s, and the slope of each flow over that step."""

    def __init__(self, system: Discretisation, wanted: bool) -> None:
        """Rates that are not `wanted` stay zero, which saves time in a small problem."""
        prescribed = [SOURCE, *(wall.origin for wall in system.walls if wall.is_load)]
        self._exponent = np.where(np.isin(system.flows, prescribed), 1.0, system.kernel.exponent)
        self._wanted, self._length, self._slopes = wanted, np.zeros(0), np.zeros(0)

    def increment(
        self, t0: float, t1: float, amounts: np.ndarray, flows: np.ndarray, after_jump: bool
    ) -> np.ndarray:
        """Return the change of `Scheme.flows` over a step in which these `amounts` flow."""
        change = np.zeros(flows.shape)
        change[0] = amounts
        if not self._wanted:
            return change
        length = self._length_in_s(t0, t1)
        slopes = amounts / length
        if self._length.any() and not after_jump:
            slopes += (slopes - self._slopes) * (length / (length + self._length))
        change[1] = slopes * (self._exponent * t1**self._exponent / t1) - flows[1]  # times ds/dt
        return change

    def accept(self, t0: float, t1: float, amounts: np.ndarray, constant: bool) -> None:
        if self._wanted:
            length = self._length_in_s(t0, t1)
            self._length, self._slopes = length * (not constant), amounts / length

    def save(self) -> list[Any]:
        return [self._length.tolist(), self._slopes.tolist()]

    def restore(self, numbers: list[Any]) -> None:
        self._length, self._slopes = map(np.array, numbers)

    def _length_in_s(self, t0: float, t1: float) -> np.ndarray:
        """Return t1^exponent − t0^exponent, without cancellation when the step is short."""
        fraction, exponent = (t1 - t0) / t1, self._exponent
        if fraction > 0.5:
            return t1**exponent - t0**exponent
        return -(t1**exponent) * np.expm1(exponent * log1p(-fraction))
