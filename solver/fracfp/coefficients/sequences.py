"""Numbers in no simple ratio, so that sampling with them misses no periodic data."""

import numpy as np

GOLDEN = 0.618  # to three digits, on which the digests in checkpoints depend
_GOLDEN_RATIO = 0.6180339887498949


def scatter(numbers: np.ndarray) -> np.ndarray:
    """Fractions in [0, 1) that look random and lie evenly, from whole numbers."""
    return numbers * _GOLDEN_RATIO % 1
