"""Compiling UFL through a cache that any number of jobs can share. All functions are collective.

While FFCx compiles, it leaves a marker file in its cache. Other jobs wait for that marker to go,
and time out if the job was killed. So here each job compiles in a private folder, and then moves
the finished module into the cache atomically. No job waits for another, or sees half of its work.

On each host, the first rank looks in the cache and compiles, and the others load what it found. So
hosts may share one cache, or each have their own.

Each module also has a folder of its own in the cache, because FFCx lists the whole folder whenever
it loads a module.
"""

import atexit
import os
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

from fracfp.base.parallel import Comm, on_root, same_host

_PRIVATE = ".fracfp-build-"
_ABANDONED = 30 * 86400  # the seconds after which the private folder of a killed job is removed
_PATIENCE = 10**6  # the seconds that a rank waits for another rank of its own job to compile
# The suffixes of the files that FFCx needs.
_PARTS = (sysconfig.get_config_var("EXT_SUFFIX"), ".c.cached", ".c")


def compile_form(mesh: Mesh, form: ufl.Form, **options: object) -> fem.Form:
    return _cached(
        mesh, form, options, lambda host, given: fem.form(form, jit_options=given, jit_comm=host)
    )


def compile_expression(mesh: Mesh, expr: Expr, points: np.ndarray) -> fem.Expression:
    points = np.ascontiguousarray(points)
    return _cached(
        mesh,
        (expr, points),
        {},
        lambda host, given: fem.Expression(expr, points, host, jit_options=given),
    )


def _cached[T](
    mesh: Mesh, subject: Any, options: dict[str, Any], build: Callable[[Comm, dict], T]
) -> T:
    """Call `build` with this host's ranks, and JIT options that point to the subject's folder.

    The folder is in the cache or private, and is named by a hash of all that affects the compiled
    module.
    """
    settings = jit.get_options(options)
    shared = Path(settings.pop("cache_dir")) / "fracfp"
    del settings["timeout"]
    tag = repr([settings, *_toolchain()])

    def find() -> Path:
        name = ffcx.naming.compute_signature([subject], tag)
        return (shared if _is_whole(shared / name) else _private(shared)) / name

    host = same_host(mesh.comm)
    folder = on_root(host, find)
    compiled = build(host, options | {"cache_dir": folder, "timeout": _PATIENCE})
    if folder.parent != shared and host.rank == 0:
        with suppress(OSError):  # another job was first; or the cache is full, or not ours to write
            _publish(folder, shared / folder.name)
    return compiled


@cache
def _toolchain() -> tuple[dict, list[str]]:
    """Return the options of FFCx and of the C compiler."""
    return ffcx.options.get_options(), [sysconfig.get_config_var(n) for n in ("CFLAGS", "SOABI")]


def _is_whole(folder: Path) -> bool:
    with suppress(OSError):
        names = os.listdir(folder)
        return all(any(name.endswith(part) for name in names) for part in _PARTS)
    return False


def _publish(folder: Path, place: Path) -> None:
    """Copy a compiled module into the cache.

    It is not moved, as other ranks may still be loading it.
    """
    draft = folder.with_name("draft")
    shutil.rmtree(draft, ignore_errors=True)
    shutil.copytree(folder, draft, ignore=shutil.ignore_patterns("*.o"))
    if place.exists() and not _is_whole(place):  # as after a purge of old files
        shutil.rmtree(place)
    draft.rename(place)


@cache
def _private(shared: Path) -> Path:
    """Create this job's private folder: inside the cache if that is writable, and else a temporary
    one.
    """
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
