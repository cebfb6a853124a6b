"""Evaluating a boundary condition's `where`, and noticing one that covers more than was meant.

DOLFINx users pick a wall by `np.isclose(x[0], a)`. Its default tolerance is 1e-8 + 1e-5 |a|. On a
mesh of nanometres, or far from the origin, that spans whole cells, and so takes in other walls.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere
from fracfp.domain.domain import owned_cells


def holds(key: str, where: Callable, points: np.ndarray, strict: bool = False) -> np.ndarray:
    """Evaluate the test at points whose last axis has their three coordinates. Not collective.

    Any number but 0 counts as true. A `strict` test must give nothing but 0 and 1.
    """
    try:
        values = np.broadcast_to(where(points.reshape(-1, 3).T), points.size // 3)
        inside = values.astype(bool)
    except Exception as error:
        reason = f"must be a NumPy function of points, of shape (3, n); it gave {error!r}"
        raise InputError(key, reason) from error
    if strict and (values != inside).any():
        reason = f"must be true or false, as x < 1 is, but it gives {values[values != inside][0]}"
        raise InputError(key, reason)
    return inside.reshape(points.shape[:-1])


def doubt_about(where: Callable, mesh: Mesh) -> str | None:
    """Return the end of a warning about this `where`, if it deserves one. Collective."""
    try:
        with np.errstate(all="ignore"):
            everywhere = np.all(where(mesh.geometry.x.T)) and np.all(
                where(compute_midpoints(mesh, mesh.topology.dim, owned_cells(mesh)).T)
            )
            too_wide = _isclose_spans_a_cell(where, mesh)
    except Exception:  # it need only be defined on the boundary
        everywhere, too_wide = np.False_, False
    remedy = "give np.isclose rtol=0, and an atol below the size of a cell"
    if not anywhere(mesh.comm, not everywhere):
        return (
            f"holds at every point of the mesh, and so singles out no wall; correct it, or {remedy}"
        )
    if anywhere(mesh.comm, too_wide):
        return f"uses np.isclose, whose default tolerance spans whole cells of this mesh; {remedy}"
    return None


def _isclose_spans_a_cell(where: Callable, mesh: Mesh) -> bool:
    """Call `where` with an array that examines each np.isclose with the default tolerances."""
    cells, count, found = mesh.geometry.dofmaps[0], len(mesh.geometry.x), []

    class Watched(np.ndarray):
        def __array_function__(self, func: Callable, types: Any, args: Any, kwargs: Any) -> Any:
            result = super().__array_function__(func, types, args, kwargs)
            if func is np.isclose and len(args) == 2 and not kwargs and result.shape == (count,):
                # A difference that is the same throughout a cell, as of z in 2D, is no fault.
                varies = np.ptp(np.asarray(args[0] - args[1])[cells], axis=1) > 0
                found.append((np.asarray(result)[cells].all(axis=1) & varies).any())
            return result

    where(mesh.geometry.x.T.view(Watched))
    return any(found)
