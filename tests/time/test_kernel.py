import mpmath
import numpy as np
import pytest

from fracfp.time.kernel import PowerLaw
from fracfp.time.quadrature import step_rule


def exact_weight(alpha, t0, t1, a, b):
    with mpmath.workdps(400):
        alpha, t0, t1, a, b = map(mpmath.mpf, (alpha, t0, t1, a, b))
        if a == b:
            return float(((t1 - a) ** alpha - (t0 - a) ** alpha) / mpmath.gamma(alpha + 1))
        p = alpha + 1
        terms = (t1 - a) ** p - (t0 - a) ** p - (t1 - b) ** p + (t0 - b) ** p
        return float(terms / mpmath.gamma(alpha + 2) / (b - a))


@pytest.mark.parametrize(
    ("alpha", "grading", "steps", "expected"),
    [(0.2, 10, 1024, 2.126157464892e-3), (0.6, 3.3, 100000, 2.215955550814e-5)],
)
def test_weights_where_the_four_term_formula_gives_zero(alpha, grading, steps, expected):
    t = (np.arange(steps + 1) / steps) ** grading
    assert PowerLaw(alpha).past_weights(t[-2], t[-1], t[:1], t[1:2]) == pytest.approx(
        expected, rel=1e-11
    )


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95, 1.0])
def test_weights_match_mpmath_at_every_scale(alpha):
    rng = np.random.default_rng(1)
    for _ in range(300):
        b = 10 ** rng.uniform(-60, 0)
        a = b * rng.choice([0, 1, 1 - 10 ** rng.uniform(-12, 0)])
        t0 = b * rng.choice([1, 1 + 10 ** rng.uniform(-12, 12)])
        t1 = t0 * (1 + 10 ** rng.uniform(-12, 6))
        weight = PowerLaw(alpha).past_weights(t0, t1, np.array([a]), np.array([b]))
        assert weight == pytest.approx(exact_weight(alpha, t0, t1, a, b), rel=1e-12, abs=0)


@pytest.mark.parametrize("alpha", [0.1, 0.7, 1.0])
@pytest.mark.parametrize(("t0", "t1"), [(0, 1e-40), (0, 0.3), (1e-30, 1e-22), (0.5, 0.52)])
def test_step_rule_integrates_singular_and_smooth_powers(alpha, t0, t1):
    t, w = step_rule(alpha, np.array([t0, t1]), 3)
    for p in (alpha, 2 * alpha, 1, 3):
        assert w @ t ** (p - 1) == pytest.approx((t1**p - t0**p) / p, rel=1e-10, abs=0)
