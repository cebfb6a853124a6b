"""A whole mesh as arrays on one rank: its refinement, and its distribution over the ranks."""

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from fracfp.base.parallel import Comm
from fracfp.domain.domain import Domain, Notes
from fracfp.domain.lattice import child_nodes, children, facet_vertices, lagrange


@dataclass(frozen=True)
class MeshArrays:
    """Cells in Basix's node order, and groups in terms of their cells' positions.

    A facet is a *side*: cell × (facets per cell) + its number in the cell.
    """

    cell_type: str
    degree: int
    x: np.ndarray
    cells: np.ndarray
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)

    def refined(self) -> "MeshArrays":
        """Halve every edge, following curved cells and keeping the groups.

        Refining before distribution gives the same cells, in the same order, on any ranks.
        """
        mesh = self.mesh(MPI.COMM_SELF)
        element = basix.ufl.wrap_element(lagrange(self.cell_type, 2 * self.degree))
        V = dolfinx.fem.functionspace(mesh, element)
        nodes = V.dofmap.list[np.argsort(mesh.topology.original_cell_index)]
        pattern = child_nodes(self.cell_type, 2, self.degree)
        inner = _child_sides(self.cell_type)
        count, sides = len(pattern), len(inner)
        return replace(
            self,
            x=V.tabulate_dof_coordinates()[:, : self.x.shape[1]],
            cells=nodes[:, pattern].reshape(-1, pattern.shape[1]),
            boundaries={
                name: ((s // sides * count * sides)[:, None] + inner[s % sides]).ravel()
                for name, s in self.boundaries.items()
            },
            regions={
                name: (c[:, None] * count + np.arange(count)).ravel()
                for name, c in self.regions.items()
            },
        )

    def mesh(self, comm: Comm) -> dolfinx.mesh.Mesh:
        scalar = basix.ufl.wrap_element(lagrange(self.cell_type, self.degree))
        element = basix.ufl.blocked_element(scalar, shape=self.x.shape[1:])
        return dolfinx.mesh.create_mesh(comm, self.cells, element, self.x)


def distribute(comm: Comm, arrays: MeshArrays | None) -> Domain:
    """Make a domain from the arrays on rank 0. Collective."""
    groups = comm.bcast(arrays and replace(arrays, x=arrays.x[:0], cells=arrays.cells[:0]))
    mesh = (arrays or groups).mesh(comm)
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array
    cells = np.asarray(topology.original_cell_index)
    count = len(facet_vertices(groups.cell_type))
    sides = (cells[:, None] * count + np.arange(count)).ravel()
    return Domain(
        mesh,
        {name: np.unique(facets[np.isin(sides, s)]) for name, s in groups.boundaries.items()},
        {n: np.flatnonzero(np.isin(cells, c)).astype(np.int32) for n, c in groups.regions.items()},
        groups.notes,
    )


def _child_sides(cell_type: str) -> np.ndarray:
    """For each facet of a cell, the sides of the cell's children that lie in it."""
    facets = facet_vertices(cell_type)
    centres = children(cell_type, 2)[:, facets].mean(axis=2)
    shape = lagrange(cell_type, 1).tabulate(0, centres.reshape(-1, centres.shape[-1]))[0, :, :, 0]
    return np.array([np.flatnonzero(np.isclose(shape[:, f].sum(axis=1), 1)) for f in facets])
