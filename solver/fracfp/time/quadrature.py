"""Integration over one step, of data that may behave like t^(exponent − 1) at t = 0."""

from functools import cache
from math import inf, log, log1p

import numpy as np

_gauss = cache(np.polynomial.legendre.leggauss)

_DECAYS = 32  # e-folds of t^exponent that the rule covers, which leaves out 1e-14
_EARLY, _EARLIEST = 1e-150, 1e-305  # it reaches the first, for stronger poles; never the second
_FIRST_PANEL, _SHORT = 0.5, 0.1  # in log t
_PANEL_POINTS = 8


def step_rule(exponent: float, t0: float, t1: float, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights for ∫ f dt over [t0, t1]: Gauss's rule in y = log(t1 / t).

    Powers of t are decaying exponentials in y, so panels that double in length reach down to
    t = 0. A step that is short beside t0 takes one panel of `points` points.
    """
    depth = log1p((t1 - t0) / t0) if t0 > 0 else inf
    depth = min(depth, max(_DECAYS / exponent, log(t1) - log(_EARLY)), log(t1) - log(_EARLIEST))
    edges = [0.0]
    while edges[-1] < depth:
        edges.append(min(depth, max(_FIRST_PANEL, 2 * edges[-1])))
    x, w = _gauss(points if depth < _SHORT else _PANEL_POINTS)
    half = np.diff(edges)[:, None] / 2
    t = t1 * np.exp(-(np.array(edges[:-1])[:, None] + half * (1 + x)))
    return t.ravel(), (t * half * w).ravel()
