"""A whole run: stepping, observing, saving, and stopping cleanly."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from fracfp.accuracy.estimates import Estimate
from fracfp.accuracy.report import ErrorReport
from fracfp.accuracy.solutions import Progress, Solution, silent
from fracfp.base.errors import FracfpError, Interrupted, OutputError
from fracfp.base.parallel import anywhere, anywhere_each, collect_garbage, largest
from fracfp.model.problem import Method, Problem
from fracfp.results.folder import Folder
from fracfp.results.kept import KeptFrames
from fracfp.results.output import Output, display_of
from fracfp.results.recorder import CaseRecord, Recorder, saved_run
from fracfp.runs.preparing import prepare
from fracfp.runs.reporting import draw_report, write_errors
from fracfp.runs.stopping import Stop
from fracfp.stepping.buffer import ObservableBuffer
from fracfp.stepping.observed import positions
from fracfp.stepping.simulation import Simulation
from fracfp.time.grids import Grid, known_steps

_LATEST = 2.0  # the seconds that a row may wait before it is written


class TransientRun:
    """A run in time. Creating one refuses bad input. All methods are collective.

    With a `folder`, it writes its results there, and stops after the first step at which `stop` is
    due.

    Attributes:
        report: The estimated errors, once the run has finished.
        kept: The frames in memory. There are some only if the run is to `keep` them.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        method: Method,
        output: Output,
        folder: Folder | None = None,
        stop: Stop | None = None,
        keep: bool = False,
        tight: bool = False,
    ) -> None:
        """A `tight` run does not loosen its linear solves."""
        self._seconds: dict[str, float] = defaultdict(float)
        self._output, self._folder, self._stop, self._keep = output, folder, stop or Stop(), keep
        with self._timed("setup"):
            known_steps(grid)
            times = output.frame_times(grid.end)
            self._saved = saved_run(folder)
            self._prepared = prepare(
                problem, grid, method, output, saved=self._saved, poll=self._poll
            )
            self.discrete = self._prepared.discrete
            self.refinements = self._prepared.refinements
            self.simulation = Simulation(
                self.discrete.setup, self.discrete.observables, float(not tight)
            )
        self._buffer = ObservableBuffer(self.simulation.scheme, self.discrete.observables)
        self.kept = KeptFrames(self.discrete.system, times if keep else [], grid.end)
        self._rows: list[np.ndarray] = []
        self._final: dict[str, Any] = {}
        self.report: ErrorReport | None = None

    def in_memory(self, progress: Progress = silent) -> None:
        """Run to the end and estimate the errors, without writing anything."""
        self._buffer.add(self.simulation.scheme)
        self._keep_frames()
        while not self.simulation.finished:
            self._step()
            self._keep_frames()
            self._show(progress)
            if self._buffer.tables:
                self._take_rows()
        self._take_rows()
        self._measure_errors(progress)

    def to_folder(self, case: CaseRecord, progress: Progress = silent) -> None:
        """Run to the end, writing rows, frames, checkpoints and errors. `conclude` must follow."""
        folder = self._folder
        assert folder
        try:
            self._record(folder, case, progress)
            if not self.simulation.finished:
                raise Interrupted
            report = self._measure_errors(progress)
        except Interrupted:
            t, cause = self.observables()["t"][-1], self._stop.cause(folder.comm)
            folder.write_summary("interrupted", self.stats() | {"stopped_by": cause})
            reason = f"stopped by {cause} at t = {t:.6g}; resume {folder.path} to go on"
            raise Interrupted(reason) from None
        write_errors(folder, report, self.stats())

    def conclude(self) -> None:
        """Draw the report, if it is wanted, and mark the folder as done."""
        folder = self._folder
        assert folder
        with self._timed("report"):
            draw_report(folder, self._output)
        folder.write_summary("done", self.stats())

    def observables(self) -> dict[str, np.ndarray]:
        return dict(
            zip(self.discrete.observables.names, np.vstack(self._rows).T.copy(), strict=True)
        )

    def stats(self) -> dict[str, Any]:
        seconds = {**self._seconds, "total": sum(self._seconds.values())}
        slowest = largest(self.discrete.setup.comm, list(seconds.values())).round(3).tolist()
        stats = self._final or self.simulation.stats()
        stats |= self.report.stats() if self.report else {}
        stats |= display_of(self._output, self.discrete.setup.problem.symmetry).entries()
        stats["warnings"] = list(self.discrete.setup.warnings.given.values())
        return stats | {"seconds": dict(zip(seconds, slowest, strict=True))}

    def _keep_frames(self) -> None:
        scheme, prolongation = self.simulation.scheme, self.discrete.system.prolongation
        for t in self.kept.due(scheme.t):
            self.kept.add(map(prolongation.values, scheme.pieces(scheme.nodal(t))))

    def _measure_errors(self, progress: Progress) -> ErrorReport:
        with self._timed("estimates"):
            scheme, self._final = self.simulation.scheme, self.simulation.stats()
            self.solution = Solution(
                self.discrete, np.vstack(self._rows), scheme.nodal(), scheme.constant_steps
            )
            if not self.discrete.system.species[0].reassembles:  # or all would be projected again
                self.discrete.setup.reusable = scheme.manager.for_reuse()
            del scheme, self.simulation, self._buffer  # frees memory for the estimates
            collect_garbage(self.discrete.setup.comm)
            try:
                self.report = self._prepared.measure_errors(self.solution, self._poll, progress)
            except Interrupted:
                if anywhere(self.discrete.setup.comm, self._stop.signals):
                    raise
                # The estimates have no checkpoint, so a job that stopped here would never finish.
                reason = (
                    "the errors were not measured: the wall time ran out; resume to measure them"
                )
                self.report = ErrorReport(self.solution, Estimate(unmeasured=reason))
            self.discrete.setup.reusable = None
        return self.report

    def _poll(self) -> None:
        """Raise `Interrupted` during mesh refinement or the error estimates, if it is
        time to stop.
        """
        if self._folder and anywhere(self._folder.comm, self._stop.due()):
            cause = self._stop.cause(self._folder.comm)
            raise Interrupted(f"stopped by {cause} while the mesh was refined")

    def _record(self, folder: Folder, case: CaseRecord, progress: Progress) -> None:
        columns, refinements = self.discrete.observables, self.refinements
        with self._timed("setup"):
            recorder = Recorder(
                folder, self.simulation, self._output, columns, case, refinements, self._saved
            )
        collect_garbage(folder.comm)
        self._rows = [recorder.earlier_rows] if self._saved else []
        with contextlib.closing(recorder):
            try:
                self._record_steps(recorder, progress)
                if self._keep and self.simulation.finished:  # a resumed run has not seen them all
                    frames = recorder.frames
                    self.kept = KeptFrames(
                        self.discrete.system, frames.times, self.simulation.scheme.t
                    )
                    for t in self.kept.times:
                        self.kept.add(frames.read(t))
            except FracfpError as error:
                with contextlib.suppress(FracfpError):
                    if not isinstance(error, OutputError):
                        self._take_rows(recorder)
                with contextlib.suppress(OutputError):
                    folder.write_summary("failed", self.stats() | {"error": str(error)})
                raise

    def _record_steps(self, recorder: Recorder, progress: Progress) -> None:
        simulation, buffer, first = self.simulation, self._buffer, self.simulation.scheme.n
        saved = written = time.monotonic()
        if not self._saved:
            buffer.add(simulation.scheme)
            buffer.flush()  # so that a faulty column is refused before the folder changes
        with self._timed("output"):
            recorder.open(self.stats())
        while True:
            self._show(progress)
            now = time.monotonic()
            flags = now - written > _LATEST, now - saved >= self._output.checkpoint_seconds
            # The wall time leaves each job one step, so that a chain of jobs must come to an end.
            wanted = self._stop.due() and (simulation.scheme.n > first or bool(self._stop.signals))
            late, due, stop = anywhere_each(simulation.comm, *flags, wanted or simulation.finished)
            if buffer.tables or late or due or stop:
                self._take_rows(recorder)
                written = now
            if recorder.frame_is_due:
                with self._timed("output"):
                    recorder.add_frames()
            if due or stop:
                with self._timed("output"):
                    recorder.checkpoint()
                saved = time.monotonic()
            if stop:
                return
            self._step()

    def _show(self, progress: Progress) -> None:
        if progress is not silent:
            scheme, stepper = self.simulation.scheme, self.simulation.stepper
            place = (
                f"step {scheme.n}{f'/{stepper.steps}' if stepper.steps else ''}  t = {scheme.t:.4g}"
            )
            progress("", stepper.progress, place)

    def _step(self) -> None:
        start = time.perf_counter()
        self.simulation.advance()
        stepped = time.perf_counter()
        self._buffer.add(self.simulation.scheme)
        self._seconds["stepping"] += stepped - start
        self._seconds["observables"] += time.perf_counter() - stepped

    def _take_rows(self, recorder: Recorder | None = None) -> None:
        """Evaluate the observables that are waiting in the buffer, check them, and write them."""
        with self._timed("observables"):
            self._buffer.flush()
        while self._buffer.tables:
            self._rows.append(rows := self._buffer.tables.pop(0))
            t, low, high = (
                rows[:, positions(self.discrete.observables, kind)] for kind in ("t", "min", "max")
            )
            self.simulation.inspect(t[:, 0], low, high)
            if recorder:
                with self._timed("output"):
                    recorder.add_rows(rows)

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[phase] += time.perf_counter() - start
