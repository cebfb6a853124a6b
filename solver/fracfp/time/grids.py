"""Time grids: graded, given node by node, or chosen during the run."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fracfp.base.errors import (
    InputError,
    require_finite,
    require_increasing,
    require_positive,
    require_tolerance,
    require_whole,
)
from fracfp.time.nodes import SHORTEST_STEP, auto_grading, graded, with_stops

MOST_STEPS = 10_000_000
JUST_AFTER_ZERO = 1e-300  # the time at which to evaluate data that may be undefined at t = 0
BESIDE = 1e-12  # the two sides of a jump at time t are evaluated at t (1 ± BESIDE)


@dataclass(frozen=True)
class Graded:
    """The nodes tₙ = end · (n / steps)^grading.

    Attributes:
        end: The last time. The run begins at 0.
        steps: Their number.
        grading: At least 1. "auto" is 3 / α, which gives second order even from data with kinks; a
            run then moves some nodes to where its data keep varying.
        breakpoints: Times at which the data jump. Each becomes a node, with finer steps after it.
        stops: Other times that must be nodes.
    """

    end: float
    steps: int
    grading: float | str = "auto"
    _: KW_ONLY
    breakpoints: Sequence[float] = ()
    stops: Sequence[float] = ()

    def __post_init__(self) -> None:
        _check_times(self, self.end)
        least = len(self.breakpoints) + 1
        object.__setattr__(self, "steps", require_whole("steps", self.steps, least, MOST_STEPS))
        if self.grading != "auto" and (
            isinstance(self.grading, str) or require_finite("grading", self.grading) < 1
        ):
            raise InputError("grading", f'must be "auto" or at least 1, got {self.grading!r}')
        if self.grading != "auto":
            object.__setattr__(self, "grading", float(self.grading))

    def nodes(self, alpha: float) -> np.ndarray:
        """Return the steps + 1 times from 0 to the end, for the exponent `alpha`."""
        return graded_nodes(self, alpha)


@dataclass(frozen=True)
class Nodes:
    """Time nodes that are given one by one.

    Attributes:
        times: Increasing times, from 0 to the end.
        breakpoints: Those of them at which the data jump.
        stops: More times that must be nodes.
    """

    times: Sequence[float]
    _: KW_ONLY
    breakpoints: Sequence[float] = ()
    stops: Sequence[float] = ()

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
        """Return the times and the stops, which do not depend on `alpha`."""
        return np.union1d(self.times, self.stops)


@dataclass(frozen=True)
class Adaptive:
    """Steps that are chosen during the run.

    Attributes:
        end: The last time. The run begins at 0.
        tolerance: For the relative error in time of u and of each column, from 1e-9 to 0.1.
        breakpoints: Times at which the data jump. Each becomes a node, with finer steps after it.
        stops: Other times that must be nodes.
    """

    end: float
    tolerance: float
    _: KW_ONLY
    breakpoints: Sequence[float] = ()
    stops: Sequence[float] = ()

    def __post_init__(self) -> None:
        _check_times(self, self.end)
        object.__setattr__(self, "tolerance", require_tolerance("tolerance", self.tolerance))


type Grid = Graded | Nodes | Adaptive


def graded_nodes(
    grid: Graded, exponent: float, jumps: Sequence[float] = (), crowding: Sequence = ()
) -> np.ndarray:
    """Return a graded grid's nodes, given the `jumps` and the `crowding` that a run found in its
    data.
    """
    auto = grid.grading == "auto"
    grading = auto_grading(exponent, grid.end, grid.steps) if auto else float(grid.grading)
    breakpoints = np.array([0, *sorted({*grid.breakpoints, *jumps}), grid.end])
    nodes = graded(
        breakpoints, max(grid.steps, len(breakpoints) - 1), grading, crowding if auto else ()
    )
    if np.diff(nodes).min() < SHORTEST_STEP:
        raise InputError(
            "grading",
            f"{grading:g} with {grid.steps} steps makes steps too short for floating point; "
            "lower the grading or the number of steps",
        )
    return with_stops(nodes, breakpoints, grid.stops)


def known_steps(grid: Grid) -> int:
    """Return the number of steps of a grid, or 0 for an adaptive one."""
    match grid:
        case Graded():
            return grid.steps
        case Nodes():
            return len(grid.times) - 1
        case Adaptive():
            return 0
    raise InputError("grid", f"must be Graded, Nodes or Adaptive, got {grid!r}")


def _check_times(grid: Grid, end: float) -> None:
    """Check the end, and drop the breakpoints and stops after it, which a resumed run
    may yet use.
    """
    if not 1e-100 <= require_positive("end", end) <= 1e100:
        raise InputError("end", f"must lie from 1e-100 to 1e100, got {end!r}; change the units")
    if not isinstance(grid, Nodes):
        object.__setattr__(grid, "end", float(end))
    for key in ("breakpoints", "stops"):
        times = require_increasing(key, getattr(grid, key))
        if times and times[0] < 0:
            raise InputError(key, f"must not be negative, got {times[0]!r}")
        object.__setattr__(grid, key, tuple(t for t in times if 0 < t < end * (1 - BESIDE)))
