"""How a field behaves as t → 0, where it may be singular like t^−β.

A load must have β < 1, to have an integral. A coefficient of Du (κ, the force or a rate) multiplies
Du ∼ t^(α−1), and so must have β < α. Then u changes like t^(α−β) at first, in place of t^α.
"""

import numpy as np

from fracfp.coefficients.signals import Signal
from fracfp.time.nodes import SHORTEST_STEP

_SAMPLES = 8  # between the shortest possible step and the first time that is already known
_DECADES = 6  # of the operational time, over which its slope is measured
_STEEPER = 0.8  # an exponent above this fraction of α is taken as α; that is a 30-fold variation
MARGIN = 2e-3  # β must stay this far below its limit; a factor log t adds as much to the measured β


class Onset:
    """The start of one signal of a field (see `signals.py`). Creating it is collective.

    Attributes:
        defined: Whether the signal is finite at t = 0 itself.
        power: β, as measured at the earliest times that a step can have, or 0 if it is bounded.
        first: The signal's values at the earliest of those times.
    """

    def __init__(self, signal: Signal, t: np.ndarray, heights: np.ndarray) -> None:
        """`heights` are the signal's magnitudes at the later times t."""
        early = np.geomspace(SHORTEST_STEP, t[0], _SAMPLES + 1)[:-1]
        values = signal.values(np.append(0, early))
        self.defined, self.first = bool(np.isfinite(values[0]).all()), np.nan_to_num(values[1])
        heights = np.append(abs(np.nan_to_num(values[1:])).max(axis=1, initial=0), heights)
        # The logarithm of the largest magnitude from each time onwards, which never rises.
        envelope = np.maximum.accumulate(heights[::-1])[::-1]
        self._log_t, self._log_size = np.log(np.append(early, t)), np.log(envelope + 1e-300)
        self.power = float(-np.diff(self._log_size[:2])[0] / np.diff(self._log_t[:2])[0])
        if np.isinf(values[1:]).any():
            self.power = np.inf

    def steepness(self, alpha: float) -> float:
        """Return the β for which to grade the steps, if the signal is a coefficient of Du.

        The coefficient's effect up to time t is about its size × t^α. Then α − β is the mean slope
        of that against t, on logarithmic axes, over the six decades below its largest value. This
        also finds a power law that the user has cut off at a very early time.
        """
        effect = np.maximum.accumulate(self._log_size + alpha * self._log_t)
        low = max(effect[-1] - _DECADES * np.log(10), effect[0])
        span = self._log_t[effect.argmax()] - np.interp(low, effect, self._log_t)
        slope = (effect[-1] - low) / span if span > 0 else alpha
        return float(alpha - slope) if slope < _STEEPER * alpha else 0.0
