"""Medit's binary format, which meshio reads for us."""

import contextlib
import io
from pathlib import Path

import meshio
import numpy as np

from fracfp.domain.formats.contents import Block, Contents, not_understood, unsupported

_CELL_TYPES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}


def parse_meshb(path: Path) -> Contents:
    with contextlib.redirect_stderr(io.StringIO()) as warnings:
        mesh = meshio.medit.read(str(path))
    skipped = [word for word in warnings.getvalue().split() if word.startswith("Gmf")]
    if cells := [w for w in skipped if w[-2:-1] in "PQ" or w.startswith(("GmfPri", "GmfPyr"))]:
        raise not_understood(cells[0].removeprefix("Gmf"), "save it as text, in a .mesh file")
    blocks = []
    for some, tags in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        if (family := some.type.rstrip("0123456789")) not in _CELL_TYPES:
            raise unsupported(f"cells of type {some.type}")
        block = Block(_CELL_TYPES[family], np.asarray(some.data, dtype=np.int64))
        blocks.append(block.group_by(tags, zero=False))
    return Contents(mesh.points, blocks)
