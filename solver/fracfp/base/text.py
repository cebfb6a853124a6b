"""Text files: decoding whatever an editor or an instrument has saved, and writing CSV."""

import codecs
import csv
import io
from collections.abc import Iterable

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


def decode(content: bytes) -> str:
    """Decode by the byte order mark if there is one, else as UTF-16, UTF-8 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Return rows as lines of CSV. A cell with either kind of line break is put in quotes."""
    lines = []
    for row in rows:
        csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(row)
        lines.append(line.getvalue()[:-2] + "\n")
    return "".join(lines)


def plain(text: str) -> str:
    """Replace typeset minus signs and spaces by their ASCII forms, and drop invisible
    characters.
    """
    return text.translate(_LOOKALIKES)
