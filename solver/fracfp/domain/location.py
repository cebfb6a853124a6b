"""Finding the cell that contains each of many points.

DOLFINx's own search has an absolute tolerance, which fails on small cells, and it can crash on
hexahedra. So only its bounding-box tree is used, to list the candidates. The point's reference
coordinates then decide among them.
"""

from functools import reduce

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from fracfp.domain.domain import owned_cells

_PADDING = 1e-9  # the boxes grow by this fraction of the mesh's extent, to allow for round-off
_BESIDE = 3 * _PADDING  # a point that moves by this fraction leaves the boxes that it only touched
_CURVED_PADDING = 0.2  # or by this fraction of the largest cell, to allow for curved cells
# The steps of the chord method for the reference coordinates in a cell that is not affine: to tell
# which cell holds a point, and to evaluate a function there.
_FEW_STEPS, _MANY_STEPS = 4, 24
# How far off the cells a point may lie, in cell sizes: cells only approximate a curved shape.
_OFF_SURFACE, _OFF_CURVED, _OFF_STRAIGHT = 0.1, 0.01, 1e-8
_ROUNDOFF = 1e-11  # a point that is no further outside a cell needs no better one
_DIRECTION = np.sqrt([2.0, 3.0, 5.0])  # along this, the nodes of a mesh seldom coincide
_CHUNK = 20_000  # points at a time


def padding(mesh: Mesh, wide: bool = False) -> float:
    """Return how far a cell of this rank may reach beyond the bounding box of its nodes.

    A `wide` padding also covers the curved wall for which straight cells may stand.
    """
    if not wide and mesh.geometry.cmaps[0].degree == 1 and mesh.geometry.dim == mesh.topology.dim:
        return _PADDING * float(abs(mesh.geometry.x).max(initial=0))
    return _CURVED_PADDING * float(mesh.h(mesh.topology.dim, owned_cells(mesh)).max(initial=0))


def slack(mesh: Mesh) -> float:
    """Return how far outside a cell a point may lie, in units of its size, to count as inside."""
    if mesh.geometry.dim > mesh.topology.dim:
        return _OFF_SURFACE
    return _OFF_CURVED if mesh.geometry.cmaps[0].degree > 1 else _OFF_STRAIGHT


def locate(mesh: Mesh, points: np.ndarray, wide: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the best owned cell for each point, or −1, and how far outside that cell the point is.

    The distance is in units of the cell's size. This is not collective.
    """
    cells, misses = np.full(len(points), -1, dtype=np.int32), np.full(len(points), np.inf)
    if not len(mine := owned_cells(mesh)):
        return cells, misses
    points = np.asarray(points)
    known, guesses = _at_nodes(mesh, points)
    found = _pulled_back(mesh, guesses, points[known], _FEW_STEPS)[1]
    cells[known], misses[known] = guesses, np.where(found < _ROUNDOFF, found, np.inf)
    if not np.isinf(misses).any():
        return cells, misses
    cells[np.isinf(misses)] = -1
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding(mesh, wide), entities=mine)
    # A point on a facet of nested meshes touches many boxes, and one just beside it only a few.
    for shift in (_BESIDE * abs(mesh.geometry.x).max(), 0):
        aside = shift * _DIRECTION * (np.arange(3) < mesh.geometry.dim)
        left = np.flatnonzero(misses >= _ROUNDOFF)
        for some in np.split(left, range(_CHUNK, len(left), _CHUNK)):
            candidates = geometry.compute_collisions_points(tree, points[some] + aside)
            which = np.repeat(some, np.diff(candidates.offsets))
            _, miss = _pulled_back(mesh, candidates.array, points[which], _FEW_STEPS)
            if shift:  # only a cell that holds the point may be taken on this evidence
                miss[miss >= _ROUNDOFF] = np.nan
            np.fmin.at(misses, which, miss)
            best = miss == misses[which]
            cells[which[best]] = candidates.array[best]
    return cells, misses


def reference_coordinates(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the coordinates of each point in the reference cell of the cell that holds it."""
    return _pulled_back(mesh, cells, points, _MANY_STEPS)[0]


def _at_nodes(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points that seem to be nodes of the mesh, and an owned cell of each such node.

    Between nested meshes many points are, and for those the tree would list the most candidates.
    """
    nodes = mesh.geometry.dofmaps[0][: len(owned_cells(mesh))]
    cells = np.full(len(mesh.geometry.x), -1, dtype=np.int32)
    cells[nodes] = np.arange(len(nodes))[:, None]
    keys, wanted = (
        (x @ _DIRECTION / (_PADDING * abs(mesh.geometry.x).max())).round()
        for x in (mesh.geometry.x, points)
    )
    order = keys.argsort()
    nearest = order[keys[order].searchsorted(wanted).clip(max=len(keys) - 1)]
    known = np.flatnonzero((keys[nearest] == wanted) & (cells[nearest] >= 0))
    return known, cells[nearest[known]]


def _pulled_back(
    mesh: Mesh, cells: np.ndarray, points: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's reference coordinates, and how far it is outside its cell or off it."""
    element, gdim = mesh.ufl_domain().ufl_coordinate_element().basix_element, mesh.geometry.dim
    used = np.zeros(len(mesh.geometry.dofmaps[0]), dtype=bool)
    used[cells] = True
    cells = used.cumsum()[cells] - 1
    nodes, points = mesh.geometry.x[mesh.geometry.dofmaps[0][used], :gdim], points[:, :gdim]
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    at_centre = element.tabulate(1, centre)[:, 0, :, 0] @ nodes
    middle, axes = at_centre[:, 0], at_centre[:, 1:]
    inverse = np.linalg.inv(axes) if gdim == mesh.topology.dim else np.linalg.pinv(axes)

    X = centre + np.einsum("pg,pgt->pt", points - middle[cells], inverse[cells])
    for _ in range(steps * (element.dim > mesh.topology.dim + 1) * bool(len(X))):
        X = X.clip(-1, 2)
        found = np.einsum("pn,png->pg", element.tabulate(0, X)[0, :, :, 0], nodes[cells])
        X += np.einsum("pg,pgt->pt", points - found, inverse[cells])
    beyond = reduce(np.add if mesh.ufl_cell().is_simplex else np.maximum, X.T)
    miss = np.maximum(np.maximum(-reduce(np.minimum, X.T), beyond - 1), 0)
    if gdim > mesh.topology.dim:
        off = points - middle[cells] - np.einsum("pt,ptg->pg", X - centre, axes[cells])
        miss += np.linalg.norm(off, axis=1) / np.linalg.norm(axes, axis=(1, 2))[cells]
    return X, miss
