"""One chosen column of a table, converted batch by batch.

Whether 1.234 has decimals or thousands, and whether 01/02/2026 is in January, only the whole column
can tell. So all readings are kept until the end.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fracfp.base.errors import InputError
from fracfp.measured.cells import Kind, Shape, examine, numbers, shapes_of
from fracfp.measured.dates import CLOCK_ORDERS, DATE_ORDERS, DAY, moments


class Cells:
    """A batch of a column's cells, sorted by shape.

    Attributes:
        kinds: The `Kind` of each cell.
    """

    def __init__(self, texts: list[str]) -> None:
        self.texts, shapes = np.array(texts, dtype=object), shapes_of(texts)
        codes = {shape: code for code, shape in enumerate(dict.fromkeys(shapes))}
        self._codes = np.fromiter(map(codes.__getitem__, shapes), np.int32, len(shapes))
        self._shapes = list(map(examine, codes))
        self.kinds = np.array([shape.kind for shape in self._shapes], np.int8)[self._codes]

    def by_shape(self, chosen: np.ndarray) -> list[tuple[Shape, np.ndarray, list[str]]]:
        """Group the cells at the `chosen` places: each shape, its places among those, its texts."""
        codes = self._codes[chosen]
        order = codes.argsort(kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
        return [
            (self._shapes[codes[some[0]]], some, self.texts[chosen[some]].tolist())
            for some in groups
        ]


class NumberColumn:
    """Numbers, with a decimal point or comma, and perhaps with thousands.

    Attributes:
        marks: The decimal marks that some cell shows beyond doubt.
    """

    kind, remark = Kind.NUMBER, ""

    def __init__(self) -> None:
        self.marks: set[str] = set()
        self._groups: set[str] = set()
        self._values: list[np.ndarray] = []
        self._doubts: list[np.ndarray] = []  # the code of each cell's mark, if that is ambiguous
        self._examples: dict[str, tuple[int, str]] = {}
        self._largest_integer = 0.0

    def add(self, cells: Cells, chosen: np.ndarray, lines: np.ndarray) -> None:
        values, doubts = np.empty(len(chosen)), np.zeros(len(chosen), np.uint8)
        for shape, places, texts in cells.by_shape(chosen):
            values[places] = found = numbers(texts, shape)
            if not np.isfinite(found).all():
                i = np.isfinite(found).argmin()
                raise InputError(f"line {lines[places[i]]}", f"{texts[i]} overflows")
            if shape.ambiguous:
                example = int(lines[places[0]]), texts[0]
                doubts[places] = ord(shape.mark)
                self._examples[shape.mark] = min(self._examples.get(shape.mark, example), example)
            else:
                self.marks.update(shape.mark)
                self._groups.update(shape.group)
                if not shape.mark:
                    self._largest_integer = max(self._largest_integer, float(abs(found).max()))
        self._values.append(values)
        self._doubts.append(doubts)

    def values(self, other_marks: set[str], separator: str) -> np.ndarray:
        """The column's own decimal marks decide what is ambiguous, and else the `other_marks`."""
        values, doubts = np.concatenate(self._values), np.concatenate(self._doubts)
        self._values = self._doubts = []
        marks = self.marks or other_marks
        for mark, (line, text) in self._examples.items():
            doubtful = doubts == ord(mark)
            if mark in self._groups and mark not in self.marks:
                values[doubtful] = np.round(values[doubtful] * 1000)
                continue
            # A spreadsheet that separates by semicolons or tabs may have decimal commas. Then 1.234
            # beside 950 suggests thousands, and so do the needless zeros of 12.500 beside 5.
            padded = (np.round(values[doubtful] * 1000) % 10 == 0).any()
            counts = (
                separator in ";\t" and not marks and self._largest_integer > (0 if padded else 99)
            )
            if (marks or {"."}) != {mark} or mark in self._groups or counts:
                reason = f"{text} is ambiguous: its mark may stand for decimals or for thousands"
                raise InputError(f"line {line}", f"{reason}; write numbers with no thousands")
        return values


