"""Shapes that Netgen meshes. The whole boundary of each is named wall. All is collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError, require_numbers, require_positive, require_whole
from fracfp.base.parallel import MESH_COMMUNICATORS, Comm, require_communicators, shared_errors
from fracfp.domain.arrays import MeshArrays, distribute
from fracfp.domain.domain import Domain, Notes, cell_count
from fracfp.domain.lattice import lagrange
from fracfp.domain.mesher import WALL, Line, triangulate, unit_ball
from fracfp.domain.quality import count_pieces, require_sound_cells
from fracfp.domain.refinement import halved
from fracfp.domain.rescaling import rescalable
from fracfp.domain.spheres import on_unit_sphere

# By dimension: the cells across the shape if no size is given, the cells in a volume of size^d, and
# the most cells that Netgen is asked for, which it makes in a few minutes.
_ACROSS, _DENSITY, _MOST_CELLS = {2: 40, 3: 16}, {2: 2.3, 3: 5.0}, 3_000_000
_LARGEST_EDGE = 0.5  # in radii; larger cells may fold over when they are curved
# A mesh of twice the size serves the error estimates if it has at most this many times the cells
# that it should. It has more where short sides of the outline set the size.
_COARSE_ENOUGH = 1.5


def disc(
    radius: float = 1.0,
    size: float | None = None,
    *,
    centre: Sequence[float] = (0, 0),
    refine: int = 0,
    curved: bool = True,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A disc of triangles, whose boundary is named wall. Collective.

    Args:
        radius: In units of length, as are `size` and `centre`.
        size: The edge of a cell. The default is a fortieth of the diameter.
        centre: Two coordinates.
        refine: How often to halve every edge. The wall stays on the circle.
        curved: Whether the cells at the wall are quadratic. Fitted drift needs straight ones.
        comm: The ranks that share the mesh.
    """

    def straight(edge: float) -> MeshArrays:
        angles = np.linspace(0, 2 * np.pi, round(2 * np.pi / edge), endpoint=False)
        points = np.column_stack([np.cos(angles), np.sin(angles)])
        return triangulate([Line(np.vstack([points, points[0]]), 1, 0)], edge)

    return _round_shape(2, straight, radius, size, centre, refine, curved, comm)


