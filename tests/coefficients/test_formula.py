"""Formulas in NumPy, against the compiled ones; and their bounds, against dense samples."""

import numpy as np
import pytest
import ufl

from fracfp.coefficients.fields import Field
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.sampling import InCells
from fracfp.coefficients.timeline import Timeline
from fracfp.formulas.evaluation import Formulas
from support import unit_domain

TEXTS = [
    "sin(7*x*t) * cos(3*y - t) / (1.1 + sin(x))",
    "tan(x + y) + atan2(y - 0.5, x - 0.5)",
    "(x - 0.5)^2 - (y - 0.3)^3 + (x + 0.1)^-1.5 + (t + 0.1)^y + (x - 0.41)^-2",
    "exp(-abs(x - y)/0.1) * log(1 + t) * sqrt(x) + cosh(3*x - 1) - sinh(y) * tanh(x - t)",
    "asin(x) - acos(y) * atan(t) + erf(4*x - 2) + asinh(x - y)",
    "where(x < t or not y >= 0.5, min(x, y), max(x, 2*t)) + (x == y) + sign(x - 0.3)",
    "5*x - floor(5*x) + ceil(3*t*y)",
]


def field(text, dim=2, cells=5):
    return Field("source", Formulas({}, 1).symbolic("f", text, dim), unit_domain(dim, cells), 1)


@pytest.mark.parametrize("text", TEXTS)
def test_values_are_the_compiled_ones_and_bounds_hold_them(text):
    f, rng = field(text), np.random.default_rng(0)
    formula = NumpyExpression.of(f.expr, f.time)
    with InCells(f).everywhere(0.37) as chunks:
        [(cells, compiled)] = chunks
    centres = f.mesh.geometry.x[f.mesh.geometry.dofmaps[0][cells]].mean(axis=1)
    np.testing.assert_allclose(formula.values(centres.T, 0.37), compiled[:, 0, 0], 1e-10, 1e-12)

    low = rng.random((3, 2000))
    high = low + (1 - low) * 10 ** rng.uniform(-4, 0, 2000)
    bounds = formula.bounds((low, high), (low[2], high[2]))
    points = low[:, None] + (high - low)[:, None] * rng.random((3, 50, 2000))
    values = formula.values(points, points[2])
    slack = 1e-12 * (1 + abs(values))
    assert ((bounds.low - slack <= values) & (values <= bounds.high + slack)).all()
    small = ((high - low).max(axis=0) < 3e-4) & ~bounds.may_jump
    assert np.median((bounds.high - bounds.low)[small]) < 0.05


@pytest.mark.parametrize(
    ("text", "jumps"),
    [
        ("sign(sin(2*pi*t*2500))", np.arange(1, 5000) / 5000),
        ("x * (10*t - floor(10*t))", np.arange(1, 10) / 10),
        ("sin(x - t) * (abs(t - 0.3) < 1e-9)", [0.3 - 1e-9, 0.3 + 1e-9]),
        ("(t - 0.37) / abs(t - 0.37)", [0.37]),
        ("where(t < 0.5, t, 1 - t) + abs(t - 0.2) + (t*t - t + 0.25 >= -1e-3)", []),
        ("x < t", []),
    ],
)
def test_every_jump_in_time_is_found(text, jumps):
    np.testing.assert_allclose(Timeline(InCells(field(text, 1)), 1.0).jumps, jumps, rtol=1e-13)


def test_the_jump_of_a_numpy_function_is_found():
    f = Field("source", lambda x, t: x[0] * np.heaviside(t - 0.3137, 0), unit_domain(1, 5), 1)
    assert Timeline(InCells(f), 1.0).jumps.tolist() == [0.3137]


def test_an_expression_with_a_gradient_has_a_formula():
    x = ufl.SpatialCoordinate(unit_domain(2, 2).mesh)
    formula = NumpyExpression.of(ufl.div(ufl.grad(ufl.dot(x, x) ** 2)), None)
    assert formula.values(np.array([1.0, 2.0]), 0) == pytest.approx(80)
