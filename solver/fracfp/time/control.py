"""Step control: how long the next step is, and how many steps after rough data are constant.

`exponent` is the kernel's: after a start or a jump, U moves like t^exponent.
"""

from dataclasses import dataclass
from math import ceil, floor, log2

import numpy as np

from fracfp.time.nodes import SHORTEST_STEP

_SAFETY = 0.8  # the share of the tolerance that a step aims for
_MOST_GROWTH = 2.0  # of a step over the one before, so that their second difference stays a guide
_MOST_HALVINGS = 3  # of a rejected step at once, where its error is of second order
_RUNGS = 4  # step lengths in each factor of 2
_NODAL_GAIN = 0.6  # how far the error at the nodes lies below that between them, as exponent → 0
_CAUTION_FROM, _CAUTION_TO = 0.5, 1.2  # accumulated errors, in tolerances, over which steps shrink
_MOST_SHRINKING = 0.1  # of the steps for that reason, which bounds its cost
_CLOSEST_NODES = 1e-14  # relative to t: some 50 floating-point numbers


def constant_steps(exponent: float, nodes: np.ndarray) -> int:
    """How many constant steps from `nodes[0]` keep a point mass from ringing.

    A linear step flips the modes that it cannot resolve, and damps them the less the nearer the
    exponent is to 1 and the faster the steps grow. The numbers below are a fit: they bound the
    counts that keep the ringing of a 1D point mass under 1e-6 of its peak.
    """
    if len(nodes) < 3:
        return 1
    grading = max(1.0, log2((nodes[2] - nodes[0]) / (nodes[1] - nodes[0])))
    per_grading = min(7.0, 0.7 * exponent / max(1 - exponent, 1e-3) ** 0.6)
    return min(ceil(per_grading * grading), max(4, len(nodes) // 2))


@dataclass
class Controller:
    """Holds the error of interpolating U linearly, τ²‖U″‖/8, near the tolerance.

    Attributes:
        tau: The length to try next.
        previous: The length of the last step; 0 where U starts afresh, and has no U″.
        caution: The share of the tolerance left to a step, once errors accumulate.
    """

    exponent: float
    tau: float
    previous: float = 0.0
    caution: float = 1.0

    def propose(self, t: float, stop: float) -> float:
        """The next node. Lengths are rounded down to set values, so round-off seldom moves one."""
        tau = max(2 ** (floor(_RUNGS * log2(self.tau) + 1e-9) / _RUNGS), shortest_step(t))
        return stop if t + tau >= stop else t + min(tau, (stop - t) / 2)

    def deviation(self, tau: float, W: np.ndarray, W_before: np.ndarray) -> np.ndarray:
        """The interpolation error of a step of length `tau`."""
        a, ratio = min(self.exponent, 0.5), self.previous / tau
        if not self.previous:
            return W * ((1 - a) * a ** (a / (1 - a)))  # how far t^a leaves its chord
        # While steps grow, U″ falls like t^(exponent − 2), and the second difference lags behind.
        lag = min(1.0, ratio) ** (1 - self.exponent)
        return (W - W_before / ratio) * (lag / (4 * (1 + ratio)))

    def judge(self, tau: float, error: float) -> bool:
        """Accept a step whose error is this multiple of the tolerance, or not; set the next."""
        error /= 1 + _NODAL_GAIN * (1 - self.exponent) ** 2
        order = 2 if self.previous else self.exponent
        doublings = log2(_SAFETY * self.caution / max(error, 1e-30)) / order
        if error <= 1 and self.previous:
            doublings = max(doublings, -1 / _RUNGS)  # what passes shrinks gently: it may be ringing
        # A first step may be too long by any factor: let its error fall a thousandfold at once.
        least = -_MOST_HALVINGS if self.previous else max(-10 / self.exponent, -500)
        self.tau = max(tau * 2 ** min(max(doublings, least), log2(_MOST_GROWTH)), SHORTEST_STEP)
        return error <= 1

    def tighten(self, accumulated: float) -> None:
        """Shorten the steps as the accumulated error, in tolerances, comes near to 1."""
        left = (_CAUTION_TO - accumulated) / (_CAUTION_TO - _CAUTION_FROM)
        self.caution = min(1.0, max(_MOST_SHRINKING, left) ** 2)


def shortest_step(t: float) -> float:
    return max(_CLOSEST_NODES * t, SHORTEST_STEP)
