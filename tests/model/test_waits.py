"""Mixtures, tempering, decay and sinks."""

import mpmath
import numpy as np
import pytest
import ufl

import fracfp
from support import ZERO_FLUX, assert_second_order, columns, inverted, unit_domain, waits

LAWS = [
    {"alpha": [0.5, 1], "weights": [1, 0.2]},
    {"alpha": 0.6, "tempering": 3},
    {"alpha": 0.4, "decay": 2},
    {"alpha": [0.3, 0.8], "weights": [2, 1], "tempering": 0.5, "decay": 1},
]


def phi_of(law):
    return waits(law["alpha"], law.get("weights", [1]), law.get("tempering", 0))


def mode(x):
    return ufl.cos(np.pi * x[0])


@pytest.mark.parametrize("law", LAWS)
def test_a_mode_relaxes_as_its_transform_says(law):
    problem = fracfp.Problem(
        unit_domain(1, 24), kappa=0.2, sink=0.7, initial=mode, boundary=ZERO_FLUX, **law
    )
    phi, k, rate = phi_of(law), law.get("decay", 0), 0.2 * np.pi**2 + 0.7
    exact = inverted(lambda z: phi(z + k) / ((z + k) * (phi(z + k) + rate)), 1)

    def probe(grid, history="compressed"):
        method = fracfp.Method(degree=3, estimate="never", history=history)
        return columns(problem, grid, method, probes={"p": [0]})["probe_p"][-1]

    found = [probe(fracfp.Graded(1, n)) for n in (128, 256, 512)]
    assert_second_order(found, exact)
    assert found[-1] == pytest.approx(exact, rel=5e-4)
    assert probe(fracfp.Graded(1, 128), "full") == pytest.approx(found[0], abs=1e-8)
    assert probe(fracfp.Adaptive(1, 1e-4)) == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize("weights", [[1, 1], [1, 1e-9]])
def test_grading_follows_the_exponent_that_rules(weights):
    law = {"alpha": [0.1, 1], "weights": weights}
    problem = fracfp.Problem(unit_domain(1, 2), sink=1, initial=1, boundary=ZERO_FLUX, **law)
    table, phi = columns(problem, fracfp.Graded(1, 100)), phi_of(law)
    for n in (20, 100):
        exact = inverted(lambda z: phi(z) / (z * (phi(z) + 1)), table["t"][n])
        assert table["mass"][n] == pytest.approx(exact, rel=2e-4)


def test_decay_multiplies_the_plain_solution_under_any_force():
    def table(decay):
        problem = fracfp.Problem(
            fracfp.interval(-3, 3, 60),
            0.6,
            force=lambda x, t: 2 * ufl.sin(3 * t) - x[0],
            initial=fracfp.PointMass([1]),
            decay=decay,
            boundary=ZERO_FLUX,
        )
        return columns(problem, fracfp.Adaptive(2, 1e-4))

    plain, decayed = table(0), table(4)
    np.testing.assert_allclose(decayed["mass"], np.exp(-4 * decayed["t"]), rtol=4e-4)
    assert decayed["removed"][-1] == pytest.approx(1 - np.exp(-8), abs=1e-6)
    for name in ("mean_x", "var_x"):
        assert decayed[name][-1] == pytest.approx(plain[name][-1], rel=1e-3)


@pytest.mark.parametrize("grid", [fracfp.Adaptive(1e5, 1e-3), fracfp.Graded(1e5, 600), None])
@pytest.mark.parametrize("law", [{"alpha": 0.5}, {"alpha": 1}, LAWS[0]])
def test_the_morphogen_profile_at_kt_of_1e5(law, grid):
    walls = {"xmin": fracfp.Influx(1), "xmax": fracfp.ZeroFlux()}
    problem = fracfp.Problem(fracfp.interval(0, 2, 200), kappa=0.3, decay=1, boundary=walls, **law)
    output = fracfp.Output(probes={"p": [0.5]})
    result = (
        fracfp.solve(problem, grid, output=output)
        if grid
        else fracfp.steady(problem, output=output)
    )
    length = float(0.3 / phi_of(law)(1)) ** 0.5
    exact = np.cosh(1.5 / length) / np.sinh(2 / length) / length
    assert result.observables["probe_p"][-1] == pytest.approx(exact, rel=5e-4)
    assert not result.stats["warnings"]


@pytest.mark.parametrize("drift", ["galerkin", "fitted"])
def test_a_sink_in_half_the_domain(drift):
    """At rest u is straight where there is none, and a cosh where there is."""
    walls = {"xmin": fracfp.Value(1), "xmax": fracfp.ZeroFlux()}
    problem = fracfp.Problem(
        fracfp.interval(0, 2, 200), 0.5, sink=lambda x: 4 * (x[0] > 1), boundary=walls
    )
    output = fracfp.Output(probes={"p": [1]})
    [found] = fracfp.steady(problem, fracfp.Method(drift=drift), output=output).observables[
        "probe_p"
    ]
    assert found == pytest.approx(1 / (1 + 2 * np.tanh(2)), rel=1e-4)


def test_a_sink_that_varies_in_time():
    """At α = 1 the mass is exp(−∫k)."""
    problem = fracfp.Problem(
        unit_domain(1, 8), 1, sink=lambda x, t: 1 + ufl.sin(3 * t), initial=1, boundary=ZERO_FLUX
    )
    found = [columns(problem, fracfp.Graded(1, n, 1))["mass"][-1] for n in (32, 64, 128)]
    assert_second_order(found, np.exp(-1 - (1 - np.cos(3)) / 3))


def test_tempered_walkers_with_a_source_come_to_rest():
    walls = {"default": fracfp.Absorbing()}
    problem = fracfp.Problem(unit_domain(1, 64), 0.5, tempering=4, source=1, boundary=walls)
    table = fracfp.steady(problem, output=fracfp.Output(fluxes=["default"])).observables
    assert table["max"][0] == pytest.approx(float(mpmath.diff(waits(0.5, tempering=4), 0)) / 8)
    assert table["flux_default"][0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ({"alpha": [0.5, 1], "weights": [1, -0.1]}, "weights: must not be negative"),
        ({"alpha": [0.5, 1]}, "weights: needs one for each exponent"),
        ({"alpha": [0.5, 1.1], "weights": [1, 1]}, "alpha: must satisfy"),
        ({"alpha": 0.5, "decay": -1}, "decay: is a rate"),
        ({"alpha": 0.5, "tempering": np.nan}, "tempering: must be a finite number"),
        ({"alpha": 0.5, "sink": -1}, "sink: must not be negative"),
    ],
)
def test_bad_laws_are_refused(law, cause):
    with pytest.raises(fracfp.InputError, match=cause):
        columns(fracfp.Problem(unit_domain(1, 4), boundary=ZERO_FLUX, **law), fracfp.Graded(1, 1))
