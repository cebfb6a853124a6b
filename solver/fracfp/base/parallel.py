"""Reductions, and errors that reach every rank. Every function here is collective."""

import ctypes
import gc
import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

type Comm = MPI.Intracomm

# Python sees a mesh as a few bytes, and not as ten of the 2,048 communicators that MPICH has.
_FULL_COLLECTION = 40
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # glibc keeps what is freed, until asked
_collections = itertools.count()
_lasting: dict[tuple[int, ...], Comm] = {}


def _reduce(comm: Comm, values: ArrayLike, op: MPI.Op) -> np.ndarray:
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: Comm, values: ArrayLike) -> np.ndarray:
    """The sum over ranks, entry by entry."""
    return _reduce(comm, values, MPI.SUM)


def largest(comm: Comm, values: ArrayLike) -> np.ndarray:
    """The maximum over ranks, entry by entry."""
    return _reduce(comm, values, MPI.MAX)


def agreed(comm: Comm, values: np.ndarray) -> np.ndarray:
    """Rank 0's values, in place. Ranks that compute alike may still round differently."""
    if comm.size > 1:
        comm.Bcast(values)
    return values


def extremes(comm: Comm, values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest entry of a distributed array."""
    low, high = largest(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)])
    return float(-low), float(high)


def anywhere(comm: Comm, condition: object) -> bool:
    return bool(largest(comm, bool(condition)) if comm.size > 1 else condition)


def anywhere_each(comm: Comm, *conditions: bool) -> Sequence[bool]:
    return (largest(comm, conditions) > 0).tolist() if comm.size > 1 else conditions


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block, which must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if anywhere(comm, failure is not None):
        first = next(e for e in comm.allgather(_portable(failure)) if e is not None)
        raise failure if failure is not None and str(failure) == str(first) else first


def on_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(str(error))


def lasting(comm: Comm) -> Comm:
    """A communicator of the same ranks that is never freed.

    In parallel, PETSc destroys a dropped object only at a later collective call on that object's
    communicator. On a mesh's own, no such call comes once the mesh is gone, and both are lost.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    groups = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(groups[0].Translate_ranks(None, groups[1]))
    for group in groups:
        group.Free()
    if ranks not in _lasting:
        _lasting[ranks] = comm.Dup()
    return _lasting[ranks]


def collect_garbage(comm: Comm) -> None:
    """Free the PETSc objects that were dropped, and now and then those that cycles hold; and give
    free RAM back to the system."""
    if next(_collections) % _FULL_COLLECTION == _FULL_COLLECTION - 1:
        gc.collect()
    PETSc.garbage_cleanup(lasting(comm))
    if _trim:
        _trim(0)


def single_threaded(comm: Comm) -> AbstractContextManager:
    """Keep BLAS to one thread while there are other ranks to use the cores."""
    if comm.size == 1:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
