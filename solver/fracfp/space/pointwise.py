"""Evaluating formulas of x, t and the solution node by node, in NumPy. All is collective.

Each part of a formula is computed only as often as it changes: once, once for each time, or for
each solution. A formula that may jump across a facet is evaluated from within every cell around a
node, and the node gets the mean of those values.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import reduce

import numpy as np
import ufl
from ufl import classes as U
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from fracfp.base.errors import InputError
from fracfp.coefficients.fields import Field
from fracfp.coefficients.numpy_expression import OPERATIONS
from fracfp.coefficients.sampling import Evaluator, chunks
from fracfp.coefficients.separation import depends_on, is_uniform
from fracfp.coefficients.time_symbol import SolutionSymbol
from fracfp.domain.domain import owned_cells
from fracfp.domain.measures import cell_sizes
from fracfp.space.elements import Elements
from fracfp.space.limits import INSIDE


class Changes(IntEnum):
    """What makes a part of a formula change."""

    NEVER, WITH_TIME, WITH_SOLUTION = range(3)


class Pointwise:
    """Evaluates scalar expressions that are built from some `fields` and the solution's symbols."""

    def __init__(
        self,
        space: Elements,
        expressions: Sequence[U.Expr],
        fields: Sequence[Field],
        symbols: Sequence[SolutionSymbol],
        one_sided: bool,
    ) -> None:
        """With `one_sided`, a node gets the mean of the limits from the cells around it."""
        self._space, self._fields, self._symbols = space, fields, symbols
        self._clocks = [clock for field in fields for clock in (field.time, *field.moving)]
        self._sites = _CellNodes(space) if one_sided else _Nodes(space)
        self._values: list[np.ndarray] = [np.zeros(0)] * len(symbols)
        self._steps: list[list[tuple[int, Callable, list[int]]]] = [[] for _ in Changes]
        self._places: dict[U.Expr, tuple[int, Changes]] = {
            symbol: (i, Changes.WITH_SOLUTION) for i, symbol in enumerate(symbols)
        }
        self._results = [self._add(expr)[0] for expr in expressions]
        self._t = np.nan
        self._run(Changes.NEVER)

    def __call__(self, t: float, solution: np.ndarray) -> list[np.ndarray]:
        """Return the nodal values of each expression. `solution` has a row for each symbol."""
        if t != self._t:
            for field in self._fields:
                field.at(t)
            self._run(Changes.WITH_TIME)
            self._t = t
        self._values[: len(solution)] = map(self._sites.of_nodes, solution)
        self._run(Changes.WITH_SOLUTION)
        return [self._sites.to_nodes(self._values[i]) for i in self._results]

    def _run(self, changes: Changes) -> None:
        values = self._values
        with np.errstate(all="ignore"):
            for place, compute, operands in self._steps[changes]:
                values[place] = compute(*[values[i] for i in operands])

    def _add(self, node: U.Expr) -> tuple[int, Changes]:
        """Add the steps that compute a node, and return the place of its value."""
        if node not in self._places:
            compute, operands, changes = self._step(node)
            self._places[node] = len(self._values), changes
            self._steps[changes].append((len(self._values), compute, operands))
            self._values.append(np.zeros(0))
        return self._places[node]

    def _step(self, node: U.Expr) -> tuple[Callable, list[int], Changes]:
        if isinstance(node, U.ScalarValue | U.Zero):
            return (lambda: np.float64(float(node))), [], Changes.NEVER
        if type(node) in OPERATIONS:
            places, changes = zip(*map(self._add, node.ufl_operands), strict=True)
            return _quickest(node), list(places), max(changes)
        if depends_on(node, self._symbols):
            reason = f"takes {type(node).__name__} of u, which fracfp cannot evaluate at a node"
            raise InputError(next(f.key for f in self._fields if f.nonlinear), reason)
        varies = Changes(depends_on(node, self._clocks))
        if isinstance(node, U.Constant):
            return (lambda: np.float64(node.value)), [], varies
        return self._sites.reader(node), [], varies


def scalar_form(expr: U.Expr) -> U.Expr:
    """Return an expression with its derivatives and its sums over indices written out."""
    expanded = expand_indices(expand_derivatives(ufl.as_ufl(expr)))
    return remove_complex_nodes(strip_variables(expanded))


def may_jump(field: Field) -> bool:
    """Tell whether a field holds a test of x, or a Function, either of which may jump."""
    for node in unique_pre_traversal(field.expr):
        if isinstance(node, U.Coefficient) or (
            isinstance(node, U.Condition) and not is_uniform(node)
        ):
            return True
    return False


def _quickest(node: U.Expr) -> Callable:
    """Return the NumPy function for a node. Its own power is slow for a negative base."""
    power = node.ufl_operands[-1]
    if isinstance(node, U.Power) and isinstance(power, U.IntValue) and int(power) in range(1, 10):
        return lambda a, _: reduce(np.multiply, [a] * int(power))
    return OPERATIONS[type(node)].values


class _Nodes:
    """The places at which formulas are evaluated: the owned nodes themselves."""

    def __init__(self, space: Elements) -> None:
        self._space, self._points = space, space.element.points
        self._cells = owned_cells(space.mesh)

    def of_nodes(self, values: np.ndarray) -> np.ndarray:
        return values

    def to_nodes(self, values: np.ndarray) -> np.ndarray:
        return values if np.ndim(values) else np.full(self._space.size, values)

    def reader(self, expr: U.Expr) -> Callable[[], np.ndarray]:
        """Return a function that evaluates an expression of x, which has no NumPy form."""
        space = self._space
        if isinstance(expr, U.Indexed) and isinstance(expr.ufl_operands[0], U.SpatialCoordinate):
            axis = int(expr.ufl_operands[1][0])
            return lambda: space.V.tabulate_dof_coordinates()[: space.size, axis].copy()
        sites = _CellNodes(space, inside=0)
        read = sites.reader(expr)
        return lambda: sites.to_nodes(read())


class _CellNodes(_Nodes):
    """The nodes of each owned cell, moved a little way into it."""

    def __init__(self, space: Elements, inside: float = INSIDE) -> None:
        super().__init__(space)
        self._points = self._points + inside * (self._points.mean(axis=0) - self._points)
        self._dofs, self._sizes = space.V.dofmap.list[self._cells], cell_sizes(space.mesh)[:, None]
        self._work = space.function(np.zeros(space.size))
        self._around = self._summed(np.ones(self._dofs.shape))

    def of_nodes(self, values: np.ndarray) -> np.ndarray:
        return self._space.function(values, into=self._work).x.array[self._dofs]

    def to_nodes(self, values: np.ndarray) -> np.ndarray:
        if not np.ndim(values):
            return super().to_nodes(values)
        return self._summed(values) / self._around

    def reader(self, expr: U.Expr) -> Callable[[], np.ndarray]:
        evaluator = Evaluator(self._space.mesh, expr, self._points)

        def read() -> np.ndarray:
            with evaluator.sharing_errors():
                parts = [evaluator(some)[..., 0] for some in chunks(self._cells)]
            return np.concatenate([np.zeros((0, len(self._points))), *parts])

        return read

    def _summed(self, values: np.ndarray) -> np.ndarray:
        dofs, weighted = self._dofs.ravel(), (self._sizes * values).ravel()
        return self._space.accumulate(
            lambda sums: np.copyto(sums, np.bincount(dofs, weighted, len(sums)))
        )
