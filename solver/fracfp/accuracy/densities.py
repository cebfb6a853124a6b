"""Scalar functions of x whose integrals show whether a mesh resolves the data.

`subdivision.py` integrates them over pieces, which are cells or facets or parts of those. Each
piece is passed with its `root`, the index of the whole cell or facet that it was cut from, and with
the `cell` of the mesh that it lies in. Nothing here is collective.
"""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from fracfp.coefficients.interpolants import cell_lookup, has_numpy_function
from fracfp.coefficients.numpy_expression import Bounds, NumpyExpression
from fracfp.domain.lattice import lagrange
from fracfp.domain.where import holds
from fracfp.space.elements import Elements
from fracfp.space.limits import INSIDE

# In kT, the height of a barrier that counts as a wall, and the height that is ignored.
_HIGHEST_BARRIER, _LOWEST_BARRIER = 30, 0.1


class Density:
    """A NumPy function of x. It has no interval bounds, so random samples stand in for them."""

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Evaluate at x, of shape (3, pieces, points). The result has shape (pieces, points)."""
        values = np.broadcast_to(self._function(x.reshape(3, -1)), x[0].size)
        return values.reshape(x.shape[1:]) * 1.0

    def bounds(
        self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray, count: int
    ) -> Bounds:
        """Bound the function over each piece, by `count` samples if there is no better way.

        `corners` has shape (3, corners, pieces).
        """
        weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), count)
        first = corners[:, :1]
        values = self.values((first + weights @ (corners - first)).swapaxes(1, 2), roots, cells)
        values = np.nan_to_num(values, posinf=0)
        return Bounds(values.min(axis=1), values.max(axis=1), np.zeros(len(values), dtype=bool))

    def as_assembled(
        self, values: np.ndarray, weights: np.ndarray, roots: np.ndarray
    ) -> np.ndarray:
        """Return each root's mean as the solver sees it, from the values at quadrature points."""
        return values @ weights


class ExpressionDensity(Density):
    """A UFL expression at time t. A dolfinx Function in it is replaced by its mean in each cell."""

    def __init__(self, expression: NumpyExpression, t: float) -> None:
        self._expression, self._t = expression, t

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values = self._expression.values(x, self._t, cell_lookup(cells[:, None], x, self._t))
        return np.broadcast_to(values, x.shape[1:])

    def bounds(
        self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray, count: int
    ) -> Bounds:
        expression, t = self._expression, self._t
        if has_numpy_function(expression):
            return Density.bounds(ExpressionDensity(expression, t), corners, roots, cells, count)
        box = corners.min(axis=1), corners.max(axis=1)
        return expression.bounds(box, (t, t), cell_lookup(cells, box[0], t))


class Resistance(ExpressionDensity):
    """The resistance 1/κ, whose integral across a layer controls the flux through it.

    The stiffness matrix averages κ over a cell, and not 1/κ. So it loses a layer of low κ inside a
    cell even when quadrature points lie in that layer.
    """

    def as_assembled(
        self, values: np.ndarray, weights: np.ndarray, roots: np.ndarray
    ) -> np.ndarray:
        return 1 / (1 / np.maximum(values, np.finfo(float).tiny) @ abs(weights))


class NodalDensity(ExpressionDensity):
    """A rate that the solver reads only at the nodes of each cell (see `space/kinetics.py`)."""

    def __init__(
        self, rate: NumpyExpression, t: float, space: Elements, x: np.ndarray, vertices: np.ndarray
    ) -> None:
        """`vertices` holds, for each owned cell, the indices of its vertices among the points x."""
        super().__init__(rate, t)
        nodes, name = space.element.points, space.mesh.topology.cell_name()
        inside = nodes + INSIDE * (nodes.mean(axis=0) - nodes)
        self._to_nodes = lagrange(name, 1).tabulate(0, inside)[0, :, :, 0]
        points, weights = basix.make_quadrature(basix.CellType[name], space.degree)
        self._weights = weights @ space.element.tabulate(0, points)[0, :, :, 0] / weights.sum()
        self._x, self._vertices = x, vertices

    def as_assembled(
        self, values: np.ndarray, weights: np.ndarray, roots: np.ndarray
    ) -> np.ndarray:
        x = np.moveaxis(self._to_nodes @ self._x[self._vertices[roots]], 2, 0)
        return np.nan_to_num(abs(self.values(x, roots, roots)), posinf=0) @ self._weights


class Barrier(ExpressionDensity):
    """The factor e^(d/kT), where d is how far a potential lies outside its range at the vertices.

    It is 1 wherever the vertices of the cell show the potential well. Otherwise it is the Arrhenius
    factor of a barrier between the vertices, or the Boltzmann factor of a well between them.
    """

    def __init__(
        self, potential: NumpyExpression, t: float, kT: float, x: np.ndarray, vertices: np.ndarray
    ) -> None:
        """`vertices` holds, for each root, the indices of its vertices among the points x."""
        super().__init__(potential, t)
        self._kT, self._x, self._vertices = kT, x, vertices

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        V, (least, most) = super().values(x, roots, cells), self._range(roots, cells)
        return self._factor(np.maximum(V - most[:, None], least[:, None] - V))

    def bounds(
        self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray, count: int
    ) -> Bounds:
        V, (least, most) = super().bounds(corners, roots, cells, count), self._range(roots, cells)
        nearest = np.maximum(V.low - most, least - V.high)
        furthest = np.maximum(V.high - most, least - V.low)
        return Bounds(self._factor(nearest), self._factor(furthest), V.may_jump)

    def _range(self, roots: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        corners = np.moveaxis(self._x[self._vertices[roots]], 2, 0)
        V = np.nan_to_num(super().values(corners, roots, cells))
        return V.min(axis=1), V.max(axis=1)

    def _factor(self, distance: np.ndarray) -> np.ndarray:
        return np.exp((distance / self._kT - _LOWEST_BARRIER).clip(0, _HIGHEST_BARRIER))


class Patch(Density):
    """The indicator function of a region, or of a boundary condition's `where`.

    The solver takes whole cells or facets: those that are marked in `taken`.
    """

    def __init__(self, key: str, mesh: Mesh, where: Callable, taken: np.ndarray) -> None:
        # The `where` of a case file also has a UFL form, which gives true bounds.
        symbolic, self._taken = getattr(where, "symbolic", None), taken
        x = ufl.SpatialCoordinate(mesh)
        expression = symbolic and NumpyExpression.of(ufl.as_ufl(symbolic(x)), None)
        self._test = (
            ExpressionDensity(expression, 0)
            if expression
            else Density(lambda x: holds(key, where, x.T))
        )

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return 1.0 * (self._test.values(x, roots, cells) != 0)

    def bounds(
        self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray, count: int
    ) -> Bounds:
        least, most, _ = self._test.bounds(corners, roots, cells, count)
        surely, perhaps = (least > 0) | (most < 0), (least != 0) | (most != 0)
        return Bounds(1.0 * surely, 1.0 * perhaps, surely != perhaps)

    def as_assembled(
        self, values: np.ndarray, weights: np.ndarray, roots: np.ndarray
    ) -> np.ndarray:
        return 1.0 * self._taken[roots]
