"""A buffer of solutions whose observables are evaluated in batches, which is much quicker."""

import numpy as np

from fracfp.linear.coordinates import Coordinates
from fracfp.scheme.base import BaseScheme
from fracfp.stepping.observed import Observed


class ObservableBuffer:
    """Collects the states of a scheme, and turns them into rows. All methods are collective.

    Attributes:
        tables: The rows of observables so far, with one array for each batch.
        scales: Their natural scales in the same layout, if `with_scales` is set.
    """

    def __init__(self, scheme: BaseScheme, observed: Observed, with_scales: bool = False) -> None:
        self._observed, self._with_scales = observed, with_scales
        self._coordinates: Coordinates = scheme.manager.coordinates
        self._waiting: list[tuple[float, np.ndarray, np.ndarray]] = []
        self.tables: list[np.ndarray] = []
        self.scales: list[np.ndarray] = []
        scheme.manager.before_change.append(self.flush)

    def add(self, scheme: BaseScheme) -> None:
        """Add the scheme's present state, and evaluate the batch if it is full."""
        self._coordinates = scheme.manager.coordinates
        self._waiting.append((scheme.t, scheme.U, scheme.flows))
        if len(self._waiting) >= self._coordinates.batch:
            self.flush()

    def flush(self) -> None:
        """Evaluate all the states that are waiting."""
        if self._waiting:
            t, U, flows = map(np.array, zip(*self._waiting, strict=True))
            self._waiting, coordinates = [], self._coordinates
            self.tables.append(self._observed.table(coordinates, t, U, flows, extremes=True))
            if self._with_scales:
                self.scales.append(self._observed.scales(coordinates, U, flows, self.tables[-1]))
