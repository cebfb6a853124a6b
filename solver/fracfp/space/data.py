"""A problem's coefficients and boundary conditions, converted to fields and walls on its mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from ufl.classes import Expr

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere
from fracfp.coefficients.fields import Field, is_zero, takes_time
from fracfp.coefficients.interpolants import replaceable
from fracfp.coefficients.sampling import require_finite_values
from fracfp.coefficients.separation import is_uniform
from fracfp.model.boundary import Coefficient, Periodic
from fracfp.model.problem import PointMass, PointSource, Problem, kernel_of, may_name_u
from fracfp.space.elements import Elements
from fracfp.space.exchange import ExchangeWall
from fracfp.space.parts import resolve_parts
from fracfp.space.periodic import Period
from fracfp.space.points import basis_at
from fracfp.space.walls import ValueWall, Wall


@dataclass(frozen=True)
class WeakSource:
    """A source that is given as its load vector over a step, `load(t0, t1)`.

    The paper's tests use it.
    """

    load: Callable[[float, float], np.ndarray]


class Data:
    """The kernel, the fields and the walls of a problem. A field that the problem lacks is None.

    Attributes:
        caputo: Whether the equation has the Caputo form.
        decay: The rate at which waiting walkers die. The Caputo form has none.
        sinks: The sink, and in the Caputo form the problem's decay, which acts there as a sink.
        plain: The Lagrange space on the mesh.
        space: The space of the unknowns. It is `plain`, unless a `period` identifies some of its
            nodes.
        axes: The axes along which the problem is periodic.
        drive: The field that gives the force, whether the user stated a force, a potential or an
            energy.
        landscape: The potential or the energy, if one of those was given.
        force: F in every case, as a UFL expression that contains the `drive`.
        sources: Each source, with its position if it is a point source.
        initial: The initial data, or None for a point mass.
        baths: The Robin walls that have a value outside.
        fixed: The owned unknowns that have Dirichlet values.
        constrained: Whether any rank has such unknowns.
    """

    def __init__(self, problem: Problem, plain: Elements) -> None:
        self.problem, self.kernel, self.plain = problem, kernel_of(problem), plain
        parts, d = resolve_parts(problem), problem.domain.mesh.geometry.dim
        joined = [part for part in parts if isinstance(part.condition, Periodic)]
        self.period = Period(problem.domain, plain, joined) if joined else None
        self.space = space = self.period.space if self.period else plain
        self.axes = self.period.axes if self.period else []

        field = self._field
        self.kappa = field("kappa", problem.kappa, (), (d, d))
        self.potential = self.energy = self.drive = self.initial = None
        self.force: Expr | None = None
        if problem.potential is not None:
            self.drive = self.potential = field("potential", problem.potential)
            self.force = -gradient(self.potential)
        elif problem.energy is not None:
            self.drive = self.energy = field("energy", problem.energy)
            kappa = field("kappa", problem.kappa, (), (d, d), within=self.energy)
            self.force = -(kappa.expr * gradient(self.energy))
        elif problem.force is not None and not is_zero(problem.force):
            self.drive = field("force", problem.force, (d,))
            self.force = self.drive.expr
        self.landscape = self.potential or self.energy
        self.caputo = problem.form == "caputo"
        self.decay: float = 0.0 if self.caputo else problem.decay
        rates = {"sink": problem.sink, "decay": problem.decay if self.caputo else None}
        self.sinks = [field(key, k) for key, k in rates.items() if k is not None and not is_zero(k)]
        self.weak_source = problem.source if isinstance(problem.source, WeakSource) else None
        self.sources = {} if self.weak_source else self._sources(problem.source)
        if not isinstance(problem.initial, PointMass):
            self.initial = field("initial", problem.initial)
        self.walls = [Wall.of(part, problem.domain, space) for part in parts]
        self.baths = [w for w in self.walls if isinstance(w, ExchangeWall) and w.outside]
        self.fixed = np.zeros(0, dtype=np.int64)
        for wall in self.walls:  # where two Dirichlet walls meet, the earlier one holds
            wall.fix(self.fixed)
            self.fixed = np.append(self.fixed, wall.fixed)
        self.constrained = anywhere(space.comm, self.fixed.size)
        self._values: np.ndarray | None = None

    def boundary_values(self, t: float) -> np.ndarray:
        """Return the Dirichlet values at time t.

        If they are steady it is always the same array. Collective.
        """
        if self._values is not None:
            return self._values
        values = np.concatenate([[], *(wall.values(t) for wall in self.walls)])
        if not any(isinstance(w, ValueWall) and w.field and w.field.varies for w in self.walls):
            self._values = values
        return values

    @cached_property
    def initial_load(self) -> np.ndarray:
        """The vector ⟨u(0), v⟩. Collective."""
        space, field = self.space, self.initial
        if field is None:
            return basis_at(space, self.problem.initial.point, "initial.point")
        field.at(0)
        load = space.vector(space.integral(field.expr * space.v, extra=3))
        return require_finite_values(field, load, 0)

    @property
    def supplies(self) -> list[Field]:
        """The fields that bring in mass after t = 0."""
        fields = [*self.sources, *(wall.field for wall in self.walls if wall.supplies)]
        return [field for field in (*fields, *(wall.outside for wall in self.baths)) if field]

    @property
    def loads(self) -> list[Field]:
        """The fields that are integrated over each step."""
        fields = [*self.sources, *(wall.field for wall in self.walls if wall.is_load)]
        return [field for field in fields if field and not field.nonlinear]

    @property
    def coefficients(self) -> list[Field]:
        """The fields that multiply Du, and so enter the matrix G; and sources that depend on u."""
        rates = [wall.field for wall in self.walls if isinstance(wall, ExchangeWall)]
        fields = (self.kappa, self.drive, *self.sinks, *rates)
        return [field for field in fields if field] + [f for f in self.sources if f.nonlinear]

    @cached_property
    def nonlinear(self) -> list[Field]:
        """The fields that depend on u."""
        return [field for field in self.coefficients if field.nonlinear]

    @property
    def conserves(self) -> bool:
        """Whether no mass can enter or leave."""
        changes = self.sources or self.weak_source or self.sinks or self.decay
        return not changes and all(wall.reflects for wall in self.walls)

    def _field(
        self, key: str, data: Coefficient, *shapes: tuple[int, ...], within: Field | None = None
    ) -> Field:
        domain, degree = self.problem.domain, self.plain.degree
        return Field(key, data, domain, degree, *shapes, within=within, of_u=may_name_u(key))

    def _sources(self, given: Coefficient) -> dict[Field, Sequence[float] | None]:
        entries = {"source": given}
        if isinstance(given, list | tuple):
            entries = {f"source.{i}": source for i, source in enumerate(given, 1)}
        sources: dict[Field, Sequence[float] | None] = {}
        for key, source in entries.items():
            if isinstance(source, PointSource):
                sources[self._rate(f"{key}.rate", source.rate)] = source.point
            elif source is not None and not is_zero(source):
                sources[self._field(key, source)] = None
        return sources

    def _rate(self, key: str, rate: Coefficient) -> Field:
        """Convert the rate of a point source, which may be a function of t alone."""
        of_t = callable(rate) and not isinstance(rate, Expr) and not takes_time(rate)
        field = self._field(key, (lambda x, t: rate(t)) if of_t else rate)
        if not is_uniform(field.expr) and not (of_t and replaceable(field.expr)):
            raise InputError(key, "must be a number, or a function of t alone")
        return field


def gradient(field: Field) -> Expr:
    if not ufl.domain.extract_domains(field.expr):
        return ufl.zero(field.mesh.geometry.dim)
    return ufl.algorithms.expand_derivatives(ufl.grad(field.expr))
