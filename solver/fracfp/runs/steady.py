"""A run that solves for the steady state, and writes one row and one frame."""

import contextlib
import time
from typing import Any

import numpy as np

from fracfp.accuracy.solutions import solve_steady
from fracfp.base.parallel import largest
from fracfp.model.problem import Method, Problem
from fracfp.model.species import suffixed
from fracfp.results.disk import writing
from fracfp.results.folder import FIELDS, TABLE, Folder
from fracfp.results.frames import Frames
from fracfp.results.ordering import unknown_ordering
from fracfp.results.output import Output, display_of
from fracfp.results.recorder import CaseRecord
from fracfp.results.table import Table
from fracfp.runs.preparing import prepare
from fracfp.runs.reporting import draw_report, write_errors
from fracfp.stepping.warnings import inspect_sign, warn_of_cuts
from fracfp.time.grids import Graded


class SteadyRun:
    """Creating one solves the problem.

    The row has t = inf, and the frame t = 0. All is collective.
    """

    def __init__(self, problem: Problem, method: Method, output: Output) -> None:
        start = time.perf_counter()
        prepared = prepare(problem, Graded(1, 1), method, output, steady=True)
        setup, self._output = prepared.discrete.setup, output
        system, warnings = setup.system, setup.warnings
        self.solution = solve_steady(prepared.discrete)
        self._row = dict(
            zip(prepared.discrete.observables.names, self.solution.table[0].tolist(), strict=True)
        )
        for name, part in zip(system.names, system.species, strict=True):
            warn_of_cuts(warnings, part)
            if system.nonnegative:
                low, high = (self._row[suffixed(name, kind)] for kind in ("min", "max"))
                inspect_sign(warnings, part, np.inf, low, high, 0)
        self.report = prepared.measure_errors(self.solution)
        self._stats = (
            system.description()
            | {
                "steady": True,
                "steps": 0,
                "history_vectors": 0,
                "warnings": list(warnings.given.values()),
                "seconds": {
                    "total": round(float(largest(system.comm, time.perf_counter() - start)), 3)
                },
            }
            | self.report.stats()
            | display_of(output, problem.symmetry).entries()
        )

    def observables(self) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in self._row.items()}

    def stats(self) -> dict[str, Any]:
        return self._stats

    def to_folder(self, folder: Folder, case: CaseRecord) -> None:
        """Write the row, the frame and the errors. `conclude` must follow."""
        system = self.solution.discrete.system
        space = system.prolongation.target
        folder.clear()
        with writing(space.comm, folder.path / TABLE):
            if space.comm.rank == 0:
                with contextlib.closing(Table(folder.path / TABLE)) as table:
                    table.name(self._row)
                    table.append(self.solution.table)
        if case.text:
            folder.write_case(case.text)
        if self._output.frames:
            frames = Frames(
                folder.path / FIELDS, space, unknown_ordering(space), [0.0], 0, system.names
            )
            frames.open()
            frames.append(map(system.prolongation.values, system.split(self.solution.U)))
        write_errors(folder, self.report, self._stats)

    def conclude(self, folder: Folder) -> None:
        """Draw the report, if it is wanted, and mark the folder as done."""
        draw_report(folder, self._output)
        folder.write_summary("done", self._stats)
