"""Finding a table's header and its first row of data, among its titles and units."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, zip_longest

from fracfp.base.errors import InputError, suggest
from fracfp.base.text import plain
from fracfp.measured.cells import Kind, examine, kind_of
from fracfp.measured.sheets import COMMENT, Sheet

_TITLES = 200  # the most rows before the data that are searched for the names of the columns
_ENOUGH_ROWS, _MOST_CELLS = 2000, 300_000  # these limit the rows that are examined for the layout
_LONGEST_NAME = 200
# If this fraction of the rows with numbers begin with a number, those with a label are titles.
_UNLABELLED = 1 / 8
_NUMBERED = re.compile(r"(?:col(?:umn)?\.?\s*)?([0-9]{1,5})\s*[.:)=]\s*(\S.*)", re.IGNORECASE)
_UNIT = re.compile(r"\s*(?:[\[(][^\[(]*[\])]|/\s*\S+)$")


@dataclass
class Row:
    """A line of a table. The cells of a comment are no data, but may name the columns."""

    line: int
    cells: list[str]
    is_comment: bool

    @classmethod
    def of(cls, line: int, cells: list[str]) -> "Row":
        is_comment = bool(cells) and cells[0].startswith(COMMENT)
        return cls(line, [cell.removeprefix(COMMENT).strip() for cell in cells], is_comment)

    @cached_property
    def kinds(self) -> list[Kind]:
        return [] if self.is_comment else list(map(kind_of, self.cells))

    @cached_property
    def numbers(self) -> int:
        """How many of its cells are numbers. Dates and times beside a number count as one more."""
        count = self.kinds.count(Kind.NUMBER)
        return count + (count > 0 and (Kind.DATE in self.kinds or Kind.CLOCK in self.kinds))

    @cached_property
    def width(self) -> int:
        return max((i for i, cell in enumerate(self.cells, 1) if cell), default=0)

    @property
    def label(self) -> str:
        """Its first cell that is not empty, if that is words."""
        first = next(filter(None, self.cells), "")
        return first if kind_of(first) is Kind.WORDS else ""

    def kind(self, place: int) -> Kind:
        return self.kinds[place] if place < len(self.kinds) else Kind.EMPTY


class Layout:
    """What the first rows of a sheet tell of it.

    Attributes:
        titles: The rows before the first that looks like the data.
        data: Some of the rows that do.
        width, numbers: How many cells, and how many numbers, such a row usually has.
        length: The most cells that a row is expected to have, including empty ones at its end.
        names: All the names that each column may be called by, the fullest first.
    """

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, rows = sheet, _first_rows(sheet)
        if not (numeric := [row for row in rows if row.numbers > 1]):
            raise InputError("", "has no row with two numbers, or with a time and a number")
        unlabelled = [row for row in numeric if not row.label]
        self.is_labelled = len(unlabelled) < _UNLABELLED * len(numeric)
        numeric = numeric if self.is_labelled else unlabelled
        self.width = _usual([row.width for row in numeric])
        self.numbers, plain_numbers = (
            _usual([row.numbers for row in numeric]),
            _usual([row.kinds.count(Kind.NUMBER) for row in numeric]),
        )
        first = next(
            (
                r
                for r in numeric
                if r.numbers >= self.numbers and r.kinds.count(Kind.NUMBER) >= plain_numbers
            ),
            numeric[0],
        )
        self.titles = [row for row in rows if row.line < first.line]
        self.data = [row for row in numeric if row.line >= first.line]
        self._doubt = ""
        self._heads = self._header_rows()
        both = zip_longest(self._header_names(), self._numbered_names(), fillvalue=list[str]())
        self.names = [[*header, *numbered] for header, numbered in both]
        self.length = max(_usual([len(row.cells) for row in self.data]), len(self.names))
        self._require_whole_numbers()

    def places(self, columns: Sequence[int | str] | None) -> list[int]:
        """Return the positions of the columns, which are the first two if none are given."""
        self._check_row_labels(columns)
        return [self._place(column) for column in columns or (1, 2)]

    def name(self, place: int) -> str:
        return self.names[place][0] if place < len(self.names) and self.names[place] else ""

    def kind(self, place: int) -> Kind:
        """Tell what a column mostly holds: numbers, dates or times of day."""
        kinds = [row.kind(place) for row in self.data]
        return _usual([kind for kind in kinds if kind <= Kind.CLOCK] or [Kind.NUMBER])

    @cached_property
    def _words(self) -> list[Row]:
        """The titles, without the rows of data that merely lack a value."""
        worded = (
            row for row in self.titles[-_TITLES:] if row.is_comment or Kind.WORDS in row.kinds
        )
        return [row for row in worded if row.numbers < 2 or row.label]

    def _header_rows(self) -> list[Row]:
        """A header and its units stand just above the data, and are about as wide."""
        heads: list[Row] = []
        for row in reversed(self._words[-4:]):
            if self._numbered(row):
                break
            if self._sheet.separator == " " and row.width > self.width:
                row = self._regrouped(row, is_first=not heads)
            spans = bool(heads) and _has_repeats(heads[0])  # as under merged cells
            loose = row.width > 1 and not row.is_comment and (spans or not heads)
            commented = row.is_comment and any(not head.is_comment for head in heads)
            if not (row.width == self.width or loose) or commented or row.cells[0].endswith(":"):
                break
            heads.insert(0, row)
        return [] if self._doubt else heads

    def _regrouped(self, row: Row, is_first: bool) -> Row:
        """Split a row with more words than there are columns at its wider gaps, if that fits."""
        text = self._sheet.line(row.line).removeprefix(COMMENT).strip()
        if len(cells := re.split(r"\s{2,}+|\t", text)) == self.width:
            return Row(row.line, cells, row.is_comment)
        if is_first and not row.is_comment:
            self._doubt = (
                f"the header in line {row.line} has {row.width} words for {self.width} columns, "
                "and spaces do not tell which belong together; give the columns by number"
            )
        return row

    def _numbered_names(self) -> list[list[str]]:
        """Read comments such as "column 2: Signal"."""
        names: dict[int, list[str]] = {}
        for match in filter(None, map(self._numbered, self._words)):
            if 0 < int(match[1]) <= self.width:
                names.setdefault(int(match[1]) - 1, []).append(match[2])
        return [names.get(i, []) for i in range(max(names, default=-1) + 1)]

    def _numbered(self, row: Row) -> re.Match[str] | None:
        text = self._sheet.separator.join(row.cells)[:_LONGEST_NAME].strip(",;|\t ")
        return _NUMBERED.fullmatch(text) if row.is_comment else None

    def _header_names(self) -> list[list[str]]:
        heads = self._heads
        count = min(max((row.width for row in heads), default=0), 10 * self.width)
        table = [[*row.cells, *[""] * count][:count] for row in heads]
        for k in range(len(heads) - 1):
            if _has_repeats(heads[k + 1]):  # a merged cell names all the columns under it
                for i in range(1, count):
                    table[k][i] = table[k][i] or table[k][i - 1]
        names = []
        for cells in zip(*table, strict=True):
            parts = [" ".join(cell.split())[:_LONGEST_NAME] for cell in cells if cell.strip("-=_ ")]
            names.append([" ".join(parts), *parts] if parts else [])
        return names

    def _require_whole_numbers(self) -> None:
        """Refuse unquoted commas in the numbers of every row, which pass for more columns."""
        head = self.titles[-1] if self.titles else None
        if self._sheet.separator != "," or self._sheet.name or not head or head.numbers:
            return
        if not 1 < head.width < self.width:
            return
        wide = [row for row in self.data if row.width > head.width]
        decimals = not any("." in cell for row in self.data for cell in row.cells)
        thousands = all(
            any(_is_grouped(f"{a},{b}") for a, b in pairwise(row.cells)) for row in wide
        )
        if decimals or thousands:
            cause = "decimal commas" if decimals else "commas between thousands"
            reason = f"has {wide[0].width} numbers under {head.width} names, as from {cause}"
            raise InputError(
                f"line {wide[0].line}", f"{reason}; separate the columns by semicolons"
            )

    def _check_row_labels(self, columns: Sequence[int | str] | None) -> None:
        """Refuse or drop names that may be shifted by row labels, as R and pandas write them."""
        names = self.names
        counting = all(re.fullmatch(r"\d++(\.0)?", row.cells[0]) for row in self.data)
        labels = counting or self.is_labelled
        short = len(names) == self.width - 1 > 1
        unnamed = len(names) > 2 and not names[0] and all(names[1:3])
        by_name = any(isinstance(column, str) for column in columns or ())
        if labels and ((short and by_name) or ((short or unnamed) and not columns)):
            reason = "begins with what may be the row's label, as the first column may have no name"
            remedy = "give the columns by number, as in columns = [2, 3]"
            raise InputError(f"line {self.data[0].line}", f"{reason}; {remedy}")
        if short and labels:
            self.names = []

    def _place(self, column: int | str) -> int:
        if isinstance(column, int):
            if column > (width := max(self.width, len(self.names))):
                raise InputError("", f"has {width} columns, and no column {column}")
            return column - 1
        if self._doubt and not self.names:
            raise InputError("", self._doubt)
        wanted = " ".join(plain(column).split())

        def fold(text: str) -> str:
            return text.replace(" ", "").casefold()

        tests: list[Callable[[str], bool]] = [
            lambda name: name == wanted,
            lambda name: fold(name) == fold(wanted),
            lambda name: fold(_UNIT.sub("", name)) == fold(wanted),
            lambda name: bool(re.search(rf"(?<!\w){re.escape(wanted)}(?!\w)", name, re.IGNORECASE)),
        ]
        for test in tests:
            matches = [i for i, names in enumerate(self.names) if any(map(test, names))]
            if len(matches) > 1:
                numbers = " and ".join(str(i + 1) for i in matches[:8])
                raise InputError(
                    "", f"columns {numbers} both answer to {column!r}; give its number"
                )
            if matches:
                return matches[0]
        known = [names[0] for names in self.names[:100] if names]
        raise InputError(
            "", f"has no column {column!r} {suggest(column, known)}; or give its number"
        )


def _first_rows(sheet: Sheet) -> list[Row]:
    rows, numeric, cells = [], 0, 0
    for batch in sheet.batches():
        for line, texts in zip(*batch, strict=True):
            if any(texts) and (row := Row.of(line, texts)).width:
                rows.append(row)
                numeric, cells = numeric + (row.numbers > 1), cells + len(texts)
            if numeric >= _ENOUGH_ROWS or cells > _MOST_CELLS:
                return rows
    return rows


def _usual[T](values: list[T]) -> T:
    return Counter(values).most_common(1)[0][0]


def _has_repeats(row: Row) -> bool:
    names = [cell for cell in row.cells if cell]
    return len(set(names)) < len(names)


def _is_grouped(text: str) -> bool:
    shape = examine(text)
    return shape.ambiguous or bool(shape.group)
