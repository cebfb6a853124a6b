"""Steps chosen by a tolerance, and data that jump in time."""

import numpy as np
import pytest
import ufl
from pymittagleffler import mittag_leffler

import fracfp
from fracfp import Adaptive, Graded, Method
from support import ZERO_FLUX, rates, unit_domain


def history(problem, grid, method=Method(), times=None):  # noqa: B008
    states = list(fracfp.march(problem, grid, method, times=times))
    return np.array([s.t for s in states]), np.array([s.u.x.array for s in states])


def norms(values):
    return np.sqrt((values**2).mean(axis=-1))


def cosine(alpha, **more):
    data = {"initial": lambda x: 1 + ufl.cos(np.pi * x[0]), "boundary": ZERO_FLUX} | more
    return fracfp.Problem(unit_domain(1, 40), alpha, **data)


def error_against_finer(problem, grid):
    """At the nodes, against the same grid with each step cut in four."""
    t, U = history(problem, grid)
    finer = np.interp(np.arange(4 * len(t) - 3) / 4, np.arange(len(t)), t)
    _, V = history(problem, fracfp.Nodes(finer, breakpoints=grid.breakpoints))
    return norms(U - V[::4]).max() / norms(V).max() * 16 / 15


@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.6, 0.9, 1.0])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
@pytest.mark.long
def test_error_is_near_the_tolerance(alpha, tolerance):
    """The nodal cosine is an eigenvector of the discrete problem, with a known eigenvalue."""
    t, U = history(cosine(alpha), Adaptive(1, tolerance), Method(projection="interpolate"))
    rate = 6 * 40**2 * (1 - np.cos(np.pi / 40)) / (2 + np.cos(np.pi / 40))
    exact = 1 + np.outer(mittag_leffler(-rate * t**alpha, alpha, 1).real, U[0] - 1)
    assert 0.05 < norms(U - exact).max() / norms(U[0]) / tolerance < 2


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.long
def test_error_is_near_the_tolerance_under_an_oscillating_force(alpha, tolerance):
    problem = cosine(alpha, force=lambda x, t: 4 * ufl.sin(20 * t) - x[0])
    assert 0.05 < error_against_finer(problem, Adaptive(1, tolerance)) / tolerance < 2


@pytest.mark.long
def test_error_that_accumulates_in_long_transport_is_held_or_reported():
    def problem(speed):
        return fracfp.Problem(
            fracfp.interval(0, 7, 700),
            1,
            kappa=0.005,
            force=speed,
            initial=lambda x: ufl.exp(-((x[0] - 1) ** 2) / 0.05),
            boundary=ZERO_FLUX,
        )

    grid = Adaptive(1, 1e-3)
    assert 0.05 < error_against_finer(problem(1.0), grid) / 1e-3 < 2
    stats = fracfp.solve(problem(5.0), grid).stats
    error = error_against_finer(problem(5.0), grid)
    assert stats["adaptive"]["error_estimate"] == pytest.approx(error, rel=0.3)
    assert error < 2e-3 or any("added up" in warning for warning in stats["warnings"])


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 1.0])
def test_a_million_times_longer_takes_under_three_times_the_steps(alpha):
    problem = cosine(alpha, force=lambda x: -x[0])
    short, long = (fracfp.solve(problem, Adaptive(end, 1e-5)).stats for end in (1, 1e6))
    assert short["steps"] < long["steps"] < 3 * short["steps"]
    assert not long["warnings"]


def test_a_short_pulse_into_an_empty_domain_is_not_skipped():
    def pulse(x, t):
        return ufl.exp(-(((t - 0.613) / 0.002) ** 2)) * x[0]

    problem = cosine(0.7, initial=0, source=pulse)
    grid = Adaptive(1, 1e-4)
    mass = fracfp.solve(problem, grid).observables["mass"][-1]
    assert mass == pytest.approx(0.001 * np.sqrt(np.pi), rel=1e-6)
    assert 0.05 < error_against_finer(problem, grid) / 1e-4 < 2


def switching(alpha):
    return cosine(alpha, force=lambda x, t: 3 * ufl.sign(0.4 - t))


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.0])
def test_breakpoints_keep_second_order(alpha):
    problem, times = switching(alpha), np.linspace(0, 1, 201)
    _, exact = history(problem, Graded(1, 4096, breakpoints=[0.4]), times=times)
    errors = [
        norms(history(problem, Graded(1, n, breakpoints=[0.4]), times=times)[1] - exact).max()
        for n in (128, 512)
    ]
    assert rates(errors) / 2 == pytest.approx(2, abs=0.2)
    assert errors[-1] < 1e-4

    steps = []
    for tolerance in (1e-3, 1e-5):
        grid = Adaptive(1, tolerance, breakpoints=[0.4])
        assert 0.05 < norms(history(problem, grid, times=times)[1] - exact).max() / tolerance < 2
        steps.append(len(history(problem, grid)[0]))
    assert 5 < steps[1] / steps[0] < 12  # second order makes it 10


@pytest.mark.parametrize("sign", [ufl.sign, np.sign])
def test_an_undeclared_jump_is_found(sign):
    problem = cosine(0.7, force=lambda x, t: 3 * sign(0.4 - t))
    times = [0.39, 0.41, 1]
    _, exact = history(switching(0.7), Graded(1, 2048, breakpoints=[0.4]), times=times)
    assert norms(history(problem, Adaptive(1, 1e-4), times=times)[1] - exact).max() < 2e-4


@pytest.mark.parametrize(
    "grid", [Graded(0.6, 400, breakpoints=[0.5]), Adaptive(0.6, 1e-4, breakpoints=[0.5])]
)
def test_a_boundary_value_that_switches_on(grid):
    """At α = 1 the mass that follows is 1 − Σ 2 e^(−λ²t) / λ², with λ = (m + ½) π."""
    wall = fracfp.Value(lambda x, t: ufl.conditional(t < 0.5, 0, 1))
    problem = fracfp.Problem(unit_domain(1, 200), 1, boundary={"xmin": wall, **ZERO_FLUX})
    table = fracfp.solve(problem, grid).observables
    rate = ((np.arange(100) + 0.5) * np.pi) ** 2
    assert not table["mass"][table["t"] <= 0.5].any()
    assert table["mass"][-1] == pytest.approx(1 - (2 * np.exp(-0.1 * rate) / rate).sum(), abs=1e-4)
