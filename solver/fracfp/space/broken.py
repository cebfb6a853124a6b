"""A finite element space that is broken at some nodes, so that u may jump there.

Such a node has one unknown for each side, which is called a copy. Two cells share a copy if the
data that may make u jump have the same limit in both, and if one can pass from one cell to the
other around the node without crossing a membrane. So a surface may end, branch, or cross a periodic
wall. Only the dofmap differs from that of the unbroken space, and every form assembles as usual.

Each rank holds a list of all the cells at the broken nodes. All is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import dolfinx.cpp
import numpy as np

from fracfp.base.parallel import Comm, anywhere
from fracfp.domain.domain import cell_count, cell_numbers
from fracfp.domain.lattice import facet_vertices
from fracfp.domain.regions import facets_of_cells
from fracfp.space.elements import Elements, with_dofmap
from fracfp.space.limits import in_cells, jumps_in

_TAG = 1734  # the MPI tag with which the new index map finds its neighbouring ranks


class Faces(NamedTuple):
    """The sides of the membranes' facets that belong to this rank's cells, with one entry for each.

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


class Copies(NamedTuple):
    """The copies on all ranks, in the order of their global `numbers`.

    Attributes:
        local: The index of each on this rank, or −1. A rank has all the copies of a node, or none.
        order: A key that sorts the copies of a node in the same way on any number of ranks.
    """

    numbers: np.ndarray
    local: np.ndarray
    order: np.ndarray


def broken(whole: Elements, membranes: np.ndarray, limits: Sequence[np.ndarray]) -> Elements:
    """Break a space, or return it as it is if nothing jumps.

    `membranes` holds global numbers of facets. `limits` are those of the data (see `limits.py`),
    scaled so that a difference above 1 is a jump.
    """
    marked = np.zeros(whole.V.dofmap.list.shape, dtype=bool)
    if len(membranes):
        cells, sides = np.nonzero(np.isin(_global_facets(whole), membranes))
        marked[cells[:, None], _closures(whole)[sides]] = True
    for values in limits:
        marked |= abs(jumps_in(whole, values)) > 0.5
    if not anywhere(whole.comm, marked.any()):
        return whole
    marks = whole.accumulate(lambda marks: np.put(marks, whole.V.dofmap.list[marked], 1))
    return BrokenElements(whole, marks > 0, membranes, limits)


