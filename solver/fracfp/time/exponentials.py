"""The kernel as a sum of exponentials, and which of their modes must be stored.

    K(t) = ∫₀^∞ e^(−st) ρ(s) ds  ≈  Σₖ wₖ e^(−sₖ t),      sₖ = e^(kh), k ∈ ℤ

is the trapezoid rule in log s, with the spacing h. The past up to a time T then acts on the future
only through the modes Y(s) = ∫₀ᵀ e^(−s (T − r)) dU(r). Few of these need to be stored:

- A fast mode has decayed to nothing by the time that it is next read.
- For s T ≤ 1, Y is a polynomial in s to within 1e-10. So its values at nine Chebyshev points give
  every slow mode, however long the run goes on.

A kernel with a `shift` has that added to every rate, and has one more mode, at s = 0, for K(∞).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, floor, log
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from fracfp.time.kernel import Kernel, mean_decay

DEAD = 21.0  # a mode is dropped if s × lag exceeds this, as it then adds less than 1e-9
STILL = 1e-10  # a mode is merged with that of s = 0 if s × t is below this
_CHEBYSHEV = chebpts2(9)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_CHEBYSHEV, len(_CHEBYSHEV) - 1))


@dataclass(frozen=True)
class StoredRates:
    """The rates whose modes are stored: Chebyshev points on [0, s_slow], then sₖ for slow < k ≤
    fast.
    """

    kernel: Kernel
    slow: int
    fast: int

    @staticmethod
    def covering(kernel: Kernel, past: float, lag: float) -> "StoredRates":
        """Return the rates for a past of length `past`, which is never read sooner than `lag` after
        it.
        """
        slow = floor(-log(past) / kernel.spacing)
        return _stored_rates(
            kernel, slow, max(slow, floor((log(DEAD) - log(lag)) / kernel.spacing))
        )

    @cached_property
    def rates(self) -> np.ndarray:
        """The rate at which each stored mode decays."""
        shift = self.kernel.shift
        return np.append(shift + self.unshifted, [0.0] * bool(shift))

    def of(self, kernel: Kernel) -> "StoredRates":
        """Return the same rates for another kernel, which has the same shift and spacing."""
        return _stored_rates(kernel, self.slow, self.fast)

    def modes_of(self, later: "StoredRates") -> np.ndarray:
        """Return the matrix that maps these modes to those of a later set of rates."""
        return _transfer(self, later)

    def weights(self, lag: Any, tau: Any, t: float, of_values: bool = False) -> np.ndarray:
        """Return the weight of each mode in the memory term of a step.

        The step has the length `tau`, begins `lag` after the time of the modes, and ends at t. For
        several steps, give `lag` and `tau` as column vectors, and the last end as t. Modes
        `of_values` integrate U in place of dU, as in `convolution.py`.
        """
        # The index of the slowest rate is rounded to a multiple of 8, so that `_rule` can be
        # cached.
        first = 8 * ceil((log(STILL) - log(t)) / self.kernel.spacing / 8) - 8
        s, terms = _rule(self, first)
        integrals = np.expm1(-s * tau) if of_values else tau * mean_decay(s * tau)
        return (np.exp(-s * lag) * integrals) @ terms

    @cached_property
    def unshifted(self) -> np.ndarray:
        h = self.kernel.spacing
        slow = np.exp(h * self.slow) * (1 + _CHEBYSHEV) / 2
        return np.concatenate([slow, np.exp(h * np.arange(self.slow + 1, self.fast + 1))])

    def modes_at(self, rates: np.ndarray) -> np.ndarray:
        """Return the matrix that maps the stored modes to those at the given rates.

        Each rate must be slow, or be one of the stored sₖ. With a shift, a last row passes on the
        mode of K(∞).
        """
        own, count = self.unshifted, len(_CHEBYSHEV)
        matrix = 1.0 * (abs(rates[:, None] - own) <= 1e-9 * own)
        slow = (rates < own[count - 1]) & ~matrix.any(axis=1)
        x = 2 * rates[slow] / own[count - 1] - 1
        matrix[slow, :count] = chebvander(x, count - 1) @ _TO_COEFFICIENTS
        if self.kernel.shift:
            matrix = np.pad(matrix, (0, 1))
            matrix[-1, -1] = 1
        return matrix


_stored_rates = lru_cache(maxsize=64)(StoredRates)  # which keeps their cached properties


@lru_cache(maxsize=8)
def _transfer(earlier: StoredRates, later: StoredRates) -> np.ndarray:
    return earlier.modes_at(later.unshifted)


@lru_cache(maxsize=64)
def _rule(stored: StoredRates, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates 0 and sₖ for k ≥ first, and the matrix from the stored modes to wₖ Y(sₖ)."""
    kernel = stored.kernel
    s = np.exp(kernel.spacing * np.arange(first, stored.fast + 1))
    s, w = np.append(0.0, s), kernel.exponentials(s, kernel.spacing)
    modes = stored.modes_at(s)
    if kernel.shift:
        s, w = np.append(kernel.shift + s, 0), np.append(w, kernel.limit)
    return s, w[:, None] * modes
