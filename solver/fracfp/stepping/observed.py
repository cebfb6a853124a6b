"""What the time stepping needs to know of a run's observables, and the size of each one.

The observables, such as the mass or the value at a probe, are the columns of observables.csv.
`results/observables.py` implements them. Tolerances and warnings refer to the error of a column
relative to its size, which `column_sizes` defines for both.
"""

from typing import NamedTuple, Protocol

import numpy as np

from fracfp.linear.coordinates import Readable
from fracfp.time.grids import BESIDE

_CROSSING = 1e-2  # a column changes sign if this fraction of its range lies on each side of 0
_BEGUN = 1e-4  # below this fraction of its later values, a column has not yet begun
PROMINENT = 0.1  # a peak or a trough counts if it stands out by this fraction of what follows


class Observed(Protocol):
    """The observables of a run. All methods are collective.

    Attributes:
        index: The position of each column, by its name.
        kinds: The name of each column without that of its species.
        owners: For each species (row), a 1 in the columns that concern it, and else a 0.
        floors: For each column, its smallest size as a fraction of its natural scale.
        signed: Which columns may take both signs, as a mean position does.
        rates: Which columns are time derivatives of a flow.
        asked: The times within the run at which the user asked for results.
    """

    index: dict[str, int]
    kinds: list[str]
    owners: np.ndarray
    floors: np.ndarray
    signed: np.ndarray
    rates: np.ndarray
    asked: np.ndarray

    def table(
        self, coordinates: Readable, t: np.ndarray, U: np.ndarray, flows: np.ndarray, extremes: bool
    ) -> np.ndarray:
        """Return a row of columns for each state.

        `min` and `max` are 0 unless `extremes` is set.
        """

    def scales(
        self, coordinates: Readable, U: np.ndarray, flows: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        """Return the natural scale of each entry of the table, which has the column's unit.

        It is ∫|u| for the mass, and the width of u for a mean position, for example. It is
        infinite for a column whose error is not controlled.
        """


def positions(observed: Observed, kind: str) -> np.ndarray:
    """Return the position of each species' column of one kind, such as "mass"."""
    return np.flatnonzero(np.equal(observed.kinds, kind))


def absolute_masses(observed: Observed, scales: np.ndarray) -> np.ndarray:
    """Return, for each column, the ∫|u| of the species that it concerns."""
    return scales[..., positions(observed, "mass")] @ observed.owners


class Extent(NamedTuple):
    """How large each column is around some time t.

    Attributes:
        now: Its magnitude at t.
        ahead: Its largest magnitude from t up to the next asked time, or the end.
        least, most: Its smallest and its largest magnitude up to t.
        low, high: The ends of its range, as far as that is known up to the same time.
    """

    now: np.ndarray
    ahead: np.ndarray
    least: np.ndarray
    most: np.ndarray
    low: np.ndarray
    high: np.ndarray


def column_sizes(observed: Observed, extent: Extent, scales: np.ndarray) -> np.ndarray:
    """Return the size of each column, to which its error at a time t is relative.

    The size is the largest magnitude that lies ahead. So it is the column's own value at a time
    that the user asked for, at its peak, and in a decaying tail. For a column that rises from zero
    it is the value that the column will reach. There are three exceptions:

    - While a column of one sign falls into its deepest trough so far, the size is its own value.
    - A column that changes sign has the length of its range.
    - No size is below a small fraction of the column's natural scale, or of its later values.
    """
    now, ahead, least, most, low, high = extent
    sinking = (
        (now <= least) & (most - now > PROMINENT * ahead) & ~(observed.signed | observed.rates)
    )
    crosses = observed.signed & (np.minimum(-low, high) > _CROSSING * (high - low))
    sizes = np.where(crosses, high - low, np.where(sinking, now, ahead))
    return np.fmax(sizes, observed.floors * scales)


def asked_rows(t: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Return the numbers of the first nodes t that reach each asked time, and of the last node."""
    return np.union1d(t.searchsorted(asked * (1 - BESIDE)).clip(max=len(t) - 1), len(t) - 1)


def largest_ahead(rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return, for each row, the entrywise maximum from that row up to the next of the `ends`.

    It is at least a small fraction of the maximum over all the later rows.
    """
    pieces = [*np.split(rows, ends[:-1] + 1), rows]
    *near, whole = (np.maximum.accumulate(piece[::-1])[::-1] for piece in pieces)
    return np.maximum(np.concatenate(near), _BEGUN * whole)
