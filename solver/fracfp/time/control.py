"""Step control: how long the next step is, and how many steps after rough data are constant."""

from dataclasses import dataclass
from math import ceil, floor, log2

import numpy as np

from fracfp.time.grids import SHORTEST_STEP

_SAFETY = 0.8  # the share of the tolerance that a step aims for
_GROWTH = 2.0


def constant_steps(alpha: float, nodes: np.ndarray) -> int:
    """How many constant steps from `nodes[0]` keep a point mass from ringing.

    A linear step flips the modes that it cannot resolve, and damps them the less the nearer α is
    to 1 and the faster the steps grow. The formula bounds the counts that keep the ringing of a
    1D point mass under 1e-6 of its peak.
    """
    if len(nodes) < 3:
        return 1
    grading = max(1.0, log2((nodes[2] - nodes[0]) / (nodes[1] - nodes[0])))
    per_grading = min(7.0, 0.7 * alpha / max(1 - alpha, 1e-3) ** 0.6)
    return min(ceil(per_grading * grading), max(4, len(nodes) // 2))


@dataclass
class Controller:
    """Holds the error of interpolating U linearly, τ²‖U″‖/8, near the tolerance.

    Attributes:
        tau: The length to try next.
        previous: The length of the last step; 0 where U starts afresh, and has no U″.
        caution: The share of the tolerance left to a step, once errors accumulate.
    """

    alpha: float
    tau: float
    previous: float = 0.0
    caution: float = 1.0

    def propose(self, t: float, stop: float) -> float:
        """The next node. Lengths come from a fixed ladder, so round-off seldom changes one."""
        tau = max(2 ** (floor(4 * log2(self.tau) + 1e-9) / 4), shortest_step(t))
        return stop if t + tau >= stop else t + min(tau, (stop - t) / 2)

    def deviation(self, tau: float, W: np.ndarray, W_before: np.ndarray) -> np.ndarray:
        """The interpolation error of a step of length `tau`."""
        a, ratio = min(self.alpha, 0.5), self.previous / tau
        if not self.previous:
            return W * ((1 - a) * a ** (a / (1 - a)))  # how far t^α leaves its chord
        # While steps grow, U″ falls like t^(α−2), and the second difference lags behind it.
        lag = min(1.0, ratio) ** (1 - self.alpha)
        return (W - W_before / ratio) * (lag / (4 * (1 + ratio)))

    def judge(self, tau: float, error: float) -> bool:
        """Accept a step whose error is this multiple of the tolerance, or not; set the next."""
        # The smaller α is, the further the error at the nodes lies below that between them.
        error /= self.caution * (1 + 0.6 * (1 - self.alpha) ** 2)
        order = 2 if self.previous else self.alpha  # U moves like t^α at first
        change = log2(_SAFETY / max(error, 1e-30)) / order
        least = -3 if self.previous else -10 / self.alpha
        self.tau = max(tau * 2 ** min(max(change, least, -500), log2(_GROWTH)), SHORTEST_STEP)
        return error <= 1

    def heed(self, accumulated: float) -> None:
        """Tighten the steps as the accumulated error, in tolerances, comes near to 1."""
        self.caution = min(1.0, max(0.1, (1.2 - accumulated) / 0.7) ** 2)


def shortest_step(t: float) -> float:
    return max(1e-14 * t, SHORTEST_STEP)
