"""The public function `run`, which runs a case file from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm
from fracfp.case.case import open_case
from fracfp.runs.api import solve_recorded
from fracfp.runs.result import Result


def run(
    case: str | os.PathLike,
    set: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    progress: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """Run a case file, as `fracfp run` does. Collective.

    Args:
        case: The path of the file.
        set: Values that replace the case's own, by their keys, as in {"equation.alpha": 0.5}.
        out: A folder for the results. Without one, nothing is written.
        resume, overwrite, wall_time, progress: As for `solve`.
        comm: The ranks that share the run.
    """
    if not isinstance(case, str | os.PathLike):
        raise InputError("case", f"must be the path of a case file, got {case!r:.60}; or use solve")
    if not isinstance(set or {}, Mapping):
        raise InputError("set", 'must map keys to values, as in {"equation.alpha": 0.5}')
    changes = {str(key): _plain(value) for key, value in (set or {}).items()}
    with open_case(comm, Path(case), changes) as opened:
        grid, method = opened.grid, opened.method  # the quick checks, before the mesh
        parts = opened.problem, grid, method, opened.output
        return solve_recorded(*parts, out, resume, overwrite, wall_time, progress, opened.record)


def _plain(value: Any) -> Any:
    """Convert a value to the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(key): _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
