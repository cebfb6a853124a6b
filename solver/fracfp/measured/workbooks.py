"""Reading a sheet of an .xlsx, .xls or .ods workbook, through `workbook_reader.py`."""

import json
import posixpath
import re
import subprocess
import sys
import tempfile
import zipfile
from collections import defaultdict
from html import unescape
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from fracfp.base.errors import InputError, suggest
from fracfp.base.text import plain

SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # of a ZIP archive, and of an .xls file
UNCALCULATED = "="  # this begins a cell whose formula has no result
_LAST_ROW = 2**20  # that a spreadsheet can have

# A cell of an .xlsx sheet that is not empty, with its attributes and its contents.
_CELL = re.compile(r"<(?:\w+:)?c\s([^<>]*+)(?<!/)>((?:[^<]++|<(?!/?(?:\w+:)?c[\s>]))*+)")
_PLACE = re.compile(r"""\br=["']([A-Z]{1,4})(\d{1,12})["']""")
_FORMULA, _VALUE = (re.compile(rf"<(?:\w+:)?{tag}(?=[\s/>])[^<>]*+>([^<]*)") for tag in "fv")


class Workbook(NamedTuple):
    """A sheet as CSV `text`, with one line for each row.

    Attributes:
        faults: By line and by column from 0, the cells with an error or an uncalculated formula.
            The text has an empty cell or a 0 in their place.
    """

    name: str
    text: str
    faults: dict[int, dict[int, str]]


def read_workbook(path: Path, name: str | None, most_bytes: int) -> Workbook:
    try:
        return _read(path, name, most_bytes)
    except InputError:
        raise
    except Exception as error:  # the archive and the XML in it have errors of many kinds
        raise _unsound(str(error)) from None


def _read(path: Path, name: str | None, most_bytes: int) -> Workbook:
    too_large = InputError("", f"is larger than the limit of {most_bytes:,} bytes; thin it out")
    if zipped := zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > most_bytes:
                raise too_large
    program = Path(__file__).with_name("workbook_reader.py")
    command = [sys.executable, "-P", "-X", "utf8", str(program), str(path), name or ""]
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
        ) as reader,
    ):
        assert reader.stdout
        head, content = reader.stdout.readline(), reader.stdout.read(most_bytes + 1)
        if len(content) > most_bytes:
            reader.kill()
            raise too_large
        status = reader.wait()
        errors.seek(0)
        complaint = errors.read(300).decode(errors="replace").strip()
    if status and not head:
        raise _failure(status, complaint, "")
    name, names = json.loads(head).values()
    assert name is not None
    if name not in names:
        if retyped := [known for known in names if plain(known) == plain(name)]:
            return _read(path, retyped[0], most_bytes)
        raise InputError("", f"has no sheet {name} {suggest(name, names)}")
    xml, recalculates = _sheet_xml(path, name) if zipped else ("", False)
    if status:
        raise _failure(status, complaint, xml)
    return Workbook(name, content.decode(), _faults(xml, recalculates))


def _unsound(cause: str) -> InputError:
    reason = f"is no sound .xlsx, .xls or .ods workbook ({cause})"
    return InputError("", f"{reason}; save it again, or as CSV")


def _failure(status: int, complaint: str, xml: str) -> InputError:
    """Explain why the reader has ended with this exit status, which is negative for a signal."""
    places = [place for cell in _CELL.finditer(xml) if (place := _PLACE.search(cell[1]))]
    row = max((int(place[2]) for place in places), default=0)
    if status > 0 and row <= _LAST_ROW and not re.search("limit|Memory", complaint):
        return _unsound(complaint)
    reason = "has a sheet that takes more than the limit of memory or time"
    if places:
        column = max((len(place[1]), place[1]) for place in places)[1]
        reason += f", as its cells reach to row {row:,} and to column {column}"
    return InputError("", f"{reason}; delete the cells that lie far from the table, or save as CSV")


def _sheet_xml(path: Path, name: str) -> tuple[str, bool]:
    """Return a sheet of an .xlsx file, and whether the file asks to be calculated on opening."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return "", False
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{part}"))
            for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        sheet = next(s for s in book.iterfind(".//{*}sheet") if s.get("name") == name)
        key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
        target = next(link.get("Target", "") for link in links if link.get("Id") == key)
        xml = archive.read(posixpath.join("/xl", target).lstrip("/")).decode(errors="replace")
    return xml, any(e.get("fullCalcOnLoad") in ("1", "true") for e in book.iterfind("{*}calcPr"))


def _faults(xml: str, recalculates: bool) -> dict[int, dict[int, str]]:
    """Find the errors, and the formulas that a program has written without their results.

    Some programs leave the result out. Others store 0, and ask for a calculation on opening.
    """
    faults: dict[int, dict[int, str]] = defaultdict(dict)
    zeros: dict[int, dict[int, str]] = defaultdict(dict)  # by column, and then by line
    calculated = set()
    for cell in _CELL.finditer(xml) if re.search(r"[<:]f[\s/>]|t=.e\b", xml) else ():
        formula, is_error = _FORMULA.search(cell[2]), re.search(r"\bt=.e\b", cell[1])
        if not (formula or is_error) or not (place := _PLACE.search(cell[1])):
            continue
        column = sum((ord(c) - ord("@")) * 26**k for k, c in enumerate(place[1][::-1])) - 1
        line, value = int(place[2]), found[1] if (found := _VALUE.search(cell[2])) else ""
        text = UNCALCULATED + " ".join(unescape(formula[1]).split()) if formula else ""
        if is_error:
            faults[line][column] = "".join(value.split())
        elif not value and not re.search(r"\bt=.(?:str|inlineStr)\b", cell[1]):
            faults[line][column] = text
        elif value == "0":
            zeros[column][line] = text
        else:
            calculated.add(column)
    for column in zeros.keys() - calculated if recalculates else ():
        for line, text in zeros[column].items():
            faults[line][column] = text
    return faults
