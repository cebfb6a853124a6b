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


class Predictor:
    """Extrapolates the increments of one solution. `norm` measures a vector, and is collective."""

    def __init__(self, exponent: float, norm: Callable[[np.ndarray], float]) -> None:
        self._power, self._norm = exponent / 3, norm
        self._s: list[float] = []  # the latest nodes, newest first
        self._differences: list[np.ndarray] = []  # of orders 1, 2, and so on, at the newest node
        self._t = 0.0

    def predict(self, t0: float, t1: float) -> np.ndarray | None:
        """Return the expected increment from t0 to t1, or None if the past gives no hint.

        Like any asymptotic series, Newton's is cut off before its smallest term.
        """
        terms = self._terms(t0, t1)
        norms = np.nan_to_num([self._norm(term) for term in terms], nan=np.inf)
        order = int(norms.argmin()) if terms else 0
        return sum(terms[1:order], terms[0]) if order else None

    def accept(self, t0: float, t1: float, W: np.ndarray) -> None:
        """Record that U gained W from t0 to t1."""
        differences = [W]
        for term in self._terms(t0, t1)[: _MOST_ORDER - 1]:
            differences.append(differences[-1] - term)
        earlier = self._s[: len(differences)] if len(differences) > 1 else [t0**self._power]
        self._t, self._s, self._differences = t1, [t1**self._power, *earlier], differences

    def _terms(self, t0: float, t1: float) -> list[np.ndarray]:
        """Return the terms of Newton's series at t1; or none, if the last step did not
        end at t0.
        """
        if t0 != self._t or not self._s:
            return []
        s = np.array(self._s)
        with np.errstate(all="ignore"):
            factors = np.cumprod((t1**self._power - s[:-1]) / (s[0] - s[1:]))
        if not np.isfinite(factors).all():  # steps so short that their ends have the same s
            return []
        return [c * d for c, d in zip(factors, self._differences, strict=True)]
