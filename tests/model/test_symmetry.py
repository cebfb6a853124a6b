from dataclasses import replace

import numpy as np
import pytest
import ufl
from pymittagleffler import mittag_leffler
from scipy.special import jn_zeros

import fracfp
from support import NEVER, ZERO_FLUX, assert_second_order, columns, unit_domain

ABSORBING = {"default": fracfp.Absorbing()}
COUNT = np.arange(1, 2001)


def survival(shares, rates, t):
    return float(shares @ mittag_leffler(-rates * t**0.6, 0.6, 1).real)


@pytest.mark.parametrize("drift", ["galerkin", "fitted"])
@pytest.mark.parametrize(
    ("symmetry", "volume", "share", "roots"),
    [("spherical", 4 * np.pi / 3, 6, np.pi * COUNT), ("axial", np.pi, 4, jn_zeros(0, 2000))],
)
def test_release_from_a_ball_and_a_cylinder(symmetry, volume, share, roots, drift):
    def mass(n):
        problem = fracfp.Problem(
            unit_domain(1, n), 0.6, initial=1, boundary=ABSORBING, symmetry=symmetry
        )
        return columns(problem, fracfp.Graded(0.1, 2 * n), replace(NEVER, drift=drift))["mass"][-1]

    exact, found = volume * survival(share / roots**2, roots**2, 0.1), [*map(mass, (32, 64, 128))]
    assert_second_order(found, exact)
    assert found[-1] == pytest.approx(exact, rel=2e-4)


@pytest.mark.long
def test_a_short_cylinder_meets_its_tolerances():
    radial, along = jn_zeros(0, 60)[:, None] ** 2, (np.pi * (2 * COUNT[:60] - 1)) ** 2
    exact = np.pi * survival((32 / (radial * along)).ravel(), (radial + along).ravel(), 0.1)
    problem = fracfp.Problem(
        unit_domain(2, 6), 0.6, initial=1, boundary=ABSORBING, symmetry="axial"
    )
    result = fracfp.solve(problem, fracfp.Adaptive(0.1, 1e-3), fracfp.Method(mesh_tolerance=1e-2))
    error, estimate = result.observables["mass"][-1] - exact, result.stats["errors"]["mass"]
    assert abs(error) < 1e-2 * exact
    assert 0.5 < sum(estimate.values()) / abs(error) < 2


@pytest.mark.long
def test_both_agree_with_a_full_run_in_3d():
    """A cloud in a trap that stiffens; an octant of it, and far from the walls."""

    def spread(dim, cells, symmetry):
        problem = fracfp.Problem(
            unit_domain(dim, cells),
            0.7,
            kappa=0.02,
            force=lambda x, t: -(1 + t) * x,
            initial=lambda x: ufl.exp(-10 * ufl.dot(x, x)),
            boundary=ZERO_FLUX,
            symmetry=symmetry,
        )
        integrals = {"r2": lambda u, x, t: u * ufl.dot(x, x)}
        table = columns(
            problem, fracfp.Graded(1, 16), replace(NEVER, degree=2), integrals=integrals
        )
        return np.array([table["mass"][-1], table["integral_r2"][-1]])

    full = 8 * spread(3, 6, None)
    np.testing.assert_allclose(spread(1, 32, "spherical"), full, rtol=1e-3)
    np.testing.assert_allclose(2 * spread(2, 12, "axial"), full, rtol=1e-3)


def test_a_reactive_shell_has_its_area():
    walls = {"xmin": fracfp.Reactive(3), "xmax": fracfp.Value(1)}
    problem = fracfp.Problem(fracfp.interval(1, 2, 200), 1, boundary=walls, symmetry="spherical")
    table = fracfp.steady(problem, output=fracfp.Output(fluxes=["xmin"])).observables
    assert table["flux_xmin"][0] == pytest.approx(4 * np.pi / (1 / 3 + 1 / 2), rel=1e-5)


@pytest.mark.parametrize(
    ("domain", "symmetry", "walls", "cause"),
    [
        (lambda: fracfp.interval(-1, 1, 4), "axial", ABSORBING, "must not be negative"),
        (lambda: unit_domain(2, 2), "spherical", ABSORBING, "needs an interval"),
        (lambda: unit_domain(3, 1), "axial", ABSORBING, "needs an interval, or a flat"),
        (lambda: unit_domain(1, 4), "axial", {"xmin": fracfp.Influx(1), **ABSORBING}, "no area"),
        (lambda: unit_domain(1, 4), "polar", ABSORBING, "not a choice"),
    ],
)
def test_bad_symmetries_are_refused(domain, symmetry, walls, cause):
    with pytest.raises(fracfp.InputError, match=cause):
        columns(fracfp.Problem(domain(), 1, boundary=walls, symmetry=symmetry), fracfp.Graded(1, 1))
