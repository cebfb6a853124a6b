"""Checks of a DOLFINx mesh that the user gives, and of its tags and groups."""

from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, shared_errors

_CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def require_supported(mesh: object) -> None:
    if not isinstance(mesh, Mesh) or mesh.geometry.x.dtype != np.float64:
        raise InputError("domain", f"must be a Domain or a float64 dolfinx Mesh, got {mesh!r}")
    kinds = [kind.name for kind in mesh.topology._cpp_object.entity_types[mesh.topology.dim]]
    if len(kinds) != 1 or kinds[0] not in _CELL_TYPES:
        supported = f"all cells must be of one of the types {', '.join(_CELL_TYPES)}"
        raise InputError("domain", f"has cells of type {' and '.join(kinds)}; {supported}")


def require_own_tags(key: str, mesh: Mesh, tags: object, dim: int) -> None:
    """Refuse tags of another mesh, unless that numbers its entities alike. Collective."""
    if not isinstance(tags, MeshTags):
        raise InputError(key, f"must be dolfinx MeshTags, got {tags!r}")
    if tags.dim != dim:
        raise InputError(key, f"need dimension {dim}, not {tags.dim}")
    own, other = mesh.topology._cpp_object, tags._cpp_object.topology
    # The numbers of the facets follow from the vertices of the cells.
    cells = [topology.connectivity(topology.dim, 0).array for topology in (own, other)]
    if anywhere(mesh.comm, own.dim != other.dim or not np.array_equal(*cells)):
        remedy = "make them on this one, or carry them over with dolfinx.mesh.transfer_meshtag"
        raise InputError(key, f"belong to another mesh; {remedy}")


def require_valid_groups(mesh: Mesh, boundaries: object, regions: object) -> None:
    """Refuse groups that do not hold indices of this mesh's facets or cells. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim - 1)
    with shared_errors(mesh.comm):
        for key, kind, groups, index_map in (
            ("boundaries", "facets", boundaries, topology.index_map(dim - 1)),
            ("regions", "cells", regions, topology.index_map(dim)),
        ):
            if not isinstance(groups, Mapping):
                raise InputError(key, f"must map names to {kind}; for tags, use Domain.from_mesh")
            count = index_map.size_local + index_map.num_ghosts
            for name, group in groups.items():
                ids = np.asarray(group)
                if ids.size and (ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() >= count):
                    reason = f"must hold indices of this mesh's {kind}, which are below {count}"
                    raise InputError(f"{key}.{name}", reason)
