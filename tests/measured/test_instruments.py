"""Files as instruments and spreadsheets write them, which are easily misread."""

import datetime
import subprocess
import sys
import zipfile

import imagecodecs
import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image, ImageOps

import fracfp
from fracfp import InputError
from fracfp.measured.images import read_image
from fracfp.measured.tables import read_table
from support import ROOT, command, run_case

DATA = ROOT / "tests/data/input"
CURVE = [0.5, 1.5, 4, 2.5, 1]


@pytest.mark.parametrize(
    ("name", "columns", "times", "values", "remark"),
    [
        ("spaced_names.txt", [1, "Temp"], range(5), [293.1, 294, 295.2, 296.1, 296.8], "Temp (K)"),
        ("tabs_and_spaces.tsv", [1, "Signal"], range(5), CURVE, ""),
        ("hidden_sheet.xlsx", ["t", "c"], range(5), CURVE, "in sheet Run"),
        ("german_thousands.csv", [1, 2], range(5), [950, 12500, 48e4, 125e4, 21e5], ""),
        ("total_row.csv", ["Minutes", "Released"], range(5), CURVE, "line 7 (Total) is left out"),
        ("error_rows.csv", ["t", "c"], [0, 1, 3, 5], [0.5, 1.5, 2.5, 1], "2 more lack a value"),
        ("error_as_comment.csv", ["t", "c"], range(5), CURVE, ""),
        ("header_break.csv", ["Time", "Signal"], range(5), CURVE, "Signal (mV)"),
        ("merged_header.xlsx", ["Time", "Outlet Conc"], range(5), CURVE, ""),
        ("labview.lvm", ["X_Value", "Outlet"], range(6), [*CURVE, 0.5], ""),
        ("labview.lvm", ["Inlet", "Outlet"], [10] * 6, [*CURVE, 0.5], ""),
        ("date_time.csv", [1, 2], range(0, 300, 60), CURVE, "in seconds since 2026-01-05 23:58:00"),
        ("clock_time.csv", [1, 2], range(0, 300, 60), CURVE, "in seconds since 00:00:00"),
        ("../limits/far_columns.xlsx", ["t", "c"], range(5), CURVE, ""),
        ("../limits/long_digits.csv", ["t", "c"], range(5), CURVE, ""),
        ("../limits/long_spaces.csv", [1, 2], range(5), CURVE, ""),
    ],
)
def test_a_table_is_read_rightly(name, columns, times, values, remark):
    table = read_table(DATA / "tables" / name, columns)
    assert table.values.tolist() == [list(times), values]
    assert remark in table.description


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("tables/uncalculated.xlsx", "line 2: the formula =B2/2 is uncalculated"),
        ("tables/wide_row.csv", "line 4: has 3 cells, where the other rows have 2"),
        ("limits/far_row.xlsx", "its cells reach to row 999,999,999"),
    ],
)
def test_a_table_is_refused_with_the_place(name, message):
    with pytest.raises(InputError, match=message):
        read_table(DATA / name, ["t", "c"])


def read(tmp_path, text, columns=(1, 2)):
    (tmp_path / "table").write_text(text)
    return read_table(tmp_path / "table", columns)


@pytest.mark.parametrize(
    ("header", "first", "second", "seconds"),
    [
        ("t", "2026-01-31T23:59:59.75Z", "2026-02-01T00:00:00.000001Z", 0.250001),
        ("t", "2026-03-29 01:59:00+01:00", "2026-03-29 03:00:00+02:00", 60),
        ("t", "2024-02-28", "2024-03-01", 2 * 86400),
        ("t", "01.02.2026 8:00", "02.02.2026 8:00", 86400),
        ("t", "1/12/26 11:59 PM", "1/13/26 12:01 AM", 120),
        ("t", "12/1/2026", "13/1/2026", 86400),
        ("t (dd/mm/yyyy)", "01/02/2026", "02/02/2026", 86400),
        ("t (mm/dd/yyyy)", "01/02/2026", "02/02/2026", 31 * 86400),
        ("t (yy/mm/dd)", "26/01/13 10:00", "26/01/14 10:00", 86400),
        ("t (mm.dd.yyyy)", "01.02.2026", "01.03.2026", 86400),
        ("t", "13/01/26", "14/01/26", 86400),
        ("t", "31-Dec-1999 23:00", "01-Jan-2000 01:00", 7200),
        ("t", "Jan 5, 2026", "Feb 5, 2026", 31 * 86400),
        ("t", "23:59:30", "00:00:10,5", 40.5),
        ("t", "99:00:00", "100:00:00", 3600),
        ("t (hh:mm)", "0:30", "1:00", 1800),
        ("t (mm:ss)", "0:30", "1:00", 30),
        ("t", "00:30.0", "01:00.5", 30.5),
    ],
)
def test_times_become_seconds_from_the_first_row(tmp_path, header, first, second, seconds):
    table = read(tmp_path, f"Started;2020-01-01;10:00:00\n{header};c\n{first};7\n{second};8\n")
    np.testing.assert_allclose(table.values, [[0, seconds], [7, 8]], 1e-12)


