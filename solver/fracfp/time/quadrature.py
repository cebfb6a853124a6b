"""Integration over one step, of data that may behave like t^(α−1) at t = 0."""

from functools import cache
from math import inf, log, log1p

import numpy as np

_gauss = cache(np.polynomial.legendre.leggauss)


def step_rule(alpha: float, t0: float, t1: float, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights for ∫ f dt over [t0, t1]: Gauss's rule in y = log(t1 / t).

    Powers of t are decaying exponentials in y, so panels that double in length reach down to
    t = 0. A step that is short beside t0 takes one panel of `points` points.
    """
    depth = log1p((t1 - t0) / t0) if t0 > 0 else inf
    depth = min(depth, max(32 / alpha, log(t1) - log(1e-150)), log(t1) - log(1e-305))
    edges = [0.0]
    while edges[-1] < depth:
        edges.append(min(depth, max(0.5, 2 * edges[-1])))
    x, w = _gauss(points if depth < 0.1 else 8)
    half = np.diff(edges)[:, None] / 2
    t = t1 * np.exp(-(np.array(edges[:-1])[:, None] + half * (1 + x)))
    return t.ravel(), (t * half * w).ravel()
