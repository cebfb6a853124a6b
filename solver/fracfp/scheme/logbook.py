"""The columns of a solution at its nodes, worked out a batch at a time."""

import numpy as np

from fracfp.scheme.step import Scheme
from fracfp.scheme.stepper import Columns


class Logbook:
    """A `Holder` that reads its vectors before their coordinates change. All is collective."""

    def __init__(self, scheme: Scheme, columns: Columns, scaled: bool = False) -> None:
        self._scheme, self._columns, self._scaled = scheme, columns, scaled
        self._waiting: list[tuple[float, np.ndarray, np.ndarray]] = []
        self.tables: list[np.ndarray] = []
        self.scales: list[np.ndarray] = []
        scheme.keeper.serve(self)

    def note(self) -> None:
        """Add the scheme's present state."""
        scheme = self._scheme
        self._waiting.append((scheme.t, scheme.U, scheme.flows))
        if len(self._waiting) >= scheme.keeper.coordinates.batch:
            self.catch_up()

    def catch_up(self) -> None:
        """Add all that was noted to `tables`; and to `scales`, if those are wanted."""
        if self._waiting:
            t, U, flows = map(np.array, zip(*self._waiting, strict=True))
            self._waiting, coordinates = [], self._scheme.keeper.coordinates
            self.tables.append(self._columns.table(coordinates, t, U, flows, extremes=True))
            if self._scaled:
                self.scales.append(self._columns.scales(coordinates, U, flows, self.tables[-1]))

    def held(self) -> list[np.ndarray]:
        self.catch_up()
        return []

    def recast(self, arrays: list[np.ndarray]) -> None:
        pass
