"""What a run needs of RAM, and refusal when that cannot fit."""

import os
from pathlib import Path

from mpi4py import MPI

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm

_MEMBERSHIP, _MOUNTS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIBRARIES = 250e6  # bytes, of Python with DOLFINx, PETSc and Matplotlib
_CELL_BYTES = 60  # for each cell and dimension: topology, geometry and dofmaps
_VECTORS = 120  # the compressed history, the solver's basis, and work space
_MATRICES = 7  # M, the terms of G, the system, and its preconditioner
_ENTRY_BYTES = 12  # a double and its column
_NEIGHBOURS = (3, 7, 15)  # entries in a row at degree 1, by dimension


def needed(cells: float, unknowns: float, dim: int, degree: int) -> float:
    """Estimate the peak bytes of a run with the compressed history, over all ranks."""
    each = 8 * _VECTORS + _ENTRY_BYTES * _MATRICES * row_length(dim, degree)
    return LIBRARIES + _CELL_BYTES * dim * cells + unknowns * each


def row_length(dim: int, degree: int) -> float:
    """About how many entries a matrix has in a row: a fit to degrees 1 to 3."""
    return float(_NEIGHBOURS[dim - 1] * degree ** ((dim - 1) / 2 + 0.25))


def installed() -> int:
    """The bytes of memory in this machine, or less if a job or a container has a limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _limit_files():
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def _limit_files() -> list[Path]:
    """Of this process's cgroup and of each above it, as Slurm limits a job some levels up."""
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
    """The bytes of memory in all the machines of `comm`. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), installed()))).values())


def require(key: str, what: str, size: float, limit: float, mend: str) -> None:
    if size > limit:
        need, have = f"{size / 1e9:,.1f} GB", f"{limit / 1e9:,.1f} GB"
        raise InputError(key, f"{what} would need about {need} of memory, of {have}; {mend}")
