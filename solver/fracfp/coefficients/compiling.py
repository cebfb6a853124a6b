"""Compiling UFL through a cache that any number of jobs can share. All is collective.

FFCx marks a compilation under way by a file in the cache. Other jobs wait for it, only so long, and
a kill leaves the mark for ever. So each job compiles in a folder of its own, and then moves whole
modules into the cache, atomically. No job ever waits for another, or sees half of its work.
"""

import atexit
import shutil
import sysconfig
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import ffcx.naming
import ffcx.options
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fracfp.base.parallel import on_root

_PRIVATE = ".fracfp-build-"
_ABANDONED = 30 * 86400  # seconds, after which the folder of a job that was killed is removed
_PATIENCE = 10**6  # seconds that a rank waits for another of its own job
_PARTS = (
    sysconfig.get_config_var("EXT_SUFFIX"),
    ".c.cached",
    ".c",
)  # FFCx looks for the last first


def compile_form(mesh: Mesh, form: ufl.Form, **options: object) -> fem.Form:
    return _cached(mesh, form, options, lambda given: fem.form(form, jit_options=given))


def compile_expression(mesh: Mesh, expr: Expr, points: np.ndarray) -> fem.Expression:
    points = np.ascontiguousarray(points)
    return _cached(
        mesh,
        (expr, points),
        {},
        lambda given: fem.Expression(expr, points, mesh.comm, jit_options=given),
    )


def _cached[T](mesh: Mesh, subject: Any, options: dict[str, Any], build: Callable[[dict], T]) -> T:
    """An index file, named for all that decides the module, tells whether the cache has it."""
    settings = jit.get_options(options)
    shared = Path(settings.pop("cache_dir"))
    del settings["timeout"]
    toolchain = [sysconfig.get_config_var(name) for name in ("CFLAGS", "SOABI")]
    tag = repr([settings, ffcx.options.get_options(), toolchain])

    def find() -> tuple[Path, Path]:
        index = shared / f"fracfp_{ffcx.naming.compute_signature([subject], tag)}"
        with suppress(OSError):
            if _is_whole(shared, index.read_text()):
                return index, shared
        return index, _private(shared)

    index, folder = on_root(mesh.comm, find)
    publishing = folder != shared and mesh.comm.rank == 0
    before = set(folder.glob("*.c.cached")) if publishing else set()
    compiled = build(options | {"cache_dir": folder, "timeout": _PATIENCE})
    for mark in set(folder.glob("*.c.cached")) - before if publishing else ():
        with suppress(OSError):  # the cache is full, or not ours to write
            _publish(folder, mark.name.removesuffix(".c.cached"), index)
    return compiled


def _is_whole(folder: Path, module: str) -> bool:
    return all((folder / (module + part)).is_file() for part in _PARTS)


def _publish(folder: Path, module: str, index: Path) -> None:
    draft = folder / "draft"
    for part in () if _is_whole(index.parent, module) else _PARTS:
        shutil.copy(folder / (module + part), draft)
        draft.replace(index.parent / (module + part))
    draft.write_text(module)
    draft.replace(index)


@cache
def _private(shared: Path) -> Path:
    """Within the cache, which all ranks see; or a temporary folder, if that cannot be written."""
    try:
        shared.mkdir(parents=True, exist_ok=True)
        for old in shared.glob(_PRIVATE + "*"):
            with suppress(OSError):
                if time.time() - old.stat().st_mtime > _ABANDONED:
                    shutil.rmtree(old)
        folder = tempfile.mkdtemp(prefix=_PRIVATE, dir=shared)
    except OSError:
        folder = tempfile.mkdtemp(prefix=_PRIVATE)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
