"""Solving a step in the basis, which the mesh extends whenever that is not good enough."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from fracfp.base import sketch
from fracfp.base.algebra import Load, Matrix, Operator, Sums
from fracfp.base.errors import SolverError
from fracfp.base.parallel import agreed, total
from fracfp.linear.basis import EXACT, Basis
from fracfp.linear.recent import Recent
from fracfp.linear.solver import LinearSolver

_DEPTH = 0.1  # of its residual, to which a step that has failed is solved at least
_USUAL_STEPS = 1000  # for which the solver's tolerance is meant
_FEW_STEPS = 100  # a shorter run goes to the mesh so often that an eased bound saves little
_CAUTION = 0.5  # of the damping that the last new vector showed, what is counted on
_SMOOTHER = 0.7  # the power of that easing for the KSP, whose residuals are smoother
_NOISE = 4 * np.finfo(float).eps  # of the terms that cancel in a sketch
_CONFIRM_EVERY = 100  # steps that the sketch alone has passed
_OFF, _FAR_OFF = 2, 30  # true residuals, over what the sketch let pass, to mend and to stop at
_NEGLIGIBLE = 0.01  # of the goal: what a lagging projection missed may be no new direction
_MISLED = 100  # times U: a solution this large is no start for the KSP
_SWEEPS = 3  # of corrections with an outdated projection; the last one projects anew
_KEPT = 0.6  # of a full basis that only guesses
_MEMORY = 64  # steps, over which the strain is a mean
WASTEFUL = 0.4  # the strain from which projections cost more than they save
_RIVAL = 100  # times the residual: about the two iterations that a projection costs
_COMPARE_EVERY = 50  # steps; projections that have been left behind cost some 10 to catch up


@dataclass(frozen=True)
class Outlook:
    """What is known of a run ahead.

    Attributes:
        steps: How many there will be; 0 if that is not known.
        damped: Whether diffusion is about as strong everywhere, and in every direction.
        reducible: Whether its vectors may leave the mesh.
    """

    steps: int = 0
    damped: bool = False
    reducible: bool = False


class Galerkin:
    """Finds the coordinates y of W, from V S Vᵀ y = V b. Every method is collective.

    What such a W leaves in the residual is rough, and S damps it. So the solver's bound on the
    residual is eased by the damping that is measured with each new vector; but by no more than the
    root of the ratio of S to M, and only where S damps everywhere. What is not damped adds up, so a
    run of many steps has a tighter bound.

    Attributes:
        strain: The share of the latest steps that the basis could not take alone.
        lagging: Whether the latest had a fleeting matrix, whose projection lags.
        novelty: The share of its increment that the basis lacked.
        visits: How many steps went to the mesh.
    """

    basis: Basis

    def __init__(self, solver: LinearSolver, outlook: Outlook) -> None:
        self._solver, self._comm = solver, solver.comm
        self._eased = outlook.damped and not solver.rtol and not 0 < outlook.steps < _FEW_STEPS
        self._share = 1.0 if solver.rtol else min(1, _USUAL_STEPS / max(outlook.steps, 1))
        self._heights: dict[Matrix, tuple[int, float]] = {}
        self._damping = self.strain = self.novelty = 0.0
        self.lagging = self._extrapolating = False
        self.visits = self.most_held = self._unconfirmed = 0

    def start(self, basis: Basis) -> None:
        """Go on in a new basis."""
        self.basis, self._edition = basis, -1
        self._sums = Sums(lambda A: np.vstack(basis.of_matrix(A)))
        self.recent = Recent(basis, self._solver.tolerance)

    def in_basis(self, S: Operator, b: Load, lifted: np.ndarray, U: np.ndarray) -> np.ndarray:
        """With U and the products of b in coordinates. `lifted` has those of W on the lifts."""
        basis, solver = self.basis, self._solver
        y, error, load = self._projected(S, b, lifted)
        size, stiffness = _length(U + y), self._height(S)
        cancelled = stiffness * _length(y)
        cancelled += sum(abs(c) * self._height(A) * _length(x) for c, A, x in b.products)
        easing = self._easing(stiffness)
        allowed = solver.goal(size, load, error) * easing * self._tightening(easing)
        allowed += _NOISE * cancelled
        self.lagging = _is_fleeting(S)
        if error <= allowed and not self.lagging and self._unconfirmed < _CONFIRM_EVERY:
            self._unconfirmed += 1
            self._note(y, size, strained=False)
            return y

        U, W, *factors = basis.expand(np.array([U, y, *(x for _, _, x in b.products)]))
        products = [(c, A, x) for (c, A, _), x in zip(b.products, factors, strict=True)]
        sketched = None if self.lagging else (error, allowed)
        return self._visit(S, Load(b.vectors, products), U, y, W, sketched)[0]

    def on_mesh(self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray) -> np.ndarray:
        """With all of them nodal. `values` are those of W on the fixed rows."""
        basis, solver, b = self.basis, self._solver, Load.of(b.nodal(len(U)))
        if basis.size > basis.capacity - 2:
            self.rotate(self.leading(int(_KEPT * basis.capacity)))
        lifted = np.zeros(basis.capacity)
        if solver.constrained:
            lifted = basis.include_lift(values, EXACT * self.recent.size)
        due = self.visits % _COMPARE_EVERY == 0
        if self.recent.size and (_is_fleeting(S) or (self._extrapolating and not due)):
            y = self._extrapolated(lifted)
        else:
            y = self._projected(S, b, lifted)[0]
            self._extrapolating = due and self.strain > WASTEFUL and self._is_rivalled(S, b, y)
        W = self._visit(S, b, U, y, basis.expand(y))[1]
        W[solver.fixed] = values
        return W

    def leading(self, room: int, live: np.ndarray | None = None, pinned: int = 0) -> np.ndarray:
        """Those of `recent`, as rank 0 finds them."""
        return self._comm.bcast(self.recent.leading(room, live, pinned))

    def rotate(self, Q: np.ndarray) -> None:
        self.basis.rotate(Q)
        self.recent.follow(Q)

    def _extrapolated(self, lifted: np.ndarray) -> np.ndarray:
        y, lifts = agreed(self._comm, self.recent.extrapolated()), self.basis.lifts
        y[lifts] = lifted[lifts]
        return y

    def _is_rivalled(self, S: Operator, b: Load, y: np.ndarray) -> bool:
        """Whether an extrapolation, which reads no matrix, guesses about as well as y."""
        guesses, solver = self.basis.expand(np.array([y, self._extrapolated(y)])), self._solver
        projected, extrapolated = (solver.dual_norm(solver.residual(b - S * W)) for W in guesses)
        return extrapolated < _RIVAL * projected

    def _projected(
        self, S: Operator, b: Load, lifted: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """y, and the sketch's norms of its residual and of b."""
        k, system = self.basis.size, self._sum(S)
        right = np.zeros(k + sketch.SIZE)
        for c, vector in b.vectors:
            right += c * self.basis.of_vector(vector)
        for c, A, x in b.products:
            right += self._sum(A) @ (c * x[:k])
        result = np.zeros(self.basis.capacity + 2)
        result[:k] = y = self._solved(system[:k], right[:k], lifted)
        result[-2:] = _length(right[k:] - system[k:] @ y), _length(right[k:])
        agreed(self._comm, result)
        return result[:-2], float(result[-2]), float(result[-1])

    def _solved(self, matrix: np.ndarray, right: np.ndarray, lifted: np.ndarray) -> np.ndarray:
        if len(lifts := self.basis.lifts):
            right = right - matrix[:, lifts] @ lifted[lifts]
            matrix[lifts], matrix[:, lifts], right[lifts] = 0, 0, lifted[lifts]
            matrix[lifts, lifts] = 1
        try:
            return np.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            return lifted[: len(right)]

    def _visit(
        self,
        S: Operator,
        b: Load,
        U: np.ndarray,
        y: np.ndarray,
        W: np.ndarray,
        sketched: tuple[float, float] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Judge y, whose nodal form is W, by its true residual. Return both, mended.

        `sketched` is the residual as the sketch has it, and what was allowed, if it has judged.
        """
        basis, solver, stiffness = self.basis, self._solver, self._height(S)
        load = solver.dual_norm(b.nodal(len(U))) if solver.rtol else 0.0
        self.visits, self._unconfirmed = self.visits + 1, 0
        fleeting, before = _is_fleeting(S), np.inf
        for sweep in range(1 + _SWEEPS * fleeting):
            r, size = solver.residual(b - S * W), solver.norm(U + W)
            error = solver.dual_norm(r)
            allowed = solver.goal(size, load, error) * self._easing(stiffness)
            passes = self._confirm(b - S * W, error, *sketched) if sketched else error <= allowed
            if passes:
                self._note(y, size, strained=fleeting)
                return y, W
            if not fleeting or sweep == _SWEEPS or not error < before / 2:
                break
            if sweep == _SWEEPS - 1:
                basis.drop_outdated()
            change = np.zeros(basis.capacity)
            change[: basis.size] = self._solved(self._sum(S)[: basis.size], basis.test(r), change)
            y, W, before = y + agreed(self._comm, change), W + basis.expand(change), error

        if not size < _MISLED * solver.norm(U):
            y = np.where(np.isin(np.arange(len(y)), basis.lifts), y, 0)
            r = solver.residual(b - S * (W := basis.expand(y)))
        easing = self._easing(stiffness)
        easing = easing**_SMOOTHER * (self._tightening(easing) if sketched else 1)
        x = solver.correction(S, r, W, U, load, _DEPTH * error, easing)
        change = basis.include(x, _NEGLIGIBLE * solver.goal(size) * fleeting)
        self._damping = error / (stiffness * _length(change) or np.inf)
        self.most_held = max(self.most_held, basis.size)
        self._note(y + change, size, strained=True)
        self.novelty = _length(change) / (_length(y + change) or 1)
        return y + change, W + x

    def _confirm(self, residual: Load, error: float, sketched: float, allowed: float) -> bool:
        """Whether the step passes. A sketch that has misled is drawn anew, or stops the run."""
        claimed = max(sketched, allowed)
        if error > _OFF * claimed:
            claimed += sum(abs(c) * self._solver.roundoff(A, x) for c, A, x in residual.products)
        if error > _FAR_OFF * claimed:
            raise SolverError(
                f"the residual is {error:.2g} where its sketch has let {claimed:.2g} pass, and "
                'earlier steps are in doubt; set solver.history = "full"'
            )
        if error > _OFF * claimed:
            self.basis.redraw_sketch()
        return sketched <= allowed and error <= _OFF * claimed

    def _sum(self, A: Operator) -> np.ndarray:
        """V A Vᵀ, above the sketch of A Vᵀ."""
        if self._edition != self.basis.edition:
            self._edition = self.basis.edition
            self._sums.forget()
            self.basis.project([matrix for _, matrix in A.terms])
        return self._sums(A)

    def _height(self, operator: Operator) -> float:
        """About its ratio to M, from the diagonals. A fleeting matrix keeps its first."""
        result, solver = 0.0, self._solver
        for c, A in operator.terms:
            held = self._heights.get(A)
            if held is None or (held[0] != A.version and not A.fleeting):
                volume = float(total(self._comm, solver.weights.sum()))
                held = self._heights[A] = A.version, solver.dual_norm(A.diagonal()) / sqrt(volume)
            result += abs(c) * held[1]
        return result

    def _easing(self, stiffness: float) -> float:
        damping = min(_CAUTION * self._damping * stiffness, sqrt(stiffness))
        return max(1.0, damping * self._eased)

    def _tightening(self, easing: float) -> float:
        """For a run of many steps, unless each damps what the ones before have left."""
        return min(1.0, self._share * easing**4)

    def _note(self, y: np.ndarray, size: float, strained: bool) -> None:
        self.recent.note(y, size)
        self.novelty = 0.0
        self.strain += (strained - self.strain) / _MEMORY


def _is_fleeting(S: Operator) -> bool:
    return any(A.fleeting for _, A in S.terms)


def _length(x: np.ndarray) -> float:
    return sqrt(x @ x)
