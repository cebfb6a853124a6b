"""Coordinates in a small basis, in which most steps do not touch the mesh."""

from math import sqrt

import numpy as np

from fracfp.base.algebra import Functionals, Load, Operator, Sums
from fracfp.base.parallel import agreed, largest, total
from fracfp.linear.basis import EXACT
from fracfp.linear.coordinates import BATCH, Measure
from fracfp.linear.galerkin import Galerkin
from fracfp.linear.ledger import Ledger, can_close
from fracfp.linear.solver import LinearSolver

_TURNED = 0.995  # the cosine from which a vector is measured again: a tenth of its norm
_MASSIVE = 1e-4  # the cosine between U and the weights of the mass, from which U can make up a leak
_CHUNK = 2048  # nodes at a time, so that their values stay in the cache


class InBasis:
    """`Coordinates` in the basis of `galerkin`, which must be empty.

    Attributes:
        pinned: How many vectors must stay first in the basis: the constant, and the weights of the
            mass. So neither a solve nor a compression changes the mass.
    """

    batch = BATCH

    def __init__(self, solver: LinearSolver, ledger: Ledger, galerkin: Galerkin) -> None:
        self._comm, self._ledger, self._galerkin = solver.comm, ledger, galerkin
        self._basis = basis = galerkin.basis
        self._constrained = solver.constrained
        self._constant = basis.include(np.ones(len(solver.weights)))
        basis.include(ledger.masses / solver.weights)
        self.pinned = basis.size
        self._accounts = Sums(lambda A: basis.of_functionals(ledger.of_matrix(A)).T)
        self._edition, self._values, self._lifted = -1, np.zeros(0), np.zeros(basis.capacity)
        self._measured: dict[Measure, tuple[np.ndarray, np.ndarray]] = {}

    def nodal(self, x: np.ndarray) -> np.ndarray:
        return self._basis.expand(x)

    def values(self, functionals: Functionals, X: np.ndarray) -> np.ndarray:
        return agreed(
            self._comm, X[:, : self._basis.size] @ self._basis.of_functionals(functionals)
        )

    def energies(self, A: Operator, X: np.ndarray) -> np.ndarray:
        X = X[:, : self._basis.size]
        images = sum(c * (X @ self._basis.of_matrix(matrix)[0]) for c, matrix in A.terms)
        return agreed(self._comm, (images * X).sum(axis=1))

    def extremes(self, X: np.ndarray) -> np.ndarray:
        """Successive solutions span few directions, so only those are taken to the nodes."""
        V, lifts = self._basis.V, self._basis.lifts
        X = X[:, : len(V)]
        free = X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), np.finfo(float).tiny)
        free[:, lifts] = 0
        _, weights, Q = np.linalg.svd(free, full_matrices=False)
        Q = Q[weights > EXACT]
        Q[:, lifts] = 0
        Q = np.vstack([Q, np.eye(len(V))[lifts[X[:, lifts].any(axis=0)]]])
        ends, shares = np.full((2, len(X)), -np.inf), X @ Q.T
        for start in range(0, V.shape[1], _CHUNK):
            values = shares @ (Q @ V[:, start : start + _CHUNK])
            np.maximum(ends, [-values.min(axis=1), values.max(axis=1)], out=ends)
        return largest(self._comm, ends).T * [-1, 1]

    def roughly(self, measure: Measure, t: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Measured at the nodes whenever the vector has turned, and scaled in between."""
        rows = []
        for i, x in enumerate(X):
            length, held = sqrt(x @ x), self._measured.get(measure)
            if held is None or agreed(self._comm, np.array(x @ held[0] < _TURNED * length)):
                sums = total(self._comm, measure(t[[i]], self.nodal(x[None]))[0])
                held = self._measured[measure] = x / (length or 1), sums / (length or 1)
            rows.append(length * held[1])
        return agreed(self._comm, np.array(rows))

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        basis, ledger = self._basis, self._ledger
        if self._constrained and values is not self._values:
            self._values, self._lifted = values, basis.include_lift(values)
        W = self._galerkin.in_basis(S, b, self._lifted - U, U)

        if self._edition != basis.edition:
            self._edition = basis.edition
            self._accounts.forget()
        k, accounts, direction = basis.size, self._accounts(S), U + W
        direction[basis.lifts] = 0
        slopes = accounts @ direction[:k]
        least = _MASSIVE**2 * (accounts[-1] @ accounts[-1]) * (direction @ direction)
        if agreed(self._comm, np.array(slopes[-1] ** 2 <= least or not can_close(slopes))):
            direction, slopes = self._constant, accounts @ self._constant[:k]
        entries = np.array([-accounts @ W[:k], slopes])
        for c, vector in b.vectors:
            entries[0] += c * ledger.of_vector(vector)
        for c, A, x in b.products:
            entries[0] += self._accounts(A) @ (c * x[:k])
        theta, flows = ledger.close(*agreed(self._comm, entries))
        return W + theta * direction, flows

    def forget(self) -> None:
        """Drop what it holds in coordinates, as the basis has turned."""
        self._values = np.zeros(0)
        self._measured.clear()
