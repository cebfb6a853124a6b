"""The prolongation P, which maps the unknowns U to the nodal values u = P U that the user sees.

Usually P is the identity. With periodic walls, one unknown gives the values at several nodes. All
methods are collective.
"""

import numpy as np
from dolfinx import fem

from fracfp.coefficients.calls import SolutionFunction
from fracfp.space.elements import Elements


class Prolongation:
    """The identity, and the base class of other prolongations. `target` is the space of u."""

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
    """Copies the unknowns to the nodes of each cell in a space that has more of them."""

    def __init__(self, space: Elements, target: Elements) -> None:
        self._space, self.target, dofs = space, target, target.V.dofmap.list
        index = np.zeros(dofs.max(initial=-1) + 1, dtype=np.int64)
        index[dofs] = space.V.dofmap.list
        self._index, self._work = index[: target.size], fem.Function(space.V)

    def values(self, U: np.ndarray) -> np.ndarray:
        return self._space.function(U, into=self._work).x.array[self._index]

    def transpose(self, w: np.ndarray) -> np.ndarray:
        return self._space.accumulate(lambda sums: np.add.at(sums, self._index, w))

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        return self.transpose(values) / self.transpose(np.ones(len(values)))