@pytest.mark.parametrize(
    ("text", "columns", "values"),
    [
        ('"t","c"\n"0",15\n"1",27\n', ("t", "c"), [15, 27]),
        ("t,c\n0.0   ,15\n1.0  ,27\n", ("t", "c"), [15, 27]),
        ("t;c\n0;1\n1;1.125\n2;1.375\n3;1.625\n", ("t", "c"), [1, 1.125, 1.375, 1.625]),
        ("# 1. t is in hours\n# 2. c is by UV\nt,T,c\n0,25,15\n1,26,27\n", ("t", "c"), [15, 27]),
        ("# 12.03.2026 run A\nt,c\n0,15\n1,27\n", ("t", "c"), [15, 27]),
        ("Sample,A1\nID,t,c\nSample,0,15\n,1,27\n,2,3\n", ("t", "c"), [15, 27, 3]),
        (",0,1\n0,0.0,15\n1,1.0,27\n", (2, 3), [15, 27]),
    ],
)
def test_what_surrounds_the_numbers_does_not_change_them(tmp_path, text, columns, values):
    assert read(tmp_path, text, columns).values.tolist() == [list(range(len(values))), values]


@pytest.mark.parametrize("gap", ["", "NaN"])
def test_time_counts_from_the_first_row_even_if_that_lacks_its_value(tmp_path, gap):
    table = read(tmp_path, f"t,c\n10:00:00,{gap}\n10:01:00,7\n10:03:00,8\n", ("t", "c"))
    assert table.values.tolist() == [[60, 180], [7, 8]]
    assert "since 10:00:00; 1 more lack a value" in table.description


@pytest.mark.parametrize("column", ["Date", "Time"])
def test_a_date_and_a_time_in_two_columns_count_together(tmp_path, column):
    text = "Date,Time,c\n2026-01-05,09:00:00,7\n2026-01-07,10:00:00,8\n"
    assert read(tmp_path, text, [column, "c"]).values.tolist() == [[0, 49 * 3600], [7, 8]]
    text = "Time,Day,Date,c\n09:00:00,Mon,2026-01-05,7\n10:00:00,Wed,2026-01-07,8\n"
    assert read(tmp_path, text, [column, "c"]).values.tolist() == [[0, 49 * 3600], [7, 8]]
    spaced = "Stamp c\n2026-01-05 09:00:00 7\n2026-01-07 10:00:00 8\n"
    assert read(tmp_path, spaced, ["Stamp", "c"]).values.tolist() == [[0, 49 * 3600], [7, 8]]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("t,c\n01/02/2026,1\n02/02/2026,2\n", (1, 2), "line 2: .* dd/mm/yyyy or mm/dd/yyyy"),
        ("t,c\n26/01/13,1\n26/01/14,2\n", (1, 2), "line 2: .* dd/mm/yyyy or yy/mm/dd"),
        ("t,c\n10.01.00,1\n10.02.00,2\n", (1, 2), "line 2: 10.01.00 is no date or time"),
        ("t,c\n0:00:00,1\n30:00:00,2\n10:00:00,3\n", (1, 2), "line 4: .* runs backwards"),
        ("t\tN\n0\t950\n1\t1.234\n2\t980\n", (1, 2), "line 3: 1.234 is ambiguous"),
        ("t;N\n0;5\n1;12.500\n", (1, 2), "line 3: 12.500 is ambiguous"),
        ('"t" "c" "d"\n"a" 0 5 9\n"b" 1 6 8\n', ("c", "d"), "may be the row's label"),
        (",0,1\n0,0.0,5.5\n1,0.5,4.5\n", None, "may be the row's label"),
        ("t,c\n0:30,1\n1:00,2\n", (1, 2), "line 2: 0:30 is ambiguous: it may be hh:mm or mm:ss"),
        ("t,c\n2026-02-28,1\n2026-02-30,2\n", (1, 2), "line 3: 2026-02-30 is no date"),
        ("t,c\n0:00:01,1\n17,2\n0:00:30,2\n", (1, 2), "line 3: '17' is no time like the others"),
        ("t,c\n1,0:00:01\n2,0:00:30\n", (1, 2), "line 2: '0:00:01' is no number"),
        ("Elapsed time Temp c\n0 293 1\n1 294 2\n", (1, "Temp"), "has 4 words for 3 columns"),
        ("t,c\n0.5,1,250.5\n1.5,2,100.0\n", (1, 2), "line 2: .* commas between thousands"),
        ("t c\n0 1\n1 1 250.5\n2 3\n", (1, 2), "line 3: has 3 cells"),
        ("t;c\n0;950\n1;12.500\n2;48.000\n3;50.250\n", (1, 2), "line 3: 12.500 is ambiguous"),
        ('t,c\n0,1,"a\n1,2\n2,3,b"\n3,4\n', (1, 2), "line 2: opens a quote that runs on to line 4"),
        ("n,t,c\nA,0,1\nB,1,2\nC,2,5\nYhteensä,3,8\n", (2, 3), "line 5: .* holds the sums"),
        ("t,c\n" + "1," * 30_000, (1, 2), "line 2: has more than the limit of 20,000 columns"),
    ],
)
def test_doubt_is_refused(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, columns)


