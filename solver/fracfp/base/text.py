"""Text: decoding whatever an editor or an instrument has saved, and writing numbers and tables."""

import codecs
import csv
import io
from collections.abc import Iterable
from html import escape
from math import floor, isfinite, log10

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


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join the first few names, and count the others."""
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def with_error(value: float, error: float) -> str:
    """Format a value as in 0.9542 ± 0.0003, with digits down to the first digit of its error.

    A value has at most ten digits, or four if its error is not known.
    """
    if not isfinite(error):
        return f"{value:.4g}"
    error = max(error, abs(value) * 1e-10)
    if error == 0:
        return "0 ± 0"
    error = float(f"{error:.1g}")
    place = floor(log10(error))
    lead = floor(log10(abs(value))) if value else place
    if lead < place:
        return f"{value:.1g} ± {error:.1g}"
    digits = max(lead - place, 1)  # the digits after the first; always show at least one
    if -4 <= lead <= 5 and place <= 0:
        return f"{value:.{max(digits - lead, 0)}f} ± {error:.1g}"
    return f"{value:.{digits}e} ± {error:.0e}"


def html_table(
    title: str, header: Iterable[str], rows: Iterable[Iterable[str]], notes: Iterable[str]
) -> str:
    """Return a notebook's view: a title, a table, and a line for each note."""

    def row(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    table = f"<table>{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>"
    lines = "".join(f"<p>{escape(note)}</p>" for note in notes)
    return f"<div><strong>{escape(title)}</strong>{table}{lines}</div>"


def plain(text: str) -> str:
    """Replace typeset minus signs and spaces by their ASCII forms, and drop invisible
    characters.
    """
    return text.translate(_LOOKALIKES)
