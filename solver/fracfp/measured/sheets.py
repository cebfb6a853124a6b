"""From the file of a table to its rows of cells. Nothing here is collective."""

import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from fracfp.base.errors import InputError, suggest
from fracfp.base.text import decode, plain
from fracfp.measured.numbers import Cell, is_number

MOST_BYTES = 50_000_000  # the largest table; for a workbook, this is its size once unpacked
_COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//|!)[#%!]*")
_TRIED = 2000  # the lines from each end of the file that decide the separator


class Row(NamedTuple):
    """A line of a table.

    A comment also has its `text`; its cells are no data, but may name the columns.
    """

    line: int
    cells: list[Cell]
    text: str | None = None


class Sheet(NamedTuple):
    """The rows of a table.

    `separator` is " " for any run of spaces, and "" for a workbook's sheet.
    """

    rows: list[Row]
    separator: str
    name: str = ""


def read_sheet(path: Path, name: str | None) -> Sheet:
    try:
        with path.open("rb") as file:
            _require_small(path.stat().st_size)
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError("", f"cannot read it ({error.strerror})") from None
    _require_small(len(content))
    if content.startswith(b"PK\3\4"):
        return _workbook(path, name)
    if name is not None:
        raise InputError("", "is no workbook, and has no sheets; leave sheet out")
    text = plain(decode(content))
    if "\0" in text:
        raise InputError("", "is neither text nor .xlsx; save it as one of those")
    return _text(re.split(r"\r\n|\r|\n", text))


def _require_small(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError("", f"is larger than the limit of {MOST_BYTES:,} bytes; thin it out")


def _text(lines: list[str]) -> Sheet:
    """Split lines at the separator under which the most lines hold two numbers."""
    tried = [line for line in lines[:_TRIED] + lines[-_TRIED:] if not _COMMENT.match(line)]

    def score(separator: str) -> int:
        return sum(sum(map(is_number, cells)) > 1 for cells in map(_splitter(separator), tried))

    separator = max(";\t| ,", key=score)
    split, rows = _splitter(separator), []
    for number, line in enumerate(lines, 1):
        if mark := _COMMENT.match(line):
            rows.append(Row(number, split(text := line[mark.end() :].strip(" ")), text))
        elif any(cells := split(re.sub(r"\s#\s.*", "", line))):
            rows.append(Row(number, cells))
    return Sheet(rows, separator)


def _splitter(separator: str) -> Callable[[str], list[Cell]]:
    def at_spaces(line: str) -> list[Cell]:
        """A unit in brackets stays with its name."""
        return [w.strip('"') for w in re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])])?', line)]

    def at_separator(line: str) -> list[Cell]:
        cells: Iterable[str] = line.split(separator)
        if '"' in line:
            short = line[: csv.field_size_limit()]
            cells = next(csv.reader([short], delimiter=separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    return at_spaces if separator == " " else at_separator


def _workbook(path: Path, name: str | None) -> Sheet:
    import openpyxl  # slow to import

    def cell(value: object) -> Cell:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(value)
        return "" if value is None else plain(str(value)).strip()

    try:
        with zipfile.ZipFile(path) as archive:
            _require_small(sum(entry.file_size for entry in archive.infolist()))
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                sheets = {sheet.title: sheet for sheet in book.worksheets}
                if (name := name or next(iter(sheets))) not in sheets:
                    raise InputError("", f"has no sheet {name} {suggest(name, sheets)}")
                sheets[name].reset_dimensions()  # which instruments state wrongly
                rows = [list(map(cell, row)) for row in sheets[name].iter_rows(values_only=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a broken file
        reason = f"is no sound .xlsx workbook ({error}); save it again as .xlsx or as CSV"
        raise InputError("", reason) from None
    filled = [Row(n, cells) for n, cells in enumerate(rows, 1) if any(c != "" for c in cells)]
    return Sheet(filled, "", name)
