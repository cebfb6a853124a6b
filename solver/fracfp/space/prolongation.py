"""The prolongation P, which maps the unknowns U to the nodal values u = P U that the user sees.

Usually P is the identity. With periodic walls, one unknown gives the values at several nodes. Where
the energy jumps, u jumps too. It then lies in a discontinuous space, and each cell multiplies a
node's unknown by a Boltzmann factor of its own. All methods are collective.
"""

import basix
import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from fracfp.coefficients.calls import SolutionFunction
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import Evaluator, chunks
from fracfp.domain.domain import owned_cells
from fracfp.space.elements import Elements

INSIDE = 1e-4  # a field is read this fraction of the way into a cell; FFCx would round 1e-6 to 0
# Extrapolates linearly to a node, from points that far in and twice as far.
FROM_INSIDE = np.array([2.0, -1.0])


class Prolongation:
    """The identity, and the base class of other prolongations.

    Attributes:
        target: The space of u.
        factors: The ratio of u to U at each node of each owned cell, if u jumps; and otherwise
            None.
        side: The same ratio as a UFL coefficient, for forms on walls.
    """

    factors: np.ndarray | None = None
    side: Expr | int = 1

    def __init__(self, space: Elements) -> None:
        self._space = self.target = space

    def values(self, U: np.ndarray) -> np.ndarray:
        """Return P U."""
        return U

    def transpose(self, w: np.ndarray) -> np.ndarray:
        """Return Pᵀ w, which turns the weights of a functional of u into those for U."""
        return w

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        """Return the least-squares solution U of P U = values."""
        return values

    def function(self, U: np.ndarray) -> fem.Function:
        """Return u as a dolfinx Function."""
        return self.target.function(self.values(U), SolutionFunction(self.target.V, name="u"))


class CellwiseProlongation(Prolongation):
    """Copies the unknowns to the nodes of each cell, and multiplies them by the
    `factors` if given.
    """

    def __init__(
        self, space: Elements, target: Elements, factors: np.ndarray | None = None
    ) -> None:
        self._space, self.target, self.factors = space, target, factors
        dofs = target.V.dofmap.list
        index, factor = np.zeros(dofs.max(initial=-1) + 1, dtype=np.int64), np.ones(target.size)
        index[dofs] = space.V.dofmap.list
        if factors is not None:
            factor[dofs[: len(factors)]] = factors
            self.side = target.function(factor)
        self._index, self._factor = index[: target.size], factor
        self._work = fem.Function(space.V)

    def values(self, U: np.ndarray) -> np.ndarray:
        return self._factor * self._space.function(U, into=self._work).x.array[self._index]

    def transpose(self, w: np.ndarray) -> np.ndarray:
        return self._space.accumulate(lambda sums: np.add.at(sums, self._index, self._factor * w))

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        return self.transpose(values) / self.transpose(self._factor)


def beside_vertices(field: Field) -> Evaluator:
    """Return an evaluator of the field at the two points near each vertex that
    `FROM_INSIDE` needs.
    """
    vertices = basix.geometry(field.mesh.basix_cell())
    inward = INSIDE * (vertices.mean(axis=0) - vertices)
    return Evaluator(field.mesh, field.expr, np.vstack([vertices + inward, vertices + 2 * inward]))


def boltzmann_factors(energy: Field, linear: Elements, t: float) -> np.ndarray:
    """Return the factor of each vertex of each owned cell, which is 1 where the energy is
    continuous.

    It is the limit of e^(−E) at the vertex from inside that cell, divided by its mean over all the
    cells around the vertex.
    """
    cells, beside = owned_cells(linear.mesh), beside_vertices(energy)
    dofs = linear.V.dofmap.list[cells]
    energy.at(t)
    with beside.sharing_errors():
        parts = [FROM_INSIDE @ beside(some).reshape(len(some), 2, -1) for some in chunks(cells)]
    E = np.concatenate([np.zeros((0, dofs.shape[1])), *parts])

    def around(values: np.ndarray | float) -> np.ndarray:
        sums = linear.accumulate(lambda sums: np.add.at(sums, dofs, values))
        return linear.function(sums).x.array[dofs]

    count = around(1.0)
    weight = np.exp((around(E) / count - E).clip(-300, 300))
    return weight * count / around(weight)