def ball(
    radius: float = 1.0,
    size: float | None = None,
    *,
    centre: Sequence[float] = (0, 0, 0),
    refine: int = 0,
    curved: bool = True,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A ball of tetrahedra, whose boundary is named wall. Collective.

    Args:
        radius: In units of length, as are `size` and `centre`.
        size: The edge of a cell. The default is a sixteenth of the diameter.
        centre: Three coordinates.
        refine: How often to halve every edge. The wall stays on the sphere.
        curved: Whether the cells at the wall are quadratic. Fitted drift needs straight ones.
        comm: The ranks that share the mesh.
    """
    return _round_shape(3, unit_ball, radius, size, centre, refine, curved, comm)


def polygon(
    vertices: Sequence[Sequence[float]],
    size: float | None = None,
    *,
    holes: Sequence[Sequence[Sequence[float]]] = (),
    refine: int = 0,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A polygon of triangles, perhaps with holes. Collective.

    Its whole boundary is named wall. Its parts are side1, from the first vertex to the second, and
    so on; and hole1, hole2 and so on.

    Args:
        vertices: The corners in order, either way round, in units of length.
        size: The edge of a cell. The default is a fortieth of the polygon's extent.
        holes: The corners of each hole. Holes must touch neither each other nor the sides.
        refine: How often to halve every edge.
        comm: The ranks that share the mesh.
    """
    import shapely  # slow to import

    is_list = isinstance(holes, Sequence | np.ndarray) and not isinstance(holes, str)
    if not is_list or any(np.array(hole, dtype=object).shape == (2,) for hole in holes):
        example = "[[[1, 1], [2, 1], [2, 2]]]"
        raise InputError("holes", f"must be a list with the vertices of each hole, as in {example}")
    outer = _ring("vertices", vertices)
    inner = [_ring(f"holes.{i}", hole) for i, hole in enumerate(holes, 1)]
    shape = shapely.Polygon(outer, inner)
    for key, part in (("vertices", shapely.Polygon(outer)), ("holes", shape)):
        if not part.is_valid:
            cause = shapely.is_valid_reason(part).lower().replace("[", " at (").replace("]", ")")
            raise InputError(key, f"make no polygon: {cause}; sides must not cross or touch")
    if not shape.boundary.is_simple:
        raise InputError("holes", "must touch neither each other nor the sides")

    def sides(ring: np.ndarray, is_hole: bool) -> tuple[int, int]:
        return (1, 0) if shapely.LinearRing(ring).is_ccw != is_hole else (0, 1)

    inside = sides(outer, False)
    lines = [Line(np.array(e), *inside, f"side{i}") for i, e in enumerate(pairwise(outer), 1)]
    lines += [Line(hole, *sides(hole, True), f"hole{i}") for i, hole in enumerate(inner, 1)]
    return outlined(lines, shape.area, size, refine, comm)


def outlined(
    lines: Sequence[Line],
    area: float,
    size: float | None,
    refine: int,
    comm: Comm,
    regions: Sequence[str] = (),
) -> Domain:
    """Mesh the `area` within these lines. `regions` are the names of its parts."""
    extent = np.ptp(np.vstack([line.points for line in lines]), axis=0).max()
    size = extent / _ACROSS[2] if size is None else require_positive("size", size)
    return _meshed(lambda edge: triangulate(lines, edge, regions), 2, area, size, refine, comm)


def _ring(key: str, vertices: object) -> np.ndarray:
    """Check the corners of a polygon, and return them with the first repeated at the end."""
    listed = vertices.tolist() if isinstance(vertices, np.ndarray) else vertices
    points = [require_numbers(key, x) for x in listed] if isinstance(listed, Sequence) else []
    points = points[:-1] if points[:1] == points[-1:] else points
    if len(points) < 3 or {len(point) for point in points} != {2}:
        raise InputError(key, "must be three points or more, such as [[0, 0], [1, 0], [0, 1]]")
    ring = np.array([*points, points[0]])
    short = np.linalg.norm(np.diff(ring, axis=0), axis=1) <= 1e-7 * np.ptp(ring, axis=0).max()
    if short.any():
        raise InputError(key, f"point {short.argmax() + 1} coincides with the next; leave one out")
    return ring


def _round_shape(
    dim: int,
    straight: Callable[[float], MeshArrays],
    radius: float,
    size: float | None,
    centre: object,
    refine: int,
    curved: bool,
    comm: Comm,
) -> Domain:
    """Make a disc or a ball. `straight` meshes that of radius 1, with a given edge."""
    radius, middle = require_positive("radius", radius), require_numbers("centre", centre)
    size = 2 * radius / _ACROSS[dim] if size is None else require_positive("size", size)
    if len(middle) != dim:
        raise InputError("centre", f"has {len(middle)} components; this shape needs {dim}")
    if not 1e-30 < radius < 1e30 or min(size, radius) < 1e-12 * max(map(abs, middle)):
        raise InputError("radius", "the cells are beyond floating point; shift or rescale the axes")

    def arrays(edge: float) -> MeshArrays:
        # A whole number of edges goes round, so a slight change of the radius only scales the mesh.
        unit = straight(2 * np.pi / math.ceil(2 * np.pi / min(edge / radius, _LARGEST_EDGE)))
        unit = on_unit_sphere(unit, unit.boundaries[WALL], 2 if curved else 1)
        return replace(unit, x=middle + radius * unit.x, notes=Notes(sphere=(radius, *middle)))

    return _meshed(arrays, dim, np.pi * radius**dim * (dim + 1) / 3, size, refine, comm)


def _meshed(
    arrays: Callable[[float], MeshArrays],
    dim: int,
    volume: float,
    size: float,
    refine: int,
    comm: Comm,
) -> Domain:
    """Mesh on rank 0 with this size, and then distribute the mesh and refine it."""
    refine, limit = require_whole("refine", refine, 0, 30), ram.available(comm)
    cells = _DENSITY[dim] * min(volume ** (1 / dim) / size, 1e30) ** dim
    if cells > _MOST_CELLS:
        reason = f"makes about {cells:.1g} cells, and the mesher's limit is {_MOST_CELLS:,}"
        raise InputError("size", f"{reason}; raise it, and halve the cells by refine")
    cells = max(cells, 1) * 2 ** (dim * refine)
    needed = ram.needed(cells, cells / math.factorial(dim), dim, 1)
    ram.require("refine" if refine else "size", f"{cells:.1g} cells", needed, limit, "use fewer")
    require_communicators(comm, MESH_COMMUNICATORS)
    made = None
    with shared_errors(comm):
        if comm.rank == 0:
            made = arrays(size)
            require_sound_cells(lagrange(made.cell_type, made.degree), made.x, made.cells)
            made = replace(made, notes=replace(made.notes, pieces=count_pieces(made.cells)))
    domain = distribute(comm, made)
    for _ in range(refine):
        domain = halved(domain)
    count = cell_count(domain.mesh)

    def rescaled(halvings: int) -> Domain | None:
        if halvings > 0:
            return None
        other = _meshed(arrays, dim, volume, size * (1 if refine else 2), max(refine - 1, 0), comm)
        return other if cell_count(other.mesh) * 2**dim <= _COARSE_ENOUGH * count else None

    return rescalable(domain, rescaled)
