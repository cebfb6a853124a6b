"""What a cell of a table holds: a number, a date or a time of day, nothing, or words.

A table may have millions of cells, but few shapes. The shape of a cell is its text with each digit
replaced by 1, except for a leading 0. So each shape is examined once, and its cells are then
converted together.
"""

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fracfp.measured.dates import DATE, TIME_OF_DAY


class Kind(IntEnum):
    NUMBER, DATE, CLOCK, EMPTY, MISSING, WORDS = range(6)


# The marks for a missing value and for other errors, as spreadsheets write them in many languages.
_NOT_AVAILABLE = r"\#(?:N/?[ADBVY]|N\.D\.?|I/T|Н/Д|SAKNAS|PUUTTUU|YOK|BRAK|HIÁNYZIK)!?"
ERROR = rf"(?:{_NOT_AVAILABLE}|\#[¡¿]?[A-ZÀ-ÞА-Я/01]{{3,12}}[!?])"
_MISSING = re.compile(rf"-|--|\?|n/?a|nan|null|none|{_NOT_AVAILABLE}", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?(?=[.,]?\d)\d*+(?P<mark>[.,])?\d*+(?:[eEdD][-+]?\d++)?", re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}(?:(?P=group)\d{3})*+"
    r"(?:(?!(?P=group))(?P<mark>[.,])\d++)?",
    re.ASCII,
)
_TO_ONES = str.maketrans("0123456789\0", "11111111110")
_LONGEST = 400  # characters; a longer cell is words


class Shape(NamedTuple):
    """How to read the cells of one shape.

    Attributes:
        mark, group: A number's decimal mark, and what stands between its thousands, if it has any.
        ambiguous: Whether its one `mark` might stand between thousands instead, as in 1,234.
    """

    kind: Kind
    mark: str = ""
    group: str = ""
    ambiguous: bool = False


def shapes_of(cells: Sequence[str]) -> list[str]:
    """Return the shape of each cell. No cell may hold a line break or a NUL."""
    text = "\n" + "\n".join(cells)
    for start in ("\n", "\n-", "\n+"):
        text = text.replace(start + "0", start + "\0")
    return text.translate(_TO_ONES).split("\n")[1 : 1 + len(cells)]


@lru_cache(maxsize=10_000)
def examine(cell: str) -> Shape:
    """Tell how to read a cell, or all the cells of a shape."""
    if not cell or len(cell) > _LONGEST:
        return Shape(Kind.WORDS if cell else Kind.EMPTY)
    plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
    if plain:
        return Shape(Kind.NUMBER, plain["mark"] or "", "", bool(grouped))
    if grouped:
        return Shape(Kind.NUMBER, grouped["mark"] or "", grouped["group"])
    if DATE.fullmatch(cell):
        return Shape(Kind.DATE)
    if TIME_OF_DAY.fullmatch(cell):
        return Shape(Kind.CLOCK)
    return Shape(Kind.MISSING if _MISSING.fullmatch(cell) else Kind.WORDS)


def kind_of(cell: str) -> Kind:
    return examine(cell).kind


def numbers(cells: Sequence[str], shape: Shape) -> np.ndarray:
    """Convert numbers of one shape. An ambiguous mark is taken as a decimal mark."""
    if shape.group or shape.mark == "," or "d" in cells[0].lower():
        text = "\n".join(cells).lower().replace(shape.group or " ", "")
        cells = text.replace(",", ".").replace("d", "e").split("\n")
    return np.fromiter(map(float, cells), float, len(cells))
