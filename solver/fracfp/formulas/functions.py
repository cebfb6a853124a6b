"""The operators and functions of formulas, each in NumPy and in UFL."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl


class Function(NamedTuple):
    """A function in both forms.

    `copies` is the number of times that the UFL form repeats an argument.
    """

    arity: int
    numpy: Callable
    ufl: Callable | None
    copies: int = 1


def _floor(x: Any) -> Any:
    """Build floor from floating-point rounding, since UFL has no such function.

    Adding and subtracting 1.5 × 2⁵² rounds x to the nearest whole number. Doing the same with 1e60
    gives 0, and that term is there only to cancel the symbolic derivative.
    """
    nearest = (x + 1.5 * 2**52) - 1.5 * 2**52
    return nearest - ((x + 1e60) - 1e60) - ufl.conditional(nearest > x, 1, 0)


def _gamma(x: float) -> float:
    try:
        return math.gamma(x)
    except (ValueError, OverflowError):
        return math.nan


def _test(numpy: Callable, symbolic: Callable) -> Function:
    """Make a comparison that gives 1 or 0, so that it can also be used as a factor."""
    return Function(2, lambda a, b: 1.0 * numpy(a, b), lambda a, b: _number(symbolic(a, b)))


def _number(condition: Any) -> Any:
    return ufl.conditional(condition, 1, 0)


def _truth(value: Any) -> Any:
    return ufl.ne(value, 0)


def _abs(x: Any) -> Any:
    return x if isinstance(x, ufl.classes.Abs) else abs(x)  # UFL corrupts abs(abs(x))


def _tanh(x: Any) -> Any:
    return ufl.tanh(ufl.max_value(-30, ufl.min_value(x, 30)))  # or UFL's derivative overflows


def _asinh(x: Any) -> Any:
    root = ufl.sqrt(x**2 + 1)
    return ufl.conditional(x < 0, -ufl.ln(root - x), ufl.ln(root + x))


_erf = np.vectorize(math.erf, otypes=[float])

OPERATORS = {
    "+": Function(2, np.add, operator.add),
    "-": Function(2, np.subtract, operator.sub),
    "*": Function(2, np.multiply, operator.mul),
    "/": Function(2, np.divide, operator.truediv),
    # The remainder has the sign of the divisor, as in Python. Both forms round in the same way.
    "%": Function(
        2, lambda a, b: a - b * np.floor(np.divide(a, b)), lambda a, b: a - b * _floor(a / b), 5
    ),
    "^": Function(2, np.power, operator.pow),
    "negative": Function(1, np.negative, operator.neg),
    "<": _test(np.less, ufl.lt),
    "<=": _test(np.less_equal, ufl.le),
    ">": _test(np.greater, ufl.gt),
    ">=": _test(np.greater_equal, ufl.ge),
    "==": _test(np.equal, ufl.eq),
    "!=": _test(np.not_equal, ufl.ne),
    "and": Function(
        2,
        lambda a, b: 1.0 * np.logical_and(a, b),
        lambda a, b: _number(_truth(a)) * _number(_truth(b)),
    ),
    "or": _test(np.logical_or, lambda a, b: ufl.Or(_truth(a), _truth(b))),
    "not": Function(1, lambda a: 1.0 * np.logical_not(a), lambda a: _number(ufl.eq(a, 0))),
}

FUNCTIONS = {
    **{
        name: Function(1, getattr(np, name), getattr(ufl, name))
        for name in (
            "sin",
            "cos",
            "tan",
            "asin",
            "acos",
            "atan",
            "sinh",
            "cosh",
            "exp",
            "sqrt",
        )
    },
    "tanh": Function(1, np.tanh, _tanh, 3),
    "atan2": Function(2, np.atan2, ufl.atan2),
    "asinh": Function(1, np.asinh, _asinh, 5),
    "acosh": Function(1, np.acosh, lambda x: ufl.ln(x + ufl.sqrt(x**2 - 1)), 2),
    "atanh": Function(1, np.atanh, lambda x: ufl.ln((1 + x) / (1 - x)) / 2, 2),
    "log": Function(1, np.log, ufl.ln),
    "log10": Function(1, np.log10, lambda x: ufl.ln(x) / math.log(10)),
    "abs": Function(1, np.abs, _abs),
    "sign": Function(1, np.sign, ufl.sign, 2),
    "floor": Function(1, np.floor, _floor, 4),
    "ceil": Function(1, np.ceil, lambda x: -_floor(-x), 4),
    "erf": Function(1, _erf, ufl.erf),
    "erfc": Function(1, np.vectorize(math.erfc, otypes=[float]), lambda x: 1 - ufl.erf(x)),
    "min": Function(2, np.minimum, ufl.min_value),
    "max": Function(2, np.maximum, ufl.max_value),
    "where": Function(3, np.where, lambda c, a, b: ufl.conditional(_truth(c), a, b)),
    "gamma": Function(1, _gamma, None),
}
ALIASES = {"ln": "log"} | {
    f"arc{name[1:]}": name for name in FUNCTIONS if name[0] == "a" and name != "abs"
}
