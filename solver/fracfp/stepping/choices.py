"""Decisions that a run makes from its data before the first step.

The checkpoint stores them. So a resumed run keeps to them, even if a later release would decide
otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracfp.coefficients.jumps_in_time import distinct
from fracfp.coefficients.timeline import frequencies
from fracfp.model.problem import Method
from fracfp.space.data import Data
from fracfp.space.samples import DataSamples
from fracfp.time.grids import Graded, Grid
from fracfp.time.kernel import mean_exponent
from fracfp.time.nodes import auto_grading, crowding


@dataclass(frozen=True)
class Choices:
    """The decisions. The defaults are those of release 1.0, whose checkpoints store none.

    Attributes:
        lump: Whether to lump the mass matrix. A point mass and exponential fitting do so in any
            case.
        jumps: The jumps of the data that the user did not declare, which become nodes of a fixed
            grid.
        crowding: Where automatic grading adds nodes for data that vary (see `time/nodes.py`).
    """

    lump: bool = False
    jumps: Sequence[float] = ()
    crowding: Sequence[Sequence[float]] = ()


def choose(data: Data, samples: DataSamples, grid: Grid, method: Method, rough: bool) -> Choices:
    """Make the decisions for a run whose start is `rough`, or not. Collective."""
    lines = samples.timelines
    boundary_values = [field.key for field in data.supplies if field not in data.loads]
    switched = any(len(lines[key].jumps) for key in boundary_values if key in lines)
    # With a consistent mass matrix, a jump undershoots by up to 27% while the steps are short.
    lump = method.degree == 1 and method.start != "linear" and (rough or switched)
    crowded = []
    if isinstance(grid, Graded) and grid.grading == "auto":
        grading = auto_grading(mean_exponent(data.kernel, grid.end), grid.end, grid.steps)
        crowded = crowding(*frequencies(list(lines.values())), grid.end, grading)
    return Choices(lump, undeclared_jumps(samples, grid), crowded)


def undeclared_jumps(samples: DataSamples, grid: Grid) -> list[float]:
    """Return the times at which the data jump, other than the grid's breakpoints. Collective.

    A jump within round-off of a node or a stop that the user gave is moved onto it.
    """
    found = np.concatenate([[], *(line.jumps for line in samples.timelines.values())])
    found = distinct(found, grid.breakpoints)
    given = np.array([*grid.stops, *getattr(grid, "times", ())])
    met = np.setdiff1d(given, distinct(given, found))
    return np.union1d(distinct(found, met), met).tolist()
