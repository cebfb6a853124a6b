"""Standard errors that allow for correlated residuals. Nothing here is collective.

The noise of each measurement is taken for a first-order autoregressive process, AR(1), along each
of its axes: time, replicates, rows and columns. Two points that lie k places apart along an axis
then have the correlation ρᵏ, and the axes multiply.

A fit absorbs much of such noise, so the residuals show too low a ρ and too low a variance. Both
biases are removed by the method of moments. With Q an orthonormal basis of the Jacobian's columns
and Σ the noise's covariance, the residuals have the covariance (I − QQᵀ) Σ (I − QQᵀ). The variance
and each ρ are adjusted until this predicts the observed sums of squares and of lagged products.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

_FEWEST_PAIRS = 8  # an axis with fewer pairs of neighbours counts as uncorrelated
_SHORTEST_RUN = 4  # the mean length from which rising stretches of a list count as replicates
_ITERATIONS, _SETTLED = 60, 1e-3


class Lattice(NamedTuple):
    """An array of this `shape`, and the place of each point in it, as a flat index."""

    shape: tuple[int, ...]
    places: np.ndarray

    def spread(self, values: np.ndarray, empty: float = 0.0) -> np.ndarray:
        """Put the points' values, or their rows of values, into such an array."""
        array = np.full((prod(self.shape), *values.shape[1:]), empty)
        array[self.places] = values
        return array.reshape(*self.shape, *values.shape[1:])


class Serial(NamedTuple):
    """The residuals' lag-one `correlation`, and the parameters' `errors` that allow for it.

    Attributes:
        pairs: The number of pairs of neighbours on which that correlation rests.
    """

    correlation: float
    pairs: int
    errors: np.ndarray


def in_series(t: np.ndarray) -> Lattice:
    """Arrange points along one coordinate in a row for each replicate.

    Replicates may follow each other, each with a rising t. Otherwise the points are sorted, and the
    k-th at each t goes into row k.
    """
    runs = np.append(0, (np.diff(t) < 0).cumsum())
    if 0 < runs[-1] < len(t) / _SHORTEST_RUN:
        rows, columns = runs, np.arange(len(t)) - runs.searchsorted(runs)
    else:
        order, columns = np.argsort(t, kind="stable"), np.unique(t, return_inverse=True)[1]
        rows = np.empty(len(t), dtype=np.int64)
        rows[order] = np.arange(len(t)) - t[order].searchsorted(t[order])
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    return Lattice(shape, np.ravel_multi_index((rows, columns), shape))


def serial_errors(
    lattices: Sequence[Lattice],
    residuals: np.ndarray,
    basis: np.ndarray,
    inverse: np.ndarray,
    noise: np.ndarray,
    weighted: bool,
) -> Serial:
    """Estimate each measurement's noise, and carry it over to the parameters.

    `basis` is Q, and `inverse` is the transposed pseudoinverse of the Jacobian. `noise` is each
    point's standard deviation if the points are independent. If the residuals are `weighted` by
    known standard errors, their variance is taken for no less than 1.
    """
    ends = np.cumsum([len(lattice.places) for lattice in lattices])[:-1]
    pieces = zip(lattices, *(np.split(a, ends) for a in (residuals, basis, noise)), strict=True)
    noises = [_Noise(*piece) for piece in pieces]
    for _ in range(_ITERATIONS):
        absorbed = np.sum([own.variance * own.projected() for own in noises], axis=0)
        if max(own.adjust(absorbed) for own in noises) < _SETTLED:
            break
    variances = sum(
        max(own.variance, weighted) * (rows * own.correlated(rows)).sum(axis=0)
        for own, rows in zip(noises, np.split(inverse, ends), strict=True)
    )
    lags, pairs = np.transpose([own.strongest() for own in noises])
    correlation = lags @ pairs / pairs.sum() if pairs.any() else np.nan
    return Serial(float(correlation), int(pairs.sum()), np.sqrt(variances))


class _Noise:
    """The `variance` of one measurement's noise, and its correlation along each axis."""

    def __init__(
        self, lattice: Lattice, residuals: np.ndarray, basis: np.ndarray, noise: np.ndarray
    ) -> None:
        self._lattice, self._basis, self._squares = lattice, basis, float(residuals @ residuals)
        self.variance, ones = float(noise[0] ** 2), np.ones(len(residuals))
        pairs = {axis: self._lagged(ones, axis).sum() for axis in range(len(lattice.shape))}
        self._pairs = {a: n for a, n in pairs.items() if n >= _FEWEST_PAIRS and self._squares}
        self._lags = {
            a: residuals @ self._lagged(residuals, a) / self._squares for a in self._pairs
        }
        self._lagged_basis = {axis: self._lagged(basis, axis) for axis in self._pairs}
        self._rho = dict.fromkeys(self._pairs, 0.0)

    def strongest(self) -> tuple[float, float]:
        """Return the greatest lag-one correlation of the residuals along an axis, and its pairs."""
        return max(((self._lags[a], n) for a, n in self._pairs.items()), default=(0.0, 0))

    def correlated(self, rows: np.ndarray) -> np.ndarray:
        """Multiply by the correlation matrix, whose inverse along an axis is tridiagonal."""
        from scipy.linalg import solveh_banded  # slow to import

        array = self._lattice.spread(rows)
        for axis, rho in self._rho.items():
            if rho:
                array = np.moveaxis(array, axis, 0)
                bands = np.repeat([[-rho], [1 + rho**2]], len(array), axis=1)
                bands[1, [0, -1]] = 1
                solved = solveh_banded(bands / (1 - rho**2), array.reshape(len(array), -1))
                array = np.moveaxis(solved.reshape(array.shape), 0, axis)
        return array.reshape(prod(self._lattice.shape), -1)[self._lattice.places]

    def projected(self) -> np.ndarray:
        """Return its share of QᵀΣQ, for a variance of 1."""
        self._correlated_basis = self.correlated(self._basis)
        return self._basis.T @ self._correlated_basis

    def adjust(self, absorbed: np.ndarray) -> float:
        """Take one step towards the observed sums, given QᵀΣQ. Return how large the step was."""
        if not self._pairs:
            return 0.0
        count, Q, changes = len(self._basis), self._basis, []

        def expected(trace: float, LQ: np.ndarray) -> float:
            """Return the expectation of rᵀL r, given the trace of L times the correlations."""
            own = trace - 2 * (LQ * self._correlated_basis).sum()
            return float(self.variance * own + (Q.T @ LQ * absorbed).sum())

        squares = expected(count, Q)
        for axis, pairs in self._pairs.items():
            # The expectation of a ratio is less than the ratio of the expectations, by 2ρ / n.
            rho = self._rho[axis]
            lag = expected(rho * pairs, self._lagged_basis[axis]) / squares - 2 * rho / count
            step = (self._lags[axis] - lag) * count / pairs
            self._rho[axis] = float(np.clip(rho + step, 0, 1 - 1 / count))
            changes.append(abs(self._rho[axis] - rho) / (1 - rho))
        self.variance *= self._squares / squares
        return max(*changes, abs(self._squares / squares - 1))

    def _lagged(self, rows: np.ndarray, axis: int) -> np.ndarray:
        """Return half the sum of each point's two neighbours along an axis."""
        array = np.moveaxis(self._lattice.spread(rows), axis, 0)
        sums = np.zeros_like(array)
        sums[1:] += array[:-1] / 2
        sums[:-1] += array[1:] / 2
        return np.moveaxis(sums, 0, axis).reshape(-1, *rows.shape[1:])[self._lattice.places]
