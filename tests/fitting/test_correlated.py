"""Standard errors that allow for correlated residuals."""

import numpy as np
import pytest
from scipy.signal import lfilter

import fracfp
from fracfp.fitting.autoregression import Lattice, in_series, serial_errors
from fracfp.fitting.statistics import uncertainty
from support import ZERO_FLUX


def autoregressive(rng, shape, *rhos):
    """Stationary noise of variance 1, with these correlations along the last axes."""
    noise = rng.normal(size=shape)
    for axis, rho in enumerate(rhos, len(shape) - len(rhos)):
        np.moveaxis(noise, axis, 0)[1:] *= np.sqrt(1 - rho**2)
        noise = lfilter([1], [1, -rho], noise, axis=axis)
    return noise


def coverage(jacobian, lattices, noises):
    """Return how often a linear fit's plain and robust 95% intervals hold the truth."""
    ends, held = np.cumsum([len(lattice.places) for lattice in lattices]), []
    for noise in noises:
        miss = np.linalg.lstsq(jacobian, noise)[0]
        known = uncertainty(jacobian, residuals := noise - jacobian @ miss, ends, False)
        robust = serial_errors(lattices, residuals, known.basis, known.inverse, known.noise, False)
        held.append(abs(miss) < 1.96 * np.array([known.errors, robust.errors]))
    return np.mean(held, axis=0)


T = np.linspace(0.05, 5, 100)
RELAXATION = np.column_stack([np.exp(-T), T * np.exp(-T), np.ones(100)])


@pytest.mark.parametrize(("rho", "least", "trials"), [(0.8, 0.88, 1000), (0, 0.92, 400)])
def test_robust_intervals_hold_the_truth(rho, least, trials):
    noises = autoregressive(np.random.default_rng(0), (trials, 100), rho)
    plain, robust = coverage(RELAXATION, [in_series(T)], noises)
    assert least < robust.min() <= robust.max() < 0.98
    assert not rho or plain.max() < 0.65


@pytest.mark.parametrize("is_interleaved", [False, True])
def test_replicates_keep_their_own_series(is_interleaved):
    noises = autoregressive(np.random.default_rng(1), (200, 3, 100), 0.8)
    order = np.arange(300).reshape(3, 100).ravel("F" if is_interleaved else "C")
    jacobian, t = np.tile(RELAXATION, (3, 1))[order], np.tile(T, 3)[order]
    plain, robust = coverage(jacobian, [in_series(t)], noises.reshape(200, -1)[:, order])
    assert plain.max() < 0.65 and 0.88 < robust.min() <= robust.max() < 0.99


def test_a_film_may_be_correlated_in_time_and_in_space():
    noises = autoregressive(np.random.default_rng(2), (150, 8, 12, 12), 0.5, 0.6, 0.3)
    t, y, x = np.indices((8, 12, 12)).reshape(3, -1)
    kept = np.flatnonzero(np.hypot(x - 5.5, y - 5.5) < 6)
    jacobian = np.column_stack([np.ones(len(t)), np.exp(-t / 3) * np.cos(x / 4)])[kept]
    plain, robust = coverage(
        jacobian, [Lattice((8, 12, 12), kept)], noises.reshape(150, -1)[:, kept]
    )
    assert plain.max() < 0.6 and 0.88 < robust.min() <= robust.max() < 0.995


def test_a_fit_warns_of_correlated_residuals_and_aic_tells_alpha_from_1():
    from pymittagleffler import mittag_leffler

    line = fracfp.interval(0, 1, 8)

    def slab(kappa, alpha=1):
        problem = fracfp.Problem(line, alpha, kappa=kappa, initial="cos(pi*x)", boundary=ZERO_FLUX)
        return (
            problem,
            fracfp.Graded(5, 60),
            fracfp.Method(degree=2),
            fracfp.Output(probes={"a": [0]}),
        )

    def fitted(values, **more):
        return fracfp.fit(
            slab, [fracfp.Curve(T, values, "probe_a")], {"kappa": (0.2, 0, 9), **more}
        )

    rng, free = np.random.default_rng(3), {"alpha": (0.9, 0.3, 1)}
    exact = mittag_leffler(-0.1 * np.pi**2 * T**0.7, 0.7, 1).real
    found = fitted(exact + 0.01 * autoregressive(rng, (100,), 0.8), **free)
    r, alpha = found.curves[0]["residual"], found.parameters["alpha"]
    assert found.residual_correlation == pytest.approx(r[1:] @ r[:-1] / (r @ r))
    assert 2 < alpha["robust_error"] / alpha["error"] < 4
    assert [text[:28] for text in found.warnings] == ["the residuals are correlated"]
    white = exact + 0.01 * rng.normal(size=100)
    found = fitted(white, **free)
    assert not found.warnings
    assert found.aic < fitted(white).aic - 100
