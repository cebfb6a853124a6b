"""A run's columns at the measured times, as smooth functions of the parameters.

With a tolerance, each trial would choose its own steps and cells, and finite differences would show
those changes more than the parameter's. So one run chooses the steps and the cells, and the trials
are held to them. All is collective.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fracfp.accuracy.adaptation import repeat_refinements
from fracfp.accuracy.solutions import DiscreteProblem, Solution, replay, solve_on_nodes
from fracfp.base.errors import InputError, SolverError
from fracfp.base.parallel import collect_garbage, shared_errors
from fracfp.fitting.task import Run, Task, Values
from fracfp.run.transient import TransientRun
from fracfp.stepping.setup import Setup
from fracfp.time.grids import BESIDE
from fracfp.time.nodes import resampled

type Columns = dict[str, np.ndarray]

# The first round uses fewer steps than the run, but at least this many and at least this fraction
# of them.
_ROUGH_STEPS, _ROUGH_SHARE = 150, 0.25
# These warnings of the run are replaced by a comparison with the noise.
_MEASURED = ("steps", "cells")


class Solves:
    """Solves the trials of a fit, and remembers their results. `poll` may stop it on all ranks.

    Attributes:
        t: The times of all the curves, concatenated.
        errors: The columns' errors in time and in space, if the run that chose the steps measured
            them.
        warnings: The warnings of that run.
        has_fluxes: Whether any column is a flux.
        count: The number of solves so far.
        failures: The reason for each solve that failed.
    """

    def __init__(self, task: Task, poll: Callable[[], None]) -> None:
        self._task, self._comm, self._poll = task, task.comm, poll
        self.t = np.concatenate([curve.t for curve in task.curves])
        self._known: dict[tuple[float, ...], Columns | None] = {}
        self.count = 0
        self.failures: list[str] = []
        self.errors: dict[str, Columns] = {}
        self.warnings: list[str] = []

    def hold(self, values: Values, rough: bool) -> None:
        """Run at these values as the case asks, and hold later trials to that run's steps and
        cells.

        A `rough` round uses fewer steps, and measures no errors.
        """
        self._poll()
        with _silenced():
            self._given = given = self._task.build(values)
            self._apart = given.problem.domain.comm.size < self._comm.size
            if (last := self.t.max()) > given.grid.end * (1 + BESIDE):
                reason = f"lies before the last measured time, {last:.6g}; make it later"
                raise InputError("end", f"{reason}, or give the curve a window")
            run = _whole(given, "never" if rough else "always")
            like = run.solution
            if rough and like.steps > 2 * _ROUGH_STEPS:
                nodes = resampled(
                    like.t, like.breakpoints, max(_ROUGH_STEPS / like.steps, _ROUGH_SHARE)
                )
                like = solve_on_nodes(run.discrete, like, nodes, lambda: None)
        self._like, self._refinements, self.count = like, run.refinements, self.count + 1
        self._known = {self._key(values): self._comm.bcast(columns_at(like, self.t))}
        self.has_fluxes = bool(run.discrete.observables.rates.any())
        assert run.report
        table, names = run.report.table(), [n for n in run.discrete.observables.names if n != "t"]
        self.errors = {
            part: {
                n: np.interp(self.t, table["t"], _from_zero(table[f"{n}.{part}"])) for n in names
            }
            for part in ("time", "space")
            if table
        }
        given_warnings = run.discrete.setup.warnings.given
        self.warnings = [text for kind, text in given_warnings.items() if kind not in _MEASURED]

    def at(self, trials: Sequence[Values]) -> list[Columns | None]:
        """Return the columns for each trial, or None if its solve fails.

        Trials that differ only in parameters that the run does not read share one solve.
        """
        new = list({self._key(v): v for v in trials if self._key(v) not in self._known}.items())
        comm = self._comm
        self._poll()
        if self._apart:
            with shared_errors(comm):
                mine = [(key, self._tried(values)) for key, values in new[comm.rank :: comm.size]]
            found = [pair for some in comm.allgather(mine) for pair in some]
        else:
            found = [(key, self._tried(values)) for key, values in new]
        self.count += len(found)
        self.failures += [outcome for _, outcome in found if isinstance(outcome, str)]
        self._known |= {key: None if isinstance(o, str) else o for key, o in found}
        return [self._known[self._key(values)] for values in trials]

    def solution(self, values: Values) -> Solution:
        with _silenced(), np.errstate(all="ignore"):
            return self._held(self._task.build(values))

    def _tried(self, values: Values) -> Columns | str:
        try:
            return columns_at(self.solution(values), self.t)
        except (InputError, SolverError) as error:
            where = ", ".join(f"{name} = {values[name]:.4g}" for name in self._task.solved)
            return f"at {where}: {error}"

    def _held(self, run: Run) -> Solution:
        """Solve a trial on the steps and the cells that are held."""
        problem, like = run.problem, self._like
        collect_garbage(problem.domain.comm)
        if problem.domain is self._given.problem.domain:
            problem = replace(problem, domain=like.discrete.setup.problem.domain)
        elif self._refinements:
            problem = replace(problem, domain=repeat_refinements(problem.domain, self._refinements))
        setup = Setup(problem, run.grid, run.method)
        setup.system.jumps.update(setup.choices.jumps)
        if not setup.system.earliest:  # a rule that changed between trials would make a jump
            setup.system.averaged = like.discrete.system.averaged
        # Where a parameter moves a jump of the data, the nodes move with it.
        nodes, breakpoints = like.t, np.array([0, *sorted(setup.system.jumps)])
        if len(breakpoints) == len(like.breakpoints) and not np.array_equal(
            breakpoints, like.breakpoints
        ):
            nodes = np.interp(nodes, like.breakpoints, breakpoints)
        if len(breakpoints) != len(like.breakpoints) or not (np.diff(nodes) > 0).all():
            return _whole(run, "never").solution
        poll = (lambda: None) if self._apart else self._poll
        return replay(DiscreteProblem.of(setup, run.output), like, poll, nodes=nodes)

    def _key(self, values: Values) -> tuple[float, ...]:
        return tuple(values[name] for name in self._task.solved)


def columns_at(solution: Solution, t: np.ndarray) -> Columns:
    """Interpolate the columns. A flux at t = 0 is that just before the start, which is 0."""
    rows = solution.at(np.minimum(t, solution.t[-1]))
    rows = np.where((t == 0)[:, None] & solution.discrete.observables.rates, 0, rows)
    return dict(zip(solution.discrete.observables.names, rows.T, strict=True)) | {"t": t}


def _from_zero(errors: np.ndarray) -> np.ndarray:
    """Give no error to a column that has no value in the first row, as a flux has none."""
    return np.append(np.nan_to_num(errors[0]), errors[1:])


def _whole(run: Run, estimate: str) -> TransientRun:
    whole = TransientRun(run.problem, run.grid, replace(run.method, estimate=estimate), run.output)
    whole.in_memory()
    return whole


@contextmanager
def _silenced() -> Iterator[None]:
    """Suppress the log, since the warnings of a trial say nothing about the optimum."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("fracfp").addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger("fracfp").removeFilter(drop)
