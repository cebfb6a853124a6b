"""Intervals, rectangles and boxes. Their sides are named xmin, xmax, ymin, ymax, zmin and zmax."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from mpi4py import MPI

import dolfinx.mesh
import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError, require_choice, require_numbers, require_whole
from fracfp.base.parallel import MESH_COMMUNICATORS, Comm, require_communicators
from fracfp.domain.arrays import dealing
from fracfp.domain.domain import Domain, exterior_facets
from fracfp.domain.rescaling import rescalable

_CELL_TYPES = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}
_THINNEST = 16  # the fewest cells across a rank's block
_FEWEST_CELLS = 4  # the fewest along an axis for a coarser mesh to tell anything of a finer one


def interval(lower: float, upper: float, cells: int, *, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """An interval of equal cells, whose ends are named xmin and xmax. Collective.

    Args:
        lower, upper: Its ends, in units of length.
        cells: Their number.
        comm: The ranks that share the mesh.
    """
    return block(1, lower, upper, cells, "interval", comm)


def rectangle(
    lower: Sequence[float],
    upper: Sequence[float],
    cells: Sequence[int],
    *,
    cell_type: str = "triangle",
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A rectangle, whose sides are named xmin, xmax, ymin and ymax. Collective.

    Args:
        lower, upper: Two opposite corners, in units of length.
        cells: The number of divisions along each axis.
        cell_type: "triangle" or "quadrilateral".
        comm: The ranks that share the mesh.
    """
    return block(2, lower, upper, cells, cell_type, comm)


def box(
    lower: Sequence[float],
    upper: Sequence[float],
    cells: Sequence[int],
    *,
    cell_type: str = "tetrahedron",
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box, whose sides are named xmin, xmax and so on to zmax. Collective.

    Args:
        lower, upper: Two opposite corners, in units of length.
        cells: The number of divisions along each axis.
        cell_type: "tetrahedron" or "hexahedron".
        comm: The ranks that share the mesh.
    """
    return block(3, lower, upper, cells, cell_type, comm)


def block(
    dim: int, lower: object, upper: object, cells: object, cell_type: str | None, comm: Comm
) -> Domain:
    """Create an interval, a rectangle or a box. Its cells are simplices if `cell_type` is None."""
    low, high = _per_axis("lower", lower, dim), _per_axis("upper", upper, dim)
    counts = [require_whole("cells", n, 1, 10**9) for n in _per_axis("cells", cells, dim).tolist()]
    cell_type = cell_type or _CELL_TYPES[dim][0]
    require_choice("cell_type", cell_type, _CELL_TYPES[dim])
    spacing = (high - low) / counts
    if not (spacing > 0).all():
        raise InputError(
            "upper", f"{high.tolist()} must exceed lower = {low.tolist()} on each axis"
        )
    reach = np.maximum(abs(low), abs(high))
    if (spacing < 1e-12 * reach).any() or spacing.min() < 1e-30 or reach.max() > 1e30:
        raise InputError("upper", "the cells are beyond floating point; shift or rescale the axes")

    boxes = math.prod(counts)
    per_box = math.factorial(dim) if cell_type == _CELL_TYPES[dim][0] else 1
    size = ram.needed(boxes * per_box, boxes, dim, 1)
    what = f"a mesh of {boxes * per_box:,} cells"
    ram.require("cells", what, size, ram.available(comm), "use fewer cells")

    require_communicators(comm, MESH_COMMUNICATORS)
    partitioner = dealing(boxes * per_box, comm) or (
        _in_blocks(counts, comm.size) if dim > 1 else None
    )
    options: dict[str, Any] = {
        "ghost_mode": dolfinx.mesh.GhostMode.none,
        "partitioner": partitioner,
    }
    if dim == 1:
        mesh = dolfinx.mesh.create_interval(comm, counts[0], [*low, *high], **options)
    else:
        create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
        mesh = create(comm, [low, high], counts, dolfinx.mesh.CellType[cell_type], **options)

    facets = exterior_facets(mesh)
    midpoints = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)
    sides = {
        "xyz"[i] + side: facets[abs(midpoints[:, i] - at[i]) < spacing[i] / 8]
        for i in range(dim)
        for side, at in (("min", low), ("max", high))
    }

    def rescaled(halvings: int) -> Domain | None:
        if min(counts) * 2**halvings < min(min(counts), _FEWEST_CELLS):
            return None
        others = [math.ceil(n * 2**halvings) for n in counts]
        return block(dim, low.tolist(), high.tolist(), others, cell_type, comm)

    return rescalable(Domain(mesh, sides), rescaled)


def _in_blocks(counts: list[int], ranks: int) -> Callable | None:
    """Return a partitioner that cuts the box into equal blocks, which is much quicker than a graph
    one.

    Return None if the blocks would be too thin to be even.
    """
    parts = np.empty(len(counts), dtype=np.int64)
    parts[np.argsort(counts, kind="stable")[::-1]] = MPI.Compute_dims(ranks, len(counts))
    if ranks == 1 or ((parts > 1) & (counts < _THINNEST * parts)).any():
        return None

    def partition(_comm: Comm, _ranks: int, kinds: list, cells: list[np.ndarray]) -> object:
        """Vertices are numbered along x first, so a cell's lowest-numbered one is its
        lower corner.
        """
        vertices = np.reshape(cells[0], (-1, dolfinx.cpp.mesh.cell_num_vertices(kinds[0])))
        corners, owners = reduce(np.minimum, vertices.T), np.zeros(len(vertices), dtype=np.int32)
        for k, n in zip(parts.tolist(), counts, strict=True):
            corners, i = np.divmod(corners, n + 1)
            owners = owners * k + (np.arange(n, dtype=np.int32) * k // n)[i]
        return dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])

    return partition


def _per_axis(key: str, values: object, dim: int) -> np.ndarray:
    numbers = require_numbers(key, values)
    if len(numbers) != dim:
        raise InputError(key, f"has {len(numbers)} components; this shape needs {dim}")
    return np.array(numbers)
