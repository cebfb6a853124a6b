import json

import numpy as np
import pytest

from fracfp.time.compressed import CompressedHistory
from fracfp.time.history import FullHistory
from fracfp.time.kernel import PowerLaw
from fracfp.time.mixture import Mixture


def kernel_error(kernel, t, jumps=1, known=False):
    """Feed in unit vectors, so that the memory term shows the weights of chosen increments."""
    kernel = PowerLaw(kernel) if np.isscalar(kernel) else kernel
    a, b = np.append(0, t[:-1]), t.copy()
    b[: jumps + 1] = a[: jumps + 1]
    chosen = np.unique(np.append(np.geomspace(1, len(t), 40) - 1, np.linspace(0, len(t) - 1, 40)))
    chosen = np.unique(chosen.astype(int))
    history, worst = CompressedHistory(kernel, len(chosen), t if known else ()), 0
    for n in range(len(t) - 1):
        history.append(1.0 * (chosen == n), a[n], b[n])
        if n % 16 in (0, 1, 15):  # just after a fold, and just before the next
            past = chosen[chosen <= n]
            exact = kernel.past_weights(t[n], t[n + 1], a[past], b[past])
            memory = history.memory(t[n], t[n + 1])[: len(past)]
            worst = max(worst, np.abs(memory / exact - 1).max())
    return worst, history.most_held


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.6, 0.999, 1.0])
@pytest.mark.parametrize("grading", [1, 3.3, 27])
def test_compressed_kernel_is_accurate_and_small(alpha, grading):
    error, held = kernel_error(alpha, (np.arange(16385) / 16384) ** grading, known=grading > 1)
    assert error < 1e-8
    assert held <= 64


@pytest.mark.parametrize(
    "kernel",
    [
        Mixture((0.5, 1), (1, 0.2)),
        Mixture((0.1, 0.95), (1, 3), 0.5),
        Mixture((0.6,), (1,), 30),
        Mixture((0.3,), (1,), 0, 1e5),
        Mixture((0.99, 1), (1, 1)),
    ],
)
def test_other_kernels_are_as_accurate_and_grow_as_the_logarithm(kernel):
    errors, held = zip(
        *(kernel_error(kernel, (np.arange(n + 1) / n) ** 3) for n in (64, 256, 1024)), strict=True
    )
    assert max(errors) < 1e-8
    assert np.diff(held).max() <= 3 + np.log(4) / kernel.spacing


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("known", [False, True])
def test_compressed_kernel_on_steps_that_grow_and_shrink_wildly(seed, known):
    rng = np.random.default_rng(seed)
    t = np.append(0, np.cumprod(1 + 10 ** rng.uniform(-11, 1, 400)) * 1e-20)
    assert kernel_error(rng.uniform(0.05, 0.95), t, 10 * seed, known)[0] < 1e-8


@pytest.mark.parametrize("kind", [FullHistory, CompressedHistory])
def test_history_is_restored_exactly(kind):
    rng = np.random.default_rng(0)
    history, copy = kind(PowerLaw(0.4), 3), kind(PowerLaw(0.4), 3)
    for n in range(300):
        history.append(rng.normal(size=3), n**2, (n + 1) ** 2)
    numbers, vectors = history.save()
    for target, vector in zip(copy.restore(json.loads(json.dumps(numbers))), vectors, strict=True):
        target[:] = vector
    assert np.array_equal(copy.memory(9e4, 1e5), history.memory(9e4, 1e5))
    assert copy.most_held == history.most_held


def test_ordinary_diffusion_keeps_one_vector():
    error, held = kernel_error(1, np.linspace(0, 1, 200) ** 2, known=True)
    assert error < 1e-15
    assert held == 1


def test_ordinary_diffusion_goes_on_from_a_checkpoint_that_holds_modes():
    """Releases 1.0 and 1.1 folded the increments into modes at α = 1 too."""
    t, rng = np.linspace(0, 1, 101) ** 2, np.random.default_rng(0)
    W, (old, new) = rng.random((100, 3)), (CompressedHistory(PowerLaw(1), 3, t) for _ in range(2))
    old._merges = False
    for n in range(40):
        old.append(W[n], t[n], t[n + 1])
    numbers, vectors = old.save()
    assert numbers["window"] and numbers["ahead"]
    for target, vector in zip(new.restore(json.loads(json.dumps(numbers))), vectors, strict=True):
        target[:] = vector
    for n in range(40, 100):
        exact = (t[n + 1] - t[n]) * W[:n].sum(axis=0)
        np.testing.assert_allclose(new.memory(t[n], t[n + 1]), exact, rtol=1e-12)
        new.append(W[n], t[n], t[n + 1])
