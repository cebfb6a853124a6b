"""Nodes that follow the data, stops, and tolerances in a tail."""

from math import gamma

import mpmath
import numpy as np
import pytest
import ufl
from scipy.integrate import quad

import fracfp
from fracfp import Adaptive, Graded, Method, Nodes
from support import NEVER, ZERO_FLUX, rates, run_case, unit_domain


def pushed(alpha, force, grid):
    """The mean moves by ∫ F ω_α dt."""
    problem = fracfp.Problem(
        fracfp.interval(-30, 30, 200),
        alpha,
        kappa=0.2,
        force=force,
        initial=lambda x: ufl.exp(-(x[0] ** 2)),
        boundary=ZERO_FLUX,
    )
    return fracfp.solve(problem, grid, NEVER)


@pytest.mark.parametrize("alpha", [0.1, 0.6])
def test_automatic_grading_follows_a_force_that_keeps_varying(alpha):
    exact = quad(lambda t: np.sin(2 * t), 0, 20, weight="alg", wvar=(alpha - 1, 0))[0] / gamma(
        alpha
    )
    tables = [
        pushed(alpha, lambda x, t: ufl.sin(2 * t), Graded(20, n)).observables
        for n in (200, 400, 800)
    ]
    errors = [abs(table["mean_x"][-1] / exact - 1) for table in tables]
    assert rates(errors) == pytest.approx(2, abs=0.2)
    assert errors[0] < 0.02
    assert np.diff(tables[0]["t"]).max() < 20 / 200 * 2


@pytest.mark.parametrize("grid", [Graded(10, 100), Graded(10, 7, 1), Nodes([0, 0.5, 3, 10])])
def test_fixed_grids_take_the_jumps_that_they_find(grid):
    result = pushed(0.7, lambda x, t: ufl.sign(ufl.sin(2 * np.pi * t)), grid)
    t = np.arange(21) / 2
    assert set(t) <= set(result.observables["t"])
    exact = (-1) ** np.arange(20) @ np.diff(t**0.7) / gamma(1.7)
    assert result.observables["mean_x"][-1] == pytest.approx(exact, rel=1e-7)


def test_a_pulse_of_force_between_fixed_nodes_is_warned_of_and_the_mend_works():
    def pulse(x, t):
        return 1e4 / np.sqrt(np.pi) * ufl.exp(-(((t - 0.613) / 1e-4) ** 2))

    result = pushed(1, pulse, Graded(1, 20, 1))
    assert result.observables["mean_x"][-1] == pytest.approx(1, rel=3e-3)  # but its shape is wrong
    warning = result.stats["warnings"][0]
    assert "near t = 0.613" in warning and "Adaptive(end, tolerance=0.001)" in warning
    assert pushed(1, pulse, Adaptive(1, 1e-3)).observables["mean_x"][-1] == pytest.approx(
        1, rel=3e-3
    )


@pytest.mark.parametrize("grid", ["time.steps=40", "time.tolerance=1e-3", "time.nodes=[0, 0.4, 1]"])
def test_stops_become_rows(case, grid):
    stops = [1e-9, 0.3, 0.30001, 0.7]
    t = run_case(case, grid, f"time.stops={[*stops, 5]}", "solver.estimate=never").observables["t"]
    assert set(stops) <= set(t) and t[-1] == 1


@pytest.mark.parametrize(("alpha", "end"), [(1, 1.42), (0.95, 1e4), (0.6, 1e8)])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_tolerance_stays_relative_in_a_tail(alpha, end, tolerance):
    problem = fracfp.Problem(
        unit_domain(1, 600),
        alpha,
        initial=fracfp.PointMass([0.5]),
        boundary={"default": fracfp.Absorbing()},
    )
    result = fracfp.solve(problem, Adaptive(end, tolerance), NEVER)
    t, mass = result.observables["t"], result.observables["mass"]
    for n in np.linspace(len(t) // 3, len(t) - 1, 6).astype(int):
        exact = mpmath.invertlaplace(lambda z: (1 - mpmath.sech(z ** (alpha / 2) / 2)) / z, t[n])
        assert mass[n] == pytest.approx(float(exact), rel=4 * tolerance)
    assert 0 < mass.min() < 1.1e-6
    assert result.stats["warnings"] == []


def test_a_tail_below_round_off_is_said_to_be():
    problem = fracfp.Problem(
        unit_domain(1, 50), 1, initial=1, boundary={"default": fracfp.Absorbing()}
    )
    [warning] = fracfp.solve(problem, Adaptive(20, 1e-3)).stats["warnings"]
    assert "round-off" in warning


def test_normalize_takes_the_mass_before_a_wall_clips_it():
    walls = {"xmin": fracfp.Value(2), "xmax": fracfp.Absorbing()}
    problem = fracfp.Problem(unit_domain(1, 20), 0.5, initial=7, normalize=True, boundary=walls)
    output = fracfp.Output(probes={"middle": [0.5]})
    for start in ("linear", "constant"):
        method = Method(start=start, projection="interpolate", estimate="never")
        table = fracfp.solve(problem, Graded(1, 2), method, output=output).observables
        assert table["probe_middle"][0] == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    "data",
    [
        {"boundary": {"xmin": fracfp.Value(1), **ZERO_FLUX}},
        {
            "boundary": {
                "xmin": fracfp.Value(lambda x, t: ufl.conditional(t > 0.1, 1, 0)),
                **ZERO_FLUX,
            }
        },
        {"initial": 1, "boundary": {"default": fracfp.Absorbing()}},
        {"initial": lambda x: ufl.conditional(x[0] < 0.5, 1, 0), "boundary": ZERO_FLUX},
    ],
)
def test_a_jump_neither_undershoots_nor_overshoots(dim, data):
    table = fracfp.solve(
        fracfp.Problem(unit_domain(dim, 20), 0.8, **data), Adaptive(0.2, 1e-3), NEVER
    ).observables
    assert table["min"].min() > -1e-9 and table["max"].max() < 1 + 1e-9