def test_a_long_table_is_whole_across_its_batches(tmp_path):
    t = np.arange(60_000)
    rows = [f"{i};{'NaN' if i % 1000 == 1 else f'{i / 8:.3f}'.replace('.', ',')}\n" for i in t]
    table = read(tmp_path, "t;c\n" + "".join(rows))
    np.testing.assert_array_equal(table.values, [t[t % 1000 != 1], t[t % 1000 != 1] / 8])
    np.testing.assert_array_equal(table.lines, table.values[0] + 2)
    assert table.description.endswith("60 more lack a value")


@pytest.mark.long
def test_a_table_of_49_megabytes_runs_in_500(case):
    i = np.arange(2_640_000)
    np.savetxt("long.csv", np.column_stack([i / 100, 1 + np.sin(i / 1e4) / 2]), "%.2f,%.7f")
    settings = "data.f=long.csv", "equation.source=f(t)", "time.end=26000", "time.steps=4"
    program = "import sys; from fracfp.cli.main import main; assert not main(sys.argv[1:])"
    # getrusage would report the peak of this process, which its child inherits.
    program += "; print(open('/proc/self/status').read())"
    words = [sys.executable, "-c", program, "run", case, "--out", "out", "--set", *settings]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0 and "2,640,000 rows" in done.stdout, done.stderr
    assert int(done.stdout.split("VmHWM:")[1].split()[0]) < 500_000
    integral = 26000 + 50 * (1 - np.cos(260))
    assert fracfp.load("out").observables["source"][-1] == pytest.approx(1.5 * integral, rel=1e-8)


def test_a_workbook_with_dates_errors_and_formulas(tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2026, 1, 5, 12)
    book.active.append([None, "When", "Lasted", "c", "twice", "ratio"])
    for i, c in enumerate([1.234, "#N/A", 3]):
        lasted = datetime.timedelta(hours=12 * i, seconds=0.5)
        book.active.append([None, start + lasted, lasted, c, f"=2*D{i + 2}", "#DIV/0!"])
    book.save(path := tmp_path / "run.xlsx")
    for time in ("When", "Lasted"):
        table = read_table(path, [time, "c"])
        assert table.values.tolist() == [[0, 86400], [1.234, 3]]
        assert table.description.endswith("1 more lack a value")
    with pytest.raises(InputError, match=r"line 2: the formula =2\*D2 is uncalculated"):
        read_table(path, ["When", "twice"])


def ods(path, rows):
    spaces = {"office": "office", "table": "table", "text": "text"}
    names = "".join(
        f' xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{v}:1.0"' for k, v in spaces.items()
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content{names}><office:body><office:spreadsheet>"
            f'<table:table table:name="run">{rows}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


def test_an_open_document_sheet_and_one_that_repeats_a_cell_without_end(tmp_path):
    cell = '<table:table-cell office:value-type="float" office:value="{}"{}/>'.format
    rows = [
        f"<table:table-row>{cell(t, '')}{cell(c, '')}</table:table-row>"
        for t, c in enumerate(CURVE)
    ]
    assert read_table(ods(tmp_path / "a.ods", "".join(rows)), None).values[1].tolist() == CURVE
    wide = cell(1, ' table:number-columns-repeated="16000"')
    bomb = f'<table:table-row table:number-rows-repeated="1000000">{wide}</table:table-row>'
    with pytest.raises(InputError, match="limit"):
        read_table(ods(tmp_path / "b.ods", bomb), None)


def test_a_dash_in_a_path_is_kept(tmp_path):
    stored = run_case(DATA / "tables/en_dash.toml", "equation.kappa=2 − 1", out=tmp_path)
    assert stored.observables["mass"] == pytest.approx(4)


def test_a_line_break_in_a_name_is_kept(tmp_path):
    stored = run_case(DATA / "tables/probe_return.toml", out=tmp_path)
    assert stored.observables["probe_left\rwall"] == pytest.approx(1)
    assert "probe_left\rwall.time" in stored.errors


@pytest.mark.parametrize(
    ("name", "shape", "top_left"),
    [
        ("rgb16", (4, 4), 1000),
        ("big_endian", (4, 4), 1.5),
        ("int8", (4, 4), -100),
        ("uint32", (4, 4), 3e9),
        ("white_is_zero", (4, 4), 200),
        ("orientation", (2, 4), 50),
        ("float64", (4, 4), 0.125),
        ("thumbnail", (8, 8), 1000),
    ],
)
def test_a_tiff_gives_its_stored_values(name, shape, top_left):
    values = read_image(DATA / f"images/{name}.tif")
    assert (values.shape, values[0, -1]) == (shape, pytest.approx(top_left))


@pytest.mark.parametrize("name", ["hyperstack", "channels.ome", "one_ifd_stack"])
def test_a_stack_keeps_its_channels_apart(case, name, capsys):
    entry = f"data.c={{ file = '{DATA}/images/{name}.tif', upper = [4, 4, 3] }}"
    settings = [entry, "equation.initial=c(2, 2, 1.5)", "solver.estimate=never"]
    if name != "one_ifd_stack":
        assert command("run", case, "--set", *settings) == 2
        assert "has 2 channels; choose one" in capsys.readouterr().err
        settings.append("data.c.channel=1")
    assert run_case(case, *settings).observables["max"][0] == pytest.approx(20)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_image_is_turned_as_a_viewer_turns_it(tmp_path, orientation):

    pixels = np.arange(6, dtype=np.uint8).reshape(2, 3)
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(pixels)
    image.getexif()[274] = orientation
    shown = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), shown[::-1].T)


