"""The columns of a measured table, found among its titles, units and gaps. Not collective."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError, suggest
from fracfp.measured.numbers import Cell, decimal_marks, is_missing, is_number, value_of
from fracfp.measured.sheets import Row, Sheet, read_sheet

_TITLES = 200  # the most rows before the data that are searched for the names of the columns
_NUMBERED = re.compile(r"(?:col(?:umn)?\.?\s*)?([0-9]+)\s*[.:)=]\s*(\S.*)", re.IGNORECASE)
_UNIT = re.compile(r"\s*(?:[\[(][^\[(]*[\])]|/\s*\S+)$")


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a table, as the rows of `values`. The first never decreases.

    Attributes:
        lines: The line of the file that each entry came from.
        names: The header of each column, or "" if it has none.
        description: A sentence that says what was read.
    """

    values: np.ndarray
    lines: np.ndarray
    names: list[str]
    description: str


def read_table(path: Path, columns: Sequence[int | str] | None, sheet: str | None = None) -> Table:
    """Read columns by header or by number from 1, or else the first two.

    Incomplete rows are skipped.
    """
    found = read_sheet(path, sheet)
    numeric = [i for i, row in enumerate(found.rows) if _numbers(row) > 1]
    if not numeric:
        raise InputError("", "has no row with two numbers; a date or a time of day is none")
    width = Counter(_width(found.rows[i]) for i in numeric).most_common(1)[0][0]
    count = Counter(_numbers(found.rows[i]) for i in numeric).most_common(1)[0][0]
    start = next(i for i in numeric if _numbers(found.rows[i]) >= count)
    headers = _headers(found.rows[max(start - _TITLES, 0) : start], width)
    _require_whole_numbers(found, start, width)
    headers = _sure_headers(headers, [found.rows[i] for i in numeric if i >= start], columns, width)
    places = [_place(column, headers, max(width, len(headers))) for column in columns or (1, 2)]

    rows, skipped = _data_rows(found, places, start, width)
    if not rows:
        numbers = " and ".join(str(place + 1) for place in places)
        raise InputError("", f"has no row with numbers in columns {numbers}")
    values = _values(rows, places)
    if (back := np.flatnonzero(np.diff(values[0]) < 0)).size:
        (before, after), line = values[0, back[0] :][:2], rows[back[0] + 1].line
        reason = f"the first column runs backwards, from {before:.15g} to {after:.15g}"
        raise InputError(f"line {line}", f"{reason}; sort the rows, or keep one curve in a file")

    names = [headers[p][0] if p < len(headers) and headers[p] else "" for p in places]
    listed = ", ".join(f"{p + 1}{f' ({n})' * bool(n)}" for p, n in zip(places, names, strict=True))
    text = f"{len(rows):,} rows of columns {listed}{f' in sheet {found.name}' * bool(found.name)}"
    text += f", from {values[0, 0]:.6g} to {values[0, -1]:.6g}"
    text += f"; {skipped:,} more lack a value" * bool(skipped)
    return Table(values, np.array([row.line for row in rows]), names, text)


def _numbers(row: Row) -> int:
    return 0 if row.text is not None else sum(map(is_number, row.cells))


def _width(row: Row) -> int:
    return max((i for i, cell in enumerate(row.cells, 1) if cell != ""), default=0)


def _headers(rows: list[Row], width: int) -> list[list[str]]:
    """Return all the names that each column may be called by, the fullest first."""
    names: dict[int, list[str]] = {}
    words = [row for row in rows if _numbers(row) < 2 or not is_number(row.cells[0])]
    for row in words:
        if row.text and (numbered := _NUMBERED.fullmatch(row.text)):
            names.setdefault(int(numbered[1]) - 1, []).append(numbered[2])
    # A header and its units stand just above the data, and are about as wide.
    heads: list[Row] = []
    for row in reversed([] if names else words[-3:]):
        fits = _width(row) == width or (_width(row) > 1 and row.text is None and not heads)
        commented = row.text is not None and any(head.text is None for head in heads)
        if not fits or commented or str(row.cells[0]).endswith(":"):
            break
        heads.insert(0, row)
    for i in range(max(map(_width, heads), default=0)):
        parts = [str(row.cells[i]) for row in heads if i < len(row.cells)]
        parts = [part for part in parts if part.strip("-=_ ")]
        names[i] = [" ".join(parts), *parts] if parts else []
    return [names.get(i, []) for i in range(min(max(names, default=-1) + 1, 10 * width))]


def _sure_headers(
    headers: list[list[str]], rows: list[Row], columns: Sequence[int | str] | None, width: int
) -> list[list[str]]:
    """Refuse or drop headers that may be shifted by a column of row labels, as R and
    pandas write.
    """
    counting = all(re.fullmatch(r"\d+(\.0)?", str(row.cells[0])) for row in rows)
    short = len(headers) == width - 1 > 1
    unnamed = len(headers) > 2 and not headers[0] and all(headers[1:3])
    by_name = any(isinstance(column, str) for column in columns or ())
    if counting and ((short and by_name) or ((short or unnamed) and not columns)):
        reason = "begins with what may be the row's label, as the first column may have no name"
        remedy = "give the columns by number, as in columns = [2, 3]"
        raise InputError(f"line {rows[0].line}", f"{reason}; {remedy}")
    return [] if counting and short else headers


