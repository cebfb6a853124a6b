"""The error of a quadrature rule over a mesh, by adaptive quadrature with interval bounds.

Ordinary adaptive quadrature compares two rules, and so misses a feature that lies between the
points of both. Here a piece (a cell or a facet, or a part of one) is also bounded by interval
arithmetic. It is uncertain if the function may jump in it, if the bounds reach far beyond the
sampled values, or if the samples are far from linear.

Uncertain pieces are bisected level by level, and the changes of the integral are added up. If there
are too many, only a random subset goes on, with weights that keep the sum unbiased (importance
sampling). So a thin layer is reached at a bounded cost, though the sampling error grows with each
level: in 2D, a layer a million times thinner than a cell may be misjudged by a factor of 2. The
random numbers come from the pieces' coordinates, so any number of ranks chooses the same pieces.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np

from fracfp.accuracy.densities import Density
from fracfp.base.parallel import Comm, shared_errors, total
from fracfp.coefficients.sampling import chunks
from fracfp.domain.lattice import children, inner_order, lagrange

# A level keeps enough pieces for a sampling error of this fraction of the integral, within limits.
_SAMPLING_ERROR, _PIECES = 1e-3, (1000, 20_000)
_SAMPLES = 200_000  # the samples over all pieces that stand in for the bounds of a NumPy function
_CHUNK = 4096  # the pieces that are examined at a time, which then fit in the cache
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

    @cached_property
    def sizes(self) -> np.ndarray:
        """The measure of each piece, up to a common factor."""
        some = (self.x[nodes] for nodes in chunks(self.nodes, _CHUNK))
        return np.concatenate([[], *(_measures(self.shape, corners) for corners in some)])


def missed_integral(
    comm: Comm, density: Density, pieces: Pieces, degree: int
) -> tuple[float, float, np.ndarray]:
    """Integrate |density| over the pieces, and compare that with the rule of this degree.

    Return the true integral minus the one that the solver finds, the true integral, and the
    uncertainty of each of this rank's pieces before any bisection. Collective.
    """
    count = len(pieces.nodes)
    sizes, (means, uncertainty) = pieces.sizes, np.zeros((2, count))
    each = _samples_each(comm, count)
    with shared_errors(comm):
        for some in chunks(np.arange(count), _CHUNK):
            corners, cells = pieces.x[pieces.nodes[some]], pieces.cells[some]
            means[some], uncertainty[some], _ = _examine(density, corners, some, cells, each)
    uncertainty *= sizes

    linear = lagrange(pieces.shape, 1)
    degree = inner_order(pieces.shape, degree)
    points, weights = basix.make_quadrature(basix.CellType[pieces.shape], degree)
    to_points, weights = linear.tabulate(0, points)[0, :, :, 0], weights / weights.sum()
    halves = children(pieces.shape, 2)
    to_children = linear.tabulate(0, halves.reshape(-1, halves.shape[2]))[0, :, :, 0]

    def at_points(corners: np.ndarray, roots: np.ndarray) -> np.ndarray:
        x = np.moveaxis(_within(to_points, corners), 2, 0)
        with shared_errors(comm):
            return np.nan_to_num(abs(density.values(x, roots, pieces.cells[roots])), posinf=0)

    roots = np.flatnonzero(uncertainty)
    corners = pieces.x[pieces.nodes[roots]]
    kept, weight, left = _sample(comm, corners, uncertainty[roots], total(comm, means @ sizes))
    corners, roots, size = corners[kept], roots[kept], sizes[roots[kept]] * weight
    values = at_points(corners, roots)
    rule = values @ weights
    missed = size @ (rule - density.as_assembled(values, weights, roots))
    missed, whole = total(comm, [missed, means @ sizes + size @ (rule - means[roots])])
    whole = max(whole, 0.0)
    for _ in range(_MOST_LEVELS):
        if left <= _CERTAIN * whole:
            break
        corners = _within(to_children, corners).reshape(-1, *corners.shape[1:])
        before, roots = size * rule, np.repeat(roots, len(halves))
        size = np.repeat(size, len(halves)) / len(halves)
        rule = (values := at_points(corners, roots)) @ weights
        change = (size * rule).reshape(-1, len(halves)).sum(axis=1) - before
        missed, whole = np.add([missed, whole], total(comm, change.sum()))
        each = _samples_each(comm, len(roots))
        with shared_errors(comm):
            _, width, sampled_range = _examine(density, corners, roots, pieces.cells[roots], each)
        # If the rule has seen all that the samples have, its last change bounds what is left.
        remaining = np.where(
            np.ptp(values, axis=1) >= _GLIMPSE * sampled_range,
            np.minimum(size * width, np.repeat(abs(change), len(halves)) / len(halves)),
            size * width,
        )
        kept, weight, left = _sample(comm, corners, remaining, whole)
        corners, roots, rule, size = corners[kept], roots[kept], rule[kept], size[kept] * weight
    return float(missed), float(whole), uncertainty


def _samples_each(comm: Comm, count: int) -> int:
    return int(np.clip(_SAMPLES / max(float(total(comm, count)), 1), 4, 200))


def _within(weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return weighted means of the corners. A coordinate that all corners share is kept exactly."""
    return corners[:, :1] + weights @ (corners - corners[:, :1])


