"""u as users see it, which the unknowns U need not hold node for node.

Across a period, one unknown shows at several nodes. Where the energy jumps, u jumps too, and each
cell shows its own multiple of a node's unknown. Every method is collective.
"""

import basix
import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import Evaluator, chunks
from fracfp.domain.domain import owned_cells
from fracfp.space.elements import Elements

_INSIDE = 1e-4  # of the way from a node to its cell's centre; FFCx rounds 1e-6 away
FROM_INSIDE = np.array([2.0, -1.0])  # extrapolates to a node from two points that far and twice


class View:
    """u on the elements `shown`, from U on `space`; here the two are the same.

    Attributes:
        factors: u over U, by owned cell and node, where u jumps.
        side: The same as a coefficient, to read at the vertices.
    """

    factors: np.ndarray | None = None
    side: Expr | int = 1

    def __init__(self, space: Elements) -> None:
        self._space = self.shown = space

    def values(self, U: np.ndarray) -> np.ndarray:
        return U

    def weights(self, w: np.ndarray) -> np.ndarray:
        """The transpose of `values`: weights(w) · U = w · values(U)."""
        return w

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`, where there is one."""
        return values

    def function(self, U: np.ndarray) -> fem.Function:
        return self.shown.function(self.values(U))


class CellwiseView(View):
    """Each cell shows the unknowns at its nodes, times its `factors`."""

    def __init__(self, space: Elements, shown: Elements, factors: np.ndarray | None = None) -> None:
        self._space, self.shown, self.factors = space, shown, factors
        dofs = shown.V.dofmap.list
        index, factor = np.zeros(dofs.max(initial=-1) + 1, dtype=np.int64), np.ones(shown.size)
        index[dofs] = space.V.dofmap.list
        if factors is not None:
            factor[dofs[: len(factors)]] = factors
            self.side = shown.function(factor)
        self._index, self._factor = index[: shown.size], factor
        self._work = fem.Function(space.V)

    def values(self, U: np.ndarray) -> np.ndarray:
        return self._factor * self._space.function(U, into=self._work).x.array[self._index]

    def weights(self, w: np.ndarray) -> np.ndarray:
        return self._space.accumulate(lambda sums: np.add.at(sums, self._index, self._factor * w))

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        return self.weights(values) / self.weights(self._factor)


def beside_vertices(field: Field) -> Evaluator:
    """A field at two points near each vertex of a cell, for `FROM_INSIDE`."""
    vertices = basix.geometry(field.mesh.basix_cell())
    inward = _INSIDE * (vertices.mean(axis=0) - vertices)
    return Evaluator(field.mesh, field.expr, np.vstack([vertices + inward, vertices + 2 * inward]))


def boltzmann_factors(energy: Field, linear: Elements, t: float) -> np.ndarray:
    """e^(−E) at each owned cell's vertices, from within it, over its mean around that vertex."""
    cells, beside = owned_cells(linear.mesh), beside_vertices(energy)
    dofs = linear.V.dofmap.list[cells]
    energy.at(t)
    parts = [FROM_INSIDE @ beside(some).reshape(len(some), 2, -1) for some in chunks(cells)]
    E = np.concatenate([np.zeros((0, dofs.shape[1])), *parts])

    def around(values: np.ndarray | float) -> np.ndarray:
        sums = linear.accumulate(lambda sums: np.add.at(sums, dofs, values))
        return linear.function(sums).x.array[dofs]

    count = around(1.0)
    weight = np.exp((around(E) / count - E).clip(-300, 300))
    return weight * count / around(weight)
