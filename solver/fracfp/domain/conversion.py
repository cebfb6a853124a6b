"""Converting the contents of a mesh file into one valid mesh with named groups."""

from collections import defaultdict
from collections.abc import Sequence

import basix
import dolfinx
import numpy as np

from fracfp.base.errors import InputError, describe_point
from fracfp.domain.arrays import MeshArrays
from fracfp.domain.domain import Kind, Notes
from fracfp.domain.formats.contents import Block, Contents, require_nodes, unsupported
from fracfp.domain.formats.tags import choose_groups
from fracfp.domain.lattice import facet_vertices, lagrange
from fracfp.domain.quality import count_pieces, require_sound_cells, seams

_SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


def to_arrays(contents: Contents, tags: Sequence[str] = ()) -> MeshArrays:
    """Keep the cells of the highest dimension, merge duplicates, and find the facets of
    each group.
    """
    undecided = choose_groups(contents.blocks, tags)
    x = np.asarray(contents.x, dtype=float)
    blocks = [block for block in contents.blocks if len(block.cells)]
    for block in blocks:
        require_nodes(block.cells, len(x))
    dim = _dimension(contents, blocks)
    solid = [block for block in blocks if block.dim == dim]
    kinds = sorted({f"{block.cells.shape[1]}-node {block.cell_type}" for block in solid})
    if len(kinds) > 1:
        raise unsupported(f"mixed cell types ({', '.join(kinds)})")

    # A cell in two groups may come twice.
    first, position = _distinct(np.concatenate([block.vertices for block in solid]))
    x, cells, degree = _basix_cells(x, np.concatenate([b.cells for b in solid])[first], solid[0])
    cell_type = solid[0].cell_type
    sides = cells[:, facet_vertices(cell_type)].reshape(-1, facet_vertices(cell_type).shape[1])
    boundaries, outer, stray = _boundaries(contents, [b for b in blocks if b.dim == dim - 1], sides)
    centres = x[cells[outer // (len(sides) // len(cells)), : solid[0].vertices.shape[1]]].mean(
        axis=1
    )
    corners = x[sides[outer]]
    regions = {tag: np.unique(position[rows]) for tag, rows in _groups(solid).items()}

    used, cells = np.unique(cells, return_inverse=True)
    x = _drop_constant_axes(x[used], dim)
    require_sound_cells(lagrange(cell_type, degree), x, cells)
    warnings = stray + seams(corners[..., : x.shape[1]], centres[:, : x.shape[1]])

    numbers: dict[tuple[Kind, str], str] = {}

    def named(kind: Kind, d: int, groups: dict[str | int, np.ndarray]) -> dict[str, np.ndarray]:
        result: dict[str, np.ndarray] = {}
        for tag, members in groups.items():
            name = tag if isinstance(tag, str) else contents.names.get((d, tag), str(tag))
            result[name] = np.union1d(result.get(name, members), members)
            numbers[kind, str(tag)] = name
        return result

    groups = named("boundary", dim - 1, boundaries), named("region", dim, regions)
    roles: dict[int, Kind] = {dim: "region", dim - 1: "boundary"}
    arrays = {roles[d]: names for d, names in undecided.items() if d in roles}
    return MeshArrays(
        cell_type, degree, x, cells, *groups, Notes(numbers, count_pieces(cells), warnings, arrays)
    )


def _dimension(contents: Contents, blocks: list[Block]) -> int:
    dim = max((block.dim for block in blocks), default=0)
    if contents.x.ndim != 2 or not dim <= contents.x.shape[1] <= 3:
        raise InputError("file", f"its points lack the coordinates for cells in {dim}D")
    curve = dim == 1 and _drop_constant_axes(contents.x, 1).shape[1] > 1
    if dim == 0 or curve or dim < contents.dim:
        raise InputError(
            "file",
            "it holds no cells of the domain, at most its boundary; in Gmsh, add a Physical "
            "Surface or Physical Volume, and mesh with -2 or -3 (to solve on a surface, delete the "
            "volume from the model)",
        )
    return dim


def _drop_constant_axes(x: np.ndarray, dim: int) -> np.ndarray:
    """Drop z, and then y, if the mesh does not extend along it."""
    extent, gdim = np.ptp(x, axis=0), x.shape[1]
    while gdim > dim and extent[gdim - 1] <= 1e-12 * extent.max():
        gdim -= 1
    return np.ascontiguousarray(x[:, :gdim])


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct sets of nodes among the rows.

    Return the first row of each set, and for each row the number of its set.
    """
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    new = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    first = order[new]
    position = np.empty(len(rows), dtype=np.int64)
    position[order] = np.argsort(np.argsort(first))[np.cumsum(new) - 1]
    return np.sort(first), position


def _groups(blocks: list[Block]) -> dict[str | int, np.ndarray]:
    """Return each group's rows in the concatenation of the blocks."""
    parts, start = defaultdict(list), 0
    for block in blocks:
        for tag, rows in block.groups.items():
            if len(rows):
                parts[tag].append(rows + start)
        start += len(block.cells)
    return {tag: np.concatenate(rows) for tag, rows in parts.items()}


def _boundaries(
    contents: Contents, blocks: list[Block], sides: np.ndarray
) -> tuple[dict[str | int, np.ndarray], np.ndarray, list[str]]:
    """Match the file's cells of the facets' dimension with the `sides` of the mesh's cells.

    Return the sides of each group, the exterior sides, and a warning if some of those cells are not
    facets of the mesh.
    """
    count = sum(len(block.cells) for block in blocks)
    blocks = [block for block in blocks if block.vertices.shape[1] == sides.shape[1]]
    _, facet = _distinct(np.concatenate([sides, *(block.vertices for block in blocks)]))
    of_side, of_row = facet[: len(sides)], facet[len(sides) :]
    neighbours = np.bincount(of_side)[of_side]
    if neighbours.max() > 2:
        where = describe_point(contents.x[sides[neighbours.argmax()]].mean(axis=0))
        reason = f"more than two cells share the facet at {where}: cells overlap, branch or are "
        raise InputError("file", reason + "degenerate; mesh the domain again")
    masks = {tag: np.isin(of_side, of_row[rows]) for tag, rows in _groups(blocks).items()}
    for name, nodes in contents.node_sets.items():
        masks.setdefault(name, np.isin(sides, nodes).all(axis=1) & (neighbours == 1))
    lost = ~np.isin(of_row, of_side)
    names = [str(tag) for tag, rows in _groups(blocks).items() if lost[rows].any()]
    names = [contents.names.get((blocks[0].dim, int(n)), n) if n.isdigit() else n for n in names]
    count -= int((~lost).sum())
    stray = [
        f"{count} cells of lower dimension{f' (in {", ".join(names)})' * bool(names)} are no "
        "facets of the mesh, and are left out; if they belong to it, embed them and mesh again"
    ] * bool(count and (names or sides.shape[1] > 1))
    groups = {tag: np.flatnonzero(mask) for tag, mask in masks.items() if mask.any()}
    return groups, np.flatnonzero(neighbours == 1), stray


def _basix_cells(
    x: np.ndarray, cells: np.ndarray, block: Block
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the nodes, the cells with their nodes in Basix's order, and the degree of the
    geometry.
    """
    cell_type, given = block.cell_type, cells.shape[1]
    width = _SERENDIPITY.get((cell_type, given), given)
    degrees = [degree for degree in (1, 2) if lagrange(cell_type, degree).dim == width]
    if not degrees:
        raise unsupported(f"{given}-node cells of type {cell_type}")
    permutation = dolfinx.cpp.io.perm_gmsh if block.order == "gmsh" else dolfinx.cpp.io.perm_vtk
    cells = cells[:, np.array(permutation(dolfinx.mesh.CellType[cell_type], width))[:given]]
    if given < width:
        x, cells = _add_centres(x, cells, cell_type)
    return x, cells, degrees[0]


def _add_centres(x: np.ndarray, cells: np.ndarray, cell_type: str) -> tuple[np.ndarray, np.ndarray]:
    """Give 8-node quadrilaterals and 20-node hexahedra their centre nodes, keeping their shape."""
    topology = basix.topology(basix.CellType[cell_type])
    for dim in range(2, len(topology)):
        corners = np.array(topology[dim])
        edges = [[i for i, e in enumerate(topology[1]) if set(e) <= set(c)] for c in corners]
        midpoints = len(topology[0]) + np.array(edges)
        centres = x[cells[:, midpoints]].sum(2) / 2 ** (dim - 1) - x[cells[:, corners]].sum(2) / 4
        first, position = _distinct(cells[:, corners].reshape(-1, corners.shape[1]))
        cells = np.hstack([cells, len(x) + position.reshape(len(cells), -1)])
        x = np.vstack([x, centres.reshape(-1, x.shape[1])[first]])
    return x, cells
