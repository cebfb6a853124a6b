"""A program that prints one sheet of a workbook as CSV, with a line for each row of the sheet.

    python workbook_reader.py FILE [SHEET]

The first line is a JSON object: the sheet's `name`, and the `names` of all the sheets. Calamine
allocates the whole rectangle between a sheet's furthest cells, and ends the process if it cannot.
So it runs here, in a process of its own with limited memory. This file must not import fracfp.
"""

import csv
import datetime
import json
import resource
import sys
from contextlib import suppress

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

MOST_MEMORY, MOST_SECONDS = 400_000_000, 60


def text(value: object) -> str:
    """Spell a cell so that it cannot be misread. A number gets an exponent if it has decimals."""
    if isinstance(value, float):
        spelled = repr(value).removesuffix(".0")
        return spelled + "e0" * ("." in spelled and "e" not in spelled)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(value).split())


def main(path: str, name: str = "") -> None:
    for limit, most in ((resource.RLIMIT_DATA, MOST_MEMORY), (resource.RLIMIT_CPU, MOST_SECONDS)):
        with suppress(ValueError, OSError):  # a lower limit may be in force already
            resource.setrlimit(limit, (most, most))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        with open(path, "rb") as file:  # so that its contents, and not its suffix, tell the format
            book = CalamineWorkbook.from_filelike(file)
    except CalamineError:  # this tries the suffix's format alone, and so says what is wrong
        book = CalamineWorkbook.from_path(path)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    visible = [sheet for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    name, names = name or (visible or sheets)[0].name, [sheet.name for sheet in sheets]
    print(json.dumps({"name": name, "names": names}), flush=True)
    if name in names and (sheet := book.get_sheet_by_name(name)).start:
        margin, writer = [""] * sheet.start[1], csv.writer(sys.stdout, lineterminator="\n")
        writer.writerows([*margin, *map(text, row)] for row in sheet.iter_rows())


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:
        sys.exit(str(error) or type(error).__name__)
