"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field, replace

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fracfp.base.errors import InputError

_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2}
_SAME_POINT = 1e-9  # two copies of a node differ by at most this fraction of the mesh's extent
# The same limit if one copy was written in single precision or with six digits.
_SAME_IN_TEXT = 2e-6


@dataclass
class Block:
    """Cells of one kind, and for each group's name or number the rows that belong to it.

    Attributes:
        order: The convention of the nodes in a cell: "vtk" or "gmsh".
        arrays: Data with a value for each cell, of which one may hold the groups' numbers.
    """

    cell_type: str
    cells: np.ndarray
    groups: dict[str | int, np.ndarray] = field(default_factory=dict)
    order: str = "vtk"
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.cell_type, 3)

    @property
    def vertices(self) -> np.ndarray:
        """The corner nodes, which come first in every convention."""
        if self.cell_type == "point":
            return self.cells
        return self.cells[:, : len(basix.geometry(basix.CellType[self.cell_type]))]

    def group_by(self, tags: np.ndarray, *, zero: bool = True) -> "Block":
        """Add a group for each value of `tags`; in some formats 0 means no group."""
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(values.tolist(), np.split(order, starts[1:]), strict=False):
            if tag or zero:
                self.groups[int(tag)] = rows
        return self


@dataclass
class Contents:
    """Nodes and blocks of cells. `names` maps (dimension, number) to a group's name.

    `dim` is the dimension of the model that was meshed, if the file tells it.
    """

    x: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    dim: int = 0


def joined(pieces: list[Contents]) -> Contents:
    """Join pieces that each number their own nodes into one mesh, and merge the nodes that they
    share.
    """
    if len(pieces) == 1:
        return pieces[0]
    x = np.concatenate([_in_3d(piece.x) for piece in pieces])
    piece_of = np.repeat(np.arange(len(pieces)), [len(piece.x) for piece in pieces])
    pairs = KDTree(x).query_pairs(_SAME_POINT * np.ptp(x, axis=0).max(), output_type="ndarray")
    pairs = pairs[piece_of[pairs[:, 0]] != piece_of[pairs[:, 1]]]
    graph = coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(len(x), len(x)))
    _, first, merged = np.unique(
        connected_components(graph, directed=False)[1], return_index=True, return_inverse=True
    )
    blocks = [
        replace(block, cells=merged[piece_of == i][require_nodes(block.cells, len(piece.x))])
        for i, piece in enumerate(pieces)
        for block in piece.blocks
    ]
    return Contents(x[first], blocks)


def on_nodes_of(mesh: Contents, other: Contents) -> list[Block]:
    """Return the blocks of another file, renumbered to refer to this mesh's nodes."""
    x = _in_3d(mesh.x)
    used = np.unique(np.concatenate([block.cells.ravel() for block in mesh.blocks]))
    distance, nearest = KDTree(x[require_nodes(used, len(x))]).query(_in_3d(other.x))
    if np.array_equal(x, _in_3d(other.x)):  # which also tells apart two nodes in one place
        return other.blocks
    for block in other.blocks:
        corners = require_nodes(block.vertices, len(other.x))
        if (distance[corners] > _SAME_IN_TEXT * abs(x).max()).any():
            raise InputError("file", "its nodes are not those of the mesh; save both from one mesh")
    return [replace(block, cells=used[nearest][block.cells]) for block in other.blocks]


def numbered(labels: np.ndarray, wanted: np.ndarray, what: str = "node") -> np.ndarray:
    """Return the position of each `wanted` label among the `labels` that a file gave its nodes."""
    order = np.argsort(labels, kind="stable")
    found = np.searchsorted(labels, wanted, side="right", sorter=order) - 1
    if wanted.size and (not len(labels) or (missing := labels[order[found]] != wanted).any()):
        label = wanted[missing].flat[0] if len(labels) else wanted.flat[0]
        raise InputError("file", f"it names the {what} {label}, and never defines it")
    return order[found]


def require_nodes(cells: np.ndarray, count: int) -> np.ndarray:
    if cells.size and (cells.min() < 0 or cells.max() >= count):
        raise InputError("file", "a cell names a node that is not there; save the mesh again")
    return cells


def unsupported(kind: str) -> InputError:
    return InputError(
        "file",
        f"it holds {kind}, which fracfp cannot use; mesh with one kind of cell, of order 1 or 2: "
        "lines, triangles, quadrilaterals, tetrahedra or hexahedra",
    )


def not_understood(what: str, remedy: str) -> InputError:
    return InputError("file", f"it uses {what}, which fracfp does not read; {remedy}")


def ends_early(what: str) -> InputError:
    return InputError("file", f"it is truncated: {what} ends early; save or copy it again")


def _in_3d(x: np.ndarray) -> np.ndarray:
    return np.pad(np.asarray(x, dtype=float), [(0, 0), (0, 3 - x.shape[1])])
