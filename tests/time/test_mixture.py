"""The weights of mixed, tempered and decaying kernels, against mpmath's Laplace inversion."""

from functools import cache

import mpmath
import numpy as np
import pytest

from fracfp.time.kernel import PowerLaw
from fracfp.time.mixture import Mixture
from support import waits

KERNELS = [
    Mixture((0.5, 1), (1, 0.2)),
    Mixture((0.05, 1), (1, 1)),
    Mixture((0.2, 0.5, 0.9), (3, 1, 1e-3), 0.01, 0.3),
    Mixture((0.999, 1), (1, 2)),
    Mixture((0.6,), (1,), 20),
    Mixture((0.03,), (2,), 1e-7),
    Mixture((0.4,), (1,), 0, 1e5),
    Mixture((1, 1), (1, 2), 1, 2),
]


@cache
def integral(kernel, times, t):
    """K integrated from 0 to t, so many times."""
    phi, k = waits(kernel.alphas, kernel.weights, kernel.tempering), kernel.decay
    if t == 0:
        return 0
    return mpmath.invertlaplace(lambda z: (z + k) / phi(z + k) / z ** (1 + times), t, degree=48)


@pytest.mark.parametrize("kernel", KERNELS)
def test_weights(kernel):
    for tau in (1e-40, 1e-4, 1e6):
        assert kernel.own_weight(tau, True) == pytest.approx(integral(kernel, 1, tau), 1e-9, 0)
        assert kernel.own_weight(tau, False) == pytest.approx(
            integral(kernel, 2, tau) / tau, 1e-9, 0
        )
    spans = [(0, 0), (0, 2**-10), (1, 2), (2, 2)]
    with mpmath.workdps(30):
        exact = [
            sum(
                sign * (integral(kernel, 2, t - a) - integral(kernel, 2, t - b)) / (b - a)
                if b > a
                else sign * integral(kernel, 1, t - a)
                for sign, t in ((1, 2.25), (-1, 2))
            )
            for a, b in spans
        ]
    found = kernel.past_weights(2, 2.25, *np.array(spans, dtype=float).T)
    np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=1e-9)


@pytest.mark.parametrize("alpha", [0.02, 0.5, 1])
def test_one_exponent_is_the_power_law_on_the_steepest_grid(alpha):
    t = (np.arange(65) / 64) ** min(3 / alpha, 140)
    mixture, plain = Mixture((alpha, alpha), (0.25, 0.75)), PowerLaw(alpha)
    for n in (1, 2, 9, 63):
        step = t[n], t[n + 1], np.append(0, t[:n]), t[: n + 1]
        np.testing.assert_allclose(mixture.past_weights(*step), plain.past_weights(*step), 1e-9)
        assert mixture.operational_time(t[n]) == pytest.approx(t[n] ** alpha, 1e-9, 0)
