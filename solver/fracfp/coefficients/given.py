"""Checks of the DOLFINx objects and the functions that the user gives as coefficients.

The rest of fracfp expects float64 Constants, and Functions that each own their space. Other kinds
are converted here, or refused with the coefficient's name.
"""

import inspect
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as U
from ufl.corealg.traversal import unique_pre_traversal

from fracfp.base.errors import InputError

# For each argument of a user's function, the names which show that something else was meant.
_MISNAMED = {"u": {"x", "t", "time"}, "x": {"t", "time"}, "t": {"x", "y", "z", "u"}}
_UNSUPPORTED = {
    U.Argument: "holds a test or trial function; give the coefficient alone, and not a form",
    U.GeometricFacetQuantity: "holds a facet's normal or size, which has no value at a point of a "
    "cell; write it out for each wall, such as x/|x| for the normal of a circle",
    U.Restricted: "is restricted to one side of a facet; leave out ('+'), ('-'), avg and jump",
    U.CellAvg | U.FacetAvg: "holds an average; interpolate that into a DG Function first",
    U.ComplexValue: "is complex; it must be real",
}


def require_signature(key: str, function: Callable, arguments: Sequence[str] = "xt") -> None:
    """Refuse a function whose parameters are named as if they came in another order."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return
    for parameter, meant in zip(parameters, arguments, strict=False):
        if parameter.name in _MISNAMED[meant] and parameter.default is parameter.empty:
            given, right = ", ".join(p.name for p in parameters), ", ".join(arguments)
            raise InputError(
                key,
                f"is a function of ({given}), but its parameter {parameter.name} would be given "
                f"{meant}; write it as lambda {right}: ..., where x[0] is the first coordinate",
            )


def standardised(key: str, expr: U.Expr, mesh: Mesh) -> tuple[U.Expr, list[np.ndarray]]:
    """Convert the expression's Constants and Functions where that is needed. Collective.

    Also return the arrays of those that were copied, so that later changes can be noticed.
    """
    nodes = list(unique_pre_traversal(expr))
    for kind, reason in _UNSUPPORTED.items():
        if any(isinstance(node, kind) for node in nodes):
            raise InputError(key, reason)
    if not isinstance(expr, U.Condition) and expr.ufl_free_indices:
        raise InputError(key, "has free indices; make it a tensor with ufl.as_tensor")
    copies, originals = {}, []
    for old in sorted((n for n in nodes if isinstance(n, U.Constant | U.Coefficient)), key=_count):
        if not isinstance(old, fem.Constant | fem.Function):
            reason = "holds a UFL symbol that has no values; use dolfinx.fem.Constant or Function"
            raise InputError(key, reason)
        values = old.value if isinstance(old, fem.Constant) else old.x.array
        if np.iscomplexobj(values):
            raise InputError(key, _UNSUPPORTED[U.ComplexValue])
        if isinstance(old, fem.Function):
            old.x.scatter_forward()
            new = _in_own_spaces(key, old)
        else:
            new = old if values.dtype == np.float64 else fem.Constant(mesh, values.astype(float))
        if new is not old:
            copies[old] = new
            originals.append(values)
    return ufl.replace(expr, copies) if copies else expr, originals


def _count(terminal: U.Expr) -> int:
    """The order of creation, which is the same on every rank."""
    return terminal.count()


def _in_own_spaces(key: str, function: fem.Function) -> U.Expr:
    """Copy each part of a mixed Function, or a view of one part, into a space of its own."""
    V, element = function.function_space, function.ufl_element()
    if element.is_quadrature:
        reason = "has values only at quadrature points; project it into a DG or Lagrange space"
        raise InputError(key, reason)
    if element.is_mixed:
        parts = [_in_own_spaces(key, function.sub(i)) for i in range(V.num_sub_spaces)]
        return ufl.as_vector([p[i] for p in parts for i in np.ndindex(p.ufl_shape)])
    return function.collapse() if len(V.component()) else function
