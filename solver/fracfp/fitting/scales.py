"""The scales on which a fit moves its parameters: within a round, and across many decades."""

from collections.abc import Sequence

import numpy as np

_DECADES = 7  # a scan goes this far each way
_ACROSS = 5  # and it has this many even points between two finite bounds
_NARROW = 100  # bounds within this factor of each other need no logarithm
_FURTHEST = 80  # the most that a round may change a logarithm, which keeps the value finite


class Scale:
    """Maps the unknowns z of one round to the parameters x. The round starts from z = 1.

    A positive parameter is x = start · e^(z − 1), so that it can cross decades in a few steps. Any
    other is x = start + size · (z − 1). SciPy's first step changes z by about 1.

    Attributes:
        bounds: Those of z.
    """

    def __init__(self, start: np.ndarray, bounds: np.ndarray, size: np.ndarray) -> None:
        (low, high), self._start, self._size, self._limits = bounds, start, size, bounds
        self._logarithmic = (low >= 0) & (start > 0) & (high > _NARROW * low)
        with np.errstate(all="ignore"):
            moves = np.where(self._logarithmic, np.log(bounds / start), (bounds - start) / size)
        self.bounds = 1 + moves

    def parameters(self, z: np.ndarray) -> np.ndarray:
        factors = np.exp((z - 1).clip(-_FURTHEST, _FURTHEST))
        x = np.where(self._logarithmic, self._start * factors, self._start + self._size * (z - 1))
        return x.clip(*self._limits)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Return dx/dz."""
        return np.where(self._logarithmic, self.parameters(z), self._size)


def rays(x: np.ndarray, bounds: np.ndarray, group: Sequence[int]) -> list[list[np.ndarray]]:
    """Return two lists of points within the bounds, which lead away from x in opposite directions.

    Along each, the parameters in the `group` change by decades. A single one with finite bounds
    also takes even values between those.
    """
    (low, high), moved = bounds, np.isin(np.arange(len(x)), group)
    decades = range(-_DECADES, _DECADES + 1) if x[moved].all() else ()
    points = [np.where(moved, x * 10.0**k, x) for k in decades]
    if len(group) == 1 and np.isfinite(bounds[:, moved]).all():
        across = np.linspace(low[group[0]], high[group[0]], 2 * _ACROSS + 1)[1::2]
        points += [np.where(moved, value, x) for value in across]
    points = [point for point in points if ((low <= point) & (point <= high)).all()]
    points.sort(key=lambda point: abs(point - x)[group[0]])
    return [[p for p in points if side * (p - x)[group[0]] > 0] for side in (-1, 1)]
