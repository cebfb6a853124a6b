"""The rates of the flows at a node, from what flowed in the two steps before it."""

from math import log1p
from typing import Any

import numpy as np

from fracfp.space.discretisation import Discretisation


def exponents_of(system: Discretisation) -> np.ndarray:
    """By flow."""
    exponents = np.full(
        1 + len(system.outlets) + len(system.data.axes), system.kernel.exponent, float
    )
    exponents[[0, *(i for i, wall in enumerate(system.walls, 1) if wall.is_load)]] = 1
    return exponents


class Rates:
    """Differentiates the parabola through three nodes, which is of second order.

    It is a parabola in s = t^exponent, as the flows are near t = 0: with the kernel's exponent,
    or with 1 for those that the data give. After a jump or a constant step there is none, and the
    chord serves.
    """

    def __init__(self, exponent: np.ndarray, wanted: bool) -> None:
        """Rates that are not `wanted` stay 0, which spares a small problem some time."""
        self._exponent, self._wanted = exponent, wanted
        self._length, self._slopes = np.zeros(0), np.zeros(0)

    def with_rates(
        self, t0: float, t1: float, amounts: np.ndarray, flows: np.ndarray, afresh: bool
    ) -> np.ndarray:
        """What the `flows` gain in a step in which these `amounts` flow. Changes nothing."""
        gained = np.zeros(flows.shape)
        gained[0] = amounts
        if not self._wanted:
            return gained
        length = self._in_s(t0, t1)
        slopes = amounts / length
        if self._length.any() and not afresh:
            slopes += (slopes - self._slopes) * (length / (length + self._length))
        gained[1] = slopes * (self._exponent * t1**self._exponent / t1) - flows[1]
        return gained

    def accept(self, t0: float, t1: float, amounts: np.ndarray, constant: bool) -> None:
        if self._wanted:
            length = self._in_s(t0, t1)
            self._length, self._slopes = length * (not constant), amounts / length

    def save(self) -> list[Any]:
        return [self._length.tolist(), self._slopes.tolist()]

    def restore(self, numbers: list[Any]) -> None:
        self._length, self._slopes = map(np.array, numbers)

    def _in_s(self, t0: float, t1: float) -> np.ndarray:
        share, exponent = (t1 - t0) / t1, self._exponent
        if share > 0.5:
            return t1**exponent - t0**exponent
        return -(t1**exponent) * np.expm1(exponent * log1p(-share))
