"""The Caputo form, against exact solutions and Laplace inversion."""

from dataclasses import replace
from math import gamma, pi

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from support import (
    BASE_CASE,
    NEVER,
    ZERO_FLUX,
    assert_second_order,
    columns,
    command,
    inverted,
    rates,
    run_case,
    waits,
)

ABSORBING = {"default": fracfp.Absorbing()}
CUBIC = replace(NEVER, degree=3)
ARCH, LINE = fracfp.interval(0, pi, 24), fracfp.interval(0, 1, 8)


def caputo(domain, alpha, **data):
    return fracfp.Problem(domain, alpha, form="caputo", **{"boundary": ZERO_FLUX} | data)


def constants(domain, *values):
    """With these in place of numbers, the cases share their compiled forms."""
    return [fem.Constant(domain.mesh, float(value)) for value in values]


def cubic(domain, alpha):
    """u = (t³ + 3t² + 1) sin x."""
    a, b, c = constants(domain, alpha, 6 / gamma(4 - alpha), 6 / gamma(3 - alpha))
    return caputo(
        domain,
        alpha,
        initial=lambda x: ufl.sin(x[0]),
        source=lambda x, t: (
            (b * t ** (3 - a) + c * t ** (2 - a) + t**3 + 3 * t**2 + 1) * ufl.sin(x[0])
        ),
        boundary=ABSORBING,
    )


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
def test_a_smooth_solution_is_of_second_order_in_time(alpha):
    problem = cubic(ARCH, alpha)
    masses = [columns(problem, fracfp.Graded(1, n), CUBIC)["mass"][-1] for n in (64, 128, 256)]
    assert_second_order(masses, 10)
    assert masses[-1] == pytest.approx(10, rel=2e-4)


@pytest.mark.parametrize(("degree", "bound"), [(1, 3e-2), (2, 1e-3), (3, 2e-5)])
@pytest.mark.long
def test_the_order_in_space_is_the_degree_and_one(degree, bound):
    """u = (1 + t) sin x."""
    errors = []
    for cells in (4, 8, 16):
        problem = caputo(
            fracfp.interval(0, pi, cells),
            0.6,
            initial=lambda x: ufl.sin(x[0]),
            source=lambda x, t: (t**0.4 / gamma(1.4) + 1 + t) * ufl.sin(x[0]),
            boundary=ABSORBING,
        )
        u = fracfp.solve(problem, fracfp.Graded(1, 500), replace(NEVER, degree=degree)).u
        error = u - 2 * ufl.sin(ufl.SpatialCoordinate(u.function_space.mesh)[0])
        errors.append(fem.assemble_scalar(fem.form(error**2 * ufl.dx(degree=10))) ** 0.5)
    assert rates(errors) == pytest.approx(degree + 1, abs=0.15)
    assert errors[-1] < bound


