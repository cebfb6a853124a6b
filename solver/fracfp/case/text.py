"""From the bytes of a case, as editors save them and people paste into them, to TOML tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fracfp.base.errors import InputError
from fracfp.base.text import decode, plain

MOST_BYTES = 4_000_000
_MOST_LEVELS = 8

_QUOTES = str.maketrans("\u201c\u201d\u2018\u2019", "\"\"''")
_STRING_OR_COMMENT = r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)"""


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
    text = plain(re.sub(r"\r\n?", "\n", text))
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
    """Mend what has one meaning but is not TOML: curly quotes, True, .5 and 5."""

    def mend(match: re.Match[str]) -> str:
        return match[1] or re.sub(r"(?<!\d)\.", "0.", re.sub(r"\.(?!\d)", ".0", match[0].lower()))

    words = r"|\b(?i:true|false)\b(?!\s*=)|(?<![\w.\"'])(?:\.\d+|\d+\.(?![\w.]))"
    return re.sub(_STRING_OR_COMMENT + words, mend, text.translate(_QUOTES))


def _explain(error: str, text: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
    code = re.sub(_STRING_OR_COMMENT, "", line)
    if re.search(r"=\s*[-+]?\d+,\d", code):
        mend = "write numbers with a decimal point, not a decimal comma"
    elif "\\" in line.split("#")[0]:
        mend = "write paths with / in place of \\"
    elif "overwrite" in error or "twice" in error:
        mend = "give each key and each table once"
    elif "=" in code:
        mend = "put words and formulas in quotes, and lists in [ ]"
    else:
        mend = "a line holds [table], key = value, or a comment after #"
    return f"not valid TOML: {error}, in `{line.strip()[:80]}`; {mend}"
