"""A problem, a grid and a method, put together and ready to step."""

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracfp import memory
from fracfp.advice import Advice
from fracfp.errors import InputError, SolverError
from fracfp.initial import is_rough, project
from fracfp.linear.options import user_options
from fracfp.linear.solver import TOLERANCE, LinearSolver
from fracfp.pacing import AdaptivePace, FixedPace
from fracfp.parallel import extremes, total
from fracfp.problem import Method, Problem
from fracfp.space.preparation import discretise
from fracfp.space.watch import Watch, switches
from fracfp.stepping import Scheme, Step
from fracfp.time.compressed import CompressedHistory
from fracfp.time.control import constant_steps
from fracfp.time.grids import Adaptive, Graded, Grid, Nodes
from fracfp.time.history import FullHistory, History


class Simulation:
    """Refuses bad input when it is made, and then advances step by step. All is collective.

    Attributes:
        steps: The number of steps; 0 if they are adaptive.
        constant: Whether the start is constant.
        range: The least and the greatest value of U.
    """

    def __init__(self, problem: Problem, grid: Grid, method: Method) -> None:
        if not isinstance(grid, Graded | Nodes | Adaptive):
            raise InputError("grid", f"must be Graded, Nodes or Adaptive, got {grid!r}")
        self.method, self.comm = method, problem.domain.comm
        nodes = np.zeros(1) if isinstance(grid, Adaptive) else grid.nodes(problem.alpha)
        self.steps = len(nodes) - 1
        self.ops, self.survey = discretise(problem, method, grid.end, grid.breakpoints, self.steps)
        self.advice = Advice(self.comm)
        self.advice.review(self.ops, self.survey)
        self.grid = grid = self._with_switches(grid)
        self._available = memory.available(self.comm)

        # No tolerance can be met in a linear step from rough data.
        follows_data = method.start == "auto" or isinstance(grid, Adaptive)
        self.constant = method.start == "constant" or (
            follows_data and is_rough(self.ops, self.survey)
        )
        U0 = project(self.ops, self.survey, method.projection, constrain=not self.constant)
        self._solver = self._linear_solver()
        history: History = CompressedHistory(problem.alpha, len(U0), nodes)
        if method.history == "full":
            history = FullHistory(problem.alpha, len(U0))
        self.scheme = Scheme(self.ops, self._solver, history, U0)

        self.pace: FixedPace | AdaptivePace
        if isinstance(grid, Adaptive):
            shadow, watch, size = (
                self._companion(U0),
                Watch(self.survey, self.comm),
                self._least_size(U0),
            )
            self.pace = AdaptivePace(self.scheme, shadow, grid, watch, self.constant, size)
        else:
            as_in_paper = method.start == "constant" and problem.alpha <= 0.7
            count = 1 if as_in_paper else constant_steps(problem.alpha, nodes)
            self.pace = FixedPace(self.scheme, nodes, count if self.constant else 0)
        PETSc.garbage_cleanup(self.comm)  # in parallel, dropped matrices wait for this
        self._peak = 0.0
        self._inspect()

    @property
    def finished(self) -> bool:
        return self.scheme.t >= self.grid.end

    def advance(self) -> None:
        scheme, pace = self.scheme, self.pace
        try:
            pace.advance(self._attempt)
        except SolverError as error:
            raise SolverError(f"step {scheme.n + 1}, from t = {scheme.t:.6g}: {error}") from None
        self._inspect()
        if isinstance(self.grid, Adaptive) and isinstance(pace, AdaptivePace):
            self._inspect_accuracy(pace, self.grid.tolerance)
            if 8 * scheme.history.most_held * self.ops.space.unknowns > 0.8 * self._available:
                raise SolverError('the history has filled the memory; use history = "compressed"')

    def stats(self) -> dict[str, Any]:
        stats = {
            "alpha": self.ops.alpha,
            "time": self.scheme.t,
            "unknowns": self.ops.space.unknowns,
            "steps": self.scheme.n,
            "ranks": self.comm.size,
            "start": "constant" if self.constant else "linear",
            "peclet": self.survey.peclet,
            "history_vectors": self.scheme.history.most_held,
            "solver": self._solver.counts(),
            "warnings": list(self.advice.given.values()),
        }
        if isinstance(self.pace, AdaptivePace):
            stats["adaptive"] = {
                "error_estimate": self.pace.error,
                "rejected_steps": self.pace.rejected,
                "estimator_vectors": self.pace.shadow.history.most_held,
            }
        return stats

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        (scheme, vectors), (pace, more) = self.scheme.save(), self.pace.save()
        numbers = {"scheme": scheme, "pace": pace, "peak": self._peak, "advice": self.advice.given}
        return numbers, vectors + more

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self._peak = numbers["peak"]
        self.advice.given = numbers["advice"] | self.advice.given
        return self.scheme.restore(numbers["scheme"]) + self.pace.restore(numbers["pace"])

    def _with_switches(self, grid: Grid) -> Grid:
        """An adaptive grid takes undeclared jumps as breakpoints; a fixed one gets a warning."""
        known = np.array(grid.breakpoints)
        new = [
            t for t in switches(self.survey, self.comm) if not np.isclose(known, t, 5e-13, 0).any()
        ]
        if new and isinstance(grid, Adaptive):
            self.ops.jumps.update(new)
            return replace(grid, breakpoints=sorted([*grid.breakpoints, *new]))
        if new:
            times = ", ".join(map(str, new[:6])) + ", ..." * (len(new) > 6)
            text = f"the data jump at t = {times}, which costs accuracy; list them in breakpoints"
            self.advice.warn("switches", text)
        return grid

    def _linear_solver(self) -> LinearSolver:
        ops = self.ops
        # Fitting promises a sign and an equilibrium, which only a tight solve keeps.
        tolerance = 1e-12 if ops.fitted else TOLERANCE
        if isinstance(self.grid, Adaptive):
            tolerance = min(tolerance, 1e-4 * self.grid.tolerance)
        dim, options = ops.space.mesh.topology.dim, user_options(self.method.petsc)
        return LinearSolver(ops.mass, ops.fixed, dim, options, tolerance)

    def _companion(self, U0: np.ndarray) -> Scheme:
        """A second solution of the same problem, to judge the first by."""
        return Scheme(self.ops, self._solver, CompressedHistory(self.ops.alpha, len(U0)), U0)

    def _attempt(self, t: float, constant: bool) -> Step:
        """A step; with fitted drift, a constant one where only that stays non-negative."""
        scheme = self.scheme
        step = scheme.attempt(t, constant)
        if constant or not (self.ops.fitted and self.survey.nonnegative):
            return step
        low, high = extremes(self.comm, scheme.U + step.W)
        if low >= -1e-12 * max(high, 1e-2 * self._peak):
            return step
        damped = scheme.attempt(t, True)
        if extremes(self.comm, scheme.U + damped.W)[0] < low / 100:
            return step
        if self.steps:
            self.advice.warn(
                "damped",
                f"steps from t = {scheme.t:.3g} are too long to keep u non-negative at second "
                "order, and some were damped; take more steps, or give a tolerance",
            )
        return damped

    def _least_size(self, U0: np.ndarray) -> float:
        """A floor for the size of a solution that may start from nothing, from a coarse run."""
        if not self.ops.data.fed:
            return 0.0
        pilot, size = self._companion(U0), 0.0
        nodes = np.union1d(np.geomspace(1e-8, 1 / 16, 8), np.arange(1, 17) / 16) * self.grid.end
        for t in np.union1d(nodes, self.grid.breakpoints).tolist():
            pilot.accept(pilot.attempt(t, constant=True))
            size = max(size, float(total(self.comm, self.ops.masses @ abs(pilot.U))))
        return 1e-3 * size / self.ops.volume**0.5

    def _inspect(self) -> None:
        self.range = low, high = extremes(self.comm, self.scheme.U)
        self._peak = max(self._peak, high)
        if self.survey.nonnegative:
            self.advice.inspect(self.ops, self.scheme.t, low, max(high, 1e-3 * self._peak))
        for name in self._solver.krylov.unused:
            self.advice.warn(name, f"PETSc did not use the option {name}; check its spelling")

    def _inspect_accuracy(self, pace: AdaptivePace, tolerance: float) -> None:
        if pace.error > 1.8 * tolerance:
            self.advice.warn(
                "tolerance",
                f"by t = {self.scheme.t:.3g} the steps' errors have added up to more than the "
                "tolerance (see error_estimate in the summary); ask for a smaller one",
            )
        if pace.unresolved is not None:
            self.advice.warn(
                "unresolved",
                f"just after t = {pace.unresolved:.6g} u changes faster than floating-point times "
                "resolve, and misses the tolerance there; smooth the data, or raise the tolerance",
            )
