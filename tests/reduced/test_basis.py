"""The parts of the reduced basis, against dense linear algebra."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from fracfp.base.algebra import Functionals, Matrix, Vector
from fracfp.base.sketch import Sketch
from fracfp.reduced import basis
from fracfp.reduced.pod import restart_directions, restricted


@pytest.mark.parametrize("skew", [0, 1e-10, 1])
def test_a_projection_follows_a_growing_basis(skew):
    rng = np.random.default_rng(0)
    dense = rng.random((30, 30))
    dense = dense + dense.T + 30 * np.eye(30) + skew * np.eye(30, k=3)
    A = Matrix(PETSc.Mat().createDense(30, array=dense, comm=PETSc.COMM_SELF))
    small = basis.Basis(MPI.COMM_SELF, np.ones(30), np.zeros(0, dtype=int), 8)
    assert A.is_symmetric() == (skew == 0)
    for count in (2, 1, 3):
        for x in rng.random((count, 30)):
            small.include(x)
        assert abs(small.of_matrix(A)[0] - rows(small) @ dense @ rows(small).T).max() < 1e-13


def rows(basis):
    return basis.V.combine(np.eye(basis.size))


def test_a_sketch_keeps_lengths():
    rng = np.random.default_rng(0)
    for count in (1, 30, 3000):
        x = np.zeros(10_000)
        x[5000 : 5000 + count] = rng.normal(size=count)
        lengths = [np.linalg.norm(Sketch(np.ones(len(x)), seed)(x)) for seed in range(50)]
        np.testing.assert_allclose(lengths, np.linalg.norm(x), rtol=0.2)


def filled(rng, count):
    """A basis on 40 nodes, of which the first three have Dirichlet values."""
    weights = rng.uniform(0.5, 2, 40)
    made = basis.Basis(MPI.COMM_SELF, weights, np.arange(3), 24)
    for x in rng.normal(size=(count, 40)):
        made.include(x)
    for values in rng.normal(size=(2, 3)):
        made.include_lift(values)
    return made, weights


def test_the_basis_stays_orthonormal_and_takes_only_what_is_new():
    rng = np.random.default_rng(1)
    made, weights = filled(rng, 10)
    nearly_known = rows(made)[:10].sum(axis=0) + 1e-9 * rng.normal(size=40)
    y = made.include(nearly_known)
    assert made.size == 13
    np.testing.assert_allclose(made.V.combine(y)[3:], nearly_known[3:], atol=1e-14)
    np.testing.assert_allclose(rows(made) * weights @ rows(made).T, np.eye(13), atol=1e-13)
    made.include(rows(made)[0] - rows(made)[4])
    made.include(nearly_known + 1e-9 * rng.normal(size=40), negligible=1e-7)
    assert made.size == 13


def test_a_restart_keeps_the_state_and_the_leading_snapshots():
    rng = np.random.default_rng(2)
    made, weights = filled(rng, 18)
    state, snapshots = np.zeros((3, 24)), np.zeros((20, 24))
    state[:, :20] = rng.normal(size=(3, 20))
    snapshots[:, :18] = rng.normal(size=(20, 4)) @ rng.normal(size=(4, 18))
    snapshots[:, :18] += 1e-6 * rng.normal(size=(20, 18))
    vector, functional = Vector(rng.normal(size=40)), Functionals(1, [(0, weights)])
    made.of_vector(vector), made.of_functionals(functional)
    before = rows(made)[:2].copy(), made.V.combine(state), made.V.combine(snapshots)

    Q = restart_directions(made, 2, state, snapshots, 1e-9, room=11)
    made.restrict(Q)
    assert made.size == 11  # two pinned vectors, two lifts, three for the state and four modes
    np.testing.assert_array_equal(rows(made)[:2], before[0])
    np.testing.assert_allclose(made.V.combine(restricted(state, Q)), before[1], atol=1e-12)
    np.testing.assert_allclose(made.V.combine(restricted(snapshots, Q)), before[2], atol=1e-5)
    np.testing.assert_allclose(made.of_vector(vector)[:11], rows(made) @ vector.values, atol=1e-13)
    np.testing.assert_allclose(
        made.of_functionals(functional)[:, 0], rows(made) @ weights, atol=1e-13
    )
    assert len(made.lifts) == 2 and not rows(made)[made.lifts, 3:].any()
