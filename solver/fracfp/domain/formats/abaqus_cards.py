"""The syntax of an Abaqus input file: keyword lines, each with its lines of data."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache
from itertools import count
from pathlib import Path

from fracfp.base.errors import InputError, suggest
from fracfp.base.text import decode
from fracfp.domain.formats.contents import not_understood

FLAT = "write the mesh out with every node and element listed"

# The keywords that are read, each with its options. Those after the bar do not affect the mesh.
_OPTIONS = {
    "PART": "NAME",
    "ENDPART": "",
    "INSTANCE": "NAME PART INSTANCE LIBRARY",
    "ENDINSTANCE": "",
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "SYSTEM": "",
    "NSET": "NSET ELSET GENERATE INSTANCE INPUT | INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INPUT | INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE COMBINE | INTERNAL TRIM PROPERTY FILLETRADIUS NOOFFSET NOTHICK MAXRATIO "
    "SCALETHICK REGIONTYPE",
    "INCLUDE": "INPUT | PASSWORD",
}
# These make or move nodes and elements. All other keywords describe an analysis, and are skipped.
_GENERATORS = ["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"]
_GENERATORS += ["SYMMETRICMODELGENERATION", "PARAMETER", "PARAMETERSHAPEVARIATION"]
_MISSPELT = 0.82  # from this likeness to a keyword that is read, another is taken for a slip
_DEEPEST, _MOST_INCLUSIONS = 10, 1000  # of included files


@dataclass
class Card:
    """A keyword line with its data.

    The keyword and the option names are spelled out in upper case, without spaces.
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

    def needed(self, option: str) -> str:
        if not self.options.get(option):
            raise InputError("file", f"a *{self.keyword} in it lacks its {option}=; add that")
        return self.options[option]


def read_cards(path: Path) -> list[Card]:
    cards: list[Card] = []
    for line in _lines(path, 0, count()):
        if isinstance(line, Card):
            cards.append(line)
        elif cards:
            cards[-1].lines.append(line)
        elif re.match(r"\d++\s*+,", line):
            raise InputError("file", "it begins with data that have no keyword; add *NODE")
    return cards


def _card(line: str) -> Card:
    word, *parts = re.findall(r'(?:"[^"]*+"?|[^,"])++', line[1:]) or [""]
    card = Card(_keyword("".join(word.upper().split())), {})
    if card.keyword in _GENERATORS:
        raise not_understood(f"*{card.keyword}", FLAT)
    valid = _OPTIONS.get(card.keyword, "").replace("|", "").split()
    for name, _, value in (part.partition("=") for part in parts if card.keyword in _OPTIONS):
        if not (name := "".join(name.upper().split())):
            continue
        if len(matches := _completions(name, valid)) != 1:
            what = f"the option {name[:40]} of *{card.keyword} {suggest(name[:40], valid)}"
            raise not_understood(what, f"correct it, or {FLAT}")
        card.options[matches[0]] = value.strip().strip('"')
    return card


@lru_cache(maxsize=1000)
def _keyword(word: str) -> str:
    """Spell out a keyword that bears on the mesh. Abaqus lets it be cut short."""
    if word in ("", "END"):  # some programs end a file with *END
        return word
    matches = _completions(word, [*_OPTIONS, *_GENERATORS])
    if len(matches) == 1:
        return matches[0]
    if matches := matches or get_close_matches(word[:40], _OPTIONS, 1, _MISSPELT):
        raise not_understood(f"*{word}", f"if it means *{matches[0]}, spell it so")
    return word


def _completions(word: str, valid: Iterable[str]) -> list[str]:
    return [word] if word in valid else [name for name in valid if name.startswith(word)]


def _lines(path: Path, depth: int, inclusions: Iterator[int]) -> Iterator[Card | str]:
    """Yield the file's keyword lines as cards, and its lines of data. Expand *INCLUDE."""
    if depth > _DEEPEST or not path.is_file():
        raise InputError("file", f"it includes {path.name}, which is missing or includes itself")
    if next(inclusions) > _MOST_INCLUSIONS:
        raise InputError("file", f"it includes more than the limit of {_MOST_INCLUSIONS:,} files")
    text = decode(path.read_bytes()).removeprefix("\ufeff")
    lines = [line for line in map(str.strip, text.splitlines()) if line and line[:2] != "**"]
    lines.reverse()
    while lines:
        if not (line := lines.pop()).startswith("*"):
            yield line
            continue
        while line.endswith(",") and lines and _continues(lines[-1]):
            line += lines.pop()
        if (card := _card(line)).keyword != "INCLUDE":
            yield card
        if "INPUT" in card.options:
            included = path.parent / card.options["INPUT"].replace("\\", "/")
            yield from _lines(included, depth + 1, inclusions)


def _continues(following: str) -> bool:
    """Tell whether a line holds more options. Many keyword lines end in a stray comma."""
    flags = r"(?:gen(?:e(?:r(?:a(?:te?)?)?)?)?|internal|unsorted)\s*+(?:,|$)"
    return bool(re.match(rf"[a-z ]++=|{flags}", following, re.IGNORECASE))
