"""Deciding what a user's function means, when it accepts both UFL symbols and NumPy arrays.

UFL answers `x[0] == 0` with a plain False, and `np.max(x[0])` with x[0], and raises no error. So
the two readings are compared, and if they differ the NumPy one is used. Its value at a point must
then not depend on the other points. All functions are collective.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.classes import AndCondition, Condition, Conditional, Expr, NotCondition, OrCondition
from ufl.corealg.traversal import unique_post_traversal

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, shared_errors
from fracfp.coefficients.interpolants import evaluate
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.sequences import GOLDEN

_AGREEMENT = 1e-9  # two readings agree if they differ by less than this fraction of their size
# Which differs from any dimension, so that points cannot be mistaken for components.
_TRIAL_POINTS = 7


def as_numbers(expr: Expr) -> Expr:
    """Replace each comparison that is used as a number by 1 or 0, as NumPy would."""

    def number(e: Expr) -> Expr:
        return ufl.conditional(e, 1, 0) if isinstance(e, Condition) else e

    new: dict[Expr, Expr] = {}
    for node in unique_post_traversal(expr):
        operands = [new[operand] for operand in node.ufl_operands]
        tests = (
            1
            if isinstance(node, Conditional)
            else 2 * isinstance(node, AndCondition | OrCondition | NotCondition)
        )
        operands[tests:] = map(number, operands[tests:])
        same = all(
            a is b or a == b is True for a, b in zip(operands, node.ufl_operands, strict=True)
        )
        new[node] = node if same else node._ufl_expr_reconstruct_(*operands)
    return number(new[expr])


def differs_on_arrays(mesh: Mesh, data: Callable, expr: Expr, time: Expr) -> bool:
    """Tell whether the function also accepts arrays, and then gives other values than `expr`."""
    x, differs = mesh.geometry.x.T[: mesh.geometry.dim], False
    try:
        evaluate(data, x[:, :2], 0.0)  # a function for UFL alone fails here, cheaply
        for t in (0.0, GOLDEN):
            arrays = evaluate(data, x, t).reshape(*expr.ufl_shape, x.shape[1])
            for index in np.ndindex(expr.ufl_shape):
                formula = NumpyExpression.of(expr[index], time)
                differs |= bool(formula) and not _close(formula.values(x, t), arrays[index])  # type: ignore[union-attr]
    except Exception:
        differs = False
    return anywhere(mesh.comm, differs)


def require_pointwise(key: str, mesh: Mesh, data: Callable) -> None:
    """Refuse a function whose value at a point depends on the other points that it is
    called with.
    """
    x = mesh.geometry.x.T
    with shared_errors(mesh.comm):
        for t in (0.0, GOLDEN) if x.size else ():
            some = np.linspace(0, x.shape[1] - 1, _TRIAL_POINTS).astype(int)
            among_all = evaluate(data, x, t)[..., some]
            alone = [evaluate(data, x[:, [i] * _TRIAL_POINTS], t)[..., 0] for i in some]
            if not _close(np.stack(alone, axis=-1), among_all):
                raise InputError(
                    key,
                    "gives a value at one point that depends on the other points; x has shape "
                    "(3, n), so give a sum or a norm axis=0, and write out a maximum or a mean "
                    "as a number",
                )


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    size = abs(b[np.isfinite(b)]).max(initial=0)
    return np.allclose(a, b, rtol=0, atol=_AGREEMENT * size, equal_nan=True)
