"""Open walls, baths, facets inside the domain, point sources, and the columns that measure them."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
import ufl

import fracfp
from support import NEVER, ZERO_FLUX, assert_second_order, columns, inverted, unit_domain

ABSORBING = {"default": fracfp.Absorbing()}
OUTSIDE = [
    (1, lambda z: 1 / z),
    (lambda x, t: 1 - ufl.exp(-2 * t), lambda z: 2 / (z * (z + 2))),
]


def danckwerts(z, force=3):
    """The transform of u at the outlet, over that of the value at the inlet."""
    root = mpmath.sqrt(1 + 4 * z**0.7 / force**2)
    waves = sum(s * (1 + s * root) ** 2 * mpmath.exp(s * root * force / 2) for s in (1, -1))
    return 4 * root * mpmath.exp(force / 2) / waves


@pytest.mark.parametrize(("inlet", "transform"), OUTSIDE)
def test_a_tracer_column(inlet, transform):
    walls = {"xmin": fracfp.Open(inlet), "xmax": fracfp.Open()}
    problem = fracfp.Problem(unit_domain(1, 24), 0.7, force=3, boundary=walls)
    method = replace(NEVER, degree=3)
    tables = [
        columns(problem, fracfp.Graded(0.5, n), method, probes={"end": [1]}, fluxes=["xmax"])
        for n in (128, 256, 512)
    ]
    for name, factor in (("probe_end", lambda z: 1), ("flux_xmax", lambda z: 3 * z**0.3)):
        exact = inverted(lambda z, f=factor: f(z) * danckwerts(z) * transform(z), 0.5)
        assert_second_order([table[name][-1] for table in tables], exact)
        assert tables[-1][name][-1] == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize(("dim", "drift"), [(1, "galerkin"), (2, "galerkin"), (2, "fitted")])
def test_a_force_that_turns_round_carries_a_uniform_state_through_open_walls(dim, drift):
    problem = fracfp.Problem(
        unit_domain(dim, 6),
        0.5,
        force=lambda x, t: [ufl.cos(5 * t), ufl.sin(5 * t)][:dim],
        initial=2,
        boundary={"default": fracfp.Open(2)},
    )
    table = columns(problem, fracfp.Graded(1, 20), replace(NEVER, drift=drift))
    if drift == "galerkin":
        np.testing.assert_allclose([table["min"], table["max"]], 2, rtol=1e-9)
    np.testing.assert_allclose(table["mass"], 2, rtol=1e-2)


def uptake(z, rate=4):
    """The transform of the mass in a slab, over that of its bath."""
    q = z**0.25
    return rate / (q * (q + rate * mpmath.coth(q)))


@pytest.mark.parametrize(("bath", "transform"), OUTSIDE)
def test_uptake_from_a_bath(bath, transform):
    walls = {"xmax": fracfp.Reactive(4, bath=bath), **ZERO_FLUX}
    problem, method = (
        fracfp.Problem(unit_domain(1, 24), 0.5, boundary=walls),
        replace(NEVER, degree=3),
    )
    found = [columns(problem, fracfp.Graded(1, n), method)["mass"][-1] for n in (64, 128, 256)]
    assert_second_order(found, inverted(lambda z: uptake(z) * transform(z), 1))


@pytest.mark.parametrize("grid", [fracfp.Adaptive(1, 1e-4), fracfp.Graded(1, 400)])
def test_a_bath_that_is_drained(grid):
    walls = {"xmax": fracfp.Reactive(4, bath=lambda x, t: ufl.conditional(t < 0.6, 1, 0))}
    problem = fracfp.Problem(unit_domain(1, 100), 0.5, boundary=walls | ZERO_FLUX)
    exact = inverted(lambda z: uptake(z) / z, 1) - inverted(lambda z: uptake(z) / z, 0.4)
    assert columns(problem, grid)["mass"][-1] == pytest.approx(exact, rel=5e-4)


def test_a_bath_sets_the_steady_state():
    walls = {"xmin": fracfp.Reactive(1, bath=3), "xmax": fracfp.Absorbing()}
    table = fracfp.steady(fracfp.Problem(unit_domain(1, 4), 0.5, boundary=walls)).observables
    assert table["max"][0] == pytest.approx(1.5)


def middle(x):
    return np.isclose(x[0], 0.5)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("condition", "flux"),
    [
        (fracfp.Absorbing(where=middle), 4),
        (fracfp.Reactive(4, where=middle), 2),
        (fracfp.Influx(3, where=middle), -3),
    ],
)
def test_facets_inside_the_domain(dim, condition, flux):
    walls = {"xmin": fracfp.Value(1), "xmax": fracfp.Value(1), "trap": condition, **ZERO_FLUX}
    problem = fracfp.Problem(unit_domain(dim, 4), 1, boundary=walls)
    result = fracfp.steady(problem, output=fracfp.Output(fluxes=["trap"]))
    assert result.observables["flux_trap"][0] == pytest.approx(flux)
    assert not result.stats["warnings"]


def test_an_absorbing_body():
    walls = {"trap": fracfp.Absorbing(where=lambda x: abs(x[0] - 0.5) < 0.26)}
    problem = fracfp.Problem(unit_domain(1, 8), 1, boundary=walls | {"default": fracfp.Value(1)})
    assert fracfp.steady(problem).observables["mass"][0] == pytest.approx(0.25)


def test_a_reactive_plane_is_two_walls_of_half_its_rate():
    walls = {"trap": fracfp.Reactive(16, where=middle), **ZERO_FLUX}
    problem = fracfp.Problem(unit_domain(1, 100), 0.5, kappa=0.25, initial=1, boundary=walls)
    exact = 1 - inverted(lambda z: uptake(z, 16) / z, 1)
    assert columns(problem, fracfp.Adaptive(1, 1e-4))["mass"][-1] == pytest.approx(exact, rel=4e-4)


def test_a_point_source():
    source = fracfp.PointSource([0.5], lambda t: ufl.exp(-t))
    problem = fracfp.Problem(unit_domain(1, 20), 0.5, source=source, boundary=ABSORBING)
    method = replace(NEVER, degree=3)
    tables = [columns(problem, fracfp.Graded(1, n), method) for n in (64, 128, 256)]
    exact = inverted(lambda z: (1 - mpmath.sech(z**0.25 / 2)) / (z * (z + 1)), 1)
    assert_second_order([table["mass"][-1] for table in tables], exact)
    assert tables[0]["source"][-1] == pytest.approx(1 - np.exp(-1), rel=1e-9)


def test_several_sources_in_the_plane():
    sources = [
        fracfp.PointSource([0.3, 0.4], lambda t: np.interp(t, [0, 1], [0, 4])),
        fracfp.PointSource([0.7, 0.4], lambda t: t < 0.5),
        0.5,
    ]
    problem = fracfp.Problem(unit_domain(2, 8), 0.5, kappa=1e-9, source=sources, boundary=ZERO_FLUX)
    table = columns(problem, fracfp.Graded(1, 8))
    assert table["mass"][-1] == pytest.approx(3)
    assert table["mean_x"][-1] == pytest.approx((2 * 0.3 + 0.5 * 0.7 + 0.5 * 0.5) / 3)
    assert table["min"].min() >= 0


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_the_first_passage_density(alpha):
    walls = {"xmax": fracfp.Absorbing(), **ZERO_FLUX}
    start = fracfp.PointMass([0])
    problem = fracfp.Problem(unit_domain(1, 400), alpha, initial=start, boundary=walls)

    def exact(t):
        return inverted(lambda z: mpmath.sech(z ** (alpha / 2)), t)

    found = [
        columns(problem, fracfp.Graded(1, n), fluxes="xmax")["flux_xmax"][-1]
        for n in (64, 128, 256)
    ]
    assert_second_order(found)
    assert found[-1] == pytest.approx(exact(1), rel=5e-4)
    grid = fracfp.Adaptive(3, 1e-3, stops=[0.1, 1])
    result = fracfp.solve(problem, grid, output=fracfp.Output(fluxes=["xmax"]))
    table = result.observables
    for t in (0.1, 1, 3):
        assert table["flux_xmax"][table["t"] == t] == pytest.approx(exact(t), rel=3e-3)
    assert not result.stats["warnings"]


def test_a_flux_keeps_its_tolerance_in_a_tail():
    walls = {"xmax": fracfp.Absorbing()}
    problem = fracfp.Problem(
        unit_domain(1, 100), 0.6, initial=1, boundary=walls, symmetry="spherical"
    )
    result = fracfp.solve(problem, fracfp.Adaptive(100, 1e-3), output=fracfp.Output(fluxes="xmax"))
    exact = inverted(lambda z: 4 * np.pi * (z**0.3 * mpmath.coth(z**0.3) - 1) / z**0.6, 100)
    assert result.observables["flux_xmax"][-1] == pytest.approx(exact, rel=3e-3)
    assert not result.stats["warnings"]


def test_averages():
    problem = fracfp.Problem(
        unit_domain(1, 8), 1, kappa=1e-12, initial=lambda x: x[0], boundary=ZERO_FLUX
    )
    averages = {"left": lambda x: 5 * (x[0] < 0.5), "tilted": lambda x, t: 1 + t * x[0]}
    table = columns(problem, fracfp.Graded(1, 2), averages=averages, exact=lambda x: x[0] + 2)
    assert list(table)[-3:] == ["error_l2", "average_left", "average_tilted"]
    assert [table[name][-1] for name in list(table)[-3:]] == pytest.approx([2, 0.25, 5 / 9])


@pytest.mark.parametrize(
    ("data", "output", "cause"),
    [
        ({}, {"fluxes": ["xmax"]}, "no entry of its own"),
        ({}, {"fluxes": ["xmox"]}, "did you mean xmax"),
        ({}, {"averages": {"a": lambda x: x[0] > 2}}, "averages.a: has no weight"),
        ({"source": fracfp.PointSource([2])}, {}, r"source.point: \(2\) is outside"),
        ({"source": fracfp.PointSource([0], lambda x, t: x[0])}, {}, "a function of t alone"),
        ({"boundary": {"in": fracfp.Open(where=middle), **ZERO_FLUX}}, {}, "inside the domain"),
        (
            {"boundary": {"in": fracfp.Reactive(1, where=lambda x: abs(x[0] - 0.5) < 0.3)}},
            {},
            "covers whole cells",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(data, output, cause):
    problem = fracfp.Problem(unit_domain(1, 4), 0.5, **{"boundary": ZERO_FLUX} | data)
    with pytest.raises(fracfp.InputError, match=cause):
        columns(problem, fracfp.Graded(1, 1), **output)


def test_the_flux_of_an_influx_is_exact_from_the_first_step():
    walls = {"xmin": fracfp.Influx(2), "xmax": fracfp.Absorbing()}
    problem = fracfp.Problem(fracfp.interval(0, 1, 8), 0.3, boundary=walls)
    result = fracfp.solve(problem, fracfp.Graded(1, 20), output=fracfp.Output(fluxes=["xmin"]))
    np.testing.assert_allclose(result.observables["flux_xmin"][1:], -2, 1e-9)
