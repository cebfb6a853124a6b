"""Unstructured meshes from Netgen. Nothing here is collective.

Netgen has absolute tolerances, so it is given each shape at a size of about 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.arrays import MeshArrays
from fracfp.domain.lattice import facet_vertices

WALL = "wall"  # the name of the whole boundary


@dataclass(frozen=True)
class Line:
    """A polyline that bounds a region, and meets other lines only at its ends.

    Attributes:
        left, right: The regions on its two sides, numbered from 1. The outside is 0.
        name: Its own name as a part of the wall, if it has one.
    """

    points: np.ndarray
    left: int
    right: int
    name: str = ""


def triangulate(lines: Sequence[Line], size: float, regions: Sequence[str] = ()) -> MeshArrays:
    """Fill the regions between the lines with triangles. `regions` are their names, in order."""
    import shapely  # slow to import

    x, numbers = np.unique(np.vstack([line.points for line in lines]), axis=0, return_inverse=True)
    # A power of two scales without round-off, so the given points come back as they are.
    unit = 2.0 ** np.ceil(np.log2(np.ptp(x, axis=0).max()))
    origin = np.trunc(x.min(axis=0) / unit) * unit
    geometry = _netgen("geom2d").SplineGeometry()
    for point in ((x - origin) / unit).tolist():
        geometry.AppendPoint(*point)
    chains = np.split(numbers, np.cumsum([len(line.points) for line in lines])[:-1])
    for line, chain in zip(lines, chains, strict=True):
        for ends in np.column_stack([chain[:-1], chain[1:]]).tolist():
            geometry.Append(["line", *ends], leftdomain=line.left, rightdomain=line.right)
    mesh = _generate(geometry, size / unit)

    triangles = mesh.Elements2D().NumPy()
    cells, points = _nodes(triangles, 3), mesh.Coordinates() * unit + origin
    wall = _outer_sides("triangle", cells)
    middles = points[cells[:, facet_vertices("triangle")].reshape(-1, 2)[wall]].mean(axis=1)
    tree = shapely.STRtree([shapely.LineString(line.points) for line in lines])
    nearest = tree.nearest(shapely.points(middles))
    return MeshArrays(
        "triangle",
        1,
        points,
        cells,
        {WALL: wall} | {line.name: wall[nearest == i] for i, line in enumerate(lines) if line.name},
        {name: np.flatnonzero(triangles["index"] == i) for i, name in enumerate(regions, 1)},
    )


def unit_ball(size: float) -> MeshArrays:
    """Fill the ball of radius 1 about the origin with straight tetrahedra."""
    csg = _netgen("csg")
    geometry = csg.CSGeometry()
    geometry.Add(csg.Sphere(csg.Pnt(0, 0, 0), 1))
    mesh = _generate(geometry, size)
    cells = _nodes(mesh.Elements3D().NumPy(), 4)
    walls = {WALL: _outer_sides("tetrahedron", cells)}
    return MeshArrays("tetrahedron", 1, np.array(mesh.Coordinates()), cells, walls)


def _netgen(module: str) -> ModuleType:
    try:
        import_module("netgen.meshing").SetMessageImportance(0)  # slow to import
        return import_module(f"netgen.{module}")
    except ImportError as error:
        reason = (
            f"needs the mesher Netgen ({error}); pip install netgen-mesher, or give a mesh file"
        )
        raise InputError("shape", reason) from None


def _generate(geometry: Any, size: float) -> Any:
    try:
        return geometry.GenerateMesh(maxh=size)
    except Exception as error:  # Netgen's errors have no common base
        raise InputError(
            "size", f"Netgen could not mesh the shape ({error}); try another"
        ) from None


def _nodes(elements: np.ndarray, count: int) -> np.ndarray:
    """Return the first nodes of each of Netgen's elements, numbered from 0."""
    return elements["nodes"][:, :count].astype(np.int64) - 1


def _outer_sides(cell_type: str, cells: np.ndarray) -> np.ndarray:
    """Return the sides (see `MeshArrays`) that belong to only one cell."""
    facets = facet_vertices(cell_type)
    sides = np.sort(cells[:, facets]).reshape(-1, facets.shape[1])
    _, first, count = np.unique(sides, axis=0, return_index=True, return_counts=True)
    return np.sort(first[count == 1])
