"""Errors at peaks, at the times that the user asks for, and in fluxes."""

import numpy as np
import pytest
import ufl

import fracfp
from fracfp.accuracy.relative import turning_points
from fracfp.stepping.observed import largest_ahead
from support import NEVER, ROOT, command, launch, run_case

RUNS = ROOT / "tests/data/runs"
RELEASED = 4 * np.pi / 3 * (6 * np.sqrt(1e-6 / np.pi) - 3e-6)


def test_turning_points_must_stand_out_from_what_follows():
    column = np.array([np.nan, 0, -0.01, 0, 5, 10, 9.9, 10.1, 1, 0.2, 0.5, 0.1, 0.1001, 0.1, 0])
    assert np.flatnonzero(turning_points(column)).tolist() == [7, 9, 10]


@pytest.mark.parametrize("asking", [[], ["time.stops=[]", "output.times=[1, 12]"]])
def test_a_first_release_is_warned_of(tmp_path, asking):
    [warning] = run_case(RUNS / "first_release.toml", *asking, out=tmp_path).summary["warnings"]
    assert "in outflow_xmax (near t = 1); set mesh.tolerance" in warning


@pytest.mark.long
def test_a_first_release_meets_both_tolerances(tmp_path):
    stored = run_case(RUNS / "first_release.toml", "mesh.tolerance=3e-3", out=tmp_path)
    table = stored.observables
    assert table["outflow_xmax"][table["t"] == 1] == pytest.approx(RELEASED, rel=3e-3)
    assert stored.summary["warnings"] == []


def test_a_low_peak_is_warned_of(tmp_path):
    [warning] = run_case(RUNS / "peak.toml", out=tmp_path).summary["warnings"][-1:]
    assert "cells are too large: they cause an estimated error of 21% in flux_xmax" in warning


@pytest.mark.long
def test_a_peak_meets_both_tolerances(tmp_path):
    settings = "mesh.tolerance=3e-3", "time.tolerance=1e-3", "solver.drift=galerkin"
    stored = run_case(RUNS / "peak.toml", *settings, out=tmp_path)
    assert np.nanmax(stored.observables["flux_xmax"]) == pytest.approx(0.1578, rel=4e-3)


def test_a_trough_keeps_the_tolerance():
    """u′ = −10 u + f falls to e^−10 by t = 1, and then the source refills it."""
    source = lambda x, t: ufl.conditional(t > 1, 10, 0)  # noqa: E731
    data = {
        "decay": 10,
        "source": source,
        "initial": 1.0,
        "boundary": {"default": fracfp.ZeroFlux()},
    }
    problem = fracfp.Problem(fracfp.interval(0, 1, 2), 1, **data)
    result = fracfp.solve(problem, fracfp.Adaptive(2, 1e-3))
    assert result.observables["mass"].min() == pytest.approx(np.exp(-10), rel=2.5e-3)
    [warning] = fracfp.solve(
        problem, fracfp.Nodes([*np.linspace(0, 1, 31), *np.linspace(1, 99, 999)[1:]])
    ).stats["warnings"]
    assert "(near t = 1)" in warning


def outflow_rate(alpha, cells, t):
    """The exact flux from u = 1 into an absorbing end, for a lumped mass matrix, mode by mode."""
    from pymittagleffler import mittag_leffler

    angles = (np.arange(cells) + 0.5) * np.pi / cells
    rates, masses = (
        2 * cells**2 * (1 - np.cos(angles)),
        1 / (2 * cells**2 * np.tan(angles / 2) ** 2),
    )
    decay = mittag_leffler(-np.outer(t**alpha, rates).ravel(), alpha, alpha).real
    return t ** (alpha - 1) * (decay.reshape(len(t), -1) @ (masses * rates))


