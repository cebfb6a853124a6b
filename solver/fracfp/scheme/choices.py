"""What a run decides from its data before the first step, and must keep to when it resumes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracfp.checks.samples import DataSamples
from fracfp.coefficients.switches import distinct
from fracfp.coefficients.timeline import frequencies
from fracfp.model.problem import Method
from fracfp.space.data import Data
from fracfp.time.grids import Graded, Grid
from fracfp.time.kernel import mean_exponent
from fracfp.time.nodes import auto_grading, crowding


@dataclass(frozen=True)
class Choices:
    """The defaults are those of release 1.0, whose checkpoints hold none.

    Attributes:
        lump: Whether to lump the mass matrix, beyond a point mass or fitted drift.
        jumps: The undeclared jumps of the data that a fixed grid takes as breakpoints.
        crowding: Where automatic grading gives more nodes to data that vary.
    """

    lump: bool = False
    jumps: Sequence[float] = ()
    crowding: Sequence[Sequence[float]] = ()


def choose(data: Data, samples: DataSamples, grid: Grid, method: Method, rough: bool) -> Choices:
    """Collective."""
    lines = samples.timelines
    valued = [field.key for field in data.supplies if field not in data.loads]
    switched = any(len(lines[key].jumps) for key in valued if key in lines)
    # With a consistent mass matrix, a jump undershoots by up to 27% while the steps are short.
    lump = method.degree == 1 and method.start != "linear" and (rough or switched)
    crowded = []
    if isinstance(grid, Graded) and grid.grading == "auto":
        grading = auto_grading(mean_exponent(data.kernel, grid.end), grid.end, grid.steps)
        crowded = crowding(*frequencies(list(lines.values())), grid.end, grading)
    return Choices(lump, undeclared_jumps(samples, grid), crowded)


def undeclared_jumps(samples: DataSamples, grid: Grid) -> list[float]:
    """One that all but meets a node that the user gave is taken to be there. Collective."""
    found = np.concatenate([[], *(line.jumps for line in samples.timelines.values())])
    found = distinct(found, grid.breakpoints)
    given = np.array([*grid.stops, *getattr(grid, "times", ())])
    met = np.setdiff1d(given, distinct(given, found))
    return np.union1d(distinct(found, met), met).tolist()
