"""Richardson's error estimate, from two solutions that differ in their steps or in their cells.

If the error of a second solution is q times that of the first, then the first is in error by

    |first − second| / |1 − q|.

In time, q follows from the scheme's second order. In space the order depends on how smooth u is,
so q is a compromise or is observed from a third mesh. All functions are collective.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fracfp.accuracy.solutions import Solution

# By degree, the factor by which halving the cells is assumed to reduce the error. The true factor
# lies between 2, at a corner or a front, and 4^degree. Over that range the estimate from a finer
# mesh is off by less than a factor of 2.
REDUCTION = {1: 3.3, 2: 5.0, 3: 6.0}
_ALTERNATIONS = 4  # this many successive changes of alternating sign count as an oscillation


@dataclass(frozen=True)
class Errors:
    """The absolute errors that come from one source: either the time steps or the cells.

    Attributes:
        t: The time nodes.
        columns: The error of each observable at each node, or NaN where it is not known.
        u: The L2 error of each species at the end.
        scales: The natural scale of each observable at each node.
    """

    t: np.ndarray
    columns: np.ndarray
    u: np.ndarray
    scales: np.ndarray


def in_time(run: Solution, base: Solution, other: Solution) -> Errors:
    """Estimate the run's error in time from two solutions on one mesh, which need not be its own.

    `base` has the run's steps, and `other` has more or fewer.
    """
    factor = 1 / abs(1 - (base.steps / other.steps) ** 2)
    assert other.scales is not None
    columns = np.fmax(factor * abs(other.at(run.t) - base.table), _oscillation(run))
    columns[0] = 0 * run.table[0]  # which keeps a NaN
    u = factor * base.norm(base.difference(other))
    return Errors(run.t, columns, u, _interpolate(run.t, other.t, other.scales))


def from_finer(base: Solution, finer: Solution) -> Errors:
    """Estimate the error in space of `base`, from the same steps on cells half as large."""
    factor = 1 / (1 - 1 / REDUCTION[base.discrete.setup.method.degree])
    assert finer.scales is not None
    u = factor * finer.norm(finer.difference(base))
    return Errors(base.t, factor * _distance(finer, base), u, finer.scales)


def from_coarser(base: Solution, coarser: Solution, coarsest: Solution | None) -> Errors:
    """Estimate the error in space of `base`, from the same steps on cells twice as large.

    This is far more sensitive to q than `from_finer` is. So if there is a solution on cells four
    times as large, each column's q is observed from the three, over the second half of the nodes.
    """
    degree, change = base.discrete.setup.method.degree, _distance(coarser, base)
    q = np.full(change.shape[1], REDUCTION[degree])
    if coarsest:
        before, late = _distance(coarsest, coarser), slice(len(change) // 2, None)
        with np.errstate(all="ignore"):
            observed = before[late].mean(axis=0) / change[late].mean(axis=0)
        q = np.where(np.isfinite(observed), observed, q).clip(2, 4**degree)
    assert coarser.scales is not None
    u = base.norm(base.difference(coarser)) / (REDUCTION[degree] - 1)
    return Errors(base.t, change / (q - 1), u, coarser.scales)


def distance(run: Solution, again: Solution) -> Errors:
    """Return the difference of two solutions that have the same steps and the same mesh."""
    assert again.scales is not None
    return Errors(run.t, _distance(run, again), run.norm(run.difference(again)), again.scales)


def on_nodes_of(run: Solution, errors: Errors, base: Solution) -> Errors:
    """Transfer an error in space from `base`, which has the run's mesh but other steps, to the run.

    Long steps can leave a decaying tail far above its true value, and the error with it. So where a
    column of one sign is smaller in the run than in `base`, its error is reduced in proportion.
    """
    if base is run:
        return errors
    columns, scales, base_values = (
        _interpolate(run.t, base.t, rows)
        for rows in (errors.columns, errors.scales, abs(base.table))
    )
    with np.errstate(all="ignore"):
        ratio = np.fmin(1, abs(run.table) / base_values)
    columns = columns * np.where(run.discrete.observables.signed, 1, ratio)
    now, before = run.norm(run.U), base.norm(base.U)
    u = errors.u * np.minimum(1, now / np.where(before, before, 1))
    return replace(errors, t=run.t, columns=columns, u=u, scales=scales)


def _distance(a: Solution, b: Solution) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a steady state has t = inf
        return abs(a.table - b.table)


def _oscillation(run: Solution) -> np.ndarray:
    """Return the amplitude of each column wherever it goes up and down from step to step.

    Like Crank–Nicolson, the scheme hardly damps stiff modes, and reverses their sign at each step.
    A second solution can do just the same, so the difference of the two would not show this error.
    """
    errors = np.where(np.isnan(run.table), np.nan, 0)
    if run.steps >= _ALTERNATIONS:
        changes = sliding_window_view(np.diff(run.table, axis=0), _ALTERNATIONS, axis=0)
        alternates = (np.sign(changes[..., 1:]) * np.sign(changes[..., :-1]) < 0).all(axis=2)
        jumps = np.isin(run.t[1:-1], run.breakpoints)  # at which the true solution may turn too
        alternates &= ~sliding_window_view(jumps, _ALTERNATIONS - 1).any(axis=1)[:, None]
        errors[_ALTERNATIONS:] += np.where(alternates, abs(changes).min(axis=2) / 2, 0)
    return errors


def _interpolate(t: np.ndarray, nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if np.array_equal(t, nodes):
        return rows
    with np.errstate(invalid="ignore"):
        # A column that has no value in the first row is continued from the second.
        rows = np.vstack([np.where(np.isnan(rows[0]), rows[1], rows[0]), rows[1:]])
        return np.column_stack([np.interp(t, nodes, column) for column in rows.T])
