"""Orders of convergence against exact solutions."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pymittagleffler import mittag_leffler

import fracfp
from fracfp import Graded, Method
from support import ZERO_FLUX, Manufactured, rates, unit_domain


def kappa(x):
    return 1 + x[0] / 2


def force(x, t):
    return ufl.as_vector([ufl.sin(2 * t) - x[0], *(t * x[i] for i in range(1, len(x)))])


def linear(x):
    return 1 + sum((i + 1) * x[i] for i in range(len(x)))


def wavy(x):
    return ufl.cos(1 + sum((2 - i / 2) * x[i] for i in range(len(x))))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 1.0])
@pytest.mark.long
def test_second_order_in_time_with_a_singular_source(dim, alpha):
    """The shape lies in the finite element space, so all the error is the time error."""
    case = Manufactured(unit_domain(dim, 4), alpha, linear, [0, alpha, 2], kappa, force)
    errors = [case.error(Graded(1, n, 2 / alpha), Method()) for n in (128, 256, 512)]
    assert rates(errors) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 1e-4


@pytest.mark.parametrize(
    ("dim", "cell_type", "degree", "sizes"),
    [
        *((2, "triangle", degree, (4, 8, 16)) for degree in (1, 2, 3)),
        (2, "quadrilateral", 2, (4, 8)),
        (3, "tetrahedron", 1, (6, 12)),
        (3, "tetrahedron", 2, (3, 6)),
        (3, "tetrahedron", 3, (2, 4)),
        (3, "hexahedron", 1, (4, 8)),
    ],
)
def test_order_in_space_is_the_degree_plus_one(dim, cell_type, degree, sizes):
    errors = []
    for n in sizes:
        case = Manufactured(unit_domain(dim, n, cell_type), 0.7, wavy, [0, 0.7], kappa, force)
        errors.append(case.error(Graded(1e-3, 96), Method(degree=degree)))
    assert rates(errors) == pytest.approx(degree + 1, abs=0.2)
    assert errors[-1] < (1 / sizes[-1]) ** (degree + 1)


def walls(case):
    """An influx on xmin and a reactive wall on ymax, both exact, and values elsewhere."""

    def influx(x, t):
        return case.memory(t) * case.flux(x, t)[0]

    def rate(x, t):
        return case.flux(x, t)[1] / case.shape(x)

    return {
        "xmin": fracfp.Influx(influx),
        "ymax": fracfp.Reactive(rate),
        "default": fracfp.Value(case.exact),
    }


def tensor(x):
    return ufl.as_matrix([[1 + x[0], 0.3], [0.3, 0.5]])


def test_tensor_potential_and_every_wall_are_second_order_in_time():
    def potential(x, t):
        return (1 + t) * x[0] ** 2 / 2 - (2 + ufl.sin(3 * t)) * x[1]

    case = Manufactured(
        unit_domain(2, 4), 0.6, linear, [0, 0.6, 2], tensor, lambda x, t: -ufl.grad(potential(x, t))
    )
    given = {"force": None, "potential": potential}
    errors = [case.error(Graded(1, n), Method(), walls(case), **given) for n in (64, 128, 256)]
    assert rates(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 2e-4


@pytest.mark.parametrize("drift", ["galerkin", "fitted"])
@pytest.mark.long
def test_tensor_and_every_wall_are_second_order_in_space(drift):
    def shape(x):
        return ufl.exp(x[0] / 2 - x[1])

    errors = []
    for n in (8, 16, 32):
        case = Manufactured(unit_domain(2, n), 0.6, shape, [0, 0.6], tensor, force)
        errors.append(case.error(Graded(0.2, 200), Method(drift=drift), walls(case)))
    assert rates(errors) == pytest.approx(2, abs=0.2)
    assert errors[-1] < 1e-3


def test_kappa_by_region_is_second_order():
    """With κ = 1 and 4, this mode has a continuous value and flux at x = 1/3, and rate λ."""
    rate = (3 * np.pi / 2) ** 2

    def mode(x):
        k = np.sqrt(rate)
        return ufl.conditional(x[0] < 1 / 3, ufl.sin(k * x[0]), ufl.sin(k * (1 - x[0]) / 2))

    errors, decay = [], mittag_leffler(-rate * 0.05**0.5, 0.5, 1).real
    for n in (12, 24, 48):
        plain = unit_domain(1, n)
        left = np.flatnonzero(
            plain.mesh.geometry.x[plain.mesh.geometry.dofmaps[0], 0].mean(1) < 1 / 3
        )
        domain = fracfp.Domain(plain.mesh, plain.boundaries, {"left": left})
        problem = fracfp.Problem(
            domain,
            0.5,
            kappa={"default": 4, "left": 1},
            initial=mode,
            boundary={"default": fracfp.Absorbing()},
        )
        u = fracfp.solve(problem, Graded(0.05, 400)).u
        error = (u - decay * mode(ufl.SpatialCoordinate(domain.mesh))) ** 2 * ufl.dx(degree=6)
        errors.append(fem.assemble_scalar(fem.form(error)) ** 0.5)
    assert rates(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 1e-4


@pytest.mark.parametrize("projection", ["l2", "ritz", "interpolate"])
@pytest.mark.parametrize("wall", [fracfp.ZeroFlux(), fracfp.Value(wavy)])
def test_each_projection_has_full_order(projection, wall):
    errors = []
    for n in (8, 16, 32):
        problem = fracfp.Problem(
            unit_domain(2, n), 0.5, kappa=kappa, initial=wavy, boundary={"default": wall}
        )
        method, output = Method(degree=2, projection=projection), fracfp.Output(exact=wavy)
        first = fracfp.solve(problem, Graded(1, 1), method, output=output).observables
        errors.append(first["error_l2"][0])
    assert rates(errors) == pytest.approx(3, abs=0.15)
    assert errors[-1] < 3e-6
    if projection == "ritz" and isinstance(wall, fracfp.ZeroFlux):
        mass = (np.cos(3) + np.cos(2.5) - np.cos(4.5) - np.cos(1)) / 3
        assert first["mass"][0] == pytest.approx(mass, rel=1e-12)


def test_alpha_one_is_crank_nicolson():
    """Against dense matrices written out by hand, for F = sin t − x on uneven steps."""
    n, t = 20, np.array([0, 0.01, 0.03, 0.1, 0.15, 0.4, 0.45, 1])
    x, h = np.linspace(0, 1, n + 1), 1 / n
    U = 1 + np.cos(np.pi * x)
    for t0, t1 in pairwise(t):
        M, G = np.zeros((2, n + 1, n + 1))
        for i in range(n):
            cell, F = np.ix_([i, i + 1], [i, i + 1]), (np.sin(t0) + np.sin(t1)) / 2 - x[i : i + 2]
            local = h / 6 * np.array([[2, 1], [1, 2]])
            M[cell] += local
            G[cell] += np.array([[1, -1], [-1, 1]]) / h - np.outer([-1 / h, 1 / h], local @ F)
        U = np.linalg.solve(M + (t1 - t0) / 2 * G, (M - (t1 - t0) / 2 * G) @ U)

    problem = fracfp.Problem(
        unit_domain(1, n),
        1,
        force=lambda x, t: ufl.sin(t) - x[0],
        initial=lambda x: 1 + ufl.cos(np.pi * x[0]),
        boundary=ZERO_FLUX,
    )
    u = fracfp.solve(problem, fracfp.Nodes(t), Method(projection="interpolate")).u
    order = np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])
    np.testing.assert_allclose(u.x.array[order], U, rtol=1e-11)


@pytest.mark.parametrize("alpha", [0.1, 0.4, 0.8, 1.0])
@pytest.mark.parametrize("initial", ["smooth", "kink"])
def test_automatic_grading_is_second_order_over_all_nodes(alpha, initial):
    data = {"smooth": lambda x: ufl.sin(np.pi * x[0]), "kink": lambda x: 0.5 - abs(x[0] - 0.5)}
    problem = fracfp.Problem(
        unit_domain(1, 400),
        alpha,
        force=lambda x, t: ufl.sin(t) - x[0],
        initial=data[initial],
        boundary={"default": fracfp.Absorbing()},
    )
    runs = [
        np.array([state.u.x.array for state in fracfp.march(problem, Graded(1, n))])
        for n in (128, 256, 512, 1024)
    ]
    changes = [np.sqrt(((a - b[::2]) ** 2).mean(1)).max() for a, b in pairwise(runs)]
    assert rates(changes) == pytest.approx(2, abs=0.2)
    assert changes[-1] < 1e-5
