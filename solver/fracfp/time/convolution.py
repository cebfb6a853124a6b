"""The fractional integral K ∗ Y of a vector Y that is linear in t over each step, and may jump.

For the power law, K ∗ Y is the Riemann–Liouville integral I^α Y. Its change over a step is the
integral of DY, so the weights are those of `kernel.py`, and the past is a sum of exponentials as in
`compressed.py`.

A `History` sums the increments of Y, which loses all digits if Y was once far larger than it is
now, as a source like t^−β was. So here the mode of the rate s sums the values instead. Up to a
time a it is ∫₀ᵃ e^(−s (a − r)) Y(r) dr.
"""

from typing import Any

import numpy as np

from fracfp.base.rows import recombine, scale_and_add
from fracfp.time.exponentials import StoredRates
from fracfp.time.kernel import Kernel, mean_decay, ramp_decay
from fracfp.time.nodal import NodalKernels

_FAR = 1e5  # a step this many times longer than the one before sees that one as a point
_INSTANT = 1e-8  # K at a time t is taken as its mean over this fraction of t
_NEGLIGIBLE = 1e-30  # smaller factors are set to zero, since subnormal numbers are slow
_SPARE_ROWS = 16  # these are allocated ahead, as the modes grow in number


class Convolution:
    """Holds the past of Y: the modes, and then its values at both ends of the latest step [a, b].

    Over a new step, K ∗ Y changes by `memory` + (c − w) Y(start) + w Y(end), where c and w are the
    kernel's own weights for a constant and a linear step.

    The `kernels` must have the same rates. If they vary, Y consists of whole nodal vectors.
    """

    def __init__(self, kernels: NodalKernels, size: int) -> None:
        self._kernels, self._kernel, self._rows = kernels, kernels.members[0], np.zeros((2, size))
        self._stored: StoredRates | None = None
        self._a = self._b = 0.0

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: 2 + (len(self._stored.rates) if self._stored else 0)]

    @property
    def latest(self) -> np.ndarray:
        """Y at the end of the latest step."""
        return self.rows[-1]

    def __copy__(self) -> "Convolution":
        other = Convolution(self._kernels, 0)
        other.__dict__.update(self.__dict__, _rows=self.rows.copy())
        return other

    def memory(self, t0: float, t1: float) -> np.ndarray:
        """Return the change of K ∗ Y over a new step, if Y were 0 in that step."""
        if self._b == 0 or not self._rows.shape[1]:
            return np.zeros(self._rows.shape[1])
        sums = np.array([self._weights(k, t0, t1) for k in self._kernels.members]) @ self.rows
        if not self._kernels.varies:
            return sums[0]
        factors = self._kernels.factors(t1 - t0)
        return np.einsum(
            "mvn,mn->vn", sums.reshape(len(sums), -1, factors.shape[1]), factors
        ).ravel()

    def append(self, start: np.ndarray, end: np.ndarray, t0: float, t1: float) -> None:
        """Record that Y went linearly from `start` to `end` over the next step."""
        if t0 > 0:
            self._fold(StoredRates.covering(self._kernel, t0, lag=t1 - t0))
        self.rows[-2:], self._a, self._b = (start, end), t0, t1

    def save(self) -> dict[str, Any]:
        """Return all but the `rows`."""
        window = self._stored and [self._stored.slow, self._stored.fast]
        return {"window": window, "step": [self._a, self._b]}

    def restore(self, numbers: dict[str, Any]) -> None:
        """Take the numbers from `save`. The caller then fills the `rows`."""
        self._stored = numbers["window"] and StoredRates(self._kernel, *numbers["window"])
        self._a, self._b = numbers["step"]
        self._reserve(2 + len(self._stored.rates) if self._stored else 2)

    def _weights(self, kernel: Kernel, t0: float, t1: float) -> np.ndarray:
        """Return the weight of each row in the `memory`."""
        a, b, tau = self._a, self._b, t1 - t0
        # The latest step consists of a jump up at a, a ramp, and a jump down at b.
        up, ramp, down = kernel.past_weights(t0, t1, np.array([a, a, b]), np.array([a, b, b]))
        modes = np.zeros(0)
        if self._stored:
            stored = self._stored.of(kernel)
            modes = stored.weights(t0 - a, tau, t1, of_values=True)
            if tau < a:  # the modes end in a jump down at a, whose error this one must cancel
                up = stored.weights(t0 - a, tau, t1).sum()
        ends = np.array([up - ramp, ramp - down])
        if tau > _FAR * (b - a):  # those differences would be round-off
            later = t1 * (1 + _INSTANT)
            K = kernel.past_weights(t1, later, np.array([a]), np.array([b])) / (later - t1)
            constant, linear = kernel.own_weight(b - a, True), kernel.own_weight(b - a, False)
            ends = K * (b - a) / 2 - [constant - linear, linear]
        return np.append(modes, ends)

    def _fold(self, stored: StoredRates) -> None:
        """Advance the modes over the latest step, and move them to the given rates."""
        tau = self._b - self._a
        z = stored.rates * tau
        decay, of_end = np.exp(-z), tau * ramp_decay(z)
        decay[decay < _NEGLIGIBLE] = 0
        gains = np.column_stack([tau * mean_decay(z) - of_end, of_end])
        if stored == self._stored:
            scale_and_add(self.rows[:-2], decay, gains, self.rows[-2:])
            return
        older = self._stored.modes_of(stored) if self._stored else np.zeros((len(z), 0))
        self._reserve(len(z) + 2)
        recombine(self._rows, np.hstack([decay[:, None] * older, gains]))
        self._stored = stored

    def _reserve(self, count: int) -> None:
        if count > len(self._rows):
            self._rows = np.pad(self._rows, [(0, count + _SPARE_ROWS - len(self._rows)), (0, 0)])
