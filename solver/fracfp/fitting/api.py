"""The public function `fit`. All is collective."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracfp.base.errors import InputError, Interrupted
from fracfp.base.logs import printed
from fracfp.base.parallel import Comm, anywhere, on_root, single_threaded
from fracfp.base.settings import flag
from fracfp.case.case import open_case
from fracfp.fitting.cases import task_of
from fracfp.fitting.fitted import Fitted
from fracfp.fitting.folder import PICTURE, RESULT, write_fit
from fracfp.fitting.functions import task_of_function
from fracfp.fitting.measurements import Measurement
from fracfp.fitting.search import Search
from fracfp.fitting.task import Task
from fracfp.results.disk import writing
from fracfp.results.folder import Folder
from fracfp.runs.stopping import Stop

log = logging.getLogger("fracfp")


def fit(
    model: str | os.PathLike | Callable[..., Sequence[Any]],
    curves: Sequence[Measurement] = (),
    vary: Mapping[str, Sequence[float]] | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> Fitted:
    """Fit parameters to measurements, by bounded least squares. Collective.

    Args:
        model: A case file with a [fit] table. Or a function that takes parameters by name, and
            returns a problem and a grid, and perhaps a method and an output.
        curves: For a function, the measurements: each a `Curve`, a `Profile` or a `Film`. Those
            with the same `set` share one run.
        vary: For a function, each parameter's start, lower bound and upper bound, in its own unit.
            One that the function does not take costs no solve.
        out: A folder, into which to write what `fracfp fit` does.
        overwrite: Whether to replace an earlier fit in that folder.
        progress: Whether to print each improvement.
        comm: The ranks that do the fit. By default those of the function's mesh, or all for a case.
            If the function builds on `MPI.COMM_SELF`, they share out the experiments and trials.
    """
    with printed(progress):
        if callable(model):
            return fit_task(task_of_function(model, curves, vary or {}, comm), out, overwrite)
        if curves or vary:
            raise InputError("vary", "and the curves come from the case's [fit]; leave them out")
        with open_case(comm or MPI.COMM_WORLD, Path(model)) as case:
            return fit_task(task_of(case), out, overwrite)


def fit_task(task: Task, out: str | os.PathLike | None, overwrite: bool) -> Fitted:
    with single_threaded(task.comm):
        if out is None:
            search = Search(task, None, lambda: None)
            fitted = search.run()
            fitted = replace(fitted, _lines=search.lines())
        else:
            with (
                Folder(task.comm, out, resume=False, overwrite=overwrite) as folder,
                Stop() as stop,
            ):
                fitted = _into_folder(task, folder, overwrite, stop)
    for text in fitted.warnings if task.comm.rank == 0 else ():
        log.warning(text)
    return fitted


def _into_folder(task: Task, folder: Folder, overwrite: bool, stop: Stop) -> Fitted:
    comm, path = task.comm, folder.path
    if on_root(comm, (path / RESULT).exists) and not overwrite:
        remedy = f"choose another folder, or use {flag('overwrite', 'True')}"
        raise InputError("out", f"{path} holds a fit; {remedy}")

    def save(fitted: Fitted) -> None:
        """This follows each improvement, so that even a killed fit leaves its best point."""
        if task.case:
            folder.write_case(task.case(search.values, path))
        write_fit(comm, path, fitted)

    def poll() -> None:
        if anywhere(comm, stop.signals):
            raise Interrupted

    search = Search(task, save, poll)
    try:
        fitted = search.run()
        fitted = replace(fitted, _lines=search.lines())
    except Interrupted:
        if not search.has_begun:
            raise Interrupted("stopped by a signal before the first solve had ended") from None
        save(search.fitted("interrupted"))
        raise Interrupted(f"stopped by a signal; the best point so far is in {path}") from None
    save(fitted)
    with writing(comm, path / PICTURE):
        if comm.rank == 0:
            fitted.plot().savefig(path / PICTURE)
    return fitted
