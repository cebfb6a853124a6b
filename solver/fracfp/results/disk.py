"""Writing files so that a failure is one clear error on every rank, and leaves no half file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fracfp.base.errors import OutputError
from fracfp.base.parallel import Comm, together


@contextmanager
def writing(comm: Comm, path: Path) -> Iterator[None]:
    """Around a write by any of the ranks. Collective."""
    with together(comm):
        try:
            yield
        except (OSError, RuntimeError) as error:  # h5py raises both
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else str(error)
            raise OutputError(
                f"cannot write {path}: {cause}; make room or mend the folder, then resume"
            ) from None


@contextmanager
def replacing(comm: Comm, path: Path) -> Iterator[Path]:
    """Yield a draft to write, which then takes the place of `path` atomically. Collective."""
    draft = draft_of(path)
    try:
        yield draft
        with writing(comm, path):
            sync(draft)
        with writing(comm, path):
            if comm.rank == 0:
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
