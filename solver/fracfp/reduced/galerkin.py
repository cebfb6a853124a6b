"""Solving a step S W = b in the reduced basis V, with greedy enrichment.

1. Solve the Galerkin system V S Vᵀ y = V b, and take W = Vᵀ y.
2. Estimate the norm of the residual b − S W from its random sketch. If it is small enough, accept
   W. This has needed no work on the mesh.
3. Otherwise make a full-order solve, in which the KSP corrects W on the mesh. The correction joins
   the basis, so that the following steps can use it.

The norms and the tolerance are those of `linear/solver.py`.
"""

from collections import deque
from math import sqrt

import numpy as np

from fracfp.base import sketch
from fracfp.base.algebra import Load, Matrix, Operator, OperatorSums
from fracfp.base.errors import SolverError
from fracfp.base.parallel import broadcast, total
from fracfp.base.settings import setting
from fracfp.linear.solver import LinearSolver
from fracfp.reduced.basis import Basis

_LEAST_REDUCTION = 0.1  # a full-order solve gains at least a digit, so that its vector is of use
_SKETCH_ROUNDOFF = 4 * np.finfo(float).eps  # relative to the terms that cancel in a residual
_VERIFY_EVERY = 100  # the most steps in a row that are accepted on the sketch alone
_SKETCH_FAILURE = 30  # a sketch that is off by this factor stops the run; 1.1 is usual
# A basis in several pieces accepts this many times the usual error. The corners of the pieces add
# many small directions, which would otherwise triple the full-order solves.
_WITH_PIECES = 30
_SNAPSHOTS = 1024  # the number of recent increments that are kept for the POD


