"""Coefficients that the user gives as a NumPy function of points, of shape (3, n), and of a time.

In UFL such a function is represented by its `Interpolant`. That is really used only where its
gradient is needed. Everywhere else it is replaced by the function's own values at the quadrature
points, so a NumPy function is as accurate as a formula.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Grad
from ufl.corealg.traversal import unique_pre_traversal

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, shared_errors
from fracfp.coefficients.numpy_expression import Lookup, NumpyExpression
from fracfp.domain.domain import owned_cells
from fracfp.domain.lattice import facet_vertices, lagrange

# Nodes move this fraction into their facet, so that a jump on its edge lies outside it.
_INSIDE = 1e-10
_ROUNDOFF = 16 * np.finfo(float).eps
_CHUNK = 200_000  # the most points in one call of the user's function


class Interpolant(fem.Function):
    """The Lagrange interpolant of a NumPy function at time `t`.

    Creating and updating it are collective.

    Attributes:
        timed: Whether the function depends on time.
        repeatable: Whether the function gives the same values when it is called again. A random one
            does not, and is then only ever read through this interpolant.
    """

    def __init__(self, key: str, mesh: Mesh, data: Callable, degree: int, timed: bool) -> None:
        self._key, self.timed = key, timed
        with shared_errors(mesh.comm):
            at_nodes, again = (evaluate(data, mesh.geometry.x.T, 0.0) for _ in range(2))
        super().__init__(fem.functionspace(mesh, ("P", degree, at_nodes.shape[:-1])))
        self.repeatable = not anywhere(mesh.comm, not np.array_equal(at_nodes, again, True))
        self._data, self._degree, self._logarithmic = data, degree, False
        self._copies: dict[object, tuple[fem.Function, np.ndarray, np.ndarray]] = {}
        self.update(0.0)

    def take_logarithm(self) -> None:
        """If the function is a positive scalar, interpolate its logarithm, so that it stays so."""
        values, comm = self.x.array, self.function_space.mesh.comm
        if not self.ufl_shape and not anywhere(comm, not (values > 0).all()):
            self._logarithmic = True
            np.log(values, out=values)

    @property
    def expr(self) -> Expr:
        """The UFL expression that stands for the function."""
        return ufl.exp(self) if self._logarithmic else self

    def at_points(self, x: np.ndarray, t: float) -> np.ndarray:
        """Evaluate the function (or its logarithm) itself. The points run along the last axis."""
        try:
            values = evaluate(self._data, x, t)
        except InputError:
            raise
        except Exception as error:
            reason = f"must have a value at every point of the mesh, but at t = {t:.6g} it raised"
            raise InputError(self._key, f"{reason} {error!r}") from error
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0)) if self._logarithmic else values

    def update(self, t: float) -> None:
        self.t, self.updated, mesh = t, t, self.function_space.mesh
        with shared_errors(mesh.comm):
            if len(owned_cells(mesh)):
                self.interpolate(lambda x: self.at_points(x, t).reshape(-1, x.shape[1]))
            for copy in self._copies.values():
                self.fill(*copy)
        self.x.scatter_forward()

    def on_points(self, points: np.ndarray, weights: np.ndarray | None = None) -> fem.Function:
        """Create a quadrature Function on these reference points, which `fill` can give
        its values.
        """
        mesh = self.function_space.mesh
        weights = np.ones(len(points)) if weights is None else weights
        element = basix.ufl.quadrature_element(
            mesh.basix_cell(), self.ufl_shape, points=np.ascontiguousarray(points), weights=weights
        )
        return fem.Function(fem.functionspace(mesh, element))

    def in_cells(self, degree: int) -> fem.Function:
        """Return the function's values at the points of a quadrature rule.

        `update` keeps them current.
        """
        if degree not in self._copies:
            mesh = self.function_space.mesh
            points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
            self._keep(degree, self.on_points(points, weights), owned_cells(mesh), points)
        return self._copies[degree][0]

    def on_facets(self, entities: np.ndarray) -> fem.Function:
        """Return a discontinuous interpolant for the facets given as pairs (cell, local facet).

        It may jump from one facet to the next, as the function may. `update` keeps it current.
        """
        if (key := entities.tobytes()) not in self._copies:
            mesh = self.function_space.mesh
            element = basix.ufl.element(
                "DG",
                mesh.basix_cell(),
                self._degree,
                basix.LagrangeVariant.equispaced,
                shape=self.ufl_shape,
            )
            function = fem.Function(fem.functionspace(mesh, element))
            nodes, (cells, sides) = (
                function.function_space.element.interpolation_points,
                entities.reshape(-1, 2).T,
            )
            facets = facet_vertices(mesh.topology.cell_name())
            # Each node moves towards the centre of a facet that it lies on.
            on = (
                lagrange(mesh.topology.cell_name(), 1)
                .tabulate(0, nodes)[0, :, :, 0][:, facets]
                .sum(axis=2)
                > 1 - _INSIDE
            )
            cells, rows = np.unique(cells, return_inverse=True)
            towards = np.zeros((len(cells), *nodes.shape))
            for side, centre in enumerate(basix.geometry(mesh.basix_cell())[facets].mean(axis=1)):
                towards[np.ix_(rows[sides == side], on[:, side])] = (centre - nodes)[on[:, side]]
            self._keep(key, function, cells, nodes + _INSIDE * towards)
        return self._copies[key][0]

    def fill(self, function: fem.Function, cells: np.ndarray, points: np.ndarray) -> None:
        """Set a Function's values in these cells, at reference points that are shared or given per
        cell.
        """
        V = function.function_space
        element, x = V.mesh.ufl_domain().ufl_coordinate_element().basix_element, V.mesh.geometry.x
        count = points.shape[-2]
        for start in range(0, len(cells), step := _CHUNK // count):
            some, at = (
                cells[start : start + step],
                points if points.ndim == 2 else points[start : start + step],
            )
            weights = element.tabulate(0, at.reshape(-1, at.shape[-1]))[0, :, :, 0]
            nodes = x[V.mesh.geometry.dofmaps[0][some]]
            weights = weights.reshape(*at.shape[:-1], -1)
            places = weights @ nodes
            # Snap coordinates to those of the nearest node, so that a test like x[0] == 1 holds.
            nearest = np.broadcast_to(weights.argmax(axis=-1), places.shape[:2])[..., None]
            anchors = np.take_along_axis(nodes, nearest, axis=1)
            near = abs(places - anchors) <= _ROUNDOFF * abs(nodes).max(axis=1, keepdims=True)
            places = np.where(near, anchors, places)
            values = self.at_points(places.reshape(-1, 3).T, self.t).reshape(V.dofmap.bs, -1)
            function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[some].ravel()] = values.T

    def _keep(
        self, key: object, function: fem.Function, cells: np.ndarray, points: np.ndarray
    ) -> None:
        self._copies[key] = function, cells, points
        with shared_errors(self.function_space.mesh.comm):
            self.fill(function, cells, points)


def replaceable(expr: Expr) -> list[Interpolant]:
    """Return the interpolants in an expression that are not differentiated, and so can
    be replaced.
    """
    found = [f for f in extract_coefficients(expr) if isinstance(f, Interpolant) and f.repeatable]
    if not found:
        return found
    gradients = [
        node for node in unique_pre_traversal(expand_derivatives(expr)) if isinstance(node, Grad)
    ]
    differentiated = {id(f) for gradient in gradients for f in extract_coefficients(gradient)}
    return [f for f in found if id(f) not in differentiated]


def exactly(integrand: Expr, measure: ufl.Measure) -> ufl.Form:
    """Return integrand × measure, with NumPy functions evaluated at its quadrature points.

    Collective.
    """
    copies = {
        f: f.in_cells(measure.metadata()["quadrature_degree"])
        if measure.integral_type() == "cell"
        else f.on_facets(measure.subdomain_data()[0][1])
        for f in replaceable(integrand)
    }
    return (ufl.replace(integrand, copies) if copies else integrand) * measure


def evaluate(data: Callable, x: np.ndarray, t: float) -> np.ndarray:
    """Call a user's function, and return an array with the points along its last axis.

    A component may be given as a single number for all the points.
    """

    def spread(value: Any) -> np.ndarray:
        if isinstance(value, list | tuple):
            return np.array([spread(entry) for entry in value])
        array = np.asarray(value).astype(float, casting="same_kind")
        return array + np.zeros(x.shape[1])

    with np.errstate(all="ignore"):
        return spread(data(x.copy(), np.float64(t)))


def has_numpy_function(expression: NumpyExpression) -> bool:
    return any(isinstance(f, Interpolant) and f.repeatable for f in expression.functions)


def cell_lookup(cells: np.ndarray, x: np.ndarray, t: float) -> Lookup:
    """Return a `Lookup` for points x that lie in these cells.

    It calls a NumPy function at the points themselves, and takes any other Function's cell means.
    """

    def lookup(function: Any, index: tuple[int, ...]) -> np.ndarray:
        if isinstance(function, Interpolant) and function.repeatable:
            return function.at_points(x.reshape(3, -1), t)[index].reshape(x.shape[1:])
        V = function.function_space
        component = np.ravel_multi_index(index, function.ufl_shape) if index else 0
        values = function.x.array.reshape(-1, V.dofmap.bs)[:, component % V.dofmap.bs]
        return values[V.dofmap.list[cells]].mean(axis=-1)

    return lookup
