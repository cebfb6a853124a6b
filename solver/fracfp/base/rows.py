"""Linear algebra on a stack of long vectors, with no second copy of the stack."""

import numpy as np

_CHUNK = 1024  # columns at a time, so that a product stays in the cache


def recombine(rows: np.ndarray, matrix: np.ndarray) -> None:
    """Replace the leading rows by `matrix` times the leading rows."""
    new, old = matrix.shape
    for start in range(0, rows.shape[1], _CHUNK):
        block = rows[:, start : start + _CHUNK]
        block[:new] = matrix @ block[:old]
