"""A guess for each increment from the few directions that the earlier ones span."""

from collections import deque

import numpy as np

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.parallel import Comm, total
from fracfp.base.rows import recombine


class Basis:
    """Orthonormal vectors V, and V A Vᵀ for each matrix A. Every method is collective."""

    CAPACITY = 28  # more vectors cost more in each guess than they save in iterations
    _KEPT = 17  # when it is full, which leaves room for a while
    _SNAPSHOTS = 160  # the latest solutions, from which those are chosen
    _MOST_ORDER = 6  # of an extrapolation: higher differences are the solver's noise
    _CANCELLED = 0.1  # a vector that shrinks this much has lost digits, and is orthogonalised again
    _DEPENDENT = 1e-10  # and one that shrinks this much holds nothing new

    def __init__(self, comm: Comm, length: int) -> None:
        self._comm = comm
        self._rows = np.empty((self.CAPACITY, length))
        self.size = self.most_held = 0
        self._projected: dict[Matrix, tuple[int, np.ndarray]] = {}
        self._recent: deque[np.ndarray] = deque(maxlen=self._SNAPSHOTS)  # as coordinates

    def begin(self) -> None:
        """Start a new solution, at zero."""
        self._recent.append(np.zeros(self.CAPACITY))

    def extrapolate(self) -> np.ndarray:
        """Start a new solution on the polynomial through the latest ones that has fitted best."""
        latest = np.array(list(self._recent)[-self._MOST_ORDER :])
        differences = np.array([np.diff(latest, k, axis=0)[-1] for k in range(len(latest))])
        order = np.linalg.norm(differences, axis=1).argmin()
        self._recent.append(differences[:order].sum(axis=0))
        return self._recent[-1][: self.size] @ self._rows[: self.size]

    def drop_outdated(self) -> None:
        """Drop the projections that lag behind their matrices."""
        self._projected = {A: p for A, p in self._projected.items() if p[0] == A.version}

    def is_current(self, S: Operator) -> bool:
        """Whether no matrix of S has changed since it was projected."""
        return all(
            A not in self._projected or self._projected[A][0] == A.version for _, A in S.terms
        )

    def correction(self, S: Operator, r: np.ndarray) -> np.ndarray:
        """The Galerkin solution of S x = r, with the matrices as they were when projected."""
        V = self._rows[: self.size]
        for _, A in S.terms:
            if A not in self._projected:
                self._project(A)
        reduced = sum(c * self._projected[A][1] for c, A in S.terms)
        try:
            y = np.linalg.solve(reduced, total(self._comm, V @ r))
        except np.linalg.LinAlgError:
            y = np.zeros(self.size)
        self._recent[-1][: self.size] += y
        return y @ V

    def enrich(self, x: np.ndarray) -> None:
        """Add x to the latest solution, and its new direction to the basis."""
        if self.size == self.CAPACITY:
            self._compress()
        V, y = self._rows[: self.size], self._recent[-1]
        before = np.sqrt(total(self._comm, x @ x))
        for _ in range(2):
            overlap = total(self._comm, V @ x)
            x = x - overlap @ V
            y[: self.size] += overlap
            if (length := np.sqrt(total(self._comm, x @ x))) > self._CANCELLED * before:
                break
        if not length > self._DEPENDENT * before:
            return
        y[self.size], self._rows[self.size] = length, x / length
        self.size += 1
        self.most_held = max(self.most_held, self.size)

        V = self._rows[: self.size]
        images = [A.apply(V[-1], transpose=flip) for A in self._projected for flip in (False, True)]
        edges = iter(total(self._comm, V @ np.reshape(images, (len(images), len(x))).T).T)
        for A, (version, block) in self._projected.items():
            block = np.pad(block, (0, 1))
            block[:, -1], block[-1] = next(edges), next(edges)
            self._projected[A] = version, block

    def _project(self, A: Matrix) -> None:
        V = self._rows[: self.size]
        parts = [V @ np.array([A @ v for v in V[i : i + 8]]).T for i in range(0, self.size, 8)]
        self._projected[A] = A.version, total(self._comm, np.hstack(parts))

    def _compress(self) -> None:
        """Keep the leading singular vectors of the latest solutions."""
        recent = np.array(self._recent)
        unit = recent / np.maximum(np.linalg.norm(recent, axis=1, keepdims=True), 1e-300)
        Q = self._comm.bcast(np.linalg.svd(unit, full_matrices=False)[2][: self._KEPT])
        recombine(self._rows, Q)
        self.size = self._KEPT
        self._projected = {A: (v, Q @ H @ Q.T) for A, (v, H) in self._projected.items()}
        self._recent.clear()
        self._recent.extend(np.pad(recent @ Q.T, [(0, 0), (0, self.CAPACITY - self._KEPT)]))
