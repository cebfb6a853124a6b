"""Errors relative to the size of their columns, and one figure for each column's whole run."""

import numpy as np

from fracfp.accuracy.solutions import Solution

DROWNED = 1e-12  # of the greatest ∫|u|: from here on u is round-off
_SPREAD = 0.05  # of the domain's width: how far diffusion must have reached for a node to count
_CROSSING = 1e-2  # of its range: how far a column must go both ways, to change sign
_INDISTINCT = 3  # errors from 0, within which a column may well be 0


def sizes(run: Solution, errors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """What each column's error is measured against, by node.

    That is the greatest value from then on: its own in a tail, and the one that it will reach
    while it rises. For a column that changes sign, it is how far the column moves. One that
    cannot be told from 0, as by symmetry, has its scale instead.
    """
    table, signed = np.nan_to_num(run.table), run.discrete.observables.signed
    ahead, moves = _ahead(abs(table)), np.ptp(table, axis=0)
    crosses = signed & (np.minimum(-table.min(axis=0), table.max(axis=0)) > _CROSSING * moves)
    size = np.where(crosses, moves, ahead)
    least = np.where(signed & (size < _INDISTINCT * errors), 1, run.discrete.observables.least)
    counts = np.isfinite(scales)
    size = np.where(counts, np.fmax(size, least * _ahead(np.where(counts, scales, 0))), np.inf)
    return np.where(drowned(scales)[:, None], np.inf, np.maximum(size, np.finfo(float).tiny))


def _ahead(rows: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(rows[::-1])[::-1]


def drowned(scales: np.ndarray) -> np.ndarray:
    """At which nodes u has decayed to round-off. The scale of the mass is ∫|u|."""
    return scales[:, 1] < DROWNED * np.maximum.accumulate(scales[:, 1])


def levels(run: Solution, relative: np.ndarray, part: float) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the error that it passes at the end or over this `part` of the run; and
    the node at which it has that error.

    A part counts in time, and also in nodes, which follow a run over many decades. Early nodes,
    before rough data have spread over a few cells and some way into the domain, count in time
    alone.
    """
    relative, count = np.nan_to_num(relative), relative.shape[1]
    nodes = [np.full(count, run.steps)]
    if run.steps:
        order = np.argsort(-relative, axis=0)
        system, samples = run.discrete.setup.system, run.discrete.setup.samples
        kappa = samples.ranges["kappa"][1]
        spread = kappa * system.kernel.clock(run.t) > (_SPREAD * system.width) ** 2
        for weights in (np.diff(run.t, prepend=0), spread & samples.has_smoothed(run.t)):
            if weights.any():
                passed = weights[order].cumsum(axis=0) >= part * weights.sum()
                nodes.append(order[passed.argmax(axis=0), np.arange(count)])
    found = relative[np.array(nodes), np.arange(count)]
    return found.max(axis=0), np.array(nodes)[found.argmax(axis=0), np.arange(count)]
