"""The history of U, which gives the scheme its memory term: the interface, and the direct sum."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from fracfp.time.kernel import Kernel


class History(Protocol):
    """Stores the past increments of U. The first is U⁰ itself, as a jump from 0 at t = 0."""

    @property
    def most_held(self) -> int:
        """The largest number of vectors that it has stored at once."""

    def like(self) -> "History":
        """Return an empty history of the same kind."""

    def append(self, W: np.ndarray, a: float, b: float) -> None:
        """Record that U gained W at a constant rate over [a, b], or in a jump if a = b."""

    def memory(self, t0: float, t1: float) -> np.ndarray:
        """Return the part of ∫DU dt over a new step [t0, t1] that comes from the stored
        increments.
        """

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Return the whole state for a checkpoint: numbers that JSON can hold, and the vectors."""

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""


def save_all(histories: Iterable[Any]) -> tuple[list[dict[str, Any]], list[np.ndarray]]:
    """Save several histories, of any kind."""
    saved = [history.save() for history in histories]
    return [numbers for numbers, _ in saved], [x for _, vectors in saved for x in vectors]


def restore_all(histories: Iterable[Any], numbers: list[dict[str, Any]]) -> list[np.ndarray]:
    pairs = zip(histories, numbers, strict=True)
    return [x for history, own in pairs for x in history.restore(own)]


class FullHistory:
    """A `History` that stores every increment, as the paper does.

    Step n costs n vector operations.
    """

    _PAGE = 128  # vectors are allocated by the page, so that growth copies nothing

    def __init__(self, kernel: Kernel, size: int) -> None:
        self._kernel, self._size = kernel, size
        self._pages: list[np.ndarray] = []
        self._spans = np.empty((0, 2))

    @property
    def most_held(self) -> int:
        return len(self._spans)

    def like(self) -> "FullHistory":
        return FullHistory(self._kernel, self._size)

    def append(self, W: np.ndarray, a: float, b: float) -> None:
        self._row(len(self._spans))[:] = W
        self._spans = np.vstack([self._spans, (a, b)])

    def memory(self, t0: float, t1: float) -> np.ndarray:
        weights = self._kernel.past_weights(t0, t1, *self._spans.T)
        result = np.zeros(self._size)
        for number, page in enumerate(self._pages):
            part = weights[number * self._PAGE :][: self._PAGE]
            result += part @ page[: len(part)]
        return result

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        return {"spans": self._spans.tolist()}, [self._row(j) for j in range(len(self._spans))]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self._spans = np.array(numbers["spans"])
        return self.save()[1]

    def _row(self, j: int) -> np.ndarray:
        if j == len(self._pages) * self._PAGE:
            self._pages.append(np.empty((self._PAGE, self._size)))
        return self._pages[j // self._PAGE][j % self._PAGE]
