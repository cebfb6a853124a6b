"""From the user's `Problem` to a discretised system, from which schemes can be started."""

from collections.abc import Callable

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.linear.krylov import is_small
from fracfp.linear.options import user_options
from fracfp.linear.solver import TOLERANCE, LinearSolver
from fracfp.model.problem import Method, Problem
from fracfp.model.species import naming
from fracfp.reduced.manager import BasisManager, BasisOptions
from fracfp.scheme.base import BaseScheme
from fracfp.scheme.initial import InitialData, starts_rough
from fracfp.scheme.newton import Newton
from fracfp.scheme.positivity import POSITIVE_TOLERANCE, PositiveScheme
from fracfp.scheme.step import Scheme
from fracfp.scheme.stiff import StiffScheme
from fracfp.space.data import Data
from fracfp.space.discretisation import Discretisation
from fracfp.space.elements import Elements
from fracfp.space.landscape import jumps, require_supported
from fracfp.space.samples import DataSamples
from fracfp.space.spaces import data_of, require_one_value
from fracfp.space.system import System
from fracfp.space.typical import set_typical_values
from fracfp.stepping.choices import Choices, choose, extended
from fracfp.stepping.inexact import InexactSolves
from fracfp.stepping.observed import Observed
from fracfp.stepping.warnings import WarningLog
from fracfp.time.compressed import CompressedHistory
from fracfp.time.grids import Adaptive, Grid, known_steps
from fracfp.time.history import FullHistory, History

_LARGE = 10_000  # with fewer unknowns than this, tight solves cost little more than inexact ones


