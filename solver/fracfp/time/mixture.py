"""The kernel for a mixture of exponents, with tempering λ and with walkers that decay at the rate
k.

Its Laplace transform is

    K̂(z) = (z + k) / (z Φ(z + k)),        Φ(z) = Σᵢ wᵢ [(z + λ)^αᵢ − λ^αᵢ].

K̂ has a pole at 0, and a branch cut along the real axis to the left of −(λ + k). Deforming the
inversion contour around the cut gives

    K(t) = K(∞) + ∫₀^∞ ρ(r) e^(−(λ + k + r) t) dr,

where ρ is the jump of K̂ across the cut. The trapezoid rule in log r turns this into a sum of
exponentials, from which every weight of the scheme follows in closed form. The rates beyond either
end of the rule are lumped into one term each, which is chosen to match K̂.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, floor, gamma, inf, log, pi
from typing import Any

import numpy as np

from fracfp.time.kernel import SPACING, mean_decay, ramp_decay

# For an error of 1e-10, the spacing is this fraction of the distance to ρ's poles.
_PER_DISTANCE = 0.27
_FINER = 0.75  # the rule for the weights has this fraction of the spacing of the history's rule
_REACH = log(1e11)  # how far a rule extends in log r beyond the rates that matter
_FASTEST = log(1e305)
_ROUNDING = 16  # the ends of a rule are rounded to multiples of this, so that it can be cached
_CHUNK = 512  # increments at a time, which bounds the work space


@dataclass(frozen=True)
class Mixture:
    """A `Kernel`, with exponents αᵢ, positive weights wᵢ, the tempering λ and the decay k."""

    alphas: tuple[float, ...]
    weights: tuple[float, ...]
    tempering: float = 0.0
    decay: float = 0.0

    @property
    def exponent(self) -> float:
        return min(self.alphas)

    @property
    def first_exponent(self) -> float:
        return max(self.alphas)

    @property
    def shift(self) -> float:
        return self.tempering + self.decay

    @cached_property
    def limit(self) -> float:
        if self.decay:
            return self.decay / self._phi(self.decay)
        if not self.tempering and self.exponent < 1:
            return 0.0
        return 1 / sum(w * a * self.tempering ** (a - 1) for a, w in self._terms)

    @cached_property
    def spacing(self) -> float:
        """With exponents Δ apart, ρ can have poles at the distance π (1/Δ − 1) from real log r."""
        spread = self.first_exponent - self.exponent
        return min(SPACING, _PER_DISTANCE * pi * (1 / spread - 1) if spread else inf)

    def operational_time(self, t: Any) -> Any:
        weights = [self.own_weight(time, True) if time > 0 else 0.0 for time in np.ravel(t)]
        return gamma(1 + self.exponent) * np.reshape(weights, np.shape(t))

    def own_weight(self, tau: float, constant: bool) -> float:
        s, w, instant = self._rule(tau, tau)
        return float(tau * (w @ (mean_decay if constant else ramp_decay)(s * tau)) + instant)

    def past_weights(self, t0: Any, t1: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        tau, width, gap = t1 - t0 + 0 * a, b - a, t0 - b
        lengths = np.concatenate([tau, width, gap])
        s, w, instant = self._rule(lengths[lengths > 0].min(), np.max(t1))
        result = np.where((width == 0) & (gap == 0), instant, 0.0)
        with np.errstate(over="ignore"):
            for some in (slice(i, i + _CHUNK) for i in range(0, len(a), _CHUNK)):
                steps, which = np.unique(tau[some], return_inverse=True)
                own = (steps[:, None] * mean_decay(np.outer(steps, s)))[which]
                lag, span = np.outer(gap[some], s), np.outer(width[some], s)
                result[some] += (own * np.exp(-lag) * mean_decay(span)) @ w
        return result

    def exponentials(self, rates: np.ndarray, spacing: float) -> np.ndarray:
        # w₀ is chosen to match K̂(z) − K̂(2z). Fast rates hardly contribute to that difference,
        # while each slow rate contributes its weight over 2z.
        z = max(rates[0] * np.exp(_REACH - 2), self.shift)
        count = ceil((min(log(z) + _REACH, _FASTEST) - log(rates[0])) / spacing)
        r = np.exp(log(rates[0]) + spacing * np.arange(max(count, len(rates))))
        w, s = self._weights(r, spacing), self.shift + r
        rest = self._fading(z) - self._fading(2 * z) - w @ (z / (z + s) / (2 * z + s))
        slower = rest * (z + self.shift) * (2 + self.shift / z)
        return np.append(slower, w[: len(rates)])

    @property
    def _terms(self) -> list[tuple[float, float]]:
        return list(zip(self.alphas, self.weights, strict=True))

    def _phi(self, z: float) -> float:
        if z > (rate := self.tempering) * 1e8:
            return float(sum(w * ((z + rate) ** a - rate**a) for a, w in self._terms))
        return float(sum(w * rate**a * np.expm1(a * np.log1p(z / rate)) for a, w in self._terms))

    def _fading(self, z: float) -> float:
        """Return the transform of K − K(∞) if there is a shift, and that of K if there is none."""
        whole = (1 + self.decay / z) / self._phi(z + self.decay)
        return whole - self.limit / z * bool(self.shift)

    def _weights(self, r: np.ndarray, spacing: float) -> np.ndarray:
        """Return the trapezoid weights spacing × r ρ(r)."""
        rate = self.tempering
        # r^α e^(−iπα), written so that it is real at α = 1.
        phi = sum(w * (-(r**a) * np.exp(1j * pi * (1 - a)) - rate**a) for a, w in self._terms)
        return spacing / pi * (r + rate) / (r + self.shift) * np.imag(r / phi)

    def _rule(self, shortest: float, longest: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return rates and weights that serve for times in this range, and ∫K dt of all faster
        rates.
        """
        step = _FINER * self.spacing * _ROUNDING
        fastest = max(-log(shortest), log(self.shift) if self.shift else -inf) + _REACH
        last = min(ceil(fastest / step), floor(_FASTEST / step))
        return _rule(self, _ROUNDING * floor((-log(longest) - _REACH) / step), _ROUNDING * last)


@lru_cache(maxsize=64)
def _rule(kernel: Mixture, first: int, last: int) -> tuple[np.ndarray, np.ndarray, float]:
    spacing = _FINER * kernel.spacing
    r = np.exp(spacing * np.arange(first, last + 1))
    s, w = kernel.shift + np.append(0, r), kernel.exponentials(r, spacing)
    z = r[-1] * np.exp(-_REACH)
    instant = kernel._fading(z) - w @ (1 / (z + s))
    return np.append(s, 0), np.append(w, kernel.limit * bool(kernel.shift)), float(instant)
