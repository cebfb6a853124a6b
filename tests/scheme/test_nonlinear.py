"""Coefficients that depend on u, in the Caputo form."""

import re
from dataclasses import replace
from math import gamma, pi

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from fracfp.runs.stopping import Stop
from support import NEVER, ZERO_FLUX, assert_second_order, columns, command, inverted, run_case

CUBIC, LINE = replace(NEVER, degree=3), fracfp.interval(0, 1, 4)
LOGISTIC = """
mesh = { shape = "interval", cells = [4] }
boundary = { default = "zero-flux" }
time = { end = 3, steps = 12 }
equation = { form = "caputo", alpha = 1, initial = 0.01, source = "2 * u * (1 - u)" }
"""


def caputo(domain, alpha, **data):
    return fracfp.Problem(domain, alpha, form="caputo", **{"boundary": ZERO_FLUX} | data)


def constants(domain, *values):
    return [fem.Constant(domain.mesh, float(value)) for value in values]


@pytest.fixture
def logistic(tmp_path):
    (tmp_path / "case.toml").write_text(LOGISTIC)
    return tmp_path / "case.toml"


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
def test_every_coefficient_at_once_is_of_second_order(alpha):
    """u = (1 + t^α + t²)(2 + cos x) / 4."""
    domain = fracfp.interval(0, pi, 24)
    a, b, c = constants(domain, alpha, gamma(1 + alpha), 2 / gamma(3 - alpha))

    def shape(x):
        return (2 + ufl.cos(x[0])) / 4

    def forcing(x, t):
        u = (1 + t**a + t**2) * shape(x)
        flux = ufl.as_vector([ufl.sin(x[0]) * u * u]) - (1 + u**2) * ufl.grad(u)
        return (b + c * t ** (2 - a)) * shape(x) + ufl.div(flux) + (t + u) * u - ufl.sin(u)

    problem = caputo(
        domain,
        alpha,
        kappa=lambda x, t, u: 1 + u**2,
        force=lambda x, t, u: [ufl.sin(x[0]) * u],
        decay=lambda x, t, u: t + u,
        source=[lambda x, t, u: ufl.sin(u), forcing],
        initial=shape,
    )
    masses = [columns(problem, fracfp.Graded(1, n), CUBIC)["mass"][-1] for n in (40, 80, 160)]
    assert_second_order(masses, 1.5 * pi)
    assert masses[-1] == pytest.approx(1.5 * pi, rel=5e-4)


@pytest.mark.parametrize("alpha", [0.3, 0.9])
@pytest.mark.long
def test_allen_cahn_in_a_periodic_square(alpha):
    """u = 0.2 t⁵ sin x cos y, as in Hou and Xu, arXiv:2104.12109, Example 5.1."""
    domain = fracfp.rectangle([0, 0], [2 * pi, 2 * pi], [18, 18], cell_type="quadrilateral")
    a, b = constants(domain, alpha, 120 / gamma(6 - alpha))

    def source(x, t, u):
        shape = 0.2 * ufl.sin(x[0]) * ufl.cos(x[1])
        return u - u**3 + (b * t ** (5 - a) + t**5) * shape + (t**5 * shape) ** 3

    walls = {"xmin": fracfp.Periodic("xmax"), "ymin": fracfp.Periodic("ymax")}
    problem, probes = caputo(domain, alpha, source=source, boundary=walls), {"top": [pi / 2, 0]}
    grids = (fracfp.Graded(1, n, grading=1) for n in (32, 64, 128))
    tops = [columns(problem, grid, CUBIC, probes=probes)["probe_top"][-1] for grid in grids]
    assert_second_order(tops)
    assert tops[-1] == pytest.approx(0.2, rel=1e-4)


