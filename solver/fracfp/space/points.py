"""The values of the basis functions at a point, which are a point mass's load and a probe's
weights.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fracfp.base.errors import InputError, describe_point
from fracfp.base.parallel import anywhere, extremes, total
from fracfp.coefficients.sampling import chunks
from fracfp.domain.domain import owned_cells
from fracfp.domain.location import slack
from fracfp.space.broken import BrokenElements
from fracfp.space.elements import Elements

_TOUCHING = 1e-11  # a distance from a cell that is only round-off
_REACH = 1.5  # even a curved cell lies within this many of its diameters from its first node


def basis_at(space: Elements, point: Sequence[float], key: str) -> np.ndarray:
    """Return the nodal vector that holds each basis function's value at the point. Collective."""
    mesh, gdim = space.mesh, space.mesh.geometry.dim
    if len(point) != gdim:
        raise InputError(key, f"has {len(point)} components; this mesh needs {gdim}")
    found = _nearest(space, np.array(point, dtype=float))
    distance, *_ = nearest = min(found, key=lambda entry: entry[0], default=(np.inf, -1, None))
    distances = space.comm.allgather(distance)
    if min(distances) > slack(mesh):
        low, high = zip(*(extremes(space.comm, x) for x in mesh.geometry.x.T[:gdim]), strict=True)
        box = f"which lies within {describe_point(low)} to {describe_point(high)}"
        raise InputError(key, f"{describe_point(point)} is outside the mesh, {box}; move it inside")

    # On a surface across which u jumps, each cell that touches the point has an equal share.
    if isinstance(space, BrokenElements):
        found = [entry for entry in found if entry[0] <= min(distances) + _TOUCHING]
    else:
        found = [nearest] if space.comm.rank == np.argmin(distances) else []

    def add(values: np.ndarray) -> None:
        for _, cell, X in found:
            phi = space.element.tabulate(0, X)[0, 0, :, 0]
            phi[abs(phi) < 1e-13] = 0
            values[space.V.dofmap.list[cell]] += phi / phi.sum()

    basis = space.accumulate(add) / float(total(space.comm, len(found)))
    if isinstance(space, BrokenElements):
        faces, seen = space.faces, abs(space.function(basis).x.array) > _TOUCHING
        both = seen[faces.dofs] & seen[faces.partners] & (faces.dofs != faces.partners)
        if anywhere(space.comm, both.any()):
            reason = "lies on a membrane, where u has two values; move it a little to one side"
            raise InputError(key, f"{describe_point(point)} {reason}")
    return basis


def _nearest(space: Elements, point: np.ndarray) -> list[tuple[float, int, Any]]:
    """List the owned cells near the point.

    Each entry has the distance in units of the cell's size, the cell, and the reference coordinates
    of its nearest point.
    """
    mesh = space.mesh
    x, dofmap, cmap = (
        mesh.geometry.x[:, : len(point)],
        mesh.geometry.dofmaps[0],
        mesh.geometry.cmaps[0],
    )
    found, is_simplex = [], mesh.ufl_cell().is_simplex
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
            if is_simplex:
                X /= max(1, X.sum())
            found.append((float(np.linalg.norm(cmap.push_forward(X, nodes))) / size, cell, X))
    return found
