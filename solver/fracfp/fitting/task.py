"""The statement of a fit: the measured curves, the parameters to vary, and the run for
each trial.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracfp.base.errors import InputError, require_finite
from fracfp.base.parallel import Comm
from fracfp.case.formulas import Formulas
from fracfp.model.problem import Method, Problem
from fracfp.results.output import Output
from fracfp.time.grids import Grid

LEAST_ALPHA = 0.01  # this replaces a lower bound of 0, at which there is no equation

type Values = dict[str, float]


@dataclass(frozen=True, eq=False)
class Curve:
    """Measured `values` at the times `t`, and what they are to be compared with.

    Attributes:
        model: A formula of the run's columns, the parameters and t, as in a case file. Or a
            function of one mapping, which holds all of those.
        errors: The standard error of each value, if known.
        name: For the picture.
    """

    t: Any
    values: Any
    model: str | Callable[[Mapping[str, Any]], Any]
    _: KW_ONLY
    errors: Any = None
    name: str = ""

    def __post_init__(self) -> None:
        for key in ("t", "values", "errors")[: 2 + (self.errors is not None)]:
            try:
                array = np.array(getattr(self, key), dtype=float)
            except (TypeError, ValueError):
                raise InputError(key, "must be numbers") from None
            array = np.full(len(self.t), array) if key == "errors" and not array.ndim else array
            if array.ndim != 1 or not len(array) or array.shape != np.shape(self.t):
                raise InputError(key, "must be a list with one number for each time")
            if not np.isfinite(array).all() or (key == "errors" and array.min() <= 0):
                raise InputError(key, "must be finite" + " and greater than 0" * (key == "errors"))
            object.__setattr__(self, key, array)
        if self.t.min() < 0:
            raise InputError("t", f"begins at {self.t.min():.6g}, and a run at 0; leave those out")

    def predicted(self, names: Mapping[str, Any]) -> np.ndarray:
        model = self.model
        values = (
            model(names) if callable(model) else Formulas({}, 1).evaluate("model", model, names)
        )
        return np.asarray(values, dtype=float) + np.zeros(len(names["t"]))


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


@dataclass(frozen=True)
class Task:
    """A fit, to be done on the ranks of `comm`.

    Attributes:
        solved: The parameters that the run depends on. The others enter only the curves' models.
        build: Maps the parameters to their run, which is on all the ranks or on this one alone.
        case: Maps the parameters and a folder to the text of a case file that can be run from
            there.
    """

    comm: Comm
    curves: Sequence[Curve]
    vary: Mapping[str, Varied]
    solved: Sequence[str]
    build: Callable[[Values], Run]
    case: Callable[[Values, Path], str] | None = None

    def __post_init__(self) -> None:
        if not self.vary:
            raise InputError("vary", "names no parameter; give one, such as alpha = [0.3, 1]")
        if not self.curves or not all(isinstance(curve, Curve) for curve in self.curves):
            raise InputError("curves", "must be one measured curve or more")
        if len({curve.errors is None for curve in self.curves}) > 1:
            raise InputError("curves", "have standard errors only in part; give all, or none")
        if (points := sum(len(curve.t) for curve in self.curves)) <= len(self.vary):
            reason = (
                f"have {points} points for {len(self.vary)} parameters; a fit needs more points"
            )
            raise InputError("curves", reason)
