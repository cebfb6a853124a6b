"""Time steps for banded matrices on one rank, as in 1D, solved by LAPACK's banded LU.

The results are those of `NodalCoordinates`. Such a step takes only microseconds of arithmetic, so
the calls into PETSc would cost several times more than the solve itself.
"""

import numpy as np
from scipy.linalg.blas import dgbmv
from scipy.linalg.lapack import dgbsv

from fracfp.base.algebra import Load, Matrix, Operator, OperatorSums
from fracfp.base.errors import SolverError
from fracfp.linear.balance import MassBalance
from fracfp.linear.coordinates import Increment, NodalCoordinates
from fracfp.linear.solver import LinearSolver


class BandedCoordinates(NodalCoordinates):
    """Packs each matrix into one flat array, so that an operator is summed by one dot product.

    The array begins with the matrix in LAPACK's band storage, with zeros on the Dirichlet rows. It
    ends with one row of weights for each term of the mass balance.
    """

    def __init__(self, solver: LinearSolver, balance: MassBalance) -> None:
        super().__init__(solver, balance)
        rows, columns = solver.krylov.mass.indices()
        self._width = width = int(abs(rows - columns).max())
        # Entry (i, j) is in row 2 width + i − j of column j. LAPACK pivots into the first rows.
        self._size, height = len(solver.weights), 3 * width + 1
        self._shape, self._end = (self._size, height), self._size * height
        self._free = ~np.isin(rows, solver.fixed)
        self._positions = (columns * height + 2 * width + rows - columns)[self._free]
        self._fixed_diagonal = solver.fixed * height + 2 * width
        self._packed = OperatorSums(self._pack)

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray, guess: np.ndarray | None
    ) -> Increment:
        n, w, end, fixed = self._size, self._width, self._end, self.solver.fixed
        right, terms = np.zeros(n), np.zeros(self.balance.count)
        for c, vector in b.vectors:
            right += c * vector.values
            terms += c * self.balance.of_vector(vector)
        for c, A, x in b.products:
            flat = self._packed(A)
            right = dgbmv(n, n, w, 2 * w, c, flat[:end].reshape(self._shape).T, x, 1, 0, 1.0, right)
            terms += c * np.dot(flat[end:].reshape(-1, n), x)

        flat = self._packed(S)
        flat[self._fixed_diagonal] = 1
        right[fixed] = changes = values - U[fixed]
        _, _, W, singular = dgbsv(w, w, flat[:end].reshape(self._shape).T, right, True, True)
        if singular:
            raise SolverError("the system is singular; refine the mesh or the steps")
        W[fixed] = changes
        self.solver.iterated += 1

        direction, weights = abs(U + W), flat[end:].reshape(-1, n)
        mass = float(np.dot(self._volumes, direction))
        direction[fixed] = 0
        theta, flows, defect = self.balance.correction(
            terms - np.dot(weights, W), np.dot(weights, direction)
        )
        return Increment(W + theta * direction, flows, defect, mass)

    def _pack(self, A: Matrix) -> np.ndarray:
        flat = np.zeros(self._end + self.balance.count * self._size)
        flat[self._positions] = A.entries()[self._free]
        weights = flat[self._end :].reshape(-1, self._size)
        for i, support, w in self.balance.of_matrix(A).parts:
            weights[i, support] += w
        return flat
