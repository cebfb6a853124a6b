"""What a report shows, and where."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import fracfp
from fracfp.plots.slices import outer_faces
from support import ROOT, command, run_case


def drawn(stored):
    figure = stored.plot()
    figure.draw_without_rendering()
    return figure, [axes for axes in figure.axes if axes.get_xlabel().startswith("t")]


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def test_the_asked_curves_lead_and_moments_appear_only_without_them(case):
    closed = "boundary.xmax=zero-flux"
    figure, _ = drawn(run_case(case, closed, "output.probes.edge=[0, 0]"))
    assert titles(figure) == ["u at the probe", "u, t = 0", "u, t = 0.5", "u, t = 1"]
    assert figure.get_suptitle() == "α = 0.6"
    _, curves = drawn(run_case(case, closed, "output.probes={}"))
    assert [axes.get_title() for axes in curves] == ["Mean position", "Variance"]
    assert len({(axes.get_xscale(), axes.get_xlim()) for axes in curves}) == 1
    for axes in curves:
        box = axes.get_legend().get_window_extent()
        assert axes.bbox.y1 <= box.y0 < box.y1 <= axes.title.get_window_extent().y0


def test_a_tail_is_on_logarithmic_axes(case):
    tail = "boundary.xmax=absorbing", "equation.force=[0, 0]", "time.end=1e6", "time.steps=150"
    _, curves = drawn(run_case(case, *tail, "output.fluxes=['xmax']"))
    scales = {axes.get_title(): (axes.get_xscale(), axes.get_yscale()) for axes in curves}
    assert scales["Survival"] == scales["Outflow per unit of time: xmax"] == ("log", "log")


@pytest.mark.parametrize(("cell_type", "count"), [("tetrahedron", 104), ("hexahedron", 52)])
@pytest.mark.long
def test_a_solid_shows_its_body(case, cell_type, count):
    box = "mesh.shape=box", "mesh.lower=[0, 0, 0]", "mesh.upper=[1, 1, 1]", "mesh.cells=[2, 3, 4]"
    data = "equation.force=[0, 0, 1]", "output.probes={}", "solver.estimate=never"
    stored = run_case(case, *box, *data, f"mesh.cell_type={cell_type}")
    corners = stored.points[outer_faces(stored)]
    assert len(corners) == count
    assert np.isin(corners.mean(axis=1).round(12), [0, 1]).any(axis=1).all()
    assert [axes.name for axes in drawn(stored)[0].axes].count("3d") == 1


def norms(figure):
    return [axes.collections[0].norm for axes in figure.axes if axes.get_xlabel() == "x"]


def test_frames_share_one_scale_which_is_logarithmic_for_a_decay(case):
    stored = run_case(case)
    [scale] = {
        (type(n), n.vmin, n.vmax) for n in norms(stored.plot()) + norms(stored.plot("u", t=0.5))
    }
    assert scale[1:] == (stored.fields.min(), stored.fields.max()) and scale[0] is not LogNorm
    assert {type(norm) for norm in norms(stored.plot(scale="log"))} == {LogNorm}
    fading = run_case(case, "boundary.default=absorbing", "time.end=100")
    assert {type(norm) for norm in norms(fading.plot())} == {LogNorm}
    assert LogNorm not in map(type, norms(fading.plot(scale="linear")))


def test_no_panel_is_empty(case):
    """The first frame is 0 everywhere, and the mean stays in the middle."""
    filling = "equation.initial=0", "equation.source=1", "equation.force=[0, 0]", "output.probes={}"
    figure = run_case(case, *filling, "boundary.xmax=zero-flux").plot()
    assert titles(figure) == ["u, t = 0.5", "u, t = 1", "Mass"]


def test_units_labels_and_a_radius(case, capsys):
    words = 'output.labels={ u = "GFP", probe_centre = "Spot", title = "FRAP" }'
    units = 'output.units={ x = "µm", t = "s", u = "µM" }'
    stored = run_case(case, words, units, "mesh.lower=[0, 0]", "mesh.symmetry=axial")
    figure = stored.plot()
    probe, field = figure.axes[0], figure.axes[-1]
    assert (probe.get_title(), probe.get_xlabel(), probe.get_ylabel()) == ("Spot", "t (s)", "µM")
    assert (field.get_title(), field.get_xlabel(), field.get_ylabel()) == (
        "GFP, t = 1 s",
        "r (µm)",
        "z (µm)",
    )
    assert figure.get_suptitle() == "FRAP"
    assert stored.plot("var_x").axes[0].get_title() == "Variance: r"
    assert command("check", case, "--set", "output.units.tt=s") == 2
    assert "output.units.tt" in capsys.readouterr().err


def test_a_panel_goes_into_the_users_axes(case):
    stored, figure = run_case(case), Figure(layout="constrained")
    left, right = figure.subplots(1, 2)
    assert stored.plot("u", ax=left) is stored.plot("probe_centre", ax=right) is figure
    stored.plot("max", ax=right)
    figure.draw_without_rendering()
    assert left.get_title() == "u, t = 1" and figure.axes == [left, right]
    first, second = (line.get_ydata() for line in right.get_lines())
    assert (first[-1], second[-1]) == (
        stored.observables["probe_centre"][-1],
        stored.observables["max"][-1],
    )
    assert right.get_ylim()[0] <= first.min() and right.get_ylim()[1] >= second.max()
    for arguments, message in [
        ({"panel": "prob"}, "did you mean probe"),
        ({"t": 2}, "from 0 to 1"),
    ]:
        with pytest.raises(fracfp.InputError, match=message):
            stored.plot(**arguments)


def test_the_command_draws_panels_of_runs_sweeps_and_earlier_fits(case, capsys):
    run_case(case)
    assert command("plot", "out", "--panel", "u", "mass", "--format", "pdf") == 0
    assert command("plot", "out", "--t", 0, 1, "--scale", "log", "--format", "svg") == 0
    names = {path.name for path in Path("out").glob("report-*")}
    assert names == {"report-u.pdf", "report-mass.pdf", "report-t0_1.svg"}
    assert command("sweep", case, "--out", "sweep", "--over", "equation.alpha=[0.5, 0.9]") == 0
    before = Path("sweep/sweep.png").read_bytes()
    assert command("plot", "sweep") == command("plot", "sweep", "--panel", "var_x") == 0
    assert Path("sweep/sweep.png").read_bytes() == before and Path("sweep/sweep-var_x.png").exists()
    assert command("plot", "sweep", "--animate") == 2
    assert "is for the folder of a single run" in capsys.readouterr().err
    shutil.copytree(ROOT / "tests/data/release-1.1.0/fit", "fit")
    assert command("plot", "fit") == 0 and Path("fit/fit.png").exists()
