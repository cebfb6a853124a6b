"""Evaluating a scalar UFL expression with NumPy: its values at points, and its bounds over boxes.

The bounds come from interval arithmetic (`intervals.py`). Samples can step over a thin layer or a
short pulse, but bounds cannot. So every search for such features bisects wherever the bounds reach
beyond the samples.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from ufl import classes as U
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from fracfp.coefficients import intervals as iv
from fracfp.coefficients.intervals import Interval
from fracfp.coefficients.time_symbol import Tabulated

type Lookup = Callable[[Any, tuple[int, ...]], np.ndarray]
"""Maps a dolfinx Function and the index of a component to the values to use for it."""


class Operation(NamedTuple):
    """One kind of UFL node: its function on arrays, and on intervals.

    `breaks` tells from the operands' intervals where the result may be discontinuous.
    """

    values: Callable
    bounds: Callable
    breaks: Callable | None = None


def _monotone(f: Callable, *domain: float) -> Operation:
    return Operation(f, iv.monotone(f, *domain))


def _special(name: str) -> Callable:
    return lambda *args: getattr(import_module("scipy.special"), name)(*args)  # slow to import


def _bessel(name: str) -> Operation:
    """A Bessel function is bounded only by its values at the ends, which is as good as sampling."""
    f = _special(name)
    return Operation(f, lambda order, a: iv.hull(f(order[0], a[0]), f(order[0], a[1])))


OPERATIONS: dict[type, Operation] = {
    U.Sum: Operation(np.add, iv.add),
    U.Product: Operation(np.multiply, iv.multiply),
    U.Division: Operation(np.divide, iv.divide, lambda a, b: iv.holds_zero(b)),
    U.Power: Operation(np.power, iv.power, lambda a, b: iv.holds_zero(a) & (b[0] < 0)),
    U.Abs: Operation(np.abs, iv.absolute),
    U.MinValue: Operation(np.minimum, iv.least),
    U.MaxValue: Operation(np.maximum, iv.greatest),
    U.Sqrt: _monotone(np.sqrt, 0),
    U.Exp: _monotone(np.exp),
    U.Ln: _monotone(np.log, 0),
    U.Sin: Operation(np.sin, iv.sin),
    U.Cos: Operation(np.cos, iv.cos),
    U.Tan: Operation(np.tan, iv.tan, iv.holds_pole_of_tan),
    U.Asin: _monotone(np.asin, -1, 1),
    U.Acos: _monotone(np.acos, -1, 1),
    U.Atan: _monotone(np.atan),
    U.Atan2: Operation(np.atan2, iv.atan2, iv.holds_cut_of_atan2),
    U.Sinh: _monotone(np.sinh),
    U.Cosh: Operation(np.cosh, iv.cosh),
    U.Tanh: _monotone(np.tanh),
    U.Erf: _monotone(_special("erf")),
    U.BesselJ: _bessel("jv"),
    U.BesselY: _bessel("yv"),
    U.BesselI: _bessel("iv"),
    U.BesselK: _bessel("kv"),
    U.LT: Operation(np.less, iv.less),
    U.LE: Operation(np.less_equal, iv.less_or_equal),
    U.GT: Operation(np.greater, lambda a, b: iv.less(b, a)),
    U.GE: Operation(np.greater_equal, lambda a, b: iv.less_or_equal(b, a)),
    U.EQ: Operation(np.equal, iv.equal),
    U.NE: Operation(np.not_equal, lambda a, b: iv.negation(iv.equal(a, b))),
    U.AndCondition: Operation(np.logical_and, iv.least),
    U.OrCondition: Operation(np.logical_or, iv.greatest),
    U.NotCondition: Operation(np.logical_not, iv.negation),
    U.Conditional: Operation(np.where, iv.choice, lambda test, a, b: test[0] != test[1]),
}


class Bounds(NamedTuple):
    """For each box, a lower and an upper bound of an expression, and whether it may jump there."""

    low: np.ndarray
    high: np.ndarray
    may_jump: np.ndarray


class NumpyExpression:
    """A UFL expression, flattened into a list of NumPy operations.

    Points x have their coordinates along the first axis. Their other axes broadcast with t.

    Attributes:
        functions: The dolfinx Functions in it, for which the caller must give a `Lookup`.
        spatial: Whether x itself appears in it.
        is_test: Whether it is a comparison, whose value is 1 or 0.
    """

    def __init__(self, expr: U.Expr, time: U.Expr | None) -> None:
        """Raise `KeyError` if the expression holds a node that has no NumPy form, such as a
        gradient.
        """
        self._time, self.is_test = time, isinstance(expr, U.Condition)
        self._steps: list[tuple[Operation | U.Expr, tuple[int, ...]]] = []
        self._add(expr, {})
        leaves = [step for step, _ in self._steps]
        self.functions = [leaf for leaf in leaves if isinstance(leaf, U.Coefficient)]
        self.spatial = any(isinstance(leaf, U.SpatialCoordinate) for leaf in leaves)

    def _add(self, expr: U.Expr, places: dict[U.Expr, int]) -> None:
        """Append the operations that compute `expr`.

        `places` maps each node so far to its index.
        """
        for node in unique_post_traversal(expr):
            if isinstance(node, U.MultiIndex) or (node._ufl_is_terminal_ and node.ufl_shape):
                continue  # read through the `Indexed` above it
            step: tuple[Operation | U.Expr, tuple[int, ...]]
            if isinstance(node, Tabulated):
                self._add(node.argument, places)
                operation = Operation(node.checked, node.table.bounds, node.table.breaks)
                step = operation, (places[node.argument],)
            elif isinstance(node, U.Indexed | U.Terminal):
                step = _leaf(node)
            else:
                step = OPERATIONS[type(node)], tuple(places[a] for a in node.ufl_operands)
            places[node] = len(self._steps)
            self._steps.append(step)

    @classmethod
    def of(cls, expr: U.Expr, time: U.Expr | None) -> "NumpyExpression | None":
        """Convert a scalar expression, or return None if that is not possible."""
        for prepare in (lambda e: e, lambda e: expand_indices(expand_derivatives(e))):
            try:
                return cls(prepare(expr), time)
            except (KeyError, ValueError):
                continue
        return None

    def values(self, x: Any, t: Any, lookup: Lookup | None = None) -> np.ndarray:
        """Evaluate at x and t. The result has only the axes of those that it depends on."""
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for step, places in self._steps:
                if isinstance(step, Operation):
                    results.append(step.values(*[results[i] for i in places]))
                else:
                    results.append(self._read(step, places, x, t, lookup))
        return np.asarray(results[-1], dtype=float)

    def bounds(
        self, x: tuple[Any, Any], t: tuple[Any, Any], lookup: Lookup | None = None
    ) -> Bounds:
        """Bound the expression over boxes, which are given by the lower and upper ends of x and of
        t.
        """
        results: list[Interval] = []
        may_jump = np.array(False)
        with np.errstate(all="ignore"):
            for step, places in self._steps:
                if isinstance(step, Operation):
                    operands = [results[i] for i in places]
                    results.append(step.bounds(*operands))
                    may_jump = may_jump | step.breaks(*operands) if step.breaks else may_jump
                else:
                    low, high = (self._read(step, places, x[i], t[i], lookup) for i in (0, 1))
                    results.append((low, high))
        low, high = results[-1]
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        return Bounds(*np.broadcast_arrays(low, high, may_jump))

    def _read(
        self, leaf: Any, index: tuple[int, ...], x: Any, t: Any, lookup: Lookup | None
    ) -> np.ndarray:
        if leaf is self._time:
            return np.asarray(t, dtype=float)
        if isinstance(leaf, U.SpatialCoordinate):
            return x[index[0]]
        if isinstance(leaf, U.Constant):
            return leaf.value[index]
        if isinstance(leaf, U.Coefficient):
            assert lookup
            return lookup(leaf, index)
        return np.array(float(leaf))


def _leaf(node: U.Expr) -> tuple[U.Expr, tuple[int, ...]]:
    leaf, indices = node.ufl_operands or (node, ())
    kinds = (U.SpatialCoordinate, U.Constant, U.Coefficient, U.ScalarValue, U.Zero)
    if not isinstance(leaf, kinds) or node.ufl_free_indices:
        raise KeyError(type(leaf))
    return leaf, tuple(int(i) for i in indices)