@pytest.mark.long
def test_the_front_of_the_fisher_equation():
    def front(x, t):
        return (1 + ufl.exp(x[0] - 5 * t)) ** -2

    problem = caputo(
        fracfp.interval(-10, 15, 100),
        1,
        source=lambda x, t, u: 6 * u * (1 - u),
        initial=lambda x: front(x, 0),
        boundary={"default": fracfp.Value(front)},
    )
    output = {"probes": {"p": [5]}}
    found = [
        columns(problem, fracfp.Graded(1, n), CUBIC, **output)["probe_p"][-1]
        for n in (50, 100, 200)
    ]
    assert_second_order(found, 0.25)
    # The growth ahead of the front amplifies each step's error beyond the tolerance.
    grid, method = fracfp.Adaptive(1, 1e-3), fracfp.Method(degree=3)
    result = fracfp.solve(problem, grid, method, output=fracfp.Output(**output))
    error = abs(result.observables["probe_p"][-1] - 0.25)
    assert error < 5e-3 and "set Adaptive(end, tolerance=" in result.stats["warnings"][0]
    assert error / 3 < sum(result.stats["errors"]["probe_p"].values()) < 3 * error


@pytest.mark.parametrize("rate", [1, 1e3, 1e7])
def test_a_stiff_rate_stays_right(rate):
    [k] = constants(LINE, rate)
    problem = caputo(LINE, 0.6, source=lambda x, t, u: k * (2 - u), initial=1.0)
    exact = inverted(lambda z: (z**0.6 + 2 * rate) / (z * (z**0.6 + rate)), 1)
    assert columns(problem, fracfp.Graded(1, 128))["mass"][-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.long
def test_the_displacement_under_a_force_that_depends_on_u():
    """u stays 2, so the displacement obeys ∂t^α m = F − decay m, with F = 2 and decay = 4."""
    problem = caputo(
        fracfp.interval(0, 1, 64),
        0.6,
        force=lambda x, t, u: [u],
        decay=lambda x, t, u: u**2,
        source=8.0,
        initial=2.0,
        boundary={"xmin": fracfp.Periodic("xmax")},
    )
    exact = inverted(lambda z: 2 / (z * (z**0.6 + 4)), 1)
    moved = columns(problem, fracfp.Graded(1, 100))["displacement_x"][-1]
    assert moved == pytest.approx(exact, rel=2e-4)


@pytest.mark.long
def test_the_mesh_is_refined_for_a_porous_medium():
    """Barenblatt's solution of ∂t u = (2u u′)′ has a variance that grows like t^(2/3)."""
    problem = caputo(
        fracfp.interval(-4, 4, 16),
        1,
        kappa=lambda x, t, u: 2 * abs(u),
        initial=lambda x: ufl.max_value(1 - x[0] ** 2, 0) / 12,
    )
    result = fracfp.solve(problem, fracfp.Adaptive(7, 1e-3), fracfp.Method(mesh_tolerance=3e-3))
    assert result.observables["var_x"][-1] == pytest.approx(0.2 * 4, rel=4e-3)
    assert result.observables["mass"] == pytest.approx(1 / 9, rel=1e-3)


@pytest.mark.long
def test_a_root_of_u_may_start_from_zero():
    """u′ = 1 − √u has t = −2 (√u + log(1 − √u)), so u = 1/4 at t = 2 log 2 − 1."""
    problem = caputo(LINE, 1, source=lambda x, t, u: 1 - ufl.sqrt(abs(u)))
    mass = columns(problem, fracfp.Graded(2 * np.log(2) - 1, 100, grading=2))["mass"][-1]
    assert mass == pytest.approx(0.25, rel=1e-4)
    walls = ZERO_FLUX | {"xmin": fracfp.Value(1.0)}
    wetting = caputo(
        fracfp.interval(0, 1, 50), 1, kappa=lambda x, t, u: ufl.sqrt(abs(u)), boundary=walls
    )
    table = columns(wetting, fracfp.Graded(0.04, 50))
    assert table["mass"][-1] / np.interp(0.01, table["t"], table["mass"]) == pytest.approx(2, 0.02)


def test_a_pulse_is_found_though_its_factor_vanishes_at_the_initial_u():
    def pulse(x, t, u):
        return ufl.conditional(ufl.And(t > 0.7, t < 0.71), 100 * (1 - u), 0)

    problem = caputo(LINE, 1, source=[pulse, 1.0], initial=1.0)
    exact = 1.3 + 0.69 / np.e
    assert columns(problem, fracfp.Adaptive(1, 1e-4))["mass"][-1] == pytest.approx(exact, rel=1e-4)


def test_a_kappa_that_turns_negative_is_warned_of():
    problem = caputo(LINE, 1, kappa=lambda x, t, u: 1e-3 * (2 - u), source=3.0, initial=1.0)
    [warning] = fracfp.solve(problem, fracfp.Graded(1, 10, grading=1), NEVER).stats["warnings"]
    assert warning.startswith("kappa has turned negative by t = 0.4")


def test_a_step_that_is_too_long_for_the_growth_is_halved(logistic):
    """The trapezoid rule has a negative root for such a step, and u would stay there."""
    result = run_case(logistic, "time.end=300", "time.grading=1", out=logistic.parent / "out")
    assert result.summary["halved_steps"] and result.summary["steps"] > 12
    assert result.observables["min"].min() > 0
    assert np.isin(np.linspace(0, 300, 13), result.observables["t"].round(9)).all()
    assert abs(result.observables["mass"][-1] - 1) < sum(result.summary["errors"]["mass"].values())


@pytest.mark.parametrize(
    ("setting", "within"), [("time.tolerance=1e-2", 0.04), ("time.steps=300", 0.02)]
)
@pytest.mark.long
def test_a_blow_up_ends_the_run_and_keeps_its_results(logistic, capsys, setting, within):
    """u = 1 / (2 − t)."""
    out = logistic.parent / "out"
    settings = [setting, "equation.source=u^2", "equation.initial=0.5"]
    assert command("run", logistic, "--out", out, "--quiet", "--set", *settings) == 1
    found = re.search(r"from t = ([\d.]+): .* blows up", capsys.readouterr().err)
    assert float(found[1]) == pytest.approx(2, abs=within)
    table = fracfp.load(out).observables
    assert np.interp(1, table["t"], table["mass"]) == pytest.approx(1, rel=within / 4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["equation.kappa=1+u", "solver.drift=fitted"], "kappa .* cannot depend on u with drift"),
        (["equation.kappa=1+u", "equation.energy=x"], "kappa .* cannot depend on u"),
        (["equation.force=u", "boundary.xmin=open"], "force .* beside an open wall"),
        (["equation.sink=u"], "sink .* cannot depend on u"),
        (["equation.decay=-x"], "decay .* must not be negative"),
    ],
)
def test_what_cannot_depend_on_u_is_refused(logistic, capsys, settings, message):
    assert command("check", logistic, "--set", *settings) == 2
    assert re.search(message, capsys.readouterr().err)


