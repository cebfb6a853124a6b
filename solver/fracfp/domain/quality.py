"""Finding faults of a mesh: degenerate cells, and seams, where cells touch but share no nodes."""

import basix
import numpy as np

from fracfp.base.errors import InputError, describe_point

_CHUNK = 20_000
_NEIGHBOURS = 8  # the number of nearest facets that are tested against each facet
# Two facets face each other if the cosine between their outward normals is below this.
_OPPOSED = -0.9
# And they touch if their gap is below this fraction of their cells' depth. Two meshes of the same
# curved surface can be that far apart.
_GAP = 0.15


def require_sound_cells(
    element: basix.finite_element.FiniteElement, x: np.ndarray, cells: np.ndarray
) -> None:
    """Raise for a cell whose Jacobian vanishes or changes sign at a quadrature point."""
    if not np.isfinite(x).all():
        raise InputError("mesh", "a node's coordinates are not finite; mesh the domain again")
    affine = element.dim == len(basix.topology(element.cell_type))
    points, _ = basix.make_quadrature(element.cell_type, 1 if affine else 3)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    for start in range(0, len(cells), _CHUNK):
        nodes = x[cells[start : start + _CHUNK]]
        J = np.einsum("tqn,cng->cqgt", gradients, nodes - nodes[:, :1], optimize=True)
        gdim, tdim = J.shape[2:]
        volume = np.linalg.det(J) if gdim == tdim else np.linalg.svdvals(J).prod(axis=-1)
        least = (volume * np.sign(volume[:, :1])).min(axis=1)
        bad = np.flatnonzero(least <= 1e-13 * np.abs(J).max(axis=(1, 2, 3)) ** tdim)
        if bad.size:
            where = describe_point(nodes[bad[0]].mean(axis=0))
            raise InputError(
                "mesh",
                f"the cell at {where} is degenerate (flat, or folded over itself); "
                "mesh the domain again",
            )


def count_pieces(cells: np.ndarray) -> int:
    """Count the connected components of the mesh."""
    from scipy.sparse import coo_array  # slow to import
    from scipy.sparse.csgraph import connected_components

    size = cells.max() + 1
    links = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    graph = coo_array((np.ones(cells.size, dtype=bool), links), shape=(size, size))
    return int(connected_components(graph, directed=False)[0])


def seams(corners: np.ndarray, centres: np.ndarray) -> list[str]:
    """Return a warning if exterior facets lie against each other, and else an empty list.

    `corners` are the vertices of all the exterior facets, and `centres` the midpoints of their
    cells.
    """
    from scipy.spatial import KDTree  # slow to import, and shapes have no seams

    if len(corners) < 2:
        return []
    middle, axes = corners.mean(axis=1), corners[:, 1:3] - corners[:, :1]
    inverse = np.linalg.pinv(axes) if axes.shape[1] else axes.swapaxes(1, 2)
    outward = middle - centres
    outward -= np.einsum("fg,fga,fah->fh", outward, inverse, axes)
    depth = np.linalg.norm(outward, axis=1)
    outward /= depth[:, None]

    other = KDTree(middle).query(middle, min(_NEIGHBOURS, len(middle)))[1]
    offset = middle[:, None] - corners[other, 0]
    along = np.einsum("fkg,fkga->fka", offset, inverse[other])
    gap = np.linalg.norm(offset - np.einsum("fka,fkag->fkg", along, axes[other]), axis=2)
    within = (along >= -1e-6).all(axis=2) & (along <= 1 + 1e-6).all(axis=2)
    if corners.shape[1] == 3:
        within &= along.sum(axis=2) <= 1 + 1e-6
    opposed = np.einsum("fg,fkg->fk", outward, outward[other]) < _OPPOSED
    touching = (within & opposed & (gap < _GAP * np.minimum(depth[:, None], depth[other]))).any(
        axis=1
    )
    if not touching.any():
        return []
    where = describe_point(middle[touching][0])
    return [
        f"the mesh has a seam: {touching.sum()} exterior facets lie against others, as at {where}, "
        "and no mass passes between them; if it should, mesh the parts with shared nodes "
        "(in Gmsh: Coherence or BooleanFragments)"
    ]
