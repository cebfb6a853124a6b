"""Linear algebra on arrays whose rows are long vectors, without making a copy of the array."""

import numpy as np

_CHUNK = 1024  # columns at a time, so that a product stays in the cache
_LARGE = 200_000  # from this many entries on, a temporary array is worth avoiding


def inner_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a bᵀ. It is computed in chunks, since BLAS would otherwise repack the whole of b."""
    result = np.zeros((len(a), len(b)))
    for start in range(0, a.shape[1], _CHUNK):
        result += a[:, start : start + _CHUNK] @ b[:, start : start + _CHUNK].T
    return result


def combinations(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `matrix` times the rows, in chunks for the same reason."""
    if matrix.ndim == 1 or len(matrix) == 1:
        return matrix @ rows
    result = np.empty((len(matrix), rows.shape[1]))
    for start in range(0, rows.shape[1], _CHUNK):
        result[:, start : start + _CHUNK] = matrix @ rows[:, start : start + _CHUNK]
    return result


def recombine(rows: np.ndarray, matrix: np.ndarray) -> None:
    """Overwrite the first rows with `matrix` times the first rows.

    The matrix need not be square.
    """
    new, old = matrix.shape
    for start in range(0, rows.shape[1], _CHUNK):
        block = rows[:, start : start + _CHUNK]
        block[:new] = matrix @ block[:old]


def scale_and_add(rows: np.ndarray, factors: np.ndarray, matrix: np.ndarray, X: np.ndarray) -> None:
    """Multiply each row by its factor, and then add `matrix` times X."""
    rows *= factors[:, None]
    if rows.size < _LARGE or not rows.flags.c_contiguous:
        rows += matrix @ X
    else:  # BLAS adds the product in place, which NumPy cannot
        from scipy.linalg.blas import dgemm  # slow to import

        dgemm(1.0, X.T, matrix.T, 1.0, rows.T, overwrite_c=True)
