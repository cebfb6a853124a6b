"""Functions of x, the integrals of whose magnitudes tell whether a mesh resolves a datum.

`roots` are the pieces that points lie in, as `subdivision` was given them, and `cells` their cells.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from fracfp.coefficients.formula import Bounds, Formula, Lookup
from fracfp.coefficients.interpolants import Interpolant

if TYPE_CHECKING:
    from fracfp.checks.subdivision import Pieces

_HIGHEST_BARRIER = 30  # in kT: e^30 is a wall already, and more would overflow
_LOWEST_BARRIER = 0.1  # and less changes nothing within one cell
_LOOKS, _LOOKS_EACH = 200_000, (4, 200)  # samples in all and in a piece, that stand for bounds


class Density:
    """A function that can only be called. Its bounds are those of many samples."""

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """By piece and point, from x by coordinate, piece and point."""
        return (
            np.broadcast_to(self._function(x.reshape(3, -1)), x[0].size).reshape(x.shape[1:]) * 1.0
        )

    def bounds(self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> Bounds:
        """By piece, from its corners by coordinate, corner and piece."""
        count = int(np.clip(_LOOKS / max(len(roots), 1), *_LOOKS_EACH))
        weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), count)
        first = corners[:, :1]
        values = self.values((first + weights @ (corners - first)).swapaxes(1, 2), roots, cells)
        values = np.nan_to_num(values, posinf=0)
        return Bounds(values.min(axis=1), values.max(axis=1), np.zeros(len(values), dtype=bool))

    def as_solved(self, values: np.ndarray, weights: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Each piece's mean as the solver takes it, from the values at its rule's points."""
        return values @ weights


class FormulaDensity(Density):
    """A formula at time t. A dolfinx Function in it stands for its mean over each cell.

    Attributes:
        in_series: Whether this is a resistance 1/κ. The solver averages κ over a cell, and so
            loses a layer of low κ inside it even if its points hit that layer.
    """

    def __init__(self, formula: Formula, t: float, in_series: bool = False) -> None:
        self._formula, self._t, self.in_series = formula, t, in_series

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values = self._formula.values(x, self._t, _lookup(cells[:, None], x, self._t))
        return np.broadcast_to(values, x.shape[1:])

    def bounds(self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> Bounds:
        if is_sampled(self._formula):
            return Density.bounds(FormulaDensity(self._formula, self._t), corners, roots, cells)
        box = corners.min(axis=1), corners.max(axis=1)
        return self._formula.bounds(box, (self._t, self._t), _lookup(cells, box[0], self._t))

    def as_solved(self, values: np.ndarray, weights: np.ndarray, roots: np.ndarray) -> np.ndarray:
        if not self.in_series:
            return values @ weights
        return 1 / (1 / np.maximum(values, np.finfo(float).tiny) @ abs(weights))


class Barrier(FormulaDensity):
    """e^(d/κ), where d is how far a potential leaves the range at its cell's vertices.

    That is the resistance of a barrier between the nodes, or the capacity of a well there.
    """

    def __init__(self, formula: Formula, t: float, kappa: float, pieces: "Pieces") -> None:
        super().__init__(formula, t)
        self._kappa, self._pieces = kappa, pieces

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        V, (least, most) = super().values(x, roots, cells), self._range(roots, cells)
        return self._weight(np.maximum(V - most[:, None], least[:, None] - V))

    def bounds(self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> Bounds:
        V, (least, most) = super().bounds(corners, roots, cells), self._range(roots, cells)
        nearest = np.maximum(V.low - most, least - V.high)
        furthest = np.maximum(V.high - most, least - V.low)
        return Bounds(self._weight(nearest), self._weight(furthest), V.broken)

    def _range(self, roots: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        corners = np.moveaxis(self._pieces.x[self._pieces.nodes[roots]], 2, 0)
        V = np.nan_to_num(super().values(corners, roots, cells))
        return V.min(axis=1), V.max(axis=1)

    def _weight(self, distance: np.ndarray) -> np.ndarray:
        return np.exp((distance / self._kappa - _LOWEST_BARRIER).clip(0, _HIGHEST_BARRIER))


class Patch(Density):
    """Where a test holds. The solver takes each facet whole, or not at all."""

    def __init__(self, test: Density, taken: np.ndarray) -> None:
        self._test, self._taken = test, taken

    def values(self, x: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return 1.0 * (self._test.values(x, roots, cells) != 0)

    def bounds(self, corners: np.ndarray, roots: np.ndarray, cells: np.ndarray) -> Bounds:
        least, most, _ = self._test.bounds(corners, roots, cells)
        surely, perhaps = (least > 0) | (most < 0), (least != 0) | (most != 0)
        return Bounds(1.0 * surely, 1.0 * perhaps, surely != perhaps)

    def as_solved(self, values: np.ndarray, weights: np.ndarray, roots: np.ndarray) -> np.ndarray:
        return 1.0 * self._taken[roots]


def patch_density(mesh: Mesh, where: Callable, taken: np.ndarray) -> Patch:
    """With bounds, if the test also offers itself in UFL, as those of case files do."""
    symbolic = getattr(where, "symbolic", None)
    formula = symbolic and Formula.of(ufl.as_ufl(symbolic(ufl.SpatialCoordinate(mesh))), None)
    return Patch(FormulaDensity(formula, 0) if formula else Density(where), taken)


def is_sampled(formula: Formula) -> bool:
    """Whether a NumPy function is part of it."""
    return any(isinstance(f, Interpolant) and f.repeatable for f in formula.functions)


def _lookup(cells: np.ndarray, x: np.ndarray, t: float) -> Lookup:
    def lookup(function: Any, index: tuple[int, ...]) -> np.ndarray:
        if isinstance(function, Interpolant) and function.repeatable:
            return function.at_points(x.reshape(3, -1), t)[index].reshape(x.shape[1:])
        V = function.function_space
        component = np.ravel_multi_index(index, function.ufl_shape) if index else 0
        values = function.x.array.reshape(-1, V.dofmap.bs)[:, component % V.dofmap.bs]
        return values[V.dofmap.list[cells]].mean(axis=-1)

    return lookup
