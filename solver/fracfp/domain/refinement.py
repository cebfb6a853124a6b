"""Finer and coarser meshes of a domain, with the same named groups."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from fracfp.base.parallel import shared_errors
from fracfp.domain.arrays import MeshArrays, distribute
from fracfp.domain.domain import Domain, cell_count, cell_numbers, owned_cells
from fracfp.domain.lattice import child_nodes, child_sides, facet_vertices, lagrange
from fracfp.domain.spheres import rounded

# A mesh is partitioned anew if one rank has less than this fraction of another's cells, and it has
# fewer cells than this in all.
_EVEN, _SMALL = 0.9, 100_000
# A tolerance for barycentric coordinates, which are 0, 1/2 or 1 at a child's vertices.
_ON_FACET = 1e-3


def finer(domain: Domain) -> Domain:
    """Return the domain with every edge halved. Collective."""
    made = domain._rescaled and domain._rescaled(1)
    return replace(made or halved(domain), _derived=True)


def halved(domain: Domain) -> Domain:
    """Halve every edge. Each rank divides its own cells, and curved cells stay curved. Collective.

    The children of cell i are numbered from i × (children per cell), whatever the partition.
    """
    mesh, comm, mine = domain.mesh, domain.comm, owned_cells(domain.mesh)
    kind, degree = mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree
    element, pattern, inner = (
        lagrange(kind, 2 * degree),
        child_nodes(kind, 2, degree),
        child_sides(kind),
    )
    dofmap = dolfinx.fem.functionspace(mesh, basix.ufl.wrap_element(element)).dofmap
    dofs, count, each = dofmap.list[mine], len(pattern), len(inner)
    nodes = dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    sides, cells = _groups(domain)
    arrays = MeshArrays(
        kind,
        degree,
        _places(mesh, element, dofmap),
        nodes[:, pattern].reshape(-1, pattern.shape[1]),
        {
            name: ((s // each * count * each)[:, None] + inner[s % each]).ravel()
            for name, s in _positions(sides).items()
        },
        {n: (c[:, None] * count + np.arange(count)).ravel() for n, c in _positions(cells).items()},
        domain._notes,
    )

    def stay(*_: object) -> object:
        ranks = np.full((len(arrays.cells), 1), comm.rank, dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks)

    new, counts = arrays.mesh(comm, stay), comm.allgather(len(arrays.cells))
    children = np.asarray(new.topology.original_cell_index) - sum(counts[: comm.rank])
    numbers = cell_numbers(mesh)[children // count] * count + children % count
    new.topology._cpp_object.original_cell_index = numbers
    made = rounded(arrays.grouped(new, children), domain)
    uneven = min(counts) < _EVEN * max(counts) and sum(counts) < _SMALL
    return distribute(comm, gather(made)) if uneven else made


def coarser(domain: Domain) -> Domain | None:
    """Return the domain with edges about twice as long, or None if there is no such mesh.

    Collective.
    """
    made = domain._rescaled and domain._rescaled(-1)
    return replace(made, _derived=True) if made else None


def refined(domain: Domain, marked: np.ndarray | None) -> Domain:
    """Divide the marked simplices, and as many others as conformity demands. Collective.

    `marked` is a mask in the order of `cell_numbers`, and is read on rank 0 alone. The result is
    the same on any number of ranks. A mesh that is not of simplices is refined uniformly.
    """
    return _with_parents(domain, marked)[0]


def refined_repeatedly(
    domain: Domain, depths: np.ndarray | None
) -> tuple[Domain, list[np.ndarray | None]]:
    """Divide each cell as often as `depths` says. Collective.

    `depths` is read as `marked` is in `refined`. Also return the masks with which that function
    repeats the passes. The deepest cells come first, so only the last pass has a large mesh.
    """
    passes = []
    for depth in range(domain.comm.bcast(None if depths is None else int(depths.max())), 0, -1):
        passes.append(marked := None if depths is None else depths >= depth)
        domain, parents = _with_parents(domain, marked)
        if depths is not None:
            depths = np.full(cell_count(domain.mesh), depth) if parents is None else depths[parents]
    return domain, passes


def _with_parents(domain: Domain, marked: np.ndarray | None) -> tuple[Domain, np.ndarray | None]:
    """Do as `refined`. On rank 0, also return each cell's parent, unless all were divided."""
    if not domain.mesh.ufl_cell().is_simplex or domain.comm.bcast(marked is None or marked.all()):
        return finer(domain), None
    arrays, parents = gather(domain), None
    with shared_errors(domain.comm):
        if arrays and marked is not None:
            arrays, parents = _divided(arrays, marked)
    return replace(rounded(distribute(domain.comm, arrays), domain), _derived=True), parents


