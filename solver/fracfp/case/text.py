"""Reading and writing the TOML of a case, with allowance for what editors and pasting do to it."""

import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from fracfp.base.errors import InputError
from fracfp.base.text import decode, plain

MOST_BYTES = 4_000_000
_MOST_LEVELS, _MOST_KEYS = 8, 20_000

_QUOTES = str.maketrans("\u201c\u201d\u2018\u2019", "\"\"''")
# A string need not be closed, so that the search never goes back over a line.
_STRING_OR_COMMENT = r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*)"""
_TABLE = re.compile(r"^[ \t]*+\[", re.MULTILINE)
_DOTTED_KEY = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){16}")  # whose parsing takes quadratic time


def read_tables(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(
            "", f"cannot read it ({error.strerror}); `fracfp new` writes one"
        ) from None
    if len(content) > MOST_BYTES:
        raise InputError("", f"it is larger than the limit of {MOST_BYTES:,} bytes for a case")
    return parse_toml(decode(content))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML. Typeset dashes and spaces count as plain ones, except within quotes."""
    pieces = re.split(_STRING_OR_COMMENT, re.sub(r"\r\n?", "\n", text).replace("\x1a", ""))
    pieces[::2] = map(plain, pieces[::2])
    text = "".join(pieces)
    code = "a".join(pieces[::2])
    if code.count("=") + len(_TABLE.findall(code)) > _MOST_KEYS:
        raise InputError("", f"it has more than the limit of {_MOST_KEYS:,} keys and tables")
    if _DOTTED_KEY.search(code):
        raise InputError("", f"a key in it nests deeper than the limit of {_MOST_LEVELS} levels")
    try:
        try:
            return _shallow(tomllib.loads(text))
        except tomllib.TOMLDecodeError:
            text = _loosened(text)
            return _shallow(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError("", _explain(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError(
            "", "it nests lists too deeply, or holds an absurdly long number"
        ) from None


def write_toml(tables: dict[str, dict[str, Any]]) -> str:
    """Write a case with its keys in their order, which sets that of the walls and the columns.

    Nested tables are written inline, since TOML puts any other table after the plain values.
    """
    sections = []
    for name, table in tables.items():
        if name == "species" and table:
            sections += [(f"[species.{_key(key)}]", entry) for key, entry in table.items()]
        elif name == "reactions":
            sections += [("[[reactions]]", entry) for entry in table.values()]
        else:
            sections.append((f"[{name}]", table))
    return "\n".join(
        "".join([f"{head}\n", *(f"{_key(k)} = {_inline(v)}\n" for k, v in table.items())])
        for head, table in sections
    )


def _inline(value: object) -> str:
    """Write a value as TOML on one line."""
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_inline(v)}' for k, v in value.items())} }}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _shallow(tables: dict[str, Any]) -> dict[str, Any]:
    level: list[Any] = [tables]
    for _ in range(_MOST_LEVELS):
        nested = [
            v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)
        ]
        level = [value for values in nested for value in values]
    if level:
        raise RecursionError
    return tables


def _loosened(text: str) -> str:
    """Correct slips that have only one meaning but are not TOML: curly quotes, True,
    ".5" and "5.".
    """

    def corrected(match: re.Match[str]) -> str:
        return match[1] or re.sub(r"(?<!\d)\.", "0.", re.sub(r"\.(?!\d)", ".0", match[0].lower()))

    def straightened(match: re.Match[str]) -> str:
        return (
            match[1]
            if match[1] and match[1].endswith(match[1][0], 1)
            else match[0].translate(_QUOTES)
        )

    text = re.sub(_STRING_OR_COMMENT + r"|[^\"'#]++", straightened, text)
    words = r"|\b(?i:true|false)\b(?!\s*=)|(?<![\w.\"'])(?:\.\d++|\d++\.(?![\w.]))"
    return re.sub(_STRING_OR_COMMENT + words, corrected, text)


def _explain(error: str, text: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
    code = re.sub(_STRING_OR_COMMENT, "", line)
    if re.search(r"=\s*+[-+]?\d++,\d", code):
        remedy = "write numbers with a decimal point, not a decimal comma"
    elif "\\" in line.split("#")[0]:
        remedy = "write paths with / in place of \\"
    elif "overwrite" in error or "twice" in error:
        remedy = "give each key and each table once"
    elif "=" in code:
        remedy = "put words and formulas in quotes, and lists in [ ]"
    else:
        remedy = "a line holds [table], key = value, or a comment after #"
    return f"not valid TOML: {error}, in `{line.strip()[:80]}`; {remedy}"
