"""Functions and expressions, moved from one mesh of a domain to another. All is collective."""

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from ufl.classes import Expr, GeometricQuantity
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, largest
from fracfp.domain.domain import owned_cells

_EXTENT = 2**13  # DOLFINx locates points to an absolute 5e-8, so meshes are scaled to this size
_PADDING = 1e-10  # of that size: covers round-off
_CURVED_PADDING = 0.2  # of the largest cell: covers the bulge of a curved one


class Transfer:
    """Interpolates functions on `source` into the space V. The points are located once."""

    def __init__(self, source: Mesh, V: fem.FunctionSpace) -> None:
        self._comm, self._V = source.comm, V
        points, x = V.tabulate_dof_coordinates(), source.geometry.x
        scale = 2 ** np.round(np.log2(_EXTENT / largest(self._comm, abs(x).max(initial=0))))
        padding = _PADDING * _EXTENT
        if source.geometry.cmaps[0].degree > 1 or source.geometry.dim > source.topology.dim:
            sizes = source.h(source.topology.dim, owned_cells(source))
            padding = _CURVED_PADDING * scale * float(largest(self._comm, sizes.max(initial=0)))
        x *= scale  # a power of two, so that this is undone exactly
        try:
            found = geometry.determine_point_ownership(source, points * scale, padding)
        finally:
            x /= scale
        if anywhere(self._comm, (found.src_owner < 0).any()):
            raise InputError("mesh", "reaches beyond the mesh that its data are given on")
        self._points, self._cells = (
            found.dest_points.reshape(-1, 3) / scale,
            found.dest_cells.copy(),
        )
        self._ends = np.cumsum(np.bincount(found.dest_owner, minlength=self._comm.size))[:-1]
        self._order = np.argsort(found.src_owner, kind="stable")

    def __call__(self, function: fem.Function) -> fem.Function:
        width = function.function_space.value_size
        values = np.zeros((0, width))
        if len(self._cells):
            values = function.eval(self._points, self._cells).reshape(-1, width)
        result = fem.Function(self._V)
        received = np.concatenate(self._comm.alltoall(np.split(values, self._ends)))
        result.x.array.reshape(-1, width)[self._order] = received
        result.x.scatter_forward()
        return result


def moved(expr: Expr, mesh: Mesh) -> Expr:
    """The expression with whatever in it belongs to another mesh made anew on this one."""
    foreign = [
        terminal
        for terminal in traverse_unique_terminals(expr)
        if any(other is not mesh.ufl_domain() for other in extract_domains(terminal))
    ]
    foreign.sort(key=lambda terminal: getattr(terminal, "_count", 0))
    return ufl.replace(expr, {old: _anew(old, mesh) for old in foreign}) if foreign else expr


def _anew(terminal: Expr, mesh: Mesh) -> Expr:
    if isinstance(terminal, GeometricQuantity):
        return type(terminal)(mesh.ufl_domain())
    if isinstance(terminal, fem.Constant):
        return fem.Constant(mesh, terminal.value.copy())
    old, element = terminal.function_space, terminal.ufl_element()
    family = (
        "DG"
        if element.discontinuous or not element.basix_element.interpolation_is_identity
        else "P"
    )
    V = fem.functionspace(mesh, (family, element.embedded_superdegree, terminal.ufl_shape))
    return Transfer(old.mesh, V)(terminal)
