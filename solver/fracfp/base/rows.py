"""Linear algebra on arrays whose rows are long vectors, without making a copy of the array."""

import numpy as np

_CHUNK = 1024  # columns at a time, so that a product stays in the cache


def inner_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a bᵀ. It is computed in chunks, since BLAS would otherwise repack the whole of b."""
    result = np.zeros((len(a), len(b)))
    for start in range(0, a.shape[1], _CHUNK):
        result += a[:, start : start + _CHUNK] @ b[:, start : start + _CHUNK].T
    return result


def recombine(rows: np.ndarray, matrix: np.ndarray) -> None:
    """Overwrite the first rows with `matrix` times the first rows.

    The matrix need not be square.
    """
    new, old = matrix.shape
    for start in range(0, rows.shape[1], _CHUNK):
        block = rows[:, start : start + _CHUNK]
        block[:new] = matrix @ block[:old]