class BrokenElements(Elements):
    """The space `whole`, broken at the nodes of a mask. The rest is as for `broken`."""

    def __init__(
        self,
        whole: Elements,
        nodes: np.ndarray,
        membranes: np.ndarray,
        limits: Sequence[np.ndarray],
    ) -> None:
        comm, self._whole, self.closures = whole.comm, whole, _closures(whole)
        self._corners = corners = _Corners(whole, nodes)
        labels = corners.connected(membranes)
        for values in limits:
            labels = _split(labels, corners.gathered(values))
        numbers, of_copies, start, size = _renumbered(whole, nodes, corners, labels)

        # Each copy is represented by one of the cells that have it.
        self._first = np.unique(of_copies[labels], return_index=True)[1]
        copies, own_nodes = np.sort(of_copies), corners.nodes[corners.mine]
        seen = np.isin(corners.nodes[self._first], own_nodes)
        used = np.append(numbers, copies[seen])
        ghosts = np.unique(used[(used < start) | (used >= start + size)])
        owners = np.searchsorted(comm.allgather(start + size), ghosts, side="right")

        def localised(some: np.ndarray) -> np.ndarray:
            mine = (start <= some) & (some < start + size)
            return np.where(mine, some - start, size + ghosts.searchsorted(some)).astype(np.int32)

        index_map = dolfinx.cpp.common.IndexMap(comm, size, ghosts, owners.astype(np.int32), _TAG)
        V = with_dofmap(whole.V, index_map, localised(numbers))
        V.broken = True  # which `Transfer` looks for
        super().__init__(whole.mesh, whole.degree, whole.symmetry, V)
        order = np.full(len(copies), np.inf)
        np.minimum.at(order, copies.searchsorted(of_copies[labels]), corners.order)
        self.copies = Copies(copies, np.where(seen, localised(copies), -1), order)

        cells, sides, facets = _faces(whole, membranes)
        places = cells[:, None], self.closures[sides]
        keys = np.stack(np.broadcast_arrays(facets[:, None], _global_dofs(whole)[places]), axis=2)
        partners = across(comm, keys.reshape(-1, 2), numbers[places].ravel())
        dofs = localised(numbers[places])
        self.faces = Faces(cells, sides, facets, dofs, localised(partners).reshape(dofs.shape))
        self.links = [(row, row) for row in np.hstack([dofs, self.faces.partners])]

    @property
    def whole(self) -> Elements:
        return self._whole

    def joined(self, membranes: np.ndarray) -> np.ndarray:
        """Label the copies, alike for those of one node that none of these membranes parts."""
        return self._corners.connected(membranes)[self._first]

    def where_jumps(self, limits: Sequence[np.ndarray], membranes: np.ndarray) -> np.ndarray:
        """Tell for each copy whether these data differ in another that is `joined` with it."""
        groups = finer = self.joined(membranes)
        for values in limits:
            finer = _split(finer, self._corners.gathered(values)[self._first])
        return np.bincount(finer)[finer] < np.bincount(groups)[groups]

    def of_copies(self, values: np.ndarray) -> np.ndarray:
        """Return the value of a nodal vector at each copy."""
        local = self.copies.local
        owned = local[(local >= 0) & (local < self.size)]
        return np.concatenate(self.comm.allgather(values[owned]))


