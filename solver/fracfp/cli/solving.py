"""`fracfp run` and `fracfp steady`."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fracfp.base.console import speaker
from fracfp.base.parallel import Comm
from fracfp.case.case import open_case
from fracfp.model.species import suffixed
from fracfp.results.folder import REPORT, Folder
from fracfp.results.output import Output
from fracfp.runs.progress import showing_progress
from fracfp.runs.steady import SteadyRun
from fracfp.runs.stopping import Stop
from fracfp.runs.transient import TransientRun


def run(comm: Comm, args: Namespace) -> None:
    say, out = speaker(comm, args.quiet), args.out or Path(f"{args.case.stem}-results")
    with (
        Stop(args.wall_time, args.started) as stop,
        open_case(comm, args.case, args.set) as case,
        Folder(comm, out, args.resume, args.overwrite) as folder,
    ):
        grid, method = case.grid, case.method  # the quick checks, before the mesh
        run = TransientRun(case.problem, grid, method, case.output, folder, stop)
        unknowns, ranks = (
            run.simulation.system.unknowns,
            f"{comm.size} rank{'s' * (comm.size > 1)}",
        )
        say(f"{args.case}: {unknowns:,} unknowns on {ranks}{', resuming' * folder.resumable}")
        with showing_progress(comm, args.quiet) as progress:
            run.to_folder(case.record(out), progress)
        stats = run.stats()
        seconds = stats["seconds"]["total"]
        say(f"done: {stats['steps']:,} steps in {seconds:.1f} s. At t = {grid.end:g}:")
        assert run.report
        say("\n".join(run.report.lines()))
        _conclude(run.conclude, say, out, case.output)


def steady(comm: Comm, args: Namespace) -> None:
    say, out = speaker(comm, args.quiet), args.out or Path(f"{args.case.stem}-steady-results")
    with (
        open_case(comm, args.case, args.set) as case,
        Folder(comm, out, False, args.overwrite) as folder,
    ):
        run = SteadyRun(case.problem, case.method, case.output)
        run.to_folder(folder, case.record(out))
        row, ranges = run.observables(), []
        for name in run.solution.discrete.system.names:
            low, high = (row[suffixed(name, kind)][0] for kind in ("min", "max"))
            ranges.append(f"{name or 'u'} from {low:.4g} to {high:.4g}")
        say(f"steady state, with {', '.join(ranges)}:")
        say("\n".join(run.report.lines()))
        _conclude(partial(run.conclude, folder), say, out, case.output)


def _conclude(conclude: Callable[[], None], say: Callable, out: Path, output: Output) -> None:
    if output.report:
        say("drawing the report")
    conclude()
    say(f"see {out / REPORT if output.report else out}")
