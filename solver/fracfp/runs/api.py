"""The three ways to a solution: `solve`, `march` and `steady`. Each is collective."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, extremes, single_threaded
from fracfp.model.problem import Method, Problem
from fracfp.results.folder import Folder
from fracfp.results.output import Output, times_within
from fracfp.results.recorder import CaseRecord
from fracfp.runs.preparing import prepare
from fracfp.runs.progress import showing_progress
from fracfp.runs.result import Result, State
from fracfp.runs.steady import SteadyRun
from fracfp.runs.stopping import Stop
from fracfp.runs.transient import TransientRun
from fracfp.stepping.setup import require_kinds
from fracfp.stepping.simulation import Simulation
from fracfp.time.grids import Grid

_METHOD, _OUTPUT = Method(), Output()


def solve(
    problem: Problem,
    grid: Grid,
    method: Method = _METHOD,
    *,
    output: Output = _OUTPUT,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    progress: bool = False,
) -> Result:
    """Solve to the end of the grid, and estimate the errors. Collective.

    Args:
        problem: The equation, with its mesh and its data.
        grid: The time steps: `Graded`, `Adaptive` or `Nodes`.
        method: How to discretise and solve.
        output: What to record. The result keeps the frames for `at` and `plot`, up to 160 MB on
            each rank.
        out: A folder for results and checkpoints. SIGINT and SIGTERM then raise `Interrupted`,
            after a checkpoint. Without one, nothing is written.
        resume: Whether to go on from the folder's checkpoint, if it has one.
        overwrite: Whether to replace earlier results in the folder.
        wall_time: The seconds within which to stop with a checkpoint, and raise `Interrupted`.
        progress: Whether to show a progress bar.
    """
    parts = problem, grid, method, output
    return solve_recorded(
        *parts, out, resume, overwrite, wall_time, progress, lambda _: CaseRecord()
    )


def solve_recorded(
    problem: Problem,
    grid: Grid,
    method: Method,
    output: Output,
    out: str | os.PathLike | None,
    resume: bool,
    overwrite: bool,
    wall_time: float | None,
    progress: bool,
    record: Callable[[Path], CaseRecord],
) -> Result:
    """Do what `solve` does. `record` gives the case to store in a folder."""
    require_kinds(problem, method)
    comm = problem.domain.comm
    if out is None and resume:
        raise InputError("resume", "needs the folder `out` to resume from")
    if out is None and wall_time is not None:
        raise InputError("wall_time", "needs the folder `out` to save the run in")
    with single_threaded(comm), showing_progress(comm, not progress) as show:
        if out is None:
            run = TransientRun(problem, grid, method, output, keep=True)
            run.in_memory(show)
        else:
            with Folder(comm, out, resume, overwrite) as folder, Stop(wall_time) as stop:
                run = TransientRun(problem, grid, method, output, folder, stop, keep=True)
                run.to_folder(record(folder.path), show)
                run.conclude()
    assert run.report
    earlier = dict(zip(run.kept.times, run.kept.values, strict=True))
    return Result(
        run.solution.function(), run.observables(), run.stats(), run.report.table(), earlier
    )


def march(
    problem: Problem, grid: Grid, method: Method = _METHOD, *, times: Sequence[float] | None = None
) -> Iterator[State]:
    """Yield the `State` at t = 0 and after each step. It measures no errors. Collective.

    Args:
        problem, grid, method: As for `solve`.
        times: The times to yield instead. The state is linear in t between two nodes.
    """
    with single_threaded(problem.domain.comm):
        discrete = prepare(problem, grid, method, _OUTPUT).discrete
        simulation = Simulation(discrete.setup, discrete.observables)
        scheme = simulation.scheme
        wanted = deque(times_within(() if times is None else times, grid.end))
        require_unchanged = _guard(simulation)
        while True:
            if times is None:
                wanted.append(scheme.t)
            while wanted and wanted[0] <= scheme.t:
                U = scheme.nodal(t := wanted.popleft())
                ends = np.array([extremes(simulation.comm, x) for x in scheme.pieces(U)])
                simulation.inspect(np.array([t]), *ends.T[:, None])
                yield State(t, simulation.system.function(U))
            if simulation.finished or not (wanted or times is None):
                return
            require_unchanged()
            simulation.advance()


def steady(
    problem: Problem,
    method: Method = _METHOD,
    *,
    output: Output = _OUTPUT,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
) -> Result:
    """Find the state that u tends to: under zero flux, the equilibrium with the initial mass.

    It raises `InputError`, with the reason, where there is none. Collective.

    Args:
        problem, method, output, out, overwrite: As for `solve`.
    """
    require_kinds(problem, method)
    comm = problem.domain.comm
    claim = nullcontext() if out is None else Folder(comm, out, False, overwrite)
    with single_threaded(comm), claim as folder:
        run = SteadyRun(problem, method, output)
        if folder:
            run.to_folder(folder, CaseRecord())
            run.conclude(folder)
    return Result(run.solution.function(), run.observables(), run.stats())


def _guard(simulation: Simulation) -> Callable[[], None]:
    """Return a function that refuses to go on if the user has changed the data or the mesh.

    The data are assembled only once, so such a change would otherwise be ignored in silence.
    """
    fields = [s.field for part in simulation.system.species for s in part.samples.samplers.values()]
    held = [(field.key, live, live.copy()) for field in fields for live in field.ingredients()]
    x = simulation.system.space.mesh.geometry.x
    held.append(("domain", x, x.copy()))

    def require_unchanged() -> None:
        keys = [key for key, live, copy in held if live.tobytes() != copy.tobytes()]
        if anywhere(simulation.comm, keys):
            key = next(chain.from_iterable(simulation.comm.allgather(keys)))
            remedy = (
                "a mesh must stay still" if key == "domain" else "give it as a function of (x, t)"
            )
            raise InputError(key, f"was changed during the march; {remedy}")

    return require_unchanged
