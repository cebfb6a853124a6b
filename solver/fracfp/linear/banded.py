"""Systems whose matrices are a narrow band on one rank, as in 1D. LAPACK solves them directly."""

import numpy as np
from scipy.linalg.blas import dgbmv
from scipy.linalg.lapack import dgbsv

from fracfp.base.algebra import Load, Matrix, Operator, Sums
from fracfp.base.errors import SolverError
from fracfp.linear.coordinates import OnMesh
from fracfp.linear.ledger import Ledger
from fracfp.linear.solver import LinearSolver


class InBand(OnMesh):
    """The same as on the mesh, at a fraction of the calls.

    A matrix is one flat array: its band by column, with LAPACK's room for pivoting and with 0 on
    the fixed rows; and then its entries in the ledger.
    """

    def __init__(self, solver: LinearSolver, ledger: Ledger) -> None:
        super().__init__(solver, ledger, None)
        rows, columns = solver.krylov.mass.places()
        self._width = width = int(abs(rows - columns).max())
        self._size, height = len(solver.weights), 3 * width + 1
        self._shape, self._end = (self._size, height), self._size * height
        self._free = ~np.isin(rows, solver.fixed)
        self._in_band = (columns * height + 2 * width + rows - columns)[self._free]
        self._units = solver.fixed * height + 2 * width
        self._sums = Sums(self._flattened)

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        n, w, end, fixed = self._size, self._width, self._end, self.solver.fixed
        right, entries = np.zeros(n), np.zeros(self.ledger.count)
        for c, vector in b.vectors:
            right += c * vector.values
            entries += c * self.ledger.of_vector(vector)
        for c, A, x in b.products:
            flat = self._sums(A)
            right = dgbmv(n, n, w, 2 * w, c, flat[:end].reshape(self._shape).T, x, 1, 0, 1.0, right)
            entries += c * np.dot(flat[end:].reshape(-1, n), x)

        flat = self._sums(S)
        flat[self._units] = 1
        right[fixed] = changes = values - U[fixed]
        _, _, W, singular = dgbsv(w, w, flat[:end].reshape(self._shape).T, right, True, True)
        if singular:
            raise SolverError("the system is singular; refine the mesh or the steps")
        W[fixed] = changes
        self.solver.iterated += 1

        direction, accounts = abs(U + W), flat[end:].reshape(-1, n)
        direction[fixed] = 0
        theta, flows = self.ledger.close(entries - np.dot(accounts, W), np.dot(accounts, direction))
        return W + theta * direction, flows

    def _flattened(self, A: Matrix) -> np.ndarray:
        flat = np.zeros(self._end + self.ledger.count * self._size)
        flat[self._in_band] = A.mat.getValuesCSR()[2][self._free]
        accounts = flat[self._end :].reshape(-1, self._size)
        for place, near, w in self.ledger.of_matrix(A).parts:
            accounts[place, near] += w
        return flat
