"""What the time stepping needs to know of a run's observables, and the size of each one.

The observables, such as the mass or the value at a probe, are the columns of observables.csv.
`results/observables.py` implements them. Tolerances and warnings refer to the error of a column
relative to its size, which `column_sizes` defines for both.
"""

from typing import Protocol

import numpy as np

from fracfp.linear.coordinates import Readable

_CROSSING = 1e-2  # a column changes sign if this fraction of its range lies on each side of 0


class Observed(Protocol):
    """The observables of a run. Each array has one entry for each column. All are collective.

    Attributes:
        index: The position of each column, by its name.
        floors: The smallest size that a column can have, as a fraction of its natural scale.
        signed: Which columns may take both signs, as a mean position does.
        rates: Which columns are time derivatives of a flow.
    """

    index: dict[str, int]
    floors: np.ndarray
    signed: np.ndarray
    rates: np.ndarray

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


def column_sizes(
    observed: Observed, largest: np.ndarray, low: np.ndarray, high: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Return the size of each column, to which its error at a time t is relative.

    The size is the `largest` magnitude that the column takes from t onwards. In a decaying tail
    that is its present value, so the error stays relative. For a column that rises from zero it is
    the value that the column will reach. A column that changes sign has instead the length of its
    range, from `low` to `high`. No size is below a small fraction of the column's natural scale.
    """
    crosses = observed.signed & (np.minimum(-low, high) > _CROSSING * (high - low))
    return np.fmax(np.where(crosses, high - low, largest), observed.floors * scales)


def largest_ahead(rows: np.ndarray) -> np.ndarray:
    """Return, for each row, the entrywise maximum over that row and all the later ones."""
    return np.maximum.accumulate(rows[::-1])[::-1]
