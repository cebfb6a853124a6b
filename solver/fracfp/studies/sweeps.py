"""Running a case over lists of values.

Groups of ranks share the runs, and each run has its own folder.
"""

import csv
import io
import logging
import re
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from itertools import product, takewhile
from math import prod
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomli_w

from fracfp.base.errors import FracfpError, InputError, Interrupted, SolverError
from fracfp.base.logs import filtered
from fracfp.base.parallel import Comm, anywhere, on_root, persistent
from fracfp.base.text import csv_text
from fracfp.case.case import Case, open_case
from fracfp.case.text import parse_toml, write_toml
from fracfp.results.disk import write_bytes, writing
from fracfp.results.folder import CASE, Folder
from fracfp.results.loading import load
from fracfp.results.stored import Stored
from fracfp.runs.stopping import Stop
from fracfp.runs.transient import TransientRun

log = logging.getLogger("fracfp")

TABLE, PICTURE = "sweep.csv", "sweep.png"
MOST_RUNS = 10_000
_LONGEST_NAME = 100


class Sweep:
    """A sweep. Creating one checks all that can be checked without a mesh. All is collective."""

    def __init__(self, case: Case, over: Sequence[str], settings: Sequence[str]) -> None:
        self._comm, self._path, self._settings = case.comm, case.path, settings
        lists = dict(map(_listed, over))
        if len(lists) < len(over):
            raise InputError("--over", "names a key twice; give it one list")
        if (count := prod(map(len, lists.values()))) > MOST_RUNS:
            raise InputError("--over", f"makes {count:,} runs; the limit is {MOST_RUNS:,}")
        self._points = [dict(zip(lists, point, strict=True)) for point in product(*lists.values())]
        for point in self._points:
            changed = case.changed(*_settings(point))
            _ = changed.grid, changed.method

    def run(self, out: Path, resume: bool, overwrite: bool, stop: Stop) -> None:
        comm, folders = self._comm, [out / _folder(point) for point in self._points]
        with Folder(comm, out, resume=False, overwrite=True):
            if resume and overwrite:
                raise InputError("overwrite", "would discard what resume continues; give only one")
            begun = on_root(comm, lambda: any(path.exists() for path in (out / TABLE, *folders)))
            if begun and not (resume or overwrite):
                reason = f"{out} holds an earlier sweep; go on with --resume, or use --overwrite"
                raise InputError("out", reason)
            count = min(comm.size, len(folders))
            colour = comm.rank * count // comm.size
            split = MPI.Intracomm(comm.Split(colour))
            group, errors = persistent(split), {}
            split.Free()
            # Finished runs are visited first. If one refuses to resume, the case has changed.
            done = on_root(comm, lambda: [resume and _has_ended(path) for path in folders])
            for stage in (True, False):
                for i in [i for i in range(len(folders)) if done[i] == stage][colour::count]:
                    try:
                        if not stage and anywhere(group, stop.due()):
                            raise Interrupted("not begun")
                        with _naming(_label(self._points[i])):
                            self._run(group, self._points[i], folders[i], resume, overwrite, stop)
                    except FracfpError as error:
                        errors[i] = error
                errors = {i: e for some in comm.allgather(errors) for i, e in some.items()}
                for i, refusal in sorted(errors.items()) if stage else ():
                    if isinstance(refusal, InputError):
                        raise InputError("", f"{folders[i].name}: {refusal}")
            self._summarise(out, folders, errors)
        if any(isinstance(error, Interrupted) for error in errors.values()):
            reached = f"{len(folders) - len(errors)} of {len(folders)} runs are done"
            raise Interrupted(f"stopped by {stop.cause(comm)}: {reached}; go on with --resume")
        if errors:
            first = errors[min(errors)]
            text = f"{len(errors)} of {len(folders)} runs failed; "
            text += f"{folders[min(errors)].name}: {first}"
            raise InputError("", text) if isinstance(first, InputError) else SolverError(text)

    def _run(
        self,
        group: Comm,
        point: dict[str, str],
        out: Path,
        resume: bool,
        overwrite: bool,
        stop: Stop,
    ) -> None:
        with open_case(group, self._path, [*self._settings, *_settings(point)]) as case:
            parts = case.problem, case.grid, case.method, case.output
            if resume and on_root(group, lambda: _is_done(case, out)):
                return
            with Folder(group, out, resume, overwrite) as folder:
                run = TransientRun(*parts, folder, stop)
                run.to_folder(case.record(out))
                run.conclude()
        stats = run.stats()
        if group.rank == 0:
            log.info(f"{stats['steps']:,} steps in {stats['seconds']['total']:.1f} s")

    def _summarise(self, out: Path, folders: list[Path], errors: dict[int, FracfpError]) -> None:
        comm, text = self._comm, ""
        with writing(comm, out / PICTURE):
            if comm.rank == 0:
                runs = {i: load(f) for i, f in enumerate(folders) if i not in errors}
                rows = [
                    point | {"folder": folders[i].name} | _row(runs.get(i), errors.get(i))
                    for i, point in enumerate(self._points)
                ]
                names = list(dict.fromkeys(name for row in rows for name in row))
                text = csv_text([names, *([row.get(name) for name in names] for row in rows)])
                (out / PICTURE).unlink(missing_ok=True)
                if runs:
                    from fracfp.plots.sheets import drawn  # Matplotlib is slow to import
                    from fracfp.plots.sweeps import sweep_picture

                    labelled = {_label(self._points[i]): run for i, run in runs.items()}
                    drawn(sweep_picture(labelled)).savefig(out / PICTURE)
        write_bytes(comm, out / TABLE, text.encode())