def across(comm: Comm, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the value that belongs to the other entry with the same row of `keys`, on any rank."""
    parts = comm.allgather((keys, values))
    all_keys, all_values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    pairs = np.lexsort(all_keys.T).reshape(-1, 2)
    other = np.empty(len(all_keys), dtype=np.int64)
    other[pairs] = pairs[:, ::-1]
    first = sum(len(theirs) for theirs, _ in parts[: comm.rank])
    return all_values[other[first : first + len(keys)]]


class _Corners:
    """A list of the pairs of a broken node and a cell around it, from all ranks.

    Attributes:
        cells, places: For this rank's pairs, the cell and the number of the node within it.
        mine: Where those lie in the whole list.
        nodes: The global number of each pair's node.
        ranks: The rank that owns its cell, or the number of ranks if the cell is a ghost.
        order: Its cell's number in the mesh as it was given, or infinity for a ghost.
    """

    def __init__(self, whole: Elements, nodes: np.ndarray) -> None:
        self._whole, comm, numbers = whole, whole.comm, cell_numbers(whole.mesh)
        self.cells, self.places = np.nonzero(in_cells(whole, nodes))
        start = sum(comm.allgather(len(self.cells))[: comm.rank])
        self.mine = slice(start, start + len(self.cells))
        self.nodes = self.gathered(_global_dofs(whole))
        ghosts = len(whole.V.dofmap.list) - len(numbers)
        self.order = self._joined(np.append(numbers, np.full(ghosts, np.inf))[self.cells])
        self.ranks = self._joined(np.where(self.cells < len(numbers), comm.rank, comm.size))

    def gathered(self, limits: np.ndarray) -> np.ndarray:
        """Return each pair's entry in an array of limits."""
        return self._joined(limits[self.cells, self.places])

    def connected(self, membranes: np.ndarray) -> np.ndarray:
        """Number the sets of pairs that are connected around a node, if these facets are cut.

        They are the connected components of a graph, which joins each pair to its uncut facets.
        """
        if not len(membranes):
            return np.unique(self.nodes, return_inverse=True)[1]
        from scipy.sparse import coo_array, csgraph  # slow to import

        whole, cells, closures = self._whole, self.cells, _closures(self._whole)
        uncut = ~np.isin(_global_facets(whole)[cells], membranes)
        pair, side = np.nonzero((closures == self.places[:, None, None]).any(axis=2) & uncut)
        # A facet is known by its first nodes, its vertices, which are the same across a period.
        count = facet_vertices(whole.mesh.topology.cell_name()).shape[1]
        vertices = np.sort(_global_dofs(whole)[cells[pair, None], closures[side, :count]])
        pairs = self._joined(self.mine.start + pair)
        facets = np.column_stack([self.nodes[pairs], self._joined(vertices)])

        # A ghost cell and its original make one vertex of the graph.
        numbers = whole.mesh.topology.index_map(whole.dim).local_to_global(cells.astype(np.int32))
        keys = self.nodes * cell_count(whole.mesh) + self._joined(numbers)
        of_pairs = np.unique(keys, return_inverse=True)[1]
        of_facets = of_pairs.max() + 1 + np.unique(facets, axis=0, return_inverse=True)[1]
        size = max(of_pairs.max(), of_facets.max(initial=0)) + 1
        graph = coo_array((np.ones(len(pairs)), (of_pairs[pairs], of_facets)), (size, size))
        return csgraph.connected_components(graph, directed=False)[1][of_pairs]

    def _joined(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._whole.comm.allgather(values))


def _split(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Divide the sets that have one label, wherever their values leave a gap of more than 1."""
    order = np.lexsort([values, labels])
    starts = (np.diff(labels[order]) > 0) | (np.diff(values[order]) > 1)
    finer = np.empty(len(labels), dtype=np.int64)
    finer[order] = np.append(0, starts.cumsum())
    return finer


def _renumbered(
    whole: Elements, broken: np.ndarray, corners: _Corners, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """Number the unknowns, given the mask of the `broken` nodes and the copy of each corner.

    Return the global numbers in each cell and of each copy, this rank's first, and its count.
    """
    comm, dofs, own = whole.comm, whole.V.dofmap.list, labels[corners.mine]
    owners = np.full(labels.max() + 1, comm.size)
    np.minimum.at(owners, labels, corners.ranks)

    # A copy takes the place of its node in the order, which keeps the matrices narrow.
    kept, mine = np.flatnonzero(~broken), np.flatnonzero(owners == comm.rank)
    nodes = np.zeros(len(owners), dtype=np.int64)
    nodes[own] = dofs[corners.cells, corners.places]
    order = np.argsort(np.argsort(np.append(kept, nodes[mine]), kind="stable"))
    start = sum(comm.allgather(len(order))[: comm.rank])
    of_nodes, of_copies = np.zeros(whole.size), np.zeros(len(owners), dtype=np.int64)
    of_nodes[kept], of_copies[mine] = np.split(start + order, [len(kept)])
    numbers, of_copies = in_cells(whole, of_nodes).astype(np.int64), comm.allreduce(of_copies)
    numbers[corners.cells, corners.places] = of_copies[own]
    return numbers, of_copies, start, len(order)


def _faces(whole: Elements, membranes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first three attributes of `Faces`."""
    facets = np.zeros((0, 0), dtype=np.int64)
    if len(membranes):
        facets = _global_facets(whole)[: len(cell_numbers(whole.mesh))]
    cells, sides = np.nonzero(np.isin(facets, membranes))
    return cells.astype(np.int32), sides, facets[cells, sides]


def _closures(space: Elements) -> np.ndarray:
    """Return a cell's nodes on each of its facets."""
    return np.array(space.element.entity_closure_dofs[space.dim - 1])


def _global_dofs(space: Elements) -> np.ndarray:
    dofmap = space.V.dofmap
    return dofmap.index_map.local_to_global(dofmap.list.ravel()).reshape(dofmap.list.shape)


def _global_facets(space: Elements) -> np.ndarray:
    local, index_map = facets_of_cells(space.mesh), space.mesh.topology.index_map(space.dim - 1)
    return index_map.local_to_global(local.ravel()).reshape(local.shape)
