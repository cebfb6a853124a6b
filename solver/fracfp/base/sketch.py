"""A random sketch, which maps a long vector linearly to a short one of about the same norm.

It is the CountSketch of Charikar, Chen and Farach-Colton, with entry i going to sum i mod `SIZE`
under a random sign. Since it is linear, the norm of any combination of vectors can be estimated
from their sketches alone.
"""

import numpy as np

# The number of sums, which gives norms to about 5%. It is a prime, so that the numbering of a
# structured mesh does not repeat with it.
SIZE = 251


class Sketch:
    """Sketches `weights` × x for this rank's entries of x. The ranks' results must be added up."""

    def __init__(self, weights: np.ndarray, *seed: int) -> None:
        self._factors = weights * np.random.default_rng(seed).choice([-1.0, 1.0], len(weights))
        self._whole = len(weights) // SIZE * SIZE

    def __call__(self, x: np.ndarray) -> np.ndarray:
        factors, n = self._factors, self._whole
        sums = np.einsum("ij,ij->j", x[:n].reshape(-1, SIZE), factors[:n].reshape(-1, SIZE))
        sums[: len(x) - n] += x[n:] * factors[n:]
        return sums