@pytest.mark.long
def test_the_textbook_source_in_a_square(tmp_path):
    """u = t^α sin x sin y."""
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "rectangle", upper = ["pi", "pi"], cells = [16, 16], degree = 2 }
        boundary = { default = "absorbing" }
        time = { end = 0.5, tolerance = 1e-5 }
        output = { probes = { c = ["pi/2", "pi/2"] } }
        [equation]
        form = "Caputo"
        alpha = "2/3"
        initial = 0
        source = "(gamma(5/3) + 2*t^(2/3)) * sin(x) * sin(y)"
    """)
    result = run_case(tmp_path / "case.toml", out=tmp_path / "out")
    error = abs(result.observables["probe_c"][-1] - 0.5 ** (2 / 3))
    assert error < 3e-5
    assert error / 3 < sum(result.summary["errors"]["probe_c"].values()) < 5 * error


@pytest.mark.parametrize("grid", [fracfp.Graded(1, 40), fracfp.Adaptive(1, 1e-3)])
def test_the_forms_agree_for_steady_coefficients_and_no_source(grid):
    walls = {"xmin": fracfp.Value(lambda x, t: t), "xmax": fracfp.Reactive(2.0, bath=0.5)}
    problem = caputo(LINE, 0.6, force=[1.0], sink=0.3, initial=1.0, boundary=walls)
    first, second = (
        columns(p, grid, fluxes=["xmax"]) for p in (problem, replace(problem, form="fokker-planck"))
    )
    for name, values in first.items():
        np.testing.assert_allclose(values, second[name], 1e-10, 1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("alpha", "weights", "tempering"), [(0.3, None, 0), ((0.5, 0.9), (1, 2), 0), (0.6, None, 3)]
)
def test_an_influx_a_bath_a_source_and_decay(alpha, weights, tempering):
    walls = {"xmin": fracfp.Influx(0.7), "xmax": fracfp.Reactive(2.0, bath=3.0)}
    problem = caputo(
        fracfp.interval(0, 1, 16),
        alpha,
        weights=weights,
        tempering=tempering,
        decay=0.4,
        sink=0.2,
        source=1.5,
        initial=1.0,
        boundary=walls,
    )
    phi = waits(alpha, weights or (1,), tempering)

    def at_the_bath(z):
        """û = far + A cosh(p x) + B sinh(p x)."""
        p = mpmath.sqrt(phi(z) + 0.6)
        far, B, c, s = (phi(z) + 1.5) / (z * p**2), -0.7 / (z * p), mpmath.cosh(p), mpmath.sinh(p)
        A = (2 * (3 / z - far - B * s) - B * p * c) / (p * s + 2 * c)
        return far + A * c + B * s

    output = {"probes": {"end": [1]}, "fluxes": ["xmax"]}
    tables = [columns(problem, fracfp.Graded(1, n), CUBIC, **output) for n in (40, 80, 160)]
    exact = inverted(at_the_bath, 1)
    assert_second_order([table["probe_end"][-1] for table in tables], exact)
    for column, transform, tolerance in [
        ("probe_end", at_the_bath, 2e-5),
        ("source", lambda z: 1.5 / (z * phi(z)), 1e-7),
        ("outflow_xmax", lambda z: 2 * (at_the_bath(z) - 3 / z) / phi(z), 1e-4),
        ("flux_xmax", lambda z: 2 * (z * at_the_bath(z) - 3) / phi(z), 3e-3),
    ]:
        assert tables[-1][column][-1] == pytest.approx(inverted(transform, 1), rel=tolerance)


def rocked(domain, alpha, tied):
    """u = (1 + t^α + t²)(2 + cos x), with a κ, a force, a wall and a bath that all vary in time."""
    a, b, c = constants(domain, alpha, gamma(1 + alpha), 2 / gamma(3 - alpha))

    def shape(x):
        return 2 + ufl.cos(x[0])

    def u(x, t):
        return (1 + t**a + t**2) * shape(x)

    def kappa(x, t):
        return 1 + 0.5 * ufl.sin(3 * t)

    def force(x, t):
        rocking = ufl.sin(x[0] + 2 * t * x[0]) if tied else ufl.sin(x[0]) * ufl.cos(2 * t)
        return ufl.as_vector([rocking] + [0] * (len(x) - 1))

    def flux(x, t):
        return force(x, t) * u(x, t) - kappa(x, t) * ufl.grad(u(x, t))

    walls = ZERO_FLUX | {
        "xmin": fracfp.Value(u),
        "xmax": fracfp.Reactive(
            lambda x, t: 2 + t, bath=lambda x, t: u(x, t) - flux(x, t)[0] / (2 + t)
        ),
    }
    return caputo(
        domain,
        alpha,
        kappa=kappa,
        force=force,
        initial=shape,
        source=lambda x, t: (b + c * t ** (2 - a)) * shape(x) + ufl.div(flux(x, t)),
        boundary=walls,
    )


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
@pytest.mark.long
def test_coefficients_that_vary_in_time_keep_the_second_order(alpha, tied):
    problem, exact = rocked(ARCH, alpha, tied), 6 * pi
    masses = [columns(problem, fracfp.Graded(1, n), CUBIC)["mass"][-1] for n in (50, 100, 200)]
    assert_second_order(masses, exact)
    assert masses[-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.long
def test_the_reduced_basis_gives_the_result_of_the_mesh():
    problem = rocked(fracfp.rectangle([0, 0], [pi, 1], [120, 100]), 0.6, tied=False)
    quick, plain = (
        fracfp.solve(problem, fracfp.Graded(1, 60), replace(NEVER, history=history))
        for history in ("compressed", "full")
    )
    assert quick.stats["solver"]["basis_vectors"] and not quick.stats["warnings"]
    assert quick.observables["mass"][-1] == pytest.approx(6 * pi, rel=1e-3)
    for name, values in plain.observables.items():
        np.testing.assert_allclose(quick.observables[name], values, 1e-6, 1e-7, err_msg=name)


@pytest.mark.parametrize(("alpha", "beta"), [(0.6, 0.3), (0.6, 0.55)])
@pytest.mark.long
def test_a_singular_source_and_a_singular_rate(alpha, beta):
    """The rate gives the Kilbas–Saigo function."""
    e, term, relaxed = alpha - beta, 1.0, 1.0
    for k in range(200):
        term *= -0.1 * gamma(k * e + 1 - beta) / gamma(k * e + e + 1)
        relaxed += term
    b, c = constants(LINE, -beta, 0.1)
    for key, exact in [("sink", relaxed), ("source", 1 + 0.1 * gamma(1 - beta) / gamma(1 + e))]:
        problem = caputo(LINE, alpha, initial=1.0, **{key: lambda x, t: c * t**b})
        masses = [columns(problem, fracfp.Graded(1, n))["mass"][-1] for n in (200, 400, 800)]
        if key == "sink":
            assert_second_order(masses, exact)
        assert masses[-1] == pytest.approx(exact, rel=1e-4)
        mass = columns(problem, fracfp.Adaptive(1, 1e-4))["mass"][-1]
        assert mass == pytest.approx(exact, rel=1e-4)


def test_a_source_that_grows_too_fast_is_refused():
    problem = caputo(LINE, 0.4, source=lambda x, t: t**-0.5)
    with pytest.raises(fracfp.InputError, match=r"source: grows like t\^-0.5 .* t\^-0.4"):
        columns(problem, fracfp.Graded(1, 10))
    with pytest.raises(fracfp.InputError, match=r"form: .*caputo"):
        replace(problem, form="kaputo")


def test_a_pulse_between_two_nodes_keeps_its_mass():
    problem = caputo(LINE, 0.5, source=lambda x, t: ufl.exp(-(((t - 0.33) / 1e-3) ** 2)))
    mass = columns(problem, fracfp.Nodes(np.linspace(0, 1, 21)))["mass"][-1]
    assert mass == pytest.approx(1e-3 / 0.67**0.5, rel=1e-3)


@pytest.mark.parametrize("alpha", [0.3, 0.9])
def test_a_rate_and_a_source_that_are_switched_on(alpha):
    """Until t = 0.5 nothing happens, and then ∂t^α u = 1 − 2u from u = 1."""

    def after(value):
        return lambda x, t: ufl.conditional(t > 0.5, value, 0.0)

    problem = caputo(LINE, alpha, initial=1.0, sink=after(2.0), source=after(1.0))
    exact = inverted(lambda z: (z**alpha + 1) / (z * (z**alpha + 2)), 0.5)
    masses = [columns(problem, fracfp.Graded(1, n))["mass"][-1] for n in (100, 200, 400)]
    assert_second_order(masses, exact)
    assert masses[-1] == pytest.approx(exact, rel=2e-5)
    assert columns(problem, fracfp.Adaptive(1, 1e-4))["mass"][-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("decay", [0.0, 2.0])
def test_the_displacement_under_a_force_that_varies(decay):
    """The source holds u at 1, so the displacement obeys ∂t^α m = F − decay m."""
    problem = caputo(
        fracfp.interval(0, 1, 64),
        0.6,
        force=lambda x, t: ufl.as_vector([1 + t**2]),
        initial=1.0,
        decay=decay,
        source=decay,
        boundary={"xmin": fracfp.Periodic("xmax")},
    )
    exact = inverted(lambda z: (1 / z + 2 / z**3) / (z**0.6 + decay), 1)
    moved = [columns(problem, fracfp.Graded(1, n))["displacement_x"][-1] for n in (40, 80, 160)]
    assert_second_order(moved, exact)
    assert moved[-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.long
def test_the_mass_of_a_point_holds_over_many_decades():
    problem = caputo(
        fracfp.interval(0, 1, 200),
        0.5,
        kappa=lambda x, t: 1 + 1 / (1 + t),
        initial=fracfp.PointMass([0.3]),
    )
    result = fracfp.solve(problem, fracfp.Adaptive(1e12, 1e-3), NEVER)
    assert not result.stats["warnings"]
    assert result.observables["mass"] == pytest.approx(1, abs=1e-10)
    assert result.observables["mean_x"][-1] == pytest.approx(0.5, abs=1e-6)


def test_a_source_has_a_steady_state():
    """−u″ + u = 1."""
    problem = caputo(ARCH, 0.4, source=1.0, decay=1.0, boundary=ABSORBING)
    mass = fracfp.steady(problem, CUBIC).observables["mass"][-1]
    assert mass == pytest.approx(pi - 2 * np.tanh(pi / 2), rel=1e-8)


@pytest.mark.long
def test_the_case_key_is_part_of_a_checkpoint(tmp_path, capsys):
    (case := tmp_path / "case.toml").write_text(BASE_CASE.replace("steps = 40", "tolerance = 1e-3"))
    settings = ["equation.form=caputo", "equation.source=sin(x*t)", "solver.estimate=never"]
    whole = run_case(case, *settings, "time.stops=[0.5]", out=tmp_path / "whole")
    run_case(case, *settings, "time.end=0.5", out=tmp_path / "out")
    resume = ["run", case, "--out", tmp_path / "out", "--resume", "--quiet", "--set"]
    assert command(*resume, *settings[1:]) == 2
    assert "form: has changed since the checkpoint" in capsys.readouterr().err
    assert command(*resume, *settings) == 0
    for name, values in fracfp.load(tmp_path / "out").observables.items():
        assert values[-1] == pytest.approx(whole.observables[name][-1], rel=2e-3, abs=1e-4), name
