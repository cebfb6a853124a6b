"""Choosing the cells to refine, by Dörfler marking. All functions are collective.

Given an error indicator for each cell, Dörfler marking takes the fewest cells whose indicators add
up to a given fraction θ of the total (Dörfler, SIAM J. Numer. Anal. 33, 1996).
"""

from typing import NamedTuple

import numpy as np

from fracfp.accuracy.resolution import Unresolved
from fracfp.accuracy.solutions import DiscreteProblem
from fracfp.domain.domain import Domain, cell_count
from fracfp.domain.refinement import gather_by_cell

_DATA_THETA = 0.9  # θ for unresolved data, whose features lie in few cells
_TIE = 1e-6  # indicators this close count as equal, so that round-off cannot change the mesh


class Goal(NamedTuple):
    """An error to reduce: its `indicator` for each owned cell, and Dörfler's fraction `theta`."""

    indicator: np.ndarray
    theta: float


def refines_uniformly(discrete: DiscreteProblem) -> bool:
    """Tell whether the mesh can only be refined as a whole.

    Local refinement needs simplices, and would spoil the match of periodic walls in 2D and 3D.
    """
    space, period = discrete.system.space, discrete.system.species[0].data.period
    return not space.mesh.ufl_cell().is_simplex or bool(period and space.dim > 1)


def data_goals(unresolved: list[Unresolved]) -> list[Goal]:
    return [Goal(datum.indicator, _DATA_THETA) for datum in unresolved]


def mark(domain: Domain, goals: list[Goal]) -> np.ndarray | None:
    """Return the union of the cells that each goal marks, or all cells if there are no goals.

    The result is a mask over the whole mesh on rank 0, and None on the other ranks.
    """
    count = cell_count(domain.mesh)
    gathered = [gather_by_cell(domain.mesh, np.nan_to_num(goal.indicator)) for goal in goals]
    if domain.comm.rank:
        return None
    marked = np.full(count, not goals)
    for indicator, goal in zip(gathered, goals, strict=True):
        assert indicator is not None
        descending = np.sort(indicator)[::-1]
        last = min(descending.cumsum().searchsorted(goal.theta * descending.sum()), count - 1)
        marked |= indicator >= (1 - _TIE) * descending[last]
    return marked
