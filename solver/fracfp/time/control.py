"""Step size control, and the number of constant steps that rough data need on a fixed grid.

`exponent` is that of the kernel. After the start or a jump of the data, U changes like t^exponent.
"""

from dataclasses import dataclass
from math import ceil, exp, floor, log, log2

import numpy as np

from fracfp.time.nodes import SHORTEST_STEP

_SAFETY = 0.8  # the fraction of the tolerance that the next step aims for
# The most that a step may grow over the last; the error estimate needs similar steps.
_MOST_GROWTH = 2.0
_MOST_HALVINGS = 3  # the most that a rejected step is halved at once
# Step lengths are rounded down to powers of 2^(1/4), so that round-off seldom changes a node.
_RUNGS = 4
# The error at the nodes is below that between them, by 1 + this × (1 − exponent)² in trials.
_NODAL_GAIN = 0.6
# As the global error grows from the first of these to the second, in tolerances, the steps are
# shortened in proportion.
_CAUTION_FROM, _CAUTION_TO = 0.5, 1.2
_MOST_SHRINKING = 0.1  # but never below this fraction of their length, which bounds the cost
# The shortest step relative to t, which spans some 50 floating-point numbers.
_CLOSEST_NODES = 1e-14
_FLUX_SAFETY = 0.5  # the fraction of the tolerance that the local error of a flux aims for
_STRETCH = 0.25  # the steps before a stop may be stretched by this fraction of one step in all
_NO_CEILING = 1e200


