"""A problem's coefficients and walls, resolved on its mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from ufl.classes import Expr

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere
from fracfp.coefficients.fields import Field, is_zero
from fracfp.coefficients.sampling import require_finite_values
from fracfp.model.boundary import Coefficient
from fracfp.model.problem import PointMass, Problem, kernel_of
from fracfp.space.elements import Elements
from fracfp.space.parts import resolve_parts
from fracfp.space.points import basis_at
from fracfp.space.walls import Wall


@dataclass(frozen=True)
class WeakSource:
    """A source given as its load over a step: `load(t0, t1)`, at the owned unknowns."""

    load: Callable[[float, float], np.ndarray]


class Data:
    """The kernel, the fields and the walls of a problem. A field that is absent is None.

    Attributes:
        drive: The force or the potential, whichever was given.
        force: F in either case.
        initial: None for a point mass.
        fixed: The owned unknowns that walls give values to.
        constrained: Whether any rank has some.
    """

    def __init__(self, problem: Problem, space: Elements) -> None:
        def field(key: str, data: Coefficient, *shapes: tuple[int, ...]) -> Field:
            return Field(key, data, problem.domain, space.degree, *shapes)

        self.problem, self.kernel, self.space = problem, kernel_of(problem), space
        parts = resolve_parts(problem)
        d = problem.domain.mesh.geometry.dim
        self.kappa = field("kappa", problem.kappa, (), (d, d))
        if self.kappa.varies:
            raise InputError("kappa", "depends on t; the scheme needs a function of x alone")

        self.potential = self.drive = self.source = self.initial = None
        self.force: Expr | None = None
        if problem.potential is not None:
            self.drive = self.potential = field("potential", problem.potential)
            self.force = -gradient(self.potential)
        elif problem.force is not None and not is_zero(problem.force):
            self.drive = field("force", problem.force, (d,))
            self.force = self.drive.expr
        source = problem.source
        self.weak_source = source if isinstance(source, WeakSource) else None
        if source is not None and not self.weak_source and not is_zero(source):
            self.source = field("source", source)
        if not isinstance(problem.initial, PointMass):
            self.initial = field("initial", problem.initial)
        self.walls = [Wall.of(part, problem.domain, space) for part in parts]
        self.fixed = np.zeros(0, dtype=np.int64)
        for wall in self.walls:  # where two walls with values meet, the earlier one holds
            wall.fix(self.fixed)
            self.fixed = np.append(self.fixed, wall.fixed)
        self.constrained = anywhere(space.comm, self.fixed.size)

    def boundary_values(self, t: float) -> np.ndarray:
        """The values of the `fixed` unknowns. Collective."""
        return np.concatenate([[], *(wall.values(t) for wall in self.walls)])

    @cached_property
    def initial_load(self) -> np.ndarray:
        """⟨u(0), v⟩. Collective."""
        space, field = self.space, self.initial
        if field is None:
            return basis_at(space, self.problem.initial.point, "initial.point")
        field.at(0)
        load = space.vector(space.integral(field.expr * space.v, extra=3))
        return require_finite_values(field, load, 0)

    @property
    def supplies(self) -> list[Field]:
        """The fields that bring in mass after t = 0."""
        fields = [self.source, *(wall.field for wall in self.walls if wall.supplies)]
        return [field for field in fields if field]

    @property
    def loads(self) -> list[Field]:
        """The fields that are integrated over each step."""
        fields = [self.source, *(wall.field for wall in self.walls if wall.is_load)]
        return [field for field in fields if field]


def gradient(field: Field) -> Expr:
    if not ufl.domain.extract_domains(field.expr):
        return ufl.zero(field.mesh.geometry.dim)
    return ufl.algorithms.expand_derivatives(ufl.grad(field.expr))
