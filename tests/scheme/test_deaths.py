"""Deaths that vary and coefficients of u in the default form, and walkers that do not diffuse."""

import re
from dataclasses import replace
from math import gamma, pi

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from reacting_references import first_order, nonlinear
from support import NEVER, ZERO_FLUX, assert_second_order, columns, inverted, rates, unit_domain

CUBIC, LINE = replace(NEVER, degree=3), fracfp.interval(0, 1, 32)
MOMENT = {"integrals": {"x": lambda u, x, t: x[0] * u}}


def dying(domain, alpha, rate, source):
    k = fem.Constant(domain.mesh, float(rate))
    data = {"decay": lambda x: k * (0.1 + x[0] ** 2), "source": source, "initial": 1.0}
    return fracfp.Problem(domain, alpha, boundary=ZERO_FLUX, **data)


def moment(problem, steps, method=CUBIC):
    return columns(problem, fracfp.Graded(0.5, steps), method, **MOMENT)["integral_x"][-1]


@pytest.mark.parametrize(("rate", "source", "exact"), [(3, 2, 0.59470783), (3e4, 2e4, 0.80248369)])
def test_the_reference_values(rate, source, exact):
    assert moment(dying(LINE, 0.6, rate, source), 128) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
def test_deaths_that_vary_in_x_are_of_second_order(alpha):
    x = np.linspace(0, 1, 4001)
    volumes, [u] = first_order(x, [alpha], [1], [[3 * (0.1 + x**2)]], [1 + 0 * x], 0.5, sources=2)
    problem = dying(LINE, alpha, 3, 2)
    found = [moment(problem, steps) for steps in (64, 128, 256)]
    assert found[-1] == pytest.approx(volumes * x @ u, rel=1e-5)
    assert_second_order(found)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.long
def test_the_order_in_space_is_one_above_the_degree(degree):
    """The steps are the same on every mesh, so the differences show the error in space alone."""
    method, errors = replace(NEVER, degree=degree), []
    x = np.linspace(0.001, 0.999, 200)
    probes = {f"p{i}": [point] for i, point in enumerate(x)}
    for cells in (8, 16, 32, 64):
        problem = replace(
            dying(unit_domain(1, cells), 0.6, 3, 2),
            kappa=lambda x, t, u: 0.1 + u**2 / 10,
            decay=lambda x, t, u: u * (1 + x[0]),
            initial=lambda x: 1 + ufl.cos(pi * x[0]) / 2,
        )
        table = columns(problem, fracfp.Graded(0.5, 16), method, probes=probes)
        errors.append([table[f"probe_{name}"][-1] for name in probes])
    assert (abs(rates(np.linalg.norm(np.diff(errors, axis=0), axis=1)) - degree - 1) < 0.3).all()


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
def test_logistic_growth_is_of_second_order(alpha):
    def start(x):
        return [0.3 * np.cos(pi * x / 2) ** 12]

    [[exact]] = nonlinear(np.array([0.3]), [alpha], [0.02], lambda u: (2 * u, 2 * u), start, 2)
    problem = fracfp.Problem(
        LINE,
        alpha,
        kappa=0.02,
        source=lambda x, t, u: 2 * u,
        decay=lambda x, t, u: 2 * u,
        initial=lambda x: 0.3 * ufl.cos(pi * x[0] / 2) ** 12,
        boundary=ZERO_FLUX,
    )
    grids = (fracfp.Graded(2, n) for n in (32, 64, 128))
    found = [columns(problem, grid, CUBIC, probes={"p": [0.3]})["probe_p"][-1] for grid in grids]
    assert_second_order(found, exact)
    assert found[-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
@pytest.mark.long
def test_kappa_and_force_of_u_are_of_second_order(alpha):
    """u = (1 + t^α + t²)(2 + cos x) / 4, whose Du is known."""
    domain = fracfp.interval(0, pi, 24)
    numbers = alpha, 1 / gamma(alpha), gamma(1 + alpha) / gamma(2 * alpha), 2 / gamma(2 + alpha)
    a, b, c, d = (fem.Constant(domain.mesh, number) for number in numbers)

    def shape(x):
        return (2 + ufl.cos(x[0])) / 4

    def forcing(x, t):
        u = (1 + t**a + t**2) * shape(x)
        Du = (b * t ** (a - 1) + c * t ** (2 * a - 1) + d * t ** (1 + a)) * shape(x)
        flux = ufl.as_vector([ufl.sin(x[0]) * u * Du]) - (1 + u**2) * ufl.grad(Du)
        return (a * t ** (a - 1) + 2 * t) * shape(x) + ufl.div(flux)

    data = {"kappa": lambda x, t, u: 1 + u**2, "force": lambda x, t, u: [ufl.sin(x[0]) * u]}
    problem = fracfp.Problem(
        domain, alpha, source=forcing, initial=shape, boundary=ZERO_FLUX, **data
    )
    grids = (fracfp.Graded(1, n) for n in (40, 80, 160))
    found = [columns(problem, grid, CUBIC, probes={"p": [0]})["probe_p"][-1] for grid in grids]
    assert_second_order(found, 9 / 4)
    assert found[-1] == pytest.approx(9 / 4, rel=1e-3)


@pytest.mark.parametrize("form", ["fokker-planck", "caputo"])
@pytest.mark.long
def test_a_rate_of_u_that_is_constant_gives_the_linear_scheme(form):
    """With tempering, a bath, an influx, a value, a sink and a force that varies."""
    walls = {
        "xmin": fracfp.Reactive(2.0, bath=lambda x, t: 1 + t),
        "xmax": fracfp.Value(lambda x, t: 1 + 0 * t),
        "ymin": fracfp.Influx(0.5),
        "ymax": fracfp.Open(),
    }
    data = {"tempering": 0.5, "sink": 0.3, "force": lambda x, t: [ufl.sin(t), 1], "initial": 1.0}
    linear = fracfp.Problem(unit_domain(2, 6), 0.6, decay=1.5, boundary=walls, form=form, **data)
    coupled = replace(linear, decay=lambda x, t, u: 1.5 + 1e-14 * u)
    one, other = (columns(p, fracfp.Graded(1, 60), fluxes=["xmin"]) for p in (linear, coupled))
    for name, values in one.items():
        np.testing.assert_allclose(
            other[name], values, 0, 1e-7 * max(1, np.nanmax(abs(values))), err_msg=name
        )


@pytest.mark.long
def test_the_displacement_of_walkers_that_die():
    """u stays 2, and the walkers that are present move at the speed F r^(1−α) in the end."""
    problem = fracfp.Problem(
        LINE,
        0.6,
        force=lambda x, t, u: [u],
        decay=lambda x, t, u: u**2,
        source=8.0,
        initial=2.0,
        boundary={"xmin": fracfp.Periodic("xmax")},
    )
    exact = inverted(lambda z: 2 * (z + 4) ** -0.6 / z, 1)
    moved = columns(problem, fracfp.Graded(1, 100), CUBIC)["displacement_x"][-1]
    assert moved == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"source": lambda x, t, u: 1 - 2 * u}, "source has turned negative .* the wrong model"),
        ({"decay": lambda x, t, u: u - 2}, "decay has turned negative"),
    ],
)
def test_deaths_that_are_written_as_a_source_are_warned_of(data, message, caplog):
    problem = fracfp.Problem(LINE, 0.5, initial=1.0, boundary=ZERO_FLUX, **data)
    columns(replace(problem, alpha=1), fracfp.Graded(0.1, 4))
    assert not caplog.text
    columns(problem, fracfp.Graded(0.1, 4))
    assert re.search(message, caplog.text)


