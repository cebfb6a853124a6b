"""A mesh as arrays, and its distribution over the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import basix.ufl
import dolfinx
import numpy as np

from fracfp.base.parallel import Comm
from fracfp.domain.domain import Domain, Notes
from fracfp.domain.lattice import facet_vertices, lagrange


@dataclass(frozen=True)
class MeshArrays:
    """A whole mesh as arrays, with the nodes of each cell in Basix's order.

    A region lists the positions of its cells in `cells`. A boundary lists sides, where a side is a
    facet of one cell, numbered as cell × (facets per cell) + its local number.
    """

    cell_type: str
    degree: int
    x: np.ndarray
    cells: np.ndarray
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)

    def mesh(self, comm: Comm, partitioner: Callable | None = None) -> dolfinx.mesh.Mesh:
        scalar = basix.ufl.wrap_element(lagrange(self.cell_type, self.degree))
        element = basix.ufl.blocked_element(scalar, shape=self.x.shape[1:])
        return dolfinx.mesh.create_mesh(comm, self.cells, element, self.x, partitioner)

    def grouped(self, mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> Domain:
        """Attach these groups to a mesh, given the position of each of its `cells`. Collective."""
        topology, dim = mesh.topology, mesh.topology.dim
        topology.create_connectivity(dim, dim - 1)
        facets = topology.connectivity(dim, dim - 1).array
        count = len(facet_vertices(self.cell_type))
        sides = (cells[:, None] * count + np.arange(count)).ravel()
        marks = dolfinx.la.vector(topology.index_map(dim - 1))

        def marked(some: np.ndarray) -> np.ndarray:
            """Return this rank's facets among these sides, also where another rank has the cell."""
            marks.array[:] = 0
            marks.array[facets[np.isin(sides, some)]] = 1
            marks.scatter_reverse(dolfinx.la.InsertMode.add)
            marks.scatter_forward()
            return np.flatnonzero(marks.array).astype(np.int32)

        return Domain(
            mesh,
            {name: marked(some) for name, some in self.boundaries.items()},
            {
                n: np.flatnonzero(np.isin(cells, c)).astype(np.int32)
                for n, c in self.regions.items()
            },
            self.notes,
        )


def dealing(cells: int, comm: Comm) -> Callable | None:
    """Return a partitioner for a mesh with too few cells for a graph partitioner, or else None.

    ParMETIS fails on such a mesh on some ranks, and leaves the others waiting.
    """

    def deal(_comm: Comm, ranks: int, kinds: list, given: list[np.ndarray]) -> object:
        count = np.size(given[0]) // dolfinx.cpp.mesh.cell_num_vertices(kinds[0])
        owners = (np.arange(count, dtype=np.int32) + comm.rank) % ranks
        return dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])

    return deal if cells <= comm.size > 1 else None


def distribute(comm: Comm, arrays: MeshArrays | None) -> Domain:
    """Make a domain from the arrays on rank 0. Collective."""
    groups = comm.bcast(arrays and replace(arrays, x=arrays.x[:0], cells=arrays.cells[:0]))
    mesh = (arrays or groups).mesh(comm, dealing(comm.bcast(arrays and len(arrays.cells)), comm))
    return groups.grouped(mesh, np.asarray(mesh.topology.original_cell_index))
