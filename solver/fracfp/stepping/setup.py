"""From the user's `Problem` to a discretised system, from which schemes can be started."""

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes
from fracfp.linear.krylov import is_small
from fracfp.linear.options import user_options
from fracfp.linear.solver import TOLERANCE, LinearSolver
from fracfp.model.problem import Method, Problem
from fracfp.reduced.manager import BasisManager, BasisOptions
from fracfp.scheme.initial import InitialData, starts_rough
from fracfp.scheme.positivity import POSITIVE_TOLERANCE, PositiveScheme
from fracfp.scheme.step import Scheme
from fracfp.space.data import Data
from fracfp.space.discretisation import Discretisation
from fracfp.space.elements import Elements
from fracfp.space.landscape import jumps, prolongation_of
from fracfp.space.samples import DataSamples
from fracfp.stepping.choices import Choices, choose, extended
from fracfp.stepping.observed import Observed
from fracfp.stepping.warnings import WarningLog
from fracfp.time.compressed import CompressedHistory
from fracfp.time.grids import Grid, known_steps
from fracfp.time.history import FullHistory

_CONTRAST = 100  # κ counts as uniform in strength if it varies by less than this factor


class Setup:
    """A problem that has been checked and discretised. Creating one refuses bad input. Collective.

    Attributes:
        samples: What is known of the data: their ranges, and their behaviour in time.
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
        data = Data(problem, Elements(problem.domain.mesh, method.degree, problem.symmetry))
        samples = DataSamples(data, grid.end, like.samples.timelines if like else None)
        self.samples: DataSamples = samples
        self._landscape_jumps: bool = (
            like._landscape_jumps if like else _has_jump_to_resolve(data, samples)
        )
        self.rough: bool = (
            like.rough if like else self._landscape_jumps or starts_rough(data, samples)
        )
        self.choices: Choices
        if resumed:
            self.choices = extended(resumed[0], data, samples, method, resumed[1])
        else:
            self.choices = like.choices if like else choose(data, samples, grid, method, self.rough)
        jump_times = like.system.jumps if like else {*grid.breakpoints, grid.end}
        lump = self.choices.lump or (data.initial is None and method.degree == 1)
        small = is_small(data.space.unknowns, data.space.dim)
        # Interpolating matrices in time pays only in a reduced basis.
        interpolate_until = 0.0 if small or method.history == "full" else grid.end
        self.system: Discretisation = Discretisation(
            data,
            prolongation_of(data, samples, self._landscape_jumps),
            method.drift,
            lump,
            jump_times,
            samples,
            interpolate_until,
        )
        self.system.averaged = self.choices.averaged
        self.initial = InitialData(self.system, samples, method.projection)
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
    ) -> Scheme:
        """Create a solution at t = 0, for a `constant` start or a linear one.

        `nodes` are the time nodes, as far as they are known in advance. `tolerance` may tighten
        that of the linear solves.

        An `auxiliary` solution serves only to estimate errors. It uses the default history and
        solver whatever the user chose, and its `tolerance` may also be looser than usual.
        """
        system, U0 = self.system, self.initial.project(constrain=not constant)
        usual = POSITIVE_TOLERANCE if system.scharfetter_gummel else TOLERANCE
        tolerance = tolerance if auxiliary and tolerance else min(tolerance or usual, usual)
        dim, options = system.space.dim, user_options(self.method.petsc)
        options = {} if auxiliary else options
        full = self.method.history == "full" and not auxiliary
        manager, self.reusable = self.reusable, None
        if not manager:
            solver = LinearSolver(system.mass, system.fixed, dim, options, tolerance)
            manager = BasisManager(solver, system.balance, None if full else self._basis_options())
        kernel, size = system.kernel, len(U0)
        history = FullHistory(kernel, size) if full else CompressedHistory(kernel, size, nodes)
        kind = PositiveScheme if system.scharfetter_gummel and self.samples.nonnegative else Scheme
        return kind(system, manager, history, U0, with_rates=bool(observed.rates.any()))

    def _basis_options(self) -> BasisOptions:
        # A basis would not keep the sign of u, and nonlinear terms are assembled on the mesh.
        if self.system.scharfetter_gummel or self.system.nonlinear:
            return BasisOptions()
        samples = self.samples
        even = samples.ranges["kappa"][1] < _CONTRAST * extremes(self.comm, samples.kappa)[0]
        return BasisOptions(reducible=True, diffusive=even and not samples.degenerate)


def _has_jump_to_resolve(data: Data, samples: DataSamples) -> bool:
    """Tell whether the energy jumps.

    A jump of a potential matters here only with periodic walls.
    """
    return bool(data.energy or data.period) and jumps(data, samples)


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
    unknowns = topology.index_map(0).size_global * method.degree**dim
    history = 8.0 * unknowns * steps * (method.history == "full")
    return unknowns, ram.needed(cells, unknowns, dim, method.degree), history


def _require_ram(problem: Problem, method: Method, steps: int) -> None:
    limit = ram.available(problem.domain.comm)
    unknowns, size, history = footprint(problem, method, steps)
    ram.require("degree", f"{unknowns:,} unknowns", size, limit, "lower it, or use fewer cells")
    what = f"the full history of {steps:,} steps"
    ram.require("history", what, size + history, limit, 'use "compressed"')
