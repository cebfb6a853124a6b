"""The scheme for a system that keeps u non-negative, which a long linear step would spoil."""

from typing import Any

import numpy as np

from fracfp.base.parallel import extremes
from fracfp.scheme.step import Scheme, Step

_ROUNDOFF = 1e-12  # of the size of U: an undershoot this small comes from the linear solve
_DECAYED = 1e-2  # of its peak: the least size that counts, as round-off stays when U decays
_CURE = 100  # how many times smaller damping must make an undershoot, to be worth its first order


class PositiveScheme(Scheme):
    """Takes a constant step where only that stays non-negative. Its vectors stay nodal.

    Attributes:
        peak: The greatest value that U has had.
    """

    peak = 0.0

    def attempt(self, t: float, constant: bool = False) -> Step:
        self.peak = max(self.peak, extremes(self.system.comm, self.U)[1])
        step = super().attempt(t, constant)
        if constant:
            return step
        low, high = extremes(self.system.comm, self.U + step.W)
        if low >= -_ROUNDOFF * max(high, _DECAYED * self.peak):
            return step
        damped = super().attempt(t, constant=True)
        return step if extremes(self.system.comm, self.U + damped.W)[0] < low / _CURE else damped

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers, vectors = super().save()
        return numbers | {"peak": self.peak}, vectors

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self.peak = numbers["peak"]
        return super().restore(numbers)
