"""Placing the nodes of a fixed time grid, and interpolating between them.

In this module `breakpoints` are t = 0, the times at which the data jump, and the end.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil, log

import numpy as np

SHORTEST_STEP = 1e-280  # which leaves room for quadrature points below it, before floats underflow
# The grading after a jump; u then changes like t^(3/4) at worst, and 2 / (3/4) = 8/3.
_AFTER_BREAKPOINT = 8 / 3
# Data whose phase advances by this much deserve as many nodes as the whole graded grid.
_RADIANS = 12
_POWER = 3  # grading alone follows data that vary no faster than this power of t
# Extra nodes begin this many times earlier than they must, so that they set in gradually.
_LEAD = 10
_MOST_CROWDING = 3  # the extra nodes are at most this many times the graded ones
_CROWDING_POINTS = 200  # the points in the table that `crowding` returns
_MOST_SWING = 6  # the largest Lebesgue constant at which a cubic is still used to interpolate


def auto_grading(exponent: float, end: float, steps: int) -> float:
    """Return 3 / exponent, or the steepest grading whose first step floating point can
    still hold.
    """
    return min(3 / exponent, (log(end) - log(SHORTEST_STEP)) / log(2 * steps))


def crowding(times: np.ndarray, frequencies: np.ndarray, end: float, grading: float) -> list:
    """Find where varying data need more nodes than the grading gives them.

    `frequencies` holds the data's angular frequency between each two of the `times`. A graded grid
    is evenly spaced in σ = (t / end)^(1 / grading). A crowded one is evenly spaced in σ + c(σ),
    where c grows with the phase of the data wherever that outruns σ. Return a table of σ and c, or
    an empty list if no extra nodes are needed.
    """
    sigma = (times / end) ** (1 / grading)
    phase, graded = frequencies * np.diff(times), _RADIANS * np.diff(sigma)
    starved = phase - _POWER * np.diff(np.log(times)) > graded
    if not starved.any():
        return []
    more = np.maximum(phase - graded, 0) / _RADIANS * (times[1:] > times[1:][starved][0] / _LEAD)
    c = np.append(0, more.cumsum()) * min(1, _MOST_CROWDING / more.sum())
    points = np.interp(np.linspace(0, 1 + c[-1], _CROWDING_POINTS), sigma + c, sigma)
    points = np.union1d([0, *sigma[[more.nonzero()[0][0], more.nonzero()[0][-1] + 1]], 1], points)
    return [points.tolist(), np.interp(points, sigma, c).tolist()]


def graded(
    breakpoints: np.ndarray, steps: int, grading: float, crowding: Sequence = ()
) -> np.ndarray:
    """Return nodes that are graded towards t = 0, and graded again after each later breakpoint."""
    end, (sigma, c) = breakpoints[-1], np.array(crowding or [[0, 1], [0, 0]], dtype=float)
    s = (breakpoints / end) ** (1 / grading)
    s += np.interp(s, sigma, c)
    powers = np.where(breakpoints[:-1] > 0, _AFTER_BREAKPOINT, 1)
    shares = np.append(0, np.cumsum(np.diff(s) * powers))
    counts = 1 + np.diff(np.round((steps - len(powers)) * shares / shares[-1])).astype(int)

    pieces = [np.zeros(1)]
    for i, (count, power) in enumerate(zip(counts, powers, strict=True)):
        inner = s[i] + (s[i + 1] - s[i]) * (np.arange(1, count) / count) ** power
        pieces += [end * np.interp(inner, sigma + c, sigma) ** grading, breakpoints[[i + 1]]]
    return np.concatenate(pieces)


def with_stops(nodes: np.ndarray, breakpoints: np.ndarray, stops: Sequence[float]) -> np.ndarray:
    """Replace the nearest node by each stop. Breakpoints stay, so a stop beside one is added."""
    if not len(stops):
        return nodes
    nearest = np.rint(np.interp(stops, nodes, np.arange(len(nodes)))).astype(int)
    return np.union1d(np.delete(nodes, nearest), [*breakpoints, *stops])


def resampled(nodes: np.ndarray, breakpoints: np.ndarray, ratio: float) -> np.ndarray:
    """Return a grid with about `ratio` times as many steps, similar spacing and the same
    breakpoints.

    All the other nodes are new, so the two grids do not sample periodic data at the same phases.
    """
    pieces, ends = [nodes[:1]], nodes.searchsorted(breakpoints)
    for first, last in pairwise(ends):
        n, start = last - first, nodes[first]
        count = ceil(ratio * n) if ratio > 1 else max(round(ratio * n), 1)
        # Interpolate log time against log index, which is exact for a graded grid.
        index, since = np.log(np.arange(1, n + 1)), np.log(nodes[first + 1 : last + 1] - start)
        wanted = np.log(np.arange(1, count) * n / count)
        power = max(1, (since[1] - since[0]) / index[1]) if n > 1 else 1
        inner = start + np.exp(np.interp(wanted, index, since) + power * np.minimum(wanted, 0))
        inner = inner[(inner - start > max(SHORTEST_STEP, 1e-14 * start)) & (inner < nodes[last])]
        pieces += [np.unique(inner), nodes[[last]]]
    return np.concatenate(pieces)


def interpolated(
    nodes: np.ndarray, values: np.ndarray, breakpoints: np.ndarray, exponent: float, t: np.ndarray
) -> np.ndarray:
    """Interpolate the rows of `values` from the nodes to the times t."""
    stencil, weights = stencils(nodes, breakpoints, exponent, t)
    terms = np.where(weights[..., None] != 0, values[stencil], 0)
    return np.einsum("tk,tkc->tc", weights, terms)


def stencils(
    nodes: np.ndarray, breakpoints: np.ndarray, exponent: float, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each time t, return the numbers of four nodes, and their weights in a local cubic.

    Linear interpolation would add an error as large as the scheme's own. No stencil crosses a
    breakpoint. Before the first jump the cubics are in t^exponent, in which u is smooth.
    """
    ends = nodes.searchsorted(breakpoints)
    piece = (breakpoints.searchsorted(t) - 1).clip(0, len(breakpoints) - 2)
    first, last, start = ends[piece, None], ends[piece + 1, None], breakpoints[piece, None]
    step = (nodes.searchsorted(t) - 1)[:, None].clip(first, last - 1)
    stencil = np.maximum(np.minimum(step - 1, last - 3), first) + np.arange(4)
    used, stencil = stencil <= last, np.minimum(stencil, last)
    power = np.where(start == 0, exponent, 1)
    at, wanted = (nodes[stencil] - start) ** power, (t[:, None] - start) ** power

    weights = used.astype(float)
    with np.errstate(all="ignore"):
        for k in range(4):
            other = used[:, [k]] & (np.arange(4) != k) & used
            weights *= np.where(other, (wanted - at[:, [k]]) / (at - at[:, [k]]), 1)
        # Nodes that crowd at one end of a stencil make a cubic overshoot, so use a line there.
        low, high = ((nodes[step + k] - start) ** power for k in (0, 1))
        share = np.nan_to_num((wanted - low) / (high - low))
    chord = (stencil == step) * (1 - share) + (stencil == step + 1) * used * share
    return stencil, np.where(abs(weights).sum(axis=1, keepdims=True) < _MOST_SWING, weights, chord)
