"""XDMF 2 and 3: a mesh with its tags as FEniCS saves them, in pieces, or as a time series.

meshio reads only files of one grid, and DOLFINx's HDF5 may lack the gzip filter.
"""

import bz2
import re
import zlib
from collections.abc import Callable, Collection, Iterator
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.formats.contents import (
    Block,
    Contents,
    ends_early,
    joined,
    not_understood,
    unsupported,
)
from fracfp.domain.formats.hdf5 import array

_TOPOLOGIES = {
    "polyv": ("point", 1),
    "polyl": ("interval", 2),
    "edge": ("interval", 3),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "hex": ("hexahedron", 8),
}
# In a mixed topology each cell begins with its number; the first three then give their width.
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "triangle", 5: "quadrilateral"}
_MIXED |= {6: "tetrahedron", 7: "pyramid", 8: "wedge", 9: "hexahedron", 34: "edge_3", 35: "quad_9"}
_MIXED |= {36: "tri_6", 37: "quad_8", 38: "tet_10", 48: "hex_20", 50: "hex_27"}
_NUMBERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_ENDIANS = {"native": "=", "little": "<", "big": ">"}
_DECOMPRESSORS: dict[str, Callable] = {
    "zlib": lambda: zlib.decompressobj(32 + 15),
    "bzip2": bz2.BZ2Decompressor,
}
_MOST_COMPRESSION = 1100  # gzip reaches 1,032, and bzip2 no more on any real mesh
_PLAIN = "save it as one uniform grid, or in Gmsh's format"


def parse_xdmf(path: Path) -> Contents:
    root = ElementTree.parse(path).getroot()
    _resolve(root)
    pieces: list[Contents] = []
    for grid in _uniform_grids(root, set()):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None or (geometry is None and not pieces):
            raise not_understood("a grid with no topology or no geometry", _PLAIN)
        x = pieces[0].x if geometry is None else _points(path, geometry)
        if not (same := [piece for piece in pieces if np.array_equal(piece.x, x)]):
            pieces.append(Contents(x, []))
        arrays = {
            attribute.get("Name", ""): _values(path, attribute)
            for attribute in grid.iterfind("Attribute")
            if attribute.get("Center", "").lower() == "cell"
        }
        piece, sets = (same or pieces[-1:])[0], _sets(path, grid)
        piece.blocks += _blocks(path, topology, arrays, sets["cell"])
        piece.node_sets |= sets["node"]
    if len(pieces) > 1 and any(piece.node_sets for piece in pieces):
        raise not_understood("sets of nodes in a mesh of several pieces", _PLAIN)
    names = [
        g.get("Name", "") for g in root.iterfind("Domain/Grid") if g.find("Geometry") is not None
    ]
    if len(pieces) > 1 and root.find("Domain/Grid/Grid") is None and _several_meshes(pieces):
        raise not_understood(f"several meshes ({', '.join(names)})", "save one to a file")
    return joined(pieces) if pieces else Contents(np.zeros((0, 3)), [])


def _several_meshes(pieces: list[Contents]) -> bool:
    dims = [max(block.dim for block in piece.blocks) for piece in pieces]
    return dims.count(max(dims)) > 1


def _resolve(root: Element) -> None:
    """Replace each reference and inclusion within the file by the element that it points to."""

    def targets(pointer: str) -> list[Element]:
        pointer = re.sub(r"^/Xdmf|^(?=//)", ".", pointer.strip())
        base, _, either = pointer.partition("/*[self::")
        if either:
            return [
                e
                for name in re.findall(r"Topology|Geometry", either)
                for e in root.findall(f"{base}/{name}")[:1]
            ]
        return root.findall(pointer)[:1]

    # All are looked up before any is replaced, since a replacement may make the tree a cycle.
    changes = []
    for parent in root.iter():
        for i, child in reversed(list(enumerate(parent))):
            if child.tag.endswith("}include"):
                if child.get("href"):
                    raise not_understood(f"an inclusion of {child.get('href')}", _PLAIN)
                pointer = child.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            elif not (pointer := child.get("Reference", "")):
                continue
            found = targets(child.text or "" if pointer == "XML" else pointer)
            if not found:
                raise InputError("file", f"it refers to {pointer[:80]}, which is not there")
            changes.append((parent, i, child, found))
    replaced = {child: found for _, _, child, found in changes}
    for parent, i, _, found in changes:
        parent[i : i + 1] = [new for old in found for new in replaced.get(old, [old])]


def _uniform_grids(parent: Element, seen: set[Element]) -> Iterator[Element]:
    """Yield every piece of the mesh once. Of a time series, only the first state is used."""
    for grid in [*parent.iterfind("Domain/Grid"), *parent.iterfind("Grid")]:
        if grid in seen:
            continue
        seen.add(grid)
        kind = grid.get("GridType", "Uniform").lower()
        if kind == "uniform":
            yield grid
        elif kind not in ("collection", "tree"):
            raise not_understood(f"a grid of type {grid.get('GridType')}", _PLAIN)
        else:
            if grid.get("CollectionType", "").lower() == "temporal":
                grid[:] = grid.findall("Grid")[:1]
            yield from _uniform_grids(grid, seen)


