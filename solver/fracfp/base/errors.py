"""The errors that fracfp raises, and checks of arguments. Each error is raised on every rank."""

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np


class FracfpError(Exception):
    """Base of fracfp's errors."""


class InputError(FracfpError, ValueError):
    """Bad input.

    `key` names the argument or case key, and `reason` gives the cause and the remedy.
    """

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key, self.reason = key, reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason


class SolverError(FracfpError, RuntimeError):
    """A step could not be solved to its tolerance."""


class Unsolved(SolverError):
    """One linear system could not be solved. The steps before it are still valid."""


class OutputError(FracfpError, OSError):
    """Results could not be written."""


class Interrupted(FracfpError):
    """SIGINT or SIGTERM stopped a run, after it had saved a checkpoint."""


def suggest(word: str, valid: Iterable[str]) -> str:
    """Return text for an error message that lists the valid names, and points to the
    nearest one.
    """
    names = list(valid)
    nearest = difflib.get_close_matches(word, names)
    nearest.sort(key=lambda name: sorted(name) != sorted(word))  # swapped letters come first
    hint = f"; did you mean {nearest[0]}?" if nearest else ""
    return f"(valid: {', '.join(names) or 'none'}){hint}"


def describe_point(x: Iterable[float]) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in x) + ")"


def require_choice(key: str, value: object, valid: Iterable[str]) -> None:
    names = list(valid)
    if value not in names:
        raise InputError(key, f"{value!r} is not a choice {suggest(str(value), names)}")


def require_finite(key: str, value: object) -> float:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(key, f"must be a finite number, got {value!r}")
    return float(value)


def require_positive(key: str, value: object) -> float:
    number = require_finite(key, value)
    if number <= 0:
        raise InputError(key, f"must be greater than 0, got {value!r}")
    return number


def require_tolerance(key: str, value: object) -> float:
    if not 1e-9 <= (number := require_finite(key, value)) <= 0.1:
        raise InputError(key, f"must lie from 1e-9 to 0.1, got {value!r}")
    return number


def require_whole(key: str, value: object, least: int, most: int) -> int:
    number = require_finite(key, value)
    if not number.is_integer() or not least <= number <= most:
        raise InputError(key, f"must be a whole number from {least} to {most:,}, got {value!r}")
    return int(number)


def require_numbers(key: str, values: object) -> tuple[float, ...]:
    """Return a tuple of finite numbers. A single number counts as a list of one."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    # A UFL expression claims to be iterable even if it is a scalar.
    if (
        isinstance(values, Iterable)
        and not isinstance(values, str)
        and not hasattr(values, "ufl_shape")
    ):
        return tuple(require_finite(key, value) for value in values)
    return (require_finite(key, values),)


def require_increasing(key: str, values: object) -> tuple[float, ...]:
    times = require_numbers(key, values)
    for i in range(1, len(times)):
        if times[i] <= times[i - 1]:
            raise InputError(key, f"must increase, but {times[i]!r} follows {times[i - 1]!r}")
    return times
