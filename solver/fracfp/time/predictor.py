"""A polynomial predictor, which gives the iterative solver its initial guess for an increment.

The polynomial through the latest values of U is kept in Newton's form, as modified divided
differences, which is how DASSL and other variable-step multistep codes predict. Its variable is s =
t^(exponent/3). U is smooth in s near t = 0, and the nodes of the automatic grading are evenly
spaced in it.

PETSc's KSPGuess cannot serve here, as it starts afresh whenever the matrix changes.
"""

from collections.abc import Callable

import numpy as np

_MOST_ORDER = 8  # higher differences show only the noise of the linear solves
_NONE: np.ndarray = np.zeros(0)


class Predictor:
    """Extrapolates the increments of one solution. `total` sums an array over the ranks."""

    def __init__(self, exponent: float, total: Callable[[np.ndarray], np.ndarray]) -> None:
        self._power, self._total = exponent / 3, total
        self._s = _NONE  # the latest nodes, newest first
        self._differences = _NONE  # of orders 1, 2, and so on, at the newest node
        self._t = 0.0

    def predict(self, t0: float, t1: float) -> np.ndarray | None:
        """Return the expected increment from t0 to t1, or None if the past gives no hint.

        Like any asymptotic series, Newton's is cut off before its smallest term.
        """
        if not len(factors := self._factors(t0, t1)):
            return None
        with np.errstate(all="ignore"):
            squares = factors**2 * self._total(np.vecdot(self._differences, self._differences))
        order = int(np.where(np.isnan(squares), np.inf, squares).argmin())
        return factors[:order] @ self._differences[:order] if order else None

    def accept(self, t0: float, t1: float, W: np.ndarray) -> None:
        """Record that U gained W from t0 to t1."""
        factors = self._factors(t0, t1)[: _MOST_ORDER - 1]
        differences = np.empty((1 + len(factors), len(W)))
        differences[0] = W
        for k, factor in enumerate(factors.tolist()):
            np.multiply(self._differences[k], -factor, out=differences[k + 1])
            differences[k + 1] += differences[k]
        earlier = self._s[: len(differences)] if len(factors) else t0**self._power
        self._t, self._s, self._differences = t1, np.append(t1**self._power, earlier), differences

    def forget(self) -> None:
        """Free the memory of the differences."""
        self._s, self._differences = _NONE, _NONE

    def _factors(self, t0: float, t1: float) -> np.ndarray:
        """Return the factor of each difference in Newton's series at t1.

        There are none if the last step did not end at t0, or was so short that its ends have the
        same s.
        """
        if t0 != self._t or not len(s := self._s):
            return _NONE
        with np.errstate(all="ignore"):
            factors = np.cumprod((t1**self._power - s[:-1]) / (s[0] - s[1:]))
        return factors if np.isfinite(factors).all() else _NONE
