"""A finite element space that is broken along some interior facets, so that u may jump there.

Each node on those facets gets one unknown for each side. Two cells share an unknown if one can pass
from one to the other around its node, without crossing a cut. So a cut may end, branch, or cross a
periodic wall. Only the dofmap differs from that of the unbroken space, and every form assembles as
usual. Each rank holds a list of all the cells along the cuts. All is collective.
"""

from typing import NamedTuple

import dolfinx.cpp
import numpy as np

from fracfp.base.parallel import Comm
from fracfp.domain.lattice import facet_vertices
from fracfp.domain.regions import facets_of_cells
from fracfp.space.elements import Elements, with_dofmap

_TAG = 1734  # the MPI tag with which the new index map finds its neighbouring ranks


class Faces(NamedTuple):
    """The sides of the cut facets that belong to this rank's cells, with one entry for each.

    Attributes:
        cells, sides: The cell, and the number of the facet within it.
        facets: The facet's global number.
        dofs, partners: The cell's unknowns on the facet, and those across the facet from them.
    """

    cells: np.ndarray
    sides: np.ndarray
    facets: np.ndarray
    dofs: np.ndarray
    partners: np.ndarray


class BrokenElements(Elements):
    """The space `whole`, broken along the facets that have these global numbers."""

    def __init__(self, whole: Elements, cuts: np.ndarray) -> None:
        mesh, comm, dim = whole.mesh, whole.comm, whole.dim
        self.closures = np.array(whole.element.entity_closure_dofs[dim - 1])
        local = facets_of_cells(mesh)
        facets = (
            mesh.topology.index_map(dim - 1).local_to_global(local.ravel()).reshape(local.shape)
        )
        cut, owned = np.isin(facets, cuts), mesh.topology.index_map(dim).size_local
        numbers, start, size = _renumbered(whole, cut, self.closures)

        cells, sides = np.nonzero(cut[:owned])
        own = numbers[cells[:, None], self.closures[sides]]
        nodes = _global_dofs(whole)[cells[:, None], self.closures[sides]]
        keys = np.stack(np.broadcast_arrays(facets[cells, sides, None], nodes), axis=2)
        partners = across(comm, keys.reshape(-1, 2), own.ravel()).reshape(own.shape)

        used = np.append(numbers, partners)
        ghosts = np.unique(used[(used < start) | (used >= start + size)])
        owners = np.searchsorted(comm.allgather(start + size), ghosts, side="right")

        def localised(some: np.ndarray) -> np.ndarray:
            mine = (start <= some) & (some < start + size)
            return np.where(mine, some - start, size + ghosts.searchsorted(some)).astype(np.int32)

        index_map = dolfinx.cpp.common.IndexMap(comm, size, ghosts, owners.astype(np.int32), _TAG)
        V = with_dofmap(whole.V, index_map, localised(numbers))
        V.broken = True  # which `Transfer` looks for
        super().__init__(mesh, whole.degree, whole.symmetry, V)
        self.faces = Faces(
            cells.astype(np.int32), sides, facets[cells, sides], localised(own), localised(partners)
        )
        self.links = np.hstack([self.faces.dofs, self.faces.partners])


def across(comm: Comm, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the value that belongs to the other entry with the same row of `keys`, on any rank."""
    parts = comm.allgather((keys, values))
    all_keys, all_values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    pairs = np.lexsort(all_keys.T).reshape(-1, 2)
    other = np.empty(len(all_keys), dtype=np.int64)
    other[pairs] = pairs[:, ::-1]
    first = sum(len(theirs) for theirs, _ in parts[: comm.rank])
    return all_values[other[first : first + len(keys)]]


def _global_dofs(space: Elements) -> np.ndarray:
    dofmap = space.V.dofmap
    return dofmap.index_map.local_to_global(dofmap.list.ravel()).reshape(dofmap.list.shape)


def _renumbered(
    whole: Elements, cut: np.ndarray, closures: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """Return the new global unknowns of each cell, this rank's first one, and its number of them.

    `cut` marks the facets of each cell, and `closures` lists a cell's nodes on each of its facets.
    """
    comm, dofs = whole.comm, whole.V.dofmap.list
    cells, sides = np.nonzero(cut)
    marks = whole.accumulate(lambda marks: np.put(marks, dofs[cells[:, None], closures[sides]], 1))
    cells, places = np.nonzero(whole.function(marks).x.array[dofs])
    copies, owners = _copies(whole, cut, closures, cells, places)

    # A copy takes the place of its node in the order, which keeps the matrices narrow.
    kept, mine = np.flatnonzero(marks == 0), np.flatnonzero(owners == comm.rank)
    nodes = np.zeros(len(owners), dtype=np.int64)
    nodes[copies] = dofs[cells, places]
    order = np.argsort(np.argsort(np.append(kept, nodes[mine]), kind="stable"))
    start = sum(comm.allgather(len(order))[: comm.rank])
    of_nodes, of_copies = np.zeros(whole.size), np.zeros(len(owners), dtype=np.int64)
    of_nodes[kept], of_copies[mine] = np.split(start + order, [len(kept)])
    numbers = whole.function(of_nodes).x.array[dofs].astype(np.int64)
    numbers[cells, places] = comm.allreduce(of_copies)[copies]
    return numbers, start, len(order)


def _copies(
    whole: Elements, cut: np.ndarray, closures: np.ndarray, cells: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which copy of its node each of these cells has at the given place within it.

    The copies are the connected components of a graph, which joins each cell to its uncut facets.
    They have the same numbers on all ranks. Also return the rank that is to own each.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import

    comm, nodes, index_map = (
        whole.comm,
        _global_dofs(whole),
        whole.mesh.topology.index_map(whole.dim),
    )
    node, cell = nodes[cells, places], index_map.local_to_global(cells.astype(np.int32))
    entry, side = np.nonzero((closures == places[:, None, None]).any(axis=2) & ~cut[cells])
    # A facet is known by its first nodes, its vertices, which are the same across a period.
    count = facet_vertices(whole.mesh.topology.cell_name()).shape[1]
    corners = np.sort(nodes[cells[entry, None], closures[side, :count]])
    rank = np.where(cells < index_map.size_local, comm.rank, comm.size)
    parts = comm.allgather(
        (
            np.column_stack([node, cell]),
            rank,
            np.column_stack([node, cell])[entry],
            np.column_stack([node[entry], corners]),
        )
    )
    entries, ranks, ends, facets = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    _, of_cells = np.unique(np.vstack([entries, ends]), axis=0, return_inverse=True)
    of_facets = of_cells.max() + 1 + np.unique(facets, axis=0, return_inverse=True)[1]
    size = max(of_cells.max(), of_facets.max(initial=0)) + 1
    graph = coo_array((np.ones(len(ends)), (of_cells[len(entries) :], of_facets)), (size, size))
    total, labels = csgraph.connected_components(graph, directed=False)
    copies, owners = labels[of_cells[: len(entries)]], np.full(total, comm.size)
    np.minimum.at(owners, copies, ranks)
    first = sum(len(part[0]) for part in parts[: comm.rank])
    return copies[first : first + len(cells)], owners
