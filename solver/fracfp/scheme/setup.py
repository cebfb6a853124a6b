"""From a problem to all that its steps need, by way of the checks that must come first."""

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.checks.samples import DataSamples
from fracfp.checks.warnings import WarningLog, review
from fracfp.linear.options import user_options
from fracfp.linear.solver import TOLERANCE, LinearSolver
from fracfp.model.problem import Method, Problem
from fracfp.scheme.initial import InitialData
from fracfp.scheme.positivity import PositiveScheme
from fracfp.scheme.step import Scheme
from fracfp.space.data import Data
from fracfp.space.discretisation import Discretisation
from fracfp.space.elements import Elements
from fracfp.time.compressed import CompressedHistory
from fracfp.time.grids import Grid, known_steps
from fracfp.time.history import FullHistory, History

_FITTED_TOLERANCE = 1e-12  # fitting promises a sign and an equilibrium, which need a tight solve


class Setup:
    """A problem, checked and discretised. Making one refuses bad input. All is collective."""

    def __init__(self, problem: Problem, grid: Grid, method: Method) -> None:
        for key, value, kind in (("problem", problem, Problem), ("method", method, Method)):
            if not isinstance(value, kind):
                raise InputError(key, f"must be a fracfp.{kind.__name__}, got {value!r}")
        self.method, self.comm = method, problem.domain.comm
        _require_ram(problem, method, known_steps(grid))
        space = Elements(problem.domain.mesh, method.degree)
        data = Data(problem, space)
        self.samples = DataSamples(data, space, grid.end)
        self.system = Discretisation(data, space, method.drift, {*grid.breakpoints, grid.end})
        self.initial = InitialData(self.system, self.samples, method.projection)
        self.warnings = WarningLog(self.comm)
        review(self.warnings, self.system, self.samples)

    def scheme(self, constant: bool, nodes: np.ndarray, tolerance: float = TOLERANCE) -> Scheme:
        """The scheme at t = 0, for a constant start or a linear one.

        `nodes` are those that are known ahead, and `tolerance` is that of the linear solves.
        """
        system, U0 = self.system, self.initial.project(constrain=not constant)
        tolerance = min(tolerance, _FITTED_TOLERANCE if system.fitted else TOLERANCE)
        dim, options = system.space.mesh.topology.dim, user_options(self.method.petsc)
        solver = LinearSolver(system.mass, system.fixed, dim, options, tolerance)
        history: History = CompressedHistory(system.kernel, len(U0), nodes)
        if self.method.history == "full":
            history = FullHistory(system.kernel, len(U0))
        kind = PositiveScheme if system.fitted and self.samples.nonnegative else Scheme
        return kind(system, solver, history, U0)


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
