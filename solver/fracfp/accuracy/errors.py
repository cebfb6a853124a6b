"""Errors by Richardson's argument: from the difference of two solutions, and the order."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fracfp.accuracy.solutions import Solution

# Halving the cells divides an error by 2 at a corner or a front, by 4 at degree 1 where u is
# smooth, and by more at higher degrees. These lie between, and are off by less than 2 for any.
_GAIN = {1: 3.3, 2: 5.0, 3: 6.0}
_LEAST_GAIN = 2.0
_ZIGZAG = 4  # successive changes of alternating sign, which no resolved solution shows


@dataclass(frozen=True)
class Part:
    """The absolute errors that the steps cause, or the cells.

    Attributes:
        t, columns: Nodes, and at each the error of each column. NaN is not measured.
        u: The error of U at the end, in L2.
        scales: The columns' scales at those nodes.
    """

    t: np.ndarray
    columns: np.ndarray
    u: float
    scales: np.ndarray

    def at(self, t: np.ndarray) -> "Part":
        if np.array_equal(t, self.t):
            return self
        return replace(
            self,
            t=t,
            columns=_chords(t, self.t, self.columns),
            scales=_chords(t, self.t, self.scales),
        )


def in_time(run: Solution, base: Solution, other: Solution) -> Part:
    """`base` has the run's nodes, and `other` has the mesh of `base`. The order is 2."""
    factor = 1 / abs(1 - (base.steps / other.steps) ** 2)
    assert other.scales is not None
    columns = np.fmax(factor * abs(other.at(run.t) - base.table), _ringing(run))
    columns[0] = 0
    u = factor * base.norm(base.difference(other))
    return Part(run.t, columns, u, _chords(run.t, other.t, other.scales))


def by_finer(base: Solution, finer: Solution) -> Part:
    """The error in space of `base`, from the same steps on cells half as large."""
    factor = 1 / (1 - 1 / _GAIN[base.discrete.setup.method.degree])
    assert finer.scales is not None
    u = factor * finer.norm(finer.difference(base))
    return Part(base.t, factor * _distance(finer, base), u, finer.scales)


def by_coarser(base: Solution, coarser: Solution, coarsest: Solution | None) -> Part:
    """The same from cells twice as large. A third mesh shows each column's order."""
    degree, change = base.discrete.setup.method.degree, _distance(coarser, base)
    gain = np.full(change.shape[1], _GAIN[degree])
    if coarsest:
        before, late = _distance(coarsest, coarser), slice(len(change) // 2, None)
        with np.errstate(all="ignore"):
            observed = before[late].mean(axis=0) / change[late].mean(axis=0)
        gain = np.where(np.isfinite(observed), observed, gain).clip(_LEAST_GAIN, 4**degree)
    assert coarser.scales is not None
    u = base.norm(base.difference(coarser)) / (_GAIN[degree] - 1)
    return Part(base.t, change / (gain - 1), u, coarser.scales)


def carried(part: Part, base: Solution, run: Solution) -> Part:
    """An error in space, from the nodes of `base` to those of the run.

    Long steps can leave a tail far above the run's, and its error then shrinks with it.
    """
    if base is run:
        return part
    part = part.at(run.t)
    with np.errstate(all="ignore"):
        shrink = np.fmin(1, abs(run.table) / _chords(run.t, base.t, abs(base.table)))
    shrink = np.where(run.discrete.observables.signed, 1, shrink)
    sizes = run.norm(run.U), base.norm(base.U)
    return replace(
        part, columns=part.columns * shrink, u=part.u * min(1, sizes[0] / (sizes[1] or 1))
    )


def _distance(a: Solution, b: Solution) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a steady state has t = inf
        return abs(a.table - b.table)


def _ringing(run: Solution) -> np.ndarray:
    """Half the swing of a column that alternates from step to step. A check may ring alike."""
    errors = np.where(np.isnan(run.table), np.nan, 0)
    if run.steps >= _ZIGZAG:
        changes = sliding_window_view(np.diff(run.table, axis=0), _ZIGZAG, axis=0)
        alternates = (np.sign(changes[..., 1:]) * np.sign(changes[..., :-1]) < 0).all(axis=2)
        corner = sliding_window_view(np.isin(run.t[1:-1], run.corners), _ZIGZAG - 1).any(axis=1)
        errors[_ZIGZAG:] += np.where(alternates & ~corner[:, None], abs(changes).min(axis=2) / 2, 0)
    return errors


def _chords(t: np.ndarray, nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.column_stack([np.interp(t, nodes, column) for column in rows.T])