class TimeColumn:
    """Dates or times of day, which become seconds from the first row.

    Attributes:
        remark: How they were read, once that is known.
    """

    def __init__(self, kind: Kind, name: str) -> None:
        self.kind, self.remark = kind, ""
        self.marks: set[str] = set()
        orders = CLOCK_ORDERS if kind is Kind.CLOCK else DATE_ORDERS
        self._orders = list(orders)
        stated = [order for order, hint in orders.items() if re.search(hint, name.casefold())]
        self._stated = stated if len(stated) == 1 else []
        self._batches: list[np.ndarray] = []
        self._first = 0, ""
        self._invalid: dict[str, tuple[int, str]] = {}  # by order, the first cell that rules it out

    def start_at(self, cells: Cells, chosen: np.ndarray, lines: np.ndarray) -> None:
        """Count time from the `chosen` cell, if there is one and no earlier batch had any."""
        if len(chosen) and not self._first[0]:
            self._first = int(lines[0]), cells.texts[chosen[0]]
            self.add(cells, chosen, lines)

    def add(self, cells: Cells, chosen: np.ndarray, lines: np.ndarray) -> None:
        found = np.empty((len(self._orders) + 1, len(chosen)))
        for _, places, texts in cells.by_shape(chosen):
            found[:, places] = np.vstack(moments(texts, bool(self._stated)))
        for order, invalid in zip(self._orders, np.isnan(found), strict=False):
            if invalid.any():
                i = invalid.argmax()
                self._invalid.setdefault(order, (int(lines[i]), cells.texts[chosen[i]]))
        self._batches.append(found)

    def values(self, other_marks: set[str], separator: str) -> np.ndarray:
        *found, fractions = np.hstack(self._batches)
        self._batches = []
        readings = dict(zip(self._orders, found, strict=True))
        valid = {order: s - s[0] for order, s in readings.items() if order not in self._invalid}
        if not valid:
            line, text = max(self._invalid.values())
            raise InputError(f"line {line}", f"{text} is no date or time; correct it")
        order = next(iter(valid)) if _agree(valid) else self._choose(valid)
        seconds = valid[order]
        if self.kind is Kind.CLOCK and readings[order].max() <= DAY:  # it goes back at midnight
            seconds = seconds + DAY * np.cumsum(np.diff(seconds, prepend=0) < -DAY / 2)
        self.remark = f", in seconds since {self._first[1]}" + f" ({order})" * (not _agree(valid))
        return (seconds + (fractions - fractions[0]))[1:]  # the first entry is the start

    def _choose(self, readings: dict[str, np.ndarray]) -> str:
        """Choose the order that the header states, or else that in which dates never run back."""
        fitting = {order: readings[order] for order in self._stated if order in readings}
        if not fitting and self.kind is Kind.DATE:
            fitting = {order: s for order, s in readings.items() if (np.diff(s) >= 0).all()}
            # A short year rarely comes first. That is only suspected if it shortens the record.
            if fitting and max(fitting, key=lambda order: fitting[order][-1]) == "yy/mm/dd":
                fitting = {o: s for o, s in fitting.items() if o != "yy/mm/dd"} or fitting
        if not fitting or not _agree(fitting):
            line, text = self._first
            reason = f"{text} is ambiguous: it may be {' or '.join(fitting or readings)}"
            raise InputError(f"line {line}", f"{reason}; write which in the column's header")
        return next(iter(fitting))


def _agree(readings: dict[str, np.ndarray]) -> bool:
    return all(np.array_equal(a, b) for a, b in pairwise(readings.values()))


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Return the decimal marks that these cells show beyond doubt."""
    shapes = map(examine, set(shapes_of(cells)))
    return {shape.mark for shape in shapes if shape.mark and not shape.ambiguous}