def test_a_rate_that_jumps_at_a_node_takes_the_mean_of_both_sides():
    problem = fracfp.Problem(
        LINE,
        1,
        decay=lambda x: ufl.conditional(x[0] < 0.5, 1e-4, 0),
        initial=1.0,
        boundary=ZERO_FLUX,
    )
    assert columns(problem, fracfp.Graded(1, 4))["removed"][-1] == pytest.approx(5e-5, rel=1e-3)


def test_a_rate_that_lies_between_the_nodes_is_warned_of():
    """Also if a threshold in u switches it off at first."""

    def peak(x, t, u):
        return ufl.conditional(u < 0.6, 20, 0) * ufl.exp(-(((x[0] - 0.5078) / 0.003) ** 2))

    problem = fracfp.Problem(LINE, 0.7, decay=peak, initial=1.0, boundary=ZERO_FLUX)
    warnings = fracfp.solve(problem, fracfp.Graded(1, 8), NEVER).stats["warnings"]
    assert warnings[0].startswith("decay has features finer than the cells")


def test_a_coefficient_that_is_undefined_below_zero_is_named():
    start = {"initial": lambda x: ufl.max_value(0, 1 - 25 * x[0] ** 2), "boundary": ZERO_FLUX}
    problem = fracfp.Problem(LINE, 1, decay=lambda x, t, u: ufl.sqrt(u), **start)
    with pytest.raises(
        fracfp.SolverError, match=r"decay is not finite where u is -.* use max\(u, "
    ):
        columns(problem, fracfp.Graded(1, 4))


@pytest.mark.long
def test_a_rate_may_be_undefined_at_a_node():
    problem = fracfp.Problem(LINE, 1, kappa=0, decay=lambda x: ufl.sin(x[0]) / x[0], initial=1.0)
    assert columns(problem, fracfp.Graded(1, 64), probes={"p": [0]})["probe_p"][
        -1
    ] == pytest.approx(np.exp(-1), 1e-3)


def test_walkers_that_do_not_move_meet_no_wall():
    walls = {"xmin": fracfp.Absorbing()}
    problem = fracfp.Problem(
        LINE, 0.5, kappa=0, decay=2.0, initial=lambda x: 1 + x[0], boundary=walls
    )
    table = columns(problem, fracfp.Graded(1, 100), probes={"wall": [0]})
    assert table["probe_wall"][-1] == pytest.approx(np.exp(-2), rel=1e-3)
    with pytest.raises(fracfp.InputError, match=r"boundary\.xmin: feeds walkers that cannot move"):
        columns(replace(problem, boundary={"xmin": fracfp.Influx(1.0)}), fracfp.Graded(1, 4))


@pytest.mark.parametrize("drive", [{"force": [0.5]}, {"potential": lambda x: -0.5 * x[0]}])
def test_a_force_alone_carries_walkers_upwind(drive):
    """The mean moves by F t^α / Γ(1+α), and only the waits spread the walkers."""
    domain, start = fracfp.interval(0, 8, 1600), fracfp.PointMass([1])
    problem = fracfp.Problem(domain, 0.6, kappa=0, initial=start, boundary=ZERO_FLUX, **drive)
    result = fracfp.solve(problem, fracfp.Graded(1, 100), replace(NEVER, drift="fitted"))
    table, mean = result.observables, 0.5 / gamma(1.6)
    assert table["mean_x"][-1] == pytest.approx(1 + mean, rel=1e-6)
    assert table["var_x"][-1] == pytest.approx(0.5 / gamma(2.2) - mean**2, rel=0.03)
    assert table["min"].min() > -1e-10 and result.stats["peclet"] is None
