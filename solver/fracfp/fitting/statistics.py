"""Standard errors and correlations, from the Jacobian of the residuals at the optimum."""

from dataclasses import dataclass

import numpy as np

from fracfp.fitting.task import Varied

_SINGULAR = 3e-4  # of the greatest singular value: differences cannot tell less from 0
_INVOLVED = 0.01  # of a direction that the data do not see, for a parameter to share its fate
_RESTING = 0.05  # standard errors from a bound
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Spread:
    """By parameter. An error is infinite, and a correlation NaN, where the data say nothing.

    Attributes:
        noise: The standard deviation of a weighted residual, as the residuals show it.
        reach: How many standard errors the 95% interval reaches each way.
        chance: Of so large a sum of squares, if the standard errors are known; or else 1.
    """

    errors: np.ndarray
    correlation: np.ndarray
    noise: float
    reach: float
    chance: float


def spread(jacobian: np.ndarray, residuals: np.ndarray, weighted: bool) -> Spread:
    """Residuals that are `weighted` by known standard errors have the variance 1."""
    from scipy.special import chdtrc, ndtri, stdtrit  # slow to import

    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1
    _, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = singular > _SINGULAR * singular[0]
    lost = np.linalg.norm(directions[~seen], axis=0) > _INVOLVED
    root = directions[seen] / singular[seen, None] / lengths
    freedom, tail = len(residuals) - int(seen.sum()), (1 + _CONFIDENCE) / 2
    noise = float(np.sqrt(residuals @ residuals / freedom))
    unit = np.where(lost, np.nan, np.linalg.norm(root, axis=0))
    correlation = (root.T @ root / np.outer(unit, unit)).clip(-1, 1)
    errors = np.where(lost, np.inf, unit * (1 if weighted else noise))
    if weighted:
        chance = float(chdtrc(freedom, residuals @ residuals))
        return Spread(errors, correlation, noise, float(ndtri(tail)), chance)
    return Spread(errors, correlation, noise, float(stdtrit(freedom, tail)), 1.0)


def state(value: float, error: float, varied: Varied) -> str:
    """One of "free", "lower bound", "upper bound" and "not determined"."""
    width = varied.high - varied.low
    # An error is large beside the bounds if there are two, and else beside the value and the start.
    size = width / 2 if np.isfinite(width) else max(abs(value), abs(varied.start)) or np.inf
    if not error < size:
        return "not determined"
    near = max(_RESTING * error, 1e-6 * abs(value))
    if min(value - varied.low, varied.high - value) > near:
        return "free"
    return "lower bound" if value - varied.low < varied.high - value else "upper bound"
