"""Solving a step in the basis, which the mesh extends whenever that is not good enough."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import sqrt

import numpy as np

from fracfp.base import sketch
from fracfp.base.algebra import Load, Matrix, Operator, Sums
from fracfp.base.errors import SolverError
from fracfp.base.parallel import agreed, total
from fracfp.linear.basis import EXACT, Basis
from fracfp.linear.solver import LinearSolver

_DEPTH = 0.1  # of its residual, to which a step that has failed is solved at least
_CAUTION = 0.5  # of the damping that the last new vector showed, what is counted on
_SMOOTHER = 0.7  # the power of that easing for the KSP, whose residuals are smoother
_NOISE = 4 * np.finfo(float).eps  # of the terms that cancel in a sketch
_CONFIRM_EVERY = 100  # steps that the sketch alone has passed
_OFF, _FAR_OFF = 2, 30  # true residuals, over what was allowed, that a sketch must not pass
_NEGLIGIBLE = 0.01  # of the goal: what a lagging projection missed may be no new direction
_MISLED = 100  # times U: a solution this large is no start for the KSP
_SWEEPS = 3  # of corrections with an outdated projection; the last one projects anew
_MOST_ORDER = 6  # of an extrapolation: higher differences are the solver's noise
_REMEMBERED, _FEWEST = 1024, 32  # solutions that a compression may heed, and must
_MEMORY = 64  # steps, over which the strain is a mean


class Galerkin:
    """Finds the coordinates y of W, from V S Vᵀ y = V b. Every method is collective.

    What such a W leaves in the residual is rough, and S damps it. So the solver's bound on the
    residual is eased by the damping that is measured with each new vector; but by no more than the
    root of the ratio of S to M, and only if `eased`.

    Attributes:
        strain: The share of the latest steps that the basis could not take alone.
        lagging: Whether the latest had a fleeting matrix, whose projection lags.
        visits: How many steps went to the mesh.
    """

    basis: Basis

    def __init__(self, solver: LinearSolver, eased: bool) -> None:
        self._solver, self._comm, self._eased = solver, solver.comm, eased and not solver.rtol
        self._heights: dict[Matrix, tuple[int, float]] = {}
        self._damping = self.strain = self.novelty = 0.0
        self.lagging = False
        self.visits = self.most_held = self._unconfirmed = self._ahead = 0

    def start(self, basis: Basis) -> None:
        """Go on in a new basis."""
        self.basis, self._edition = basis, -1
        self._sums = Sums(lambda A: np.vstack(basis.of_matrix(A)))
        self._recent: deque[tuple[np.ndarray, float]] = deque(maxlen=_REMEMBERED)
        self._foreseen = np.zeros((0, basis.capacity))

    @contextmanager
    def foreseeing(self) -> Iterator[None]:
        """Around solutions that lie ahead. A compression heeds them until the next such block."""
        strain, self._ahead = self.strain, 0
        yield
        ahead = [self._recent.pop() for _ in range(min(self._ahead, len(self._recent)))]
        self.strain, self._foreseen = strain, self._scaled(ahead)

    def forget_foreseen(self) -> None:
        self._foreseen = self._foreseen[:0]

    def in_basis(self, S: Operator, b: Load, lifted: np.ndarray, U: np.ndarray) -> np.ndarray:
        """With U and the products of b in coordinates. `lifted` has those of W on the lifts."""
        basis, solver = self.basis, self._solver
        y, error, load = self._projected(S, b, lifted)
        size, stiffness = _length(U + y), self._height(S)
        cancelled = stiffness * _length(y)
        cancelled += sum(abs(c) * self._height(A) * _length(x) for c, A, x in b.products)
        allowed = solver.goal(size, load, error) * self._easing(stiffness) + _NOISE * cancelled
        self.lagging = _is_fleeting(S)
        passed = bool(error <= allowed) and not self.lagging
        if passed and self._unconfirmed < _CONFIRM_EVERY:
            self._unconfirmed += 1
            self._note(y, size, strained=False)
            return y

        U, W, *factors = basis.expand(np.array([U, y, *(x for _, _, x in b.products)]))
        products = [(c, A, x) for (c, A, _), x in zip(b.products, factors, strict=True)]
        return self._visit(S, Load(b.vectors, products), U, y, W, None if self.lagging else passed)[
            0
        ]

    def on_mesh(self, S: Operator, b: Load, values: np.ndarray, U: np.ndarray) -> np.ndarray:
        """With all of them nodal. `values` are those of W on the fixed rows."""
        basis, solver, b = self.basis, self._solver, Load.of(b.nodal(len(U)))
        if basis.size > basis.capacity - 2:
            self.rotate(self.leading(basis.capacity * 3 // 5))
        lifted = np.zeros(basis.capacity)
        if solver.constrained:
            size = self._recent[-1][1] if self._recent else 0.0
            lifted = basis.include_lift(values, EXACT * size)
        if _is_fleeting(S) and self._recent:
            y = self._extrapolated()
            y[basis.lifts] = lifted[basis.lifts]
        else:
            y = self._projected(S, b, lifted)[0]
        W = self._visit(S, b, U, y, basis.expand(y))[1]
        W[solver.fixed] = values
        return W

    def leading(
        self, room: int, live: np.ndarray | None = None, size: float = 0.0, pinned: int = 0
    ) -> np.ndarray:
        """The directions to keep, as rows: the first `pinned` vectors; all that the `live` ones
        need, for a solution of this size; and within `room`, those of the latest solutions."""
        k, tolerance = self.basis.size, self._solver.tolerance
        live = np.zeros((1, k)) if live is None else live[:, :k]
        lifts = np.isin(np.arange(k), self.basis.lifts)
        free, noise = ~lifts & (np.arange(k) >= pinned), EXACT * abs(live).max() / 10
        negligible = max(0.1 * tolerance * size, noise)
        kept = [np.eye(k)[:pinned], _span(live, lifts, noise), _span(live, free, negligible)]
        room = max(room - sum(map(len, kept)), 0)

        recent = np.vstack([self._scaled(self._recent), self._foreseen])[:, :k]
        for _ in range(2):
            recent -= recent @ kept[2].T @ kept[2]
        fewest = _FEWEST + len(self._foreseen)
        while len(recent) > fewest and len(_span(recent, free, tolerance)) > room:
            recent = recent[-max(len(recent) * 2 // 3, fewest) :]
        more = _span(recent, free, max(0.01 * tolerance, EXACT))[:room]
        # Directions of very different weight come out orthogonal to only a few digits.
        both = np.vstack([kept.pop(), more])
        both[:, free] = np.linalg.qr(both[:, free].T)[0].T
        return self._comm.bcast(np.vstack([*kept, both]))

    def rotate(self, Q: np.ndarray) -> None:
        self.basis.rotate(Q)
        self.follow(Q)

    def follow(self, Q: np.ndarray) -> None:
        """Take the latest solutions to the basis that Q has made."""
        self._foreseen = rotated(self._foreseen, Q, self.basis.capacity)
        if self._recent:
            ys, sizes = zip(*self._recent, strict=True)
            turned = rotated(np.array(ys), Q, self.basis.capacity)
            self._recent = deque(zip(turned, sizes, strict=True), maxlen=_REMEMBERED)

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
        passed: bool | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Judge y, whose nodal form is W, by its true residual. Return both, mended.

        `passed` is the sketch's verdict, if it gave one.
        """
        basis, solver, stiffness = self.basis, self._solver, self._height(S)
        load = solver.dual_norm(b.nodal(len(U))) if solver.rtol else 0.0
        self.visits, self._unconfirmed = self.visits + 1, 0
        fleeting, before = _is_fleeting(S), np.inf
        for sweep in range(1 + _SWEEPS * fleeting):
            r, size = solver.residual(b - S * W), solver.norm(U + W)
            error = solver.dual_norm(r)
            allowed = solver.goal(size, load, error) * self._easing(stiffness)
            if passed and error > allowed:
                terms = (b - S * W).products
                allowed += sum(abs(c) * solver.roundoff(A, x) for c, A, x in terms)
            if passed is not False and error <= allowed * (_OFF if passed else 1):
                self._note(y, size, strained=fleeting)
                return y, W
            if not fleeting or sweep == _SWEEPS or not error < before / 2:
                break
            if sweep == _SWEEPS - 1:
                basis.drop_outdated()
            change = np.zeros(basis.capacity)
            change[: basis.size] = self._solved(self._sum(S)[: basis.size], basis.test(r), change)
            y, W, before = y + agreed(self._comm, change), W + basis.expand(change), error

        if passed and not error < _FAR_OFF * allowed:
            raise SolverError(
                f"the residual is {error / allowed:.2g} times what its sketch has let pass, and "
                'earlier steps are in doubt; set solver.history = "full"'
            )
        if passed:
            basis.redraw_sketch()
        if not size < _MISLED * solver.norm(U):
            y = np.where(np.isin(np.arange(len(y)), basis.lifts), y, 0)
            r = solver.residual(b - S * (W := basis.expand(y)))
        easing = self._easing(stiffness) ** _SMOOTHER
        x = solver.correction(S, r, W, U, load, _DEPTH * error, easing)
        change = basis.include(x, _NEGLIGIBLE * solver.goal(size) * fleeting)
        self._damping = error / (stiffness * _length(change) or np.inf)
        self.most_held = max(self.most_held, basis.size)
        self._note(y + change, size, strained=True)
        self.novelty = _length(change) / (_length(y + change) or 1)
        return y + change, W + x

    def _extrapolated(self) -> np.ndarray:
        """On the polynomial through the latest solutions that has fitted best."""
        count = min(len(self._recent), _MOST_ORDER)
        latest = np.array([self._recent[i - count][0] for i in range(count)])
        differences = np.array([np.diff(latest, k, axis=0)[-1] for k in range(count)])
        order = np.linalg.norm(differences, axis=1).argmin()
        return agreed(self._comm, differences[:order].sum(axis=0))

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

    def _scaled(self, solutions: Iterable[tuple[np.ndarray, float]]) -> np.ndarray:
        return np.reshape([y / (size or 1) for y, size in solutions], (-1, self.basis.capacity))

    def _note(self, y: np.ndarray, size: float, strained: bool) -> None:
        self._recent.append((y, size))
        self._ahead, self.novelty = self._ahead + 1, 0.0
        self.strain += (strained - self.strain) / _MEMORY


def rotated(x: np.ndarray, Q: np.ndarray, capacity: int) -> np.ndarray:
    """Coordinates, or rows of them, in the basis Q V."""
    result = np.zeros((*x.shape[:-1], capacity))
    result[..., : len(Q)] = x[..., : Q.shape[1]] @ Q.T
    return result


def _span(rows: np.ndarray, columns: np.ndarray, negligible: float) -> np.ndarray:
    """The directions that count in these columns of the rows, the weightiest first."""
    _, weights, directions = np.linalg.svd(rows[:, columns], full_matrices=False)
    result = np.zeros(((weights > negligible).sum(), len(columns)))
    result[:, columns] = directions[: len(result)]
    return result


def _is_fleeting(S: Operator) -> bool:
    return any(A.fleeting for _, A in S.terms)


def _length(x: np.ndarray) -> float:
    return sqrt(x @ x)
