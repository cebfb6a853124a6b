"""The forms that coefficients take, and what comes back."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from fracfp import Graded
from support import ZERO_FLUX, unit_domain

GRID = Graded(1, 20)


def final(domain, **data):
    data = {"initial": lambda x: 1 + x[0] ** 2, "boundary": ZERO_FLUX} | data
    return fracfp.solve(fracfp.Problem(domain, 0.6, **data), GRID).u.x.array


@pytest.mark.parametrize(
    "force",
    [
        lambda x, t: np.array([np.sin(2 * t) - x[0], -x[1]]),
        lambda x, t: [math.sin(2 * t) - x[0], -x[1]],  # must not freeze at t = 0
        [lambda x, t: ufl.sin(2 * t) - x[0], lambda x: -np.interp(x[1], [0, 1], [0, 1])],
        lambda x, t: [ufl.sin(2 * t + x[0] - x[0]) - x[0], -x[1]],  # does not separate
    ],
)
def test_every_form_of_a_force_gives_one_answer(force):
    domain = unit_domain(2, 6)
    expected = final(domain, force=lambda x, t: ufl.as_vector([ufl.sin(2 * t) - x[0], -x[1]]))
    np.testing.assert_allclose(final(domain, force=force), expected, rtol=1e-11)


def test_functions_expressions_and_numbers_give_one_answer():
    domain = unit_domain(2, 6)
    x, kappa = (
        ufl.SpatialCoordinate(domain.mesh),
        fem.Function(fem.functionspace(domain.mesh, ("P", 1))),
    )
    kappa.x.array[:] = 2
    expected = final(domain, kappa=2, force=[1, 0])
    for data in (
        {"kappa": kappa, "potential": -x[0]},
        {"kappa": [[2, 0], [0, 2]], "force": np.array([1.0, 0.0])},
        {"kappa": 2, "force": ufl.as_vector([1, 0]), "initial": lambda x: 1 + np.square(x)[0]},
    ):
        np.testing.assert_allclose(final(domain, **data), expected, rtol=1e-11)


def test_a_dolfinx_mesh_with_tags():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    tags = dolfinx.mesh.meshtags(mesh, 1, left, np.full(len(left), 7, dtype=np.int32))
    expected = final(
        mesh, boundary={"side": fracfp.Absorbing(where=lambda x: x[0] < 1e-9), **ZERO_FLUX}
    )
    for names, name in (({"inlet": 7}, "inlet"), ({"inlet": 7}, 7), (None, "7")):
        domain = fracfp.Domain.from_mesh(mesh, tags, boundaries=names)
        np.testing.assert_array_equal(
            final(domain, boundary={name: fracfp.Absorbing(), **ZERO_FLUX}), expected
        )
    assert expected.min() == 0


def test_march_gives_states_to_keep_and_exact_times():
    problem = fracfp.Problem(unit_domain(1, 8), 0.5, initial=lambda x: x[0], boundary=ZERO_FLUX)
    states = list(fracfp.march(problem, fracfp.Nodes([0, 0.2, 1])))
    assert [state.t for state in states] == [0, 0.2, 1]
    [between] = fracfp.march(problem, fracfp.Nodes([0, 0.2, 1]), times=[0.4])
    assert between.t == 0.4
    assert np.ptp(states[0].u.x.array) == pytest.approx(1)
    np.testing.assert_allclose(
        between.u.x.array, 0.75 * states[1].u.x.array + 0.25 * states[2].u.x.array
    )


def test_the_library_prints_nothing(capfd):
    final(unit_domain(2, 6))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"kappa": lambda x, t: 0.5 - t}, "kappa: is negative"),
        ({"force": [1, 2, 3]}, "force: has 3 components; it needs 2"),
        ({"initial": object()}, "initial: must be a number, a formula, UFL or a function"),
        ({"source": lambda x, t: 1 / 0}, "source: fails with UFL symbols.*ZeroDivisionError"),
        ({"boundary": {"default": "absorbing"}}, "boundary.default: must be ZeroFlux"),
        ({"boundary": {}}, "facets on xmin, xmax, ymin, ymax have no condition"),
    ],
)
def test_bad_arguments_are_named(data, message):
    with pytest.raises(fracfp.InputError, match=message):
        final(unit_domain(2, 6), **data)


def test_a_failed_solve_raises():
    problem = fracfp.Problem(unit_domain(2, 30), 0.5, initial=lambda x: x[0], boundary=ZERO_FLUX)
    for options in (
        {"pc_type": "none", "ksp_max_it": 1},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
    ):
        with pytest.raises(fracfp.SolverError, match=r"step \d+.*did not converge"):
            fracfp.solve(problem, GRID, fracfp.Method(petsc=options))


def test_petsc_options_are_used_and_a_misspelt_one_is_reported():
    problem = fracfp.Problem(unit_domain(2, 30), 0.5, initial=lambda x: x[0], boundary=ZERO_FLUX)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtoll": 1e-3}
    stats = fracfp.solve(problem, GRID, fracfp.Method(petsc=options)).stats
    assert stats["solver"]["iterations"] > 10 * stats["steps"]
    assert stats["warnings"] == ["PETSc did not use the option ksp_rtoll; check its spelling"]


def test_the_public_names_are_settled():
    assert " ".join(fracfp.__all__) == (
        "Absorbing Adaptive Curve Domain Film Fitted FracfpError Graded Influx InputError "
        "Interrupted Membrane Method Nodes Open Output OutputError Periodic PointMass PointSource "
        "Problem Profile Reaction Reactive Result SolverError Species State Stored Value ZeroFlux "
        "ball box disc fit from_mask interval load march polygon read_mesh rectangle run solve "
        "steady"
    )
