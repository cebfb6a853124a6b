"""Data that would give a wrong answer in silence: each is solved rightly, warned of or refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from support import ZERO_FLUX, run_case, unit_domain

GRID = fracfp.Graded(1, 8)


@pytest.mark.parametrize(
    ("setting", "warning"),
    [
        ("equation.potential=where(x > 0.01 and t > 0.1, 3, 0)", "the potential jumps"),
        ("equation.potential=(x > 0.01)/2 + 100*x", "the potential jumps"),
        ("equation.potential=9*(abs(x - 0.01) < 1e-3)", "potential has features finer"),
        ("equation.kappa=1/(1 + 1e6*exp(-(x + y/3 - 0.3)^2/1e-12))", "kappa has features finer"),
        ("equation.kappa=1 + 1e5*(abs(y - 0.3) < 1e-5)", "kappa has features finer"),
        ("equation.source=1e9*exp(-((x - t)^2 + (y - 0.3)^2)/1e-9)", "source has features finer"),
        ("boundary.xmin={ influx = '1e4*(abs(y - 0.3) < 1e-4)' }", "influx has features finer"),
        ("boundary.xmin={ influx = 1, where = 'y < 0.5 or 0.8 < y < 0.84' }", "cuts facets"),
        ("equation.initial=125*(abs(x - 0.3) < 0.0004)", "initial has features finer"),
        ("equation.source=exp(-(x - 0.31)^2/1e-5)", "source has features finer"),
    ],
)
def test_a_doubtful_answer_comes_with_a_warning(case, setting, warning):
    assert any(warning in text for text in run_case(case, setting).summary["warnings"])


@pytest.mark.parametrize(
    "settings",
    [
        ['equation.force=["where(t < 0.5, t, 1 - t)", 0]', "equation.initial=1 + abs(x - 0.2)"],
        ["equation.source=where(t > 0.3, abs(sqrt(t - 0.3) - 0.1), 0.1)", "time.breakpoints=[0.3]"],
        ["equation.source=(t > 0.5)*x^2"],
        ["equation.kappa=where(x < 0.25, 1, 2)", "equation.initial=1 + sin(9*x)^2 + cos(9*x)^2"],
        ["boundary.top={ reactive = 1, where = 'y > 0.99 and x < -0.25' }"],
        ["equation.potential=" + "*".join(f"(1 + x*t/{k})" for k in range(50, 110))],
        ["equation.potential=" + "sin(1 + " * 30 + "x*t" + ")" * 30],
    ],
)
def test_sound_data_come_with_none(case, settings):
    assert run_case(case, *settings).summary["warnings"] == []


@pytest.mark.parametrize(
    "pulse",
    [
        "1e4*(0.5 < t < 0.5001)",
        "1e6*(abs(t - 0.3137) < 5e-7)",
        "exp(-((t - 0.3137)/1e-7)^2) / (1e-7*sqrt(pi))",
        "exp(-((t - 0.3137)/1e-5)^2) / (1e-5*sqrt(pi)) * (1 + sin(2*pi*(y - t)))",
    ],
)
@pytest.mark.parametrize("grid", ["time.tolerance=1e-3", "time.steps=40", "time.nodes=[0, 0.1, 1]"])
def test_any_grid_integrates_the_shortest_pulse(case, pulse, grid):
    stored = run_case(case, f"equation.source={pulse}", grid, "solver.estimate=never")
    assert stored.observables["source"][-1] == pytest.approx(
        1.5, rel=1e-6 if "y" in pulse else 1e-8
    )


def test_a_source_more_singular_than_alpha(case):
    table = run_case(case, "equation.source=0.05*t^(-0.95)").observables
    assert table["source"][-1] == pytest.approx(1.5, rel=1e-6)


def test_a_steep_step_in_the_potential(case):
    settings = "mesh.shape=interval", "mesh.lower=-1", "mesh.upper=1", "mesh.cells=8000"
    more = "output.probes={}", "equation.initial=1", "boundary.xmax=zero-flux", "time.end=1e8"
    table = run_case(case, *settings, *more, "equation.potential=tanh(x/0.001)").observables
    assert table["max"][-1] / table["min"][-1] == pytest.approx(np.e**2, rel=0.01)
    problem = fracfp.Problem(
        unit_domain(1, 50),
        1,
        potential=lambda x: 1 / (1 + ufl.exp(2000 * x[0])),
        boundary=ZERO_FLUX,
    )
    with pytest.raises(fracfp.InputError, match="potential: has a gradient that overflows"):
        fracfp.solve(problem, GRID)


def test_a_numpy_function_may_test_equality():
    wall = fracfp.Value(lambda x: np.where(x[0] == 0, 1.0, 0.0))
    problem = fracfp.Problem(unit_domain(1, 10), 1, boundary={"default": wall})
    assert fracfp.steady(problem).observables["mass"] == pytest.approx([0.5])


def test_a_numpy_kappa_with_a_jump_stays_positive():
    walls = {"xmin": fracfp.Value(1), "xmax": fracfp.Absorbing()}
    problem = fracfp.Problem(
        unit_domain(1, 400), 1, kappa=lambda x: np.where(x[0] < 0.47, 0.01, 1), boundary=walls
    )
    probe = fracfp.steady(problem, output=fracfp.Output(probes={"a": [0.47]})).observables[
        "probe_a"
    ]
    assert probe == pytest.approx([0.53 / 47.53], rel=0.01)


def test_data_changed_during_a_march_and_a_broken_potential_are_refused():
    domain = unit_domain(1, 10)
    source = fem.Constant(domain.mesh, 0.0)
    with pytest.raises(fracfp.InputError, match="source: was changed during the march"):
        for state in fracfp.march(
            fracfp.Problem(domain, 1, source=source, boundary=ZERO_FLUX), GRID
        ):
            source.value = state.t
    potential = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    with pytest.raises(fracfp.InputError, match="potential: is discontinuous"):
        fracfp.solve(fracfp.Problem(domain, 1, potential=potential, boundary=ZERO_FLUX), GRID)
