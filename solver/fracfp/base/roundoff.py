"""The round-off floor, below which a solution that has decayed has no correct digits.

U is a sum of increments, and the memory term is a sum over all of them. Both keep round-off errors
in proportion to the largest size that U has ever had, however small U has become since. So every
relative test on U (of a residual, of a time error, of a negative value) has the form

    error ≤ tolerance × max(size, size_floor(largest size so far, tolerance)).
"""

from typing import Any

_FLOOR = 1e-14  # some 50 units in the last place of the largest size


def size_floor(largest: Any, tolerance: float) -> Any:
    """Return the smallest size at which round-off still allows this relative tolerance."""
    return _FLOOR / tolerance * largest
