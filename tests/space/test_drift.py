"""Strong drift, and steady states."""

import numpy as np
import pytest
import ufl

import fracfp
from fracfp import Adaptive, Graded, Method
from support import ROOT, ZERO_FLUX, unit_domain

FITTED = Method(drift="fitted", estimate="never")


def well(height):
    return lambda x: height * (x[0] ** 2 - 1) ** 2 + 2 * x[0]


def bump(x):
    return ufl.exp(-ufl.dot(x, x) / 0.1)


def nodes(u):
    return u.function_space.tabulate_dof_coordinates().T


def assert_proportional(u, shape, tolerance):
    np.testing.assert_allclose(u.x.array / u.x.array.max(), shape / shape.max(), 0, tolerance)


def domains():
    return {
        "interval": lambda: fracfp.interval(-2, 2, 100),
        "hexagon": lambda: fracfp.read_mesh(ROOT / "meshes/hexagon.msh"),
        "rectangle": lambda: fracfp.rectangle([-2, -1], [2, 1], [100, 40]),
        "box": lambda: fracfp.box([-2, -1, -1], [2, 1, 1], [30, 6, 6]),
    }


@pytest.mark.parametrize("name", domains())
@pytest.mark.parametrize("alpha", [0.5, 0.9, 1.0])
def test_fitted_drift_keeps_mass_and_sign(name, alpha):
    problem = fracfp.Problem(
        domains()[name](), alpha, potential=well(40), initial=bump, boundary=ZERO_FLUX
    )
    table = fracfp.solve(problem, Graded(1, 40), FITTED).observables
    assert abs(table["mass"] / table["mass"][0] - 1).max() < 1e-12
    assert (table["min"] > -1e-11 * table["max"]).all()


def test_galerkin_warns_of_strong_drift_only_where_it_does_harm_and_the_mend_works():
    def warnings(cells, method):
        problem = fracfp.Problem(
            fracfp.interval(-2, 2, cells), 0.5, potential=well(40), initial=bump, boundary=ZERO_FLUX
        )
        stats = fracfp.solve(problem, Graded(1, 40), method).stats
        assert stats["peclet"] > 5
        return " ".join(stats["warnings"])

    assert "undershoots" in (text := warnings(30, Method())) and 'Method(drift="fitted")' in text
    assert "undershoots" not in warnings(30, FITTED)
    assert not warnings(300, Method())


@pytest.mark.parametrize("name", domains())
def test_fitted_steady_state_is_boltzmann_over_any_barrier(name):
    problem = fracfp.Problem(
        domains()[name](),
        0.5,
        kappa=0.5,
        potential=well(110),
        initial=bump,
        normalize=True,
        boundary=ZERO_FLUX,
    )
    result = fracfp.steady(problem, FITTED)
    assert_proportional(result.u, np.exp(-well(110)(nodes(result.u)) / 0.5), 1e-10)
    assert result.observables["mass"] == pytest.approx([1], rel=1e-12)
    assert result.stats["peclet"] > (100 if name != "hexagon" else 5)


def test_a_long_fitted_run_reaches_boltzmann_at_peclet_100():
    problem = fracfp.Problem(
        fracfp.interval(-1, 1, 40),
        0.9,
        potential=lambda x: 2100 * x[0] ** 2,
        initial=1,
        boundary=ZERO_FLUX,
    )
    result = fracfp.solve(problem, Adaptive(1e11, 1e-4), FITTED)
    assert result.stats["peclet"] > 100
    assert_proportional(result.u, np.exp(-2100 * nodes(result.u)[0] ** 2), 1e-10)


def test_a_force_that_is_a_gradient_needs_no_potential():
    def force(x):
        return [-160 * x[0] * (x[0] ** 2 - 1) - 2, 0]

    problem = fracfp.Problem(
        domains()["hexagon"](), 0.5, force=force, initial=1, boundary=ZERO_FLUX
    )
    u = fracfp.steady(problem, FITTED).u
    assert_proportional(u, np.exp(-well(40)(nodes(u))), 1e-10)


@pytest.mark.parametrize("method", [Method(), FITTED])
def test_steady_state_of_a_force_with_a_curl(method):
    """A rotation along the level lines of the potential leaves the Gaussian as it is."""
    errors = []
    for n in (40, 80):
        problem = fracfp.Problem(
            fracfp.rectangle([-1, -1], [1, 1], [n, n]),
            0.5,
            force=lambda x: [-24 * x[0] - 5 * x[1], -24 * x[1] + 5 * x[0]],
            initial=0.25,
            boundary=ZERO_FLUX,
        )
        output = fracfp.Output(exact=lambda x: 12 / np.pi * ufl.exp(-12 * ufl.dot(x, x)))
        errors.append(fracfp.steady(problem, method, output=output).observables["error_l2"][0])
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert errors[1] < 5e-3


@pytest.mark.parametrize(("alpha", "source", "middle"), [(1, 8, 1.5), (0.5, None, 0.5)])
def test_steady_state_between_walls_is_the_limit_of_a_run(alpha, source, middle):
    walls = {"xmin": fracfp.Absorbing(), "xmax": fracfp.Value(1)}
    problem = fracfp.Problem(unit_domain(1, 10), alpha, source=source, boundary=walls)
    output = fracfp.Output(probes={"middle": [0.5]})
    assert fracfp.steady(problem, output=output).observables["probe_middle"] == pytest.approx(
        [middle]
    )
    run = fracfp.solve(problem, Adaptive(1e10, 1e-4), output=output)
    assert run.observables["probe_middle"][-1] == pytest.approx(middle, abs=2e-4)


@pytest.mark.parametrize(
    ("alpha", "data", "reason"),
    [
        (
            0.5,
            {"source": 1, "boundary": {"default": fracfp.Absorbing()}},
            "no steady state for alpha < 1",
        ),
        (
            0.5,
            {"boundary": {"xmin": fracfp.Influx(1), "xmax": fracfp.Absorbing()}},
            "influx: has no steady",
        ),
        (1, {"source": 1}, "changes the mass without end"),
        (0.5, {"force": lambda x, t: ufl.sin(t)}, "force: depends on t"),
        (0.5, {"potential": well(40)}, "barriers too high"),
    ],
)
def test_steady_refuses_with_the_reason(alpha, data, reason):
    data = {"initial": 1, "boundary": ZERO_FLUX} | data
    with pytest.raises(fracfp.InputError, match=reason):
        fracfp.steady(fracfp.Problem(fracfp.interval(-1.5, 1.5, 1000), alpha, **data))
