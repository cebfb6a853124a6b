"""The interface of whatever chooses the time steps. `fixed.py` and `adaptive.py` implement it."""

from typing import Any, Protocol

import numpy as np

from fracfp.scheme.base import BaseScheme


class Stepper(Protocol):
    """Chooses each step, and has the scheme take it. All methods are collective.

    Attributes:
        scheme: The solution.
        companions: Any other solutions that it advances, whose terms a checkpoint must save too.
        constant: Whether the first step is a constant one (see `step.py`).
        steps: The number of steps of the whole run, or 0 if that is not known in advance.
    """

    scheme: BaseScheme
    companions: list[BaseScheme]
    constant: bool
    steps: int

    @property
    def tolerance(self) -> float | None:
        """The relative error in time that the user asked for, if any."""

    @property
    def progress(self) -> float:
        """An estimate of the fraction of the steps that has been taken."""

    def advance(self) -> None:
        """Take one step."""

    def stats(self) -> dict[str, Any]:
        """Return its own entries for the run's summary."""

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Return its own state for a checkpoint: numbers that JSON can hold, and vectors."""

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
