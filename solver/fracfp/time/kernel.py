"""The memory kernel K, which defines the operator Du = ∂t (K ∗ u).

For the power law K = t^(α−1) / Γ(α), D is the Riemann–Liouville derivative ∂t^(1−α). If U gains W
at a constant rate over [a, b], that adds

    W / (b − a) ∫_{t0}^{t1} ∫_a^b K(t − s) ds dt

to the integral of DU over a later step [t0, t1]. The factor of W is its weight in that step. An
increment with a = b is a jump. U⁰ is a jump at t = 0, and the increment of a constant step is one
too.

To add a law of waiting times, write a class with the methods of `Kernel`.
"""

from dataclasses import dataclass
from math import gamma
from typing import Any, Protocol

import numpy as np

SPACING = 0.44  # of the rates in log s, at which the trapezoid rule is within 4e-9 for every α
_SIX_DECADES = 1e-6
_TINY = np.finfo(float).tiny


class Kernel(Protocol):
    """All that the scheme knows of the waiting times."""

    def __hash__(self) -> int:
        """A kernel must be hashable, so that its sums of exponentials can be cached."""

    @property
    def exponent(self) -> float:
        """The smallest exponent α in the kernel. U may change like t^exponent."""

    @property
    def first_exponent(self) -> float:
        """The exponent that holds near t = 0, where K(t) ∼ t^(first_exponent − 1)."""

    @property
    def limit(self) -> float:
        """K(∞). It is 0 if the mean waiting time is infinite."""

    @property
    def shift(self) -> float:
        """The exponential rate at which K tends to its limit, or 0 if it does so more slowly."""

    @property
    def spacing(self) -> float:
        """The spacing in log s that the rates of its sum of exponentials need."""

    def operational_time(self, t: Any) -> Any:
        """Return Γ(1 + exponent) ∫₀ᵗ K, which is t^α for a power law.

        It is proportional to the mean number of jumps by time t, so u spreads as the root of κ
        times it.
        """

    def own_weight(self, tau: float, constant: bool) -> float:
        """Return the weight of an increment in its own step, over which U is linear or
        `constant`.
        """

    def past_weights(self, t0: Any, t1: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the weights of the increments over [aⱼ, bⱼ] in the step [t0, t1].

        t0 and t1 are numbers, or arrays with a step of its own for each increment.
        """

    def exponentials(self, rates: np.ndarray, spacing: float) -> np.ndarray:
        """Return the weights in K(t) ≈ e^(−shift t) (w₀ + Σₖ wₖ e^(−sₖ t)), for the given rates sₖ.

        The rates are `spacing` apart in log s. The first weight, w₀, stands for all the slower
        rates. If there is a shift, K(∞) must be added to this sum.
        """


@dataclass(frozen=True)
class PowerLaw:
    """K = ω_α = t^(α−1) / Γ(α), so that D is the Riemann–Liouville derivative ∂t^(1−α)."""

    alpha: float
    shift, spacing = 0.0, SPACING

    @property
    def exponent(self) -> float:
        return self.alpha

    @property
    def first_exponent(self) -> float:
        return self.alpha

    @property
    def limit(self) -> float:
        return float(self.alpha == 1)

    def operational_time(self, t: Any) -> Any:
        return t**self.alpha

    def own_weight(self, tau: float, constant: bool) -> float:
        return tau**self.alpha / gamma(self.alpha + (1 if constant else 2))

    def past_weights(self, t0: Any, t1: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Each weight is a mixed second difference of x^(α+1) / Γ(α+2), divided by b − a.

        The difference is taken at the gap t0 − b, with the spacings t1 − t0 and b − a. Its four
        terms cancel to nothing on a graded grid. So it is rewritten in slopes ((1 + z)^p − 1) / z,
        which `expm1` and `log1p` give to full precision: in one way for a gap longer than both
        spacings, and in another for the rest.
        """
        if self.alpha == 1:
            return t1 - t0 + np.zeros(np.shape(a))
        alpha, tau, width, gap = self.alpha, t1 - t0, b - a, t0 - b
        short, long = np.minimum(tau, width), np.maximum(tau, width)
        with np.errstate(all="ignore"):  # each formula is undefined where the other is used
            A, B = tau / gap, width / gap
            P = (1 + A) * (1 + B)
            z = [A, B, -A * B / P, -short / (gap + long + short), -short / (gap + short)]
            slope = _chord_slope(alpha + 1, np.array(z))
            far = gap**alpha * A * (slope[0] * slope[1] - P**alpha * slope[2])
            near = (gap + long + short) ** alpha * slope[3] - (gap + short) ** alpha * slope[4]
            near *= np.minimum(1, tau / width)
        return np.where(long < gap, far, near) / gamma(alpha + 2)

    def exponentials(self, rates: np.ndarray, spacing: float) -> np.ndarray:
        """Apply the trapezoid rule in log s to K(t) = sin(πα)/π ∫₀^∞ e^(−st) s^(−α) ds."""
        beta = 1 - self.alpha
        weights = spacing * beta * np.sinc(beta) * rates**beta
        # The slower rates form a geometric series, which is the whole kernel at α = 1.
        slower = np.sinc(beta) * rates[0] ** beta * np.exp(-spacing * beta)
        return np.append(slower / mean_decay(np.array(spacing * beta)), weights)


def mean_exponent(kernel: Kernel, end: float) -> float:
    """Return the exponent that describes a whole run, which sets the grading of its nodes.

    It is the mean slope of log operational time against log t, over the last six decades of
    operational time. For a kernel with one exponent, it is α.
    """
    exponents = np.linspace(kernel.first_exponent, kernel.exponent, 17).tolist()
    for exponent in exponents if kernel.first_exponent > kernel.exponent else ():
        start = max(end * _SIX_DECADES ** (1 / exponent), 1e-280)
        if kernel.operational_time(start) <= 2 * _SIX_DECADES * kernel.operational_time(end):
            return float(exponent)
    return kernel.exponent


def mean_decay(z: np.ndarray) -> np.ndarray:
    """Return (1 − e^(−z)) / z, which is the mean of e^(−x) over [0, z]."""
    z = -np.maximum(z, _TINY)
    return np.expm1(z) / z


def ramp_decay(z: np.ndarray) -> np.ndarray:
    """Return the mean of (1 − x/z) e^(−x) over [0, z]."""
    x = np.minimum(z, 1e-3)
    series = 1 / 2 - x * (1 / 6 - x * (1 / 24 - x / 120))
    return np.where(z < 1e-3, series, (1 - mean_decay(z)) / np.maximum(z, 1e-3))


def _chord_slope(p: float, z: np.ndarray) -> np.ndarray:
    """Return ((1 + z)^p − 1) / z, with the limit p where z is 0 or NaN."""
    return np.where(np.abs(z) > 1e-100, np.expm1(p * np.log1p(z)) / z, p)
