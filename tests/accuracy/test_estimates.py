"""The errors that a run reports of itself."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pymittagleffler import mittag_leffler
from scipy.integrate import cumulative_trapezoid

import accuracy_trial
import fracfp
from fracfp import Graded, Method, Output
from fracfp.accuracy import budget, estimates
from fracfp.base.text import with_error
from support import ROOT, ZERO_FLUX, command, launch, run_case, unit_domain


@pytest.mark.long
def test_random_problems_know_their_errors():
    plain = [accuracy_trial.attempt(seed) for seed in range(20)]
    tight = [accuracy_trial.attempt(seed, 1e-3) for seed in (0, 1, 15, 231)]
    figures = accuracy_trial.figures(plain, tight)
    silent, wrong = figures["over 3% wrong with no warning"]
    close, errors = figures["estimates within a factor 3"]
    assert (silent, wrong > 2) == (0, True)
    silent, wrong = figures["the same at a stop or a peak"]
    assert (silent, wrong > 0) == (0, True)
    assert close > 0.9 * errors > 45
    assert figures["within 3e-3 at tolerances of 1e-3"] == (4, 4)


def decay(dim, cells, steps, method, cell_type=None):
    """One mode, with the true errors of u and of the mass. Its rate is a Constant of the mesh."""
    domain = unit_domain(dim, cells, cell_type)
    factor = mittag_leffler(-(np.pi**2) * 0.1**0.6, 0.6, 1).real
    problem = fracfp.Problem(
        domain,
        0.6,
        kappa=fem.Constant(domain.mesh, 1.0),
        initial=ufl.sin(np.pi * ufl.SpatialCoordinate(domain.mesh)[0]),
        boundary={"xmin": fracfp.Absorbing(), "xmax": fracfp.Absorbing(), **ZERO_FLUX},
    )
    exact = Output(exact=lambda x: fem.Constant(domain.mesh, factor) * ufl.sin(np.pi * x[0]))
    result = fracfp.solve(problem, Graded(0.1, steps), method, output=exact)
    table = result.observables
    true = {"u": table["error_l2"][-1], "mass": abs(table["mass"][-1] - 2 / np.pi * factor)}
    return result.stats, true


@pytest.mark.parametrize(
    ("part", "dim", "cells", "steps", "degree", "cell_type"),
    [
        ("time", 1, 400, 3, 2, None),
        ("time", 1, 400, 40, 2, None),
        ("space", 1, 8, 400, 1, None),
        ("space", 2, 8, 200, 1, "quadrilateral"),
        ("space", 3, 5, 100, 1, None),
        ("space", 2, 150, 600, 1, None),  # too large for a finer mesh
    ],
)
@pytest.mark.long
def test_each_part_is_near_the_true_error(part, dim, cells, steps, degree, cell_type):
    stats, true = decay(dim, cells, steps, Method(degree=degree), cell_type)
    for name, error in true.items():
        assert 0.6 < stats["errors"][name][part] / error < 1.7


def test_errors_are_the_same_on_two_ranks_and_are_printed_and_stored(case):
    done = launch("run", case, "--out", "two", ranks=2)
    one, two = run_case(case), fracfp.load("two")
    assert list(one.summary["errors"]) == [*list(one.observables)[1:], "u"]
    for name in ("mass", "probe_centre", "u"):
        assert two.summary["errors"][name] == pytest.approx(one.summary["errors"][name], rel=1e-5)
    printed = with_error(one.observables["mass"][-1], sum(one.summary["errors"]["mass"].values()))
    assert f"mass           {printed}\n" in done.stdout
    assert one.errors["mass.space"][-1] == one.summary["errors"]["mass"]["space"]
    np.testing.assert_array_equal(one.errors["t"], one.observables["t"])


def test_what_is_too_costly_is_named_and_always_measures_it(case, capsys, monkeypatch):
    monkeypatch.setattr(budget, "_LEAST_BUDGET", 0)
    settings = (
        f"mesh.file={ROOT / 'meshes/hexagon.msh'}",
        "boundary.gate=absorbing",
        "time.steps=40",
    )
    case.write_text(case.read_text().replace("xmax = { reactive = 0.5 }", ""))
    assert command("run", case, "--set", *settings) == 0
    assert "error in space was not measured" in capsys.readouterr().out
    errors = fracfp.load("case-results").summary["errors"]["mass"]
    assert errors["space"] is None and errors["time"] > 0
    assert (
        run_case(case, *settings, "solver.estimate=always").summary["errors"]["mass"]["space"] > 0
    )
    never = run_case(case, *settings, "solver.estimate=never")
    assert never.summary["errors"]["u"] == {"time": None, "space": None}
    assert never.errors == {}


def test_a_signal_stops_the_checks_and_a_resume_completes_them(case, monkeypatch):
    unbroken, plans = run_case(case, out="unbroken"), estimates.plans

    def signalling(*args):
        os.kill(os.getpid(), signal.SIGTERM)
        return plans(*args)

    with monkeypatch.context() as patch:
        patch.setattr(estimates, "plans", signalling)
        assert command("run", case, "--out", "out") == 1
    assert json.loads(Path("out/summary.json").read_text())["status"] == "interrupted"
    assert command("run", case, "--out", "out", "--resume") == 0
    assert fracfp.load("out").summary["errors"] == unbroken.summary["errors"]


def test_a_steady_state_has_an_error_in_space_alone():
    walls = {"xmin": fracfp.Value(1), "xmax": fracfp.Absorbing()}
    result = fracfp.steady(fracfp.Problem(unit_domain(1, 10), 0.5, force=3, boundary=walls))
    true = abs(result.observables["mass"][0] - (1 / (1 - np.exp(-3)) - 1 / 3))
    assert result.stats["errors"]["mass"] == {"time": 0, "space": pytest.approx(true, rel=0.15)}


@pytest.mark.parametrize(("width", "low"), [(1e-4, 1e-4), (3e-3, 0.03), (0.07, 0.01)])
def test_the_error_of_a_layer_that_the_mesh_misses_is_measured(width, low):
    """Beyond it, u falls as the flux through resistances in series."""
    problem = fracfp.Problem(
        unit_domain(1, 10),
        0.5,
        kappa=lambda x: ufl.conditional(abs(x[0] - 0.4321) < width / 2, low, 1),
        boundary={"xmin": fracfp.Value(1), "xmax": fracfp.Absorbing()},
    )
    result = fracfp.steady(problem, output=Output(probes={"a": [0.5]}))
    true = abs(result.observables["probe_a"][0] - 0.5 / (1 - width + width / low))
    assert 0.01 < true < result.stats["errors"]["probe_a"]["space"] < 2 * true


@pytest.mark.parametrize("place", [0.437, 0.5813, 0.25, 0.7])
@pytest.mark.parametrize("key", ["force", "energy"])
def test_a_feature_that_only_a_sample_hits_is_warned_of(key, place):
    def well(x):
        return -7 * np.exp(-(((x[0] - place) / 1e-3) ** 2))

    data = {"force": [lambda x: 40 * well(x)]} if key == "force" else {"energy": well}
    problem = fracfp.Problem(unit_domain(1, 10), 1, initial=1, boundary=ZERO_FLUX, **data)
    warnings = fracfp.steady(problem).stats["warnings"]
    # The solver sees an energy at the vertices, so the solution itself shows a well that is on one.
    on_vertex = key == "energy" and place == 0.7
    expected = (
        "the cells are too large" if on_vertex else f"{key} has features finer than the cells"
    )
    assert any(text.startswith(expected) for text in warnings)

    # Refinement finds the Boltzmann distribution. A well of 7 kT also needs the fitted drift.
    x = np.linspace(0, 1, 200_001)
    u = np.exp(40 * cumulative_trapezoid(well([x]), x, initial=0) if key == "force" else -well([x]))
    drift = "fitted" if key == "energy" else "galerkin"
    refined = fracfp.steady(problem, Method(mesh_tolerance=0.003, drift=drift))
    assert refined.observables["mean_x"][0] == pytest.approx(x @ u / u.sum(), rel=0.004)


def test_a_layer_that_moves_keeps_its_share_in_the_errors():
    """It doubles the resistance, and so halves u beyond it."""
    problem = fracfp.Problem(
        unit_domain(1, 10),
        1,
        kappa=lambda x, t: ufl.conditional(abs(x[0] - 0.337 - 0.02 * t) < 1e-3, 2e-3, 1),
        boundary={"xmin": fracfp.Value(1), "xmax": fracfp.Absorbing()},
    )
    result = fracfp.solve(problem, Graded(5, 64), output=Output(probes={"a": [0.8]}))
    true = abs(result.observables["probe_a"][-1] - 0.1)
    assert true / 3 < result.stats["errors"]["probe_a"]["space"] < 3 * true


def test_a_wrong_transient_is_warned_of_though_the_end_is_right():
    problem = fracfp.Problem(
        fracfp.interval(-2, 2, 90),
        1,
        potential=lambda x: 8 * (x[0] ** 2 - 1) ** 2,
        initial=lambda x: ufl.exp(-32 * (x[0] + 1) ** 2),
        boundary=ZERO_FLUX,
    )
    output = Output(integrals={"right": lambda u, x, t: u * ufl.conditional(x[0] > 0, 1, 0)})
    stats = fracfp.solve(problem, Graded(1e4, 200, 4), output=output).stats
    assert sum(stats["errors"]["integral_right"].values()) < 1e-6
    assert "near t" in stats["warnings"][0]


def test_columns_that_are_zero_by_symmetry_raise_no_alarm():
    problem = fracfp.Problem(
        fracfp.rectangle([-1, -1], [1, 1], [31, 31]),
        0.7,
        force=lambda x: [-x[0], -x[1]],
        initial=lambda x: ufl.exp(-3 * ufl.dot(x, x)),
        boundary=ZERO_FLUX,
    )
    output = Output(integrals={"odd": lambda u, x, t: u * x[0] * x[1]})
    assert fracfp.solve(problem, Graded(1, 60), output=output).stats["warnings"] == []


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.860332666859, 0.45, "0.86 ± 0.5"),
        (0.95423, 3.1e-4, "0.9542 ± 0.0003"),
        (1.01740e-6, 2e-9, "1.017e-06 ± 2e-09"),
        (3e-9, 2e-7, "3e-09 ± 2e-07"),
        (12345.678, 96, "1.23e+04 ± 1e+02"),
        (1.0, 0, "1.0000000000 ± 1e-10"),
        (0.860332666859, np.nan, "0.8603"),
    ],
)
def test_only_good_digits_are_printed(value, error, text):
    assert with_error(value, error) == text
