"""VTK's legacy format, of any version, ASCII and binary.

meshio fails on the types and the metadata that VTK 9 writes.
"""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fracfp.domain.formats.contents import Contents, ends_early, not_understood
from fracfp.domain.formats.vtk_cells import counted_rows, vtk_blocks

_DTYPES = {"float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "short": "i2"}
_DTYPES |= {"int": "i4", "long": "i8", "vtkidtype": "i4", "bit": "u1"}
_DTYPES |= {f"unsigned_{name}": "u" + _DTYPES[name][1] for name in ("char", "short", "int", "long")}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
}
_POLY_TYPES = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
_CONVERT = "save it as an UNSTRUCTURED_GRID, as ParaView's filter Append Datasets makes one"


class _Stream:
    def __init__(self, data: bytes) -> None:
        *lines, self._data = data.split(b"\n", 3)
        if len(lines) < 3 or not lines[0].startswith(b"# vtk"):
            raise ValueError("it does not begin like a VTK file")
        self.binary, self._position = b"BINARY" in lines[2].upper(), 0

    def line(self) -> list[str]:
        """The words of the next line that has any, after any metadata."""
        match = re.compile(rb"\s*(?:METADATA.*?\n\s*?\n\s*)*([^\n]*)\n?", re.DOTALL).match(
            self._data, self._position
        )
        assert match
        self._position = match.end()
        return match[1].decode(errors="replace").split()

    def follows(self, word: bytes) -> bool:
        return bool(re.compile(rb"\s*" + word, re.IGNORECASE).match(self._data, self._position))

    def numbers(self, count: int, name: str) -> np.ndarray:
        name = name.lower()
        dtype = np.dtype(_DTYPES.get(name) or name.removeprefix("vtktype")).newbyteorder(">")
        start = self._position
        if self.binary:
            self._position += count * dtype.itemsize
            values = np.frombuffer(self._data[start : self._position], np.uint8)
            values = values[: len(values) // dtype.itemsize * dtype.itemsize].view(dtype)
        else:
            *words, rest = [*self._data[start:].split(None, count), b""][: count + 1]
            self._position = len(self._data) - len(rest)
            values = np.array(words, dtype=float)
            values = values if dtype.kind == "f" else values.astype(np.int64)
        if len(values) < count:
            raise ends_early("an array")
        return values[:count]

    def skip_strings(self, count: int) -> None:
        """Skip strings.

        In ASCII each has a line; in binary its length comes first, in 1 to 8 bytes.
        """
        for _ in range(count):
            if not self.binary:
                self._position = self._data.index(b"\n", self._position) + 1
                continue
            width = (8, 4, 2, 1)[self._data[self._position] >> 6]
            length = int.from_bytes(self._data[self._position :][:width]) % 2 ** (8 * width - 2)
            self._position += width + length


def parse_vtk(path: Path) -> Contents:
    stream, x, size = _Stream(path.read_bytes()), np.zeros((0, 3)), 0
    lists: list[tuple[np.ndarray, np.ndarray]] = []
    types: list[np.ndarray] = []
    arrays: dict[str, np.ndarray] = {}
    target: dict[str, np.ndarray] = {}  # receives the arrays that follow; only cell data are kept
    while words := stream.line():
        match [words[0].upper(), *words[1:]]:
            case ["DATASET", kind] if kind.upper() in ("UNSTRUCTURED_GRID", "POLYDATA"):
                pass
            case ["POINTS", count, kind]:
                x = stream.numbers(3 * int(count), kind).reshape(-1, 3)
            case ["CELL_TYPES", count]:
                types.append(stream.numbers(int(count), "int"))
            case [word, count, length] if word == "CELLS" or word in _POLY_TYPES:
                lists.append(_cells(stream, int(count), int(length)))
                types += [np.full(len(lists[-1][1]), _POLY_TYPES[word])] if word != "CELLS" else []
            case ["CELL_DATA" | "POINT_DATA" as word, count]:
                size, target = int(count), arrays if word == "CELL_DATA" else {}
            case ["SCALARS", name, kind, *width]:
                if stream.follows(b"LOOKUP_TABLE"):
                    stream.line()
                target[unquote(name)] = stream.numbers(
                    size * int((width or ["1"])[0]), kind
                ).reshape(size, -1)
            case ["FIELD", _, count]:
                target |= _field(stream, int(count))
            case [word, _, kind] if word in _COMPONENTS:
                stream.numbers(size * _COMPONENTS[word], kind)
            case ["TEXTURE_COORDINATES", _, width, kind]:
                stream.numbers(size * int(width), kind)
            case ["COLOR_SCALARS" | "LOOKUP_TABLE" as word, _, count]:
                stream.numbers(int(count) * (size if word == "COLOR_SCALARS" else 4), "char")
            case ["METADATA"]:  # at the very end, with no empty line after it
                break
            case _:
                raise not_understood(" ".join(words[:2])[:40], _CONVERT)
    if len(types) < len(lists) or not lists:
        raise ends_early("its list of cells")
    ends = np.concatenate([np.diff(ends, prepend=0) for _, ends in lists]).cumsum()
    nodes = np.concatenate([nodes for nodes, _ in lists])
    return Contents(x, vtk_blocks(np.concatenate(types), nodes, ends, arrays))


def _cells(stream: _Stream, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    if not stream.follows(b"OFFSETS"):
        return counted_rows(stream.numbers(length, "int").astype(np.int64), count)
    ends = stream.numbers(count, stream.line()[1])[1:]
    return stream.numbers(length, stream.line()[1]), ends


def _field(stream: _Stream, count: int) -> dict[str, np.ndarray]:
    arrays = {}
    for _ in range(count):
        name, width, length, kind = stream.line()
        if kind == "string":
            stream.skip_strings(int(width) * int(length))
        else:
            arrays[unquote(name)] = stream.numbers(int(width) * int(length), kind).reshape(
                -1, int(width)
            )
    return arrays
