"""Quadrature over one time step, for data that may be singular like a power of t at t = 0."""

from collections.abc import Sequence
from functools import cache
from math import inf, log, log1p
from typing import NamedTuple

import numpy as np

from fracfp.time.grids import BESIDE

_gauss = cache(np.polynomial.legendre.leggauss)

_DECAYS = 32  # the rule reaches down until t^exponent has fallen by e^32, which leaves out 1e-14
# It always reaches the first of these times, in case the singularity is stronger, and never passes
# the second.
_EARLY, _EARLIEST = 1e-150, 1e-305
# In log t, the length of the first panel, and the length below which a step counts as short.
_FIRST_PANEL, _SHORT = 0.5, 0.1
_PANEL_POINTS = 8


class Mean(NamedTuple):
    """A rule for the mean of a function of t: increasing times, and weights that add up to 1."""

    times: Sequence[float]
    weights: Sequence[float]

    @classmethod
    def at(cls, t: float) -> "Mean":
        return cls((t,), (1.0,))

    @classmethod
    def of_ends(cls, t0: float, t1: float) -> "Mean":
        """The trapezoid rule."""
        return cls((t0, t1), (0.5, 0.5))

    @classmethod
    def weighted(cls, t: np.ndarray, weights: np.ndarray, alpha: float) -> "Mean":
        """Turn a quadrature rule into the mean under the weight t^(α−1)."""
        order = t.argsort()
        weights = (weights / t * (t / t.max()) ** alpha)[order]
        return cls(t[order].tolist(), (weights / weights.sum()).tolist())


def edges_of(t0: float, t1: float, knots: np.ndarray) -> np.ndarray:
    """Return the ends of a step, and between them the knots that lie within it."""
    first, last = knots.searchsorted([t0 * (1 + BESIDE), t1 * (1 - BESIDE)])
    return np.concatenate([[t0], knots[first:last], [t1]])


def step_rule(exponent: float, edges: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return times and weights for ∫ f dt over a step, where f is smooth between the `edges`.

    f may grow like t^(exponent − 1) towards t = 0. A piece that is short beside its distance from 0
    has Gauss's rule with the given number of `points`.
    """
    t0, t1 = edges[:-1], edges[1:]
    short = t1 - t0 < _SHORT * t0  # these may be millions, and each needs only one panel
    rules = [tuple(x.ravel() for x in gauss_rule(t0[short, None], t1[short, None], points))]
    rules += [_log_rule(exponent, *piece) for piece in zip(t0[~short], t1[~short], strict=True)]
    t, weights = np.hstack(rules)
    return t, weights


def is_one_panel(t0: np.ndarray, t1: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Tell for which steps `step_rule` is just `gauss_rule`."""
    smooth = knots.searchsorted(t0 * (1 + BESIDE)) == knots.searchsorted(t1 * (1 - BESIDE))
    return smooth & (t1 - t0 < _SHORT * t0)


def gauss_rule(t0: np.ndarray, t1: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of times and of weights for each interval. The ends are column vectors."""
    (x, w), half = _gauss(points), (t1 - t0) / 2
    return t1 - half * (1 + x), half * w


def _log_rule(exponent: float, t0: float, t1: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the composite Gauss rule in y = log(t1 / t) for the interval [t0, t1].

    A power of t is a decaying exponential in y, so panels that double in length can reach far down
    towards t = 0. One more point integrates the power over what is left.
    """
    depth = log1p((t1 - t0) / t0) if t0 > 0 else inf
    depth = min(depth, max(_DECAYS / exponent, log(t1) - log(_EARLY)), log(t1) - log(_EARLIEST))
    edges = [0.0]
    while edges[-1] < depth:
        edges.append(min(depth, max(_FIRST_PANEL, 2 * edges[-1])))
    x, w = _gauss(_PANEL_POINTS)
    half = np.diff(edges)[:, None] / 2
    y, weights = (np.array(edges[:-1])[:, None] + half * (1 + x)).ravel(), (half * w).ravel()
    if t0 == 0:
        y, weights = np.append(y, depth), np.append(weights, 1 / exponent)
    t = t1 * np.exp(-y / 2) * np.exp(-y / 2)  # in two factors, since one might underflow
    return t, t * weights
