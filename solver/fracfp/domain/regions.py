"""Regions that are given by formulas, and the facets between two regions. All is collective."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, compute_midpoints

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, shared_errors
from fracfp.domain.domain import Domain, owned_cells
from fracfp.domain.where import holds


def with_regions(domain: Domain, formulas: Mapping[str, Callable]) -> Domain:
    """Return the domain with more regions: the cells at whose midpoints each formula holds."""
    mesh, regions = domain.mesh, dict(domain.regions)
    for name, formula in formulas.items():
        key, cells = f"regions.{name}", owned_cells(mesh)
        if name.casefold() in ("default", *map(str.casefold, regions)):
            raise InputError(key, "has a name that is taken; choose another")
        with shared_errors(mesh.comm):
            inside = holds(
                key, formula, compute_midpoints(mesh, mesh.topology.dim, cells), strict=True
            )
        if not anywhere(mesh.comm, inside.any()):
            raise InputError(key, "holds at the midpoint of no cell; widen it, or refine the mesh")
        regions[name] = cells[inside]
    return replace(domain, regions=regions) if formulas else domain


def region_numbers(domain: Domain, key: str, names: Sequence[str]) -> np.ndarray:
    """Return, for each cell on this rank, the position in `names` of the region that it lies in.

    "default" takes the cells that no other does. Overlaps and gaps are refused.
    """
    marks = la.vector(domain.mesh.topology.index_map(domain.mesh.topology.dim))
    for number, name in enumerate(names, 1):
        if name != "default":
            cells = domain.regions[domain.find("region", name, f"{key}.{name}")]
            if anywhere(domain.comm, marks.array[cells].any()):
                reason = "overlaps an earlier region; give each cell one value"
                raise InputError(f"{key}.{name}", reason)
            marks.array[cells] = number
    marks.scatter_forward()
    if "default" in names:
        marks.array[marks.array == 0] = names.index("default") + 1
    if anywhere(domain.comm, not marks.array.all()):
        regions = ", ".join(domain.regions) or "none"
        raise InputError(key, f"leaves cells uncovered; add default (regions: {regions})")
    return marks.array.astype(int) - 1


def sides_of(domain: Domain, names: Sequence[str], key: str) -> np.ndarray:
    """Return a mask of the owned cells for each of two regions.

    "default" stands for all that lies outside the other. If one region lies within the other, its
    cells count for it alone.
    """
    cells = owned_cells(domain.mesh)
    masks = np.ones((2, len(cells)), dtype=bool)
    for mask, name in zip(masks, names, strict=True):
        if str(name).casefold() != "default":
            mask[:] = np.isin(cells, domain.regions[domain.find("region", name, key)])
    outer = 0 if anywhere(domain.comm, (masks[0] & ~masks[1]).any()) else 1
    masks[outer] &= ~masks[1 - outer]
    return masks


def facets_of_cells(mesh: Mesh) -> np.ndarray:
    """Return the facets of each cell on this rank, in the order of the reference cell."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)


def facets_between(mesh: Mesh, sides: np.ndarray) -> np.ndarray:
    """Return the owned facets that touch a cell of each of two masks."""
    facets = facets_of_cells(mesh)[: sides.shape[1]]
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    touching = la.vector(index_map, 2)
    for side, mask in enumerate(sides):
        touching.array[2 * facets[mask] + side] = 1
    touching.scatter_reverse(la.InsertMode.add)
    both = touching.array.reshape(-1, 2)[: index_map.size_local].all(axis=1)
    return np.flatnonzero(both).astype(np.int32)