class Setup:
    """A problem that has been checked and discretised. Creating one refuses bad input. Collective.

    Attributes:
        initial: The initial data of each species.
        rough: Whether the run must start with constant steps.
        reusable: The manager of a finished run, whose reduced basis the next scheme will inherit.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        method: Method,
        resumed: tuple[Choices, float] | None = None,
        like: "Setup | None" = None,
    ) -> None:
        """A run that is `resumed` passes the choices that it began with, and its end by then.

        To set up the same problem on another mesh, pass the first setup as `like`; all that does
        not depend on the mesh is then copied.
        """
        require_kinds(problem, method)
        self.problem, self.grid, self.method, self.comm = problem, grid, method, problem.domain.comm
        _require_ram(problem, method, known_steps(grid))
        plain = Elements(problem.domain.mesh, method.degree, problem.symmetry)
        species = _sampled(data_of(problem, plain, grid.end), grid.end, like)
        self._landscape_jumps: list[bool] = (
            like._landscape_jumps if like else _for_each(species, _has_jump_to_resolve)
        )
        self.rough: bool = (
            like.rough if like else any(self._landscape_jumps + _for_each(species, starts_rough))
        )
        self.choices: Choices
        if resumed:
            self.choices = extended(resumed[0], species, method, resumed[1])
        else:
            self.choices = like.choices if like else choose(species, grid, method, self.rough)
        self.system: System = self._discretised(
            species, set(like.system.jumps if like else {*grid.breakpoints, grid.end})
        )
        self.system.averaged = self.choices.averaged
        self.initial = [InitialData(part, method.projection) for part in self.system.species]
        self.warnings = WarningLog(self.comm)
        self.reusable: BasisManager | None = None

    @property
    def user_rtol(self) -> float | None:
        """The relative tolerance that the user has set for the linear solves, if any."""
        return user_options(self.method.petsc).get("ksp_rtol")

    def scheme(
        self,
        constant: bool,
        nodes: np.ndarray,
        observed: Observed,
        tolerance: float | None = None,
        auxiliary: bool = False,
    ) -> BaseScheme:
        """Create a solution at t = 0, for a `constant` start or a linear one.

        `nodes` are the time nodes, as far as they are known in advance. `tolerance` may tighten
        that of the linear solves.

        An `auxiliary` solution serves only to estimate errors. It uses the default history and
        solver whatever the user chose, and its `tolerance` may also be looser than usual.
        """
        U0 = np.concatenate([own.project(constrain=not constant) for own in self.initial])
        system, with_sign = self.system.species[0], bool(self.system.species[0].scharfetter_gummel)
        usual = POSITIVE_TOLERANCE if with_sign else TOLERANCE
        tolerance = tolerance if auxiliary and tolerance else min(tolerance or usual, usual)
        with_rates = bool(observed.rates.any())
        options = {} if auxiliary else user_options(self.method.petsc)
        if self.system.kinetics:
            newton = Newton(self.system, options, tolerance)
            newton.solver.krylov.find_lattice = self.system.lattice
            on_mesh = BasisManager(newton.solver, system.balance, None)
            return StiffScheme(self.system, on_mesh, newton, U0, with_rates)
        full = self.method.history == "full" and not auxiliary
        manager, self.reusable = self.reusable, None
        if not manager:
            solver = LinearSolver(system.mass, system.fixed, system.space.dim, options, tolerance)
            solver.krylov.find_lattice = self.system.lattice
            manager = BasisManager(solver, system.balance, None if full else _basis_options(system))
        histories: list[History] = [
            FullHistory(kernel, len(U0)) if full else CompressedHistory(kernel, len(U0), nodes)
            for kernel in system.kernels.members
        ]
        kind = PositiveScheme if with_sign and system.samples.nonnegative else Scheme
        return kind(system, manager, histories, U0, with_rates)

    def inexact_solves(
        self, scheme: BaseScheme, observed: Observed, auxiliary: bool, inexactness: float
    ) -> InexactSolves:
        """Return what adjusts the tolerance of a scheme's solves, where that is safe and pays.

        It does not pay in Newton's method. A flux is a difference quotient, and would magnify the
        errors; and fitted drift needs tight solves to keep the sign of u. `inexactness` is a factor
        on the tolerances of `inexact.py`; with 0, the solver keeps its own.
        """
        system, krylov = self.system, scheme.manager.solver.krylov
        tight = system.kinetics or scheme.with_rates or system.species[0].scharfetter_gummel
        chosen = krylov.options or (self.method.history == "full" and not auxiliary)
        scheme.manager.solver.inexact = 0.0
        large = system.space.unknowns * max(inexactness, 1) >= _LARGE  # looser ones pay sooner
        loose = large and not (tight or chosen or krylov.direct)
        controlled = isinstance(self.grid, Adaptive)
        return InexactSolves(system, observed, loose * inexactness, controlled)

    def _discretised(self, species: list[DataSamples], jump_times: set[float]) -> System:
        method, space = self.method, species[0].data.space
        point_mass = any(own.data.initial is None for own in species)
        lump = self.choices.lump or (point_mass and method.degree == 1)
        # Interpolating matrices in time pays only in a reduced basis.
        on_mesh = is_small(space.unknowns, space.dim) or species[0].data.coupled
        horizon = 0.0 if on_mesh or method.history == "full" else self.grid.end

        def discretised(samples: DataSamples) -> Discretisation:
            data, rough = samples.data, self._landscape_jumps[species.index(samples)]
            rough |= data.energy_limits is not None
            require_supported(data, samples, rough)
            require_one_value(samples)
            jumps, fitted = rough and bool(data.energy), method.drift == "fitted"
            return Discretisation(data, jumps, fitted, lump, jump_times, samples, horizon)

        return System(_for_each(species, discretised))


def _sampled(species: list[Data], end: float, like: Setup | None) -> list[DataSamples]:
    set_typical_values(species, end)
    found = []
    for i, data in enumerate(species):
        with naming(data.name, data.stated):
            found.append(
                DataSamples(data, end, like.system.species[i].samples.timelines if like else None)
            )
    return found


def _for_each[T](species: list[DataSamples], function: Callable[[DataSamples], T]) -> list[T]:
    """Call a function for each species, and have its errors name that species."""
    found = []
    for samples in species:
        with naming(samples.data.name, samples.data.stated):
            found.append(function(samples))
    return found


def _basis_options(system: Discretisation) -> BasisOptions:
    if system.scharfetter_gummel:  # a basis would not keep the sign of u
        return BasisOptions()
    return BasisOptions(True, system.samples.diffuses_evenly, system.kernels.shares)


def _has_jump_to_resolve(samples: DataSamples) -> bool:
    """Tell whether the energy jumps.

    A jump of a potential matters here only with periodic walls.
    """
    return bool(samples.data.energy or samples.data.period) and jumps(samples.data, samples)


def require_kinds(problem: Problem, method: Method) -> None:
    for key, value, kind in (("problem", problem, Problem), ("method", method, Method)):
        if not isinstance(value, kind):
            raise InputError(key, f"must be a fracfp.{kind.__name__}, got {value!r}")


def footprint(problem: Problem, method: Method, steps: int) -> tuple[int, float, float]:
    """Estimate a run's unknowns, its peak memory in bytes, and the bytes that a full
    history adds.
    """
    topology = problem.domain.mesh.topology
    dim, cells = topology.dim, topology.index_map(topology.dim).size_global
    nodes, count = topology.index_map(0).size_global * method.degree**dim, len(problem.species) or 1
    history = 8.0 * nodes * steps * (method.history == "full" and not problem.species)
    return count * nodes, ram.needed(cells, nodes, dim, method.degree, count), history


def _require_ram(problem: Problem, method: Method, steps: int) -> None:
    limit = ram.available(problem.domain.comm)
    unknowns, size, history = footprint(problem, method, steps)
    ram.require("degree", f"{unknowns:,} unknowns", size, limit, "lower it, or use fewer cells")
    what = f"the full history of {steps:,} steps"
    ram.require("history", what, size + history, limit, 'use "compressed"')