def gather_by_cell(mesh: dolfinx.mesh.Mesh, values: np.ndarray) -> np.ndarray | None:
    """Gather a value for each cell on rank 0, in the order of `cell_numbers`. Collective."""
    parts = mesh.comm.gather((cell_numbers(mesh), values))
    if parts is None:
        return None
    numbers, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return values[np.argsort(numbers)]


def gather(domain: Domain) -> MeshArrays | None:
    """Gather the whole mesh on rank 0, numbered in a way that no partition changes. Collective."""
    mesh, topology = domain.mesh, domain.mesh.topology
    cell_type, degree, mine = topology.cell_name(), mesh.geometry.cmaps[0].degree, owned_cells(mesh)
    element = lagrange(cell_type, degree)
    V = dolfinx.fem.functionspace(mesh, basix.ufl.wrap_element(element))
    dofs = V.dofmap.list[mine]
    nodes = gather_by_cell(
        mesh, V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    )
    given = mesh.ufl_domain().ufl_coordinate_element().basix_element
    weights = given.tabulate(0, element.points)[0, :, :, 0].round(14)
    x = gather_by_cell(mesh, weights @ mesh.geometry.x[mesh.geometry.dofmaps[0][mine]])

    sides, cells = ({n: gather_by_cell(mesh, m) for n, m in g.items()} for g in _groups(domain))
    if nodes is None or x is None:
        return None
    points, numbers = _numbered(nodes, x[..., : mesh.geometry.dim])
    groups = _positions(sides), _positions(cells)
    return MeshArrays(cell_type, degree, points, numbers, *groups, domain._notes)


def _groups(domain: Domain) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return a mask of the sides of the owned cells for each boundary, and of the cells for each
    region.
    """
    topology, mine = domain.mesh.topology, owned_cells(domain.mesh)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    facets = facets.reshape(-1, len(facet_vertices(topology.cell_name())))[mine]
    return (
        {name: np.isin(facets, some) for name, some in domain.boundaries.items()},
        {name: np.isin(mine, some) for name, some in domain.regions.items()},
    )


def _positions(masks: Mapping[str, np.ndarray | None]) -> dict[str, np.ndarray]:
    return {name: np.flatnonzero(mask) for name, mask in masks.items() if mask is not None}


def _places(mesh: dolfinx.mesh.Mesh, element: Any, dofmap: dolfinx.fem.DofMap) -> np.ndarray:
    """Return the coordinates of the owned nodes of an element on the mesh.

    The terms are summed in order of size, so the result does not depend on which cell a node is
    computed from.
    """
    given = mesh.ufl_domain().ufl_coordinate_element().basix_element
    weights = given.tabulate(0, element.points)[0, :, :, 0].round(14)
    first = np.empty(dofmap.list.max(initial=-1) + 1, dtype=np.int64)
    first[dofmap.list.ravel()] = np.arange(dofmap.list.size)
    cells, nodes = np.divmod(first[: dofmap.index_map.size_local], element.dim)
    x, corners = mesh.geometry.x.T[: mesh.geometry.dim], mesh.geometry.dofmaps[0][cells]
    return np.column_stack([np.sort(weights[nodes] * axis[corners]).cumsum(1)[:, -1] for axis in x])


def _numbered(nodes: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber the nodes in the order of first use, and return their coordinates and the cells."""
    first = np.full(nodes.max() + 1, nodes.size)
    np.minimum.at(first, nodes.ravel(), np.arange(nodes.size))
    first = np.sort(first[first < nodes.size])
    numbers = np.empty(nodes.max() + 1, dtype=np.int64)
    numbers[nodes.flat[first]] = np.arange(len(first))
    return x.reshape(nodes.size, -1)[first], numbers[nodes]


