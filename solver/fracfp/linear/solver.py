"""Solving S W = b on the mesh, to a tolerance that is checked on the true residual.

S is the mass matrix M plus a multiple of the diffusion and drift matrix. With D = diag(M), vectors
are measured by ‖x‖² = xᵀ D x, which is equivalent to the L2 norm, and residuals by the dual norm
‖r‖² = rᵀ D⁻¹ r. Where diffusion dominates drift, S ≥ M, and so the dual norm of the residual bounds
the error of W.
"""

from collections.abc import Mapping

import numpy as np

from fracfp.base.algebra import Load, Matrix, Operator
from fracfp.base.errors import Unsolved
from fracfp.base.parallel import anywhere, total
from fracfp.base.roundoff import size_floor
from fracfp.linear.krylov import Krylov

TOLERANCE = 3e-9  # the relative error of one step, so that a thousand steps stay well within 1e-6
_MARGIN = 0.3  # the KSP aims at this fraction of the bound, so that it seldom falls just short
_ROUNDOFF = 50 * np.finfo(float).eps  # the relative round-off of a row, which has up to 50 entries
_REDUCTIONS = (1e-12, 0.1)  # the range of relative tolerances that one call of the KSP is given
_RETRY = 1e-3  # the factor on that tolerance after a failure


class Norms:
    """Measures the solutions and the residuals of one mass matrix. All methods are collective.

    Attributes:
        weights: The diagonal of M.
        fixed: This rank's Dirichlet rows, on which W is given.
        tolerance: The relative error of one solve.
        inexact: A looser one, which the time stepping may set (see `stepping/inexact.py`).
    """

    def __init__(self, mass: Matrix, fixed: np.ndarray, tolerance: float) -> None:
        self.comm, self.weights = mass.mat.comm.tompi4py(), mass.diagonal()
        self.fixed, self.tolerance, self.inexact = fixed, tolerance, 0.0
        self._inverse, self._largest = 1 / self.weights, 0.0

    def allowed(self, size: float, residual_norm: float) -> float:
        """Return the residual norm that the tolerance allows, where `size` is ‖U + W‖."""
        if residual_norm <= size < np.inf:  # the size of a poor iterate must not raise the floor
            self._largest = max(self._largest, size)
        tight = self.tolerance * max(size, size_floor(self._largest, self.tolerance))
        return max(tight, self.inexact * size)

    def residual(self, load: Load) -> np.ndarray:
        """Evaluate a load with nodal products, and set its Dirichlet rows to zero."""
        r = load.nodal(len(self.weights))
        r[self.fixed] = 0
        return r

    def norm(self, x: np.ndarray) -> float:
        return float(total(self.comm, (self.weights * x) @ x)) ** 0.5

    def dual_norm(self, r: np.ndarray) -> float:
        return float(total(self.comm, (self._inverse * r) @ r)) ** 0.5

    def roundoff(self, load: Load) -> float:
        """Estimate the dual norm of the round-off in evaluating a load's nodal products."""
        sizes = (abs(c) * self.dual_norm(A.diagonal() * x) for c, A, x in load.products)
        return _ROUNDOFF * sum(sizes)


class LinearSolver(Norms):
    """Solves for the increment W of a solution U. All methods are collective.

    W is accepted when ‖b − S W‖ ≤ tolerance ‖U + W‖, or when the residual is down to round-off. If
    the user sets `ksp_rtol`, the test is ‖b − S W‖ ≤ ksp_rtol ‖b‖ instead.

    Attributes:
        constrained: Whether any rank has Dirichlet rows.
        iterated: The number of systems that have needed the KSP.
    """

    def __init__(
        self,
        mass: Matrix,
        fixed: np.ndarray,
        dim: int,
        options: Mapping[str, object],
        tolerance: float = TOLERANCE,
    ) -> None:
        super().__init__(mass, fixed, tolerance)
        self.constrained, self.iterated = anywhere(self.comm, fixed.size), 0
        self.krylov = Krylov(mass, fixed if self.constrained else None, dim, options)
        self.rtol: float | None = self.krylov.options.get("ksp_rtol")

    def solve(
        self,
        S: Operator,
        b: Load,
        values: np.ndarray,
        U: np.ndarray | float = 0.0,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the W that has these `values` on the Dirichlet rows and solves the other rows."""
        W = np.zeros(len(self.weights)) if guess is None else guess.copy()
        W[self.fixed] = values
        r = self.residual(b if guess is None and not self.constrained else b - S * W)
        load_norm = self.dual_norm(b.nodal(len(W))) if self.rtol else 0.0
        return W + self.correction(S, r, W, U, load_norm)

    def bound(self, size: float, load_norm: float, residual_norm: float) -> float:
        """Return the largest acceptable residual norm, where `size` is ‖U + W‖."""
        return self.rtol * load_norm if self.rtol else self.allowed(size, residual_norm)

    def correction(
        self,
        S: Operator,
        r: np.ndarray,
        W: np.ndarray,
        U: np.ndarray | float,
        load_norm: float,
        relaxation: float = 1.0,
        at_most: float = np.inf,
    ) -> np.ndarray:
        """Return x such that W + x is acceptable, given the residual r of W.

        This is iterative refinement around the KSP. The usual bound on the residual is multiplied
        by `relaxation`, and limited to `at_most`. If the KSP fails or does not halve the residual,
        it is asked for more with a new preconditioner, and after that gets LU with pivoting.
        """

        def norm_and_bound(
            x: np.ndarray | float, r: np.ndarray, roundoff: bool = True
        ) -> tuple[float, float]:
            error = self.dual_norm(r)
            bound = min(relaxation * self.bound(self.norm(start + x), load_norm, error), at_most)
            return error, bound + (self.roundoff(S * (W + x)) if roundoff and error > bound else 0)

        x, start, krylov = np.zeros(len(W)), U + W, self.krylov
        error, bound = norm_and_bound(0.0, r, roundoff=self.inexact <= self.tolerance)
        if error <= bound and not krylov.direct:
            return x
        self.iterated += 1
        fallbacks, (tightest, loosest) = krylov.fallbacks(), _REDUCTIONS
        while np.isfinite(error):
            reduction = float(np.clip(_MARGIN * bound / max(error, 1e-300), tightest, loosest))
            change = krylov.solve(S, r, reduction)
            change[self.fixed] = 0
            with np.errstate(all="ignore"):
                new_r = r - krylov.apply(change)
                new_error, new_bound = norm_and_bound(new_x := x + change, new_r)
            improved = new_error <= max(error / 2, new_bound) < np.inf
            if krylov.reason.startswith("CONVERGED") and improved:
                x, r, error, bound = new_x, new_r, new_error, new_bound
                if error <= bound:
                    return x
            elif fallbacks:
                fallbacks.pop(0)()
                # On a graded mesh, the KSP's Euclidean norm can fall while the dual norm does not.
                loosest = max(reduction * _RETRY, tightest)
            else:
                break
        remedy = "refine the mesh or the steps"
        if krylov.options:
            remedy = "change or remove the PETSc options"
        raise Unsolved(
            f"the linear solver did not converge (PETSc: {krylov.reason}; true residual "
            f"{error:.3g}, wanted {bound:.3g}); {remedy}"
        )
