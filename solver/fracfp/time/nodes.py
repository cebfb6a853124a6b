"""Where the nodes of a fixed grid lie. `corners` are 0, the data's jumps, and the end."""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil, log

import numpy as np

SHORTEST_STEP = 1e-280  # leaves room below it for quadrature, before floats underflow
_AFTER_BREAKPOINT = 8 / 3  # a jump in the flux makes U move like t^(3/4) at worst
_RADIANS = 12  # of the data's phase, which deserve as many nodes as the whole graded grid has
_POWER = 3  # data that vary no faster than this power of t are what grading is made for
_LEAD = 10  # crowding begins this many times earlier than it must, so that it sets in gently
_MOST_CROWDING = 3  # times those nodes, so that a quarter is left to follow the start
_CROWDING_POINTS = 200
_MOST_SWING = 6  # the sum of the magnitudes of a cubic's weights


def auto_grading(exponent: float, end: float, steps: int) -> float:
    """3 / exponent, or as near to that as floating point allows."""
    return min(3 / exponent, (log(end) - log(SHORTEST_STEP)) / log(2 * steps))


def crowding(times: np.ndarray, frequencies: np.ndarray, end: float, grading: float) -> list:
    """Where data that vary need more nodes than grading gives them.

    Nodes lie evenly in s = σ + c(σ), where σ = (t / end)^(1 / grading). This returns points σ, and
    c at them; or nothing, if c is 0.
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


def graded(corners: np.ndarray, steps: int, grading: float, crowding: Sequence = ()) -> np.ndarray:
    """Nodes that are graded towards 0, and again after each later corner."""
    end, (sigma, c) = corners[-1], np.array(crowding or [[0, 1], [0, 0]], dtype=float)
    s = (corners / end) ** (1 / grading)
    s += np.interp(s, sigma, c)
    powers = np.where(corners[:-1] > 0, _AFTER_BREAKPOINT, 1)
    shares = np.append(0, np.cumsum(np.diff(s) * powers))
    counts = 1 + np.diff(np.round((steps - len(powers)) * shares / shares[-1])).astype(int)

    pieces = [np.zeros(1)]
    for i, (count, power) in enumerate(zip(counts, powers, strict=True)):
        inner = s[i] + (s[i + 1] - s[i]) * (np.arange(1, count) / count) ** power
        pieces += [end * np.interp(inner, sigma + c, sigma) ** grading, corners[[i + 1]]]
    return np.concatenate(pieces)


def with_stops(nodes: np.ndarray, corners: np.ndarray, stops: Sequence[float]) -> np.ndarray:
    """Each stop takes the place of the nearest node, or joins it if that one must stay."""
    if not len(stops):
        return nodes
    nearest = np.rint(np.interp(stops, nodes, np.arange(len(nodes)))).astype(int)
    return np.union1d(np.delete(nodes, nearest), [*corners, *stops])


def resampled(nodes: np.ndarray, corners: np.ndarray, ratio: float) -> np.ndarray:
    """About `ratio` times as many steps, spaced alike, and with the same corners.

    Between corners the nodes are new, so what the given ones miss in step, these do not.
    """
    pieces, ends = [nodes[:1]], nodes.searchsorted(corners)
    for first, last in pairwise(ends):
        n, start = last - first, nodes[first]
        count = ceil(ratio * n) if ratio > 1 else max(round(ratio * n), 1)
        # A power of the index is a straight line between the logarithms, and goes on below 1.
        index, since = np.log(np.arange(1, n + 1)), np.log(nodes[first + 1 : last + 1] - start)
        wanted = np.log(np.arange(1, count) * n / count)
        power = max(1, (since[1] - since[0]) / index[1]) if n > 1 else 1
        inner = start + np.exp(np.interp(wanted, index, since) + power * np.minimum(wanted, 0))
        inner = inner[(inner - start > max(SHORTEST_STEP, 1e-14 * start)) & (inner < nodes[last])]
        pieces += [np.unique(inner), nodes[[last]]]
    return np.concatenate(pieces)


def interpolated(
    nodes: np.ndarray, values: np.ndarray, corners: np.ndarray, exponent: float, t: np.ndarray
) -> np.ndarray:
    """Rows of `values` at the times t, by cubics in the time since a corner to the `exponent`.

    Chords would err as much as the scheme does. No cubic reaches across a corner.
    """
    ends = nodes.searchsorted(corners)
    piece = (corners.searchsorted(t) - 1).clip(0, len(corners) - 2)
    first, last, start = ends[piece, None], ends[piece + 1, None], corners[piece, None]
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
        # Nodes that crowd at one end of a stencil make a cubic swing; a chord serves there.
        low, high = ((nodes[step + k] - start) ** power for k in (0, 1))
        share = np.nan_to_num((wanted - low) / (high - low))
    chord = (stencil == step) * (1 - share) + (stencil == step + 1) * used * share
    weights = np.where(abs(weights).sum(axis=1, keepdims=True) < _MOST_SWING, weights, chord)
    terms = np.where(weights[..., None] != 0, values[stencil], 0)
    return np.einsum("tk,tkc->tc", weights, terms)
