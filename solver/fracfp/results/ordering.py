"""An order of the cells and the unknowns that is the same on any number of ranks.

Files hold their values in this order. Each rank holds one slab of it, so no rank
ever holds a whole vector.
"""

from mpi4py import MPI

import numpy as np

from fracfp.base.parallel import Comm
from fracfp.domain.domain import cell_numbers
from fracfp.space.elements import Elements


class Ordering:
    """Sorts items by distinct `keys` below `limit`, across the ranks. All is collective.

    Attributes:
        start, count: This rank's slab of the sorted items.
        total: The number of items.
    """

    def __init__(self, comm: Comm, keys: np.ndarray, limit: int) -> None:
        self._comm = comm
        ranks = keys // -(-limit // comm.size)
        self._by_rank = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._sorted = np.argsort(self._exchange(keys[self._by_rank], self._sent, self._received))
        self.count = len(self._sorted)
        counts = comm.allgather(self.count)
        self.start, self.total = sum(counts[: comm.rank]), sum(counts)

    def to_slab(self, values: np.ndarray) -> np.ndarray:
        return self._exchange(values[self._by_rank], self._sent, self._received)[self._sorted]

    def from_slab(self, slab: np.ndarray) -> np.ndarray:
        arrived = np.empty_like(slab)
        arrived[self._sorted] = slab
        values = np.empty((len(self._by_rank), *slab.shape[1:]), slab.dtype)
        values[self._by_rank] = self._exchange(arrived, self._received, self._sent)
        return values

    def checksum(self, slab: np.ndarray) -> int:
        """Of a vector's bits and their places."""
        return self._comm.allreduce(checksum(slab, self.start)) % 2**64

    def _exchange(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return values
        width = int(np.prod(values.shape[1:]))
        result = np.empty((received.sum(), *values.shape[1:]), values.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(values), sent * width], [result, received * width]
        )
        return result


def checksum(values: np.ndarray, start: int = 0) -> int:
    """Of doubles from this place in a vector on. Those of its slabs add up, modulo 2⁶⁴."""
    places, bits = np.arange(start, start + len(values), dtype=np.uint64), values.view(np.uint64)
    return int(((bits ^ (bits >> np.uint64(32))) * (2 * places + 1)).sum())


def cell_ordering(space: Elements) -> Ordering:
    numbers = cell_numbers(space.mesh)
    return Ordering(space.comm, numbers, space.comm.allreduce(numbers.max(initial=0), MPI.MAX) + 1)


def unknown_ordering(space: Elements) -> Ordering:
    """An unknown's key is its first place in the list of the cells' unknowns."""
    numbers = cell_numbers(space.mesh)
    dofs, index_map = space.V.dofmap.list[: len(numbers)], space.V.dofmap.index_map
    width = dofs.shape[1]
    limit = width * (int(space.comm.allreduce(numbers.max(initial=0), MPI.MAX)) + 1)
    keys = np.full(space.size + index_map.num_ghosts, limit)
    for j in range(width):
        np.minimum.at(keys, dofs[:, j], numbers * width + j)

    # Ghosts send their keys to their owners, which keep the least.
    ghosts = np.column_stack([index_map.ghosts, keys[space.size :]])
    outgoing = [ghosts[index_map.owners == rank] for rank in range(space.comm.size)]
    indices, theirs = np.concatenate(space.comm.alltoall(outgoing)).T
    np.minimum.at(keys, indices - index_map.local_range[0], theirs)
    return Ordering(space.comm, keys[: space.size], limit)
