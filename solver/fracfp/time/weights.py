"""The weights of the L1 scheme, free of cancellation.

With ω_β(t) = t^(β−1) / Γ(β), an increment W that U gains evenly over [a, b] adds

    W / (b − a) ∫_{t0}^{t1} ∫_a^b ω_α(t − s) ds dt

to the integral of ∂t^(1−α) U over a later step [t0, t1]. An increment with a = b is a jump:
U⁰ is a jump at t = 0, and so is the first increment of the constant start.
"""

from math import gamma

import numpy as np


def own_weight(alpha: float, tau: float, constant: bool) -> float:
    """The weight of an increment in its own step, over which U is linear or constant."""
    return tau**alpha / gamma(alpha + (1 if constant else 2))


def past_weights(alpha: float, t0: float, t1: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The weights ωₙⱼ / τⱼ, in the step [t0, t1], of the increments over [aⱼ, bⱼ].

    Each is a mixed second difference of x^(α+1) at the gap t0 − b, with spacings τ and b − a.
    """
    tau, width, gap = t1 - t0, b - a, t0 - b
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


def _chord_slope(p: float, z: np.ndarray) -> np.ndarray:
    """((1 + z)^p − 1) / z, which is p at z = 0 (and where z is 0 / 0)."""
    return np.where(np.abs(z) > 1e-100, np.expm1(p * np.log1p(z)) / z, p)
