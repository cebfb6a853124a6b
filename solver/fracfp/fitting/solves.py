"""A run's columns at the measured times, as smooth functions of the parameters.

A tolerance would choose other steps and cells for each trial, and differences would show that more
than the parameter. So one run chooses them, and the trials are held to those. All is collective.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fracfp.accuracy.adaptation import retrace
from fracfp.accuracy.solutions import Discrete, Solution, on_nodes, replayed
from fracfp.base.errors import InputError, SolverError
from fracfp.base.parallel import collect_garbage, together
from fracfp.fitting.task import Run, Task, Values
from fracfp.run.transient import TransientRun
from fracfp.scheme.setup import Setup
from fracfp.time.grids import BESIDE
from fracfp.time.nodes import resampled

type Columns = dict[str, np.ndarray]

_ROUGH_STEPS, _ROUGH_SHARE = 150, 0.25  # the fewest of a rough search, and their least share
_MEASURED = ("steps", "cells")  # warnings that the fit replaces by a comparison with the noise


class Solves:
    """`poll` may stop it, on all the ranks at once.

    Attributes:
        t: The times of all the curves, one after another.
        errors: Of the columns in time and in space, if the run that is held has measured them.
        warnings: Those of that run.
        count, failures: Of all the solves; and why each failed that did.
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
        """Run at these values as the case asks, and keep to those steps and cells.

        For a `rough` search, keep to fewer steps, and measure no errors.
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
                    like.t, like.corners, max(_ROUGH_STEPS / like.steps, _ROUGH_SHARE)
                )
                like = on_nodes(run.discrete, like, nodes, lambda: None)
        self._like, self._refinements, self.count = like, run.refinements, self.count + 1
        self._known = {self._key(values): self._comm.bcast(columns_at(like, self.t))}
        assert run.verdict
        table, names = run.verdict.table(), run.discrete.observables.names[1:]
        self.errors = {
            part: {n: np.interp(self.t, table["t"], table[f"{n}.{part}"]) for n in names}
            for part in ("time", "space")
            if table
        }
        given_warnings = run.discrete.setup.warnings.given
        self.warnings = [text for kind, text in given_warnings.items() if kind not in _MEASURED]

    def at(self, trials: Sequence[Values]) -> list[Columns | None]:
        """None for a trial that fails. Those that differ only in what no run reads share one."""
        new = list({self._key(v): v for v in trials if self._key(v) not in self._known}.items())
        comm = self._comm
        self._poll()
        if self._apart:
            with together(comm):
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
        problem, like = run.problem, self._like
        collect_garbage(problem.domain.comm)
        if problem.domain is self._given.problem.domain:
            problem = replace(problem, domain=like.discrete.setup.problem.domain)
        elif self._refinements:
            problem = replace(problem, domain=retrace(problem.domain, self._refinements))
        setup = Setup(problem, run.grid, run.method)
        setup.system.jumps.update(setup.choices.jumps)
        # Where a parameter moves a jump of the data, the nodes move with it.
        nodes, corners = like.t, np.array([0, *sorted(setup.system.jumps)])
        if len(corners) == len(like.corners) and not np.array_equal(corners, like.corners):
            nodes = np.interp(nodes, like.corners, corners)
        if len(corners) != len(like.corners) or not (np.diff(nodes) > 0).all():
            return _whole(run, "never").solution
        poll = (lambda: None) if self._apart else self._poll
        return replayed(Discrete.of(setup, run.output), replace(like, table=nodes[:, None]), poll)

    def _key(self, values: Values) -> tuple[float, ...]:
        return tuple(values[name] for name in self._task.solved)


def columns_at(solution: Solution, t: np.ndarray) -> Columns:
    rows = solution.at(np.minimum(t, solution.t[-1]))
    return dict(zip(solution.discrete.observables.names, rows.T, strict=True)) | {"t": t}


def _whole(run: Run, estimate: str) -> TransientRun:
    whole = TransientRun(run.problem, run.grid, replace(run.method, estimate=estimate), run.output)
    whole.in_memory()
    return whole


@contextmanager
def _silenced() -> Iterator[None]:
    """What a trial warns of says nothing of the optimum."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("fracfp").addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger("fracfp").removeFilter(drop)
