"""Solutions that share no code with fracfp: fine finite volumes, inverted exactly in time."""

from dataclasses import dataclass
from functools import reduce
from math import gamma

import mpmath
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal, solve_banded


@dataclass
class Line:
    """Vertex-centred volumes on the points x, with the Scharfetter–Gummel flux.

    `ends` are the two walls' reaction rates: 0 reflects, and inf absorbs.
    """

    x: np.ndarray
    kappa: object
    potential: object
    ends: tuple[float, float]

    def __post_init__(self):
        h, middle = np.diff(self.x), (self.x[1:] + self.x[:-1]) / 2
        kappa = self.kappa(middle)
        delta = -np.diff(self.potential(self.x)) / kappa + 1e-30
        self.right, self.left = (kappa / h * d / np.expm1(d) for d in (-delta, delta))
        self.volumes = (np.append(h, 0) + np.append(0, h)) / 2
        self.diagonal = np.append(self.right, 0) + np.append(0, self.left)
        self.rates = np.minimum(self.ends, 1e9)
        self.diagonal[[0, -1]] += self.rates
        self.gibbs = np.exp(np.append(0, delta.cumsum()) / 2)

    def point(self, at):
        """The weights of a probe, and the masses of a point mass."""
        j = np.searchsorted(self.x, at)
        share = (at - self.x[j - 1]) / (self.x[j] - self.x[j - 1])
        return np.bincount([j - 1, j], [1 - share, share], len(self.x))

    def integrals(self, f):
        """Of f over each volume, by the midpoints of its two halves."""
        h = np.diff(self.x)
        return np.append(f(self.x[:-1] + h / 4) * h / 2, 0) + np.append(
            0, f(self.x[1:] - h / 4) * h / 2
        )

    def solve(self, alpha, masses, t, value=0.0):
        """u at t, the two outflows and the right flux, by Talbot's contour.

        An absorbing left end has `value`. `alpha` is a number, or the pair of its values in the
        lower and the upper half of each volume.
        """
        n, result, h = 24, 0, np.diff(self.x)
        halves = np.array([np.append(0, h), np.append(h, 0)])
        halves, alpha = halves / halves.sum(axis=0), alpha + 0 * halves
        for theta in (np.arange(n // 2) + 0.5) * 2 * np.pi / n:
            cot = 1 / np.tan(0.6407 * theta)
            z = n / t * (0.5017 * theta * cot - 0.6122 + 0.2645j * theta)
            dz = n / t * (0.5017 * (cot - 0.6407 * theta * (1 + cot**2)) + 0.2645j)
            # w is the transform of Du, and so z^alpha w + G w = u(0).
            power = (halves * z**alpha).sum(axis=0)
            bands = [np.append(0, -self.left), self.diagonal + power * self.volumes]
            load = masses + 0j
            load[0] += self.rates[0] * value / power[0]
            w = solve_banded((1, 1), np.array([*bands, np.append(-self.right, 0)]), load)
            right = self.rates[1] * w[-1]
            left = masses.sum() - power * self.volumes @ w - right
            transform = np.append(power / z * w, [left / z, right / z, right])
            result = result + 2 / n * (np.exp(z * t) * dz * transform).imag
        return result[:-3], result[-3:]

    def modes(self, count):
        """The slowest rates, and matrices from masses to amplitudes and from those to values."""
        root = np.sqrt(self.volumes)
        off = -np.sqrt(self.left * self.right) / (root[1:] * root[:-1])
        rates, vectors = eigh_tridiagonal(
            self.diagonal / self.volumes, off, select="i", select_range=(0, count - 1), tol=1e-9
        )
        return abs(rates), vectors.T / (root * self.gibbs), (self.gibbs / root)[:, None] * vectors


class Box:
    """A product of lines, from a product of masses: each mode decays by Mittag-Leffler's law."""

    def __init__(self, lines, masses, alpha):
        modes = [line.modes(70 if len(lines) == 3 else 200) for line in lines]
        self.alpha, self.rates = alpha, reduce(np.add.outer, [rates for rates, _, _ in modes])
        self.shapes = [back * (onto @ m) for (_, onto, back), m in zip(modes, masses, strict=True)]

    def functionals(self, t, weights):
        """Of u at t. Each is a list with a vector of weights for each axis."""
        z = self.rates * t**self.alpha
        if self.alpha == 1:
            decay = np.exp(-z)
        else:
            y = np.linspace(-25, np.log(z.max()) + 1, 4000)
            spline = CubicSpline(y, np.log(mittag_leffler(-np.exp(y), self.alpha, 1).real))
            decay = np.exp(spline(np.log(z + 2e-11)))
        return [
            float(reduce(lambda d, v: np.tensordot(v, d, 1), map(np.matmul, w, self.shapes), decay))
            for w in weights
        ]


def rocked_moments(alpha, kappa, amplitude, frequency, t):
    """How far the mean and the variance have moved under F = amplitude sin(frequency t).

    The mean's rate is F ω_α, and that of the second moment 2κ ω_α + 2F (ω_α ∗ F ω_α).
    """

    def integral(f, power):
        return quad(f, 0, t, weight="alg", wvar=(power, 0), limit=400)[0]

    def kummer(s):
        return float(mpmath.hyp1f1(alpha, 2 * alpha, 1j * frequency * s).imag)

    mean = amplitude * integral(lambda s: np.sin(frequency * s), alpha - 1) / gamma(alpha)
    driven = integral(lambda s: np.sin(frequency * s) * kummer(s), 2 * alpha - 1) / gamma(2 * alpha)
    return mean, 2 * kappa * t**alpha / gamma(1 + alpha) + 2 * amplitude**2 * driven - mean**2
