"""The golden-ratio sequence, whose samples do not fall into step with periodic data."""

import numpy as np

GOLDEN = 0.618  # it must keep these three digits, as the digests in checkpoints depend on them
_GOLDEN_RATIO = 0.6180339887498949


def scatter(numbers: np.ndarray) -> np.ndarray:
    """Map whole numbers to a low-discrepancy sequence in [0, 1)."""
    return numbers * _GOLDEN_RATIO % 1