def test_a_function_of_u_needs_ufl_and_may_not_take_its_gradient():
    problem = caputo(LINE, 0.5, source=lambda x, t, u: np.where(u > 1, 0, 1), initial=1.0)
    with pytest.raises(fracfp.InputError, match=r"source: depends on u, .* ufl.conditional"):
        columns(problem, fracfp.Graded(1, 4))
    with pytest.raises(fracfp.InputError, match="source: may depend on u, but not on its deriv"):
        columns(replace(problem, source=lambda x, t, u: u.dx(0) ** 2), fracfp.Graded(1, 4))
    optional = replace(problem, source=lambda x, t, rate=2.0: rate)
    assert columns(optional, fracfp.Graded(1, 4))["mass"][-1] == pytest.approx(1 + 2 / gamma(1.5))


@pytest.mark.long
def test_a_run_resumes_from_between_two_nodes(logistic, monkeypatch):
    settings = ["time.end=300", "time.grading=1", "solver.estimate=never"]
    whole, out = (
        run_case(logistic, *settings, out=logistic.parent / "whole"),
        logistic.parent / "out",
    )
    with monkeypatch.context() as patch:  # each job then takes one step
        patch.setattr(Stop, "due", lambda self: True)
        for resume in ([], ["--resume"]):
            assert command("run", logistic, "--out", out, *resume, "--set", *settings)
    assert 0 < fracfp.load(out).observables["t"][-1] < 25
    assert command("run", logistic, "--out", out, "--resume", "--set", *settings) == 0
    for name in ("t", "mass"):
        assert fracfp.load(out).observables[name] == pytest.approx(whole.observables[name], 1e-6)