def constant_steps(exponent: float, nodes: np.ndarray) -> int:
    """Return how many constant steps to take from `nodes[0]`, after rough data.

    This is Rannacher start-up (Numer. Math. 43, 1984). A linear step reverses the sign of the modes
    that it cannot resolve. It damps them less as the exponent nears 1, and as the steps grow
    faster. The formula is empirical: it bounds the number of steps that keep the oscillation of a
    point mass in 1D below 1e-6 of its peak.
    """
    if len(nodes) < 3:
        return 1
    grading = max(1.0, log2((nodes[2] - nodes[0]) / (nodes[1] - nodes[0])))
    per_grading = min(7.0, 0.7 * exponent / max(1 - exponent, 1e-3) ** 0.6)
    return min(ceil(per_grading * grading), max(4, len(nodes) // 2))


@dataclass
class Controller:
    """An elementary (integral) controller that holds the local error τ²‖U″‖/8 near the tolerance.

    That is the error of interpolating U linearly over a step of length τ.

    Attributes:
        tau: The length of the next step to try.
        previous: The length of the last step. It is 0 at the start and after a jump, where U″ is
            unknown.
        caution: The fraction of the tolerance that a step may use, given the global error so far.
    """

    exponent: float
    tau: float
    previous: float = 0.0
    caution: float = 1.0

    def propose(self, t: float, stop: float) -> float:
        """Return the next node after t. It never passes `stop`, nor leaves a sliver before it."""
        tau = max(2 ** (floor(_RUNGS * log2(self.tau) + 1e-9) / _RUNGS), shortest_step(t))
        return stop if t + tau >= stop else t + min(tau, (stop - t) / 2)

    def local_error(self, tau: float, W: np.ndarray, W_before: np.ndarray) -> np.ndarray:
        """Estimate the local error of a step of length `tau`, from its increment and the one
        before.
        """
        a, ratio = min(self.exponent, 0.5), self.previous / tau
        if not self.previous:
            return W * ((1 - a) * a ** (a / (1 - a)))  # the interpolation error of t^a
        # While steps grow, U″ falls like t^(exponent − 2), and the second difference lags behind.
        lag = min(1.0, ratio) ** (1 - self.exponent)
        return lag * interpolation_error(W, W_before, ratio)

    def judge(self, tau: float, error: float) -> bool:
        """Tell whether to accept a step whose error is this many tolerances, and set the next
        `tau`.
        """
        error /= 1 + _NODAL_GAIN * (1 - self.exponent) ** 2
        order = 2 if self.previous else self.exponent
        doublings = log2(_SAFETY * self.caution / max(error, 1e-30)) / order
        if error <= 1 and self.previous:
            # The estimate may be inflated by stiff modes, so an accepted step shrinks only gently.
            doublings = max(doublings, -1 / _RUNGS)
        # A first step may be too long by any factor: let its error fall a thousandfold at once.
        least = -_MOST_HALVINGS if self.previous else max(-10 / self.exponent, -500)
        self.tau = max(tau * 2 ** min(max(doublings, least), log2(_MOST_GROWTH)), SHORTEST_STEP)
        return error <= 1

    def tighten(self, accumulated: float) -> None:
        """Shorten the steps as the global error, given in tolerances, approaches 1."""
        left = (_CAUTION_TO - accumulated) / (_CAUTION_TO - _CAUTION_FROM)
        self.caution = min(1.0, max(_MOST_SHRINKING, left) ** 2)


@dataclass
class SmoothController(Controller):
    """A controller for a run with fluxes, whose step length changes gradually.

    For α < 1, the error of U at a node depends on the length of the step just before it. A flux
    is a difference quotient, so a change of that length by a fraction g puts an error of about
    g τ into it. That stays below the tolerance if g is of the order of √tolerance.

    Attributes:
        change: That largest g, apart from growth in proportion to the time since the `origin`,
            which is the latest jump of the data.
        ceiling: The longest step that the fluxes allow.
        retrying: Whether the last step was rejected, so that the next must not be stretched.
    """

    change: float = 0.0
    origin: float = 0.0
    ceiling: float = _NO_CEILING
    retrying: bool = False

    def propose(self, t: float, stop: float) -> float:
        if not self.previous:
            self.origin, self.ceiling = t, _NO_CEILING
            return super().propose(t, stop)
        previous, rung, left = self.previous, self.change / 2, stop - t
        longest = previous * min(1 + self.change + previous / (t - self.origin), _MOST_GROWTH)
        tau = min(self.tau, longest, max(self.ceiling, previous / (1 + self.change)))
        tau = max(exp(floor(log(tau) / rung + 1e-9) * rung), shortest_step(t))
        # Over this many steps, gradual changes can gain or lose a whole step. So from there on the
        # lengths follow a geometric sequence that ends at the stop, unless they must shrink.
        if left < previous * (2 / self.change) ** 0.5 and tau > previous * 2 ** (-2 / _RUNGS):
            count = max(ceil(left / max(previous, tau) - _STRETCH), 1)
            tau = previous + (left / count - previous) * 2 / (count + 1)
            if tau >= self.tau * (1 if self.retrying else 1 + _STRETCH):
                tau = left / ceil(left / self.tau)
        return stop if t + tau * (1 + 1e-9) >= stop else t + tau

    def judge(self, tau: float, error: float) -> bool:
        self.retrying = not super().judge(tau, error)
        return not self.retrying

    def limit(self, t: float, tau: float, error: float) -> None:
        """Set the `ceiling` after a step to time t, whose fluxes are off by this many tolerances.

        The ceiling rises only slowly, or the steps would follow the noise in those errors.
        """
        risen = self.ceiling * (1 + self.change / 4 + tau / (t - tau - self.origin))
        self.ceiling = min(risen, tau * (_FLUX_SAFETY * self.caution / max(error, 1e-30)) ** 0.5)


def interpolation_error(W: np.ndarray, W_before: np.ndarray, ratio: float) -> np.ndarray:
    """Estimate τ²U″/8 from two increments, the earlier over a step of `ratio` × τ."""
    return (W - W_before / ratio) / (4 * (1 + ratio))


def shortest_step(t: float) -> float:
    return max(_CLOSEST_NODES * t, SHORTEST_STEP)
