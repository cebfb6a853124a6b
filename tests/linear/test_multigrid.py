"""Geometric multigrid on lattices."""

from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc

import fracfp
from fracfp.domain.measures import lattice_axes
from fracfp.linear.multigrid import COARSEST, Lattice
from support import NEVER, ZERO_FLUX, assert_same_results, launch, run_case

FULL = replace(NEVER, history="full")
LONG_STEPS = fracfp.Graded(1, 4, 1)


def diffusing(domain):
    return fracfp.Problem(domain, 0.7, initial="exp(sin(5*x) * y)", boundary=ZERO_FLUX)


@pytest.mark.parametrize("shape", [(40, 37), (200, 9), (14, 11, 12)])
@pytest.mark.parametrize("species", [1, 3])
def test_the_levels_hold_linear_functions_and_have_full_rank(shape, species):
    axes = [np.linspace(-1, 2, n) for n in shape]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(shape), -1)).T
    slopes = np.random.default_rng(0).normal(size=(len(shape), species))
    values = (1 + points @ slopes).ravel()
    for P in Lattice(axes, points, 1, species).interpolations(PETSc.COMM_SELF):
        starts, columns, weights = P.getValuesCSR()
        # Each coarse unknown is also a fine one, whose row is a single 1.
        rows = np.flatnonzero(np.diff(starts) == 1)
        coarse = np.full(P.size[1], np.nan)
        coarse[columns[starts[rows]]] = values[rows]
        found = np.add.reduceat(weights * coarse[columns], starts[:-1])
        np.testing.assert_allclose(found, values, atol=1e-8)
        values = coarse
    assert len(values) <= COARSEST


def test_only_an_even_lattice_is_taken_for_one():
    square = fracfp.rectangle([0, 1], [2, 4], [6, 5]).mesh
    assert [len(axis) for axis in lattice_axes(square)] == [7, 6]
    square.geometry.x[:, 0] = 3 * square.geometry.x[:, 0] - 1
    np.testing.assert_allclose(lattice_axes(square)[0], np.arange(-1, 6))
    square.geometry.x[:, 1] **= 2
    assert lattice_axes(square) is None
    assert lattice_axes(fracfp.polygon([[0, 0], [1, 0], [1, 1], [0, 1]], 0.2).mesh) is None


@pytest.mark.parametrize(
    ("cells", "degree", "cell_type"),
    [
        ([61, 57], 1, "triangle"),
        ([190, 201], 1, "triangle"),
        ([300, 20], 1, "quadrilateral"),
        ([41, 40], 2, "triangle"),
        ([19, 20, 21], 1, "tetrahedron"),
    ],
)
def test_it_needs_few_iterations_on_any_lattice_and_agrees_with_lu(cells, degree, cell_type):
    shape = fracfp.box if len(cells) == 3 else fracfp.rectangle
    problem = diffusing(shape([0] * len(cells), [1] * len(cells), cells, cell_type=cell_type))
    method = replace(FULL, degree=degree)
    geometric, algebraic, exact = (
        fracfp.solve(problem, LONG_STEPS, replace(method, petsc=petsc))
        for petsc in ({}, {"ksp_gmres_restart": 15}, {"ksp_type": "preonly", "pc_type": "lu"})
    )
    iterations = geometric.stats["solver"]["iterations"]
    assert 4 * 3 < iterations < min(4 * 20, 0.9 * algebraic.stats["solver"]["iterations"])
    np.testing.assert_allclose(geometric.u.x.array, exact.u.x.array, 1e-7)


@pytest.mark.long
def test_three_ranks_build_levels_that_are_as_good(case):
    settings = "mesh.cells=[90, 71]", "solver.history=full", "solver.estimate=never", "time.steps=8"
    one = run_case(case, *settings)
    assert launch("run", case, "--out", "three", "--set", *settings, ranks=3).returncode == 0
    three = fracfp.load("three")
    assert_same_results(one, three, 1e-7)
    assert three.summary["solver"]["iterations"] < 1.8 * one.summary["solver"]["iterations"]


def test_conjugate_gradients_get_a_symmetric_cycle():
    problem = diffusing(fracfp.rectangle([0, 0], [1, 1], [60, 60]))
    usual, cg = (
        fracfp.solve(problem, LONG_STEPS, replace(FULL, petsc=petsc))
        for petsc in ({}, {"ksp_type": "cg"})
    )
    assert cg.stats["solver"]["iterations"] < 4 * 25
    np.testing.assert_allclose(cg.u.x.array, usual.u.x.array, 1e-7)
