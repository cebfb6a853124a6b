"""From the file of a table to its rows of cells, a batch at a time. Nothing here is collective."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from fracfp.base.errors import InputError
from fracfp.base.text import decode, plain
from fracfp.measured.cells import ERROR, Kind, kind_of
from fracfp.measured.workbooks import SIGNATURES, read_workbook

MOST_BYTES = 50_000_000  # the largest table; for a workbook, this is its size once unpacked
MOST_COLUMNS = 20_000
COMMENT = "\x01"  # this stands for the mark at the start of a comment's first cell

_COMMENT = re.compile(rf"^[ \t]*+(?:(?!{ERROR}(?![^\s;,|]))#|%|//|!)[#%!]*+ *+(.*)", re.MULTILINE)
_TRAILING_COMMENT = re.compile(r"(?<=\S)[ \t]++#[ \t].*")
# Between spaces, a unit in brackets stays with its name, and a time of day with its date.
_WORD = re.compile(
    r'"[^"]*+"|(?:\d++[-/.]\d++[-/.]\d++ ++)?\d++:\S++(?: [AaPp][Mm]\b)?'
    r"|\S++(?: [\[(][^\])]{0,40}[\])])?"
)
_NUMBERS = re.compile(r"[-+.,;|\deE\s]*+")
_SPECIAL = re.compile(r'[":(\[]').search  # without these, the words are what spaces separate
_CHUNK = 100_000  # the characters that are split into lines at a time
_CELLS = 20_000  # in a batch
_TRIED = 200_000  # the characters from each end of the file that decide the separator
_MOST_LINES = 10  # of one cell; more mean that a quote was never closed


class Batch(NamedTuple):
    """Rows, and the line of the file at which each begins."""

    lines: Sequence[int]
    rows: list[list[str]]


@dataclass(frozen=True)
class Sheet:
    """The `text` of a table.

    Attributes:
        separator: " " stands for any run of spaces and tabs.
        name: That of the sheet, if this is one of a workbook.
        faults: By line and column, texts that replace cells.
    """

    text: str
    separator: str
    name: str = ""
    faults: dict[int, dict[int, str]] = field(default_factory=dict)

    def batches(self) -> Iterator[Batch]:
        """Yield the rows in order. Their cells have no line breaks, but may have spaces around."""
        first, count = 1, 1
        reader = self._reader(chain.from_iterable(self._chunks()))
        try:
            while rows := list(islice(reader, count)):
                if first == 1 and _numbers_its_columns(rows[0]):
                    rows[0][0] = COMMENT
                lines: Sequence[int] = range(first, first + len(rows))
                if getattr(reader, "line_num", 0) > lines[-1]:
                    lines, rows = _joined(rows, first)
                first = getattr(reader, "line_num", lines[-1]) + 1
                if (width := max(map(len, rows))) > MOST_COLUMNS:
                    line = next(n for n, row in zip(lines, rows, strict=True) if len(row) == width)
                    reason = f"has more than the limit of {MOST_COLUMNS:,} columns"
                    raise InputError(f"line {line}", f"{reason}; curves must stand in columns")
                for line, row in zip(lines, rows, strict=True) if self.faults else ():
                    for column, text in self.faults.get(line, {}).items():
                        row += [""] * (column + 1 - len(row))
                        row[column] = text
                yield Batch(lines, rows)
                count = min(2 * count, 1 + _CELLS // (1 + width))
        except csv.Error:
            reason = f"a cell reaches more than {csv.field_size_limit():,} characters"
            raise InputError(
                f"line {getattr(reader, 'line_num', first)}", f"{reason}; close its quotes"
            ) from None

    def _reader(self, lines: Iterator[str]) -> Iterator[list[str]]:
        if self.separator != " ":
            return csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        return (_words(line) if _SPECIAL(line) else line.split() for line in lines)

    def line(self, number: int) -> str:
        return next(islice(chain.from_iterable(self._chunks()), number - 1, None))

    def _chunks(self) -> Iterator[list[str]]:
        start = 0
        while start < len(self.text):
            end = self.text.find("\n", start + _CHUNK) + 1 or len(self.text)
            yield _lines(self.text[start:end], comments=not self.name)
            start = end


def read_sheet(path: Path, name: str | None) -> Sheet:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1 if path.stat().st_size <= MOST_BYTES else 0)
            too_large = len(content) > MOST_BYTES or file.read(1)
    except OSError as error:
        raise InputError("", f"cannot read it ({error.strerror})") from None
    if too_large:
        raise InputError("", f"is larger than the limit of {MOST_BYTES:,} bytes; thin it out")
    if content.startswith(SIGNATURES):
        book = read_workbook(path, name, MOST_BYTES)
        return Sheet(book.text.replace("\0", ""), ",", book.name, book.faults)
    if name is not None:
        raise InputError("", "is no workbook, and has no sheets; leave sheet out")
    text = decode(content).replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError("", "is neither text nor a workbook; save it as one of those")
    tried = text if len(text) < 2 * _TRIED else f"{text[:_TRIED]}\n{text[-_TRIED:]}"
    return Sheet(text, _separator([line for line in _lines(tried, True) if line[0] != COMMENT]))


def _lines(text: str, comments: bool) -> list[str]:
    """Split a text into lines that keep their ends. Mark its comments, and drop trailing ones."""
    text = plain(text).replace(COMMENT, " ")
    if comments and any(mark in text for mark in ("#", "%", "//", "!")):
        text = _COMMENT.sub(lambda match: COMMENT + match[1].replace('"', ""), text)
        text = _TRAILING_COMMENT.sub(lambda m: m[0] if m[0].count('"') % 2 else "", text)
    return io.StringIO(text).readlines()


def _separator(lines: list[str]) -> str:
    """Choose the separator under which about the most lines hold two numbers.

    A text may hold spaces and commas whatever its separator is, so these come last. Of the two, the
    one is taken that leaves the fewest cells that are no numbers.
    """
    found: dict[str, list[float]] = {}
    lines = [line[:2000] for line in lines[:2000] + lines[-2000:]]
    for separator in ";\t| ,":
        found[separator] = shares = []
        for line in lines:
            if separator == " ":
                # A comma at either end of a word separates cells, and is no decimal mark.
                cells = ["," if word.strip(",") != word else word for word in _words(line)]
            else:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            kinds = [kind_of(cell.strip()) for cell in cells]
            if (count := sum(kind <= Kind.CLOCK for kind in kinds)) > 1 and Kind.NUMBER in kinds:
                shares.append(count / (len(kinds) - kinds.count(Kind.EMPTY)))
    most = max(map(len, found.values()))
    likely = [separator for separator, shares in found.items() if 2 * len(shares) > most]
    if likely == [" ", ","]:
        return max(likely, key=lambda separator: sum(found[separator]))
    return max(likely or ",", key=lambda separator: (separator not in " ,", len(found[separator])))


def _numbers_its_columns(row: list[str]) -> bool:
    """Tell whether this is the header that pandas gives to an array: a gap, and then 0, 1, ..."""
    return len(row) > 2 and row == ["", *map(str, range(len(row) - 1))]


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in _WORD.findall(line.rstrip("\n"))]


def _joined(rows: list[list[str]], first: int) -> Batch:
    """Find the lines of rows that begin at the `first`, and put each cell on one line."""
    lines, joined = [], []
    for row in rows:
        later = [line for cell in row for line in cell.split("\n")[1:]]
        numbers = any(_NUMBERS.fullmatch(line) and re.search(r"\d[,;|\t]", line) for line in later)
        if numbers or any(cell.count("\n") >= _MOST_LINES for cell in row):
            reason = (
                f"opens a quote that runs on to line {first + len(later)}, over what may be rows"
            )
            raise InputError(f"line {first}", f"{reason}; close it")
        lines.append(first)
        joined.append([" ".join(cell.split()) for cell in row] if later else row)
        first += 1 + len(later)
    return Batch(lines, joined)
