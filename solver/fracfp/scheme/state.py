"""The vectors that a solution carries from one time step to the next."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from fracfp.time.compressed import CompressedHistory
from fracfp.time.history import History


@dataclass(eq=False)
class State:
    """The solution U, its latest increment W, and the history of all its increments.

    This is a `StateOwner` (see `reduced/manager.py`), so its vectors are converted whenever the
    reduced basis changes. A run with the full history never uses a reduced basis.
    """

    U: np.ndarray
    W: np.ndarray
    history: History

    def copy(self) -> "State":
        return State(self.U, self.W, copy(self.history))

    def vectors(self) -> list[np.ndarray]:
        assert isinstance(self.history, CompressedHistory)
        return [self.U, self.W, self.history.rows]

    def replace_vectors(self, arrays: list[np.ndarray]) -> None:
        assert isinstance(self.history, CompressedHistory)
        self.U, self.W, self.history.rows = arrays
