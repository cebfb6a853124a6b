"""The files that a case names: their paths, and the measurements in them. All is collective."""

import logging
import os
from collections.abc import Callable, Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from fracfp.base.errors import InputError, require_finite
from fracfp.base.parallel import Comm, on_root, shared_errors
from fracfp.base.text import plain
from fracfp.case.schema import MEASUREMENTS, Tables, keyword, split_key
from fracfp.domain.domain import Domain
from fracfp.measured import images
from fracfp.measured.earlier import EarlierField
from fracfp.measured.functions import Measured, Pixels, Polyline
from fracfp.measured.tables import Table, read_table

log = logging.getLogger("fracfp")

_PATH_KEYS = ("file", "facets", "result")
_NUMERALS = {2: "two", 3: "three", 4: "four", 5: "five"}
_ORIENTATIONS = {
    1: "the first at the lower end",
    2: "columns along x, and the first row at the top of y",
    3: "columns along x, the first row at the top of y, and the first page at the bottom of z",
}


class Files:
    """Reads each file once, and logs what it found there. Paths are relative to the `folder`."""

    def __init__(self, comm: Comm, folder: Path) -> None:
        self._comm, self._folder = comm, folder
        self._read: dict[str, Any] = {}

    def path(self, key: str, name: object) -> Path:
        if not isinstance(name, str) or "\0" in name:
            raise InputError(key, "must be a path in quotes" if name else "is missing; give a path")
        # A word processor may have turned a hyphen into a dash, so both spellings are tried.
        given, retyped = (
            self._folder / os.path.expanduser(text.strip().replace("\\", "/"))
            for text in (name, plain(name))
        )
        return (
            retyped
            if given != retyped and not os.path.exists(given) and os.path.exists(retyped)
            else given
        )

    def named(self, tables: Tables) -> bool:
        """Whether these tables name any file."""
        return any(_paths(tables))

    def rebased(self, tables: Tables, folder: Path) -> Tables:
        """Return a copy of the tables in which each path is relative to another folder."""
        tables = deepcopy(tables)
        for table, key in _paths(tables):
            table[key] = os.path.relpath(self.path(key, table[key]).resolve(), folder.resolve())
        return tables

    def table(self, key: str, entry: dict[str, Any], arguments: int = 0) -> Table:
        """Read a function: two columns, in the order of the first.

        Or read measured points in any order: this many `arguments`, a value, and perhaps its error.
        """
        counts = (arguments + 1, arguments + 2) if arguments else (2,)
        columns = entry.get("columns", [*range(1, counts[0] + 1)] if arguments > 1 else None)
        sheet, listed = entry.get("sheet"), [1, 2] if columns is None else columns
        valid = isinstance(listed, list) and len(listed) in counts
        if not valid or not all(isinstance(c, str) or (type(c) is int and c > 0) for c in listed):
            count = " or ".join(_NUMERALS[n] for n in counts)
            raise InputError(f"{key}.columns", f"must list {count} headers, or numbers from 1")

        def read(path: Path) -> tuple[Table, str]:
            table = read_table(path, columns, None if sheet is None else str(sheet), not arguments)
            return table, table.description

        return self._once(key, entry.get("file"), read, columns, sheet, arguments)

    def film(self, key: str, entry: dict[str, Any]) -> np.ndarray:
        """Read the frames of a film, as they are stored."""
        channel = _channel(key, entry)

        def read(path: Path) -> tuple[np.ndarray, str]:
            frames = np.array(images.read_pixels(path, channel))
            return frames, f"{' x '.join(map(str, frames.shape))} values, by frame, row and column"

        return self._once(key, entry.get("file"), read, channel, "film")

    def function(self, key: str, entry: dict[str, Any]) -> Measured:
        """Read an entry of [data] as a function that formulas can call."""
        outside = keyword(entry.get("outside"), ["hold"])
        if isinstance(outside, str) and outside != "hold":
            raise InputError(f"{key}.outside", 'must be "hold" or a number')
        if outside not in (None, "hold"):
            outside = require_finite(f"{key}.outside", outside)
        pictured = self.path(f"{key}.file", entry.get("file")).suffix.lower() in images.SUFFIXES
        if wrong := sorted(
            entry.keys() & ({"columns", "sheet"} if pictured else {"lower", "upper", "channel"})
        ):
            kinds = ", ".join(images.SUFFIXES)
            reason = "is for tables" if pictured else f"is for images and arrays ({kinds})"
            raise InputError(f"{key}.{wrong[0]}", f"{reason}; leave it out")
        if pictured:
            return self._pixels(key, entry, outside)
        rows = self.table(key, entry).values
        if rows[0, 0] == rows[0, -1]:
            raise InputError(key, "needs rows at two different arguments, to be a function")
        return Polyline(key, rows, outside)

    def earlier(self, key: str, name: object, domain: Domain, species: str) -> EarlierField:
        """Read a species' last field in an earlier run, and check that it covers this domain."""
        path, geometry = self.path(key, name), domain.mesh.geometry
        with shared_errors(domain.comm):
            try:
                if new := (known := repr([path, species])) not in self._read:
                    self._read[known] = EarlierField(path, species)
                if (field := self._read[known]).dim != geometry.dim:
                    raise InputError("", f"is in {field.dim}D, and this mesh in {geometry.dim}D")
                field.require_within(geometry.x)
            except InputError as error:
                raise InputError(key, error.reason) from None
        if new and self._comm.rank == 0:
            state = "" if field.finished else ", of a run that did not finish"
            log.info(f"{key}: the field at t = {field.time:.6g} in {path}{state}")
        return field

    def _pixels(self, key: str, entry: dict[str, Any], outside: float | str | None) -> Pixels:
        channel = _channel(key, entry)

        def read(path: Path) -> tuple[Any, str]:
            values = images.read_image(path, channel)
            shape, span = (
                " x ".join(map(str, values.shape)),
                f"{values.min():g} to {values.max():g}",
            )
            of = "" if channel is None else f" of channel {channel}"
            return values, f"{shape} values{of} from {span}, with {_ORIENTATIONS[values.ndim]}"

        values = self._once(key, entry["file"], read, channel)
        if "upper" not in entry:
            raise InputError(f"{key}.upper", "is missing; give the corner at which the pixels end")
        corners = entry.get("lower", [0] * values.ndim), entry["upper"]
        lower, upper = (tuple(x.tolist()) for x in images.checked_box(key, *corners, values.ndim))
        return Pixels(key, values, lower, upper, outside)

    def _once[T](
        self, key: str, name: object, read: Callable[[Path], tuple[T, str]], *options: object
    ) -> T:
        path = self.path(f"{key}.file", name)
        if (known := repr([path, options])) not in self._read:
            try:
                self._read[known], description = on_root(self._comm, lambda: read(path))
            except InputError as error:
                raise InputError(key, f"{path}: {error}") from None
            if self._comm.rank == 0:
                log.info(f"{key}: {path.name}: {description}")
        return self._read[known]


def _channel(key: str, entry: dict[str, Any]) -> images.Channel:
    if not ((channel := entry.get("channel")) is None or type(channel) in (int, str)):
        raise InputError(f"{key}.channel", 'must be a number from 1, or a name such as "green"')
    return channel


def _paths(tables: Tables) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield each table that names a file, with the key under which it does."""
    equations = [tables.get("equation", {}), *tables.get("species", {}).values()]
    measurements = [entry for kind in MEASUREMENTS for entry in tables.get("fit", {}).get(kind, [])]
    entries = [tables.get("mesh"), *(equation.get("initial") for equation in equations)]
    entries += [*tables.get("data", {}).values(), *measurements]
    for changes in (entry.get("set", {}) for entry in measurements):
        for path, value in changes.items():
            section, *names = split_key(path.casefold())
            if isinstance(value, dict):
                entries.append(value)
            elif section in ("mesh", "data", "equation", "species") and (
                names[-1] in _PATH_KEYS or (section == "data" and len(names) == 1)
            ):
                yield changes, path
    for entry in (entry for entry in entries if isinstance(entry, dict)):
        yield from ((entry, key) for key in _PATH_KEYS if key in entry)
