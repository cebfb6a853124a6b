"""Relative errors of a finished run, and one figure that sums them up for each column."""

import numpy as np

from fracfp.accuracy.solutions import Solution
from fracfp.base.roundoff import size_floor
from fracfp.stepping.observed import (
    PROMINENT,
    Extent,
    absolute_masses,
    asked_rows,
    column_sizes,
    largest_ahead,
)

ALARM = 0.01  # the relative error from which a run warns
_INDISTINCT = 3  # a column within this many errors of zero may well be zero
_SPREAD = 0.05  # early nodes count once diffusion has crossed this fraction of the domain


def sizes(run: Solution, errors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the size of each column at each node, which its error is divided by.

    These are the `column_sizes` of `stepping/observed.py`, with two exceptions. A column that
    cannot be told from zero, as by symmetry, has its natural scale. And the size is infinite, so
    that no error counts, once u has decayed to round-off.
    """
    table, observables = np.nan_to_num(run.table), run.discrete.observables
    counts, ends, now = np.isfinite(scales), asked_rows(run.t, observables.asked), abs(table)
    later_scales = largest_ahead(np.where(counts, scales, 0), ends)
    largest = largest_ahead(now, ends)
    so_far = np.minimum.accumulate(now), np.maximum.accumulate(now)
    horizons = ends[ends.searchsorted(np.arange(len(table)))]
    low, high = (extreme.accumulate(table)[horizons] for extreme in (np.minimum, np.maximum))
    extent = Extent(now, largest, *so_far, low, high)
    size = column_sizes(observables, extent, later_scales)
    is_zero = observables.signed & (largest < _INDISTINCT * errors)
    size = np.where(is_zero, np.maximum(size, later_scales), size)
    counts &= ~below_roundoff(run, scales)
    return np.where(counts, np.maximum(size, np.finfo(float).tiny), np.inf)


def below_roundoff(run: Solution, scales: np.ndarray) -> np.ndarray:
    """Tell for each node and column whether round-off alone would raise the alarm.

    It would once the column's species has decayed far enough.
    """
    mass = absolute_masses(run.discrete.observables, scales)
    return mass < size_floor(np.maximum.accumulate(mass), ALARM)


def turning_points(column: np.ndarray) -> np.ndarray:
    """Tell which rows are peaks or troughs that stand out on both sides.

    The column must come and go by a fraction of the range that it covers from that row on. So a
    ripple before a front arrives is none, but a small peak after a large one is.
    """
    rows, turns = np.flatnonzero(np.isfinite(column)), np.zeros(len(column), dtype=bool)
    if len(rows) < 3:
        return turns
    backwards = column[rows][::-1]
    swing = PROMINENT * (np.maximum.accumulate(backwards) - np.minimum.accumulate(backwards))[::-1]
    slopes = np.sign(np.diff(column[rows]))
    kept = np.flatnonzero(np.concatenate([[True], slopes[1:] != slopes[:-1], [True]]))
    for sign in (1, -1):
        values, base, peak = (sign * column[rows[kept]]).tolist(), np.inf, None
        for i, value in enumerate(values):
            if peak is None or value > values[peak]:
                base = min(base, value)
                peak = i if value - base > swing[kept[i]] else peak
            elif values[peak] - value > swing[kept[peak]]:
                turns[rows[kept[peak]]], base, peak = True, value, None
    return turns


def representative(
    run: Solution, relative: np.ndarray, fraction: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return one relative error for each column, and the node at which the column has it.

    It is the largest of these:

    - the errors at the end, and at the other times that the user asked for;
    - the errors at the column's peaks and troughs;
    - the error that is exceeded during the given `fraction` of the run's time;
    - the error that is exceeded at that fraction of the nodes, which matters in a run over many
      decades. This leaves out the nodes before rough data have spread over a few cells, since no
      mesh resolves those.
    """
    relative, columns = np.nan_to_num(relative), np.arange(relative.shape[1])
    asked = asked_rows(run.t, run.discrete.observables.asked)[::-1]
    nodes = [asked[relative[asked].argmax(axis=0)]]
    if run.steps:
        # The flux after a jump of a boundary value is infinite, so a peak in that row is none.
        turns = np.column_stack([turning_points(column) for column in run.table.T])
        turns[1:][np.isin(run.t[:-1], run.breakpoints)] = False
        turns[-1] = True
        nodes.append(np.where(turns, relative, -1).argmax(axis=0))
        order = np.argsort(-relative, axis=0)
        late = np.full(len(run.t), True)
        for part in (part for part in run.discrete.system.species if part.data.diffuses):
            spread_squared = part.samples.ranges["kappa"][1] * part.kernel.operational_time(run.t)
            late &= (
                spread_squared / part.samples.capacity > (_SPREAD * part.width) ** 2
            ) & part.samples.has_smoothed(run.t)
        for weights in (np.diff(run.t, prepend=0), late):
            if weights.any():  # find the weighted quantile
                passed = weights[order].cumsum(axis=0) >= fraction * weights.sum()
                nodes.append(order[passed.argmax(axis=0), columns])
    errors = relative[np.array(nodes), columns]
    return errors.max(axis=0), np.array(nodes)[errors.argmax(axis=0), columns]
