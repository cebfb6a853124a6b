"""The three ways to a solution: `solve`, `march` and `steady`. Each is collective."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, extremes, single_threaded
from fracfp.model.problem import Method, Problem
from fracfp.results.folder import Folder
from fracfp.results.output import Output, times_within
from fracfp.results.pickling import HoldsFunction
from fracfp.results.recorder import CaseRecord
from fracfp.run.preparing import prepare
from fracfp.run.steady import SteadyRun
from fracfp.run.stopping import Stop
from fracfp.run.transient import TransientRun
from fracfp.stepping.simulation import Simulation
from fracfp.time.grids import Grid

_METHOD, _OUTPUT = Method(), Output()


@dataclass(frozen=True, eq=False)
class State(HoldsFunction):
    """The solution `u` at time `t`. Each state has its own function, which is yours to keep.

    If there are species, `u` maps each name to its function.
    """

    t: float
    u: Any


@dataclass(frozen=True, eq=False)
class Result(HoldsFunction):
    """The final `u`, the columns of observables.csv, and the entries of summary.json.

    If there are species, `u` maps each name to its function.
    """

    u: Any
    observables: dict[str, np.ndarray]
    stats: dict[str, Any]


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
) -> Result:
    """Solve to the end of the grid.

    With a folder `out`, write results and checkpoints there; SIGINT and SIGTERM then raise
    `Interrupted` after a checkpoint. `resume` goes on from the folder's checkpoint, or starts
    afresh if there is none yet. `overwrite` replaces earlier results. With `wall_time`, the run
    stops likewise before that many seconds have passed.
    """
    comm = problem.domain.comm
    if out is None and resume:
        raise InputError("resume", "needs the folder `out` to resume from")
    if out is None and wall_time is not None:
        raise InputError("wall_time", "needs the folder `out` to save the run in")
    with single_threaded(comm):
        if out is None:
            run = TransientRun(problem, grid, method, output)
            run.in_memory()
        else:
            with Folder(comm, out, resume, overwrite) as folder, Stop(wall_time) as stop:
                run = TransientRun(problem, grid, method, output, folder, stop)
                run.to_folder(CaseRecord())
    return Result(run.solution.function(), run.observables(), run.stats())


def march(
    problem: Problem, grid: Grid, method: Method = _METHOD, *, times: Sequence[float] | None = None
) -> Iterator[State]:
    """Yield the state at t = 0 and after each step; or at `times`, linearly between nodes.

    It measures no errors: `solve` does.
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
    """The state that u tends to: under zero flux, the equilibrium with the initial mass.

    Raises `InputError`, with the reason, where there is none.
    """
    comm = problem.domain.comm
    claim = nullcontext() if out is None else Folder(comm, out, False, overwrite)
    with single_threaded(comm), claim as folder:
        run = SteadyRun(problem, method, output)
        if folder:
            run.to_folder(folder, CaseRecord())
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