def _place(column: int | str, headers: list[list[str]], width: int) -> int:
    if isinstance(column, int):
        if column > width:
            raise InputError("", f"has {width} columns, and no column {column}")
        return column - 1

    def fold(text: str) -> str:
        return re.sub(r"\s+", "", text).casefold()

    tests: list[Callable[[str], bool]] = [
        lambda name: name == column,
        lambda name: fold(name) == fold(column),
        lambda name: fold(_UNIT.sub("", name)) == fold(column),
        lambda name: bool(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", name, re.IGNORECASE)),
    ]
    for test in tests:
        matches = [i for i, names in enumerate(headers) if any(map(test, names))]
        if len(matches) > 1:
            numbers = " and ".join(str(i + 1) for i in matches)
            raise InputError("", f"columns {numbers} both answer to {column!r}; give its number")
        if matches:
            return matches[0]
    known = [names[0] for names in headers if names]
    raise InputError("", f"has no column {column!r} {suggest(column, known)}; or give its number")


def _require_whole_numbers(sheet: Sheet, start: int, width: int) -> None:
    """Refuse unquoted decimal commas between commas, which would pass for twice as many columns."""
    head, row = sheet.rows[start - 1], sheet.rows[start]
    cut = sheet.separator == "," and start and not _numbers(head) and 1 < _width(head) < width
    if cut and not any("." in str(cell) for later in sheet.rows[start:] for cell in later.cells):
        reason = f"has {_width(row)} numbers under {_width(head)} names, as from decimal commas"
        raise InputError(f"line {row.line}", f"{reason}; separate the columns by semicolons")


def _data_rows(sheet: Sheet, places: list[int], start: int, width: int) -> tuple[list[Row], int]:
    """Return the rows with a number in each chosen column, and how many other rows lack one."""
    top = max((i for i in range(start) if _is_header(sheet.rows[i], places)), default=0)
    body = [row for row in sheet.rows[top:] if row.text is None]
    whole = [i for i, row in enumerate(body) if all(map(is_number, _picked(row, places)))]
    if not whole:
        return [], 0
    head = max((i for i in range(whole[0]) if not _numbers(body[i])), default=-1)
    lacking = 0
    for i, row in enumerate(body[head + 1 :], head + 1):
        if sheet.separator == " " and 1 < _numbers(row) == _width(row) < width:
            reason = f"has {_width(row)} of {width} cells, and spaces do not tell which is missing"
            raise InputError(f"line {row.line}", f"{reason}; write NaN in its place")
        cells = _picked(row, places)
        bad = [str(cell) for cell in cells if not is_number(cell) and not is_missing(cell)]
        if not bad:
            lacking += any(map(is_number, cells)) and not all(map(is_number, cells))
            continue
        if whole[0] < i < whole[-1] and _is_header(row, places):
            if all(row.cells != above.cells for above in body[: whole[0]]):  # as on each page
                reason = "is a header between rows of numbers; begin those that are no data with #"
                raise InputError(f"line {row.line}", reason)
            continue
        # A word before a number is a total below the data, or a title above them.
        apart = i > whole[-1] or (head < 0 and i < whole[0])
        labelled = (
            apart and not is_number(cells[0]) and not re.search(r"\d|^#|^\W?inf", bad[0], re.I)
        )
        if any(map(is_number, cells)) and not labelled:
            reason = f"{bad[0]!r} is no number; correct it, or leave the cell empty"
            raise InputError(f"line {row.line}", reason)
    return [body[i] for i in whole], lacking


def _is_header(row: Row, places: list[int]) -> bool:
    worded = not any(is_number(cell) or is_missing(cell) for cell in _picked(row, places[:2]))
    return row.text is None and worded and not _numbers(row)


def _picked(row: Row, places: list[int]) -> list[Cell]:
    return [row.cells[place] if place < len(row.cells) else "" for place in places]


def _values(rows: list[Row], places: list[int]) -> np.ndarray:
    """Parse the numbers.

    A column's own decimal mark decides, and else that of the other columns.
    """
    anywhere: set[str] | None = None
    values = np.empty((len(places), len(rows)))
    for column, place in zip(values, places, strict=True):
        if not (marks := decimal_marks(row.cells[place] for row in rows)):
            marks = anywhere = anywhere or decimal_marks(c for row in rows for c in row.cells)
        for i, row in enumerate(rows):
            if (value := value_of(cell := row.cells[place], marks)) is None:
                reason = f"{cell} is ambiguous: its mark may stand for decimals or for thousands"
                raise InputError(f"line {row.line}", f"{reason}; write numbers with no thousands")
            if not np.isfinite(value):
                raise InputError(f"line {row.line}", f"{cell} overflows")
            column[i] = value
    return values
