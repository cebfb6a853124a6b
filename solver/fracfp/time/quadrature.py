"""Quadrature over one time step, for data that may be singular like t^(exponent − 1) at t = 0."""

from functools import cache
from math import inf, log, log1p

import numpy as np

_gauss = cache(np.polynomial.legendre.leggauss)

_DECAYS = 32  # the rule reaches down until t^exponent has fallen by e^32, which leaves out 1e-14
# It always reaches the first of these times, in case the singularity is stronger, and never passes
# the second.
_EARLY, _EARLIEST = 1e-150, 1e-305
# In log t, the length of the first panel, and the length below which a step counts as short.
_FIRST_PANEL, _SHORT = 0.5, 0.1
_PANEL_POINTS = 8


def step_rule(exponent: float, t0: float, t1: float, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return times and weights for ∫ f dt over [t0, t1], by composite Gauss in y = log(t1 / t).

    A power of t is a decaying exponential in y, so panels that double in length can reach down to t
    = 0. A step that is short beside t0 has one panel, with the given number of `points`.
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
