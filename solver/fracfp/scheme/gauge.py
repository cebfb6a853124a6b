"""The size of an error, as a tolerance means it: relative to u, and to each column."""

from typing import Any

import numpy as np

from fracfp.scheme.step import Scheme
from fracfp.scheme.stepper import Columns

_ROUNDOFF = 1e-13  # of the greatest size of U: the noise that stays when U decays
_EMPTY = 1e-3  # of the size that a fed solution will reach: the least size that counts before
_RISING = 0.3  # of what a column will reach, or of its scale: the least size that counts before
_AHEAD = 0.1  # of the scale that a column will reach: the least scale that counts before
# Data that swing may bring a mean back towards 0, while its error stays. So each step is held to
_RETURNING = 0.2  # this share of the size of such a column
_PER_DECADE = 0.25  # tolerances
# A rate's error grows whenever the steps change their length, so it is remembered, and they change
# slowly: the share that is left after each measurement, and the most tolerances that are kept.
_FADING, _MOST_HELD = 0.99, 1.1
_JITTER = 1.5  # its peaks, over what is measured at every other node
# Twelve even steps, the first of them cut into hundreds for whatever happens early.
_PILOT_NODES = np.union1d([1e-8, 1e-6, 1e-4, 1e-2], np.arange(1, 13) / 12)
_PILOT_CORNERS = 100


def leeway(decay: float) -> float:
    """How many tolerances a solution may be off, once it has decayed by this factor.

    In a tail each decade adds to the relative error, and none of that is forgotten.
    """
    return 1 + _PER_DECADE * float(np.log10(decay))


class Gauge:
    """Follows a solution, and measures errors against it. Every method is collective.

    What rises from nothing has no size of its own at first. So a pilot run of a few long, constant
    steps tells what U and each column will reach.

    Attributes:
        drowned: Whether U has decayed so far that round-off exceeds the tolerance.
        leeway: The accumulated error that it may have by now, in tolerances.
    """

    def __init__(
        self, pilot: Scheme, columns: Columns, end: float, tolerance: float, swinging: bool
    ) -> None:
        self._strictness = np.where(columns.signed & swinging, 1 / _RETURNING, 1)
        self._system, self._keeper, self._columns = pilot.system, pilot.keeper, columns
        self._floor = _ROUNDOFF / tolerance
        corners = sorted(self._system.jumps)
        self._times = np.union1d(end * _PILOT_NODES, corners[:: 1 + len(corners) // _PILOT_CORNERS])
        rows = []
        for t in self._times.tolist():
            pilot.accept(pilot.attempt(t, constant=True))
            (values,), scales = self._read(t, pilot.U[None], pilot.flows[None])
            rows.append([abs(values), scales])
        ahead = np.maximum.accumulate(np.nan_to_num(rows, posinf=0)[::-1])[::-1]
        self._reach, self._scales = ahead[:, 0], _AHEAD * ahead[:, 1]
        self._fed = _EMPTY * ahead[:, 1, 1]  # the scale of the mass is ∫|u|
        self._rising = bool(self._system.data.supplies or self._system.data.weak_source)
        self._greatest, self.drowned, self.leeway = 0.0, False, 1.0
        self._held, self._most_held = 0.0, _MOST_HELD * tolerance
        self._range = np.zeros((2, len(values)))

    def measure(
        self,
        t: float,
        U: np.ndarray,
        flows: np.ndarray,
        error: np.ndarray,
        flow_errors: np.ndarray | float,
        keep: bool = False,
    ) -> tuple[float, float]:
        """The relative error of U in L2, and the greatest of any column. `keep` records U."""
        system, columns = self._system, self._columns
        squared, norm = abs(self._keeper.coordinates.energies(system.M, np.array([error, U])))
        states = np.array([U, U + error]), np.array([flows, flows + flow_errors])
        (values, others), scales = self._read(t, *states)
        amount = scales[1]
        when = min(int(self._times.searchsorted(t)), len(self._times) - 1)
        greatest = max(self._greatest, amount)
        least = max(self._floor * greatest, self._fed[when] * self._rising, np.finfo(float).tiny)
        in_norm = float(squared**0.5 / max(norm**0.5, least / system.volume**0.5))

        scales = np.maximum(scales, self._scales[when])
        low, high = np.fmin(self._range[0], values), np.fmax(self._range[1], values)
        if keep:
            self._greatest, self._range = greatest, np.array([low, high])
            self.drowned = bool(amount < self._floor * greatest)
            self.leeway = leeway(max(greatest, least) / max(amount, least))
        if not amount > 0:
            return in_norm, 0.0
        with np.errstate(all="ignore"):
            floor = np.maximum(
                columns.least * scales, _RISING * np.minimum(self._reach[when], scales)
            )
            swing = np.where(columns.signed, 2 * np.minimum(-low, high), 0)
            sizes = np.maximum.reduce([abs(values), floor, swing]) * max(1, least / amount)
            changes = abs(others - values) / sizes
        changes[~np.isfinite(changes)] = 0
        if not keep:
            changes *= self._strictness
        else:
            recent = min(
                _JITTER * changes[columns.rates].max(initial=0), self._most_held * self.leeway
            )
            self._held = max(float(recent), _FADING * self._held)
        return in_norm, max(float(changes.max()), self._held * keep)

    def _read(self, t: float, U: np.ndarray, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns of some states at one time, and the scales of the first."""
        coordinates = self._keeper.coordinates
        table = self._columns.table(coordinates, np.full(len(U), t), U, flows, extremes=False)
        return table, self._columns.scales(coordinates, U[:1], flows[:1], table[:1])[0]

    def save(self) -> dict[str, Any]:
        return {"greatest": self._greatest, "range": self._range.tolist(), "held": self._held}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._greatest = numbers["greatest"]
        self._held = numbers.get("held", 0.0)
        self._range = np.array(numbers.get("range", self._range))
