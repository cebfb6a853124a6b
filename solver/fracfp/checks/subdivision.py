"""The error of a quadrature rule over the cells of a mesh, by subdividing where bounds leave doubt.

A piece is in doubt if the density may jump in it, if its bounds pass its samples by far more than
the samples differ, or if it is far from linear. Such pieces are divided, level by level, and what
the children's rule finds beyond the parent's is added up. Where there are too many, a weighted
sample of them goes on, so a layer of any thinness is reached at a bounded cost.
"""

from dataclasses import dataclass

import basix
import numpy as np

from fracfp.checks.densities import Density
from fracfp.coefficients.sampling import chunks
from fracfp.coefficients.sequences import scatter
from fracfp.domain.lattice import children, inner_order, lagrange

_MOST_PIECES = 4000  # made at each level, which leaves a sampling error of a few percent
_MOST_LEVELS = 40  # of halving: 1e-12 of a cell
_CERTAIN = 2e-5  # of the integral: doubt that is left alone
_INSIDE = 1e-9  # how far a piece shrinks, so that a jump on its edge is outside it
_HIDDEN = 4  # times the samples' range: bounds overstate by a few, and less matters little
_GLIMPSE = 0.05  # of the samples' range: a rule that sees less has stepped over what they hit
_BENT = 0.2  # of the samples' range: a centre this far from the corners' mean is far from linear
_UNBOUNDED = 100  # times the samples: what stands for an infinite bound


@dataclass(frozen=True)
class Pieces:
    """Cells or facets of one `shape`: their corner `nodes` among the points x, and their cells."""

    shape: str
    x: np.ndarray
    nodes: np.ndarray
    cells: np.ndarray


def missed_integral(
    density: Density, pieces: Pieces, degree: int
) -> tuple[float, float, np.ndarray]:
    """What the rule of this degree misses, the true integral, and each piece's doubt."""
    count = len(pieces.nodes)
    sizes, means, doubt = np.zeros((3, count))
    for some in chunks(np.arange(count)):
        corners = pieces.x[pieces.nodes[some]]
        sizes[some] = _measures(pieces.shape, corners)
        means[some], doubt[some], _ = _look(density, corners, some, pieces.cells[some])
    doubt *= sizes

    linear = lagrange(pieces.shape, 1)
    degree = inner_order(pieces.shape, degree)
    points, weights = basix.make_quadrature(basix.CellType[pieces.shape], degree)
    to_points, weights = linear.tabulate(0, points)[0, :, :, 0], weights / weights.sum()
    halves = children(pieces.shape, 2)
    to_children = linear.tabulate(0, halves.reshape(-1, halves.shape[2]))[0, :, :, 0]

    most = _MOST_PIECES // len(halves)

    def at_points(corners: np.ndarray, roots: np.ndarray) -> np.ndarray:
        x = np.moveaxis(_within(to_points, corners), 2, 0)
        return np.nan_to_num(abs(density.values(x, roots, pieces.cells[roots])), posinf=0)

    roots, weight = _sample(doubt, most)
    corners, size = pieces.x[pieces.nodes[roots]], sizes[roots] * weight
    values = at_points(corners, roots)
    rule = values @ weights
    missed = size @ (rule - density.as_solved(values, weights, roots))
    whole = max(means @ sizes + size @ (rule - means[roots]), 0.0)
    left = doubt.sum()
    for _ in range(_MOST_LEVELS):
        if left <= _CERTAIN * whole:
            break
        corners = _within(to_children, corners).reshape(-1, *corners.shape[1:])
        before, roots = size * rule, np.repeat(roots, len(halves))
        size = np.repeat(size, len(halves)) / len(halves)
        rule = (values := at_points(corners, roots)) @ weights
        change = (size * rule).reshape(-1, len(halves)).sum(axis=1) - before
        missed, whole = missed + change.sum(), whole + change.sum()
        _, width, shown = _look(density, corners, roots, pieces.cells[roots])
        # Where the rule's points show all that there is, its own change bounds what is left.
        doubts = np.where(
            np.ptp(values, axis=1) >= _GLIMPSE * shown,
            np.minimum(size * width, np.repeat(abs(change), len(halves)) / len(halves)),
            size * width,
        )
        kept, weight = _sample(doubts, most)
        corners, roots, rule, size = corners[kept], roots[kept], rule[kept], size[kept] * weight
        left = doubts.sum()
    return float(missed), float(whole), doubt


def _within(weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Weighted means of the corners, which keep a coordinate that they share to the last bit."""
    return corners[:, :1] + weights @ (corners - corners[:, :1])


def _look(
    density: Density, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The magnitude at each piece's centre; the width of its bounds, if it is in doubt; and
    the range of its samples' magnitudes, which is infinite unless they show all that is in it."""
    x = np.ascontiguousarray(corners.T)
    centre = x[:, :1] + (x - x[:, :1]).mean(axis=1, keepdims=True)
    x = np.concatenate([centre, x + _INSIDE * (centre - x)], axis=1)
    values = np.nan_to_num(density.values(x.swapaxes(1, 2), roots, cells).T, posinf=0)
    least, most = values.min(axis=0), values.max(axis=0)
    size = np.maximum(most, -least)
    low, high, broken = density.bounds(x[:, 1:], roots, cells)
    width = np.where(np.isfinite(high - low), high - low, _UNBOUNDED * (size + (size == 0)))
    hidden = np.maximum(high - most, least - low) > _HIDDEN * (most - least)
    bent = abs(values[0] - values[1:].mean(axis=0)) > _BENT * (most - least)
    shown = np.where(broken | hidden, np.inf, np.ptp(abs(values), axis=0))
    return abs(values[0]), np.where(broken | hidden | bent, width, 0), shown


def _sample(doubt: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Pieces, chosen with a chance that follows their doubt; and the inverse of that chance."""
    chance = np.sign(doubt)
    if np.count_nonzero(doubt) > most:
        chance = np.minimum(1, most * (doubt / doubt.sum()))
    kept = np.flatnonzero(scatter(np.arange(1, len(doubt) + 1) ** 2 % 10**9) < chance)
    return kept, 1 / chance[kept]


def _measures(shape: str, corners: np.ndarray) -> np.ndarray:
    """Up to a common factor, from the Jacobian at the centre."""
    centre = basix.geometry(basix.CellType[shape]).mean(axis=0, keepdims=True)
    axes = lagrange(shape, 1).tabulate(1, centre)[1:, 0, :, 0] @ (corners - corners[:, :1])
    if axes.shape[1] == 1:
        return np.linalg.norm(axes[:, 0], axis=1)
    normal = np.cross(axes[:, 0], axes[:, 1])
    return (
        np.linalg.norm(normal, axis=1) if axes.shape[1] == 2 else abs(np.vecdot(normal, axes[:, 2]))
    )
