"""A problem's coefficients and boundary parts, resolved on its mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.classes import Expr

from fracfp.boundary import Absorbing, Coefficient, Influx, Reactive, Value
from fracfp.errors import InputError
from fracfp.problem import PointMass, Problem
from fracfp.space.fields import Field
from fracfp.space.parts import resolve_parts


@dataclass(frozen=True)
class WeakSource:
    """A source given as its load over a step: `load(t0, t1)`, at the owned unknowns."""

    load: Callable[[float, float], np.ndarray]


class Data:
    """The fields of a problem. `values`, `influxes` and `rates` go by the index of their part."""

    def __init__(self, problem: Problem, degree: int) -> None:
        def field(key: str, data: Coefficient, *shapes: tuple[int, ...]) -> Field:
            return Field(key, data, problem.domain, degree, *shapes)

        self.problem = problem
        self.parts = resolve_parts(problem)
        d = problem.domain.mesh.geometry.dim
        self.kappa = field("kappa", problem.kappa, (), (d, d))
        if self.kappa.varies:
            raise InputError("kappa", "depends on t; the scheme needs a function of x alone")

        self.potential = self.drive = self.source = self.initial = None
        self.force: Expr | None = None
        if problem.potential is not None:
            self.drive = self.potential = field("potential", problem.potential)
            self.force = -gradient(self.potential)
        elif problem.force is not None and not _is_zero(problem.force):
            self.drive = field("force", problem.force, (d,))
            self.force = self.drive.expr
        source = problem.source
        self.weak_source = source if isinstance(source, WeakSource) else None
        if source is not None and not self.weak_source and not _is_zero(source):
            self.source = field("source", source)
        if not isinstance(problem.initial, PointMass):
            self.initial = field("initial", problem.initial)

        self.values: dict[int, Field] = {}
        self.influxes: dict[int, Field] = {}
        self.rates: dict[int, Field] = {}
        for i, part in enumerate(self.parts):
            key = f"boundary.{part.name}"
            match part.condition:
                case Absorbing():
                    self.values[i] = field(key, 0.0)
                case Value(value):
                    self.values[i] = field(f"{key}.value", value)
                case Influx(influx) if not _is_zero(influx):
                    self.influxes[i] = field(f"{key}.influx", influx)
                case Reactive(rate) if not _is_zero(rate):
                    self.rates[i] = field(f"{key}.reactive", rate)

    @property
    def fed(self) -> bool:
        """Whether anything but the initial data brings in mass."""
        walls = any(isinstance(part.condition, Value) for part in self.parts)
        return bool(self.source or self.weak_source or self.influxes or walls)


def gradient(field: Field) -> Expr:
    if not ufl.domain.extract_domains(field.expr):
        return ufl.zero(field.mesh.geometry.dim)
    return ufl.algorithms.expand_derivatives(ufl.grad(field.expr))


def _is_zero(data: Coefficient) -> bool:
    return isinstance(data, int | float) and data == 0
