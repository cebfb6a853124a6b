"""A scalar UFL expression in NumPy: its values at points, and its bounds over boxes.

Samples can step over a thin layer or a short pulse. Bounds cannot, so whatever searches the data
bisects wherever the bounds say more than the samples do.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from ufl import classes as U
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from fracfp.coefficients import intervals as iv
from fracfp.coefficients.clock import Tabulated
from fracfp.coefficients.intervals import Interval

type Lookup = Callable[[Any, tuple[int, ...]], np.ndarray]
"""From a dolfinx Function and one of its components to the values that stand for it."""


class Operation(NamedTuple):
    """`breaks` tells, from the operands' bounds, where the result may be discontinuous."""

    values: Callable
    bounds: Callable
    breaks: Callable | None = None


def _monotone(f: Callable, *domain: float) -> Operation:
    return Operation(f, iv.monotone(f, *domain))


def _special(name: str) -> Callable:
    return lambda *args: getattr(import_module("scipy.special"), name)(*args)  # slow to import


def _bessel(name: str) -> Operation:
    """Bounded by its ends alone, which misses no more than sampling would."""
    f = _special(name)
    return Operation(f, lambda order, a: iv.hull(f(order[0], a[0]), f(order[0], a[1])))


_OPERATIONS: dict[type, Operation] = {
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
    """Over each box: the least and the greatest value, and whether the formula may jump in it."""

    low: np.ndarray
    high: np.ndarray
    broken: np.ndarray


class Formula:
    """Points x have their coordinates on the first axis; the other axes broadcast with t.

    Attributes:
        functions: The dolfinx Functions in it, for which the caller gives a `Lookup`.
        spatial: Whether x itself appears in it.
        is_test: Whether it is a comparison, whose value is 1 or 0.
    """

    def __init__(self, expr: U.Expr, clock: U.Expr | None) -> None:
        """Raises `KeyError` for an expression that holds anything else, such as a gradient."""
        self._clock, self.is_test = clock, isinstance(expr, U.Condition)
        self._steps: list[tuple[Operation | U.Expr, tuple[int, ...]]] = []
        self._add(expr, {})
        leaves = [step for step, _ in self._steps]
        self.functions = [leaf for leaf in leaves if isinstance(leaf, U.Coefficient)]
        self.spatial = any(isinstance(leaf, U.SpatialCoordinate) for leaf in leaves)

    def _add(self, expr: U.Expr, places: dict[U.Expr, int]) -> None:
        """Append the steps that give it. `places` are those of the results so far."""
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
                step = _OPERATIONS[type(node)], tuple(places[a] for a in node.ufl_operands)
            places[node] = len(self._steps)
            self._steps.append(step)

    @classmethod
    def of(cls, expr: U.Expr, clock: U.Expr | None) -> "Formula | None":
        """The formula of a scalar expression, if it has one."""
        for prepare in (lambda e: e, lambda e: expand_indices(expand_derivatives(e))):
            try:
                return cls(prepare(expr), clock)
            except (KeyError, ValueError):
                continue
        return None

    def values(self, x: Any, t: Any, lookup: Lookup | None = None) -> np.ndarray:
        """The result has only those axes of x and t that it depends on."""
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
        """Over the boxes between the lower and the upper ends of x and of t."""
        results: list[Interval] = []
        broken = np.array(False)
        with np.errstate(all="ignore"):
            for step, places in self._steps:
                if isinstance(step, Operation):
                    operands = [results[i] for i in places]
                    results.append(step.bounds(*operands))
                    broken = broken | step.breaks(*operands) if step.breaks else broken
                else:
                    low, high = (self._read(step, places, x[i], t[i], lookup) for i in (0, 1))
                    results.append((low, high))
        low, high = results[-1]
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        return Bounds(*np.broadcast_arrays(low, high, broken))

    def _read(
        self, leaf: Any, index: tuple[int, ...], x: Any, t: Any, lookup: Lookup | None
    ) -> np.ndarray:
        if leaf is self._clock:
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
