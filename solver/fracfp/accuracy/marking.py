"""Which cells to divide. All is collective."""

import numpy as np

from fracfp.accuracy.solutions import Discrete
from fracfp.checks.resolution import Miss
from fracfp.domain.domain import Domain
from fracfp.domain.refinement import gather_by_cell

type Goal = tuple[np.ndarray, float]
"""An indicator by owned cell, and the share of its sum to divide."""

_DATA_SHARE = 0.9  # of a datum's doubt, which is cheap to find again
_TIE = 1e-6  # indicators this close are equal but for round-off, which must not decide


def divides_evenly(discrete: Discrete) -> bool:
    """Only simplices can be divided one by one, and only if no periodic walls must stay matched."""
    system = discrete.setup.system
    mesh = system.space.mesh
    return not mesh.ufl_cell().is_simplex or bool(system.data.period and mesh.topology.dim > 1)


def data_goals(missed: list[Miss]) -> list[Goal]:
    return [(miss.doubt, _DATA_SHARE) for miss in missed]


def cell_count(domain: Domain) -> int:
    return int(domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global)


def mark(domain: Domain, goals: list[Goal]) -> np.ndarray | None:
    """On rank 0, the fewest cells that hold each share of its indicator; with no goal, all."""
    count = cell_count(domain)
    gathered = [(gather_by_cell(domain.mesh, np.nan_to_num(v)), share) for v, share in goals]
    if domain.comm.rank:
        return None
    marked = np.full(count, not goals)
    for values, share in gathered:
        assert values is not None
        falling = np.sort(values)[::-1]
        least = falling[falling.cumsum().searchsorted(share * falling.sum()).clip(0, count - 1)]
        marked |= values >= (1 - _TIE) * least
    return marked
