"""The latest solutions in a basis, which tell what to keep of it and what comes next."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fracfp.linear.basis import EXACT, Basis

NEGLIGIBLE = 0.1  # of the solver's tolerance: what a vector may lose to the basis
_FAINT = 0.01  # of that tolerance: a direction that is not worth keeping even if there is room
_REMEMBERED, _FEWEST = 1024, 32  # solutions that a compression may heed, and must
_FEWEST_GUESSING = 160  # the same for a basis that only guesses, which should span a period
_LATEST = 8  # solutions that such a basis keeps whole, to go on from
_MOST_ORDER = 6  # of an extrapolation: higher differences are the solver's noise


class Recent:
    """Increments in coordinates, each with the size of its U. Ranks may differ in round-off."""

    def __init__(self, basis: Basis, tolerance: float) -> None:
        self._basis, self._tolerance = basis, tolerance
        self._past: deque[tuple[np.ndarray, float]] = deque(maxlen=_REMEMBERED)
        self._ahead: deque[tuple[np.ndarray, float]] = deque(maxlen=_REMEMBERED)
        self._foreseeing = False

    @property
    def size(self) -> float:
        """Of the latest U; 0 if there is none."""
        return self._past[-1][1] if self._past else 0.0

    def note(self, y: np.ndarray, size: float) -> None:
        (self._ahead if self._foreseeing else self._past).append((y, size))

    @contextmanager
    def foreseeing(self) -> Iterator[None]:
        """Around solutions that lie ahead. They count until the next such block."""
        self._ahead.clear()
        self._foreseeing = True
        yield
        self._foreseeing = False

    def extrapolated(self) -> np.ndarray:
        """On the polynomial through the latest ones that has fitted best."""
        count = min(len(self._past), _MOST_ORDER)
        latest = np.array([self._past[i - count][0] for i in range(count)])
        differences = np.array([np.diff(latest, k, axis=0)[-1] for k in range(count)])
        return differences[: np.linalg.norm(differences, axis=1).argmin()].sum(axis=0)

    def leading(self, room: int, live: np.ndarray | None = None, pinned: int = 0) -> np.ndarray:
        """The directions to keep, as rows.

        They are the first `pinned` vectors; all that the `live` vectors need, the first of which is
        U; and within `room`, those of as many of the latest solutions as fit.
        """
        k, tolerance = self._basis.size, self._tolerance
        fewest = (_FEWEST if live is not None else _FEWEST_GUESSING) + len(self._ahead)
        if live is None:
            latest = [y for y, _ in list(self._past)[-_LATEST:]]
            live = np.array([np.zeros(self._basis.capacity), *latest])
        live = live[:, :k]
        lifts = np.isin(np.arange(k), self._basis.lifts)
        free, noise = ~lifts & (np.arange(k) >= pinned), EXACT * abs(live).max() / 10
        exact = np.vstack([np.eye(k)[:pinned], _span(live, lifts, noise)])
        needed = _span(live, free, max(NEGLIGIBLE * tolerance * np.linalg.norm(live[0]), noise))
        room = max(room - len(exact) - len(needed), 0)

        rest = np.reshape([y[:k] / (size or 1) for y, size in (*self._past, *self._ahead)], (-1, k))
        for _ in range(2):
            rest -= rest @ needed.T @ needed
        while len(rest) > fewest and len(_span(rest, free, tolerance)) > room:
            rest = rest[-max(len(rest) * 2 // 3, fewest) :]
        both = np.vstack([needed, _span(rest, free, max(_FAINT * tolerance, EXACT))[:room]])
        # Directions of very different weight come out orthogonal to only a few digits.
        both[:, free] = np.linalg.qr(both[:, free].T)[0].T
        return np.vstack([exact, both])

    def follow(self, Q: np.ndarray) -> None:
        """Go over to the basis that Q has made."""
        for solutions in filter(None, (self._past, self._ahead)):
            ys, sizes = zip(*solutions, strict=True)
            solutions.clear()
            solutions.extend(
                zip(rotated(np.array(ys), Q, self._basis.capacity), sizes, strict=True)
            )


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
