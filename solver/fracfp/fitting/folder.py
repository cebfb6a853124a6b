"""The files of a fit: writing them, and reading them back."""

import io
import json
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm
from fracfp.base.text import csv_text
from fracfp.fitting.fitted import KINDS, Arrays, Fitted, measurements
from fracfp.results.disk import write_bytes, writing
from fracfp.results.display import Display
from fracfp.results.table import parse_table

FORMAT = 2  # which adds profiles and images; a fit of curves alone still has format 1
RESULT, PICTURE, ARRAYS = "fit.json", "fit.png", "fit.npz"
_TABLES = {"curves": "curves.csv", "profiles": "profiles.csv"}
_NUMBERS = ("sum_of_squares", "points", "status", "solver_error", "solves", "warnings")
_NEWER_NUMBERS = ("residual_correlation", "aic")


def write_fit(comm: Comm, path: Path, fitted: Fitted) -> None:
    """Write all but the picture. The large arrays wait until the fit has ended. Collective."""
    tables = {name: getattr(fitted, kind) for kind, name in _TABLES.items()}
    with writing(comm, path):
        for name in (PICTURE, ARRAYS, *tables) if comm.rank == 0 else ():
            if not tables.get(name):
                (path / name).unlink(missing_ok=True)
    for name, parts in tables.items():
        if parts:
            write_bytes(comm, path / name, _csv(name.removesuffix("s.csv"), parts))
    if fitted.status != "running":
        write_bytes(comm, path / ARRAYS, _npz(fitted) if comm.rank == 0 else b"")
    write_bytes(comm, path / RESULT, _json(fitted))


def read_fit(path: Path) -> Fitted:
    """Read the folder of a fit, of any release. Not collective."""
    try:
        entries = json.loads((path / RESULT).read_bytes())
        if entries["format"] > FORMAT:
            reason = f"{path} has the newer format {entries['format']}, and this fracfp reads"
            raise InputError("", f"{reason} {FORMAT}; upgrade fracfp")
        arrays: dict[str, Arrays] = defaultdict(dict)
        if (path / ARRAYS).exists():
            with np.load(path / ARRAYS) as file:
                for key, name in (entry.split("_", 1) for entry in file.files):
                    arrays[key][name] = file[f"{key}_{name}"]
        return Fitted(
            entries["parameters"],
            np.array(entries["correlation"], dtype=float),
            **{name: entries[name] for name in _NUMBERS},
            **{name: entries.get(name) for name in _NEWER_NUMBERS},
            curves=_parts(path / _TABLES["curves"]),
            profiles=_parts(path / _TABLES["profiles"]),
            images=[own for key, own in arrays.items() if key.startswith("image")],
            _titles=entries.get("titles", {}),
            _lines={key: own for key, own in arrays.items() if not key.startswith("image")},
            _display=Display.of(entries),
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, BadZipFile) as error:
        raise InputError("", f"the fit in {path} is damaged ({error})") from None


def _json(fitted: Fitted) -> bytes:
    number = FORMAT if any(getattr(fitted, kind) for kind in KINDS[1:]) else 1
    correlation = np.where(np.isnan(fitted.correlation), None, fitted.correlation).tolist()  # type: ignore[call-overload]
    entries = {"format": number, "version": version("fracfp"), "parameters": fitted.parameters}
    entries["correlation"] = correlation
    entries |= {name: getattr(fitted, name) for name in (*_NUMBERS, *_NEWER_NUMBERS)}
    entries |= {"titles": fitted._titles} | fitted._display.entries()
    return json.dumps(entries, indent=2).encode() + b"\n"


def _npz(fitted: Fitted) -> bytes:
    """It holds the arrays of the films, and the lines of the other models."""
    films = {key: own for key, own in measurements(fitted).items() if key.startswith("image")}
    arrays = {f"{k}_{n}": a for k, own in (fitted._lines | films).items() for n, a in own.items()}
    np.savez_compressed(content := io.BytesIO(), allow_pickle=False, **arrays)
    return content.getvalue()


def _csv(heading: str, parts: list[Arrays]) -> bytes:
    rows = [
        [number, *row]
        for number, arrays in enumerate(parts, 1)
        for row in np.column_stack([*arrays.values()]).tolist()
    ]
    return csv_text([[heading, *parts[0]], *rows]).encode()


def _parts(path: Path) -> list[Arrays]:
    if not path.exists():
        return []
    (_, *names), rows = parse_table(path.read_bytes())
    each = (rows[rows[:, 0] == number, 1:] for number in np.unique(rows[:, 0]))
    return [dict(zip(names, own.T, strict=True)) for own in each]
