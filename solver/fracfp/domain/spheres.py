"""Keeping the wall of a disc or a ball on its circle or sphere."""

from dataclasses import replace

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import entities_to_geometry

from fracfp.base.parallel import anywhere
from fracfp.domain.arrays import MeshArrays
from fracfp.domain.domain import Domain, exterior_facets
from fracfp.domain.lattice import facet_vertices, lagrange

_ROUNDOFF = 1e-13  # relative to the largest coordinate


def on_unit_sphere(straight: MeshArrays, wall: np.ndarray, degree: int) -> MeshArrays:
    """Give the cells the nodes of degree 1 or 2, and move those of the `wall` onto the sphere."""
    kind, cells, x = straight.cell_type, straight.cells, straight.x.copy()
    if degree == 2:
        ends = np.sort(cells[:, basix.topology(basix.CellType[kind])[1]]).reshape(-1, 2)
        edges, numbers = np.unique(ends, axis=0, return_inverse=True)
        cells = np.hstack([cells, len(x) + numbers.reshape(len(cells), -1)])
        x = np.vstack([x, x[edges].mean(axis=1)])
    cell, facet = np.divmod(wall, len(facet_vertices(kind)))
    nodes = cells[cell[:, None], np.array(lagrange(kind, degree).entity_closure_dofs[-2])[facet]]
    x[nodes] /= np.linalg.norm(x[nodes], axis=-1, keepdims=True)
    return replace(straight, degree=degree, x=x, cells=cells)


def rounded(fine: Domain, coarse: Domain) -> Domain:
    """Move the wall of a refined mesh onto the sphere, if the coarse one has that wall. Collective.

    It has not if the user has since moved the mesh.
    """
    if not coarse._notes.sphere:
        return fine
    radius, *centre = coarse._notes.sphere
    before = coarse.mesh.geometry.x[_wall_nodes(coarse), : len(centre)]
    off = abs(np.linalg.norm(before - centre, axis=1) - radius)
    if not anywhere(coarse.comm, (off > _ROUNDOFF * (radius + np.abs(centre).max())).any()):
        x, nodes = fine.mesh.geometry.x[:, : len(centre)], _wall_nodes(fine)
        arms = x[nodes] - centre
        x[nodes] = centre + radius * arms / np.linalg.norm(arms, axis=1, keepdims=True)
    return fine


def _wall_nodes(domain: Domain) -> np.ndarray:
    """Return this rank's nodes on the boundary, also where another rank has the facet."""
    mesh, facets = domain.mesh, exterior_facets(domain.mesh)
    marks = la.vector(mesh.geometry.index_map())
    marks.array[entities_to_geometry(mesh, mesh.topology.dim - 1, facets)] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.flatnonzero(marks.array)
