"""What drives the scheme along a grid."""

from typing import Any, Protocol

import numpy as np

from fracfp.scheme.step import Scheme


class Stepper(Protocol):
    """Chooses each step, and takes it. Every method is collective.

    Attributes:
        constant: Whether the start is constant.
        steps: How many steps there will be; 0 if that is not known.
    """

    scheme: Scheme
    constant: bool
    steps: int

    @property
    def progress(self) -> float:
        """About what share of the steps has been taken."""

    def advance(self) -> None:
        """Take one step."""

    def stats(self) -> dict[str, Any]:
        """Its own entries of the summary."""

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Its state beside the scheme's: plain numbers, and views of the vectors."""

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
