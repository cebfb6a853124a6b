"""Showing a run's progress: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fracfp.accuracy.solutions import Progress, silent
from fracfp.base.console import write
from fracfp.base.environment import is_launched
from fracfp.base.parallel import Comm

# The most seconds between two lines of a log; and the least, within a phase after the stepping.
_LONGEST_PAUSE, _SHORTEST_PAUSE = 60, 2


@contextmanager
def showing_progress(comm: Comm, quiet: bool) -> Iterator[Progress]:
    if quiet or comm.rank:
        yield silent
    elif "ipykernel" in type(sys.stdout).__module__:
        try:
            yield _Bar()
        finally:
            print()
    elif sys.stdout.isatty() and not is_launched():  # Open MPI gives a terminal even for a log
        from rich import progress as rich

        columns = rich.BarColumn(), rich.TaskProgressColumn(), rich.TimeElapsedColumn()
        with rich.Progress(*columns, "{task.description}", refresh_per_second=4) as bar:
            tasks: dict[str, rich.TaskID] = {}

            def show(phase: str, share: float, place: str) -> None:
                if phase not in tasks:
                    tasks[phase] = bar.add_task("", total=1)
                bar.update(tasks[phase], completed=share, description=_words(phase, place))

            yield show
    else:
        yield _Lines()


class _Bar:
    """Rewrites one line of a notebook, a few times a second. It needs no widgets."""

    _WIDTH = 30

    def __init__(self) -> None:
        self._last = -float("inf")

    def __call__(self, phase: str, share: float, place: str) -> None:
        if (now := time.monotonic()) - self._last > 0.25 or share == 1:
            self._last, bar, words = now, "█" * int(self._WIDTH * share), _words(phase, place)
            print(f"\r{bar:░<{self._WIDTH}} {share:4.0%}  {words:60}", end="", flush=True)


class _Lines:
    """Prints a line as each later phase begins, and at the tenths of a phase."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()
        self._phase, self._tenth = "", 0

    def __call__(self, phase: str, share: float, place: str) -> None:
        pause = time.monotonic() - self._last
        is_due = int(10 * share) > self._tenth and (not phase or pause > _SHORTEST_PAUSE)
        if is_due or phase != self._phase or pause > _LONGEST_PAUSE:
            self._phase, self._tenth, self._last = phase, int(10 * share), self._last + pause
            seconds = self._last - self._start
            write(sys.stdout, f"{int(100 * share):3d}%  {seconds:6.1f} s  {_words(phase, place)}")


def _words(phase: str, place: str) -> str:
    return f"{phase}: {place}" if phase else place