class Galerkin:
    """Solves steps in a `basis`, which it enriches. All methods are collective.

    Attributes:
        snapshots: The coordinates of the latest increments W, each divided by the norm of its U.
        rejected: Whether the latest step needed a full-order solve.
        projection_error: The correction from that solve, relative to the norm of W; or else 0.
        mesh_solves: The number of steps whose residual was evaluated on the mesh.
    """

    def __init__(self, solver: LinearSolver, basis: Basis, diffusive: bool) -> None:
        """`diffusive` tells that diffusion is of similar strength everywhere, in all directions."""
        self._solver, self._comm, self.basis = solver, solver.comm, basis
        self._diffusive = diffusive and not solver.rtol
        self._sums = OperatorSums(lambda A: np.vstack(basis.of_matrix(A)))
        self._diagonal_ratios: dict[Matrix, tuple[int, float]] = {}
        self._version, self._unverified, self.mesh_solves = -1, 0, 0
        self._damping = 0.0  # ‖residual‖ / ‖error‖ over the stiffness, at the last full-order solve
        self.rejected, self.projection_error = False, 0.0
        self.snapshots: deque[np.ndarray] = deque(maxlen=_SNAPSHOTS)

    def solve(self, S: Operator, b: Load, lifted: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Return the coordinates of W. Those on the lifting vectors are taken from `lifted`."""
        y, estimate, load_norm = self._solve_projected(S, b, lifted)
        size, stiffness = _norm(U + y), self._stiffness(S)
        bound = self._solver.bound(size, load_norm, estimate) * self._relaxation(stiffness)
        bound *= _WITH_PIECES if self.basis.count > 1 and not self._solver.rtol else 1
        cancelled = sum(abs(c) * self._stiffness(A) * _norm(x) for c, A, x in b.products)
        bound += _SKETCH_ROUNDOFF * (stiffness * _norm(y) + cancelled)

        self._unverified, self.rejected = self._unverified + 1, not estimate <= bound
        self.projection_error = 0.0
        if self.rejected or self._unverified > _VERIFY_EVERY:
            self._unverified, self.mesh_solves = 0, self.mesh_solves + 1
            y = y + self._check_on_mesh(S, b, y, U, estimate, bound, load_norm)
        self.snapshots.append(y / (_norm(U + y) or 1))
        return y

    def _solve_projected(
        self, S: Operator, b: Load, lifted: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """Return the Galerkin solution y, and the sketch's estimates of ‖b − S Vᵀ y‖ and ‖b‖."""
        k, lifts, system = self.basis.size, self.basis.lifts, self._projection(S)
        right = np.zeros(k + sketch.SIZE)
        for c, vector in b.vectors:
            right += c * self.basis.of_vector(vector)
        for c, A, x in b.products:
            right += self._projection(A) @ (c * x[:k])

        result = np.zeros(self.basis.capacity + 2)  # y and the two norms, for a single broadcast
        result[-1] = _norm(right[k:])
        if len(lifts):  # move their known coordinates to the right, as for Dirichlet rows
            right -= system[:, lifts] @ lifted[lifts]
            system[:, lifts], system[lifts], right[lifts] = 0, 0, lifted[lifts]
            system[lifts, lifts] = 1
        try:
            y = np.linalg.solve(system[:k], right[:k])
        except np.linalg.LinAlgError:
            y = np.full(k, np.nan)
        result[:k], result[-2] = y, _norm(right[k:] - system[k:] @ y)
        # Under strong drift the projected system can be singular, or nearly so. Then W = 0 is a
        # better start for the KSP.
        if not result[-2] <= (unsolved := _norm(right[k:])):
            result[:k], result[-2] = 0, unsolved
            result[lifts] = lifted[lifts]
        broadcast(self._comm, result)
        return result[:-2], float(result[-2]), float(result[-1])

    def _check_on_mesh(
        self,
        S: Operator,
        b: Load,
        y: np.ndarray,
        U: np.ndarray,
        estimate: float,
        bound: float,
        load_norm: float,
    ) -> np.ndarray | float:
        """Evaluate the true residual of y, and return the correction that y needs, if any."""
        basis, solver = self.basis, self._solver
        U, W, *factors = basis.V.combine(np.array([U, y, *(x for _, _, x in b.products)]))
        residual = b.expanded(lambda _: np.array(factors)) - S * W
        r = solver.residual(residual)
        error, claimed = solver.dual_norm(r), max(estimate, bound)
        if error > _SKETCH_FAILURE * claimed and error > _SKETCH_FAILURE * solver.roundoff(
            residual
        ):
            raise SolverError(
                f"the residual in the reduced basis is {error:.2g}, but was estimated as at most "
                f"{claimed:.2g}, so earlier steps may be inaccurate; "
                f"set {setting('solver.history', 'full')}"
            )
        if estimate <= bound and error <= 2 * bound:
            return 0.0

        stiffness = self._stiffness(S)
        # The KSP leaves a smoother residual than a Galerkin solve, and diffusion damps that less.
        relaxation, at_most = sqrt(self._relaxation(stiffness)), _LEAST_REDUCTION * error
        change = basis.include(solver.correction(S, r, W, U, load_norm, relaxation, at_most))
        self._damping = error / (stiffness * _norm(change) or np.inf)
        self.projection_error = _norm(change) / (_norm(y + change) or 1)
        return change

    def _relaxation(self, stiffness: float) -> float:
        """Return the factor by which the bound on the residual may be raised.

        The solver's bound assumes that the error is as large as the residual. But a Galerkin
        residual is rough, and diffusion makes its error smaller by a factor of up to the
        stiffness. Each full-order solve measures that factor. The latest one is counted on, but
        never more than the square root of the stiffness.
        """
        if not self._diffusive:
            return 1.0
        return max(1.0, min(self._damping * stiffness, sqrt(stiffness)))

    def _projection(self, A: Operator) -> np.ndarray:
        """Return V A Vᵀ, stacked above the sketch of A Vᵀ."""
        if self._version != self.basis.version:
            self._version = self.basis.version
            self._sums.clear()
            self.basis.project([matrix for _, matrix in A.terms])  # quicker than one at a time
        return self._sums(A)

    def _stiffness(self, operator: Operator) -> float:
        """Estimate ‖M⁻¹A‖ for an operator A, from the root mean square of diag(A) / diag(M)."""
        result, solver = 0.0, self._solver
        for c, A in operator.terms:
            cached = self._diagonal_ratios.get(A)
            if cached is None or cached[0] != A.version:
                volume = float(total(self._comm, solver.weights.sum()))
                ratio = solver.dual_norm(A.diagonal()) / sqrt(volume)
                cached = self._diagonal_ratios[A] = A.version, ratio
            result += abs(c) * cached[1]
        return result


def _norm(y: np.ndarray) -> float:
    return sqrt(y @ y)
