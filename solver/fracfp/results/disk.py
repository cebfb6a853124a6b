"""Writing files so that a failure raises one clear error on every rank, and leaves no
partial file.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fracfp.base.errors import OutputError
from fracfp.base.parallel import Comm, shared_errors

_MESSAGE = 2**30  # the most bytes in one MPI message, since MPI counts in 32 bits


@contextmanager
def writing(comm: Comm, path: Path) -> Iterator[None]:
    """Wrap a write by rank 0, and turn its failure into an `OutputError` on every rank.

    Collective.
    """
    with shared_errors(comm):
        try:
            yield
        except (OSError, RuntimeError) as error:  # h5py raises both
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else str(error)
            raise OutputError(
                f"cannot write {path}: {cause}; make room or repair the folder, then resume"
            ) from None


@contextmanager
def replacing(comm: Comm, path: Path) -> Iterator[Path]:
    """Yield a temporary path to write, which then replaces `path` atomically. Collective."""
    draft = draft_of(path)
    try:
        yield draft
        with writing(comm, path):
            if comm.rank == 0:
                sync(draft)
                draft.replace(path)
                sync(path.parent)
    finally:
        if comm.rank == 0 and os.access(draft, os.F_OK):
            draft.unlink()


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.draft")


def write_bytes(comm: Comm, path: Path, content: bytes) -> None:
    """Write rank 0's content, atomically. Collective."""
    with replacing(comm, path) as draft, writing(comm, path):
        if comm.rank == 0:
            draft.write_bytes(content)


def write_slabs(comm: Comm, path: Path, shown: Path, offset: int, slab: np.ndarray) -> None:
    """Write each rank's `slab` of an array at that rank's offset. Collective.

    Rank 0 writes all the slabs, one at a time, because on NFS two machines that write to the same
    page of a file overwrite each other. An error message names the path `shown`.
    """
    places, slab = comm.gather((offset, slab.nbytes)), np.ascontiguousarray(slab)
    failure = None
    for rank, (start, size) in enumerate(places or ()):
        data = slab.reshape(-1).view(np.uint8) if rank == 0 else np.empty(size, np.uint8)
        for part in range(0, size * bool(rank), _MESSAGE):
            comm.Recv(data[part : part + _MESSAGE], rank)
        try:
            write_at(path, start, data)
        except OSError as error:  # the other ranks still wait to send
            failure = error
    for part in range(0, slab.nbytes * bool(comm.rank), _MESSAGE):
        comm.Send(slab.reshape(-1).view(np.uint8)[part : part + _MESSAGE], 0)
    with writing(comm, shown):
        if failure:
            raise failure


def write_at(path: Path, offset: int, values: np.ndarray) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(np.ascontiguousarray(values).reshape(-1).data)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
