"""From a problem to all that its steps need, by way of the checks that must come first."""

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes
from fracfp.checks.landscape import jumps, view_of
from fracfp.checks.samples import DataSamples
from fracfp.checks.warnings import WarningLog
from fracfp.linear.galerkin import Outlook
from fracfp.linear.keeper import Keeper
from fracfp.linear.krylov import is_small
from fracfp.linear.options import user_options
from fracfp.linear.solver import TOLERANCE, LinearSolver
from fracfp.model.problem import Method, Problem
from fracfp.scheme.choices import Choices, choose
from fracfp.scheme.initial import InitialData, is_rough
from fracfp.scheme.positivity import PositiveScheme
from fracfp.scheme.step import Scheme
from fracfp.scheme.stepper import Columns
from fracfp.space.data import Data
from fracfp.space.discretisation import Discretisation
from fracfp.space.elements import Elements
from fracfp.time.compressed import CompressedHistory
from fracfp.time.grids import Grid, known_steps
from fracfp.time.history import FullHistory

_CONTRAST = 100  # of κ, from which its strength in one place says nothing of another
_FITTED_TOLERANCE = 1e-12  # fitting promises a sign and an equilibrium, which need a tight solve


class Setup:
    """A problem, checked and discretised. Making one refuses bad input. All is collective.

    A resumed run gives the `choices` that it began with. A run that checks another on a second
    mesh gives that one as `like`, and takes over from it what does not depend on the mesh.

    Attributes:
        spare: The keeper of a finished run, whose basis serves the next scheme.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        method: Method,
        choices: Choices | None = None,
        like: "Setup | None" = None,
    ) -> None:
        require_kinds(problem, method)
        self.problem, self.grid, self.method, self.comm = problem, grid, method, problem.domain.comm
        _require_ram(problem, method, known_steps(grid))
        data = Data(problem, Elements(problem.domain.mesh, method.degree, problem.symmetry))
        self.samples = samples = DataSamples(data, grid.end)
        if like:
            samples.timelines = like.samples.timelines
        self._stepped: bool = like._stepped if like else self._is_stepped(data)
        self.rough: bool = like.rough if like else self._stepped or is_rough(data, samples)
        self.choices: Choices = choices or (
            like.choices if like else choose(data, samples, grid, method, self.rough)
        )
        corners = like.system.jumps if like else {*grid.breakpoints, grid.end}
        lump = self.choices.lump or (data.initial is None and method.degree == 1)
        small = is_small(data.space.unknowns, data.space.mesh.topology.dim)
        literal = small or method.history == "full"
        self.system: Discretisation = Discretisation(
            data,
            view_of(data, samples, self._stepped),
            method.drift,
            lump,
            corners,
            samples.timelines,
            0.0 if literal else grid.end,
        )
        self.initial = InitialData(self.system, samples, method.projection)
        self.warnings = WarningLog(self.comm)
        self.spare: Keeper | None = None

    def _is_stepped(self, data: Data) -> bool:
        """Whether the energy jumps, or a potential where that bears on a period."""
        return bool(data.energy or data.period) and jumps(data, self.samples)

    def scheme(
        self,
        constant: bool,
        nodes: np.ndarray,
        columns: Columns,
        tolerance: float | None = None,
        checking: bool = False,
    ) -> Scheme:
        """The scheme at t = 0, for a constant start or a linear one.

        `nodes` are those that are known ahead, the `columns` may read the rates of the flows, and
        `tolerance` is that of the linear solves. A scheme for `checking` a run has the default
        history and solver, whatever the run has, and may have looser solves.
        """
        system, U0 = self.system, self.initial.project(constrain=not constant)
        usual = _FITTED_TOLERANCE if system.fitted else TOLERANCE
        tolerance = tolerance if checking and tolerance else min(tolerance or usual, usual)
        dim, options = system.space.mesh.topology.dim, user_options(self.method.petsc)
        options = {} if checking else options
        full = self.method.history == "full" and not checking
        keeper, self.spare = self.spare, None
        if not keeper:
            solver = LinearSolver(system.mass, system.fixed, dim, options, tolerance)
            keeper = Keeper(solver, system.ledger, None if full else self._outlook(len(nodes) - 1))
        kernel, size = system.kernel, len(U0)
        history = FullHistory(kernel, size) if full else CompressedHistory(kernel, size, nodes)
        kind = PositiveScheme if system.fitted and self.samples.nonnegative else Scheme
        return kind(system, keeper, history, U0, rated=bool(columns.rates.any()))

    def _outlook(self, steps: int) -> Outlook:
        if self.system.fitted:
            return Outlook(steps)
        samples = self.samples
        even = samples.ranges["kappa"][1] < _CONTRAST * extremes(self.comm, samples.kappa)[0]
        return Outlook(steps, damped=even and not samples.degenerate, reducible=True)


def require_kinds(problem: Problem, method: Method) -> None:
    for key, value, kind in (("problem", problem, Problem), ("method", method, Method)):
        if not isinstance(value, kind):
            raise InputError(key, f"must be a fracfp.{kind.__name__}, got {value!r}")


def footprint(problem: Problem, method: Method, steps: int) -> tuple[int, float, float]:
    """About how many unknowns and bytes a run takes, and the bytes that a full history adds."""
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
