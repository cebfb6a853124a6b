"""The table [mesh] of a case, turned into a `Domain`. All is collective."""

import math
from typing import Any

from fracfp.base.errors import InputError, require_choice, require_positive, require_whole
from fracfp.base.parallel import Comm
from fracfp.case.files import Files
from fracfp.case.schema import SHAPES, keyword
from fracfp.domain.domain import Domain
from fracfp.domain.files import read_mesh
from fracfp.domain.shapes import block
from fracfp.domain.unstructured import ball, disc, polygon
from fracfp.formulas.evaluation import Formulas
from fracfp.measured.masks import from_mask

_BLOCKS = ["interval", "rectangle", "box"]
_CELL_TYPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def domain_of(
    comm: Comm, mesh: dict[str, Any], formulas: Formulas, files: Files, curved: bool
) -> Domain:
    """`curved` tells whether the method can work on the curved cells of a disc or a ball."""

    def numbers(key: str, value: Any, depth: int = 3) -> Any:
        """Evaluate a number, or lists of them."""
        if isinstance(value, list) and depth:
            return [numbers(key, entry, depth - 1) for entry in value]
        return formulas.number(key, value)

    def given(*keys: str) -> dict[str, Any]:
        return {key: numbers(key, mesh[key]) for key in keys if key in mesh}

    def require(key: str, other: str = "") -> None:
        if key not in mesh:
            raise InputError(f"mesh.{key}", f"is missing; give it{other} in [mesh]")

    refine = require_whole("refine", formulas.number("refine", mesh.get("refine", 0)), 0, 30)
    common: dict[str, Any] = {"refine": refine, "comm": comm}
    if "file" in mesh and "shape" not in mesh:
        facets = files.path("facets", mesh["facets"]) if "facets" in mesh else None
        path = files.path("file", mesh["file"])
        return read_mesh(path, facets=facets, tags=mesh.get("tags", ()), **common)
    require("shape", " (or file)")
    require_choice("shape", shape := keyword(mesh["shape"], SHAPES), SHAPES)
    if shape in ("disc", "ball"):
        return (disc if shape == "disc" else ball)(
            **given("radius", "size", "centre"), curved=curved, **common
        )
    if shape == "polygon":
        require("vertices")
        return polygon(**given("vertices", "size", "holes"), **common)
    if shape == "mask":
        require("file")
        require("upper", ", the corner at which the pixels end,")
        box: dict[str, Any] = {"lower": [0, 0]} | given("lower", "upper", "size")
        try:
            path = files.path("file", mesh["file"])
            return from_mask(path, **box, channel=mesh.get("channel"), **common)
        except InputError as error:
            raise InputError("file" if error.key == "mask" else error.key, error.reason) from None

    dim = _BLOCKS.index(shape) + 1
    lower, upper = (
        _listed(numbers(key, mesh.get(key, [end] * dim), 1))
        for key, end in (("lower", 0), ("upper", 1))
    )
    if "size" in mesh:
        size = require_positive("size", numbers("size", mesh["size"], 0))
        lengths = (min((b - a) / size, 1e18) for a, b in zip(lower, upper, strict=False))
        counts = [max(math.ceil(length - 1e-9), 1) for length in lengths]
    else:
        require("cells", " (or size)")
        counts = _listed(numbers("cells", mesh["cells"], 1))
    cells = [require_whole("cells", n, 1, 10**18) * 2**refine for n in counts]
    return block(dim, lower, upper, cells, keyword(mesh.get("cell_type"), _CELL_TYPES), comm)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
