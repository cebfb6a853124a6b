"""Transferring Functions and expressions from one mesh of a domain to another.

All is collective.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr, GeometricQuantity
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere
from fracfp.domain.location import locate, padding

# A discontinuous space is read this fraction of the way from each node into its cell.
_INSIDE = 1e-7


def may_jump_in(V: fem.FunctionSpace) -> bool:
    """Tell whether a space is discontinuous, or has been broken along some facets."""
    return V.ufl_element().discontinuous or getattr(V, "broken", False)


class Transfer:
    """Interpolates functions on `source` into the space V. The points are located once."""

    def __init__(self, source: Mesh, V: fem.FunctionSpace) -> None:
        self._comm, self._V = source.comm, V
        points = V.tabulate_dof_coordinates()
        if may_jump_in(V):  # each cell reads its own side of a jump
            nodes, points[:] = points[V.dofmap.list], points[V.dofmap.list[:1, 0]].sum(axis=0)
            points[V.dofmap.list] = nodes + _INSIDE * (nodes.mean(axis=1, keepdims=True) - nodes)
        # A finer mesh of a curved wall reaches a little beyond a coarser one.
        if not any(self._locate(source, points, wide) for wide in (False, True)):
            raise InputError("mesh", "reaches beyond the mesh that its data are given on")

    def _locate(self, source: Mesh, points: np.ndarray, wide: bool) -> bool:
        """Find the rank and the cell for each point, and tell whether every point has one."""
        comm, x, reach = source.comm, source.geometry.x, padding(source, wide)
        box = x.min(axis=0, initial=np.inf) - reach, x.max(axis=0, initial=-np.inf) + reach
        # Each point goes to the ranks whose box holds it, and the one with the best cell wins.
        sent = [
            np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
            for low, high in comm.allgather(box)
        ]
        asked = comm.alltoall([points[rows] for rows in sent])
        ends = np.cumsum([len(some) for some in asked])[:-1]
        cells, misses = locate(source, np.concatenate(asked), wide)
        best, winner = np.full(len(points), np.inf), np.full(len(points), -1)
        for rank, (rows, miss) in enumerate(
            zip(sent, comm.alltoall(np.split(misses, ends)), strict=True)
        ):
            better = miss < best[rows]
            best[rows[better]], winner[rows[better]] = miss[better], rank
        if anywhere(comm, (winner < 0).any()):
            return False
        won = comm.alltoall([winner[rows] == rank for rank, rows in enumerate(sent)])
        self._points, self._cells = (
            np.concatenate(asked)[np.concatenate(won)],
            cells[np.concatenate(won)],
        )
        self._ends, self._order = (
            np.cumsum([some.sum() for some in won])[:-1],
            np.argsort(winner, kind="stable"),
        )
        return True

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
    """Return the expression with each of its terminals from another mesh recreated on this one."""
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
    nodal = element.embedded_superdegree and element.basix_element.interpolation_is_identity
    family = "P" if nodal and not may_jump_in(old) else "DG"
    V = fem.functionspace(mesh, (family, element.embedded_superdegree, terminal.ufl_shape))
    return Transfer(old.mesh, V)(terminal)
