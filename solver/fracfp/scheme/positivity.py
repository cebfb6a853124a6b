"""Keeping u non-negative in time, for a spatial discretisation that preserves its sign.

Exponential fitting (see `space/scharfetter_gummel.py`) cannot produce negative values by itself.
But a long linear step can, as Crank–Nicolson does. Such a step is repeated as a constant step.
"""

from typing import Any

import numpy as np

from fracfp.base.parallel import extremes
from fracfp.base.roundoff import size_floor
from fracfp.scheme.step import Scheme, Step

POSITIVE_TOLERANCE = 1e-12  # of the linear solves, which may leave negative values of this size
_CURE = 100  # a constant step is of first order, so it must shrink the undershoot this many times


class PositiveScheme(Scheme):
    """A `Scheme` that falls back on constant steps. Its vectors must be nodal.

    Attributes:
        peak: The largest nodal value that U has had.
    """

    peak = 0.0

    def attempt(self, t: float, constant: bool = False) -> Step:
        comm, U = self.system.comm, self.state.U
        self.peak = max(self.peak, extremes(comm, U)[1])
        step = super().attempt(t, constant)
        if constant:
            return step
        low, high = extremes(comm, U + step.W)
        if low >= -POSITIVE_TOLERANCE * max(high, size_floor(self.peak, POSITIVE_TOLERANCE)):
            return step
        damped = super().attempt(t, constant=True)
        return step if extremes(comm, U + damped.W)[0] < low / _CURE else damped

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers, vectors = super().save()
        return numbers | {"peak": self.peak}, vectors

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self.peak = numbers["peak"]
        return super().restore(numbers)
