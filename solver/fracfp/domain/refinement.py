"""Other meshes of the same domain, with the same named groups."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from fracfp.base.parallel import together
from fracfp.domain.arrays import MeshArrays, distribute
from fracfp.domain.domain import Domain, cell_numbers, owned_cells
from fracfp.domain.lattice import facet_vertices, lagrange

_ON_FACET = 1e-3  # a barycentric coordinate of a child's vertex is 0, 1/2 or 1


def finer(domain: Domain) -> Domain:
    """With every edge halved. Collective."""
    if domain._rescaled and (made := domain._rescaled(1)):
        return replace(made, _derived=True)
    arrays = gather(domain)
    with together(domain.comm):
        arrays = arrays and arrays.refined()
    return replace(distribute(domain.comm, arrays), _derived=True)


def coarser(domain: Domain) -> Domain | None:
    """With edges about twice as long, if the domain's source offers that. Collective."""
    made = domain._rescaled and domain._rescaled(-1)
    return replace(made, _derived=True) if made else None


def refined(domain: Domain, marked: np.ndarray | None) -> Domain:
    """With the marked simplices divided, and others as conformity demands. Collective.

    `marked` counts on rank 0 alone, and goes by `cell_numbers`. The result is the same on any
    number of ranks. Cells that are not simplices are all divided.
    """
    if not domain.mesh.ufl_cell().is_simplex or domain.comm.bcast(marked is None or marked.all()):
        return finer(domain)
    arrays = gather(domain)
    with together(domain.comm):
        arrays = _divided(arrays, marked) if arrays and marked is not None else None
    return replace(distribute(domain.comm, arrays), _derived=True)


def gather_by_cell(mesh: dolfinx.mesh.Mesh, values: np.ndarray) -> np.ndarray | None:
    """On rank 0, the values of all the cells in the order of `cell_numbers`. Collective."""
    parts = mesh.comm.gather((cell_numbers(mesh), values))
    if parts is None:
        return None
    numbers, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return values[np.argsort(numbers)]


def gather(domain: Domain) -> MeshArrays | None:
    """The whole mesh on rank 0, numbered in a way that no partition changes. Collective."""
    mesh, topology, dim = domain.mesh, domain.mesh.topology, domain.mesh.topology.dim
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

    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, len(facet_vertices(cell_type)))
    sides = {
        n: gather_by_cell(mesh, np.isin(facets[mine], f)) for n, f in domain.boundaries.items()
    }
    cells = {n: gather_by_cell(mesh, np.isin(mine, c)) for n, c in domain.regions.items()}
    if nodes is None or x is None:
        return None
    groups = (
        {name: np.flatnonzero(m) for name, m in g.items() if m is not None} for g in (sides, cells)
    )
    points, numbers = _numbered(nodes, x[..., : mesh.geometry.dim])
    boundaries, regions = groups
    return MeshArrays(
        cell_type,
        degree,
        points,
        numbers,
        boundaries,
        regions,
        domain._notes,
    )


def _numbered(nodes: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells, from each cell's nodes and their places, in the order of first use."""
    _, first, inverse = np.unique(nodes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return x.reshape(nodes.size, -1)[first[order]], np.argsort(order)[inverse].reshape(nodes.shape)


def _divided(arrays: MeshArrays, marked: np.ndarray) -> MeshArrays:
    """Plaza's bisection of the straight cells, with the new nodes put on the curved ones."""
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

    # The barycentric coordinates of each child's vertices in its parent.
    vertices, frame = new.geometry.x[new.geometry.dofmaps[0], : x.shape[1]], x[corners[parents]]
    axes = frame[:, 1:] - frame[:, :1]
    along = np.linalg.solve(
        axes @ axes.swapaxes(1, 2), axes @ (vertices - frame[:, :1]).swapaxes(1, 2)
    )
    reference = np.round(2 * along.swapaxes(1, 2)) / 2
    linear, element = lagrange(kind, 1), lagrange(kind, arrays.degree)

    places = linear.tabulate(0, element.points)[0, :, :, 0] @ reference
    weights = element.tabulate(0, places.reshape(-1, dim))[0, :, :, 0].round(14)
    points = weights.reshape(len(parents), element.dim, -1) @ arrays.x[arrays.cells[parents]]
    nodes = dolfinx.fem.functionspace(new, basix.ufl.wrap_element(element)).dofmap.list
    x, cells = _numbered(nodes, points)

    facets = facet_vertices(kind)
    centres = linear.tabulate(0, reference[:, facets].mean(axis=2).reshape(-1, dim))[0, :, :, 0]
    inside = centres[:, facets].sum(axis=2) > 1 - _ON_FACET  # by child's side and parent's facet
    sides = np.repeat(parents, len(facets)) * len(facets) + inside.argmax(axis=1)
    sides[~inside.any(axis=1)] = -1
    return replace(
        arrays,
        x=x,
        cells=cells,
        boundaries={n: np.flatnonzero(np.isin(sides, s)) for n, s in arrays.boundaries.items()},
        regions={n: np.flatnonzero(np.isin(parents, c)) for n, c in arrays.regions.items()},
    )
