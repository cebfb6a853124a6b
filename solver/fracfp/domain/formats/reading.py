"""The choice of a parser for a mesh file."""

from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import ParseError

from fracfp.base.errors import InputError
from fracfp.domain.formats.abaqus import parse_abaqus
from fracfp.domain.formats.contents import Contents, on_nodes_of
from fracfp.domain.formats.dolfin import parse_dolfin, parse_markers
from fracfp.domain.formats.gmsh import parse_gmsh
from fracfp.domain.formats.med import parse_med
from fracfp.domain.formats.medit import parse_medit
from fracfp.domain.formats.meshb import parse_meshb
from fracfp.domain.formats.vtk_legacy import parse_vtk
from fracfp.domain.formats.vtu import parse_pvtu, parse_vtu
from fracfp.domain.formats.xdmf import parse_xdmf

_PARSERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": parse_gmsh,
    ".xdmf": parse_xdmf,
    ".xmf": parse_xdmf,
    ".vtu": parse_vtu,
    ".pvtu": parse_pvtu,
    ".vtk": parse_vtk,
    ".inp": parse_abaqus,
    ".mesh": parse_medit,
    ".meshb": parse_meshb,
    ".med": parse_med,
    ".xml": parse_dolfin,
    ".xml.gz": parse_dolfin,
}
_GEOMETRY = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")


def parse(path: Path, facets: Path | None = None) -> Contents:
    """Parse a mesh file, and add the tagged facets from a second file if one is given."""
    contents = _guarded("file", path, lambda: _parser(path)(path))
    if facets:
        contents.blocks += _guarded("facets", facets, lambda: _facets(facets, contents))
    return contents


def _facets(path: Path, mesh: Contents) -> list:
    if (parser := _parser(path)) is parse_dolfin:
        return parse_markers(path, mesh)
    other, dim = parser(path), max((block.dim for block in mesh.blocks), default=0)
    other.blocks = [b for b in other.blocks if b.dim == dim - 1 and (b.groups or b.arrays)]
    if not other.blocks:
        raise InputError("facets", f"it holds no tagged cells of dimension {dim - 1}")
    mesh.names |= {key: name for key, name in other.names.items() if key[0] == dim - 1}
    return on_nodes_of(mesh, other)


def _parser(path: Path) -> Callable[[Path], Contents]:
    if not path.is_file():
        raise InputError("file", "there is no such file")
    for suffix, parser in _PARSERS.items():
        if path.name.lower().endswith(suffix):
            return parser
    remedy = (
        f"convert it, as by `meshio convert {path.name} {path.stem}.xdmf`, or save it from Gmsh"
    )
    if path.suffix.lower() in _GEOMETRY:
        remedy = f"it is a geometry: mesh it first, as by `gmsh -3 {path.name}`"
    raise InputError(
        "file", f"not a mesh format that fracfp reads ({', '.join(_PARSERS)}); {remedy}"
    )


def _guarded[T](key: str, path: Path, read: Callable[[], T]) -> T:
    try:
        return read()
    except InputError as error:
        reason = error.reason
    except ParseError as error:
        reason = f"it is not whole, well-formed XML ({error}); save or copy it again"
    except (Exception, SystemExit) as error:  # meshio exits on what it cannot parse
        cause = str(error) or type(error).__name__
        reason = f"fracfp cannot read it ({cause}); save it again, or convert it to Gmsh's format"
    raise InputError(key, f"{path}: {reason}")