def _divided(arrays: MeshArrays, marked: np.ndarray) -> tuple[MeshArrays, np.ndarray]:
    """Return the refined mesh, and the parent of each of its cells.

    Plaza's algorithm divides the straight-sided cells, and the new nodes are then mapped onto the
    curved ones.
    """
    kind, corners = arrays.cell_type, arrays.cells[:, : len(facet_vertices(arrays.cell_type))]
    x, corners = _numbered(corners, arrays.x[corners])
    old = MeshArrays(kind, 1, x, corners).mesh(MPI.COMM_SELF)
    old.topology.create_entities(1)
    numbers, dim = cell_numbers(old), old.topology.dim
    edges = np.flatnonzero(marked[numbers]).astype(np.int32)
    if dim > 1:
        old.topology.create_connectivity(dim, 1)
        edges = np.unique(old.topology.connectivity(dim, 1).array.reshape(len(numbers), -1)[edges])
    new, parents, _ = dolfinx.mesh.refine(old, edges, partitioner=None)
    parents = numbers[parents[cell_numbers(new)]]

    vertices, linear = new.geometry.x[new.geometry.dofmaps[0], : x.shape[1]], lagrange(kind, 1)

    def within_parents(some: np.ndarray | slice) -> np.ndarray:
        """Return the reference coordinates of these children's vertices in their parents."""
        frame = x[corners[parents[some]]]
        axes = frame[:, 1:] - frame[:, :1]
        offsets = (vertices[some] - frame[:, :1]).swapaxes(1, 2)
        along = np.linalg.solve(axes @ axes.swapaxes(1, 2), axes @ offsets)
        return np.round(2 * along.swapaxes(1, 2)) / 2

    nodes, points = new.geometry.dofmaps[0], vertices
    if arrays.degree > 1:
        element = lagrange(kind, arrays.degree)
        places = linear.tabulate(0, element.points)[0, :, :, 0] @ within_parents(slice(None))
        weights = element.tabulate(0, places.reshape(-1, dim))[0, :, :, 0].round(14)
        points = weights.reshape(len(parents), element.dim, -1) @ arrays.x[arrays.cells[parents]]
        nodes = dolfinx.fem.functionspace(new, basix.ufl.wrap_element(element)).dofmap.list

    # Find the parent's side on which each side of a child lies, where the parent has a named one.
    facets, named = facet_vertices(kind), np.zeros(len(corners), dtype=bool)
    for some in arrays.boundaries.values():
        named[some // len(facets)] = True
    outer, sides = np.flatnonzero(named[parents]), np.full((len(parents), len(facets)), -1)
    centres = within_parents(outer)[:, facets].mean(axis=2)
    barycentric = np.concatenate([1 - centres.sum(axis=2, keepdims=True), centres], axis=2)
    inside = barycentric[..., facets].sum(axis=3) > 1 - _ON_FACET  # by child, side and facet
    found = parents[outer, None] * len(facets) + inside.argmax(axis=2)
    sides[outer] = np.where(inside.any(axis=2), found, -1)
    points, cells = _numbered(nodes, points)
    divided = replace(
        arrays,
        x=points,
        cells=cells,
        boundaries={n: np.flatnonzero(np.isin(sides, s)) for n, s in arrays.boundaries.items()},
        regions={n: np.flatnonzero(np.isin(parents, c)) for n, c in arrays.regions.items()},
    )
    return divided, parents
