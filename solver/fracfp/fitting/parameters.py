"""The parameters of a fit, and the run of each trial."""

from typing import NamedTuple

from fracfp.base.errors import InputError, require_finite
from fracfp.model.problem import Method, Problem
from fracfp.results.output import Output
from fracfp.time.grids import Grid

LEAST_ALPHA = 0.01  # this replaces a lower bound of 0, at which there is no equation

type Values = dict[str, float]


class Varied(NamedTuple):
    start: float
    low: float
    high: float

    @classmethod
    def checked(cls, name: str, start: object, bounds: object) -> "Varied":
        key = f"vary.{name}"
        pair = list(bounds) if isinstance(bounds, list | tuple) else []
        if (
            len(pair) != 2
            or not all(isinstance(b, int | float) for b in pair)
            or not pair[0] < pair[1]
        ):
            raise InputError(key, "needs a lower and a greater upper bound, such as [0, inf]")
        start, (low, high) = require_finite(key, start), map(float, pair)
        if name == "alpha" and (low < 0 or high > 1):
            raise InputError(key, "must keep within 0 and 1")
        if not low <= start <= high:
            raise InputError(key, f"excludes the start, {start:g}; widen it, or start within it")
        return cls(start, max(low, min(LEAST_ALPHA, start)) if name == "alpha" else low, high)


class Run(NamedTuple):
    problem: Problem
    grid: Grid
    method: Method = Method()
    output: Output = Output()
