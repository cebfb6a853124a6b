"""Measured values as functions that formulas can call."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.coefficients.intervals import Interval

_CHUNK = 1_000_000  # the values that are converted to floats at a time
_SLACK = 1e-9  # an argument beyond the range by less than this fraction of it is round-off


class Measured:
    """Measured values on a box, as a function with one argument for each axis of the box.

    Attributes:
        outside: The value beyond the box, or "hold" for the nearest value, or None if that is an
            error.
        digest: A checksum of all that the function depends on.
    """

    def __init__(
        self,
        key: str,
        values: np.ndarray,
        lower: Sequence[float],
        upper: Sequence[float],
        outside: float | str | None,
    ) -> None:
        self.key, self.values, self.outside, self.arity = key, values, outside, len(lower)
        self.lower, self.upper = np.array(lower, dtype=float), np.array(upper, dtype=float)
        self._slack = _SLACK * (self.upper - self.lower)
        settings = repr([values.shape, self.lower.tolist(), self.upper.tolist(), outside])
        checksum, flat = zlib.crc32(settings.encode()), values.ravel()
        for start in range(0, len(flat), _CHUNK):
            checksum = zlib.crc32(flat[start : start + _CHUNK].astype(float), checksum)
        self.digest = f"{checksum:08x}"

    def __call__(self, *arguments: Any) -> np.ndarray:
        """Evaluate the function. If `outside` is None, call `require_within` first."""
        points = np.array(np.broadcast_arrays(*arguments), dtype=float)
        values = np.where(np.isnan(points).any(axis=0), np.nan, self._held(np.nan_to_num(points)))
        if isinstance(self.outside, float):
            return np.where(self._beyond(points).any(axis=0), self.outside, values)
        return values

    def require_within(self, *arguments: Any) -> None:
        points = np.array(np.broadcast_arrays(*arguments), dtype=float).reshape(self.arity, -1)
        if self.outside is None and (beyond := self._beyond(points)).any():
            axis = beyond.any(axis=1).argmax()
            low, high, needed = self.lower[axis], self.upper[axis], points[axis, beyond[axis]]
            worst = needed[abs(needed - (low + high) / 2).argmax()]
            which = f" in argument {axis + 1}" * (self.arity > 1)
            raise InputError(
                self.key,
                f"reaches from {low:.6g} to {high:.6g}{which}, but is needed at {worst:.6g}; "
                'give outside = "hold", or a number',
            )

    def _beyond(self, points: np.ndarray) -> np.ndarray:
        slack = self._slack * (self.outside is None or self.arity > 1)
        return ((self.lower - slack > points.T) | (self.upper + slack < points.T)).T

    def _held(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Pixels(Measured):
    """An image whose pixels fill the box.

    It is linear between their centres, which keeps their sum.
    """

    def _held(self, points: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates  # slow to import

        shares = ((points.reshape(self.arity, -1).T - self.lower) / (self.upper - self.lower)).clip(
            0, 1
        )
        places = (shares * self.values.shape - 0.5).T
        return map_coordinates(self.values, places, float, order=1, mode="nearest").reshape(
            points.shape[1:]
        )


class Polyline(Measured):
    """A table that is linear between its rows, and jumps where two rows have the same argument.

    It implements `Tabulation` (see `coefficients/time_symbol.py`).
    """

    def __init__(self, key: str, rows: np.ndarray, outside: float | str | None) -> None:
        super().__init__(key, rows, [rows[0, 0]], [rows[0, -1]], outside)
        self.knots, self._y, self._padded = *rows, np.append(rows[1], 0)
        ends = self.knots[[0, -1]] if isinstance(outside, float) else []
        self._jumps = np.union1d(self.knots[1:][np.diff(self.knots) == 0], ends)

    def bounds(self, a: Interval) -> Interval:
        low, high = np.broadcast_arrays(*a)
        ends = self(low), self(high)
        first, last = (
            self.knots.searchsorted(low.ravel()),
            self.knots.searchsorted(high.ravel(), "right"),
        )
        order = np.argsort(first)  # so that the gaps between the ranges are read once in all
        places = np.column_stack([first, last])[order].ravel()
        padded = self._padded[: places.max(initial=0) + 1]
        result = []
        for extreme in (np.fmin, np.fmax):
            inside = np.full(low.size, np.nan)
            inside[order] = extreme.reduceat(padded, places)[::2] if low.size else []
            inside[first >= last] = np.nan
            result.append(extreme(extreme(*ends), inside.reshape(low.shape)))
        return result[0], result[1]

    def breaks(self, a: Interval) -> np.ndarray:
        return np.asarray(self._jumps.searchsorted(a[0]) < self._jumps.searchsorted(a[1], "right"))

    def _held(self, points: np.ndarray) -> np.ndarray:
        return np.interp(points[0], self.knots, self._y)
