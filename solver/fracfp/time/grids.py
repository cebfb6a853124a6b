"""Time grids: graded, given node by node, or chosen during the run."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from math import log

import numpy as np

from fracfp.base.errors import (
    InputError,
    require_finite,
    require_increasing,
    require_positive,
    require_whole,
)

MOST_STEPS = 10_000_000
SHORTEST_STEP = 1e-280  # leaves room below it for quadrature, before floats underflow
JUST_AFTER_ZERO = 1e-300  # where data are read that may be undefined at t = 0
BESIDE = 1e-12  # relative to t: how far from a jump its two sides are read
_AFTER_BREAKPOINT = 8 / 3  # a jump in the flux makes U move like t^(3/4) at worst


@dataclass(frozen=True)
class Graded:
    """The nodes tₙ = end · (n / steps)^grading.

    `grading="auto"` is 3 / α, which gives second order even from data with kinks.
    `breakpoints` are times at which the data jump: each becomes a node, with finer steps after it.
    """

    end: float
    steps: int
    grading: float | str = "auto"
    _: KW_ONLY
    breakpoints: Sequence[float] = ()

    def __post_init__(self) -> None:
        _check_times(self, self.end)
        least = len(self.breakpoints) + 1
        object.__setattr__(self, "steps", require_whole("steps", self.steps, least, MOST_STEPS))
        if self.grading != "auto" and (
            isinstance(self.grading, str) or require_finite("grading", self.grading) < 1
        ):
            raise InputError("grading", f'must be "auto" or at least 1, got {self.grading!r}')

    def nodes(self, alpha: float) -> np.ndarray:
        """The steps + 1 times, from 0 to the end."""
        steepest = (log(self.end) - log(SHORTEST_STEP)) / log(2 * self.steps)
        gamma = min(3 / alpha, steepest) if self.grading == "auto" else float(self.grading)
        corners = np.array([0, *self.breakpoints, self.end])
        s = (corners / self.end) ** (1 / gamma)
        powers = np.where(corners[:-1] > 0, _AFTER_BREAKPOINT, 1)
        shares = np.append(0, np.cumsum(np.diff(s) * powers))
        spare = self.steps - len(powers)
        counts = 1 + np.diff(np.round(spare * shares / shares[-1])).astype(int)

        pieces = [np.zeros(1)]
        for i, (count, power) in enumerate(zip(counts, powers, strict=True)):
            fraction = (np.arange(1, count) / count) ** power
            pieces += [self.end * (s[i] + (s[i + 1] - s[i]) * fraction) ** gamma, corners[[i + 1]]]
        nodes = np.concatenate(pieces)
        if np.diff(nodes).min() < SHORTEST_STEP:
            raise InputError(
                "grading",
                f"{gamma:g} with {self.steps} steps makes steps too short for floating point; "
                "lower the grading or the number of steps",
            )
        return nodes


@dataclass(frozen=True)
class Nodes:
    """The given increasing `times`, from 0. Each of the `breakpoints` must be one of them."""

    times: Sequence[float]
    _: KW_ONLY
    breakpoints: Sequence[float] = ()

    def __post_init__(self) -> None:
        times = require_increasing("nodes", self.times)
        if len(times) < 2 or times[0] != 0 or times[1] < SHORTEST_STEP:
            raise InputError("nodes", f"must be 0 and then later times, got {list(times[:3])}")
        object.__setattr__(self, "times", times)
        _check_times(self, times[-1])
        if missing := sorted(set(self.breakpoints) - set(times)):
            raise InputError("breakpoints", f"{missing[0]!r} is not a node; add it to the nodes")

    @property
    def end(self) -> float:
        return self.times[-1]

    def nodes(self, alpha: float) -> np.ndarray:
        """The times, whatever α is."""
        return np.array(self.times)


@dataclass(frozen=True)
class Adaptive:
    """Steps that keep the time error under `tolerance`, relative to the L2 norm of u."""

    end: float
    tolerance: float
    _: KW_ONLY
    breakpoints: Sequence[float] = ()

    def __post_init__(self) -> None:
        _check_times(self, self.end)
        if not 1e-9 <= require_finite("tolerance", self.tolerance) <= 0.1:
            raise InputError("tolerance", f"must lie from 1e-9 to 0.1, got {self.tolerance!r}")


type Grid = Graded | Nodes | Adaptive


def known_steps(grid: Grid) -> int:
    """How many steps a grid has; 0 if only the run will tell."""
    match grid:
        case Graded():
            return grid.steps
        case Nodes():
            return len(grid.times) - 1
        case Adaptive():
            return 0
    raise InputError("grid", f"must be Graded, Nodes or Adaptive, got {grid!r}")


def _check_times(grid: Grid, end: float) -> None:
    """Check the end, and keep the breakpoints before it: later ones wait for a longer run."""
    if not 1e-100 <= require_positive("end", end) <= 1e100:
        raise InputError("end", f"must lie from 1e-100 to 1e100, got {end!r}; change the units")
    times = require_increasing("breakpoints", grid.breakpoints)
    if times and times[0] < 0:
        raise InputError("breakpoints", f"must not be negative, got {times[0]!r}")
    object.__setattr__(grid, "breakpoints", tuple(t for t in times if 0 < t < end))
