"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field

import basix
import numpy as np

from fracfp.base.errors import InputError

_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2}


@dataclass
class Block:
    """Cells of one kind, and for each group's name or number the rows that belong to it.

    `order` is the convention of the nodes in a cell: "vtk" or "gmsh".
    """

    cell_type: str
    cells: np.ndarray
    groups: dict[str | int, np.ndarray] = field(default_factory=dict)
    order: str = "vtk"

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.cell_type, 3)

    @property
    def vertices(self) -> np.ndarray:
        """The corner nodes, which come first in every convention."""
        if self.cell_type == "point":
            return self.cells
        return self.cells[:, : len(basix.geometry(basix.CellType[self.cell_type]))]

    def group_by(self, tags: np.ndarray, *, zero: bool = True) -> None:
        """Add a group for each value of `tags`; in some formats 0 means no group."""
        for tag in np.unique(tags).tolist():
            if tag or zero:
                self.groups[int(tag)] = np.flatnonzero(tags == tag)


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


def unsupported(kind: str) -> InputError:
    return InputError(
        "file",
        f"it holds {kind}, which fracfp cannot use; mesh with one kind of cell, of order 1 or 2: "
        "lines, triangles, quadrilaterals, tetrahedra or hexahedra",
    )
