"""The values of the basis functions at a point, which are a point mass's load and a probe's
weights.
"""

from collections.abc import Sequence

import numpy as np

from fracfp.base.errors import InputError, describe_point
from fracfp.base.parallel import anywhere, extremes
from fracfp.coefficients.sampling import chunks
from fracfp.domain.domain import owned_cells
from fracfp.space.broken import BrokenElements
from fracfp.space.elements import Elements

# How far off the cells a point may lie, in cell sizes: cells only approximate a curved shape.
_OFF_SURFACE, _OFF_CURVED, _OFF_STRAIGHT = 0.1, 0.01, 1e-8
_REACH = 1.5  # even a curved cell lies within this many of its diameters from its first node


def basis_at(space: Elements, point: Sequence[float], key: str) -> np.ndarray:
    """Return the nodal vector that holds each basis function's value at the point. Collective."""
    mesh, gdim = space.mesh, space.mesh.geometry.dim
    if len(point) != gdim:
        raise InputError(key, f"has {len(point)} components; this mesh needs {gdim}")
    distance, cell, X = _nearest(space, np.array(point, dtype=float))
    distances = space.comm.allgather(distance)
    slack = _OFF_CURVED if mesh.geometry.cmaps[0].degree > 1 else _OFF_STRAIGHT
    if min(distances) > (_OFF_SURFACE if gdim > mesh.topology.dim else slack):
        low, high = zip(*(extremes(space.comm, x) for x in mesh.geometry.x.T[:gdim]), strict=True)
        box = f"which lies within {describe_point(low)} to {describe_point(high)}"
        raise InputError(key, f"{describe_point(point)} is outside the mesh, {box}; move it inside")

    def add(values: np.ndarray) -> None:
        if space.comm.rank == np.argmin(distances):
            phi = space.element.tabulate(0, X)[0, 0, :, 0]
            phi[abs(phi) < 1e-13] = 0
            values[space.V.dofmap.list[cell]] = phi / phi.sum()

    basis = space.accumulate(add)
    if isinstance(space, BrokenElements):
        on_cut = space.accumulate(
            lambda marks: np.put(
                marks, space.faces.dofs[space.faces.dofs != space.faces.partners], 1
            )
        )
        if not anywhere(space.comm, basis[on_cut == 0].any()):
            reason = "lies on a membrane, where u has two values; move it a little to one side"
            raise InputError(key, f"{describe_point(point)} {reason}")
    return basis


def _nearest(space: Elements, point: np.ndarray) -> tuple[float, int, np.ndarray]:
    """Find the owned cell nearest to the point.

    Return the distance in units of the cell's size, the cell, and the reference coordinates of its
    nearest point.
    """
    mesh = space.mesh
    x, dofmap, cmap = (
        mesh.geometry.x[:, : len(point)],
        mesh.geometry.dofmaps[0],
        mesh.geometry.cmaps[0],
    )
    best = (np.inf, -1, np.zeros(0))
    distance = np.linalg.norm(x - point, axis=1)
    for cells in chunks(owned_cells(mesh)):
        sizes = mesh.h(mesh.topology.dim, cells)
        near = distance[dofmap[cells, 0]] <= _REACH * sizes
        for cell, size in zip(cells[near], sizes[near], strict=True):
            nodes = x[dofmap[cell]] - point
            try:
                X = cmap.pull_back(np.zeros((1, len(point))), nodes, tol=1e-11, maxit=30)
            except RuntimeError:  # Newton's method fails far outside a curved cell
                continue
            X = X.clip(0, 1)
            if mesh.ufl_cell().is_simplex:
                X /= max(1, X.sum())
            if (miss := float(np.linalg.norm(cmap.push_forward(X, nodes))) / size) < best[0]:
                best = (miss, cell, X)
    return best
