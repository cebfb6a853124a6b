"""A whole run: stepping, observing, saving, and stopping cleanly."""

import contextlib
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fracfp.base.errors import FracfpError, Interrupted, OutputError
from fracfp.base.parallel import largest
from fracfp.model.problem import Method, Problem
from fracfp.results.disk import writing
from fracfp.results.folder import REPORT, Folder
from fracfp.results.loading import load
from fracfp.results.observables import Observables
from fracfp.results.output import Output
from fracfp.results.recorder import CaseRecord, Recorder
from fracfp.scheme.setup import Setup
from fracfp.scheme.simulation import Simulation
from fracfp.time.grids import Grid

type Progress = Callable[[Simulation], None]


class TransientRun:
    """Refuses bad input when it is made. Every method is collective."""

    def __init__(self, problem: Problem, grid: Grid, method: Method, output: Output) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._output = output
        with self._timed("setup"):
            self.simulation = Simulation(Setup(problem, grid, method), grid)
            self._observables = Observables(self.simulation.system, output, grid.end)
            output.frame_times(grid.end)
        self._rows: list[list[float]] = []

    def in_memory(self) -> None:
        self._observe()
        while not self.simulation.finished:
            self._step()

    def to_folder(
        self, folder: Folder, case: CaseRecord, signals: list[int], progress: Progress | None = None
    ) -> None:
        """Run to the end, or to the first step after `signals` gets an entry."""
        names = self._observables.names
        with self._timed("setup"):
            recorder = Recorder(folder, self.simulation, self._output, names, case)
        self._rows = recorder.earlier_rows.tolist()
        with contextlib.closing(recorder):
            try:
                self._record(recorder, signals, progress or (lambda _: None))
            except FracfpError as error:
                with contextlib.suppress(OutputError):
                    folder.write_summary("failed", self.stats() | {"error": str(error)})
                raise
        if not self.simulation.finished:
            folder.write_summary("interrupted", self.stats())
            t = self.simulation.scheme.t
            raise Interrupted(f"stopped by a signal at t = {t:.6g}; resume {folder.path} to go on")
        with self._timed("report"):
            write_report(folder)
        folder.write_summary("done", self.stats())

    def observables(self) -> dict[str, np.ndarray]:
        return dict(zip(self._observables.names, np.array(self._rows).T.copy(), strict=True))

    def stats(self) -> dict[str, Any]:
        seconds = {**self._seconds, "total": sum(self._seconds.values())}
        slowest = largest(self.simulation.comm, list(seconds.values())).round(3).tolist()
        return self.simulation.stats() | {"seconds": dict(zip(seconds, slowest, strict=True))}

    def _record(self, recorder: Recorder, signals: list[int], progress: Progress) -> None:
        simulation, saved = self.simulation, time.monotonic()
        first = [] if self._rows else [self._observe()]
        with self._timed("output"):
            recorder.open(self.stats())
            for row in first:
                recorder.record(row)
        while True:
            progress(simulation)
            due = time.monotonic() - saved >= self._output.checkpoint_seconds
            due, stop = largest(simulation.comm, [due, bool(signals) or simulation.finished])
            if due or stop:
                with self._timed("output"):
                    recorder.checkpoint()
                saved = time.monotonic()
            if stop:
                return
            row = self._step()
            with self._timed("output"):
                recorder.record(row)

    def _step(self) -> list[float]:
        with self._timed("stepping"):
            self.simulation.advance()
        return self._observe()

    def _observe(self) -> list[float]:
        scheme = self.simulation.scheme
        with self._timed("observables"):
            row = self._observables.row(scheme.t, scheme.U, scheme.flows, scheme.extent)
        self._rows.append(row)
        return row

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[phase] += time.perf_counter() - start


def write_report(folder: Folder) -> None:
    """Collective."""
    with writing(folder.comm, folder.path / REPORT):
        if folder.comm.rank == 0:
            from fracfp.plots.report import draw_report  # Matplotlib is slow to import

            draw_report(load(folder.path), folder.path / REPORT)


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in a list, so that a run can save its state before it stops."""
    received: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = {n: signal.signal(n, lambda number, _: received.append(number)) for n in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
