"""The fractional integral of piecewise linear data, against its closed form."""

from itertools import pairwise

import mpmath
import numpy as np
import pytest

from fracfp.time.convolution import Convolution
from fracfp.time.kernel import PowerLaw
from fracfp.time.nodal import NodalKernels


def exact(alpha, pieces, t):
    """Sum the integrals of the jumps and the ramps, with enough digits for their cancellation."""
    with mpmath.workdps(250):
        alpha, t, total = mpmath.mpf(alpha), mpmath.mpf(t), 0
        for a, b, start, end in (map(mpmath.mpf, piece) for piece in pieces):
            total += (start * (t - a) ** alpha - end * (t - b) ** alpha) * (alpha + 1)
            total += (end - start) / (b - a) * ((t - a) ** (alpha + 1) - (t - b) ** (alpha + 1))
        return float(total / mpmath.gamma(alpha + 2))


@pytest.mark.parametrize("alpha", [0.1, 0.6, 1.0])
@pytest.mark.parametrize("grid", ["even", "random", "singular"])
def test_the_changes_add_up_to_the_integral(alpha, grid):
    rng, kernel = np.random.default_rng(0), PowerLaw(alpha)
    nodes = {
        "even": np.linspace(0, 1, 401),
        "random": np.append(0, np.cumsum(10 ** rng.uniform(-9, 0, 100))),
        "singular": np.linspace(0, 1, 41) ** 60,
    }[grid].tolist()
    past, pieces, total = Convolution(NodalKernels((kernel,)), 1), [], 0.0
    for t0, t1 in pairwise(nodes):
        start, end = rng.uniform(1, 2, 2) * t1 ** (-0.95 * alpha * (grid == "singular"))
        constant, linear = (kernel.own_weight(t1 - t0, kind) for kind in (True, False))
        total += past.memory(t0, t1)[0] + (constant - linear) * start + linear * end
        past.append(np.array([start]), np.array([end]), t0, t1)
        pieces.append((t0, t1, start, end))
    assert total == pytest.approx(exact(alpha, pieces, nodes[-1]), rel=1e-7)
    assert len(past.rows) < 80
