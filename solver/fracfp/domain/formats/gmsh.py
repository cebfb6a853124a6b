"""Gmsh's format 4.1, ASCII and binary.

meshio loses all but one of an entity's unnamed groups, and fails on files saved with SaveAll.
"""

import re

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.formats.contents import Block, Contents, unsupported

_ELEMENTS = {
    15: ("point", 1),
    1: ("interval", 2),
    8: ("interval", 3),
    2: ("triangle", 3),
    9: ("triangle", 6),
    3: ("quadrilateral", 4),
    16: ("quadrilateral", 8),
    10: ("quadrilateral", 9),
    4: ("tetrahedron", 4),
    11: ("tetrahedron", 10),
    5: ("hexahedron", 8),
    17: ("hexahedron", 20),
    12: ("hexahedron", 27),
}


class _Section:
    """The numbers between $Name and $EndName, read in order."""

    def __init__(self, data: bytes, name: str) -> None:
        _, binary, size = _body(data, "MeshFormat").split()[:3]
        self._binary, self._size = int(binary), f"<u{int(size)}"
        body = _body(data, name)
        self._data = body if self._binary else np.fromstring(body, sep=" ")
        self._position = 0

    def ints(self, count: int) -> np.ndarray:
        return self._take("<i4", count).astype(np.int64)

    def sizes(self, count: int) -> np.ndarray:
        return self._take(self._size, count).astype(np.int64)

    def reals(self, count: int) -> np.ndarray:
        return self._take("<f8", count)

    def _take(self, dtype: str, count: int) -> np.ndarray:
        start = self._position
        self._position += int(count) * (np.dtype(dtype).itemsize if self._binary else 1)
        if not start <= self._position <= len(self._data):
            raise ValueError("a section ends early")
        part = self._data[start : self._position]
        return part if isinstance(part, np.ndarray) else np.frombuffer(part, dtype)


def parse_gmsh(data: bytes) -> Contents:
    if b"$PartitionedEntities" in data:
        raise InputError("file", "it is partitioned; save it whole, and fracfp will partition it")
    groups = _entity_groups(_Section(data, "Entities")) if b"$Entities" in data else {}
    tags, x = _nodes(_Section(data, "Nodes"))
    order = np.argsort(tags)

    section, blocks = _Section(data, "Elements"), []
    for _ in range(section.sizes(4)[0]):
        (dim, entity, kind), count = section.ints(3), section.sizes(1)[0]
        if kind not in _ELEMENTS:
            raise unsupported(f"prisms, pyramids or cells of order 3 or more (Gmsh type {kind})")
        cell_type, width = _ELEMENTS[kind]
        nodes = section.sizes(count * (width + 1)).reshape(count, width + 1)[:, 1:]
        cells = order[np.searchsorted(tags, nodes, sorter=order)]
        if (tags[cells] != nodes).any():
            raise ValueError("an element names a node that is not there")
        members = dict.fromkeys(groups.get((dim, entity), ()), np.arange(count))
        blocks.append(Block(cell_type, cells, members, "gmsh"))
    # With any group, Gmsh saves only the cells in groups, and may leave out the domain itself.
    dim = max(d for d, _ in groups) if any(groups.values()) else 0
    return Contents(x, blocks, physical_names(data), dim=dim)


def physical_names(data: bytes) -> dict[tuple[int, int], str]:
    """The names of the groups, by dimension and number; the same in every version."""
    if b"$PhysicalNames" not in data:
        return {}
    lines = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', _body(data, "PhysicalNames"))
    return {(int(d), int(n)): name.decode(errors="replace") for d, n, name in lines if name}


def _body(data: bytes, name: str) -> bytes:
    start, end = data.find(f"${name}".encode()), data.find(f"$End{name}".encode())
    if not 0 <= start < end:
        raise ValueError(f"it has no whole ${name} section")
    return data[data.index(b"\n", start) + 1 : end]


def _entity_groups(section: _Section) -> dict[tuple[int, int], list]:
    groups = {}
    for dim, count in enumerate(section.sizes(4)):
        for _ in range(count):
            entity = section.ints(1)[0]
            section.reals(6 if dim else 3)  # the bounding box
            groups[dim, entity] = np.abs(section.ints(section.sizes(1)[0])).tolist()
            if dim:
                section.ints(section.sizes(1)[0])  # the bounding entities
    return groups


def _nodes(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    tags, x = [], []
    for _ in range(section.sizes(4)[0]):
        (dim, _, parametric), count = section.ints(3), section.sizes(1)[0]
        width = 3 + dim * parametric
        tags.append(section.sizes(count))
        x.append(section.reals(count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(x)
