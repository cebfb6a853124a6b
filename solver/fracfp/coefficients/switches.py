"""The times at which data jump."""

from collections.abc import Iterable

import numpy as np

from fracfp.base.errors import InputError
from fracfp.coefficients.formula import Formula
from fracfp.coefficients.signals import Signal
from fracfp.time.grids import BESIDE

NARROWEST = 4 * np.finfo(float).eps  # relative to t: an interval that bisection cannot split
_MOST_INTERVALS = 400_000  # searched at once, which allows as many switches
_DIGITS = 14  # to which a switch is rounded, so that one at 0.3 is the float 0.3
_STEEPER = 100  # than the change just beside it, which no smooth function is within 2e-12 t
_ROUNDOFF = 1e-9  # of the values
_POLE_DISTANCE, _POLE_GROWTH = 1000, 500  # a function that grows so, so near, has no integral


def suspected(formula: Formula, edges: np.ndarray) -> np.ndarray:
    """Every time between the `edges` at which a formula of t may jump, by bisection."""
    t0, t1, found = edges[:-1], edges[1:], [edges[:0]]
    while len(t0):
        low, high, broken = formula.bounds((None, None), (t0, t1))
        searched = np.broadcast_to((broken | formula.is_test) & (low != high), t0.shape)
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
    """Those of the suspected times at which a signal does jump. Refuses a pole."""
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
            raise InputError(key, f"is not finite at t = {times[pole][0]:.6g}; mend its pole")
        jumps |= across > _STEEPER * beside + _ROUNDOFF * size
    return times[jumps]


def distinct(times: np.ndarray, known: Iterable[float] = ()) -> np.ndarray:
    """The times in order, without those too near an earlier or a `known` one to step between."""
    times, fixed = np.unique(times), np.array([-np.inf, *sorted(known), np.inf])
    times = times[np.diff(times, prepend=0) > BESIDE * times]
    after = fixed.searchsorted(times)
    return times[np.minimum(fixed[after] - times, times - fixed[after - 1]) > BESIDE / 2 * times]