def finished_runs(out: Path) -> dict[str, Stored]:
    """Read the runs that the table of a sweep lists as done, by their labels. Not collective."""
    try:
        rows = list(csv.DictReader(io.StringIO((out / TABLE).read_text("utf-8"), newline="")))
        done = {
            _label(dict(takewhile(lambda item: item[0] != "folder", row.items()))): row["folder"]
            for row in rows
            if row["status"] == "done"
        }
    except (OSError, ValueError, KeyError, csv.Error) as error:
        raise InputError("", f"the sweep in {out} is damaged ({error})") from None
    if not done:
        raise InputError("", f"the sweep in {out} has no finished run")
    return {label: load(out / folder) for label, folder in done.items()}


def _listed(setting: str) -> tuple[str, list[str]]:
    """Parse a setting of --over into its key, and its values as TOML text."""
    key, _, text = (part.strip() for part in setting.partition("="))
    try:
        values = parse_toml(f"values = {text}")["values"]
    except InputError:
        values = None
    if not isinstance(values, list) or not values:
        reason = f'{setting!r} is no key and list, as in "equation.alpha=[0.4, 0.8]"'
        raise InputError("--over", reason)
    return key, list(dict.fromkeys(map(_text, values)))


def _text(value: object) -> str:
    """Write a value as TOML. This text names the run's folder, so its form must not change."""
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_text(k)} = {_text(v)}' for k, v in value.items())}}}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def _settings(point: dict[str, str]) -> list[str]:
    return [f"{key}={value}" for key, value in point.items()]


def _label(point: dict[str, str]) -> str:
    """Name a run by its values. A key loses its section, unless only a number would be left."""
    names = (key if key.startswith("reactions.") else key.partition(".")[2] for key in point)
    return ", ".join(map("{} = {}".format, names, point.values()))


def _folder(point: dict[str, str]) -> str:
    """Name a run's folder by its values, so that a sweep over a longer list finds the finished
    runs.
    """
    name = _label(point).replace(" = ", "=").replace(", ", ",")
    safe = re.sub(r"[^\w.,=+-]+", "_", name)[:_LONGEST_NAME]
    return safe if safe == name else f"{safe}-{zlib.crc32(name.encode()):08x}"


def _naming(label: str) -> AbstractContextManager[None]:
    """Begin each message with the run that it is about."""

    def name(record: logging.LogRecord) -> bool:
        record.msg, record.args = f"{label}: {record.getMessage()}", ()
        return True

    return filtered("fracfp", name)


def _has_ended(out: Path) -> bool:
    with suppress(InputError, OSError):
        return bool(load(out).summary["status"] == "done")
    return False


def _is_done(case: Case, out: Path) -> bool:
    """Tell whether the folder holds a finished run of exactly this case.

    A case that reads files never counts as done. It is resumed instead, which notices if the files
    have changed.
    """
    try:
        summary, saved = load(out).summary, parse_toml((out / CASE).read_text("utf-8"))
    except (InputError, OSError):
        return False
    whole = summary["status"] == "done" and "wall time" not in summary.get("unmeasured", "")
    same = write_toml(saved) == case.record(out).text
    return whole and same and not case.files.named(case.tables)


def _row(run: Stored | None, error: FracfpError | None) -> dict[str, Any]:
    """Return a run's entries in sweep.csv: its status, and each column at the end with
    its error.
    """
    if not run:
        return {"status": "interrupted" if isinstance(error, Interrupted) else "failed"}
    row = {"status": "done", "warnings": len(run.summary["warnings"])}
    for name, values in run.observables.items():
        row[name] = float(values[-1])
        if parts := run.summary["errors"].get(name):
            row[f"{name}.error"] = "" if None in parts.values() else sum(parts.values())
    return row
