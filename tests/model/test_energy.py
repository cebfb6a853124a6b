"""The energy in kT; and a κ that varies in time, or vanishes."""

from dataclasses import replace
from math import gamma

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx.mesh import locate_entities
from pymittagleffler import mittag_leffler

import fracfp
from support import NEVER, ZERO_FLUX, assert_second_order, columns, inverted, unit_domain

DRIFTS = pytest.mark.parametrize("drift", ["galerkin", "fitted"])


@DRIFTS
def test_the_equilibrium_is_boltzmanns_whatever_kappa_is(drift):
    problem = fracfp.Problem(
        fracfp.interval(-6, 6, 600),
        0.5,
        kappa=lambda x: 1 + ufl.sin(x[0]) / 2,
        energy=lambda x: x[0] ** 2 / 2,
        initial=1,
        boundary=ZERO_FLUX,
    )
    table = fracfp.steady(problem, replace(NEVER, drift=drift)).observables
    assert [table["mean_x"][0], table["var_x"][0]] == pytest.approx([0, 1], abs=1e-4)


def halves(dim, cells):
    domain = unit_domain(dim, cells)
    right = locate_entities(domain.mesh, dim, lambda x: x[0] > 0.499)
    return replace(domain, regions={"right": right}, _rescaled=None)


STEPS = [
    lambda x: 2 * ufl.conditional(x[0] > 0.5, 1, 0),
    lambda x: 2 * ufl.conditional(x[0] >= 0.5, 1, 0),
    lambda x: np.where(x[0] > 0.5, 2, 0),
    {"right": 2, "default": 0},
]
LEFT = {"left": lambda u, x, t: u * ufl.conditional(x[0] < 0.5, 1, 0)}


@pytest.mark.parametrize(
    ("dim", "energy"), [*((1, e) for e in STEPS), (2, STEPS[3]), (3, STEPS[0])]
)
def test_a_partition_coefficient_is_exact_whichever_side_owns_the_node(dim, energy):
    problem = fracfp.Problem(halves(dim, 4), 0.5, energy=energy, initial=1, boundary=ZERO_FLUX)
    result = fracfp.steady(problem, output=fracfp.Output(integrals=LEFT))
    left = 1 / (1 + np.exp(-2))
    assert result.observables["integral_left"][0] == pytest.approx(left, rel=1e-9)
    assert sorted(set(result.u.x.array.round(7))) == pytest.approx([2 - 2 * left, 2 * left])
    assert result.observables["min"][0] == pytest.approx(2 - 2 * left)
    assert result.stats["errors"]["u"]["space"] < 1e-6
    assert not result.stats["warnings"]


@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_on_the_faces_of_tetrahedra_is_integrated_exactly(degree):
    problem = fracfp.Problem(
        unit_domain(3, 2), 1, source=STEPS[0], initial=STEPS[2], boundary=ZERO_FLUX
    )
    table = columns(problem, fracfp.Graded(1, 1), replace(NEVER, degree=degree))
    assert table["mass"] == pytest.approx([1, 2], rel=1e-12)


@pytest.mark.parametrize("place", [0.5, 0.53])
def test_a_small_jump_is_seen_beside_strong_curvature_and_a_kink_is_none(place):
    def ratio(step, degree, cells):
        problem = fracfp.Problem(
            unit_domain(1, cells),
            0.5,
            energy=lambda x: 4 * ufl.cos(4 * np.pi * x[0]) + step(x[0] - place),
            initial=1,
            boundary=ZERO_FLUX,
        )
        output = fracfp.Output(probes={"a": [0.2], "b": [0.8]})
        table = fracfp.steady(problem, replace(NEVER, degree=degree), output=output).observables
        return table["probe_a"][0] / table["probe_b"][0]

    assert ratio(lambda s: ufl.conditional(s > 0, 0.1, 0), 1, 10) == pytest.approx(np.exp(0.1))
    assert ratio(lambda s: ufl.max_value(s - 0.005, 0), 3, 80) == pytest.approx(
        np.exp(0.795 - place), 0.01
    )


def test_uptake_across_a_jump_is_of_second_order():
    def left(n):
        problem = fracfp.Problem(halves(1, n), 0.6, energy=STEPS[3], initial=1, boundary=ZERO_FLUX)
        return columns(problem, fracfp.Graded(0.1, 2 * n), integrals=LEFT)["integral_left"][-1]

    ratio = np.exp(-2)
    gained = inverted(lambda z: (1 - ratio) / (1 + ratio) * mpmath.tanh(z**0.3 / 2) / z**1.3, 0.1)
    found = [left(n) for n in (32, 64, 128)]
    assert_second_order(found, 0.5 + gained)
    assert found[-1] == pytest.approx(0.5 + gained, rel=1e-4)


def test_terraces_around_a_ring_and_a_tolerance_on_them():
    walls = {"xmin": fracfp.Periodic("xmax")}
    problem = fracfp.Problem(halves(1, 8), 0.6, energy=STEPS[3], initial=1, boundary=walls)
    output, ratio = fracfp.Output(integrals=LEFT), np.exp(-2)
    method = fracfp.Method(mesh_tolerance=1e-3)
    result = fracfp.solve(problem, fracfp.Adaptive(1e-3, 1e-3), method, output=output)
    gained = inverted(
        lambda z: 2 * (1 - ratio) / (1 + ratio) * mpmath.tanh(z**0.3 / 4) / z**1.3, 1e-3
    )
    assert result.observables["integral_left"][-1] == pytest.approx(0.5 + gained, rel=2e-3)
    assert not result.stats["warnings"]


