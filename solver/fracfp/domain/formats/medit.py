"""Medit's text format, with cells of order 1 and 2."""

import re
from pathlib import Path

import numpy as np

from fracfp.domain.formats.contents import Block, Contents, ends_early, not_understood, unsupported

_CELLS = {
    "edges": ("interval", 2),
    "edgesp2": ("interval", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "hexahedra": ("hexahedron", 8),
}
_OTHER_CELLS = re.compile(
    "(edges|triangles|quadrilaterals|tetrahedra|hexahedra)[pq]\\d$|prisms|pyramids|poly"
)


def parse_medit(path: Path) -> Contents:
    text = re.sub(r'#.*|"[^"]*"', "", path.read_text(errors="replace"))
    if text.lstrip().startswith("MFEM"):
        raise not_understood("MFEM's own format", "export it from MFEM as VTK")
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w+)(?!\S)", text)
    x, blocks, dim = np.zeros((0, 3)), [], 3
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        if (word := name.lower()) == "dimension":
            dim = int(body)
        elif word == "vertices":
            x = _rows(name, body, dim)[:, :-1]
        elif word in _CELLS:
            rows = _rows(name, body, _CELLS[word][1]).astype(np.int64)
            blocks.append(
                Block(_CELLS[word][0], rows[:, :-1] - 1).group_by(rows[:, -1], zero=False)
            )
        elif word.endswith("ordering"):
            raise not_understood(name, "save it in Gmsh's format")
        elif _OTHER_CELLS.match(word) and int(body.split()[0]):
            raise unsupported(f"cells of type {name}")
    return Contents(x, blocks)


def _rows(name: str, body: str, width: int) -> np.ndarray:
    """Parse a section, which is a count followed by rows that each end in a group number."""
    numbers = np.array(body.split(), dtype=float)
    if not len(numbers) or len(numbers) - 1 < numbers[0] * (width + 1):
        raise ends_early(f"its list of {name}")
    return numbers[1:].reshape(int(numbers[0]), width + 1)
