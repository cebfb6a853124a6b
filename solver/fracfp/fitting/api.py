"""The public function `fit`, and the folder that it writes. All is collective."""

import inspect
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracfp.base.errors import InputError, Interrupted
from fracfp.base.parallel import anywhere, on_root, single_threaded
from fracfp.base.text import csv_text
from fracfp.case.case import open_case
from fracfp.fitting.cases import task_of
from fracfp.fitting.search import Fitted, Search
from fracfp.fitting.task import Curve, Run, Task, Values, Varied
from fracfp.results.disk import write_bytes, writing
from fracfp.results.folder import Folder
from fracfp.run.stopping import Stop

log = logging.getLogger("fracfp")

FORMAT = 1
RESULT, PICTURE, CURVES = "fit.json", "fit.png", "curves.csv"
_DRAWN = 400  # the number of times at which each curve's model is drawn


def fit(
    model: str | os.PathLike | Callable[..., Sequence[Any]],
    curves: Sequence[Curve] = (),
    vary: Mapping[str, Sequence[float]] | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
) -> Fitted:
    """Fit parameters to measured curves, by bounded least squares.

    `model` is a case file with a `[fit]` table. Or it is a function that takes parameters by name,
    and returns a problem and a grid, and perhaps a method and an output; `vary` then gives each
    parameter its start, its lower and its upper bound. One that the function does not take costs no
    solve. With a folder `out`, it writes what `fracfp fit` does.
    """
    if callable(model):
        return fit_task(_task(model, curves, vary or {}), out, overwrite)
    if curves or vary:
        raise InputError("vary", "and the curves come from the case's [fit]; leave them out")
    with open_case(MPI.COMM_WORLD, Path(model)) as case:
        return fit_task(task_of(case), out, overwrite)


def fit_task(task: Task, out: str | os.PathLike | None, overwrite: bool) -> Fitted:
    with single_threaded(task.comm):
        if out is None:
            fitted = Search(task, lambda _: None, lambda: None).run()
        else:
            with (
                Folder(task.comm, out, resume=False, overwrite=overwrite) as folder,
                Stop() as stop,
            ):
                fitted = _into_folder(task, folder, overwrite, stop)
    for text in fitted.warnings if task.comm.rank == 0 else ():
        log.warning(text)
    return fitted


def _task(model: Callable, curves: Sequence[Curve], vary: Mapping[str, Sequence[float]]) -> Task:
    for name, entry in vary.items():
        if np.shape(entry) != (3,):
            raise InputError(f"vary.{name}", "needs a start, a lower and an upper bound")
    varied = {
        n: Varied.checked(n, start, [*map(float, ends)]) for n, (start, *ends) in vary.items()
    }
    taken = inspect.signature(model).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in taken.values())
    solved = [name for name in vary if takes_any or name in taken]

    def build(values: Values) -> Run:
        parts = model(**{name: values[name] for name in solved})
        if not isinstance(parts, tuple | list) or not 2 <= len(parts) <= len(Run._fields):
            raise InputError(
                "model", "must return a problem and a grid; and a method and an output"
            )
        return Run(*parts)

    comm = build({name: entry.start for name, entry in varied.items()}).problem.domain.comm
    return Task(comm, [curves] if isinstance(curves, Curve) else curves, varied, solved, build)


def _into_folder(task: Task, folder: Folder, overwrite: bool, stop: Stop) -> Fitted:
    comm, path = task.comm, folder.path
    if on_root(comm, (path / RESULT).exists) and not overwrite:
        raise InputError("out", f"{path} holds a fit; choose another folder, or use --overwrite")

    def save(fitted: Fitted) -> None:
        """This is called after each improvement, so that even a killed fit leaves its
        best point.
        """
        if task.case:
            folder.write_case(task.case(search.values, path))
        with writing(comm, path / PICTURE):
            if comm.rank == 0:
                (path / PICTURE).unlink(missing_ok=True)
        write_bytes(comm, path / CURVES, _csv(fitted))
        write_bytes(comm, path / RESULT, _json(fitted))

    def poll() -> None:
        if anywhere(comm, stop.signals):
            raise Interrupted

    search = Search(task, save, poll)
    try:
        fitted = search.run()
    except Interrupted:
        if not search.has_begun:
            raise Interrupted("stopped by a signal before the first solve had ended") from None
        save(search.fitted("interrupted"))
        raise Interrupted(f"stopped by a signal; the best point so far is in {path}") from None
    save(fitted)
    lines = search.lines(_DRAWN)
    with writing(comm, path / PICTURE):
        if comm.rank == 0:
            from fracfp.plots.fits import draw_fit  # Matplotlib is slow to import

            names = [curve.name for curve in task.curves]
            draw_fit(
                fitted.curves, lines, names, ", ".join(stated(fitted).values()), path / PICTURE
            )
    return fitted


def stated(fitted: Fitted) -> dict[str, str]:
    """Format each parameter with its error, as in "alpha = 0.9530 ± 0.0034"."""
    texts = {}
    for name, entry in fitted.parameters.items():
        value, error = entry["value"], entry["error"]
        texts[name] = f"{name} = {value:.4g}"
        if error:
            digits = int(np.floor(np.log10(abs(value) or error)) - np.floor(np.log10(error))) + 2
            texts[name] = f"{name} = {value:#.{np.clip(digits, 2, 12)}g} ± {error:#.2g}"
    return texts


def _json(fitted: Fitted) -> bytes:
    correlation = np.where(np.isnan(fitted.correlation), None, fitted.correlation).tolist()  # type: ignore[call-overload]
    entries = {name: value for name, value in vars(fitted).items() if name != "curves"}
    head = {"format": FORMAT, "version": version("fracfp")}
    return json.dumps(head | entries | {"correlation": correlation}, indent=2).encode() + b"\n"


def _csv(fitted: Fitted) -> bytes:
    rows = [
        [number, *row]
        for number, curve in enumerate(fitted.curves, 1)
        for row in np.column_stack([*curve.values()]).tolist()
    ]
    return csv_text([["curve", *fitted.curves[0]], *rows]).encode()
