"""Tables as people save them."""

import csv
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from fracfp import InputError
from fracfp.measured import sheets
from fracfp.measured.tables import read_table

RIGHT = [[0, 0.5, 1250], [1.5, -2e-3, 3]]
SAVED = {
    "plain": "0,1.5\n0.5,-2e-3\n1250,3\n",
    "header": "Time, C\r\n0, 1.5\r\n0.5, -2e-3\r\n1250, 3",
    "semicolons": "Run 7;;\n\nTime;C;note\n[h];[°C];\n0;1,5;a\n;;\n0,5;-0,002;\n1250;3;b, c\n",
    "quoted commas": '"Time","C"\n"0","1,5"\n"0,5","−0,002"\n"1250","3"\n',
    "spaces": "# Time [h]  C\n  0   1,5\n 0,5  -2,0D-3  # dip\n 1250  3\n\x1a",
    "tabs and gaps": "Time\tC\t\n0\t1.5\t\n0.2\t\t\n0.3\tNaN\n\t7\n0.5\t-.002\n1250.\t+3\nSum\t4",
    "pages": "Time,C\n0,1.5\n0.5,-2e-3\nTime,C\n1250,3\n",
    "numbers above": "Gain,1\n-5,100\n\nTime,C,T\n0,1.5,9\n0.5,-2e-3,9\n1250,3,9\n",
    "numbered names": "Time,C,25,37\n0,1.5,9,9\n0.5,-2e-3,9,9\n1250,3,9,9\n",
    "thousands": "Time;C\n0;1,5\n0,5;-0,002\n1.250,0;3\n",
    "titles": "Date:,2024-12-02\nSamples,3\n\nTime,C\ns,V\n0,1.5\r0.5,-2e-3\r1250,3\r",
}


def read(tmp_path, content, columns=(1, 2), encoding="utf-8"):
    (tmp_path / "table").write_bytes(
        content.encode(encoding) if isinstance(content, str) else content
    )
    return read_table(tmp_path / "table", columns)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_numbers(tmp_path, form, encoding):
    text = SAVED[form].replace("−", "-") if encoding == "latin-1" else SAVED[form]
    for columns in [(1, 2), ("time", "C")][: 1 + ("Time" in text)]:
        table = read(tmp_path, text, columns, encoding)
        np.testing.assert_array_equal(table.values, RIGHT)
        assert table.description.startswith("3 rows of columns 1")


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("t;c\n1;1,234\n2;2,345\n", (1, 2), "line 2: 1,234 is ambiguous"),
        ("t;c\n0,5;1\n1.234;2\n", (1, 2), "line 3: 1.234 is ambiguous"),
        ("t,c\n0,5,1,5\n1,5,2,5\n", (1, 2), "line 2: has 4 numbers under 2 names"),
        ("t,c\n1,1\n3,1\n2,1\n", (1, 2), "line 4: the first column runs backwards, from 3 to 2"),
        ("t,c\n1,1\n2,<0.1\n3,1\n", (1, 2), "line 3: '<0.1' is no number"),
        ("t,c\n1,1\n2O,1\n30,1\n", (1, 2), "line 3: '2O' is no number"),
        ("t,c\nabout 0,1\n2,1\n", (1, 2), "line 2: 'about 0' is no number"),
        ("t,c\n1,1\nlate,1\n3,1\n", (1, 2), "line 3: 'late' is no number"),
        ("t,c\n#DIV/0!,1\n2,1\n", (1, 2), "line 2: '#DIV/0!' is no number"),
        ("t,c\n1,1\n2,1e999\n", (1, 2), "line 3: 1e999 overflows"),
        ("1 2 3\n2 4\n3 2 1\n4 1 1\n", (1, 2), "line 2: has 2 of 3 cells"),
        ("t,c,c\n1,2,3\n", ("t", "c"), "columns 2 and 3 both answer to 'c'"),
        ("t,conc\n1,2\n", ("t", "cnoc"), "did you mean conc"),
        ("t,c\n1,2\n", (1, 3), "has 2 columns, and no column 3"),
        ("Rate,10\n5,100\n\nt,c\n10,1\n11,2\n", (1, 2), "line 4: is a header between rows"),
        ('"t" "c"\n"1" 0 5\n"2" 10 6\n', ("t", "c"), "line 2: begins with what may be the row's"),
        (",t,c\n0,0.5,5\n1,10,6\n", None, "line 2: begins with what may be the row's"),
        ("t,c\n10:00,late\n", (1, 2), "has no row with two numbers"),
        (b"\xd0\xcf\x11\xe0\0\0", (1, 2), "no sound .xlsx, .xls or .ods workbook"),
        (b"\x7fELF\0\0\0\0", (1, 2), "neither text nor a workbook"),
        (b"PK\3\4 and no more", (1, 2), "no sound .xlsx"),
    ],
)
def test_doubt_is_refused_with_its_line(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, columns)


def test_labelled_rows_are_read_by_the_columns_that_are_sure(tmp_path):
    for text, columns in (('"t" "c"\n"1" 0 5\n"2" 9 6', (2, 3)), (",t,c\n0,0,5\n1,9,6", "tc")):
        assert read(tmp_path, text, columns).values.tolist() == [[0, 9], [5, 6]]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("run")
    for row in (
        ["Run 7"],
        [],
        ["C", None, "Time (s)"],
        [1.5, "a", 0],
        [None, 1, 0.2],
        ["-0,002", 1, 0.5],
        [3, 1, 1250],
    ):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    table = read_table(tmp_path / "a.xlsx", ["Time", "C"], "run")
    np.testing.assert_array_equal(table.values, RIGHT)
    assert table.lines.tolist() == [4, 6, 7]
    assert table.description.endswith("in sheet run, from 0 to 1250; 1 more lack a value")
    with pytest.raises(InputError, match=r"has no sheet rnu .* did you mean run"):
        read_table(tmp_path / "a.xlsx", [1, 2], "rnu")


def test_large_files_are_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(10 * sheets.MOST_BYTES)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(sheets.MOST_BYTES + 1))
    for name in ("big.csv", "big.xlsx"):
        with pytest.raises(InputError, match="limit of 50,000,000 bytes"):
            read_table(tmp_path / name, [1, 2])


@pytest.mark.skipif("FRACFP_MEASUREMENTS" not in os.environ, reason="needs the public files")
def test_public_measurements():
    folder = Path(os.environ["FRACFP_MEASUREMENTS"])
    entries = csv.DictReader((folder / "manifest.csv").read_text().splitlines())
    entries = [
        e for e in entries if not e["file"].endswith(".IN") and "row" not in e["time_column"]
    ]
    assert entries
    for entry in entries:
        marks = [entry[key][0] for key in ("time_column", "value_column")]
        columns = [int(m) if m.isdigit() else ord(m) - ord("@") for m in marks]
        t, values = read_table(folder / entry["file"], columns).values
        wanted = [float(entry[k]) for k in ("data_rows", "first_time", "last_time", "value_sum")]
        assert [len(t), t[0], t[-1], values.sum()] == pytest.approx(wanted, rel=1e-11)
