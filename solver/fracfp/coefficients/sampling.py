"""Evaluating a field at points of the mesh."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from ufl.classes import Expr
from ufl.domain import extract_domains

from fracfp.base.errors import FracfpError, InputError, describe_point
from fracfp.base.parallel import anywhere, shared_errors
from fracfp.coefficients.compiling import compile_expression
from fracfp.coefficients.fields import Field
from fracfp.coefficients.interpolants import replaceable
from fracfp.coefficients.separation import is_uniform
from fracfp.coefficients.sequences import scatter
from fracfp.domain.domain import cell_count, cell_numbers, owned_cells

_CHUNK = 50_000  # cells that are evaluated at a time, which bounds the work space
_POINTS = 24  # the points at which a field's dependence on t is followed
_FEW = 200  # the cells that are sampled where a field is read at many times


class Evaluator:
    """Evaluates an expression at given points of the reference cell. Creating one is collective."""

    def __init__(self, mesh: Mesh, expr: Expr, points: np.ndarray, exact: bool = True) -> None:
        """Unless `exact`, NumPy functions are read through their interpolants."""
        self._points = points
        self._copies = {f: f.on_points(points) for f in replaceable(expr)} if exact else {}
        expr = ufl.replace(expr, self._copies) if self._copies else expr
        self._mesh, self._expr = mesh, expr
        self._shape = (len(points), int(np.prod(expr.ufl_shape)))
        self._uniform = is_uniform(expr)
        self._compiled = None
        if not extract_domains(expr):  # FFCx needs to see a mesh
            expr += fem.Constant(mesh, np.zeros(expr.ufl_shape))
        if not isinstance(self._expr, fem.Constant):
            self._compiled = compile_expression(mesh, expr, points)

    def sharing_errors(self) -> AbstractContextManager:
        """Return a context for calls, in which an error of a NumPy function reaches every rank."""
        return shared_errors(self._mesh.comm) if self._copies else nullcontext()

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """Return the values in these cells, with the shape (cells, points, components)."""
        if self._compiled is None:
            values = np.ravel(self._expr.value)
        else:
            some = cells[:1] if self._uniform else cells
            for interpolant, copy in self._copies.items():
                interpolant.fill(copy, some, self._points)
            values = self._compiled.eval(self._mesh, some).reshape(len(some), *self._shape)
        return np.broadcast_to(values, (len(cells), *self._shape))


def _evaluator(field: Field, expr: Expr | None, points: np.ndarray, exact: bool) -> Evaluator:
    """Each field is first compiled here, so this is where to refuse UFL that FFCx cannot take."""
    try:
        return Evaluator(field.mesh, field.expr if expr is None else expr, points, exact)
    except (RuntimeError, ValueError, TypeError, AssertionError, LookupError) as error:
        if isinstance(error, FracfpError):
            raise
        reason = f"cannot be compiled for evaluation at points ({error!r})"
        raise InputError(field.key, f"{reason}; interpolate it into a Function") from error


def chunks(cells: np.ndarray, size: int = _CHUNK) -> Iterator[np.ndarray]:
    return (cells[start : start + size] for start in range(0, len(cells), size))


class InCells:
    """Samples a field, or an expression that contains it, at each cell's midpoint and then its
    vertices.
    """

    def __init__(self, field: Field, expr: Expr | None = None, exact: bool = True) -> None:
        self.field, mesh = field, field.mesh
        vertices = basix.geometry(mesh.basix_cell())
        points = np.vstack([vertices.mean(axis=0), vertices])
        self.values = _evaluator(field, expr, points, exact)

    @contextmanager
    def everywhere(self, t: float) -> Iterator[Iterator[tuple[np.ndarray, np.ndarray]]]:
        """Give the block the owned cells and their values, in chunks.

        This is collective, and an error in the block reaches every rank. The block itself must not
        communicate.
        """
        self.field.at(t)
        with shared_errors(self.field.mesh.comm):
            yield ((cells, self.values(cells)) for cells in chunks(owned_cells(self.field.mesh)))

    def sample(self, t: float) -> np.ndarray:
        """Return the values at the midpoints of a few hundred cells, spread over the mesh.

        Collective.
        """
        self.field.at(t)
        with self.values.sharing_errors():
            return self.values(self._few)[:, 0]

    def points(self) -> np.ndarray:
        """Return a few points of the domain, which are the same on every rank. Collective."""
        mesh = self.field.mesh
        return _spread(mesh, compute_midpoints(mesh, mesh.topology.dim, self._few))

    def fault(self, cell: int, what: str, t: float, remedy: str) -> InputError:
        """Return an error that says what is wrong with the field in this cell, and
        where that is.
        """
        mesh = self.field.mesh
        x = compute_midpoints(mesh, mesh.topology.dim, np.array([cell], dtype=np.int32))[0]
        when = f" at t = {t:.6g}" if self.field.varies else ""
        where = describe_point(x[: mesh.geometry.dim])
        return InputError(self.field.key, f"is {what} in the cell at {where}{when}; {remedy}")

    @cached_property
    def _few(self) -> np.ndarray:
        mesh = self.field.mesh
        share = _FEW / cell_count(mesh)
        return owned_cells(mesh)[scatter(cell_numbers(mesh)) < share]


class AtNodes:
    """Samples a scalar field, or an expression that contains it, at some of the owned unknowns."""

    def __init__(
        self,
        field: Field,
        V: fem.FunctionSpace,
        dofs: np.ndarray,
        exact: bool = True,
        expr: Expr | None = None,
    ) -> None:
        self.field, self.dofs, self._V = field, dofs, V
        dofmap = V.dofmap.list
        place = np.empty(dofmap.max(initial=-1) + 1, dtype=np.int64)
        place[dofmap.ravel()] = np.arange(dofmap.size)
        cells, self._nodes = np.divmod(place[dofs], dofmap.shape[1])
        self._cells = cells.astype(np.int32)
        self._values = _evaluator(field, expr, V.element.interpolation_points, exact)

    def sample(self, t: float) -> np.ndarray:
        """Return the values at time t. Collective."""
        self.field.at(t)
        with self._values.sharing_errors():
            return self._values(self._cells)[np.arange(len(self.dofs)), self._nodes, 0]

    def points(self) -> np.ndarray:
        """Return the positions of a few of the nodes, which are the same on every rank.

        Collective.
        """
        return _spread(self.field.mesh, self._V.tabulate_dof_coordinates()[self.dofs])

    def finite(self, t: float) -> np.ndarray:
        """Return the values at time t, and refuse any that is not finite. Collective."""
        return require_finite_values(self.field, self.sample(t), t)


def _spread(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Choose a few of all the ranks' points, in a way that does not depend on the partition."""
    points = np.concatenate(mesh.comm.allgather(points))
    points = points[np.lexsort(points.astype(np.float32).T)]
    if len(points) <= _POINTS:
        return points if len(points) else np.zeros((1, 3))
    return points[(scatter(np.arange(_POINTS)) * len(points)).astype(int)]


def require_finite_values(field: Field, values: np.ndarray, t: float) -> np.ndarray:
    """Return the values, which were computed from the field, if all are finite. Collective."""
    if anywhere(field.mesh.comm, not np.isfinite(values).all()):
        when = f" at t = {t:.6g}" if field.varies else ""
        raise InputError(field.key, f"is not finite{when}; {FINITE_REMEDY}")
    return values


FINITE_REMEDY = "look for a division by zero, an overflow, or a root or log of a negative number"


def digest(values: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Return a weighted sum of the values as a fingerprint, and the sum of its terms'
    magnitudes.
    """
    values = values if values.ndim == 2 else values[:, None]
    values = values if np.isfinite(values).all() else np.nan_to_num(values)
    mixed = weights * (values @ np.sqrt(np.arange(1, values.shape[1] + 1)))
    return np.array([mixed.sum(), abs(mixed).sum()])
