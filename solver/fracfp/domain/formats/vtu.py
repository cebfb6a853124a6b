"""VTK's XML format for unstructured grids, in every encoding, and in pieces.

meshio refuses the version that DOLFINx writes, and skips the cells of a type that it does not know.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracfp.domain.formats.contents import Contents, ends_early, joined, not_understood
from fracfp.domain.formats.vtk_cells import vtk_blocks

_COMPRESSORS: dict[str, Callable] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def parse_pvtu(path: Path) -> Contents:
    sources = [piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]
    return joined([piece for name in sources for piece in _pieces(path.parent / name)])


def parse_vtu(path: Path) -> Contents:
    return joined(_pieces(path))


def _pieces(path: Path) -> list[Contents]:
    text, appended, raw = path.read_bytes(), b"", False
    if match := re.search(rb"<AppendedData([^>]*)>\s*_", text):  # raw bytes are no XML
        appended, raw = text[match.end() :], b"raw" in match[1]
        text = text[: match.start()] + b"</VTKFile>"
    root = ElementTree.fromstring(text)
    if (kind := root.get("type")) != "UnstructuredGrid":
        raise not_understood(f"a data set of type {kind}", "save it as an UnstructuredGrid")
    read, pieces = _Arrays(root, appended, raw).read, []
    for piece in root.iter("Piece"):
        if int(piece.get("NumberOfCells", 0)):
            cells = {item.get("Name"): item for item in piece.iterfind("Cells/DataArray")}
            types, nodes, ends = (
                read(cells[n]).ravel() for n in ("types", "connectivity", "offsets")
            )
            items = piece.iterfind("CellData/DataArray")
            arrays = {
                i.get("Name", ""): read(i)
                for i in items
                if re.match("U?Int|Float", i.get("type", ""))
            }
            x = read(piece.findall("Points/DataArray")[0])
            pieces.append(Contents(x, vtk_blocks(types, nodes, ends, arrays)))
    return pieces or [Contents(np.zeros((0, 3)), [])]


class _Arrays:
    def __init__(self, root: Element, appended: bytes, raw: bool) -> None:
        self._appended, self._raw = appended, raw
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = self._dtype(root.get("header_type", "UInt32"))
        self._compressor = root.get("compressor")

    def read(self, item: Element) -> np.ndarray:
        dtype, storage = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        if storage == "ascii":
            values = np.array((item.text or "").split(), dtype=float).astype(
                dtype if dtype.kind != "f" else float
            )
        elif storage == "appended":
            data = memoryview(self._appended)[int(item.attrib["offset"]) :]
            values = np.frombuffer(self._unpacked(data, self._raw), dtype)
        else:
            data = memoryview("".join((item.text or "").split()).encode())
            values = np.frombuffer(self._unpacked(data, False), dtype)
        return values.reshape(-1, int(item.get("NumberOfComponents") or 1))

    def _unpacked(self, data: memoryview, raw: bool) -> bytes:
        """Decode an array, which begins with a header of sizes.

        Base 64 may encode that header separately.
        """

        def take(start: int, count: int) -> tuple[bytes, int]:
            stop = start + (count if raw else -(-count // 3) * 4)
            part = bytes(data[start:stop]) if raw else base64.b64decode(data[start:stop])
            if len(part) < count:
                raise ends_early("an array")
            return part[:count], stop

        size = self._header.itemsize
        first = int(np.frombuffer(take(0, size)[0], self._header)[0])
        if not self._compressor:
            stop = take(0, size)[1]
            apart = raw or data[stop - 1] == ord("=")
            return take(stop, first)[0] if apart else take(0, size + first)[0][size:]
        if self._compressor not in _COMPRESSORS:
            raise not_understood(self._compressor, "save it with zlib, or with no compression")
        header, stop = take(0, size * (3 + first))
        ends = np.frombuffer(header, self._header)[3:].astype(np.int64).cumsum().tolist()
        packed, unpack = take(stop, max(ends, default=0))[0], _COMPRESSORS[self._compressor]
        return b"".join(unpack(packed[a:b]) for a, b in zip([0, *ends], ends, strict=False))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]