@DRIFTS
@pytest.mark.parametrize(
    "kappa",
    [
        lambda x, t: t,
        lambda x, t: [[t]],
        lambda x, t: t + 0 * np.arange(x.shape[1]),
        lambda x, t: ufl.max_value(t, -1 - x[0] ** 2),
    ],
)
def test_the_variance_follows_a_kappa_that_varies_in_time(kappa, drift):
    """Its rate is 2 κ(t) t^(α−1) / Γ(α)."""
    problem = fracfp.Problem(
        fracfp.interval(-20, 20, 100),
        0.6,
        kappa=kappa,
        initial=fracfp.PointMass([0]),
        boundary=ZERO_FLUX,
    )
    method = replace(NEVER, drift=drift)
    found = [np.ptp(columns(problem, fracfp.Graded(1, n), method)["var_x"]) for n in (40, 80, 160)]
    assert_second_order(found, 2 / (1.6 * gamma(0.6)))


@DRIFTS
def test_the_energy_pulls_with_the_kappa_of_the_moment(drift):
    """At α = 1 the mean is exp(−∫κ)."""
    problem = fracfp.Problem(
        fracfp.interval(-7, 7, 700),
        1,
        kappa=lambda x, t: 1 + ufl.sin(4 * t),
        energy=lambda x: x[0] ** 2 / 2,
        initial=fracfp.PointMass([1]),
        boundary=ZERO_FLUX,
    )
    table = columns(problem, fracfp.Adaptive(1, 1e-4), replace(NEVER, drift=drift))
    assert table["mean_x"][-1] == pytest.approx(np.exp(-1 - (1 - np.cos(4)) / 4), rel=5e-4)


def test_a_kappa_that_vanishes_at_the_walls():
    """With κ = 1 − x² the mean relaxes as E_α(−2 t^α)."""
    problem = fracfp.Problem(
        fracfp.interval(-1, 1, 100),
        0.6,
        kappa=lambda x: 1 - x[0] ** 2,
        initial=fracfp.PointMass([0.5]),
        boundary=ZERO_FLUX,
    )
    result = fracfp.solve(problem, fracfp.Adaptive(1, 1e-4))
    exact = 0.5 * mittag_leffler(-2, 0.6, 1).real
    assert result.observables["mean_x"][-1] == pytest.approx(exact, rel=5e-4)
    assert not result.stats["warnings"]
    assert not fracfp.steady(replace(problem, initial=1)).stats["warnings"]
    unreached = replace(problem, boundary={"xmax": fracfp.Absorbing(), **ZERO_FLUX})
    assert "the mesh leaks there" in fracfp.steady(unreached).stats["warnings"][0]


@pytest.mark.parametrize("cells", [64, 65])
def test_a_zero_that_no_walker_can_cross_is_warned_of(cells):
    """In truth the left half keeps its mass of 1/4."""
    problem = fracfp.Problem(
        fracfp.interval(0, 1, cells),
        1,
        kappa=lambda x: (x[0] - 0.5) ** 2,
        initial=lambda x: 2 * x[0],
        boundary=ZERO_FLUX,
    )
    assert any("the mesh leaks there" in text for text in fracfp.steady(problem).stats["warnings"])
    output = fracfp.Output(probes={"a": [0.1]})
    assert fracfp.solve(problem, fracfp.Graded(20, 200), output=output).stats["warnings"]


def test_a_kappa_that_vanishes_in_one_direction():
    problem = fracfp.Problem(
        fracfp.rectangle([-8, -1], [8, 1], [64, 16]),
        0.6,
        kappa=[[0.5, 0], [0, 0]],
        initial=lambda x: ufl.exp(-(x[0] ** 2)) * (1 + x[1]),
        boundary=ZERO_FLUX,
    )
    result = fracfp.solve(problem, fracfp.Graded(1, 32))
    table = result.observables
    assert np.ptp(table["var_x"]) == pytest.approx(1 / gamma(1.6), rel=1e-3)
    assert np.ptp(table["mean_y"]) < 1e-8
    with pytest.raises(fracfp.InputError, match="kappa: cuts the domain"):
        fracfp.steady(problem)
    with pytest.raises(fracfp.InputError, match="kappa: cuts the domain"):
        fracfp.steady(replace(problem, boundary={"ymax": fracfp.Absorbing(), **ZERO_FLUX}))
    walls = {"xmin": fracfp.Value(3), **ZERO_FLUX}
    assert fracfp.steady(replace(problem, boundary=walls)).observables["min"] == pytest.approx([3])


def test_a_thin_insulating_layer_is_not_lost_in_silence():
    problem = fracfp.Problem(
        unit_domain(1, 16),
        0.6,
        kappa=lambda x: ufl.conditional(abs(x[0] - 0.5) < 1e-3, 0, 1),
        initial=lambda x: x[0],
        boundary=ZERO_FLUX,
    )
    warnings = fracfp.solve(problem, fracfp.Graded(1, 32)).stats["warnings"]
    assert any("kappa has features finer" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("data", "method", "cause"),
    [
        ({"energy": lambda x: STEPS[0](x * 1.1)}, {"degree": 2}, "energy: jumps inside a cell"),
        ({"energy": lambda x, t: t * STEPS[0](x)}, {}, "jumps that change with t"),
        ({"energy": lambda x, t: (abs(t - 0.31) < 1e-3) * STEPS[0](x)}, {}, "change with t"),
        ({"energy": 1, "force": 1}, {}, "give only one"),
        ({"kappa": STEPS[0], "force": 1}, {"drift": "fitted"}, "where κ vanishes"),
    ],
)
def test_what_cannot_work_is_refused(data, method, cause):
    with pytest.raises(fracfp.InputError, match=cause):
        problem = fracfp.Problem(unit_domain(1, 4), 0.5, boundary=ZERO_FLUX, **data)
        columns(problem, fracfp.Graded(1, 1), fracfp.Method(**method))
