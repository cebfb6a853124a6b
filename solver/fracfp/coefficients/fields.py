"""A coefficient, in whichever way the user gave it, as one UFL expression in x and t."""

import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.classes import Expr
from ufl.domain import extract_domains
from ufl.utils.stacks import StackDict

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere
from fracfp.coefficients.compiling import compile_expression
from fracfp.coefficients.interpolants import Interpolant, tests_equality
from fracfp.coefficients.separation import Terms, depends_on, separate
from fracfp.domain.domain import Domain, owned_cells
from fracfp.model.boundary import Coefficient


class Clock(fem.Constant):
    """The time in UFL. It is no float, or `math.sin(t)` would silently freeze at t = 0."""

    def __float__(self) -> NoReturn:
        raise TypeError("t is a UFL symbol here")

    def evaluate(self, x: object, mapping: Mapping, *_: object) -> float:
        return mapping[self] if self in mapping else float(self)


class Field:
    """A coefficient of a given shape. `at(t)` sets the time at which `expr` stands.

    A function is first called with UFL symbols. If it cannot take them it is a NumPy function:
    it gets points of shape (3, n), and is interpolated one degree above the solution.
    """

    def __init__(
        self, key: str, data: Coefficient, domain: Domain, degree: int, *shapes: tuple[int, ...]
    ) -> None:
        self.key, self.domain, self.mesh = key, domain, domain.mesh
        self._degree, self._shapes = degree, shapes or ((),)
        self.clock = Clock(self.mesh, 0.0)
        self._moving: dict[fem.Function, Interpolant] = {}
        self._compiled: dict[Expr, fem.Expression] = {}
        self.expr = self._by_region(data) if isinstance(data, Mapping) else self._shaped(data)

    @cached_property
    def varies(self) -> bool:
        """Whether it depends on time."""
        return depends_on(self.expr, [self.clock, *self._moving])

    def at(self, t: float) -> None:
        """Collective."""
        if t != self.clock.value:
            self.clock.value = t
            for interpolant in self._moving.values():
                interpolant.update(float(t))

    def ingredients(self) -> list[np.ndarray]:
        """The values of the Constants and Functions in it that time does not change."""
        constants = [c.value for c in extract_constants(self.expr) if c is not self.clock]
        functions = [f for f in extract_coefficients(self.expr) if f not in self._moving]
        return constants + [function.x.array for function in functions]

    def separated(self, expr: Expr | None = None) -> tuple[Terms, Expr | None]:
        """{gₖ(t): Fₖ(x)} and the rest, of this field or of an expression in it."""
        return separate(self.expr if expr is None else expr, self.clock, self._moving)

    def factor(self, g: Expr, t: float) -> float:
        """The value at `t` of an expression in t alone. Collective."""
        try:
            with warnings.catch_warnings(action="error"):
                value = float(g.evaluate((), {self.clock: float(t)}, (), StackDict()))
        except (ArithmeticError, ValueError, TypeError, Warning):
            value = self._compiled_factor(g, t)
        if not math.isfinite(value):
            raise InputError(self.key, f"is not finite at t = {t:.6g}; mend its dependence on t")
        return value

    def _compiled_factor(self, g: Expr, t: float) -> float:
        """Python's arithmetic stops at an overflow, even one that C carries to a finite end."""
        if g not in self._compiled:
            origin = np.zeros((1, self.mesh.topology.dim))
            self._compiled[g] = compile_expression(self.mesh, g, origin)
        self.at(t)
        values = self._compiled[g].eval(self.mesh, owned_cells(self.mesh)[:1])
        return float(np.concatenate(self.mesh.comm.allgather(values.ravel()))[0])

    def _shaped(self, data: Coefficient) -> Expr:
        expr = self._convert(data)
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
            for function in extract_coefficients(data):
                function.x.scatter_forward()
            return data
        if isinstance(data, numbers.Real):
            return fem.Constant(self.mesh, float(data))  # so that a new value compiles nothing
        if isinstance(data, list | tuple):
            entries = [self._convert(entry) for entry in data]
            if len({entry.ufl_shape for entry in entries}) != 1:
                raise InputError(self.key, "is empty, or has rows of different lengths")
            return ufl.as_tensor(entries)
        if not callable(data):
            raise InputError(self.key, f"must be a number, UFL or a function, got {data!r}")
        timed = _takes_time(data)
        both = data if timed else lambda x, t: data(x)
        try:
            expr, doubt = self._convert(both(ufl.SpatialCoordinate(self.mesh), self.clock)), None
            if not tests_equality(self.mesh, both):
                return expr
        except InputError:
            raise
        except Exception as error:
            doubt = error
        try:
            interpolant = Interpolant(
                self.mesh, both, self._degree + 1, positive=self.key == "kappa"
            )
        except Exception as error:
            reason = f"fails with UFL symbols ({doubt!r}) and with NumPy arrays ({error!r})"
            raise InputError(self.key, reason) from error
        if timed:
            self._moving[interpolant.function] = interpolant
        return interpolant.expr

    def _by_region(self, data: Mapping[Any, Coefficient]) -> Expr:
        index = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        dofs, marks = index.function_space.dofmap.list[:, 0], index.x.array
        values = [self._shaped(value) for value in data.values()]
        for number, name in enumerate(data, 1):
            if name != "default":
                key = f"{self.key}.{name}"
                cells = self.domain.regions[self.domain.find("region", name, key)]
                if anywhere(self.mesh.comm, marks[dofs[cells]].any()):
                    raise InputError(key, "overlaps an earlier region; give each cell one value")
                marks[dofs[cells]] = number
        index.x.scatter_forward()
        if "default" in data:
            marks[marks == 0] = list(data).index("default") + 1
        if anywhere(self.mesh.comm, not marks.all()):
            regions = ", ".join(self.domain.regions) or "none"
            raise InputError(self.key, f"leaves cells uncovered; add default (regions: {regions})")
        if shape := max(value.ufl_shape for value in values):
            values = [v if v.ufl_shape else v * ufl.Identity(shape[0]) for v in values]
        expr = values[0]
        for number, value in enumerate(values[1:], 2):
            expr = ufl.conditional(abs(index - number) < 0.5, value, expr)
        return expr


def is_zero(data: Coefficient) -> bool:
    return isinstance(data, int | float) and data == 0


def _takes_time(function: Callable) -> bool:
    try:
        _, *others = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    return bool(others) and (others[0].default is others[0].empty or others[0].name == "t")


def _describe(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) + " components" if shape else "a single value"
