"""The memory of walkers that die while they wait, against Laplace inversion."""

from itertools import pairwise

import numpy as np
import pytest

from fracfp.time.kernel import PowerLaw
from fracfp.time.mixture import Mixture
from fracfp.time.nodal import NodalKernels
from fracfp.time.survival import SurvivalHistory
from support import inverted, waits

RATES = np.array([0, 1e-3, 1, 30, 1e4, 1e7])
KERNELS = [
    (PowerLaw(0.1), waits(0.1)),
    (PowerLaw(0.95), waits(0.95)),
    (PowerLaw(1), waits(1)),
    (Mixture((0.4, 1.0), (1.0, 0.3), 2.0), waits([0.4, 1], [1, 0.3], 2)),
]


def advanced(kernel, nodes, constant, restart_at=None):
    """u = 1 + 2t, or a jump from 1 to 3 at t = 0. Return the history, U, and the integral of w."""
    U, total = np.ones(len(RATES)), 0
    history = SurvivalHistory(NodalKernels((kernel,)), U)
    for n, (t0, t1) in enumerate(pairwise(nodes)):
        if n == restart_at:
            (numbers, vectors), history = (
                history.save(),
                SurvivalHistory(NodalKernels((kernel,)), 0 * U),
            )
            for target, vector in zip(history.restore(numbers), vectors, strict=True):
                target[:] = vector
        step = t0, t1, constant, RATES * (t1 - t0), U, 0 * U + 2 * (n == 0 if constant else t1 - t0)
        total = total + history.integral(*step).q
        history.append(*step, step[3].max())
        U = U + step[-1]
    return history, U, total


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize(("kernel", "phi"), KERNELS)
def test_the_integral_is_exact_on_steps_of_any_length(kernel, phi, constant):
    nodes = np.union1d(np.linspace(0, 1, 21) ** 8, [0.1, 0.1 + 1e-9])
    history, _, total = advanced(kernel, nodes, constant, restart_at=15)

    def exact(r):
        return inverted(lambda z: (z + r) / phi(z + r) * (3 if constant else 1 + 2 / z) / z**2, 1)

    np.testing.assert_allclose(total, [exact(r) for r in RATES], 1e-8)
    assert history.most_held < 70


def test_the_derivatives_are_those_of_the_integral():
    history, U, _ = advanced(PowerLaw(0.6), np.linspace(0, 1, 6) ** 3, False)
    rho, W = RATES / 10 + 1e-3, np.full(len(RATES), 0.3)
    middle, step = history.integral(1, 1.1, False, rho, U, W), 1e-4 * (1 + rho)
    above, below = (history.integral(1, 1.1, False, rho + d, U, W).q for d in (step, -step))
    np.testing.assert_allclose((above - below) / (2 * step), middle.by_rho, 1e-5)
    np.testing.assert_allclose(
        history.integral(1, 1.1, False, rho, U, W + 1).q - middle.q, middle.by_W
    )