def _sets(path: Path, grid: Element) -> dict[str, dict[str, np.ndarray]]:
    """Return the grid's sets of cells and of nodes, by name."""
    sets: dict[str, dict[str, np.ndarray]] = {"cell": {}, "node": {}}
    for members in grid.iterfind("Set"):
        if (kind := _kind(members) or "node") not in sets:
            raise not_understood(f"a set of type {kind}", "save those facets as a tagged grid")
        sets[kind][members.get("Name", "")] = _values(path, members).astype(np.int64).ravel()
    return sets


def _points(path: Path, geometry: Element) -> np.ndarray:
    if (layout := _kind(geometry) or "xyz") in ("xy", "xyz"):
        return _values(path, geometry).reshape(-1, len(layout))
    if layout in ("x_y", "x_y_z"):
        return np.column_stack(
            [_values(path, item).ravel() for item in geometry.iterfind("DataItem")]
        )
    raise not_understood(f"a geometry of type {layout.upper()}", _PLAIN)


def _blocks(
    path: Path, topology: Element, arrays: dict[str, np.ndarray], sets: dict[str, np.ndarray]
) -> list[Block]:
    if topology.get("Order"):
        raise not_understood("a topology with its own Order of nodes", _PLAIN)
    if (kind := _kind(topology)) != "mixed":
        cell_type, width = _cell(kind, int(topology.get("NodesPerElement") or 0))
    nodes, offset = (
        _values(path, topology).astype(np.int64).ravel(),
        int(topology.get("BaseOffset", 0)),
    )
    if kind != "mixed":
        count = len(nodes) // width
        found = {(cell_type, width): (np.arange(count), nodes.reshape(count, width))}
    else:
        found, count = _mixed(nodes.tolist())
    return [
        Block(
            name,
            cells - offset,
            {label: np.flatnonzero(np.isin(rows, members)) for label, members in sets.items()},
            arrays={
                n: v.reshape(count, -1)[rows]
                for n, v in arrays.items()
                if count and v.size % count == 0
            },
        )
        for (name, _), (rows, cells) in found.items()
    ]


def _mixed(numbers: list[int]) -> tuple[dict[tuple[str, int], tuple[np.ndarray, np.ndarray]], int]:
    found: dict[tuple[str, int], list[list[int]]] = {}
    position = count = 0
    while position < len(numbers):
        counted = numbers[position] <= 3
        kind = _cell(
            _MIXED.get(numbers[position], str(numbers[position])), numbers[position + 1] * counted
        )
        position += 1 + counted + kind[1]
        if kind[1] < 1 or position > len(numbers):
            raise ends_early("a mixed topology")
        found.setdefault(kind, []).append([count, *numbers[position - kind[1] : position]])
        count += 1
    tables = {kind: np.array(rows) for kind, rows in found.items()}
    return {kind: (rows[:, 0], rows[:, 1:]) for kind, rows in tables.items()}, count


def _cell(kind: str, width: int) -> tuple[str, int]:
    if kind == "polygon":
        kind = {3: "triangle", 4: "quadrilateral"}.get(width, kind)
    known = [value for prefix, value in _TOPOLOGIES.items() if kind.startswith(prefix)]
    if not known or (kind == "polyline" and width > 2):
        raise unsupported(f"XDMF cells of type {kind}")
    return known[0][0], width or int(re.sub(r"\D", "", kind) or known[0][1])


def _kind(element: Element) -> str:
    return (element.get(f"{element.tag}Type") or element.get("Type") or "").lower()


def _values(path: Path, parent: Element) -> np.ndarray:
    item = parent if parent.tag == "DataItem" else parent.find("DataItem")
    if item is None:
        raise InputError("file", f"a {parent.tag} in it has no data; save it again")

    def choice(attribute: str, default: str, valid: Collection[str]) -> str:
        if (word := item.get(attribute, default)).lower() not in valid:
            raise not_understood(f'a data item with {attribute}="{word}"', _PLAIN)
        return word.lower()

    choice("ItemType", item.get("Type", "Uniform"), ["uniform"])
    text, storage = (item.text or "").strip(), choice("Format", "XML", ["xml", "hdf", "binary"])
    name, _, dataset = text.rpartition(":") if storage == "hdf" else (text, "", "")
    if storage != "xml" and not (path.parent / name.strip()).is_file():
        raise InputError("file", f"its data file {name} is missing; keep the two together")
    if storage == "hdf":
        with h5py.File(path.parent / name.strip(), "r", locking=False) as file:
            return array(file[dataset.strip()])
    number = choice("NumberType", item.get("DataType", "Float"), _NUMBERS)
    count = prod(int(n) for n in item.get("Dimensions", "0").split())
    if storage == "xml":
        values = np.array(text.split(), dtype=float).astype(_NUMBERS[number] + "8")
    else:
        size = "1" if "char" in number else choice("Precision", "4", ["1", "2", "4", "8"])
        dtype = np.dtype(_ENDIANS[choice("Endian", "Little", _ENDIANS)] + _NUMBERS[number] + size)
        content = (path.parent / text).read_bytes()[int(item.get("Seek", 0)) :]
        if (compression := choice("Compression", "Raw", ["raw", *_DECOMPRESSORS])) != "raw":
            most = min(count * dtype.itemsize, _MOST_COMPRESSION * len(content))
            content = _DECOMPRESSORS[compression]().decompress(content, max(most, 1))
        values = np.frombuffer(content, dtype, len(content) // dtype.itemsize)[:count]
    if len(values) < count:
        raise ends_early("a data item")
    return values