@pytest.mark.parametrize(("alpha", "tolerance"), [(0.4, 1e-3), (0.4, 1e-4), (0.8, 1e-3), (1, 1e-4)])
def test_a_flux_meets_its_tolerance_in_every_row(alpha, tolerance):
    walls = {"xmin": fracfp.ZeroFlux(), "xmax": fracfp.Absorbing()}
    problem = fracfp.Problem(fracfp.interval(0, 1, 16), alpha, initial=1.0, boundary=walls)
    grid = fracfp.Adaptive(1, tolerance, stops=[0.01, 0.3])
    table = fracfp.solve(problem, grid, NEVER, output=fracfp.Output(fluxes="xmax")).observables
    assert np.isnan(table["flux_xmax"][0])
    errors = abs(table["flux_xmax"][1:] / outflow_rate(alpha, 16, table["t"][1:]) - 1)
    assert 0.2 * tolerance < errors.max() < 1.1 * tolerance


def test_a_flux_after_a_switch_is_that_after_the_start():
    walls = {
        "xmin": fracfp.ZeroFlux(),
        "xmax": fracfp.Value(lambda x, t: ufl.conditional(t > 0.5, 1, 0)),
    }
    problem = fracfp.Problem(fracfp.interval(0, 1, 16), 0.8, boundary=walls)
    output = fracfp.Output(fluxes="xmax")
    table = fracfp.solve(problem, fracfp.Adaptive(1, 1e-3), NEVER, output=output).observables
    after = table["t"] > 0.5
    exact = -outflow_rate(0.8, 16, table["t"][after] - 0.5)
    np.testing.assert_allclose(table["flux_xmax"][after], exact, 1.5e-3)


@pytest.mark.parametrize("estimate", ["auto", "never"])
def test_loose_solves_are_blamed_for_their_error(tmp_path, estimate):
    stored = run_case(RUNS / "sloppy_solve.toml", f"solver.estimate={estimate}", out=tmp_path)
    [warning] = stored.summary["warnings"]
    assert "linear solves" in warning and "ksp_rtol" in warning
    if estimate == "auto":
        error = abs(stored.observables["mean_x"][-1] - 0.47185)
        assert stored.summary["errors"]["mean_x"]["time"] == pytest.approx(error, rel=0.05)


def test_decay_is_refined_for_as_a_sink_is(tmp_path):
    def steady(*settings):
        words = "--out", tmp_path, "--overwrite", "--set", "mesh.cells=8", *settings
        assert command("steady", RUNS / "steady_decay.toml", *words) == 0
        return fracfp.load(tmp_path)

    decay, sink = steady(), steady("equation.decay=0", "equation.sink=3000")
    assert decay.summary["unknowns"] == pytest.approx(sink.summary["unknowns"], rel=0.05)
    assert decay.observables["probe_b"] == pytest.approx(np.exp(-0.35 * 3000**0.5), rel=5e-3)


def test_the_estimate_of_a_convergence_study_has_the_weight_of_the_symmetry(tmp_path):
    words = "--in", "space", "--levels", 3, "--out", tmp_path
    assert command("converge", RUNS / "converge_symmetry.toml", *words) == 0
    table = np.genfromtxt(tmp_path / "convergence.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["estimate"], table["error"], 0.1)


@pytest.mark.long
def test_the_share_of_a_missed_source_is_the_same_on_any_ranks(tmp_path):
    case = RUNS / "ranks_sampling.toml"
    [one], [three] = (
        [w for w in launch("check", case, ranks=n).stderr.splitlines() if "finer" in w]
        for n in (1, 3)
    )
    assert one == three
    assert float(one.split("gets ")[1].split("%")[0]) == pytest.approx(6.0, abs=0.2)


def test_a_column_that_has_not_begun_is_judged_by_its_later_values():
    rows = np.array([[0.0], [1e-9], [1e-2], [1.0]])
    sizes = largest_ahead(rows, ends=np.array([1, 2, 3]))
    assert sizes.ravel() == pytest.approx([1e-4, 1e-4, 1e-2, 1])
