"""Point masses, and other data that a linear first step would set ringing."""

import numpy as np
import pytest
import ufl
from pymittagleffler import mittag_leffler

import fracfp
from fracfp import Adaptive, Graded, Method, PointMass
from support import NEVER, ZERO_FLUX, rates, unit_domain

ABSORBING = {"default": fracfp.Absorbing()}


def survival(alpha, t, x0=0.3):
    k = (2 * np.arange(400) + 1) * np.pi
    decay = mittag_leffler(-np.outer(t**alpha, k**2).ravel(), alpha, 1).real.reshape(len(t), -1)
    return decay @ (4 * np.sin(k * x0) / k)


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 2), (3, 1), (3, 3)])
@pytest.mark.parametrize("point", [[0.31, 0.47, 0.58], [0.5, 0.5, 0.5], [1, 0, 1]])
def test_a_point_mass_has_mass_one_anywhere(dim, degree, point):
    problem = fracfp.Problem(
        unit_domain(dim, 4), 0.7, initial=PointMass(point[:dim]), boundary=ZERO_FLUX
    )
    table = fracfp.solve(
        problem, Graded(0.1, 8), Method(degree=degree, estimate="never")
    ).observables
    assert abs(table["mass"] - 1).max() < 1e-13
    assert table["mean_x"][0] == pytest.approx(point[0], abs=1e-10 if degree > 1 else 0.13)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.7, 0.9, 0.99, 1.0])
@pytest.mark.parametrize(
    "grid", [Graded(0.1, 64, 1), Graded(0.1, 128, 2), Graded(0.1, 128), Adaptive(0.1, 1e-3)]
)
def test_a_point_mass_does_not_ring(alpha, grid):
    problem = fracfp.Problem(
        unit_domain(1, 400), alpha, initial=PointMass([0.5]), boundary=ZERO_FLUX
    )
    for state in fracfp.march(problem, grid):
        u = state.u.x.array[np.argsort(state.u.function_space.tabulate_dof_coordinates()[:, 0])]
        assert u.min() > -1e-8 * u.max()
        assert np.clip(-np.diff(u[:201]), 0, None).sum() < 1e-5 * u.max()  # rising to the centre


def test_ringing_from_a_linear_start_is_warned_of():
    problem = fracfp.Problem(unit_domain(1, 400), 0.7, initial=PointMass([0.5]), boundary=ZERO_FLUX)
    result = fracfp.solve(problem, Graded(0.1, 64, 1), Method(start="linear"))
    assert result.observables["min"].min() < -100
    assert 'Method(start="constant")' in result.stats["warnings"][0]


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.0])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.long
def test_survival_from_a_point(alpha, tolerance):
    problem = fracfp.Problem(
        unit_domain(1, 1000), alpha, initial=PointMass([0.3]), boundary=ABSORBING
    )
    result = fracfp.solve(problem, Adaptive(10, tolerance), NEVER)
    t, mass = result.observables["t"], result.observables["mass"]
    late = np.flatnonzero(t**alpha > 1e-3)[::5]
    assert abs(mass[late] - survival(alpha, t[late])).max() < 10 * tolerance
    assert mass[0] == pytest.approx(1, abs=1e-14)
    assert ["round-off" in text for text in result.stats["warnings"]] == [True] * (alpha == 1)


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.0])
@pytest.mark.parametrize("initial", [PointMass([0.3]), 1.0])
def test_automatic_grading_is_second_order_from_rough_data(alpha, initial):
    problem = fracfp.Problem(unit_domain(1, 200), alpha, initial=initial, boundary=ABSORBING)
    finals = [fracfp.solve(problem, Graded(0.1, n), NEVER).u.x.array for n in (256, 512, 1024)]
    changes = abs(np.diff(finals, axis=0)).max(axis=1)
    assert rates(changes) == pytest.approx(2, abs=0.15)
    assert changes[-1] < 1e-5


@pytest.mark.parametrize(
    ("initial", "boundary", "start"),
    [
        (lambda x: ufl.exp(-((x[0] - 0.4) ** 2) / 0.02), ZERO_FLUX, "linear"),
        (lambda x: ufl.conditional(x[0] < 0.5, x[0], 1 - x[0]), ABSORBING, "linear"),
        (lambda x: ufl.conditional(x[0] < 0.5, 1, 0), ZERO_FLUX, "constant"),
        (lambda x: ufl.conditional(x[0] < 0.53, 1, 2), ZERO_FLUX, "constant"),
        (lambda x: np.where(x[0] < 0.53, 1, 2), ZERO_FLUX, "constant"),
        (1.0, ZERO_FLUX, "linear"),
        (1.0, ABSORBING, "constant"),
        (0.0, {"default": fracfp.Value(1)}, "constant"),
    ],
)
@pytest.mark.parametrize("cells", [8, 200])
def test_the_start_follows_the_data_and_not_the_mesh(initial, boundary, start, cells):
    problem = fracfp.Problem(unit_domain(1, cells), 0.5, initial=initial, boundary=boundary)
    assert fracfp.solve(problem, Graded(1, 2), NEVER).stats["start"] == start
