"""A few hundred sums that keep the lengths of long vectors, and of their combinations."""

import numpy as np

SIZE = 251  # lengths come out within about 5%; a prime, which no mesh's numbering repeats with


class Sketch:
    """Folds a vector, times its `weights` and random signs. Add the ranks' results."""

    def __init__(self, weights: np.ndarray, *seed: int) -> None:
        self._factors = weights * np.random.default_rng(seed).choice([-1.0, 1.0], len(weights))
        self._whole = len(weights) // SIZE * SIZE

    def __call__(self, x: np.ndarray) -> np.ndarray:
        factors, n = self._factors, self._whole
        sums = np.einsum("ij,ij->j", x[:n].reshape(-1, SIZE), factors[:n].reshape(-1, SIZE))
        sums[: len(x) - n] += x[n:] * factors[n:]
        return sums
