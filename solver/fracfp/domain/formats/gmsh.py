"""Gmsh's formats 2.2 and 4.1, ASCII and binary.

meshio loses all but one of an entity's unnamed groups, and fails on files saved with SaveAll or
SaveParametric.
"""

import re
from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.formats.contents import (
    Block,
    Contents,
    ends_early,
    not_understood,
    numbered,
    unsupported,
)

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

    def __init__(self, data: bytes, name: str, counted: bool = False) -> None:
        """A `counted` section of format 2.2 begins with a line of text, its `count`."""
        _, binary, size = _body(data, "MeshFormat").split()[:3]
        self.binary, self._size = int(binary), f"<u{int(size)}"
        body, self._name = _body(data, name), name
        if counted:
            count, body = body.split(b"\n", 1)
            self.count = int(count)
        self._data = body if self.binary else np.fromstring(body, sep=" ")
        self._position = 0

    def ints(self, count: int) -> np.ndarray:
        return self._take("<i4", count).astype(np.int64)

    def sizes(self, count: int) -> np.ndarray:
        return self._take(self._size, count).astype(np.int64)

    def reals(self, count: int) -> np.ndarray:
        return self._take("<f8", count)

    def labelled_points(self, count: int) -> np.ndarray:
        """Read this many rows of a label and three coordinates."""
        if not self.binary:
            return self.reals(4 * count).reshape(count, 4)
        rows = self._take("<i4,<3f8", count)
        return np.column_stack([rows["f0"], rows["f1"]])

    def rest(self) -> np.ndarray:
        """Read all that is left of the section, as whole numbers."""
        return self.ints((len(self._data) - self._position) // (4 if self.binary else 1))

    def _take(self, dtype: str, count: int) -> np.ndarray:
        start = self._position
        self._position += int(count) * (np.dtype(dtype).itemsize if self.binary else 1)
        if not start <= self._position <= len(self._data):
            raise ends_early(f"its section ${self._name}")
        part = self._data[start : self._position]
        return part if isinstance(part, np.ndarray) else np.frombuffer(part, dtype)


def parse_gmsh(path: Path) -> Contents:
    data = path.read_bytes()
    if not (version := re.search(rb"\$MeshFormat\s+(\S+)", data)):
        raise not_understood(
            "a format that is not Gmsh's 2.2 or 4.1", "save it from Gmsh in one of those"
        )
    if version[1].startswith(b"2"):
        return _format_2(data)
    if version[1] != b"4.1":
        raise not_understood(f"Gmsh's format {version[1].decode()}", "save it in format 4.1 or 2.2")
    if b"$PartitionedEntities" in data:
        raise InputError("file", "it is partitioned; save it whole, and fracfp will partition it")
    groups = _entity_groups(_Section(data, "Entities")) if b"$Entities" in data else {}
    tags, x = _nodes(_Section(data, "Nodes"))
    section, blocks = _Section(data, "Elements"), []
    for _ in range(section.sizes(4)[0]):
        (dim, entity, kind), count = section.ints(3), section.sizes(1)[0]
        cell_type, width = _element(kind)
        nodes = section.sizes(count * (width + 1)).reshape(count, width + 1)[:, 1:]
        cells = numbered(tags, nodes)
        members = dict.fromkeys(groups.get((dim, entity), ()), np.arange(count))
        blocks.append(Block(cell_type, cells, members, "gmsh"))
    # With any group, Gmsh saves only the cells in groups, and may leave out the domain itself.
    dim = max(d for d, _ in groups) if any(groups.values()) else 0
    return Contents(x, blocks, _physical_names(data), dim=dim)


def _format_2(data: bytes) -> Contents:
    if b"$ParametricNodes" in data:
        section = _Section(data, "ParametricNodes", counted=True)
        rows = []
        for _ in range(section.count):
            rows.append(section.labelled_points(1)[0])
            section.reals(section.ints(2)[0] % 3)  # a curve has one parameter, and a surface two
        points = np.array(rows)
    else:
        section = _Section(data, "Nodes", counted=True)
        points = section.labelled_points(section.count)

    # In text each element is: label, type, number of tags, tags, nodes. In binary the type, the
    # number of elements and the number of tags come once, before a run of elements.
    section, position, count = _Section(data, "Elements", counted=True), 0, 0
    numbers, found = section.rest(), dict[int, list[np.ndarray]]()
    while count < section.count:
        if position + 3 > len(numbers):
            raise ends_early("its section $Elements")
        first, second, tags = numbers[position : position + 3].tolist()
        kind, run, skipped = (first, second, 1) if section.binary else (second, 1, 3)
        position, length = position + 3 * section.binary, skipped + tags + _element(kind)[1]
        some = numbers[position : position + run * length].reshape(run, length)
        found.setdefault(kind, []).append(some[:, [skipped, *range(skipped + tags, length)]])
        found[kind][-1][:, 0] *= tags > 0
        position, count = position + run * length, count + run
    blocks = []
    for kind, runs in found.items():
        table = np.concatenate(runs)
        block = Block(_element(kind)[0], numbered(points[:, 0], table[:, 1:]), order="gmsh")
        blocks.append(block.group_by(table[:, 0], zero=False))
    return Contents(points[:, 1:], blocks, _physical_names(data))


def _element(kind: int) -> tuple[str, int]:
    if kind not in _ELEMENTS:
        name = {6: "wedge", 7: "pyramid"}.get(kind, "wedge or pyramid, or of order 3 or more")
        raise unsupported(f"cells of type {name} (Gmsh's {kind})")
    return _ELEMENTS[kind]


def _physical_names(data: bytes) -> dict[tuple[int, int], str]:
    """The names of the groups, by dimension and number; the same in every version."""
    if b"$PhysicalNames" not in data:
        return {}
    lines = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', _body(data, "PhysicalNames"))
    return {(int(d), int(n)): name.decode(errors="replace") for d, n, name in lines if name}


def _body(data: bytes, name: str) -> bytes:
    start, end = data.find(f"${name}".encode()), data.find(f"$End{name}".encode())
    if not 0 <= start < end:
        raise ends_early(f"its section ${name}")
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
