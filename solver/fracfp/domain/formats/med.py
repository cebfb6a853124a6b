"""Salome's MED format, which is an HDF5 file with French names.

Each cell and each node has a family, and each family lists the groups that it belongs to. MED's
solid cells are VTK's turned inside out, which changes no finite element.

meshio knows neither a family with no group, nor a name with an accent, nor cells with centre nodes.
"""

from pathlib import Path

import h5py
import numpy as np

from fracfp.base.text import decode
from fracfp.domain.formats.contents import Block, Contents, not_understood, unsupported
from fracfp.domain.formats.hdf5 import array

_CELLS = {
    "point": ("PO1",),
    "interval": ("SE2", "SE3"),
    "triangle": ("TR3", "TR6"),
    "quadrilateral": ("QU4", "QU8", "QU9"),
    "tetrahedron": ("TE4", "T10"),
    "hexahedron": ("HE8", "H20", "H27"),
}
_TO_VTK = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26]}  # the centres of the faces differ
_NAME_LENGTH = 80
_PLAIN = "export it as an unstructured mesh"


def parse_med(path: Path) -> Contents:
    with h5py.File(path, "r", locking=False) as file:
        if len(names := list(file["ENS_MAA"])) != 1:
            raise not_understood(f"several meshes ({', '.join(names)})", "export one to a file")
        mesh = state = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP", 0):
            raise not_understood("a structured grid", _PLAIN)
        if mesh.attrs.get("REP", 0):
            raise not_understood("polar coordinates", "export it in Cartesian ones")
        if "NOE" not in mesh:
            if len(mesh) != 1:
                raise not_understood("a mesh that changes with time", "export one state")
            [state] = mesh.values()
        families = state["FAS"] if "FAS" in state else file.get(f"FAS/{names[0]}", {})

        nodes = state["NOE"]
        contents = Contents(array(nodes["COO"]).reshape(mesh.attrs["ESP"], -1).T, [])
        groups = _groups(nodes, _families(families.get("NOEUD", {})))
        contents.node_sets = {str(name): members for name, members in groups.items()}
        of_cells = _families(families.get("ELEME", {}))
        for section in sorted(state.keys() & {"MAI", "FAC", "ARE"}):  # cells, faces and edges
            contents.blocks += [_block(k, some, of_cells) for k, some in state[section].items()]
    return contents


def _block(kind: str, cells: h5py.Group, families: dict[int, list[str]]) -> Block:
    if not (types := [name for name, kinds in _CELLS.items() if kind in kinds]):
        raise unsupported(f"MED cells of type {kind}")
    if "NOD" not in cells:
        raise not_understood("cells that are given by their faces", _PLAIN)
    width = int(kind.lstrip("EHOPQRSTU"))
    nodes = array(cells["NOD"]).reshape(width, -1).T.astype(np.int64) - 1
    return Block(types[0], nodes[:, _TO_VTK.get(kind, slice(None))], _groups(cells, families))


def _families(section: h5py.Group) -> dict[int, list[str]]:
    """Return the names of each family's groups, by the family's number."""
    families = {}
    for family in section.values():
        content = array(family["GRO/NOM"]).tobytes() if "GRO" in family else b""
        names = (content[i : i + _NAME_LENGTH] for i in range(0, len(content), _NAME_LENGTH))
        families[int(family.attrs["NUM"])] = [decode(n.partition(b"\0")[0]).strip() for n in names]
    return families


def _groups(entities: h5py.Group, families: dict[int, list[str]]) -> dict[str | int, np.ndarray]:
    """Return the members of each group. A family that is in no group goes by its number."""
    if "FAM" not in entities:
        return {}
    of_each, numbers = array(entities["FAM"]), dict[str | int, list[int]]()
    for family in np.unique(of_each[of_each != 0]).tolist():
        for name in families.get(family) or [family]:
            numbers.setdefault(name, []).append(family)
    return {name: np.flatnonzero(np.isin(of_each, some)) for name, some in numbers.items()}
