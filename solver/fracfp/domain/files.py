"""Reading a domain from a mesh file."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from fracfp.base import ram
from fracfp.base.errors import InputError, require_whole
from fracfp.base.parallel import MESH_COMMUNICATORS, Comm, require_communicators, shared_errors
from fracfp.domain.arrays import MeshArrays, distribute
from fracfp.domain.domain import Domain
from fracfp.domain.lattice import children
from fracfp.domain.refinement import halved
from fracfp.domain.rescaling import rescalable


def read_mesh(
    path: str | os.PathLike,
    *,
    refine: int = 0,
    facets: str | os.PathLike | None = None,
    tags: str | Sequence[str] = (),
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh file, whose coordinates are in the problem's unit of length. Collective.

    Args:
        path: The file, in any of the formats that the manual lists.
        refine: How often to halve every edge. Rank 0 holds the file's mesh, but no refined one.
        facets: A second file with the tagged facets.
        tags: The cell arrays that hold the groups, where a file has several.
        comm: The ranks that share the mesh.
    """
    names = [tags] if isinstance(tags, str) else tags
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError("tags", f"must be the name of an array, or a list of names, got {tags!r}")
    refine = require_whole("refine", refine, 0, 30)
    require_communicators(comm, MESH_COMMUNICATORS)
    limit = ram.available(comm)
    with shared_errors(comm):
        arrays = (
            _read(Path(path), (facets and Path(facets)) or None, names, refine, limit)
            if comm.rank == 0
            else None
        )

    def rescaled(halvings: int) -> Domain | None:
        return (
            read_mesh(path, refine=refine - 1, facets=facets, tags=tags, comm=comm)
            if halvings < 0 < refine
            else None
        )

    domain = distribute(comm, arrays)
    for _ in range(refine):
        domain = halved(domain)
    return rescalable(domain, rescaled)


def _read(
    path: Path, facets: Path | None, tags: Sequence[str], refine: int, limit: float
) -> MeshArrays:
    from fracfp.domain.conversion import to_arrays
    from fracfp.domain.formats.reading import parse  # the parsers are slow to import

    contents = parse(path, facets)
    try:
        arrays = to_arrays(contents, tags)
    except InputError as error:
        raise InputError(
            "tags" if error.key == "tags" else "file", f"{path}: {error.reason}"
        ) from None
    count, _, dim = children(arrays.cell_type, 2).shape
    cells, nodes = (len(a) * count**refine for a in (arrays.cells, arrays.x))
    size = ram.needed(cells, min(nodes / arrays.degree**dim, cells), dim, 1)
    key = "refine" if refine else "file"
    ram.require(key, f"a mesh of {cells:,} cells", size, limit, "use fewer cells")
    return arrays
