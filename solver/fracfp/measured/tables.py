"""The chosen columns of a measured table, without its gaps, titles and totals. Not collective."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError
from fracfp.measured.cells import ERROR, Kind
from fracfp.measured.columns import Cells, NumberColumn, TimeColumn, decimal_marks
from fracfp.measured.layout import Layout, Row
from fracfp.measured.sheets import COMMENT, Batch, Sheet, read_sheet
from fracfp.measured.workbooks import UNCALCULATED

# The labels of the rows that sum up a table, in a few languages.
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?total[ei]?s?|sum(?:me|ma|a)?|somm[ae]|gesamt|mean|average|avg|median"
    r"|mittelwert|moyenne|media|promedio|min(?:imum)?|max(?:imum)?|s\.?d\.?|st(?:d\.? ?)?dev|std"
    r"|sem|count)\W{0,2}",
    re.IGNORECASE,
)
_LAST_ROWS = 10  # the most rows at the end that may be such summaries
_MOST_WORDS = 100_000  # the most rows that hold words in a chosen column


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a table, as the rows of `values`.

    Attributes:
        lines: The line of the file that each entry came from.
        names: The header of each column, or "" if it has none.
        description: A sentence that says what was read.
    """

    values: np.ndarray
    lines: np.ndarray
    names: list[str]
    description: str


def read_table(
    path: Path, columns: Sequence[int | str] | None, sheet: str | None = None, ordered: bool = True
) -> Table:
    """Read columns by header or by number from 1, or else the first two.

    Incomplete rows are skipped. The first column may hold dates or times of day. If the table must
    be `ordered`, that column may not decrease.
    """
    found = read_sheet(path, sheet)
    layout = Layout(found)
    places = layout.places(columns)
    reader = _Reader(found, layout, places)
    for batch in found.batches():
        reader.add(batch)
    values, lines, remark = reader.finish()
    if ordered and (back := np.flatnonzero(np.diff(values[0]) < 0)).size:
        before, after = values[0, back[0] :][:2]
        reason = f"the first column runs backwards, from {before:.15g} to {after:.15g}"
        remedy = "sort the rows, or keep one curve in a file"
        raise InputError(f"line {lines[back[0] + 1]}", f"{reason}; {remedy}")

    names = [layout.name(place) for place in places]
    listed = ", ".join(f"{p + 1}{f' ({n})' * bool(n)}" for p, n in zip(places, names, strict=True))
    text = f"{len(lines):,} rows of columns {listed}{f' in sheet {found.name}' * bool(found.name)}"
    text += f", from {values[0].min():.6g} to {values[0].max():.6g}"
    return Table(values, lines, names, text + remark)


