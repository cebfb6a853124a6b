"""A coefficient, in whichever way the user gave it, as one UFL expression in x and t."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.classes import CompoundDerivative, Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes
from fracfp.coefficients.calls import refusing_calls
from fracfp.coefficients.given import require_signature, standardised
from fracfp.coefficients.interpolants import Interpolant
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.separation import Terms, depends_on, separate
from fracfp.coefficients.time_symbol import BySpecies, SolutionSymbol, Tabulated, TimeSymbol
from fracfp.coefficients.transfer import moved
from fracfp.coefficients.user_functions import as_numbers, differs_on_arrays, require_pointwise
from fracfp.domain.domain import Domain
from fracfp.domain.regions import region_numbers
from fracfp.model.boundary import Coefficient


class Field:
    """A coefficient as a UFL expression `expr` of one of the given shapes. `at(t)` sets its time.

    A user's function is first called with UFL symbols. If it cannot take them, or gives other
    values with them than with arrays, it is treated as a NumPy function of points of shape (3, n).

    Attributes:
        key: The coefficient's name, for messages.
        time: The UFL symbol for t.
        nonlinear: Whether it depends on the solution.
        moving: The interpolants of NumPy functions in it that depend on t.
        tabulated: The tables of t in it.
    """

    def __init__(
        self,
        key: str,
        data: Coefficient,
        domain: Domain,
        degree: int,
        *shapes: tuple[int, ...],
        within: "Field | None" = None,
        interpolated: bool = False,
        u: SolutionSymbol | BySpecies | None = None,
    ) -> None:
        """A field `within` another shares that one's t, so the two can appear in one expression.

        `interpolated` tells that the caller will read NumPy functions through their interpolants.
        Functions of (x, t, u) are allowed only if there is a `u` to call them with.
        """
        self._interpolated, self._u = interpolated, u
        self.key, self.domain, self.mesh = key, domain, domain.mesh
        self._shapes = shapes or ((),)
        self.time: TimeSymbol = within.time if within else TimeSymbol(self.mesh, degree + 1)
        self.moving: list[Interpolant] = within.moving if within else []
        self.tabulated: list[Tabulated] = within.tabulated if within else []
        self._copied: list[np.ndarray] = []
        self._formulas: dict[Expr, NumpyExpression] = {}
        self._separated: dict[Expr, tuple[Terms, Expr | None]] = {}
        self.expr = self._by_region(data) if isinstance(data, Mapping) else self._shaped(data)
        self.moving += [f for f in extract_coefficients(self.expr) if getattr(f, "timed", False)]
        self.tabulated += [c for c in extract_constants(self.expr) if isinstance(c, Tabulated)]
        self.nonlinear = any(isinstance(c, SolutionSymbol) for c in extract_constants(self.expr))
        self.at(0.0)

    @cached_property
    def varies(self) -> bool:
        """Whether it depends on time."""
        return depends_on(self.expr, [self.time, *self.moving])

    def at(self, t: float, lazily: bool = False) -> None:
        """Set the time. Collective.

        With `lazily`, interpolants are not updated, for a caller that evaluates their NumPy
        functions itself.
        """
        self.time.value = t
        for constant in self.tabulated:
            constant.value = self.formula(constant).values(None, t)
        for interpolant in self.moving:
            interpolant.t = float(t)
            if not lazily and t != interpolant.updated:
                interpolant.update(float(t))

    def ingredients(self) -> list[np.ndarray]:
        """Return the arrays of the user's own Constants and Functions in the expression."""
        constants = [
            c.value
            for c in extract_constants(self.expr)
            if not (depends_on(c, [self.time]) or isinstance(c, SolutionSymbol))
        ]
        functions = [f for f in extract_coefficients(self.expr) if not isinstance(f, Interpolant)]
        return constants + [function.x.array for function in functions] + self._copied

    def separated(self, expr: Expr | None = None) -> tuple[Terms, Expr | None]:
        """Split the field, or an expression that contains it, into {gₖ(t): Fₖ(x)} and a
        remainder.
        """
        expr = self.expr if expr is None else expr
        if expr not in self._separated:
            self._separated[expr] = separate(expr, self.time, self.moving)
        return self._separated[expr]

    def formula(self, g: Expr) -> NumpyExpression:
        """Return one of the factors gₖ(t) in a form that NumPy can evaluate."""
        if g not in self._formulas:
            if (formula := NumpyExpression.of(g, self.time)) is None:
                raise InputError(
                    self.key, f"depends on t through {g}, which fracfp cannot evaluate"
                )
            self._formulas[g] = formula
        return self._formulas[g]

    def factor(self, g: Expr, t: np.ndarray) -> np.ndarray:
        """Evaluate a factor gₖ at these times, and refuse values that are not finite."""
        values = self.formula(g).values(None, t) + np.zeros_like(t)
        if not np.isfinite(values).all():
            when = np.extract(~np.isfinite(values), t)[0]
            raise InputError(
                self.key, f"is not finite at t = {when:.6g}; correct its dependence on t"
            )
        return values

    def domain_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper corner of the mesh's bounding box. Collective."""
        low, high = np.array([extremes(self.mesh.comm, x) for x in self.mesh.geometry.x.T]).T
        return low, high

    def _shaped(self, data: Coefficient) -> Expr:
        expr = self._convert(data)
        if self.domain._derived:
            expr = moved(expr, self.mesh)
        if expr.ufl_shape == () and self._shapes == ((1,),):
            return ufl.as_vector([expr])
        if expr.ufl_shape not in self._shapes:
            wanted = " or ".join(map(_describe, self._shapes))
            raise InputError(self.key, f"has {_describe(expr.ufl_shape)}; it needs {wanted}")
        if any(mesh is not self.mesh.ufl_domain() for mesh in extract_domains(expr)):
            raise InputError(self.key, "lives on another mesh; interpolate it onto this one")
        return expr

    def _convert(self, data: Coefficient) -> Expr:
        if isinstance(data, np.ndarray):
            data = data.tolist()
        if isinstance(data, Expr):
            expr, copied = standardised(self.key, data, self.mesh)
            self._copied += copied
            return as_numbers(expr)
        if isinstance(data, numbers.Real | np.bool):
            return fem.Constant(self.mesh, float(data))  # so that a new value compiles nothing
        if isinstance(data, list | tuple):
            entries = [self._convert(entry) for entry in data]
            if len({entry.ufl_shape for entry in entries}) != 1:
                raise InputError(self.key, "is empty, or has rows of different lengths")
            return ufl.as_tensor(entries)
        if not callable(data):
            raise InputError(
                self.key, f"must be a number, a formula, UFL or a function, got {data!r}"
            )
        with refusing_calls():
            return self._from_function(data)

    def _from_function(self, data: Callable) -> Expr:
        require_signature(self.key, data)
        if takes_solution(data):
            return self._from_function_of_u(data)
        timed = takes_time(data)
        both = data if timed else lambda x, t: data(x)
        try:
            expr, ufl_error = self._convert(both(ufl.SpatialCoordinate(self.mesh), self.time)), None
            if not differs_on_arrays(self.mesh, both, expr, self.time):
                return expr
        except InputError as error:
            raise InputError(error.key or self.key, error.reason) from None
        except Exception as error:
            ufl_error = error
        try:
            interpolant = Interpolant(self.key, self.mesh, both, self.time.degree, timed)
            # A random κ is read through its interpolant alone, which must then stay positive.
            if self.key == "kappa" and (self._interpolated or not interpolant.repeatable):
                interpolant.take_logarithm()
        except Exception as error:
            cause = error.__cause__ or error
            reason = f"fails with UFL symbols ({ufl_error!r}) and with NumPy arrays ({cause!r})"
            raise InputError(self.key, reason) from cause
        if interpolant.repeatable:
            require_pointwise(self.key, self.mesh, both)
        return interpolant.expr

    def _from_function_of_u(self, data: Callable) -> Expr:
        if (u := self._u) is None:
            reason = (
                "cannot depend on u; only kappa, force, source, decay and a reaction's rate can"
            )
            raise InputError(self.key, reason)
        remedy = "write it with UFL's functions, such as ufl.exp and ufl.conditional"
        if isinstance(u, BySpecies):
            remedy += f', and take each species from u by its name, as in u["{next(iter(u))}"]'
        try:
            with SolutionSymbol.varying():
                expr = self._convert(data(ufl.SpatialCoordinate(self.mesh), self.time, u))
        except InputError as error:
            raise InputError(error.key or self.key, error.reason) from None
        except Exception as error:
            reason = f"depends on u, and fails with UFL symbols ({error!r})"
            raise InputError(self.key, f"{reason}; {remedy}") from error
        symbols = list(u.values()) if isinstance(u, BySpecies) else [u]
        nodes = unique_pre_traversal(expr)
        if any(isinstance(n, CompoundDerivative) and depends_on(n, symbols) for n in nodes):
            raise InputError(self.key, "may depend on u, but not on its derivatives")

        def on_arrays(x: np.ndarray, t: float) -> Any:
            values = [symbol.value + 0 * x[0] for symbol in symbols]
            return data(
                x, t, dict(zip(u, values, strict=True)) if isinstance(u, dict) else values[0]
            )

        if differs_on_arrays(self.mesh, on_arrays, expr, self.time):
            reason = "depends on u, and means one thing for UFL symbols and another for arrays"
            raise InputError(self.key, f"{reason}; {remedy}")
        return expr

    def _by_region(self, data: Mapping[Any, Coefficient]) -> Expr:
        index = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        values = [self._shaped(value) for value in data.values()]
        numbers = region_numbers(self.domain, self.key, list(data))
        index.x.array[index.function_space.dofmap.list[:, 0]] = 1 + numbers
        if shape := max(value.ufl_shape for value in values):
            values = [v if v.ufl_shape else v * ufl.Identity(shape[0]) for v in values]
        expr = values[0]
        for number, value in enumerate(values[1:], 2):
            expr = ufl.conditional(abs(index - number) < 0.5, value, expr)
        return expr


def is_zero(data: Coefficient) -> bool:
    return isinstance(data, int | float) and data == 0


def takes_time(function: Callable) -> bool:
    """Tell whether a function takes (x, t), and not x alone."""
    try:
        _, *others = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    return bool(others) and (others[0].default is others[0].empty or others[0].name == "t")


def takes_solution(function: Callable) -> bool:
    """Tell whether a function takes (x, t, u): its third parameter must have no default."""
    try:
        _, _, third, *_ = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    positional = third.kind in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD)
    return positional and third.default is third.empty


def _describe(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) + " components" if shape else "a single value"
