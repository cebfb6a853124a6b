"""Lengths, areas and volumes of a domain and of its groups. Every function is collective."""

import math

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracfp.base.parallel import anywhere, extremes, total
from fracfp.domain.domain import Domain, owned_cells
from fracfp.domain.lattice import facet_vertices, lagrange

_ON_PLANE = 1e-10  # a point lies on a lattice if it does to this fraction of the mesh's extent


def volume(domain: Domain) -> float:
    return _cells(domain.mesh, owned_cells(domain.mesh))


def cell_sizes(mesh: Mesh) -> np.ndarray:
    """Return the measure of each owned cell. Not collective."""
    reference = basix.geometry(mesh.basix_cell())
    return _integrate(mesh, owned_cells(mesh), mesh.topology.cell_name(), reference)


def region_measures(domain: Domain) -> dict[str, float]:
    return {name: _cells(domain.mesh, cells) for name, cells in domain.regions.items()}


def boundary_measures(domain: Domain) -> dict[str, float]:
    return {name: facet_measure(domain.mesh, f) for name, f in domain.boundaries.items()}


def facet_measure(mesh: Mesh, facets: np.ndarray) -> float:
    """Return the total measure of exterior or interior facets. In 1D that is their number."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = facets[facets < topology.index_map(dim - 1).size_local]
    if dim == 1:
        return float(total(mesh.comm, len(facets)))
    corners = facet_vertices(topology.cell_name())
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, len(corners))[cells]
    reference = basix.geometry(mesh.basix_cell())
    shape = {2: "interval", 3: "triangle", 4: "quadrilateral"}[corners.shape[1]]
    measure = sum(
        _integrate(mesh, cells[of_cells[:, i] == facets], shape, reference[vertices]).sum()
        for i, vertices in enumerate(corners)
    )
    return float(total(mesh.comm, measure))


def _cells(mesh: Mesh, cells: np.ndarray) -> float:
    return float(total(mesh.comm, cell_sizes(mesh)[cells[cells < len(owned_cells(mesh))]].sum()))


def _integrate(mesh: Mesh, cells: np.ndarray, shape: str, corners: np.ndarray) -> np.ndarray:
    """Return the measure, in each cell, of the image of the reference `shape` with
    these `corners`.
    """
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    affine = element.dim == mesh.topology.dim + 1
    points, weights = basix.make_quadrature(basix.CellType[shape], 1 if affine else 14)
    embedding = lagrange(shape, 1).tabulate(1, points)[..., 0] @ corners
    gradients = np.einsum(
        "sqt,tqn->sqn", embedding[1:], element.tabulate(1, embedding[0])[1:, ..., 0]
    )
    measures, chunk = [np.zeros(0)], 100_000 // len(weights)
    for start in range(0, len(cells), chunk):
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[start : start + chunk]]]
        J = np.einsum("sqn,cng->cqsg", gradients, nodes - nodes[:, :1], optimize=True)
        measures.append(np.sqrt(np.abs(np.linalg.det(J @ J.swapaxes(2, 3)))) @ weights)
    return np.concatenate(measures)


def lattice_axes(mesh: Mesh) -> list[np.ndarray] | None:
    """Return the coordinates along each axis, if the mesh's points form an evenly spaced lattice.

    Collective.
    """
    axes, count = [], mesh.geometry.index_map().size_global
    if mesh.geometry.dim > mesh.topology.dim or mesh.geometry.cmaps[0].degree > 1:
        return None
    for x in mesh.geometry.x.T[: mesh.topology.dim]:
        low, high = extremes(mesh.comm, x)
        slack = _ON_PLANE * (high - low)
        spacing = extremes(mesh.comm, x[x > low + slack])[0] - low
        cells = round((high - low) / spacing)
        places = (x - low) / (high - low) * cells
        if cells >= count or anywhere(
            mesh.comm, (abs(places - places.round()) > _ON_PLANE * cells).any()
        ):
            return None
        axes.append(np.linspace(low, high, cells + 1))
    return axes if math.prod(map(len, axes)) == count else None
