"""XDMF 2 and 3 with uniform grids, which includes a mesh saved by DOLFINx with its tags.

meshio reads only files of one grid, and DOLFINx's HDF5 may lack the gzip filter.
"""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from fracfp.domain.formats.contents import Block, Contents, unsupported

_TOPOLOGIES = {
    "polyv": ("point", 1),
    "polyl": ("interval", 2),
    "edge": ("interval", 3),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "hex": ("hexahedron", 8),
}


def parse_xdmf(path: Path) -> Contents | None:
    """The file's contents, or None if its topology is of the Mixed kind."""
    root = ElementTree.parse(path).getroot()
    for item in root.findall(".//DataItem[@Reference]"):
        target = root.findall((item.text or "").strip().replace("/Xdmf", ".", 1))[0]
        item.text, item.attrib = target.text, target.attrib
    geometry = next(g for g in root.iter("Geometry") if g.find("DataItem") is not None)
    if (layout := _kind(geometry) or "xyz") not in ("xy", "xyz"):
        raise ValueError(f"its geometry is of type {layout.upper()}, not XY or XYZ")
    contents = Contents(_values(path, geometry).reshape(-1, len(layout)), [])
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is None:
            continue
        if (kind := _kind(topology)) == "mixed":
            return None
        known = [value for prefix, value in _TOPOLOGIES.items() if kind.startswith(prefix)]
        if not known:
            raise unsupported(f"XDMF cells of type {kind}")
        cell_type, width = known[0]
        width = int(topology.get("NodesPerElement") or re.sub(r"\D", "", kind) or width)
        cells = _values(path, topology).astype(np.int64).reshape(-1, width)
        block = Block(cell_type, cells - int(topology.get("BaseOffset", 0)))
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            tags = _values(path, attribute).ravel()
            if not block.groups and len(tags) == len(cells) and tags.dtype.kind in "iu":
                block.group_by(tags)
        contents.blocks.append(block)
    return contents


def _kind(element: Element) -> str:
    return (element.get(f"{element.tag}Type") or element.get("Type") or "").lower()


def _values(path: Path, parent: Element) -> np.ndarray:
    item = next(parent.iter("DataItem"))
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    if storage == "HDF":
        name, dataset = text.rsplit(":", 1)
        if not (path.parent / name).is_file():
            raise ValueError(f"its data file {name} is missing")
        with h5py.File(path.parent / name, "r") as file:
            return file[dataset][()]
    number = (item.get("NumberType") or item.get("DataType") or "Float").lower()
    dtype = {"int": "i", "uint": "u"}.get(number, "f")
    if storage == "XML":
        return np.array(text.split(), dtype=dtype + "8")
    endian = ">" if item.get("Endian") == "Big" else "<"
    count = int(np.prod([int(n) for n in item.attrib["Dimensions"].split()]))
    dtype = endian + dtype + item.get("Precision", "4")
    return np.fromfile(path.parent / text, dtype, count, offset=int(item.get("Seek", 0)))
