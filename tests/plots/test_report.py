"""What a report shows, and where."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from fracfp.plots.report import draw_report
from fracfp.plots.slices import outer_faces
from support import run_case


def drawn(stored, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, path: figures.append(self))
    draw_report(stored, Path("report.png"))
    figures[0].draw_without_rendering()
    return figures[0], sorted(
        (axes for axes in figures[0].axes if axes.get_xlabel() == "t"),
        key=lambda axes: axes.get_subplotspec().num1,
    )


def test_the_asked_curves_lead_and_the_mass_is_a_line_of_text(case, monkeypatch):
    stored = run_case(case, "boundary.xmax=zero-flux", "output.probes.edge=[0, 0]")
    figure, curves = drawn(stored, monkeypatch)
    assert [axes.get_title() for axes in curves] == ["u at the probe", "Mean position", "Variance"]
    assert curves[0].get_subplotspec().num1 == 0
    assert "the mass holds" in figure.get_suptitle()
    assert len({(axes.get_xscale(), axes.get_xlim()) for axes in curves}) == 1
    for axes in curves:
        box = axes.get_legend().get_window_extent()
        assert axes.bbox.y1 <= box.y0 < box.y1 <= axes.title.get_window_extent().y0


def test_a_tail_is_on_logarithmic_axes(case, monkeypatch):
    tail = "boundary.xmax=absorbing", "equation.force=[0, 0]", "time.end=1e6", "time.steps=150"
    _, curves = drawn(run_case(case, *tail, "output.fluxes=['xmax']"), monkeypatch)
    scales = {axes.get_title(): (axes.get_xscale(), axes.get_yscale()) for axes in curves}
    assert scales["Survival"] == scales["Outflow per unit of time: xmax"] == ("log", "log")


@pytest.mark.parametrize(("cell_type", "count"), [("tetrahedron", 104), ("hexahedron", 52)])
def test_a_solid_shows_its_body(case, cell_type, count, monkeypatch):
    box = "mesh.shape=box", "mesh.lower=[0, 0, 0]", "mesh.upper=[1, 1, 1]", "mesh.cells=[2, 3, 4]"
    data = "equation.force=[0, 0, 1]", "output.probes={}", "solver.estimate=never"
    stored = run_case(case, *box, *data, f"mesh.cell_type={cell_type}")
    corners = stored.points[outer_faces(stored)]
    assert len(corners) == count
    assert np.isin(corners.mean(axis=1).round(12), [0, 1]).any(axis=1).all()
    assert [axes.name for axes in drawn(stored, monkeypatch)[0].axes].count("3d") == 1
