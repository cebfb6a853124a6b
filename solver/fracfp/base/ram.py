"""Estimating the memory that a run needs, and refusing a run that cannot fit."""

import os
from pathlib import Path

from mpi4py import MPI

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm

_MEMBERSHIP, _MOUNTS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIBRARIES = 250e6  # the bytes that Python takes with DOLFINx, PETSc and Matplotlib loaded
_CELL_BYTES = 60  # for each cell and dimension, for the topology, the geometry and the dofmaps
_VECTORS = 120  # for the compressed history, the reduced basis and work space
_MATRICES = 7  # M, the terms of G, the system, and its preconditioner
_ENTRY_BYTES = 12  # a double and its column
_NEIGHBOURS = (3, 7, 15)  # the entries in a matrix row at degree 1, in 1D, 2D and 3D


def needed(cells: float, nodes: float, dim: int, degree: int, species: int = 1) -> float:
    """Estimate the peak bytes of a run with the compressed history, over all ranks."""
    each = 8 * _VECTORS + _ENTRY_BYTES * _MATRICES * row_length(dim, degree) * species
    return LIBRARIES + _CELL_BYTES * dim * cells + nodes * species * each


def row_length(dim: int, degree: int) -> float:
    """Estimate the number of entries in a matrix row, by a formula that matches degrees 1 to 3."""
    return float(_NEIGHBOURS[dim - 1] * degree ** ((dim - 1) / 2 + 0.25))


def installed() -> int:
    """Return this machine's memory in bytes, or the limit of the job or container if
    that is less.
    """
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _limit_files():
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def _limit_files() -> list[Path]:
    """List the files that may limit this process's cgroup, or any cgroup above it as Slurm does."""
    lines = _MEMBERSHIP.read_text().splitlines() if os.access(_MEMBERSHIP, os.R_OK) else []
    files = []
    for _, controllers, group in (line.split(":", 2) for line in [*lines, "::/", ":memory:/"]):
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                files.append(_MOUNTS / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_MOUNTS / controllers / folder / "memory.limit_in_bytes")
    return files


def available(comm: Comm) -> float:
    """Return the memory in bytes of all the machines of `comm` together. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), installed()))).values())


def require(key: str, what: str, size: float, limit: float, remedy: str) -> None:
    """Raise an `InputError` if `what` needs more bytes than the `limit`."""
    if size > limit:
        need, have = f"{size / 1e9:,.1f} GB", f"{limit / 1e9:,.1f} GB"
        raise InputError(key, f"{what} would need about {need} of memory, of {have}; {remedy}")
