"""VTK's cell types, as both of its formats list them."""

import numpy as np

from fracfp.domain.formats.contents import Block, unsupported

_TYPES = {
    "point": (1,),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
}
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_OTHERS = {6: "triangle strip", 7: "polygon", 13: "wedge", 14: "pyramid", 42: "polyhedron"}
_POLY_VERTEX, _POLY_LINE, _POLYGON, _LAGRANGE_HEXAHEDRON = 2, 4, 7, 72
_PLAIN = {(_POLY_VERTEX, 1): 1, (_POLY_LINE, 2): 3, (_POLYGON, 3): 5, (_POLYGON, 4): 9}


def vtk_blocks(
    types: np.ndarray, nodes: np.ndarray, ends: np.ndarray, arrays: dict[str, np.ndarray]
) -> list[Block]:
    """Build blocks from each cell's type, the concatenated nodes of all cells, and where each cell
    ends.
    """
    blocks, widths = [], np.diff(ends.astype(np.int64), prepend=0)
    for number, width in np.unique(np.column_stack([types, widths]).astype(int), axis=0).tolist():
        rows = np.flatnonzero((types == number) & (widths == width))
        number = _PLAIN.get((number, width), number)
        if not (kinds := [kind for kind, numbers in _TYPES.items() if number in numbers]):
            raise unsupported(f"cells of type {_OTHERS.get(number, number)} (VTK's {number})")
        if number == _LAGRANGE_HEXAHEDRON and width > 8:
            raise unsupported("Lagrange hexahedra, whose node order depends on the VTK version")
        cells = nodes[ends[rows, None].astype(np.int64) - width + np.arange(width)].astype(np.int64)
        mine = {name: values[rows] for name, values in arrays.items() if len(values) == len(types)}
        blocks.append(Block(kinds[0], cells[:, _REORDERED.get(number, slice(None))], arrays=mine))
    return blocks


def counted_rows(numbers: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Split a list in which each cell's nodes follow their count into the nodes and the cells'
    ends.
    """
    starts, position = np.empty(count, dtype=np.int64), 0
    if (
        count
        and len(numbers) == count * (numbers[0] + 1)
        and (numbers[:: numbers[0] + 1] == numbers[0]).all()
    ):
        starts = np.arange(count) * (numbers[0] + 1)
    else:
        for i in range(count):
            starts[i], position = position, position + 1 + numbers[position]
    return np.delete(numbers, starts), numbers[starts].cumsum()
