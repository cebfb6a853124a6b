"""The memory kernel K, which defines the operator Du = ∂t (K ∗ u).

An increment W that U gains evenly over [a, b] adds

    W / (b − a) ∫_{t0}^{t1} ∫_a^b K(t − s) ds dt

to the integral of DU over a later step [t0, t1]. An increment with a = b is a jump: U⁰ is a jump
at t = 0, and so is the increment of a constant step.

A law of waiting times is one class with the methods of `Kernel`.
"""

from dataclasses import dataclass
from math import gamma
from typing import Any, Protocol

import numpy as np

SPACING = 0.44  # in log s: the trapezoid rule's relative error is at most 4e-9, for every α
_DECADES = 1e-6
_TINY = np.finfo(float).tiny


class Kernel(Protocol):
    """All that the scheme knows of the waiting times."""

    def __hash__(self) -> int:
        """So that its sums of exponentials can be cached."""

    @property
    def exponent(self) -> float:
        """The least power of t by which U may move."""

    @property
    def first_exponent(self) -> float:
        """K(t) ∼ t^(first_exponent − 1) near t = 0. The greater, the more a step can ring."""

    @property
    def limit(self) -> float:
        """K(∞). It is 0 if walkers jump ever more seldom."""

    @property
    def shift(self) -> float:
        """The slowest rate at which K tends to its limit."""

    @property
    def spacing(self) -> float:
        """The spacing of rates, in their logarithm, that its `exponentials` need."""

    def clock(self, t: Any) -> Any:
        """Γ(1 + exponent) ∫₀ᵗ K, which is t^α for a power law. u spreads as √(κ clock)."""

    def own_weight(self, tau: float, constant: bool) -> float:
        """The weight of an increment in its own step, over which U is linear or constant."""

    def past_weights(self, t0: Any, t1: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The weights ωₙⱼ / τⱼ of the increments over [aⱼ, bⱼ]: in one step, or each in its own."""

    def exponentials(self, rates: np.ndarray, spacing: float) -> np.ndarray:
        """The weights in K(t) ≈ e^(−shift t) (w₀ + Σₖ wₖ e^(−sₖ t)), for `rates` this far apart.

        The first, w₀, stands for all the rates below those given. With a shift, K is this sum
        and its limit.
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

    def clock(self, t: Any) -> Any:
        return t**self.alpha

    def own_weight(self, tau: float, constant: bool) -> float:
        return tau**self.alpha / gamma(self.alpha + (1 if constant else 2))

    def past_weights(self, t0: Any, t1: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Mixed second differences of x^(α+1) at the gap t0 − b, with spacings τ and b − a.

        The four-term formula cancels to nothing on graded grids, so they are written in chords.
        """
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
        """The trapezoid rule in log s for ω_α(t) = sin(πα)/π ∫₀^∞ e^(−st) s^(−α) ds."""
        beta = 1 - self.alpha
        weights = spacing * beta * np.sinc(beta) * rates**beta
        # The slower rates form a geometric series, which is the whole kernel at α = 1.
        slower = np.sinc(beta) * rates[0] ** beta * np.exp(-spacing * beta)
        return np.append(slower / mean_decay(np.array(spacing * beta)), weights)


def mean_exponent(kernel: Kernel, end: float) -> float:
    """The power of t by which U moves in a run, over the six decades of the clock before its end.

    It sets the grading, and is α for any kernel with one exponent.
    """
    exponents = np.linspace(kernel.first_exponent, kernel.exponent, 17).tolist()
    for exponent in exponents if kernel.first_exponent > kernel.exponent else ():
        start = max(end * _DECADES ** (1 / exponent), 1e-280)
        if kernel.clock(start) <= 2 * _DECADES * kernel.clock(end):
            return float(exponent)
    return kernel.exponent


def mean_decay(z: np.ndarray) -> np.ndarray:
    """The mean of e^(−x) over [0, z]."""
    z = -np.maximum(z, _TINY)
    return np.expm1(z) / z


def _chord_slope(p: float, z: np.ndarray) -> np.ndarray:
    """((1 + z)^p − 1) / z, which is p at z = 0 (and where z is 0 / 0)."""
    return np.where(np.abs(z) > 1e-100, np.expm1(p * np.log1p(z)) / z, p)
