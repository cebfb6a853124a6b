"""Systems on the mesh: iterate until the true residual passes."""

from collections.abc import Mapping

import numpy as np

from fracfp.base.algebra import Load, Matrix, Operator
from fracfp.base.errors import Unsolved
from fracfp.base.parallel import anywhere, total
from fracfp.linear.krylov import Krylov

TOLERANCE = 3e-9  # of each step, so that a thousand steps stay well within 1e-6
_MARGIN = 0.3  # iterate this far below the goal, so that one call seldom falls just short
_ROUNDOFF = 50 * np.finfo(float).eps  # of the terms of S W: a row has up to some 50 of them
_DECAYED = 1e-6  # of its greatest norm: the least size that counts for a solution that dies away
_REDUCTIONS = (1e-12, 0.1)  # what one KSP solve may be asked for: within reach, and worth a call


class LinearSolver:
    """Solves S W = b, with given values of W on the `fixed` rows. Every method is collective.

    A solution is accepted when ‖M⁻¹(b − S W)‖ ≤ tolerance · ‖U + W‖ in (lumped) L2 norms, or when
    the residual is down to round-off. As S ≥ M, this bounds the relative error that the step
    adds to U. With the option `ksp_rtol`, the test is ‖b − S W‖ ≤ ksp_rtol · ‖b‖ instead.

    Attributes:
        weights: The diagonal of M, which weights those norms.
        constrained: Whether any rank has fixed rows.
    """

    def __init__(
        self,
        mass: Matrix,
        fixed: np.ndarray,
        dim: int,
        options: Mapping[str, object],
        tolerance: float = TOLERANCE,
    ) -> None:
        self.comm, self.weights = mass.mat.comm.tompi4py(), mass.diagonal()
        self.fixed, self.constrained = fixed, anywhere(self.comm, fixed.size)
        self.krylov = Krylov(mass, fixed if self.constrained else None, dim, options)
        self.rtol: float | None = self.krylov.options.get("ksp_rtol")
        self.tolerance, self.iterated = tolerance, 0
        self._inverse, self._greatest = 1 / self.weights, 0.0

    def solve(
        self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray | float = 0.0
    ) -> np.ndarray:
        W = np.zeros(len(self.weights))
        W[self.fixed] = values
        lifted = self.constrained and anywhere(self.comm, values.any())
        load = self.dual_norm(b.nodal(len(W))) if self.rtol else 0.0
        return W + self.correction(S, self.residual(b - S * W if lifted else b), W, U, load)

    def goal(self, size: float, load: float = 0.0, error: float = np.inf) -> float:
        """For a solution of this size, whose `error` tells whether to believe that."""
        if self.rtol:
            return self.rtol * load
        if error <= size < np.inf:
            self._greatest = max(self._greatest, size)
        return self.tolerance * max(size, _DECAYED * self._greatest)

    def residual(self, load: Load) -> np.ndarray:
        """A load of nodal products, on the free rows."""
        return self._free(load.nodal(len(self.weights)))

    def norm(self, x: np.ndarray) -> float:
        return float(total(self.comm, (self.weights * x) @ x)) ** 0.5

    def dual_norm(self, r: np.ndarray) -> float:
        return float(total(self.comm, (self._inverse * r) @ r)) ** 0.5

    def roundoff(self, A: Operator, x: np.ndarray) -> float:
        """What may be left of the terms that cancel in A x."""
        return _ROUNDOFF * self.dual_norm(A.diagonal() * x)

    def correction(
        self,
        S: Operator,
        r: np.ndarray,
        W: np.ndarray,
        U: np.ndarray | float,
        load: float,
        most: float = np.inf,
        easing: float = 1.0,
    ) -> np.ndarray:
        """What W must gain for its residual r to pass, and to be at `most` this.

        `load` is ‖b‖, and `easing` multiplies the goal.
        """

        def judged(x: np.ndarray, r: np.ndarray) -> tuple[float, float]:
            error = self.dual_norm(r)
            goal = min(easing * self.goal(self.norm(U + W + x), load, error), most)
            return error, goal + (self.roundoff(S, W + x) if error > goal else 0)

        x, krylov = np.zeros(len(W)), self.krylov
        error, goal = judged(x, r)
        if error <= goal and not krylov.direct:
            return x
        self.iterated += 1
        remedies = [krylov.refresh, *[krylov.pivot] * krylov.can_pivot]
        remedies *= not krylov.tentative
        while np.isfinite(error):
            reduction = float(np.clip(_MARGIN * goal / max(error, 1e-300), *_REDUCTIONS))
            more = self._free(krylov.solve(S, r, reduction))
            with np.errstate(all="ignore"):
                residual = r - krylov.system @ more
                new, new_goal = judged(x + more, residual)
            if krylov.reason.startswith("CONVERGED") and new <= max(error / 2, new_goal) < np.inf:
                x, r, error, goal = x + more, residual, new, new_goal
                if error <= goal:
                    return x
            elif remedies:
                remedies.pop(0)()
            else:
                break
        mend = (
            "change or remove the PETSc options"
            if krylov.options
            else "refine the mesh or the steps"
        )
        raise Unsolved(
            f"the linear solver did not converge (PETSc: {krylov.reason}; true residual "
            f"{error:.3g}, wanted {goal:.3g}); {mend}"
        )

    def _free(self, r: np.ndarray) -> np.ndarray:
        r[self.fixed] = 0
        return r
