"""Keeping u non-negative in time, for a spatial discretisation that preserves its sign.

Exponential fitting (see `space/scharfetter_gummel.py`) cannot produce negative values by itself.
But a long linear step can, as Crank–Nicolson does. Such a step is repeated as a constant step.
"""

from typing import Any

import numpy as np

from fracfp.base.roundoff import size_floor
from fracfp.scheme.base import BaseScheme, Step
from fracfp.scheme.step import Scheme

POSITIVE_TOLERANCE = 1e-12  # of the linear solves, which may leave negative values of this size
_CURE = 100  # a constant step is of first order, so it must shrink the undershoot this many times


def sign_preserving(
    scheme: BaseScheme, t: float, peaks: np.ndarray, allowed: float
) -> tuple[Step, np.ndarray]:
    """Solve a linear step to time t, or a constant one if that keeps a species from undershooting.

    A species may fall to minus the `allowed` fraction of its largest value. `peaks` are the largest
    values that the species have had, and are returned up to date. The vectors must be nodal.
    """

    def extremes(U: np.ndarray) -> np.ndarray:
        return scheme.manager.coordinates.extremes(np.array(scheme.pieces(U))).T

    peaks, step = np.maximum(peaks, extremes(scheme.U)[1]), scheme.solve_step(t, False)
    low, high = extremes(scheme.U + step.W)
    if not (negative := low < -allowed * np.maximum(high, size_floor(peaks, allowed))).any():
        return step, peaks
    damped = scheme.solve_step(t, True)
    cured = extremes(scheme.U + damped.W)[0] >= low / _CURE
    return damped if (negative & cured).any() else step, peaks


class PositiveScheme(Scheme):
    """A `Scheme` that falls back on constant steps.

    Attributes:
        peak: The largest nodal value that U has had.
    """

    peak = np.zeros(1)

    def attempt(self, t: float, constant: bool = False) -> Step:
        if constant:
            return self.solve_step(t, True)
        step, self.peak = sign_preserving(self, t, self.peak, POSITIVE_TOLERANCE)
        return step

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers, vectors = super().save()
        return numbers | {"peak": float(self.peak[0])}, vectors

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self.peak = np.array([numbers["peak"]])
        return super().restore(numbers)
