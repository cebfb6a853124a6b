"""Operators and their parts, against dense matrices."""

import numpy as np

from fracfp.base.algebra import ColumnMasks, Operator
from fracfp.space.elements import Elements
from support import unit_domain


def dense(matrix):
    return matrix.mat[:, :]


def test_the_column_parts_of_an_operator_follow_their_matrix():
    space, rng = Elements(unit_domain(2, 3).mesh, 1), np.random.default_rng(0)
    M = space.matrix(space.integral(space.u * space.v))
    A = space.matrix(space.integral(space.u.dx(0) * space.v), like=M)
    left, x = 1.0 * (rng.random(space.size) < 0.5), rng.random(space.size)
    masks, summed = ColumnMasks(np.array([left, 1 - left])), M.like()
    for _ in range(2):
        first, second = masks(Operator([(2.0, A)]))
        S, part = Operator([(1.0, M)]) + 3 * first + 5 * second, first.terms[0][1]
        expected = dense(M) + 2 * dense(A) * np.where(left, 3, 5)
        S.sum_into(summed.mat)
        np.testing.assert_allclose(dense(summed), expected, atol=1e-14)
        np.testing.assert_allclose(S @ x, expected @ x, atol=1e-14)
        np.testing.assert_allclose(S.diagonal(), expected.diagonal(), atol=1e-14)
        np.testing.assert_allclose(part.apply(x, transpose=True), x @ dense(A) * left, atol=1e-14)
        np.testing.assert_allclose(part.entries(), (dense(A) * left)[A.indices()], atol=1e-14)
        assert part.version == A.version
        A.mat.scale(7)
        A.changed()