class _Reader:
    """Collects the whole rows, which have a value in each chosen column, and checks the others."""

    def __init__(self, sheet: Sheet, layout: Layout, places: list[int]) -> None:
        self._sheet, self._layout, self._places = sheet, layout, places
        self._columns: list[NumberColumn | TimeColumn] = [NumberColumn() for _ in places]
        self._sources = [[place] for place in places]
        if (kind := layout.kind(places[0])) is not Kind.NUMBER:
            self._sources[0] = self._with_date(places[0])
            name = " ".join(map(layout.name, self._sources[0]))
            self._columns[0] = TimeColumn(Kind.DATE if self._sources[0][1:] else kind, name)
        headers = [row for row in layout.titles if self._is_header(row)]
        self._header_line = headers[-1].line if headers else 0
        # An instrument may repeat its titles before each segment of the data.
        above = {row.label for row in layout.titles if row.line < self._header_line}
        above -= {"", *(row.label for row in layout.titles if row.line >= self._header_line)}
        self._repeated = set() if layout.is_labelled else above
        self._lines: list[np.ndarray] = []
        self._worded: list[Row] = []
        self._last: list[Row] = []
        self._lacking = 0

    def add(self, batch: Batch) -> None:
        lines, rows = np.fromiter(batch.lines, int), batch.rows
        firsts, in_body = _texts(rows, [0]), lines > self._header_line
        if COMMENT in "".join(firsts) or not self._repeated.isdisjoint(firsts):
            in_body &= [first not in self._repeated and first[:1] != COMMENT for first in firsts]
        cells = [Cells(_texts(rows, source)) for source in self._sources]
        kinds = np.array([some.kinds for some in cells])
        valued = kinds == np.array([column.kind for column in self._columns])[:, None]
        blank = (kinds == Kind.EMPTY) | (kinds == Kind.MISSING)
        whole, worded = in_body & valued.all(axis=0), in_body & ~(valued | blank).all(axis=0)
        self._lacking += int((in_body & ~whole & ~worded & (kinds != Kind.EMPTY).any(axis=0)).sum())

        if self._sheet.separator in " ," and not self._sheet.name:
            lengths, layout = np.fromiter(map(len, rows), int, len(rows)), self._layout
            short = (lengths > 1) & (lengths < layout.width) & (self._sheet.separator == " ")
            for i in np.flatnonzero(in_body & (short | whole & (lengths > layout.length))).tolist():
                self._check_width(Row.of(batch.lines[i], rows[i]))
        self._worded += [Row.of(batch.lines[i], rows[i]) for i in np.flatnonzero(worded).tolist()]
        if len(self._worded) > _MOST_WORDS:
            raise self._no_number(self._worded[0])
        chosen = np.flatnonzero(whole)
        if isinstance(clock := self._columns[0], TimeColumn):
            # Time counts from the first row even if that lacks a value, so all curves share it.
            first = np.flatnonzero(in_body & valued[0] & ~worded)[:1]
            clock.start_at(cells[0], first, lines[first])
        for column, some in zip(self._columns, cells, strict=True):
            column.add(some, chosen, lines[chosen])
        self._lines.append(lines[chosen].astype(np.int32))
        last = [Row.of(batch.lines[i], rows[i]) for i in chosen[-_LAST_ROWS:].tolist()]
        self._last = [*self._last, *last][-_LAST_ROWS:]

    def finish(self) -> tuple[np.ndarray, np.ndarray, str]:
        """Return the values, their lines, and the end of a sentence on how they were read."""
        lines = np.concatenate(self._lines)
        for row in self._worded:
            self._check_words(row, lines)
        if not len(lines):
            numbers = " and ".join(str(place + 1) for place in self._places)
            raise InputError("", f"has no row with numbers in columns {numbers}")
        marks = decimal_marks([cell for row in self._layout.data for cell in row.cells])
        marks = marks.union(*(column.marks for column in self._columns))
        values = np.array([column.values(marks, self._sheet.separator) for column in self._columns])

        count, remark = len(lines), self._columns[0].remark
        remark += f"; {self._lacking:,} more lack a value" * bool(self._lacking)
        for row in reversed(self._last[1:]):
            if not _SUMMARY.fullmatch(row.label) or row.label == self._last[0].label:
                break
            count, remark = count - 1, f"{remark}; line {row.line} ({row.label}) is left out"
        last, before = self._last[count - len(lines) - 1], values[:, : count - 1]
        if (
            last.label
            and count > 3
            and np.allclose(before.sum(axis=1), values[:, count - 1], 1e-4, 0)
        ):
            reason = f"{last.label!r} holds the sums of the rows above, and so is no measurement"
            raise InputError(f"line {last.line}", f"{reason}; delete it, or label it Total")
        return values[:, :count], lines[:count], remark

    def _with_date(self, place: int) -> list[int]:
        """Return the columns that make up the time: a date and a time of day may stand apart."""
        layout = self._layout
        kinds = [layout.kind(p) for p in range(layout.width)]
        dates = [p for p, kind in enumerate(kinds) if kind is Kind.DATE]
        clocks = [p for p, kind in enumerate(kinds) if kind is Kind.CLOCK]
        pairs = [[date, date + 1] for date in dates if date + 1 in clocks]
        if len(dates) == len(clocks) == 1:
            pairs = [dates + clocks]
        for date, clock in (pair for pair in pairs if place in pair):
            days = (row.cells[date] for row in layout.data if row.kind(date) is Kind.DATE)
            return [place] if any(":" in day for day in days) else [date, clock]
        return [place]

    def _is_header(self, row: Row) -> bool:
        kinds = [row.kind(place) for place in self._places[:2]]
        return kinds == [Kind.WORDS] * 2 and not row.numbers and not self._errors(row)

    def _errors(self, row: Row) -> list[str]:
        return [text for text in _texts_of(row, self._places) if re.fullmatch(ERROR, text)]

    def _check_width(self, row: Row) -> None:
        """Refuse a row whose cells may have slipped into other columns."""
        layout = self._layout
        if 1 < row.numbers == row.width < layout.width:
            reason = (
                f"has {row.width} of {layout.width} cells, and spaces do not tell which is missing"
            )
            raise InputError(f"line {row.line}", f"{reason}; write NaN in its place")
        shifted = row.numbers > layout.numbers or Kind.WORDS in row.kinds[1 : max(self._places)]
        if row.width > layout.length and shifted:
            reason = f"has {row.width} cells, where the other rows have {layout.length}"
            remedy = "write numbers with no thousands, and put a cell with a separator in quotes"
            raise InputError(f"line {row.line}", f"{reason}; {remedy}")

    def _check_words(self, row: Row, lines: np.ndarray) -> None:
        """Refuse a row with words in a chosen column, unless it is a title, a header or a total."""
        texts, kinds = _texts_of(row, self._places), [row.kind(place) for place in self._places]
        if formula := next((text for text in texts if text.startswith(UNCALCULATED)), ""):
            reason = f"the formula {formula} is uncalculated, as no spreadsheet has opened the file"
            raise InputError(f"line {row.line}", f"{reason}; open it in one, and save it again")
        if not len(lines):
            if kinds[0] is self._columns[0].kind:
                raise self._no_number(row)
            return
        among = lines[0] < row.line < lines[-1]
        if min(kinds) > Kind.CLOCK:
            self._lacking += bool(self._errors(row))
            if among and self._is_header(row):
                above = [*self._layout.titles, *(r for r in self._worded[:10] if r.line < lines[0])]
                if all(row.cells != title.cells for title in above):  # as on each page
                    reason = (
                        "is a header between rows of numbers; begin those that are no data with #"
                    )
                    raise InputError(f"line {row.line}", reason)
            return
        # A word before a number is a total below the data, or a title above them.
        apart = row.line > lines[-1] or (not self._header_line and row.line < lines[0])
        if not apart or kinds[0] is not Kind.WORDS or re.search(r"\d|^#|^\W?inf", texts[0], re.I):
            raise self._no_number(row)

    def _no_number(self, row: Row) -> InputError:
        allowed = [(column.kind, Kind.EMPTY, Kind.MISSING) for column in self._columns]
        pairs = zip(self._places, allowed, strict=True)
        place = next((p for p, kinds in pairs if row.kind(p) not in kinds), self._places[0])
        what = "no number" if self._layout.kind(place) is Kind.NUMBER else "no time like the others"
        if place != self._places[0]:
            what = "no number"
        text = _texts_of(row, [place])[0][:60]
        return InputError(
            f"line {row.line}", f"{text!r} is {what}; correct it, or leave the cell empty"
        )


def _texts(rows: list[list[str]], places: list[int]) -> list[str]:
    """Return the cells of one column, or those of two joined by a space."""
    if min(map(len, rows)) <= max(places):
        rows = [row + [""] * (max(places) + 1 - len(row)) for row in rows]
    parts = [list(map(str.strip, map(itemgetter(place), rows))) for place in places]
    return parts[0] if len(parts) == 1 else list(map(str.strip, map("{} {}".format, *parts)))


def _texts_of(row: Row, places: list[int]) -> list[str]:
    return [row.cells[place] if place < len(row.cells) else "" for place in places]