def test_the_colours_and_depths_of_a_png(tmp_path):
    colours = np.tile(np.array([1000, 50_000, 3], np.uint16), (2, 3, 1))
    (path := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(colours))
    assert read_image(path) == pytest.approx(0.299 * 1000 + 0.587 * 50_000 + 0.114 * 3)
    assert read_image(path, "Green").tolist() == read_image(path, 2).tolist() == [[50_000] * 2] * 3
    with pytest.raises(InputError, match=r"has 3 channels \(red, green, blue\), and no channel 0"):
        read_image(path, 0)
    Image.fromarray(np.eye(2, dtype=bool)).save(path)
    assert read_image(path).tolist() == [[0, 1], [1, 0]]
    Image.new("RGB", (3, 2), (10, 10, 10)).convert("P", palette=Image.Palette.ADAPTIVE).save(path)
    assert read_image(path) == pytest.approx(np.full((3, 2), 10))
    frames = [Image.new("L", (3, 2), grey) for grey in (5, 9)]
    frames[0].save(path, save_all=True, append_images=frames[1:])
    assert read_image(path).tolist() == [[[5, 9]] * 2] * 3


def test_pages_that_were_appended_one_by_one_are_a_stack(tmp_path):
    for value in (1, 2, 3):
        tifffile.imwrite(tmp_path / "a.tif", np.full((5, 6), value, np.uint16), append=True)
    assert read_image(tmp_path / "a.tif")[0, 0].tolist() == [1, 2, 3]


def test_pages_of_a_stack_may_be_compressed_differently(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for value, compression in enumerate([None, "zlib"] * 2):
            file.write(np.full((5, 6), value, np.uint8), compression=compression, metadata=None)
    assert read_image(tmp_path / "a.tif")[0, 0].tolist() == [0, 1, 2, 3]


def test_the_inks_of_a_tiff_give_their_luma(tmp_path):
    image = Image.new("CMYK", (3, 2), (10, 200, 90, 40))
    image.save(tmp_path / "a.tif")
    assert read_image(tmp_path / "a.tif") == pytest.approx(np.array(image.convert("L")).T, abs=1)


def test_a_doubtful_tiff_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"unequal sizes \(4 x 4 and 9000 x 9000\)"):
        read_image(DATA / "limits/many_pages.tif")
    film = np.ones((2, 3, 5, 6), np.uint8)
    tifffile.imwrite(path := tmp_path / "a.tif", film, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match=r"too many axes \(2 along T, 3 along Z"):
        read_image(path)
    pages = [Image.new("L", (60, 50), grey) for grey in range(5)]
    pages[0].save(path, save_all=True, append_images=pages[1:])
    path.write_bytes(path.read_bytes()[:9500])
    with pytest.raises(InputError, match=r"damaged|cannot read"):
        read_image(path)


def test_a_case_of_too_many_keys_or_parts_is_refused_unparsed(tmp_path, capsys):
    assert command("check", DATA / "limits/dotted_key.toml") == 2
    assert "nests deeper than the limit" in capsys.readouterr().err
    (tmp_path / "case.toml").write_text("".join(f"[a{i}.b.c]\n" for i in range(30_000)))
    assert command("check", tmp_path / "case.toml") == 2
    assert "limit of 20,000 keys and tables" in capsys.readouterr().err
