"""The kernel as a sum of exponentials, on a window of rates that moves with time.

    K(t) = ∫₀^∞ e^(−st) ρ(s) ds  ≈  Σₖ wₖ e^(−sₖ t),      sₖ = e^(kh), k ∈ ℤ

is the trapezoid rule in log s. The past up to a time T enters the future only through its modes
Y(s) = ∫₀ᵀ e^(−s (T − r)) dU(r), and few of these need storing. Modes that are fast beside the
shortest lag have died. For s T ≤ 1, Y is a polynomial in s to within 1e-10, so its values at a
few Chebyshev points give every slow mode, however far the run goes on.

A kernel with a `shift` has that added to every rate, and one more mode, at s = 0, for its limit.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, floor, log
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from fracfp.time.kernel import Kernel, mean_decay

_DEAD = 21.0  # s × lag beyond which a mode adds less than 1e-9
_STILL = 1e-10  # s × t below which a mode is the mode s = 0
_CHEBYSHEV = chebpts2(9)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_CHEBYSHEV, len(_CHEBYSHEV) - 1))


@dataclass(frozen=True)
class Window:
    """The stored modes: Chebyshev points on [0, s_slow], then sₖ for slow < k ≤ fast."""

    kernel: Kernel
    slow: int
    fast: int

    @staticmethod
    def covering(kernel: Kernel, past: float, lag: float) -> "Window":
        """The window for a past of length `past`, which is never closer than `lag`."""
        slow = floor(-log(past) / kernel.spacing)
        return _window(kernel, slow, max(slow, floor((log(_DEAD) - log(lag)) / kernel.spacing)))

    @cached_property
    def rates(self) -> np.ndarray:
        """At which the stored modes decay."""
        shift = self.kernel.shift
        return np.append(shift + self._unshifted, [0.0] * bool(shift))

    def modes_of(self, later: "Window") -> np.ndarray:
        """The matrix from the stored modes to those of a later window."""
        return _transfer(self, later)

    def weights(self, lag: Any, tau: Any, t: float) -> np.ndarray:
        """The weights of the stored modes in a step of length `tau`, `lag` after their time.

        `t` is the end of that step. For several steps, give columns, and the last end.
        """
        # The first rate moves seldom, so `_rule` is cached.
        first = 8 * ceil((log(_STILL) - log(t)) / self.kernel.spacing / 8) - 8
        s, terms = _rule(self, first)
        return (tau * np.exp(-s * lag) * mean_decay(s * tau)) @ terms

    @cached_property
    def _unshifted(self) -> np.ndarray:
        h = self.kernel.spacing
        slow = np.exp(h * self.slow) * (1 + _CHEBYSHEV) / 2
        return np.concatenate([slow, np.exp(h * np.arange(self.slow + 1, self.fast + 1))])

    def _modes_at(self, rates: np.ndarray) -> np.ndarray:
        """The matrix from the stored modes to those at `rates`, each slow or one of the sₖ; and
        then to that of the limit, if there is one."""
        own, count = self._unshifted, len(_CHEBYSHEV)
        matrix = np.isclose(rates[:, None], own, rtol=1e-9, atol=0).astype(float)
        slow = (rates < own[count - 1]) & ~matrix.any(axis=1)
        x = 2 * rates[slow] / own[count - 1] - 1
        matrix[slow, :count] = chebvander(x, count - 1) @ _TO_COEFFICIENTS
        if self.kernel.shift:
            matrix = np.pad(matrix, (0, 1))
            matrix[-1, -1] = 1
        return matrix


_window = lru_cache(maxsize=8)(Window)  # a window lasts for many folds, and so do its properties


@lru_cache(maxsize=8)
def _transfer(earlier: Window, later: Window) -> np.ndarray:
    return earlier._modes_at(later._unshifted)


@lru_cache(maxsize=8)
def _rule(window: Window, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The rates sₖ from k = first on, after s = 0, and wₖ Y(sₖ) in terms of the stored modes."""
    kernel = window.kernel
    s = np.exp(kernel.spacing * np.arange(first, window.fast + 1))
    s, w = np.append(0.0, s), kernel.exponentials(s, kernel.spacing)
    modes = window._modes_at(s)
    if kernel.shift:
        s, w = np.append(kernel.shift + s, 0), np.append(w, kernel.limit)
    return s, w[:, None] * modes
