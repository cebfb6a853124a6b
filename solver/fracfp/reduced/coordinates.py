"""Observables, norms and the mass balance of solutions that are stored in the reduced basis.

Every rank holds all the coordinates. Ranks may still round differently, so results on which a
decision can depend are broadcast from rank 0.
"""

from math import sqrt

import numpy as np

from fracfp.base.algebra import Functionals, Load, Operator, OperatorSums
from fracfp.base.parallel import broadcast, largest, total
from fracfp.linear.balance import MassBalance, can_correct
from fracfp.linear.coordinates import BATCH, Increment, Seminorms
from fracfp.linear.solver import LinearSolver
from fracfp.reduced.basis import ROUNDOFF, Basis
from fracfp.reduced.galerkin import Galerkin
from fracfp.reduced.pod import restart_directions, restricted

_SAME_SHAPE = 0.995  # two vectors whose cosine is above this differ in shape by less than 10%
_LEAST_NET_MASS = 1e-4  # a U with less net mass than this, relative to ∫|u|, cannot correct mass
_SAMPLED = 97  # the search for the extremes begins with every so many nodes
_CHUNK = 2048  # nodes that are expanded at a time, so that their values stay in the cache


class ReducedCoordinates:
    """Implements `Coordinates` (see `linear/coordinates.py`) in a new basis of this capacity.

    The basis begins with two pinned vectors for each piece, which a restart never drops. One is the
    constant: with it as a test function, the Galerkin solution conserves mass. The other represents
    the functional ∫u, so that dropping vectors that are orthogonal to it changes no mass.
    """

    batch = BATCH

    def __init__(
        self,
        solver: LinearSolver,
        balance: MassBalance,
        capacity: int,
        diffusive: bool,
        masks: np.ndarray | None,
    ) -> None:
        self._comm, self._solver, self._balance = solver.comm, solver, balance
        self.basis = basis = Basis(solver.comm, solver.weights, solver.fixed, capacity, masks)
        self.galerkin = Galerkin(solver, basis, diffusive)
        self._constant = basis.include(np.ones(len(solver.weights)))
        basis.include(balance.masses / solver.weights)
        self._pinned, self._version = basis.size, -1
        self._balance_weights = OperatorSums(lambda A: basis.of_functionals(balance.of_matrix(A)).T)
        self._l1_norm: Seminorms = lambda _, X: abs(X) @ abs(balance.masses)[:, None]
        # The latest Dirichlet values with their coordinates, and the latest seminorms of each kind
        # with the unit vector that has them.
        self._values, self._lifted = np.zeros(0), np.zeros(capacity)
        self._seminorms: dict[Seminorms, tuple[np.ndarray, np.ndarray]] = {}

    def nodal(self, x: np.ndarray) -> np.ndarray:
        return self.basis.V.combine(x)

    def values(self, functionals: Functionals, X: np.ndarray) -> np.ndarray:
        by_vector = self.basis.of_functionals(functionals)
        return broadcast(self._comm, X[:, : self.basis.size] @ by_vector)

    def energies(self, A: Operator, X: np.ndarray) -> np.ndarray:
        X = X[:, : self.basis.size]
        images = sum(c * (X @ self.basis.of_matrix(matrix)[0]) for c, matrix in A.terms)
        return broadcast(self._comm, (images * X).sum(axis=1))

    def extremes(self, X: np.ndarray) -> np.ndarray:
        """Successive solutions span few directions Q, so it is quicker to expand (X Qᵀ)(Q V).

        Only those nodes are expanded whose bounds over all the rows reach the extremes so far.
        """
        X, lifts = X[:, : self.basis.size], self.basis.lifts
        free = X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), np.finfo(float).tiny)
        free[:, lifts] = 0  # they are kept apart, so that Dirichlet values come out exactly
        _, singular_values, Q = np.linalg.svd(free, full_matrices=False)
        Q = Q[singular_values > ROUNDOFF]
        Q[:, lifts] = 0
        Q = np.vstack([Q, np.eye(X.shape[1])[lifts[X[:, lifts].any(axis=0)]]])
        ends, coefficients = np.full((2, len(X)), -np.inf), X @ Q.T
        middle, radius = (
            (coefficients.max(0) + coefficients.min(0)) / 2,
            np.ptp(coefficients, axis=0) / 2,
        )
        for numbers, V in self.basis.V.blocks():
            chunks = (V[:, start : start + _CHUNK] for start in range(0, V.shape[1], _CHUNK))
            for some in (V[:, ::_SAMPLED].copy(), *chunks):
                modes = Q[:, numbers] @ some
                centre, reach = middle @ modes, radius @ abs(modes)
                candidates = (reach - centre >= ends[0].min()) | (reach + centre >= ends[1].min())
                if candidates.any():
                    values = coefficients @ modes[:, candidates]
                    np.maximum(ends, [-values.min(axis=1), values.max(axis=1)], out=ends)
        return largest(self._comm, ends).T * [-1, 1]

    def approximate(self, seminorms: Seminorms, t: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Evaluate on the mesh when the shape of u has changed, and otherwise rescale."""
        rows = []
        for i, x in enumerate(X):
            norm, latest = sqrt(x @ x), self._seminorms.get(seminorms)
            if not latest or broadcast(self._comm, np.array(x @ latest[0] < _SAME_SHAPE * norm)):
                values = total(self._comm, seminorms(t[[i]], self.nodal(x[None]))[0])
                latest = self._seminorms[seminorms] = x / (norm or 1), values / (norm or 1)
            rows.append(norm * latest[1])
        return broadcast(self._comm, np.array(rows))

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray, guess: np.ndarray | None
    ) -> Increment:
        basis, balance = self.basis, self._balance
        if self._solver.constrained and values is not self._values:
            self._values, self._lifted = values, basis.include_lift(values)
        W = self.galerkin.solve(S, b, self._lifted - U, U)

        if self._version != basis.version:
            self._version = basis.version
            self._balance_weights.clear()
        k, weights, direction = basis.size, self._balance_weights(S), U + W
        mass = self.approximate(self._l1_norm, np.zeros(1), direction[None]).item()
        # |u| is not in the basis. So the mass correction is along u, or else along the constant.
        direction[basis.lifts] = 0
        response = weights @ direction[:k]
        usable = abs(response[-1]) > _LEAST_NET_MASS * mass and can_correct(response)
        if not broadcast(self._comm, np.array(usable)):
            direction, response = self._constant, weights @ self._constant[:k]
        terms = -weights @ W[:k]
        for c, vector in b.vectors:
            terms += c * balance.of_vector(vector)
        for c, A, x in b.products:
            terms += self._balance_weights(A) @ (c * x[:k])
        theta, flows, defect = balance.correction(
            *broadcast(self._comm, np.array([terms, response]))
        )
        return Increment(W + theta * direction, flows, defect, mass)

    def restart(self, state: np.ndarray, room: int) -> np.ndarray | None:
        """Shrink the basis to at most `room` vectors that still represent the rows of `state`.

        Return the matrix Q that maps old coordinates to new ones, or None if that is impossible.
        """
        snapshots, solver = self.galerkin.snapshots, self._solver
        tolerance = max(solver.tolerance, solver.inexact)
        old = np.array(snapshots)
        Q = restart_directions(self.basis, self._pinned, state, old, tolerance, room)
        if len(Q := self._comm.bcast(Q)) > room:
            return None
        self.basis.restrict(Q)
        snapshots.clear()
        snapshots.extend(restricted(old, Q))
        self._values = np.zeros(0)
        self._seminorms.clear()
        return Q
