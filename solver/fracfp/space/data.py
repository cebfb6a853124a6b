"""A problem's coefficients and boundary conditions, converted to fields and walls on its mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from ufl.classes import Expr

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere
from fracfp.coefficients.fields import Field, is_zero, takes_time
from fracfp.coefficients.interpolants import replaceable
from fracfp.coefficients.sampling import require_finite_values
from fracfp.coefficients.separation import is_uniform
from fracfp.coefficients.time_symbol import BySpecies, SolutionSymbol
from fracfp.model.boundary import Coefficient, Influx, Membrane, Periodic, ZeroFlux
from fracfp.model.problem import PointMass, PointSource, Problem, may_name_u
from fracfp.model.reactions import OneWay
from fracfp.space.elements import Elements
from fracfp.space.exchange import ExchangeWall
from fracfp.space.limits import node_means
from fracfp.space.membranes import MembraneWall
from fracfp.space.parts import BoundaryPart, resolve_parts
from fracfp.space.periodic import Period
from fracfp.space.points import basis_at
from fracfp.space.ties import ties_for
from fracfp.space.waits import Waits
from fracfp.space.walls import ValueWall, Wall
from fracfp.time.kernel import PowerLaw
from fracfp.time.nodal import NodalKernels

# The linear step keeps a history, and a copy of each matrix, for each of up to this many kernels.
_MOST_KERNELS = 4


@dataclass(frozen=True)
class WeakSource:
    """A source that is given as its load vector over a step, `load(t0, t1)`.

    The paper's tests use it.
    """

    load: Callable[[float, float], np.ndarray]


@dataclass(frozen=True)
class Shared:
    """What the species of a problem have in common.

    Attributes:
        plain: The continuous space.
        symbols: The symbol for the density of each species, by name.
        reactions: Each direction of a reaction, with its rate.
    """

    whole: Problem
    plain: Elements
    symbols: dict[str, SolutionSymbol]
    reactions: dict[OneWay, Field]


class Spaces(NamedTuple):
    """The `space` of the unknowns, and the same space with no nodes joined across the `period`."""

    space: Elements
    unjoined: Elements
    period: Period | None


class Data:
    """The kernels, the fields and the walls of one species. A field that it lacks is None.

    The fields decide where the space is broken. So all that needs the space is added by `place`.

    Attributes:
        problem: The problem of this species on its own.
        name, stated: Its name and its `Species`. A problem without species has "" and None.
        symbol, symbols: The symbol for its density, and that of every species by name.
        caputo: Whether the equation has the Caputo form.
        diffuses, moves: Whether κ is not simply 0, and whether that is so or there is a force.
        coupled: Whether its steps need Newton's method. They do if there are species, if anything
            depends on u, if the rate at which waiting walkers die is not one number, and if the
            waits vary in a way that the linear step cannot take.
        decay: That number, if the steps are not coupled.
        sinks: The sink, and in the Caputo form a decay that does not depend on u, which acts there
            as a sink.
        deaths, births: Any other decay, and the sources that depend on u.
        reactions: Each direction of a reaction that changes this species, with its rate.
        reacts: Whether the problem has any reaction.
        parts: The parts of its boundary. `cut_facets` are the global numbers of its membranes'.
        space, unjoined, period: As in `Spaces`.
        kernels, kernel: The kernel of each node, and the one with the least exponent.
        ties: What keeps Du continuous, if the space is broken where this species has no membrane.
        energy_limits: The limits of the energy (see `limits.py`), if it jumps.
        levels: The energy at each unknown if it jumps, and otherwise zeros.
        capacity, theta: The capacity, and θ as an expression, which is 1 if there is none.
        axes: The axes along which the problem is periodic.
        drive: The field that gives the force, whether the user stated a force, a potential or an
            energy.
        landscape: The potential or the energy, if one of those was given.
        force: F in every case, as a UFL expression that contains the `drive`.
        sources: Each source that does not depend on u, with its position if it is a point source.
        initial: The initial data, or None for a point mass.
        baths: The Robin walls that have a value outside.
        unreached: The names of its own walls with a value, if it cannot move and so meet them.
        membranes: The walls that are membranes.
        fixed: The owned unknowns that have Dirichlet values.
        constrained: Whether any rank has such unknowns.
    """

    def __init__(self, problem: Problem, name: str, shared: Shared) -> None:
        self.problem, self.name, self.stated = problem, name, shared.whole.species.get(name)
        self.symbols, self.symbol = shared.symbols, shared.symbols[name]
        self.reactions = {one: k for one, k in shared.reactions.items() if name in one.changes}
        self.reacts, self.caputo = bool(shared.reactions), problem.form == "caputo"
        self.diffuses, self.moves = not is_zero(problem.kappa), _moves(problem)
        self.unreached: list[str] = []
        parts, mesh = resolve_parts(problem, must_cover=self.moves), problem.domain.mesh
        cuts = [part.numbers(mesh) for part in parts if isinstance(part.condition, Membrane)]
        self.cut_facets = np.concatenate([np.zeros(0, dtype=np.int64), *cuts])
        self.parts = parts if self.moves else [self._unreached(part) for part in parts]
        self.is_periodic = any(isinstance(part.condition, Periodic) for part in parts)
        self._degree, d = shared.plain.degree, mesh.geometry.dim
        self.waits = Waits(problem, shared.plain)
        self.energy_limits: np.ndarray | None = None

        field = self._field
        self.kappa = field("kappa", problem.kappa, (), (d, d))
        self.capacity = None if problem.capacity is None else field("capacity", problem.capacity)
        self.theta: Expr | int = self.capacity.expr if self.capacity else 1
        self.potential = self.energy = self.drive = self.initial = None
        self.force: Expr | None = None
        if problem.potential is not None and self.moves:
            self.drive = self.potential = field("potential", problem.potential)
            self.force = -gradient(self.potential)
        elif problem.energy is not None and self.moves:
            self.drive = self.energy = field("energy", problem.energy)
            kappa = field("kappa", problem.kappa, (), (d, d), within=self.energy)
            self.force = -(kappa.expr * gradient(self.energy))
        elif problem.force is not None and not is_zero(problem.force) and self.moves:
            self.drive = field("force", problem.force, (d,))
            self.force = self.drive.expr
        self.landscape = self.potential or self.energy
        self.weak_source = problem.source if isinstance(problem.source, WeakSource) else None
        sources = {} if self.weak_source else self._sources(problem.source)
        self.sources = {source: x for source, x in sources.items() if not source.nonlinear}
        self.births = [source for source in sources if source.nonlinear]
        self.sinks = [] if _is_nothing(problem.sink) else [field("sink", problem.sink)]
        self.decay, self.deaths = (
            0.0,
            None if is_zero(problem.decay) else field("decay", problem.decay),
        )
        simple = 1 if self.caputo or self.is_periodic else _MOST_KERNELS
        self.coupled = bool(name or self.nonlinear or self.waits.kinds > simple)
        self._classify_decay()
        if not isinstance(problem.initial, PointMass):
            self.initial = field("initial", problem.initial)

    def place(self, spaces: Spaces) -> None:
        """Build the kernels, the walls and the ties on the space. Collective."""
        self.space, self.unjoined, self.period = space, _, period = spaces
        # Waiting makes no difference to walkers that never jump.
        waits = self.moves or self.sinks or self.caputo
        self.kernels = (
            self.waits.kernels(space, self.decay) if waits else NodalKernels((PowerLaw(1),))
        )
        self.kernel = self.kernels.slowest
        # The Caputo form does not follow any walkers if α varies, and so has no displacement.
        self.axes = period.axes if period and not (self.caputo and self.kernels.varies) else []
        self.walls = [Wall.of(part, self.problem.domain, space) for part in self.parts]
        self.baths = [w for w in self.walls if isinstance(w, ExchangeWall) and w.outside]
        self.membranes = [wall for wall in self.walls if isinstance(wall, MembraneWall)]
        self.fixed = np.zeros(0, dtype=np.int64)
        for wall in self.walls:  # where two Dirichlet walls meet, the earlier one holds
            wall.fix(self.fixed)
            self.fixed = np.append(self.fixed, wall.fixed)
        self.constrained = anywhere(space.comm, self.fixed.size)
        self._values: np.ndarray | None = None
        limits = self.energy_limits
        self.levels = np.zeros(space.size) if limits is None else node_means(space, limits)
        self.ties = (
            ties_for(space, self.cut_facets, self.levels, self.fixed) if self.moves else None
        )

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
        """The vector ⟨θ u(0), v⟩. Collective."""
        space, field = self.space, self.initial
        if field is None:
            return basis_at(space, self.problem.initial.point, "initial.point")
        field.at(0)
        load = space.vector(space.integral(self.theta * field.expr * space.v, extra=3))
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
        return [field for field in fields if field]

    @property
    def rates(self) -> list[Field]:
        """The fields that are evaluated node by node (see `kinetics.py`)."""
        return [*self.births, *filter(None, [self.deaths]), *self.reactions.values()]

    @property
    def coefficients(self) -> list[Field]:
        """The fields that multiply Du, and so enter G. In the Caputo form, the `rates` too."""
        rates = [wall.field for wall in self.walls if isinstance(wall, ExchangeWall | MembraneWall)]
        fields = (self.kappa, self.drive, *self.sinks, *rates, *self.rates * self.caputo)
        return [field for field in fields if field]

    @property
    def nonlinear(self) -> list[Field]:
        """The fields that depend on the solution."""
        return [f for f in (self.kappa, self.drive, *self.rates) if f and f.nonlinear]

    @property
    def conserves(self) -> bool:
        """Whether no mass can enter or leave."""
        changes = self.sources or self.weak_source or self.sinks or self.decay or self.rates
        return not changes and all(wall.reflects for wall in self.walls)

    def _field(
        self, key: str, data: Coefficient, *shapes: tuple[int, ...], within: Field | None = None
    ) -> Field:
        domain, degree = self.problem.domain, self._degree
        u = BySpecies(self.symbols, self.name) if self.name else self.symbol
        return Field(
            key, data, domain, degree, *shapes, within=within, u=u if may_name_u(key) else None
        )

    def _unreached(self, part: BoundaryPart) -> BoundaryPart:
        """Make a wall reflect, for walkers that never move and so never meet it."""
        own = self.stated is None or part.condition in (self.stated.boundary or {}).values()
        if own and isinstance(part.condition, Influx) and not is_zero(part.condition.influx):
            reason = "feeds walkers that cannot move away from it, as kappa is 0; use a source"
            raise InputError(f"boundary.{part.name}", reason)
        given = (vars(part.condition).get(word, 0) for word in ("value", "bath"))
        self.unreached += [part.name] * (own and not all(map(is_zero, given)))
        return part if isinstance(part.condition, Periodic) else replace(part, condition=ZeroFlux())

    def _classify_decay(self) -> None:
        """Move the decay from `deaths` to `sinks` or to `decay`, where a cheaper term can serve."""
        if not self.deaths or self.deaths.nonlinear:
            return
        if self.caputo:
            self.sinks.append(self.deaths)
        elif isinstance(self.problem.decay, float) and not self.coupled:
            self.decay = self.problem.decay
        else:
            self.coupled = True
            return
        self.deaths = None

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


def _moves(problem: Problem) -> bool:
    return not (
        is_zero(problem.kappa) and _is_nothing(problem.force) and _is_nothing(problem.potential)
    )


def _is_nothing(data: Coefficient) -> bool:
    entries = data if isinstance(data, list | tuple) else [data]
    return data is None or (bool(entries) and all(map(is_zero, entries)))


def gradient(field: Field) -> Expr:
    if not ufl.domain.extract_domains(field.expr):
        return ufl.zero(field.mesh.geometry.dim)
    return ufl.algorithms.expand_derivatives(ufl.grad(field.expr))
