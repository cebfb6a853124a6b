"""A history whose size grows only with the logarithm of the number of steps.

This is the sum-of-exponentials method (Jiang, Zhang, Zhang and Zhang, Commun. Comput. Phys. 21,
2017). The kernel is approximated by Σ wₖ e^(−sₖ t), so the distant past acts only through one
vector for each rate sₖ, called a mode (see `exponentials.py`).
"""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracfp.base.rows import recombine
from fracfp.time.exponentials import StoredRates
from fracfp.time.kernel import Kernel, PowerLaw, mean_decay

_triangle = cache(np.tril_indices)


class CompressedHistory:
    """A `History` that keeps the latest increments as they are, and the older ones as modes.

    When a block of increments has gathered, one matrix product folds all but the last into the
    modes. The last stays apart, so that the modes are never evaluated near the kernel's
    singularity.

    If the time `nodes` are known in advance, that product also computes the modes' contribution to
    the memory term of each step of the next block. Those steps then read no mode at all. Each
    contribution is stored in the row that its step's increment will overwrite.

    At α = 1 all the increments have the same weight, so only their sum is kept.
    """

    _BLOCK = 16  # the increments between folds; more make each step slower, and the folds rarer
    _FIRST_ROWS = 64  # enough for most runs; rows that are never written take no RAM
    # Smaller entries of a fold's matrix are set to zero, since subnormal numbers are slow.
    _NEGLIGIBLE = 1e-30

    def __init__(self, kernel: Kernel, size: int, nodes: ArrayLike = ()) -> None:
        self._kernel, self._nodes = kernel, np.asarray(nodes)
        self._ahead: list[tuple[float, float]] = []  # the steps whose terms are computed ahead
        self._planned: list[np.ndarray] = []  # their weights, as long as the steps are linear
        self._rows = np.empty((self._FIRST_ROWS, size))  # the modes, then the increments
        self._stored: StoredRates | None = None
        self._modes = 0
        self._time = 0.0  # up to which the modes hold the past
        self._spans: list[tuple[float, float]] = []  # the interval [a, b] of each later increment
        self.most_held = 0
        self._merges = kernel == PowerLaw(1)

    @property
    def _held(self) -> int:
        return self._modes + len(self._spans)

    @property
    def rows(self) -> np.ndarray:
        """All the stored vectors. They may be replaced by the same vectors in other coordinates."""
        return self._rows[: self._held + len(self._ahead)]

    @rows.setter
    def rows(self, rows: np.ndarray) -> None:
        self._rows = rows

    def __copy__(self) -> "CompressedHistory":
        """Return an independent copy, which may take other steps than the known nodes."""
        other = CompressedHistory(self._kernel, self._rows.shape[1])
        other._stored, other._modes, other._time = self._stored, self._modes, self._time
        other._rows, other._spans = self._rows[: self._held].copy(), list(self._spans)
        return other

    def like(self) -> "CompressedHistory":
        return CompressedHistory(self._kernel, self._rows.shape[1], self._nodes)

    def append(self, W: np.ndarray, a: float, b: float) -> None:
        held = self._held
        if self._merges and self._spans:
            self._rows[held - 1] += W
            self._ahead = []  # a checkpoint may have brought some
            return
        self._reserve(held + 1)
        self._rows[held] = W
        self._spans.append((a, b))
        del self._planned[: 1 if self._ahead[:1] == [(a, b)] else None]
        del self._ahead[:1]
        if len(self._spans) > self._BLOCK and b > self._spans[-2][1] > 0:
            self._fold()

    def memory(self, t0: float, t1: float) -> np.ndarray:
        if self._planned and self._ahead[0] == (t0, t1):
            return np.dot(self._planned[0], self._rows[self._modes : self._held + 1])
        weights = self._kernel.past_weights(t0, t1, *np.array(self._spans).T)
        if self._ahead[:1] == [(t0, t1)]:
            return np.append(weights, 1) @ self._rows[self._modes : self._held + 1]
        if self._stored:
            older = self._stored.weights(t0 - self._time, t1 - t0, t1)
            weights = np.concatenate([older, weights])
        return weights @ self._rows[: self._held]

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers = {
            "window": self._stored and [self._stored.slow, self._stored.fast],
            "time": self._time,
            "spans": list(self._spans),
            "ahead": list(self._ahead),
            "most_held": self.most_held,
        }
        return numbers, list(self.rows)

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self._stored = numbers["window"] and StoredRates(self._kernel, *numbers["window"])
        self._modes = len(self._stored.rates) if self._stored else 0
        self._time, self.most_held = numbers["time"], numbers["most_held"]
        self._spans = [(a, b) for a, b in numbers["spans"]]
        self._ahead = [(t0, t1) for t0, t1 in numbers["ahead"]]
        self._reserve(self._held + len(self._ahead))
        self._planned = []
        return self.save()[1]

    def _fold(self) -> None:
        """Advance the modes to the end of the last increment but one, and add the increments to
        them.
        """
        *folded, kept = self._spans
        a, b = np.array(folded).T
        time = float(b[-1])
        stored = StoredRates.covering(self._kernel, time, kept[1] - time)
        s = stored.rates[:, None]

        update = np.zeros((len(s) + 1, self._held))
        if self._stored:
            decay = np.exp(-s * (time - self._time))
            update[:-1, : self._modes] = decay * self._stored.modes_of(stored)
        update[:-1, self._modes : -1] = np.exp(-s * (time - b)) * mean_decay(s * (b - a))
        update[-1, -1] = 1
        update[np.abs(update) < self._NEGLIGIBLE] = 0

        nodes = self._nodes[self._nodes.searchsorted(kept[1]) :][: self._BLOCK + 1]
        self._ahead, self._planned = list(pairwise(nodes.tolist())), []
        if self._ahead:
            older = stored.weights(nodes[:-1, None] - time, np.diff(nodes)[:, None], nodes[-1])
            update = np.vstack([update, older @ update[:-1]])
            if nodes[0] == kept[1]:
                self._plan(kept[0], nodes)

        self._reserve(len(update))
        recombine(self._rows, update)
        self._stored, self._modes, self._time, self._spans = stored, len(s), time, [kept]

    def _plan(self, start: float, nodes: np.ndarray) -> None:
        """Compute the weights for each step between the nodes, in one call of the kernel.

        They are those of the increments since `start`, and then a 1 for the modes' contribution.
        """
        count, starts = len(nodes) - 1, np.append(start, nodes)
        n, j = _triangle(count)
        weights = np.eye(count, count + 1, 1)
        weights[n, j] = self._kernel.past_weights(nodes[n], nodes[n + 1], starts[j], nodes[j])
        self._planned = [row[: i + 2] for i, row in enumerate(weights)]

    def _reserve(self, count: int) -> None:
        self.most_held = max(self.most_held, count)
        if count > len(self._rows):
            rows = np.empty((count + self._BLOCK, self._rows.shape[1]))
            rows[: len(self._rows)] = self._rows
            self._rows = rows
