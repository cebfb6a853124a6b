"""MPI reductions, errors that reach every rank, and cleanup. All functions are collective."""

import ctypes
import gc
import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fracfp.base.errors import InputError

type Comm = MPI.Intracomm

# Python's garbage collector is run at every so many calls of `collect_garbage`. It sees a mesh as a
# few bytes, and does not know that each holds ten of MPICH's 2,048 communicators.
_FULL_COLLECTION = 40
MESH_COMMUNICATORS = 20  # enough to make one mesh
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # glibc keeps what is freed, until asked
_collections = itertools.count()
_persistent: dict[tuple[int, ...], Comm] = {}
_hosts: dict[int, Comm] = {}


def _reduce(comm: Comm, values: ArrayLike, op: MPI.Op) -> np.ndarray:
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: Comm, values: ArrayLike) -> np.ndarray:
    """Return the sum over the ranks, entry by entry."""
    return _reduce(comm, values, MPI.SUM)


def largest(comm: Comm, values: ArrayLike) -> np.ndarray:
    """Return the maximum over the ranks, entry by entry."""
    return _reduce(comm, values, MPI.MAX)


def broadcast(comm: Comm, values: np.ndarray) -> np.ndarray:
    """Overwrite the array with rank 0's values, and return it.

    Ranks that do the same computation may still round differently, and must not then decide
    differently.
    """
    if comm.size > 1:
        comm.Bcast(values)
    return values


def extremes(comm: Comm, values: np.ndarray) -> tuple[float, float]:
    """Return the smallest and the largest entry of a distributed array."""
    low, high = largest(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)])
    return float(-low), float(high)


def anywhere(comm: Comm, condition: object) -> bool:
    """Tell whether the condition holds on any rank."""
    return bool(largest(comm, bool(condition)) if comm.size > 1 else condition)


def anywhere_each(comm: Comm, *conditions: bool) -> Sequence[bool]:
    """Tell for each condition whether it holds on any rank, with a single reduction."""
    return (largest(comm, conditions) > 0).tolist() if comm.size > 1 else conditions


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """If any rank raises an exception in the block, raise it on every rank.

    The block itself must not communicate, since a failing rank would leave the others waiting.
    """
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
    with shared_errors(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def _portable(error: Exception | None) -> Exception | None:
    """Return the error in a form that can be pickled and sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(str(error))


def persistent(comm: Comm) -> Comm:
    """Return a communicator with the same ranks that is never freed, to create PETSc objects on.

    In parallel, PETSc destroys an unreferenced object only at a later collective call on its
    communicator. A mesh's own communicator gets no such call once the mesh is gone, so the object
    would leak.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    groups = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(groups[0].Translate_ranks(None, groups[1]))
    for group in groups:
        group.Free()
    if ranks not in _persistent:
        _persistent[ranks] = comm.Dup()
    return _persistent[ranks]


def same_host(comm: Comm) -> Comm:
    """Return a communicator of those ranks that run on this host. It is never freed."""
    lasting = persistent(comm)
    if lasting.py2f() not in _hosts:
        _hosts[lasting.py2f()] = lasting.Split_type(MPI.COMM_TYPE_SHARED)  # type: ignore[assignment]
    return _hosts[lasting.py2f()]


def require_communicators(comm: Comm, count: int) -> None:
    """Raise an `InputError` unless MPI can still make this many communicators.

    Otherwise DOLFINx would abort the process when it found none.
    """
    for _ in range(2):
        if not anywhere(comm, _spare_communicators(count) < count):
            return
        gc.collect()
        PETSc.garbage_cleanup(persistent(comm))
    raise InputError(
        "domain",
        "MPI is running out of communicators, of which each live mesh holds several; reuse one "
        "mesh, or keep only result.observables and result.stats, since result.u keeps its mesh",
    )


def _spare_communicators(most: int) -> int:
    made: list[Comm] = []
    with suppress(MPI.Exception):
        while len(made) < most:
            made.append(MPI.COMM_SELF.Dup())
    for comm in made:
        comm.Free()
    return len(made)


def collect_garbage(comm: Comm) -> None:
    """Destroy unreferenced PETSc objects, and return free memory to the operating system."""
    if next(_collections) % _FULL_COLLECTION == _FULL_COLLECTION - 1:
        gc.collect()
    PETSc.garbage_cleanup(persistent(comm))
    if _trim:
        _trim(0)


def single_threaded(comm: Comm) -> AbstractContextManager:
    """Limit BLAS to one thread within the block, if there are other ranks to use the cores."""
    if comm.size == 1:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
