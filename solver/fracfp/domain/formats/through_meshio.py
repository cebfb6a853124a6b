"""The formats that meshio reads for us: Salome's MED, and Medit's binary one."""

import contextlib
import io
from pathlib import Path

import h5py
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
_MED_CELLS = ("PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "TE4", "T10", "HE8", "H20")


def parse_med(path: Path) -> Contents:
    """Each cell has a family, and each family lists the groups that it belongs to.

    MED's cells are VTK's turned inside out, which changes no finite element.
    """
    with h5py.File(path, "r", locking=False) as file:
        if len(names := list(file["ENS_MAA"])) != 1:
            raise not_understood(f"several meshes ({', '.join(names)})", "export one to a file")
        paths: list[str] = []
        file["ENS_MAA"].visit(paths.append)
    for kind in (p.rsplit("/", 1)[1] for p in paths if p.split("/")[-2:-1] == ["MAI"]):
        if kind not in _MED_CELLS:
            raise unsupported(f"MED cells of type {kind}")
    mesh = meshio.med.read(path)
    contents = Contents(mesh.points, _blocks(mesh))
    for block, families in zip(contents.blocks, mesh.cell_data.get("cell_tags", ()), strict=False):
        block.groups = dict(_groups(families, mesh.cell_tags))
    if "point_tags" in mesh.point_data:
        contents.node_sets = _groups(mesh.point_data["point_tags"], mesh.point_tags)
    return contents


def parse_meshb(path: Path) -> Contents:
    with contextlib.redirect_stderr(io.StringIO()) as warnings:
        mesh = meshio.medit.read(str(path))
    skipped = [word for word in warnings.getvalue().split() if word.startswith("Gmf")]
    if cells := [w for w in skipped if w[-2:-1] in "PQ" or w.startswith(("GmfPri", "GmfPyr"))]:
        raise not_understood(cells[0].removeprefix("Gmf"), "save it as text, in a .mesh file")
    blocks = zip(_blocks(mesh), mesh.cell_data["medit:ref"], strict=True)
    return Contents(mesh.points, [block.group_by(tags, zero=False) for block, tags in blocks])


def _blocks(mesh: meshio.Mesh) -> list[Block]:
    blocks = []
    for cells in mesh.cells:
        if (family := cells.type.rstrip("0123456789")) not in _CELL_TYPES:
            raise unsupported(f"cells of type {cells.type}")
        blocks.append(Block(_CELL_TYPES[family], np.asarray(cells.data, dtype=np.int64)))
    return blocks


def _groups(families: np.ndarray, members: dict[int, list[str]]) -> dict:
    """Return the cells of each named group. A family that is in no group goes by its number."""
    numbers: dict[str | int, list[int]] = {}
    for family in np.unique(families[families != 0]).tolist():
        for name in members.get(family) or [family]:
            numbers.setdefault(name, []).append(family)
    return {name: np.flatnonzero(np.isin(families, some)) for name, some in numbers.items()}
