"""Dates and times of day in a table, as seconds."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_CLOCK = (
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,](?P<fraction>\d{1,12}))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?:Z|UTC|GMT|(?P<sign>[-+])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?))?"
)
# The three parts of a date are called a, b and c, since their order varies.
_DAY = (
    rf"(?P<a>\d{{4}}|\d\d?|{_NAME})(?P<between>[-/.]|(?<=[a-z]) | (?=[a-z]))"
    rf"(?P<b>\d\d?|{_NAME}),?(?P=between)(?P<c>\d{{4}}|\d\d?)"
)
TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE | re.ASCII)
DATE = re.compile(rf"{_DAY}(?:(?:T|,? +){_CLOCK})?", re.IGNORECASE | re.ASCII)
DAY = 86400
# The orders in which the parts may stand, each with the pattern by which a header states it.
DATE_ORDERS = {
    "dd/mm/yyyy": r"(?<![a-z/.-])(?:d+|day)[-/.](?:m+|month)\b",
    "mm/dd/yyyy": r"(?<![a-z/.-])(?:m+|month)[-/.](?:d+|day)\b",
    "yy/mm/dd": r"(?<![a-z/.-])(?:y+|year)[-/.](?:m+|month)\b",
}
CLOCK_ORDERS = {"hh:mm": r"h+ ?: ?m", "mm:ss": r"m+(?:in)? ?: ?s"}
_PIVOT = 70  # a year of two digits lies in the 1900s from this number on


class Moments(NamedTuple):
    """Cells as seconds, or NaN where they are no valid date or time.

    A date counts from 1970. Whole seconds and fractions are kept apart, so that no digit is lost.

    Attributes:
        readings: A row for each of the `DATE_ORDERS`, or of the `CLOCK_ORDERS`. The rows are equal
            where the cells leave no doubt.
    """

    readings: np.ndarray
    fractions: np.ndarray


def moments(cells: Sequence[str], order_is_stated: bool) -> Moments:
    """Convert dates or times of day that all have one shape (see `cells.py`).

    Unless the header states the order, a date with points has its day before its month.
    """
    match = DATE.fullmatch(cells[0]) or TIME_OF_DAY.fullmatch(cells[0])
    assert match
    parts = match.groupdict()
    digits = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(cells), -1)

    def number(name: str) -> np.ndarray:
        text = parts.get(name) or ""
        if text[:1].isalpha():
            return np.full(len(cells), _MONTHS.index(text[:3].lower()) + 1.0)
        start = match.start(name) if text else 0
        return (digits[:, start : start + len(text)] - 48) @ 10.0 ** np.arange(len(text))[::-1]

    hour, minute, second = map(number, ("hour", "minute", "second"))
    valid = (minute < 60) & (second <= 60) & ((hour <= 24) | ("a" not in parts))
    if parts["half"]:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    zone = (number("zone_hour") * 60 + number("zone_minute")) * (
        -60 if parts["sign"] == "-" else 60
    )
    clock = np.where(valid, (hour * 60 + minute) * 60 + second - zone, np.nan)
    fractions = number("fraction") / 10.0 ** len(parts["fraction"] or "")

    two_fields = not parts["second"] and not parts["half"]
    if "a" not in parts:
        otherwise = clock / 60 if two_fields else clock
        return Moments(np.array([otherwise if parts["fraction"] else clock, otherwise]), fractions)
    if two_fields and parts["fraction"]:  # a fraction of a minute
        fractions *= 60
    a, b, c = map(number, "abc")
    if parts["a"].isdigit() and len(parts["a"]) == 4:
        return Moments(np.array([_days(a, b, c)] * 3) * DAY + clock, fractions)
    short = len(parts["c"]) < 4
    year = _in_full(c) if short else c
    days = np.array([_days(year, b, a), _days(year, a, b), _days(_in_full(a), b, c)])
    if parts["a"].isalpha():
        days[:] = days[1]
    elif parts["b"].isalpha() or (parts["between"] == "." and not order_is_stated):
        days[1] = days[0]
    if not short or len(parts["a"]) != 2:
        days[2] = np.nan
    if parts["between"] == "." and short and not (parts["hour"] or order_is_stated):
        days[:, c == 0] = np.nan  # 10.01.00 is more likely a time of day than a date in 2000
    return Moments(days * DAY + clock, fractions)


def _in_full(year: np.ndarray) -> np.ndarray:
    return year + np.where(year < _PIVOT, 2000, 1900)


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Count the days since 1970."""
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    first, next_first = (
        m.astype("datetime64[D]").astype(np.int64)
        for m in (months, months + np.timedelta64(1, "M"))
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (first + day <= next_first)
    return np.where(valid, first + day - 1, np.nan)
