"""The error of a quadrature rule over a mesh, by adaptive quadrature with interval bounds.

Ordinary adaptive quadrature compares two rules, and so misses a feature that lies between the
points of both. Here a piece (a cell or a facet, or a part of one) is also bounded by interval
arithmetic. It is uncertain if the function may jump in it, if the bounds reach far beyond the
sampled values, or if the samples are far from linear.

Uncertain pieces are bisected level by level, and the changes of the integral are added up. If there
are too many, only a random subset goes on, with weights that keep the sum unbiased (importance
sampling). So a thin layer is reached at a bounded cost, though the sampling error grows with each
level: in 2D, a layer a million times thinner than a cell may be misjudged by a factor of 2. Nothing
here is collective.
"""

from dataclasses import dataclass

import basix
import numpy as np

from fracfp.accuracy.densities import Density
from fracfp.coefficients.sampling import chunks
from fracfp.coefficients.sequences import scatter
from fracfp.domain.lattice import children, inner_order, lagrange

_MOST_PIECES = 4000  # at each level, which leaves a sampling error of a few percent
_MOST_LEVELS = 40  # which reach 1e-12 of a cell
_CERTAIN = 2e-5  # the search ends when the uncertainty is below this fraction of the integral
_INSIDE = 1e-9  # pieces shrink by this fraction, so that a jump on the edge of one lies outside it
# Bounds reveal a hidden feature if they pass the samples by this many times the samples' range.
# Interval arithmetic overestimates by a small factor in any case.
_HIDDEN = 4
# A rule has missed a feature if it sees less than this fraction of the samples' range.
_GLIMPSE = 0.05
# A piece is far from linear if its centre is off by this fraction of the samples' range.
_BENT = 0.2
_UNBOUNDED = 100  # an infinite bound is replaced by this many times the largest sample


@dataclass(frozen=True)
class Pieces:
    """Cells or facets of one `shape`.

    Attributes:
        x: The points of the mesh.
        nodes: For each piece, the indices of its vertices among those points.
        cells: For each piece, the cell that it is or belongs to.
    """

    shape: str
    x: np.ndarray
    nodes: np.ndarray
    cells: np.ndarray


def missed_integral(
    density: Density, pieces: Pieces, degree: int
) -> tuple[float, float, np.ndarray]:
    """Integrate |density| over the pieces, and compare that with the rule of this degree.

    Return the true integral minus the one that the solver finds, the true integral, and the
    uncertainty of each piece before any bisection.
    """
    count = len(pieces.nodes)
    sizes, means, uncertainty = np.zeros((3, count))
    for some in chunks(np.arange(count)):
        corners = pieces.x[pieces.nodes[some]]
        sizes[some] = _measures(pieces.shape, corners)
        means[some], uncertainty[some], _ = _examine(density, corners, some, pieces.cells[some])
    uncertainty *= sizes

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

    roots, weight = _sample(uncertainty, most)
    corners, size = pieces.x[pieces.nodes[roots]], sizes[roots] * weight
    values = at_points(corners, roots)
    rule = values @ weights
    missed = size @ (rule - density.as_assembled(values, weights, roots))
    whole = max(means @ sizes + size @ (rule - means[roots]), 0.0)
    left = uncertainty.sum()
    for _ in range(_MOST_LEVELS):
        if left <= _CERTAIN * whole:
            break
        corners = _within(to_children, corners).reshape(-1, *corners.shape[1:])
        before, roots = size * rule, np.repeat(roots, len(halves))
        size = np.repeat(size, len(halves)) / len(halves)
        rule = (values := at_points(corners, roots)) @ weights
        change = (size * rule).reshape(-1, len(halves)).sum(axis=1) - before
        missed, whole = missed + change.sum(), whole + change.sum()
        _, width, sampled_range = _examine(density, corners, roots, pieces.cells[roots])
        # If the rule has seen all that the samples have, its last change bounds what is left.
        remaining = np.where(
            np.ptp(values, axis=1) >= _GLIMPSE * sampled_range,
            np.minimum(size * width, np.repeat(abs(change), len(halves)) / len(halves)),
            size * width,
        )
        kept, weight = _sample(remaining, most)
        corners, roots, rule, size = corners[kept], roots[kept], rule[kept], size[kept] * weight
        left = remaining.sum()
    return float(missed), float(whole), uncertainty


def _within(weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return weighted means of the corners. A coordinate that all corners share is kept exactly."""
    return corners[:, :1] + weights @ (corners - corners[:, :1])


def _examine(
    density: Density, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sample and bound the density on each piece, and return three arrays.

    They are |density| at the centre; the width of the bounds if the piece is uncertain, and else 0;
    and the range of the samples of |density|, or infinity if the bounds show more than the samples.
    """
    x = np.ascontiguousarray(corners.T)
    centre = x[:, :1] + (x - x[:, :1]).mean(axis=1, keepdims=True)
    x = np.concatenate([centre, x + _INSIDE * (centre - x)], axis=1)
    values = np.nan_to_num(density.values(x.swapaxes(1, 2), roots, cells).T, posinf=0)
    least, most = values.min(axis=0), values.max(axis=0)
    size = np.maximum(most, -least)
    low, high, may_jump = density.bounds(x[:, 1:], roots, cells)
    width = np.where(np.isfinite(high - low), high - low, _UNBOUNDED * (size + (size == 0)))
    hidden = np.maximum(high - most, least - low) > _HIDDEN * (most - least)
    bent = abs(values[0] - values[1:].mean(axis=0)) > _BENT * (most - least)
    sampled_range = np.where(may_jump | hidden, np.inf, np.ptp(abs(values), axis=0))
    return abs(values[0]), np.where(may_jump | hidden | bent, width, 0), sampled_range


def _sample(uncertainty: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose about `most` pieces, each with a probability in proportion to its uncertainty.

    Return their indices and their weights, which are the inverse probabilities.
    """
    chance = np.sign(uncertainty)
    if np.count_nonzero(uncertainty) > most:
        chance = np.minimum(1, most * (uncertainty / uncertainty.sum()))
    kept = np.flatnonzero(scatter(np.arange(1, len(uncertainty) + 1) ** 2 % 10**9) < chance)
    return kept, 1 / chance[kept]


def _measures(shape: str, corners: np.ndarray) -> np.ndarray:
    """Return each piece's measure up to a common factor, from its Jacobian at the centre."""
    centre = basix.geometry(basix.CellType[shape]).mean(axis=0, keepdims=True)
    axes = lagrange(shape, 1).tabulate(1, centre)[1:, 0, :, 0] @ (corners - corners[:, :1])
    if axes.shape[1] == 1:
        return np.linalg.norm(axes[:, 0], axis=1)
    normal = np.cross(axes[:, 0], axes[:, 1])
    return (
        np.linalg.norm(normal, axis=1) if axes.shape[1] == 2 else abs(np.vecdot(normal, axes[:, 2]))
    )
