"""A run to the steady state: one solve, one row and one frame."""

import contextlib
import time
from typing import Any

import numpy as np

from fracfp.advice import Advice
from fracfp.equilibrium import equilibrium
from fracfp.initial import project
from fracfp.parallel import extremes, largest
from fracfp.problem import Method, Problem
from fracfp.results.disk import writing
from fracfp.results.folder import FIELDS, TABLE, Folder
from fracfp.results.frames import Frames
from fracfp.results.observables import Observables
from fracfp.results.ordering import unknown_ordering
from fracfp.results.output import Output
from fracfp.results.recorder import Origin
from fracfp.results.table import Table
from fracfp.running import write_report
from fracfp.space.preparation import discretise


class SteadyRun:
    """Solves when it is made. The row has t = inf; the frame has time 0. All is collective."""

    def __init__(self, problem: Problem, method: Method, output: Output) -> None:
        start = time.perf_counter()
        ops, survey = discretise(problem, method, 1.0, (), 0)
        self.ops, self._output = ops, output
        observables, advice = Observables(ops, output, 1.0), Advice(ops.comm)
        U0 = project(ops, survey, method.projection, constrain=False)
        advice.review(ops, survey)
        self.U, flows = equilibrium(ops, survey, U0)
        extent = extremes(ops.comm, self.U)
        if survey.nonnegative:
            advice.inspect(ops, np.inf, *extent)
        row = observables.row(np.inf, self.U, flows, extent)
        self._row = dict(zip(observables.names, row, strict=True))
        self._stats = {
            "alpha": problem.alpha,
            "steady": True,
            "unknowns": ops.space.unknowns,
            "steps": 0,
            "ranks": ops.comm.size,
            "peclet": survey.peclet,
            "history_vectors": 0,
            "warnings": list(advice.given.values()),
            "seconds": {"total": round(float(largest(ops.comm, time.perf_counter() - start)), 3)},
        }

    def observables(self) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in self._row.items()}

    def stats(self) -> dict[str, Any]:
        return self._stats

    def to_folder(self, folder: Folder, origin: Origin) -> None:
        space = self.ops.space
        folder.clear()
        with writing(space.comm, folder.path / TABLE):
            if space.comm.rank == 0:
                with contextlib.closing(Table(folder.path / TABLE)) as table:
                    table.append(self._row)
                    table.append(self._row.values())
        if origin.text:
            folder.write_case(origin.text)
        if self._output.frames:
            frames = Frames(folder.path / FIELDS, space, unknown_ordering(space), [0.0], 0)
            frames.open()
            frames.append(self.U)
        folder.write_summary("done", self._stats)
        write_report(folder)
