"""What drives the scheme along a grid."""

from typing import Any, Protocol

import numpy as np

from fracfp.linear.coordinates import Readable
from fracfp.scheme.step import Scheme


class Columns(Protocol):
    """The numbers that a run reports of U, which a tolerance must hold for. All is collective."""

    @property
    def least(self) -> np.ndarray:
        """The least size of each column that counts, over its scale."""

    @property
    def signed(self) -> np.ndarray:
        """Which columns may pass through 0."""

    @property
    def rates(self) -> np.ndarray:
        """Which are rates of a flow."""

    def table(
        self, coordinates: Readable, t: np.ndarray, U: np.ndarray, flows: np.ndarray, extremes: bool
    ) -> np.ndarray:
        """A row for each of these states; with `min` and `max` as 0, unless `extremes`."""

    def scales(
        self, coordinates: Readable, U: np.ndarray, flows: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        """What each is small beside, if it is small; infinite where its error does not count."""


class Stepper(Protocol):
    """Chooses each step, and takes it. Every method is collective.

    Attributes:
        companions: Other solutions that it follows.
        constant: Whether the start is constant.
        steps: How many steps there will be; 0 if that is not known.
    """

    scheme: Scheme
    companions: list[Scheme]
    constant: bool
    steps: int

    @property
    def tolerance(self) -> float | None:
        """The error that it was asked to keep to, if any."""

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
