import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import InCells
from fracfp.coefficients.separation import is_polynomial
from support import unit_domain


@pytest.mark.parametrize(
    ("force", "count"),
    [
        (lambda x, t: [ufl.sin(t) - x[0], -x[1]], 2),
        (lambda x, t: ufl.cos(t) * x / (1 + t), 1),
        (lambda x, t: -ufl.grad((x[0] - ufl.sin(t)) ** 2), 2),
        (lambda x, t: [ufl.conditional(t < 0.5, x[0], ufl.sqrt(t - 0.5) * x[1]), 1], 3),
        (lambda x, t: [ufl.conditional(x[0] < 0.5, t, x[1]), x[0] / (t * (1 + x[1]))], 3),
    ],
)
def test_the_terms_sum_to_the_force(force, count):
    field = Field("force", force, unit_domain(2, 3), 1, (2,))
    terms, rest = field.separated()
    assert (len(terms), rest) == (count, None)
    for t in (0.3, 0.8):
        parts = [field.factor(g, t) * InCells(field, F).sample(0) for g, F in terms.items()]
        np.testing.assert_allclose(sum(parts), InCells(field).sample(t), atol=1e-14)


def test_a_travelling_wave_does_not_separate():
    field = Field("source", lambda x, t: ufl.sin(x[0] - t), unit_domain(1, 3), 1)
    assert field.separated() == ({}, field.expr)


def test_a_factor_survives_an_overflow_on_the_way():
    field = Field("source", lambda x, t: 1 / (1 + ufl.exp(2000 * t)), unit_domain(1, 3), 1)
    [g] = field.separated()[0]
    assert (field.factor(g, 0), field.factor(g, 1)) == (0.5, 0)


def test_only_a_polynomial_of_low_degree_is_taken_for_one():
    mesh = fracfp.rectangle([0, 0], [1, 1], [2, 2]).mesh
    (x, y), c = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 2.0)
    assert all(is_polynomial(f, 2) for f in (x * (1 - y) / c, ufl.exp(c) * x**2, -x))
    bump = fem.Function(fem.functionspace(mesh, ("P", 1)))
    others = x**3, 1 / (1 + x), x**-1, x**0.5, x**c, abs(x), ufl.conditional(x < y, 1, 0), bump
    assert not any(is_polynomial(f, 2) for f in others)
