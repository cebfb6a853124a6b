"""Mass, outflows and sources."""

from dataclasses import replace
from math import gamma

import numpy as np
import pytest
import ufl

import fracfp
from fracfp import Graded, Method
from support import ZERO_FLUX, unit_domain


def bump(x):
    return ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2) / 0.05)


def swaying(x, t):
    return [ufl.sin(t) - x[0], -x[1]]


def travelling(x, t):
    return [3 * ufl.sin(4 * x[0] - 5 * t), -x[1]]


SOLVERS = {
    "direct": (16, Method()),
    "iterative": (64, Method()),
    "full history": (64, Method(history="full")),
    "fitted": (64, Method(drift="fitted")),
    "cubic": (20, Method(degree=3)),
    "loose": (16, Method(petsc={"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_rtol": 1e-4})),
    "lu": (64, Method(petsc={"ksp_type": "preonly", "pc_type": "lu"})),
    "gamg": (64, Method(petsc={"ksp_type": "gmres", "pc_type": "gamg"})),
}


@pytest.mark.parametrize("force", [swaying, travelling])
@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_flux_keeps_the_mass_on_every_solver_path(solver, force):
    n, method = SOLVERS[solver]
    problem = fracfp.Problem(unit_domain(2, n), 0.6, force=force, initial=bump, boundary=ZERO_FLUX)
    mass = fracfp.solve(problem, Graded(1, 64), replace(method, estimate="never")).observables[
        "mass"
    ]
    assert abs(mass / mass[0] - 1).max() < 1e-12


@pytest.mark.parametrize("force", [swaying, travelling])
def test_iterative_and_compressed_paths_agree_with_direct_and_full(force):
    problem = fracfp.Problem(unit_domain(2, 56), 0.6, force=force, initial=bump, boundary=ZERO_FLUX)
    plain = Method(history="full", petsc={"ksp_type": "preonly", "pc_type": "lu"})
    runs = fracfp.march(problem, Graded(1, 200)), fracfp.march(problem, Graded(1, 200), plain)
    for fast, slow in zip(*runs, strict=True):
        assert abs(fast.u.x.array - slow.u.x.array).max() < 1e-7 * slow.u.x.array.max()


@pytest.mark.parametrize("alpha", [0.1, 0.7])
@pytest.mark.parametrize("separable", [True, False])
def test_mass_changes_by_the_integral_of_a_singular_source(alpha, separable):
    def source(x, t):
        wave = 0 if separable else ufl.sin(2 * np.pi * (x[0] - t))
        return t ** (alpha - 1) / gamma(alpha) * (2 * x[0] + wave) + ufl.cos(t)

    problem = fracfp.Problem(
        unit_domain(1, 16), alpha, source=source, initial=1, boundary=ZERO_FLUX
    )
    table = fracfp.solve(problem, Graded(1, 20, 1)).observables
    added = table["t"] ** alpha / gamma(alpha + 1) + np.sin(table["t"])
    np.testing.assert_allclose(table["mass"], 1 + added, rtol=1e-10)
    np.testing.assert_allclose(table["source"], added, rtol=1e-10)


@pytest.mark.parametrize("solver", ["direct", "iterative", "fitted", "loose", "cubic"])
@pytest.mark.parametrize("end", [1, 1e8])
@pytest.mark.long
def test_mass_and_outflows_balance_the_source(solver, end):
    n, method = SOLVERS[solver]
    boundary = {
        "xmin": fracfp.Absorbing(),
        "ymin": fracfp.Value(lambda x, t: x[0] * (1 - ufl.exp(-t))),
        "xmax": fracfp.Influx(lambda x, t: 2 / (1 + t)),
        "pore": fracfp.Reactive(3, where=lambda x: (x[1] > 0.99) & (x[0] < 0.5)),
        **ZERO_FLUX,
    }
    problem = fracfp.Problem(
        unit_domain(2, n),
        0.5,
        force=travelling,
        source=lambda x, t: x[1] / (1 + t),
        initial=bump,
        boundary=boundary,
    )
    table = fracfp.solve(problem, Graded(end, 48), replace(method, estimate="never")).observables
    total = table["mass"] + sum(table[f"outflow_{name}"] for name in boundary) - table["source"]
    assert np.ptp(total) < 1e-10 * max(1, abs(table["outflow_xmin"]).max())
    assert not table["outflow_default"].any()
    np.testing.assert_allclose(table["outflow_xmax"], -2 * np.log1p(table["t"]), rtol=1e-7)


def test_outflows_split_as_the_exit_probabilities():
    """From x₀ with drift F, the chance to leave on the right is (1 − e^(−F x₀)) / (1 − e^(−F))."""
    problem = fracfp.Problem(
        unit_domain(1, 200),
        0.8,
        force=2.0,
        initial=fracfp.PointMass([0.3]),
        boundary={"xmin": fracfp.Absorbing(), "xmax": fracfp.Absorbing()},
    )
    table = fracfp.solve(problem, fracfp.Adaptive(1e8, 1e-3)).observables
    right = np.expm1(-0.6) / np.expm1(-2)
    assert table["outflow_xmax"][-1] == pytest.approx(right, abs=1e-5)
    assert table["outflow_xmin"][-1] == pytest.approx(1 - right, abs=1e-5)


def test_two_reactive_walls():
    """From x₀, the chance to leave on the right is (x₀ + 1/k₀) / (1 + 1/k₀ + 1/k₁)."""
    walls = {"xmin": fracfp.Reactive(2), "xmax": fracfp.Reactive(4)}
    problem = fracfp.Problem(unit_domain(1, 10), 1, initial=fracfp.PointMass([0.3]), boundary=walls)
    table = fracfp.solve(problem, fracfp.Adaptive(8, 1e-2)).observables
    assert table["outflow_xmax"][-1] == pytest.approx(0.8 / 1.75, rel=1e-6)
