"""Each step's system: guess, check the true residual, and iterate only if that is too large."""

from collections.abc import Mapping

import numpy as np

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.errors import SolverError
from fracfp.base.parallel import anywhere, total
from fracfp.linear.basis import Basis
from fracfp.linear.krylov import Krylov

TOLERANCE = 3e-9  # of each step, so that a thousand steps stay well within 1e-6
_MARGIN = 0.1  # iterate this far below the tolerance, so that the result serves later guesses
_ROUNDOFF = 50 * np.finfo(float).eps  # of the terms of S W: a row has up to some 50 of them
_DECAYED = 1e-6  # of its greatest norm: the least size that counts for a solution that dies away
_REDUCTIONS = (1e-12, 0.1)  # what one KSP solve may be asked for: within reach, and worth a call
_SWEEPS = 3  # of corrections with outdated projections; the last one projects anew


class LinearSolver:
    """Solves S W = b, with given values of W on the `fixed` rows. Every method is collective.

    A solution is accepted when ‖M⁻¹(b − S W)‖ ≤ tolerance · ‖U + W‖ in (lumped) L2 norms, or when
    the residual is down to round-off. As S ≥ M, this bounds the relative error that the step
    adds to U. With the option `ksp_rtol`, the test is ‖b − S W‖ ≤ ksp_rtol · ‖b‖ instead.
    """

    def __init__(
        self,
        mass: Matrix,
        fixed: np.ndarray,
        dim: int,
        options: Mapping[str, object],
        tolerance: float = TOLERANCE,
    ) -> None:
        self._comm = mass.mat.comm.tompi4py()
        self._fixed, self._constrained = fixed, anywhere(self._comm, fixed.size)
        self.krylov = Krylov(mass, fixed if self._constrained else None, dim, options)
        self._basis = None if self.krylov.direct else Basis(self._comm, len(mass.diagonal()))
        self._weight = np.sqrt(mass.diagonal())
        self._inverse_weight = 1 / self._weight
        self._tolerance, self._size = tolerance, 0.0
        self._solves = self._iterated = 0

    def solve(
        self, S: Operator, b: np.ndarray, values: np.ndarray, U: np.ndarray | float = 0.0
    ) -> np.ndarray:
        self._solves += 1
        W = np.zeros(len(b))
        W[self._fixed] = values
        lifted = self._constrained and anywhere(self._comm, values.any())
        basis = self._basis
        if basis is None:
            self._iterate(S, b, U, W, self._residual(S, b, W) if lifted else self._free(b.copy()))
            return W

        # The projection of a matrix that is assembled anew lags behind it. Starting from an
        # extrapolation, and correcting more than once, makes up for that.
        lagging = basis.size > 0 and not basis.is_current(S)
        if lagging:
            W += basis.extrapolate()
        else:
            basis.begin()
        r = self._residual(S, b, W) if lifted or lagging else self._free(b.copy())
        error = np.inf
        for sweep in range(_SWEEPS if lagging else min(basis.size, 1)):
            if sweep == _SWEEPS - 1:
                basis.drop_outdated()
            W += basis.correction(S, r)
            r, before = self._residual(S, b, W), error
            error, goal = self._measure(r, b, U + W)
            if error <= goal:
                return W
            if not error < before / 2:
                break
        basis.enrich(self._iterate(S, b, U, W, r))
        return W

    def counts(self) -> dict[str, int]:
        return {
            "solves": self._solves,
            "iterated_solves": self._iterated,
            "iterations": self.krylov.iterations,
            "setups": self.krylov.setups,
            "basis_vectors": self._basis.most_held if self._basis else 0,
        }

    def _iterate(
        self, S: Operator, b: np.ndarray, U: np.ndarray | float, W: np.ndarray, r: np.ndarray
    ) -> np.ndarray:
        """Improve W in place until its residual passes; return what was added."""
        start, diagonal = W.copy(), S.diagonal()
        error, goal = self._measure(r, b, U + W, diagonal * W)
        if error <= goal and not self.krylov.direct:
            return W - start
        self._iterated += 1
        krylov = self.krylov
        remedies = [krylov.refresh, *[krylov.pivot] * krylov.can_pivot]
        while np.isfinite(error):
            reduction = float(np.clip(_MARGIN * goal / max(error, 1e-300), *_REDUCTIONS))
            trial = W + self._free(krylov.solve(S, r, reduction))
            with np.errstate(all="ignore"):
                residual = self._residual(S, b, trial)
                new, new_goal = self._measure(residual, b, U + trial, diagonal * trial)
            if krylov.reason.startswith("CONVERGED") and new <= max(error / 2, new_goal) < np.inf:
                W[:], r, error, goal = trial, residual, new, new_goal
                if error <= goal:
                    return W - start
            elif remedies:
                remedies.pop(0)()
            else:
                break
        mend = (
            "change or remove the PETSc options"
            if krylov.options
            else "refine the mesh or the steps"
        )
        raise SolverError(
            f"the linear solver did not converge (PETSc: {krylov.reason}; true residual "
            f"{error:.3g}, wanted {goal:.3g}); {mend}"
        )

    def _free(self, r: np.ndarray) -> np.ndarray:
        r[self._fixed] = 0
        return r

    def _residual(self, S: Operator, b: np.ndarray, W: np.ndarray) -> np.ndarray:
        r = S @ W
        return self._free(np.subtract(b, r, out=r))

    def _measure(
        self, r: np.ndarray, b: np.ndarray, U: np.ndarray, terms: np.ndarray | None = None
    ) -> tuple[float, float]:
        """The residual's norm and its goal; `terms` gives the size of what cancels in S W."""
        rtol = self.krylov.options.get("ksp_rtol")
        scale = U * self._weight if rtol is None else b * self._inverse_weight
        vectors = [r * self._inverse_weight, scale]
        if terms is not None:
            vectors.append(terms * self._inverse_weight)
        error, size, *noise = np.sqrt(total(self._comm, [v @ v for v in vectors]))
        if rtol is not None:
            return error, float(rtol) * size + _ROUNDOFF * sum(noise)
        if error <= size < np.inf:
            self._size = max(self._size, size)
        return error, self._tolerance * max(size, _DECAYED * self._size) + _ROUNDOFF * sum(noise)
