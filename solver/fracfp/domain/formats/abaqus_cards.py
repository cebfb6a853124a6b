"""The syntax of an Abaqus input file: keyword lines, each with its lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fracfp.base.errors import InputError

_MOST_INCLUSIONS = 10  # the deepest nesting of included files


@dataclass
class Card:
    """A keyword line with its data.

    The keyword and the option names are in upper case, without spaces.
    """

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        return [
            [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]
            for line in self.lines
        ]

    def words(self) -> list[str]:
        return [word for row in self.rows() for word in row if word]


def read_cards(path: Path) -> list[Card]:
    cards = [Card("", {})]
    for line in _lines(path, 0):
        if line.startswith("*"):
            cards.append(_card(line))
        else:
            cards[-1].lines.append(line)
    return cards


def _card(line: str) -> Card:
    keyword, *parts = re.findall(r'(?:"[^"]*"|[^,])+', line[1:]) or [""]
    pairs = [part.partition("=") for part in parts]
    options = {"".join(name.upper().split()): value.strip().strip('"') for name, _, value in pairs}
    return Card("".join(keyword.upper().split()), options)


def _lines(path: Path, depth: int) -> Iterator[str]:
    """Yield the file's lines without comments, joining continued keyword lines and expanding
    *INCLUDE.
    """
    if depth > _MOST_INCLUSIONS or not path.is_file():
        raise InputError("file", f"it includes {path.name}, which is missing or includes itself")
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    lines = [line for line in map(str.strip, text.splitlines()) if line and line[:2] != "**"]
    lines.reverse()
    while lines:
        if not (line := lines.pop()).startswith("*"):
            yield line
            continue
        while (
            line.endswith(",")
            and lines
            and re.match(r"[a-z ]+=|generate|internal", lines[-1], re.I)
        ):
            line += lines.pop()
        card = _card(line)
        if card.keyword != "INCLUDE":
            yield line
        if "INPUT" in card.options and card.keyword in (
            "INCLUDE",
            "NODE",
            "ELEMENT",
            "NSET",
            "ELSET",
        ):
            yield from _lines(path.parent / card.options["INPUT"].replace("\\", "/"), depth + 1)
