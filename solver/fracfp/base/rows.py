"""Linear algebra on a stack of long vectors, with no second copy of the stack."""

import numpy as np

_CHUNK = 1024  # columns at a time, so that a product stays in the cache


def inner_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a bᵀ. BLAS would copy all of b to rearrange it, but it reads a short piece in place."""
    result = np.zeros((len(a), len(b)))
    for start in range(0, a.shape[1], _CHUNK):
        result += a[:, start : start + _CHUNK] @ b[:, start : start + _CHUNK].T
    return result


def recombine(rows: np.ndarray, matrix: np.ndarray) -> None:
    """Replace the leading rows by `matrix` times the leading rows."""
    new, old = matrix.shape
    for start in range(0, rows.shape[1], _CHUNK):
        block = rows[:, start : start + _CHUNK]
        block[:new] = matrix @ block[:old]
