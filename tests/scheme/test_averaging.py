"""Coefficients whose values at the ends of a step do not stand for the step."""

import math

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from support import NEVER, ROOT, ZERO_FLUX, assert_second_order, columns, run_case

LINE = fracfp.interval(0, 1, 8)


def power(beta, factor=1.0):
    b, c = (fem.Constant(LINE.mesh, float(value)) for value in (-beta, factor))
    return lambda x, t: c * t**b


def relaxed(alpha, beta, rate):
    """At t = 1, the solution of u′ = −rate t^−β Du from u = 1, as a series in t^(α−β)."""
    with mpmath.workdps(60):
        e, term, total = mpmath.mpf(alpha) - beta, mpmath.mpf(1), 1
        for k in range(400):
            term *= -rate * mpmath.gamma(k * e + 1) / mpmath.gamma(k * e + alpha) / ((k + 1) * e)
            total += term
        return float(total)


@pytest.mark.parametrize(("alpha", "beta"), [(1, 0.85), (1, 0.97), (0.7, 0.6), (0.3, 0.1)])
def test_a_singular_rate_is_of_second_order(alpha, beta):
    rate = (alpha - beta) / 2
    problem = fracfp.Problem(LINE, alpha, sink=power(beta, rate), initial=1.0, boundary=ZERO_FLUX)
    masses = [columns(problem, fracfp.Graded(1, n))["mass"][-1] for n in (100, 200, 400)]
    assert_second_order(masses, exact := relaxed(alpha, beta, rate))
    assert masses[-1] == pytest.approx(exact, rel=3e-6)
    assert columns(problem, fracfp.Adaptive(1, 1e-4))["mass"][-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("way", ["ufl", "numpy", "inseparable", "fitted"])
def test_a_singular_kappa_in_every_way(way):
    """The mode cos πx of the lumped or the consistent mass matrix decays at a known rate."""
    kappa = {
        "numpy": lambda x, t: 0.02 * np.power(t + 0 * x[0], -0.6),
        "inseparable": lambda x, t: 0.02 * (t * (1 + 1e-12 * x[0])) ** -0.6,
    }.get(way, power(0.6, 0.02))
    initial = lambda x: ufl.cos(np.pi * x[0])  # noqa: E731
    problem = fracfp.Problem(LINE, 0.8, kappa=kappa, initial=initial, boundary=ZERO_FLUX)
    method = fracfp.Method(estimate="never", drift="fitted" if way == "fitted" else "galerkin")
    top = columns(problem, fracfp.Graded(1, 100), method)["max"]
    c = math.cos(np.pi / 8)
    rate = 0.02 * 128 * (1 - c) * (1 if way == "fitted" else 3 / (2 + c))
    assert top[-1] / top[0] == pytest.approx(relaxed(0.8, 0.6, rate), rel=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        (),
        ("equation.kappa=280 * (0.0767 / t)^0.85",),
        ("equation.kappa=31.565*t^(-0.85)", "time.tolerance=1e-4"),
    ],
)
def test_a_diffusivity_that_ages(tmp_path, settings):
    spread = 280 * 0.0767**0.85 * 50**0.15 / 0.15
    stored = run_case(ROOT / "tests/data/runs/ageing.toml", *settings, out=tmp_path)
    error = abs(stored.observables["probe_p"][-1] - math.erfc(25 / spread**0.5))
    assert error < 1e-4 and stored.summary["warnings"] == []
    assert error / 3 < sum(stored.summary["errors"]["probe_p"].values()) < 1e-4


def test_a_singular_force_moves_the_mean_by_its_integral(case):
    """At first no mass is near a wall, so the mean moves by ∫ F t^(α−1) / Γ(α) dt."""
    settings = "mesh={shape='interval', lower=-8, upper=8, cells=64, degree=2}"
    case.write_text(
        f"{settings}\nboundary.default = 'zero-flux'\ntime = {{ end = 1, steps = 200 }}\n"
        "equation = { alpha = 0.9, kappa = 0.1, force = '0.3*t^-0.5', initial = 'exp(-x^2)' }"
    )
    stored = run_case(case)
    assert stored.observables["mean_x"][-1] == pytest.approx(0.3 / 0.4 / math.gamma(0.9), rel=2e-4)
    assert stored.summary["warnings"] == []


@pytest.mark.parametrize(
    ("sink", "integral"),
    [
        (lambda x, t: 1e11 * ufl.exp(-1e13 * t), 0.01),  # far shorter than the first step
        (lambda x, t: ufl.conditional(t < 1e-40, 1e38, 0), 0.01),
        (lambda x, t: 0.02 * ufl.sin(40 * np.pi * t) ** 2, 0.01),  # zero at every node
    ],
)
def test_a_rate_counts_with_its_integral_whatever_the_nodes_see(sink, integral):
    problem = fracfp.Problem(LINE, 1, sink=sink, initial=1.0, boundary=ZERO_FLUX)
    result = fracfp.solve(problem, fracfp.Graded(1, 20, 1), NEVER)
    lost = -math.log(result.observables["mass"][-1])
    assert lost == pytest.approx(integral, rel=1e-3) or result.stats["warnings"]
    assert 0 < lost < 2 * integral


@pytest.mark.parametrize(
    ("alpha", "data", "message"),
    [
        (0.6, {"kappa": power(0.6)}, r"kappa: grows like t\^-0.6 towards t = 0"),
        (1, {"force": power(2)}, "force: grows faster than 1/t"),
        (0.8, {"kappa": power(0.5), "energy": lambda x, t: x[0] * t**-0.4}, r"energy: .* t\^-0.9"),
        (1, {"source": power(1)}, "source: has no finite integral"),
        (1, {"kappa": lambda x, t: 10 + ufl.ln(t)}, "kappa: is negative"),
    ],
)
def test_what_has_no_solution_is_refused(alpha, data, message):
    problem = fracfp.Problem(LINE, alpha, initial=1.0, boundary=ZERO_FLUX, **data)
    with pytest.raises(fracfp.InputError, match=message):
        fracfp.solve(problem, fracfp.Graded(1, 8))


def test_a_source_that_is_barely_integrable_adds_its_integral():
    problem = fracfp.Problem(LINE, 1, source=power(0.99), boundary=ZERO_FLUX)
    assert columns(problem, fracfp.Graded(1, 8))["mass"][-1] == pytest.approx(100, rel=1e-4)
