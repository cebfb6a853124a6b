"""Standard errors and correlations, from the Jacobian of the residuals at the optimum."""

from dataclasses import dataclass

import numpy as np

from fracfp.fitting.task import Varied

_SINGULAR = 3e-4  # of the greatest singular value: differences cannot tell less from 0
_INVOLVED = 0.01  # of a direction that the data do not see, for a parameter to share its fate
_FAINTEST = 1e-100  # a noise that stands for 0
_RESTING = 0.05  # standard errors from a bound
_CONFIDENCE = 0.95
_UNLIKE = 1e-4  # the chance of noises so different, below which each curve has its own


@dataclass(frozen=True)
class Spread:
    """By parameter. An error is infinite, and a correlation NaN, where the data say nothing.

    Attributes:
        noise: By point, the standard deviation of a weighted residual, as the residuals show it.
        reach: How many standard errors the 95% interval reaches each way.
        chance: Of so large a sum of squares, if the standard errors are known; or else 1.
    """

    errors: np.ndarray
    correlation: np.ndarray
    noise: np.ndarray
    reach: float
    chance: float


def spread(jacobian: np.ndarray, residuals: np.ndarray, ends: np.ndarray, weighted: bool) -> Spread:
    """Residuals that are `weighted` by known standard errors have the variance 1.

    The points of each curve stop at one of the `ends`.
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
    if weighted:
        chance = float(chdtrc(freedom, residuals @ residuals))
        return Spread(errors, correlation, noise, float(ndtri(tail)), chance)
    return Spread(errors, correlation, noise, float(stdtrit(freedom, tail)), 1.0)


def _noise(
    residuals: np.ndarray, freedoms: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, float]:
    """By point, and the least degrees of freedom behind it. The curves share one noise, unless
    Bartlett's test tells them apart."""
    from scipy.special import chdtrc  # slow to import

    starts = np.append(0, ends[:-1])
    squares, free = (np.add.reduceat(terms, starts) for terms in (residuals**2, freedoms))
    pooled, told = squares.sum() / free.sum(), free >= 1
    own = np.where(told, squares / np.maximum(free, 1), pooled)
    logs = np.log(np.maximum([pooled, *own], _FAINTEST**2))
    if told.sum() > 1 and chdtrc(told.sum() - 1, free @ (logs[0] - logs[1:])) < _UNLIKE:
        return np.repeat(np.sqrt(own), ends - starts), float(free[told].min())
    return np.full(len(residuals), np.sqrt(pooled)), float(free.sum())


def state(value: float, error: float, varied: Varied) -> str:
    """One of "free", "lower bound", "upper bound" and "not determined"."""
    width = varied.high - varied.low
    # An error is large beside the bounds if there are two, and else beside the value and the start.
    # A start of 0 that may go either way, as for a baseline, tells of no size.
    size = width / 2 if np.isfinite(width) else max(abs(value), abs(varied.start)) or np.inf
    size = np.inf if np.isinf(width) and varied.low < varied.start == 0 < varied.high else size
    if not error < size:
        return "not determined"
    near = max(_RESTING * error, 1e-6 * abs(value))
    if min(value - varied.low, varied.high - value) > near:
        return "free"
    return "lower bound" if value - varied.low < varied.high - value else "upper bound"
