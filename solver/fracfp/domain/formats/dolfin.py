"""Legacy DOLFIN XML, with markers inside it or in the files that dolfin-convert puts beside it."""

import gzip
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.settings import setting
from fracfp.domain.formats.contents import Block, Contents, not_understood, numbered, unsupported

_SIMPLICES = ["point", "interval", "triangle", "tetrahedron"]
_BESIDE = ("_physical_region", "_facet_region")
_UNMARKED = 2**31 - 1  # this or more is how DOLFIN says that an entity has no marker


def parse_dolfin(path: Path) -> Contents:
    if (mesh := _root(path).find(".//mesh")) is None:
        raise not_understood(
            "XML with no DOLFIN <mesh>", f"give a file of markers as {setting('mesh.facets')}"
        )
    if (kind := mesh.get("celltype")) not in _SIMPLICES:
        raise unsupported(f"DOLFIN cells of type {kind}")
    vertices = _table(mesh, "vertices/vertex", ["index", *"xyz"[: int(mesh.attrib["dim"])]], float)
    corners = [f"v{i}" for i in range(_SIMPLICES.index(kind) + 1)]
    cells = _table(mesh, f"cells/{kind}", ["index", *corners], int)
    vertices, cells = (rows[np.argsort(rows[:, 0])] for rows in (vertices, cells))
    contents = Contents(vertices[:, 1:], [Block(kind, numbered(vertices[:, 0], cells[:, 1:]))])
    contents.blocks += _markers(mesh, contents)
    stem, _, suffix = path.name.rpartition(".xml")
    for name in _BESIDE:
        if (beside := path.with_name(f"{stem}{name}.xml{suffix}")).is_file():
            contents.blocks += parse_markers(beside, contents)
    return contents


def parse_markers(path: Path, mesh: Contents) -> list[Block]:
    if not (blocks := _markers(_root(path), mesh)):
        raise InputError("file", f"{path.name} holds no markers of cells or facets")
    return blocks


def _markers(parent: Element, mesh: Contents) -> list[Block]:
    """Read the markers that are given by cell and local facet.

    DOLFIN sorts each cell's vertices. Facet i is the one opposite vertex i, except in 1D, where it
    is vertex i.
    """
    cells, blocks = np.sort(mesh.blocks[0].vertices, axis=1), []
    top = cells.shape[1] - 1
    local = [np.delete(np.arange(top + 1), i if top > 1 else 1 - i) for i in range(top + 1)]
    for element in (*parent.iter("mesh_value_collection"), *parent.iter("mesh_function")):
        if (dim := int(element.get("dim", -1))) not in (top, top - 1):
            continue
        if element.find("entity") is not None:
            index, tags = _table(element, "entity", ["index", "value"], float).T
            entities = (cells if dim == top else _facets(cells, local, index, tags))[
                index.astype(int)
            ]
        else:
            rows = _table(element, "value", ["cell_index", "local_entity", "value"], float)
            (cell, side), tags = rows[:, :2].astype(int).T, rows[:, 2]
            entities = cells[cell] if dim == top else cells[cell[:, None], np.array(local)[side]]
        marked = (tags < _UNMARKED) & ((tags != 0) | (dim == top))
        blocks += [Block(_SIMPLICES[dim], entities[marked]).group_by(tags[marked])] * bool(
            marked.any()
        )
    return blocks


def _facets(
    cells: np.ndarray, local: list[np.ndarray], index: np.ndarray, tags: np.ndarray
) -> np.ndarray:
    """Return the facets in the order in which DOLFIN numbered them, which no file states.

    Newer versions sort the facets, and older ones number them as they first appear in the cells.
    The right order is taken to be the one that puts the markers on the boundary.
    """
    if cells.shape[1] == 2:
        return np.arange(cells.max() + 1)[:, None]
    sides = cells[:, local].reshape(-1, cells.shape[1] - 1)
    facets, first, neighbours = np.unique(sides, axis=0, return_index=True, return_counts=True)
    if len(index) != len(facets):
        raise InputError("file", f"it marks {len(index)} facets, and the mesh has {len(facets)}")
    values, counts = np.unique(tags, return_counts=True)
    marked = index[tags != values[counts.argmax()]].astype(int)
    orders = np.arange(len(facets)), np.argsort(first)
    outside = [(neighbours[order[marked]] == 1).sum() for order in orders]
    if outside[0] == outside[1] and not np.array_equal(*(order[marked] for order in orders)):
        raise not_understood(
            "a numbering of facets that cannot be told", "save the markers as XDMF"
        )
    return facets[orders[int(np.argmax(outside))]]


def _root(path: Path) -> Element:
    data = path.read_bytes()
    return ElementTree.fromstring(gzip.decompress(data) if path.suffix.lower() == ".gz" else data)


def _table(parent: Element, path: str, names: list[str], kind: type) -> np.ndarray:
    rows = [[item.attrib[name] for name in names] for item in parent.iterfind(path)]
    return np.array(rows, dtype=kind).reshape(-1, len(names))
