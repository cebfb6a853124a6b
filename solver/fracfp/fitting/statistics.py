"""What the residuals and their Jacobian tell: standard errors, correlations, and lack of fit."""

from dataclasses import dataclass

import numpy as np

from fracfp.fitting.parameters import Varied

_SINGULAR = 3e-4  # finite differences cannot tell a smaller relative singular value from zero
# A parameter is undetermined if it has this component in such a singular direction.
_INVOLVED = 0.01
_FAINTEST = 1e-100  # a noise that stands in for zero
_RESTING = 0.05  # a parameter rests on a bound if it is within this many standard errors of it
_CONFIDENCE = 0.95
_UNLIKE = 1e-4  # the significance level of Bartlett's test for unequal noises


@dataclass(frozen=True)
class Uncertainty:
    """The parameters' standard `errors` and their `correlation`.

    An error is infinite, and a correlation is NaN, where the data do not determine a parameter.

    Attributes:
        noise: For each point, the standard deviation of its weighted residual, as the residuals
            show it.
        reach: The half-width of a 95% interval, in standard errors.
        chance: The probability of so large a sum of squares if standard errors were given, and else
            1.
        basis: An orthonormal basis of the Jacobian's columns.
        inverse: The transposed pseudoinverse of the Jacobian.
    """

    errors: np.ndarray
    correlation: np.ndarray
    noise: np.ndarray
    reach: float
    chance: float
    basis: np.ndarray
    inverse: np.ndarray


def uncertainty(
    jacobian: np.ndarray, residuals: np.ndarray, ends: np.ndarray, weighted: bool
) -> Uncertainty:
    """Compute the linearised covariance of the parameters, by the SVD of the Jacobian.

    Residuals that are `weighted` by known standard errors are taken to have the variance 1. `ends`
    holds the index at which each curve's points stop.
    """
    from scipy.special import chdtrc, ndtri, stdtrit  # slow to import

    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1
    shapes, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = singular > _SINGULAR * singular[0]
    lost = np.linalg.norm(directions[~seen], axis=0) > _INVOLVED
    inverse = shapes[:, seen] @ (directions[seen] / singular[seen, None] / lengths)
    freedoms, tail = 1 - (shapes[:, seen] ** 2).sum(axis=1), (1 + _CONFIDENCE) / 2
    noise, freedom = _noise(residuals, freedoms, ends[-1:] if weighted else ends)
    root = inverse * (1 if weighted else np.maximum(noise, _FAINTEST)[:, None])
    errors = np.where(lost, np.nan, np.linalg.norm(root, axis=0))
    correlation = ((root / errors).T @ (root / errors)).clip(-1, 1)
    errors[lost] = np.inf
    reach = float(ndtri(tail) if weighted else stdtrit(freedom, tail))
    chance = float(chdtrc(freedom, residuals @ residuals)) if weighted else 1.0
    return Uncertainty(errors, correlation, noise, reach, chance, shapes[:, seen], inverse)


def akaike(residuals: np.ndarray, parameters: int, weighted: bool) -> float:
    """Return Akaike's information criterion for Gaussian noise, up to a constant of the data."""
    squares, count = float(residuals @ residuals), len(residuals)
    fit = squares if weighted else count * np.log(max(squares / count, _FAINTEST**2))
    return float(fit + 2 * parameters)


def _noise(
    residuals: np.ndarray, freedoms: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, float]:
    """Estimate each point's noise, and return it with the fewest degrees of freedom of any
    estimate.

    The curves share one noise, unless Bartlett's test tells them apart.
    """
    from scipy.special import chdtrc  # slow to import

    starts = np.append(0, ends[:-1])
    squares, free = (np.add.reduceat(terms, starts) for terms in (residuals**2, freedoms))
    pooled, told = squares.sum() / free.sum(), free >= 1
    own = np.where(told, squares / np.maximum(free, 1), pooled)
    logs = np.log(np.maximum([pooled, *own], _FAINTEST**2))
    if told.sum() > 1 and chdtrc(told.sum() - 1, free @ (logs[0] - logs[1:])) < _UNLIKE:
        return np.repeat(np.sqrt(own), ends - starts), float(free[told].min())
    return np.full(len(residuals), np.sqrt(pooled)), float(free.sum())


def gauss_newton(
    jacobian: np.ndarray, residuals: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the Gauss–Newton step within these bounds, and the fall that it promises.

    It is damped in the directions that finite differences cannot see.
    """
    from scipy.optimize import lsq_linear  # slow to import

    lengths, unit = np.linalg.norm(jacobian, axis=0), np.linalg.norm(residuals) or 1.0
    lengths[lengths == 0] = unit
    matrix = np.vstack([jacobian / lengths, _SINGULAR * np.eye(len(lengths))])
    wanted = np.append(-residuals / unit, 0 * lengths)
    step = lsq_linear(matrix, wanted, tuple(bounds * lengths / unit), "bvls").x * unit / lengths
    return step, float(residuals @ residuals - ((residuals + jacobian @ step) ** 2).sum())


def misfit(data: np.ndarray, residuals: np.ndarray, weights: np.ndarray, ends: np.ndarray) -> float:
    """Return the fraction of the data's variance that the model leaves, and noise does not explain.

    Both are multiplied by their `weights`. The noise is estimated from the differences of
    successive residuals (von Neumann's estimator), which a smooth misfit hardly enters. A misfit
    that is smaller than the noise counts as none.
    """
    variance = noise = 0.0
    for y, r, w in zip(*(np.split(a, ends[:-1]) for a in (data, residuals, weights)), strict=True):
        variance += ((y - w * (w @ y) / (w @ w)) ** 2).sum()
        noise += (np.diff(r) ** 2).sum() / 2 * len(r) / (len(r) - 1) if len(r) > 1 else r @ r
    smooth = residuals @ residuals - noise
    return float(smooth / (variance or data @ data or smooth)) if smooth > noise else 0.0


def state(value: float, error: float, varied: Varied) -> str:
    """Classify a parameter as "free", "lower bound", "upper bound" or "not determined"."""
    width = varied.high - varied.low
    # The error is compared with the bounds if both are finite, and else with the value and the
    # start. A start of 0 that may move either way, as for a baseline, gives nothing to compare it
    # with.
    size = width / 2 if np.isfinite(width) else max(abs(value), abs(varied.start)) or np.inf
    size = np.inf if np.isinf(width) and varied.low < varied.start == 0 < varied.high else size
    if not error < size:
        return "not determined"
    near = max(_RESTING * error, 1e-6 * abs(value))
    if min(value - varied.low, varied.high - value) > near:
        return "free"
    return "lower bound" if value - varied.low < varied.high - value else "upper bound"
