"""Formulas against NumPy. Only the tests ever hand a formula to Python."""

import random

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem

from fracfp import InputError
from fracfp.formulas.evaluation import Formulas
from support import unit_domain

NUMPY = vars(np) | {
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "min": np.minimum,
    "max": np.maximum,
}
TOTAL = ["sin", "cos", "atan", "tanh", "asinh", "abs", "sign", "floor", "ceil", "erf", "erfc"]
GUARDED = [
    *(f"{f}(0.17 + abs({{}}))" for f in ("log", "log10", "sqrt")),
    *(f"{f}(0.9*sin({{}}))" for f in ("asin", "acos", "atanh", "tan", "exp", "sinh", "cosh")),
    *("acosh(2 + abs({}))", "-{}", "({})", "({})^2", "(1 + abs({}))**-0.5", "2^-cos({})"),
]
BINARY = [
    *("{} + {}", "{} - {}", "{}*{}", "{}/(2 + cos({}))", "min({}, {})", "max({}, {})"),
    *("atan2({}, 2 + abs({}))", "where(x < y, {}, {})", "1.0*({} >= 0.123 + {})"),
]


def formula(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "x", "y", "pi", "k", "alpha", "1.7", "3e-1", ".45"])
    pattern = rng.choice([rng.choice(TOTAL) + "({})", rng.choice(GUARDED), *rng.sample(BINARY, 2)])
    return pattern.format(*(formula(rng, depth - 1) for _ in range(pattern.count("{}"))))


def reference(text, x):
    names = NUMPY | {"x": x[0], "y": x[1], "k": 2.5, "alpha": 0.6}
    return eval(text.replace("^", "**"), names) + 0 * x[0]


@pytest.fixture
def formulas():
    return Formulas({"k": 2.5}, 0.6)


def test_random_formulas_match_numpy(formulas):
    rng, x = random.Random(0), np.random.default_rng(0).uniform(-2, 2, (3, 20))
    for _ in range(1500):
        text = formula(rng, rng.randint(1, 5))
        np.testing.assert_allclose(
            formulas.numpy("f", text, 2)(x), reference(text, x), 1e-11, 1e-11, err_msg=text
        )


def compiled(mesh, expr):
    point, cells = np.array([[0.2317, 0.3119]]), np.arange(18, dtype=np.int32)
    x = fem.Expression(ufl.SpatialCoordinate(mesh), point).eval(mesh, cells).reshape(18, 2).T
    return x, fem.Expression(expr, point).eval(mesh, cells).reshape(18, -1).T


def test_random_formulas_match_numpy_once_compiled(formulas):
    rng, mesh = random.Random(1), unit_domain(2, 3).mesh
    texts = [f"x + {formula(rng, 3)}" for _ in range(120)] + ["floor(-7*x)", "floor(3 + 0*x)"]
    position = ufl.SpatialCoordinate(mesh)
    x, values = compiled(
        mesh,
        ufl.as_vector(
            [formulas.symbolic("f", t, mesh.geometry.dim)(position, None) for t in texts]
        ),
    )
    for text, row in zip(texts, values, strict=True):
        np.testing.assert_allclose(row, reference(text, x), 1e-10, 1e-10, err_msg=text)


def test_a_sawtooth_has_the_right_slope(formulas):
    mesh = unit_domain(2, 3).mesh
    sawtooth = formulas.symbolic("f", "4*x - floor(4*x)", 1)(ufl.SpatialCoordinate(mesh), None)
    np.testing.assert_allclose(compiled(mesh, ufl.grad(sawtooth)[0])[1], 4)


def test_random_text_gives_a_number_or_a_message(formulas):
    rng, numbers = random.Random(2), 0
    pieces = [*"12.e+-*/^(),<=> _'[", "x", "k", "sin", "max", "and", "not", "**", "1e308", "é"]
    for _ in range(20000):
        try:
            numbers += np.isfinite(
                float(formulas.number("f", "".join(rng.choices(pieces, k=rng.randint(0, 7)))))
            )
        except InputError as error:
            assert error.key == "f"
    assert numbers > 100


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2*3^2", 18),
        ("2**-1", 0.5),
        ("8/4/2 - 3 - 1", -3),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2 or not 1 == 1", 0),
        ("1 or 1 and 0", 1),
        ("GAMMA(4) + Cos(PI)", 5),
        ("+".join(["1"] * 1500), 1500),
    ],
)
def test_precedence(formulas, text, value):
    assert formulas.number("f", text) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"write 2\*x"),
        ("0,5", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("k(x + 1)", r"write k\*\("),
        ("kk", "unknown name kk.*did you mean k"),
        ("T", "unknown name T"),
        ("z", "cannot depend on z"),
        ("__import__('os').system('true')", "not a function"),
        ("x.real", "expected the end"),
        ("9^9^9^9", "overflows"),
        ("x + 1e999", "overflows"),
        ("x + 1/0", "not finite"),
        ("gamma(x)", "only a constant"),
        ("(" * 40 + "x" + ")" * 40, "limit of 32"),
        ("x/" * 300 + "x", "more operations"),
        ("floor(" * 20 + "x" + ")" * 20, "more operations"),
        ("x+" * 2001 + "x", "limit of 4000"),
    ],
)
def test_bad_formulas_name_the_cause(formulas, text, message):
    with pytest.raises(InputError, match=message):
        formulas.numpy("f", text, 2)
