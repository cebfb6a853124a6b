"""An order of the cells and of the unknowns that is the same on any number of ranks.

Files hold their values in this order. For reading and writing, each rank holds one contiguous slab
of it, so no rank ever needs a whole vector.
"""

from mpi4py import MPI

import numpy as np

from fracfp.base.parallel import Comm
from fracfp.domain.domain import cell_numbers
from fracfp.space.elements import Elements


class Ordering:
    """Sorts items across the ranks by their `keys`, which are distinct and below `limit`.

    Collective.

    Attributes:
        start, count: Where this rank's slab begins among the sorted items, and its length.
        total: The number of items on all ranks.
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
        """Redistribute values from this rank's own items to its slab of the sorted ones."""
        return self._exchange(values[self._by_rank], self._sent, self._received)[self._sorted]

    def from_slab(self, slab: np.ndarray) -> np.ndarray:
        """Undo `to_slab`."""
        arrived = np.empty_like(slab)
        arrived[self._sorted] = slab
        values = np.empty((len(self._by_rank), *slab.shape[1:]), slab.dtype)
        values[self._by_rank] = self._exchange(arrived, self._received, self._sent)
        return values

    def checksum(self, slab: np.ndarray) -> int:
        """Return the checksum of a whole vector, from each rank's slab of it."""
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
    """Return a checksum of the bits and the positions of doubles that begin at `start` in a vector.

    The checksums of a vector's slabs add up to that of the vector, modulo 2⁶⁴.
    """
    places, bits = np.arange(start, start + len(values), dtype=np.uint64), values.view(np.uint64)
    return int(((bits ^ (bits >> np.uint64(32))) * (2 * places + 1)).sum())


def cell_ordering(space: Elements) -> Ordering:
    numbers = cell_numbers(space.mesh)
    return Ordering(space.comm, numbers, space.comm.allreduce(numbers.max(initial=0), MPI.MAX) + 1)


def unknown_ordering(space: Elements) -> Ordering:
    """Order the unknowns by where each first appears, going through the cells in their order."""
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
