"""Finding the times at which a field jumps.

Bisection with interval bounds finds every time at which a jump is possible. Comparing the values on
the two sides then tells which of those are real.
"""

from collections.abc import Iterable

import numpy as np

from fracfp.base.errors import InputError
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.signals import Signal
from fracfp.time.grids import BESIDE

# An interval shorter than this × t cannot be bisected in floating point.
NARROWEST = 4 * np.finfo(float).eps
_MOST_INTERVALS = 400_000  # the most that are bisected at once, which limits the number of jumps
_DIGITS = 14  # a jump's time is rounded to these, so that one at 0.3 is exactly the float 0.3
_STEEPER = 100  # a jump is this many times larger than the change over an equal interval beside it
_ROUNDOFF = 1e-9  # a change below this fraction of the value is no jump
# A time is a pole if the function grows by the second factor while the distance to it shrinks by
# the first.
_POLE_DISTANCE, _POLE_GROWTH = 1000, 500


def suspected(formula: NumpyExpression, edges: np.ndarray) -> np.ndarray:
    """Return every time between the `edges` at which an expression of t may jump."""
    t0, t1, found = edges[:-1], edges[1:], [edges[:0]]
    while len(t0):
        low, high, may_jump = formula.bounds((None, None), (t0, t1))
        searched = np.broadcast_to((may_jump | formula.is_test) & (low != high), t0.shape)
        if searched.sum() > _MOST_INTERVALS:  # bounds never decide a test like t − t > 0
            searched = searched & (formula.values(None, t0) != formula.values(None, t1))
            searched &= searched.cumsum() <= _MOST_INTERVALS
        t0, t1 = t0[searched], t1[searched]
        narrow = t1 - t0 <= NARROWEST * t1
        found.append(t1[narrow])
        t0, t1 = t0[~narrow], t1[~narrow]
        middle = (t0 + t1) / 2
        t0, t1 = np.append(t0, middle), np.append(middle, t1)
    return np.concatenate(found)


def confirmed(key: str, times: np.ndarray, signals: Iterable[Signal], end: float) -> np.ndarray:
    """Return those of the suspected times at which a signal does jump. Refuse a pole."""
    times = distinct(np.array([float(f"{t:.{_DIGITS}g}") for t in np.unique(times).tolist()]))
    times = times[times < end * (1 - 10 * BESIDE)]
    jumps = np.zeros(len(times), dtype=bool)
    for signal in signals if len(times) else ():
        before, after, later, far = (
            np.nan_to_num(signal.values(times * (1 + k * BESIDE)))
            for k in (-1, 1, 3, _POLE_DISTANCE)
        )
        across, beside, size, far = (
            abs(v).max(axis=1) for v in (after - before, later - after, after, far)
        )
        if (pole := (size > _POLE_GROWTH * far) & (beside > size / 2) & (far > 0)).any():
            raise InputError(key, f"is not finite at t = {times[pole][0]:.6g}; remove its pole")
        jumps |= across > _STEEPER * beside + _ROUNDOFF * size
    return times[jumps]


def distinct(times: np.ndarray, known: Iterable[float] = ()) -> np.ndarray:
    """Sort the times, and drop those that are within round-off of an earlier or a `known` one."""
    times, fixed = np.unique(times), np.array([-np.inf, *sorted(known), np.inf])
    times = times[np.diff(times, prepend=0) > BESIDE * times]
    after = fixed.searchsorted(times)
    return times[np.minimum(fixed[after] - times, times - fixed[after - 1]) > BESIDE / 2 * times]


def onto(times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Move each time that is within round-off of one of the `nodes` onto that node."""
    met = np.setdiff1d(nodes, distinct(nodes, times))
    return np.union1d(distinct(times, met), met)
