"""Axial and spherical symmetry: x is the radius, and every integral carries a weight."""

from math import pi
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, entities_to_geometry
from ufl.classes import Expr

from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes

POWERS = {None: 0, "axial": 1, "spherical": 2}  # the power of the radius in the weight
_ON_AXIS = 1e-10  # a point is on the axis if its radius is below this fraction of the largest


def weight(mesh: Mesh, symmetry: str) -> Expr:
    """Return the weight 2πx or 4πx² in UFL, after checking that the mesh allows it. Collective."""
    power, dim = POWERS[symmetry], mesh.topology.dim
    if mesh.geometry.dim != dim or dim + power > 3:
        needed = "an interval, or a flat 2D mesh" if power == 1 else "an interval"
        raise InputError("symmetry", f"needs {needed}, whose x is the radius")
    low, high = extremes(mesh.comm, mesh.geometry.x[:, 0])
    if low < -_ON_AXIS * high:
        reason = f"makes x the radius, which must not be negative, but the mesh reaches {low:.6g}"
        raise InputError("symmetry", reason)
    return weight_at(ufl.SpatialCoordinate(mesh)[0], symmetry)


def weight_at(radii: Any, symmetry: str | None) -> Any:
    """Return the weight at these radii, which are numbers or UFL. It is 1 with no symmetry."""
    return (2 * pi * POWERS[symmetry] or 1) * radii ** POWERS[symmetry]


def on_axis(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Return a mask of the facets that lie at radius 0. Collective."""
    radii = mesh.geometry.x[entities_to_geometry(mesh, mesh.topology.dim - 1, facets), 0]
    return (abs(radii) <= _ON_AXIS * extremes(mesh.comm, mesh.geometry.x[:, 0])[1]).all(axis=1)
