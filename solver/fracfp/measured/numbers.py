"""Numbers as tables spell them: with a decimal point or comma, and perhaps with thousands."""

import re
from collections.abc import Iterable

type Cell = str | float

_EXPONENT = r"(?P<exponent>[eEdD][-+]?[0-9]+)?"
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?P<mark>[.,])?[0-9]*|(?P<first>[.,])[0-9]+)" + _EXPONENT)
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}(?P<group>[.,' ’])[0-9]{3}(?:(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))(?P<mark>[.,])[0-9]+)?"
)
_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """Return the decimal marks that the cells show unambiguously."""
    marks = set()
    for cell in (cell for cell in cells if isinstance(cell, str)):
        plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
        if plain and not grouped:
            marks.add(plain["mark"] or plain["first"])
        elif grouped and not plain:
            marks.add(grouped["mark"])
    return marks - {None}


def value_of(cell: Cell, marks: set[str]) -> float | None:
    """Parse a cell in a table with these decimal `marks`.

    Return None if it is ambiguous, as 1,234 may be.
    """
    if isinstance(cell, float):
        return cell
    plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
    if plain and grouped and (marks or {"."}) != {plain["mark"]}:
        return None
    if grouped and not plain:
        cell = cell.replace(grouped["group"], "")
    return float(cell.replace(",", ".").lower().replace("d", "e"))
