"""Compiling UFL, also after a run was killed while it compiled. All is collective."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fracfp.base.parallel import on_root


def compile_form(mesh: Mesh, form: ufl.Form, **jit_options: object) -> fem.Form:
    return _patiently(mesh, lambda: fem.form(form, jit_options=jit_options))


def compile_expression(mesh: Mesh, expr: Expr, points: np.ndarray) -> fem.Expression:
    return _patiently(mesh, lambda: fem.Expression(expr, np.ascontiguousarray(points), mesh.comm))


def _patiently[T](mesh: Mesh, build: Callable[[], T]) -> T:
    try:
        return build()
    except (TimeoutError, RuntimeError):
        if not on_root(mesh.comm, _remove_abandoned):
            raise
    return build()


def _remove_abandoned() -> bool:
    """FFCx takes a source file with no finished mark for a compilation under way, for ever."""
    options, removed = jit.get_options(), False
    for source in options["cache_dir"].glob("libffcx_*.c"):
        with suppress(OSError):
            age = time.time() - source.stat().st_mtime
            if age > 0.9 * options["timeout"] and not source.with_suffix(".c.cached").exists():
                source.unlink()
                removed = True
    return removed
