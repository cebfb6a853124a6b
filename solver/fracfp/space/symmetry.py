"""Axial and spherical symmetry: x is the radius, and every integral carries a weight."""

from math import pi
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, entities_to_geometry
from ufl.classes import Expr

from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes

POWERS = {None: 0, "axial": 1, "spherical": 2}  # of the radius in the weight
_ON_AXIS = 1e-10  # of the greatest radius


def weight(mesh: Mesh, symmetry: str) -> Expr:
    """2π x, or 4π x². Collective."""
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
    """For numbers or for UFL; 1 with no symmetry."""
    return (2 * pi * POWERS[symmetry] or 1) * radii ** POWERS[symmetry]


def on_axis(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Which of these facets have no radius. Collective."""
    radii = mesh.geometry.x[entities_to_geometry(mesh, mesh.topology.dim - 1, facets), 0]
    return (abs(radii) <= _ON_AXIS * extremes(mesh.comm, mesh.geometry.x[:, 0])[1]).all(axis=1)
