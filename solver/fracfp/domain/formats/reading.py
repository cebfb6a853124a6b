"""The choice of a parser for a mesh file, and the formats that meshio reads for us."""

import contextlib
import io
import re
from pathlib import Path

import meshio
import numpy as np

from fracfp.base.errors import InputError, suggest
from fracfp.domain.formats.contents import Block, Contents, unsupported
from fracfp.domain.formats.gmsh import parse_gmsh, physical_names
from fracfp.domain.formats.xdmf import parse_xdmf

_READERS = {
    ".msh": meshio.gmsh,
    ".xdmf": meshio.xdmf,
    ".xmf": meshio.xdmf,
    ".vtu": meshio.vtu,
    ".vtk": meshio.vtk,
    ".inp": meshio.abaqus,
    ".mesh": meshio.medit,
    ".meshb": meshio.medit,
}
_CELL_TYPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
}
_NOT_GROUPS = ("gmsh:geometrical", "cell_tags", "vtkGhostType", "vtkOriginalCellIds")

# meshio knows only some of Abaqus's plane and heat-transfer elements.
for _count, _name in {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8"}.items():
    for _family in ("CPE{}", "CPS{}", "CPE{}R", "CPS{}R", "DC2D{}", "M3D{}", "DS{}"):
        meshio.abaqus._abaqus.abaqus_to_meshio_type.setdefault(_family.format(_count), _name)
for _count, _name in {4: "tetra", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"}.items():
    meshio.abaqus._abaqus.abaqus_to_meshio_type.setdefault(f"DC3D{_count}", _name)


def parse(path: Path) -> Contents:
    if not path.is_file():
        raise InputError("file", "there is no such file")
    if (suffix := path.suffix.lower()) not in _READERS:
        mend = "; mesh it with gmsh first" if suffix == ".geo" else ""
        raise InputError("file", f"not a known mesh format {suggest(suffix, _READERS)}{mend}")
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # meshio prints its doubts
            return _parse(path, suffix)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        cause = str(error) or type(error).__name__
        reason = f"it cannot be read ({cause}); if it is truncated or damaged, save it again"
        raise InputError("file", reason) from None


def _parse(path: Path, suffix: str) -> Contents:
    names = {}
    if suffix in (".xdmf", ".xmf") and (contents := parse_xdmf(path)):
        return contents
    if suffix == ".msh":
        data = path.read_bytes()
        if re.search(rb"\$MeshFormat\s+4\.1", data):
            return parse_gmsh(data)
        if re.search(rb"\$MeshFormat\s+4(\.0)?\s", data):
            raise InputError("file", "it has Gmsh's format 4.0; save it in format 4.1 or 2.2")
        if b"$EndElements" not in data:
            raise ValueError("it has no whole $Elements section")
        names = physical_names(data)

    mesh = _READERS[suffix].read(str(path))
    blocks = [_block(mesh, i, suffix) for i in range(len(mesh.cells))]
    return Contents(np.asarray(mesh.points), blocks, names, dict(mesh.point_sets))


def _block(mesh: meshio.Mesh, i: int, suffix: str) -> Block:
    kind, cells = mesh.cells[i].type, np.asarray(mesh.cells[i].data, dtype=np.int64)
    family = kind.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if family not in _CELL_TYPES:
        raise unsupported(f"cells of type {kind}")
    if kind == "pixel":
        cells = cells[:, [0, 1, 3, 2]]
    if kind == "line3" and suffix == ".inp":
        cells = cells[:, [0, 2, 1]]
    if kind == "VTK_LAGRANGE_HEXAHEDRON" and cells.shape[1] > 8:
        raise unsupported("Lagrange hexahedra, whose node order depends on the VTK version")
    block = Block(_CELL_TYPES[family], cells)
    for name, arrays in mesh.cell_data.items():
        tags = np.asarray(arrays[i]).ravel()
        if name not in _NOT_GROUPS and tags.dtype.kind in "iu" and len(tags) == len(cells):
            block.group_by(tags, zero=name not in ("gmsh:physical", "medit:ref"))
            break
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:") and i < len(members) and members[i] is not None:
            block.groups[name] = np.asarray(members[i], dtype=np.int64)
    return block
