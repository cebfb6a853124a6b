"""Interval arithmetic: bounds of each operation's result, from bounds of its operands.

An interval is a pair of arrays, which hold its lower and its upper ends. True is 1 and false is 0,
so a comparison that the bounds cannot decide gives [0, 1]. There is no outward rounding, so the
bounds hold only to within round-off.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

type Interval = tuple[np.ndarray, np.ndarray]


def hull(*values: np.ndarray) -> Interval:
    """Return the smallest interval that contains these values, ignoring NaN."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def monotone(f: Callable, low: float = -np.inf, high: float = np.inf) -> Callable:
    """Return the interval version of a function that is monotone on its domain [low, high]."""
    return lambda a: hull(f(np.clip(a[0], low, high)), f(np.clip(a[1], low, high)))


def add(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


def multiply(a: Interval, b: Interval) -> Interval:
    if a is b:
        return power(a, (np.array(2.0), np.array(2.0)))
    products = [p * q for p in a for q in b]
    return hull(*(np.where(np.isnan(p), 0, p) for p in products))  # 0 × ∞ counts as 0


def divide(a: Interval, b: Interval) -> Interval:
    return _unless(holds_zero(b), hull(*(p / q for p in a for q in b)))


def absolute(a: Interval) -> Interval:
    return np.maximum(0, np.maximum(a[0], -a[1])), np.maximum(-a[0], a[1])


def power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b[0]) == 0 and b[0] == b[1] and b[0] % 1 == 0:
        ends = hull(*(end ** b[0] for end in (a if b[0] % 2 else absolute(a))))
        return _unless(holds_zero(a), ends) if b[0] < 0 else ends
    return hull(*(np.maximum(p, 0) ** q for p in a for q in b))


def sin(a: Interval) -> Interval:
    low, high = hull(np.sin(a[0]), np.sin(a[1]))
    crest, trough = _passes(a, np.pi / 2, 2 * np.pi), _passes(a, -np.pi / 2, 2 * np.pi)
    return np.where(trough, -1, low), np.where(crest, 1, high)


def cos(a: Interval) -> Interval:
    low, high = hull(np.cos(a[0]), np.cos(a[1]))
    crest, trough = _passes(a, 0, 2 * np.pi), _passes(a, np.pi, 2 * np.pi)
    return np.where(trough, -1, low), np.where(crest, 1, high)


def tan(a: Interval) -> Interval:
    return _unless(holds_pole_of_tan(a), hull(np.tan(a[0]), np.tan(a[1])))


def cosh(a: Interval) -> Interval:
    return monotone(np.cosh)(absolute(a))


def atan2(y: Interval, x: Interval) -> Interval:
    low, high = hull(*(np.atan2(p, q) for p in y for q in x))
    cut = holds_cut_of_atan2(y, x)
    return np.where(cut, -np.pi, low), np.where(cut, np.pi, high)


def less(a: Interval, b: Interval) -> Interval:
    return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])


def less_or_equal(a: Interval, b: Interval) -> Interval:
    return negation(less(b, a))


def equal(a: Interval, b: Interval) -> Interval:
    return least(less_or_equal(a, b), less_or_equal(b, a))


def negation(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def least(a: Interval, b: Interval) -> Interval:
    return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])


def greatest(a: Interval, b: Interval) -> Interval:
    return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])


def choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    """Bound the expression that is `a` where the condition holds, and `b` elsewhere."""
    surely, perhaps = condition
    low, high = hull(*a, *b)
    return (
        np.where(surely, a[0], np.where(perhaps, low, b[0])),
        np.where(surely, a[1], np.where(perhaps, high, b[1])),
    )


def holds_zero(a: Interval) -> np.ndarray:
    return (a[0] <= 0) & (a[1] >= 0)


def holds_pole_of_tan(a: Interval) -> np.ndarray:
    return _passes(a, np.pi / 2, np.pi)


def holds_cut_of_atan2(y: Interval, x: Interval) -> np.ndarray:
    return holds_zero(y) & (x[0] <= 0)


def _passes(a: Interval, phase: float, period: float) -> np.ndarray:
    """Tell whether the interval contains phase + k × period for some whole number k."""
    return np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)


def _unless(unbounded: np.ndarray, a: Interval) -> Interval:
    return np.where(unbounded, -np.inf, a[0]), np.where(unbounded, np.inf, a[1])
