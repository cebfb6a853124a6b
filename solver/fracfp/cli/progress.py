"""Showing a run's progress: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fracfp.base.parallel import Comm
from fracfp.run.transient import Progress
from fracfp.stepping.simulation import Simulation


def speaker(comm: Comm, quiet: bool = False) -> Callable[[str], None]:
    """Return a function that prints on rank 0 only, and not at all if `quiet` is set."""
    return lambda text: None if quiet or comm.rank else print(text, flush=True)


@contextmanager
def showing_progress(comm: Comm, quiet: bool) -> Iterator[Progress | None]:
    if quiet or comm.rank:
        yield None
    elif sys.stdout.isatty():
        from rich import progress as rich

        columns = rich.BarColumn(), rich.TaskProgressColumn(), rich.TimeElapsedColumn()
        with rich.Progress(*columns, "{task.description}", refresh_per_second=4) as bar:
            task = bar.add_task("", total=1)
            yield lambda run: bar.update(
                task, completed=run.stepper.progress, description=_words(run)
            )
    else:
        yield _Lines()


class _Lines:
    """Prints a line at each tenth of the run, and at least once a minute."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()
        self._tenth = 0

    def __call__(self, run: Simulation) -> None:
        share, now = run.stepper.progress, time.monotonic()
        if int(10 * share) > self._tenth or now - self._last > 60:
            self._tenth, self._last = int(10 * share), now
            print(f"{int(100 * share):3d}%  {now - self._start:6.1f} s  {_words(run)}", flush=True)


def _words(run: Simulation) -> str:
    steps = run.stepper.steps
    return f"step {run.scheme.n}{f'/{steps}' if steps else ''}  t = {run.scheme.t:.4g}"