def _examine(
    density: Density, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray, count: int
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
    low, high, may_jump = density.bounds(x[:, 1:], roots, cells, count)
    width = np.where(np.isfinite(high - low), high - low, _UNBOUNDED * (size + (size == 0)))
    hidden = np.maximum(high - most, least - low) > _HIDDEN * (most - least)
    bent = abs(values[0] - values[1:].mean(axis=0)) > _BENT * (most - least)
    sampled_range = np.where(may_jump | hidden, np.inf, np.ptp(abs(values), axis=0))
    return abs(values[0]), np.where(may_jump | hidden | bent, width, 0), sampled_range


def _sample(
    comm: Comm, corners: np.ndarray, uncertainty: np.ndarray, integral: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    """Choose pieces to bisect, each with a probability in proportion to its uncertainty.

    Return their indices, their weights, which are the inverse probabilities, and the sum of the
    uncertainties. Collective.
    """
    chance = np.sign(uncertainty)
    count, whole = total(comm, [chance.sum(), uncertainty.sum()])
    wanted = (whole / max(_SAMPLING_ERROR * integral, whole / _PIECES[1], 1e-300)) ** 2
    if count > (most := np.clip(wanted, *_PIECES) / corners.shape[1]):
        chance = np.minimum(1, most * (uncertainty / whole))
    kept = np.flatnonzero(_random(corners) < chance)
    return kept, 1 / chance[kept], float(whole)


def _random(corners: np.ndarray) -> np.ndarray:
    """Hash each piece's corners to a number in [0, 1), by the mixing function of SplitMix64."""

    def mixed(z: np.ndarray) -> np.ndarray:
        z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
        return z ^ (z >> 31)

    x, y, z = np.moveaxis((corners + 0.0).view(np.uint64), 2, 0)  # adding 0 turns −0 into 0
    return mixed(mixed(mixed(mixed(x) + y) + z).sum(axis=1)) / 2.0**64


def _measures(shape: str, corners: np.ndarray) -> np.ndarray:
    """Return each piece's measure up to a common factor, from its Jacobian at the centre."""
    centre = basix.geometry(basix.CellType[shape]).mean(axis=0, keepdims=True)
    slopes = lagrange(shape, 1).tabulate(1, centre)[1:, 0, :, 0]
    x = np.ascontiguousarray(corners.T)  # NumPy is slow along a short last axis
    axes = (slopes @ (x - x[:, :1])).swapaxes(0, 1)
    if len(axes) == 1:
        return np.linalg.norm(axes[0], axis=0)
    normal = np.cross(axes[0], axes[1], axis=0)
    return np.linalg.norm(normal, axis=0) if len(axes) == 2 else abs((normal * axes[2]).sum(axis=0))
