"""Showing a run's progress: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fracfp.base.console import write
from fracfp.base.environment import is_launched
from fracfp.base.parallel import Comm
from fracfp.runs.transient import Progress
from fracfp.stepping.simulation import Simulation


@contextmanager
def showing_progress(comm: Comm, quiet: bool) -> Iterator[Progress | None]:
    if quiet or comm.rank:
        yield None
    elif "ipykernel" in type(sys.stdout).__module__:
        try:
            yield _Bar()
        finally:
            print()
    elif sys.stdout.isatty() and not is_launched():  # Open MPI gives a terminal even for a log
        from rich import progress as rich

        columns = rich.BarColumn(), rich.TaskProgressColumn(), rich.TimeElapsedColumn()
        with rich.Progress(*columns, "{task.description}", refresh_per_second=4) as bar:
            task = bar.add_task("", total=1)
            yield lambda run: bar.update(
                task, completed=run.stepper.progress, description=_words(run)
            )
    else:
        yield _Lines()


class _Bar:
    """Rewrites one line of a notebook, a few times a second. It needs no widgets."""

    _WIDTH = 30

    def __init__(self) -> None:
        self._last = -float("inf")

    def __call__(self, run: Simulation) -> None:
        share, now = run.stepper.progress, time.monotonic()
        if now - self._last > 0.25 or run.finished:
            self._last, bar = now, "█" * int(self._WIDTH * share)
            print(f"\r{bar:░<{self._WIDTH}} {share:4.0%}  {_words(run):40}", end="", flush=True)


class _Lines:
    """Prints a line at each tenth of the run, and at least once a minute."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()
        self._tenth = 0

    def __call__(self, run: Simulation) -> None:
        share, now = run.stepper.progress, time.monotonic()
        if int(10 * share) > self._tenth or now - self._last > 60:
            self._tenth, self._last = int(10 * share), now
            write(sys.stdout, f"{int(100 * share):3d}%  {now - self._start:6.1f} s  {_words(run)}")


def _words(run: Simulation) -> str:
    steps = run.stepper.steps
    return f"step {run.scheme.n}{f'/{steps}' if steps else ''}  t = {run.scheme.t:.4g}"
