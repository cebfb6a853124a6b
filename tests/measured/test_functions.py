"""Measured data in formulas."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fracfp
from fracfp.measured.functions import Polyline
from support import assert_balance, command, launch, run_case

LINE = """
data.inlet = { file = "inlet.csv", columns = ["t", "c"] }
mesh = { shape = "interval", cells = 20 }
equation = { alpha = 0.7, initial = 0 }
boundary.default = "zero-flux"
time = { end = 1, steps = 16 }
solver.estimate = "never"
"""
PLANE = """
data.cell = { file = "cell.png", lower = [0, 0], upper = [3, 2] }
mesh = { shape = "rectangle", upper = [3, 2], cells = [12, 8], cell_type = "quadrilateral" }
equation = { alpha = 1, initial = "cell(x, y)" }
boundary.default = "zero-flux"
time = { end = 1e-9, steps = 1 }
output.probes = { top_left = [0.5, 1.5], bottom_right = [2.5, 0.5] }
solver.estimate = "never"
"""
PIXELS = np.array([[200, 10, 20], [30, 40, 90]], dtype=np.uint8)


def save(t, c):
    np.savetxt("inlet.csv", np.column_stack([t, c]), delimiter=",", header="t,c", comments="")


@pytest.fixture
def line(case):
    case.write_text(LINE)
    save([0, 1], [0, 2])
    return case


def test_bounds_hold_a_polyline():
    rng = np.random.default_rng(0)
    f = Polyline("f", np.array([np.sort(rng.random(30)), rng.normal(size=30)]), 0.5)
    low, high = np.sort(rng.uniform(-0.2, 1.2, (2, 200)), axis=0)
    for a, b, least, most in zip(low, high, *f.bounds((low, high)), strict=True):
        values = f(np.append([a, b], f.knots[(a <= f.knots) & (f.knots <= b)]))
        assert (least, most) == (values.min(), values.max())


def test_a_noisy_influx_adds_its_exact_integral(line, capsys):
    rng = np.random.default_rng(0)
    t, c = np.append(0, np.sort(rng.uniform(0, 2, 300))), rng.random(301)
    save(t, c)
    settings = "boundary.xmin.influx=3*inlet(t/30)", "data.inlet.outside=0", "time.end=70"
    assert command("run", line, "--out", "out", "--set", *settings) == 0
    assert "inlet.csv: 301 rows of columns 1 (t), 2 (c)" in capsys.readouterr().out
    table = fracfp.load("out").observables
    assert table["mass"][-1] == pytest.approx(90 * np.trapezoid(c, t), rel=1e-9)
    assert_balance(table)


@pytest.mark.parametrize(
    "setting",
    [
        "equation.force={}",
        "equation.force=sin(x * {})",
        "equation.kappa=1 + {}",
        "boundary.xmin.value=1 + {}",
        "output.integrals.a=u * {}",
    ],
)
@pytest.mark.parametrize("argument", ["t", "x", "(x + t)/2"])
def test_a_table_acts_as_its_formula(line, setting, argument):
    common = "equation.initial=1 + x", "time.grading=2"
    runs = [
        run_case(line, *common, setting.format(text), out=out).observables
        for out, text in (("a", f"inlet({argument})"), ("b", f"(2*{argument})"))
    ]
    for name, values in runs[1].items():
        np.testing.assert_allclose(runs[0][name], values, 1e-9, 1e-11, err_msg=name)


def test_two_rows_at_one_time_are_a_jump(line):
    save([0, 0.3, 0.3, 1], [1, 1, 0, 0])
    table, formula = (
        run_case(line, f"boundary.xmin.value={text}", out=out).observables
        for out, text in (("a", "inlet(t)"), ("b", "t < 0.3"))
    )
    assert 0.3 in table["t"]
    np.testing.assert_allclose(table["mass"], formula["mass"], 1e-10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["equation.force=inlet(t)", "time.end=2"], "reaches from 0 to 1, but is needed at 2"),
        (["equation.initial=inlet(3*x)"], "reaches from 0 to 1, but is needed at 3"),
        (["equation.force=inlet"], "inlet is a function"),
        (["equation.force=inlet(x, t)"], "takes 1 argument"),
        (["output.integrals.a=inlet(u)"], "cannot take u"),
        (["data.inlet.file=lost.csv"], "cannot read it"),
        (["data.inlet.outside=wrap"], '"hold" or a number'),
        (["data.inlet.upper=[1]"], "is for images"),
        (["data.sin=inlet.csv"], "cannot be a name"),
    ],
)
def test_bad_data_are_named(line, capsys, settings, message):
    assert command("run", line, "--set", *settings) == 2
    assert message in capsys.readouterr().err


def test_a_resume_notices_a_changed_file_and_the_saved_case_runs(line, capsys):
    settings = "equation.force=inlet(t)", "equation.initial=1", "time.tolerance=1e-2"
    first = run_case(line, *settings)
    assert launch("run", "out/case.toml", "--out", "again", ranks=2).returncode == 0
    mean = fracfp.load("again").observables["mean_x"]
    np.testing.assert_allclose(mean, first.observables["mean_x"], 1e-9)
    save([0, 0.5, 0.5001, 0.5002, 1], [0, 1, 7, 1.0004, 2])
    assert command("run", line, "--out", "out", "--resume", "--set", *settings) == 2
    assert "has changed since the checkpoint" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["cell.png", "cell.tif", "cell.npy"])
def test_an_image_stands_as_it_is_seen(case, name, capsys):
    case.write_text(PLANE.replace("cell.png", name))
    pixels = PIXELS.astype(np.uint16) * 300 if name == "cell.tif" else PIXELS
    np.save(name, pixels) if name == "cell.npy" else Image.fromarray(pixels).save(name)
    table = run_case(case).observables
    assert table["mass"][0] == pytest.approx(pixels.sum(), rel=1e-10)
    assert table["probe_top_left"][0] == pytest.approx(pixels[0, 0], rel=1e-8)
    assert table["probe_bottom_right"][0] == pytest.approx(pixels[1, 2], rel=1e-8)
    assert command("check", case) == 0
    assert "the first row at the top of y" in capsys.readouterr().out
    assert Path("case-data.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("shape", "cell_type", "degree"),
    [("interval", "interval", 3), ("rectangle", "quadrilateral", 2), ("box", "tetrahedron", 2)],
)
def test_a_run_starts_from_an_earlier_one_on_another_mesh(case, shape, cell_type, degree, capsys):
    """Both meshes hold the polynomial exactly."""
    dim = ["interval", "rectangle", "box"].index(shape) + 1
    case.write_text(LINE.replace("data.inlet", "# "))
    mesh = f"mesh.shape={shape}", f"mesh.cell_type={cell_type}", f"mesh.degree={degree}"
    still = *mesh, "time.end=1e-25", "time.steps=1", "time.grading=1"
    initial = f"equation.initial=1 + x^{degree} + x*{'xyz'[dim - 1]}"
    run_case(case, *still, f"mesh.cells={[3] * dim}", initial, out="first")
    again = *still, f"mesh.cells={[4] * dim}", "equation.initial={result = 'first'}"
    second = run_case(case, *again)
    x = second.points.T
    np.testing.assert_allclose(second.fields[0], 1 + x[0] ** degree + x[0] * x[-1], 1e-9)
    assert command("check", case, "--set", *again, f"mesh.upper={[2] * dim}") == 2
    assert "does not reach the point" in capsys.readouterr().err
