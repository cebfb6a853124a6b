"""Decisions that a run makes from its data before the first step.

The checkpoint stores them. So a resumed run keeps to them, even if a later release would decide
otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fracfp.coefficients.jumps_in_time import distinct, onto
from fracfp.coefficients.timeline import Timeline, frequencies
from fracfp.model.problem import Method
from fracfp.space.samples import DataSamples
from fracfp.space.system import all_timelines, slowest_kernel
from fracfp.time.grids import BESIDE, Adaptive, Graded, Grid, Nodes, graded_nodes
from fracfp.time.kernel import Kernel, mean_exponent
from fracfp.time.nodes import auto_grading, crowding

# How far the data may be from linear over a step, relative to their size, for the values at its two
# ends to stand for them.
MOST_DEVIATION = 0.03
_EVER = 1e300  # later than any run ends; JSON has no infinity


@dataclass(frozen=True)
class Choices:
    """The decisions. The defaults are those of release 1.0, whose checkpoints store none.

    Attributes:
        lump: Whether to lump the mass matrix. A point mass and exponential fitting do so in any
            case.
        jumps: The jumps of the data that the user did not declare, which become nodes of a fixed
            grid.
        crowding: Where automatic grading adds nodes for data that vary (see `time/nodes.py`).
        slope: (α − β) / α, if the coefficients grow like t^−β towards t = 0. The exponents that
            set the steps are multiplied by it.
        averaged: The first and the last time between which the coefficients are averaged over each
            step by quadrature, if there are any. The solutions that estimate the error keep to the
            same times, since Richardson's argument needs one scheme for both.
        lumped_late: Whether the lumping began only when the run was extended past a jump.
    """

    lump: bool = False
    jumps: Sequence[float] = ()
    crowding: Sequence[Sequence[float]] = ()
    slope: float = 1.0
    averaged: Sequence[float] = ()
    lumped_late: bool = False

    def exponent(self, kernel: Kernel, end: float) -> float:
        """Return the exponent for which the steps of a run to this end are graded."""
        return self.slope * mean_exponent(kernel, end)

    def nodes(self, kernel: Kernel, grid: Graded | Nodes) -> np.ndarray:
        exponent = self.exponent(kernel, grid.end)
        if isinstance(grid, Graded):
            return graded_nodes(grid, exponent, self.jumps, self.crowding)
        return np.union1d(grid.nodes(exponent), self.jumps)


def choose(species: Sequence[DataSamples], grid: Grid, method: Method, rough: bool) -> Choices:
    """Make the decisions for a run whose start is `rough`, or not. Collective."""
    kernel, timelines = slowest_kernel(species), all_timelines(species)
    choices = Choices(
        lump=_may_lump(method) and (rough or _switches(species, 0.0)),
        jumps=undeclared_jumps(timelines, grid),
        slope=min(1 - own.steepness / own.first_exponent for own in species),
    )
    if isinstance(grid, Graded) and grid.grading == "auto":
        grading = auto_grading(choices.exponent(kernel, grid.end), grid.end, grid.steps)
        times, rates = frequencies(list(timelines.values()))
        choices = replace(choices, crowding=crowding(times, rates, grid.end, grading))
    of_G = [line for own in species for line in own.of_G]
    if any(own.earliest for own in species):
        return replace(choices, averaged=[0.0, _EVER])
    if isinstance(grid, Adaptive) or not of_G:  # adaptive steps follow the data
        return choices
    nodes = choices.nodes(kernel, grid)
    bent = [trace.bent(nodes, MOST_DEVIATION) for line in of_G for trace in line.traces]
    if len(steps := np.concatenate([np.zeros(0, dtype=int), *bent])):
        return replace(choices, averaged=nodes[[steps.min(), steps.max() + 1]].tolist())
    return choices


def extended(
    choices: Choices, species: Sequence[DataSamples], method: Method, old_end: float
) -> Choices:
    """Return the decisions for a resumed run, which has not yet seen the data after `old_end`."""
    if not choices.lump and _may_lump(method) and _switches(species, old_end):
        return replace(choices, lump=True, lumped_late=True)
    return choices


def _may_lump(method: Method) -> bool:
    return method.degree == 1 and method.start != "linear"


def _switches(species: Sequence[DataSamples], since: float) -> bool:
    """Tell whether any boundary value jumps from this time on.

    With a consistent mass matrix, u would then undershoot by up to 27% while the steps are short.
    """
    lines = [
        own.timelines[field.key]
        for own in species
        for field in own.data.supplies
        if field not in own.data.loads and field.key in own.timelines
    ]
    return any((line.jumps > since * (1 - 10 * BESIDE)).any() for line in lines)


def undeclared_jumps(timelines: dict[str, Timeline], grid: Grid) -> list[float]:
    """Return the times at which the data jump, other than the grid's breakpoints. Collective.

    A jump within round-off of a node or a stop that the user gave is moved onto it.
    """
    found = np.concatenate([[], *(line.jumps for line in timelines.values())])
    given = np.array([*grid.stops, *getattr(grid, "times", ())])
    return onto(distinct(found, grid.breakpoints), given).tolist()
