"""Choosing the cells to refine, by Dörfler marking. All functions are collective.

Given an error indicator for each cell, Dörfler marking takes the fewest cells whose indicators add
up to a given fraction θ of the total (Dörfler, SIAM J. Numer. Anal. 33, 1996).

Here a cell may also be divided several times over. The indicators of its descendants are predicted
from the order of the elements, and the divisions that gain the most for each new cell are taken
until their gains add up to θ. That spreads the error evenly over the cells, and so grades the mesh
towards a corner in few rounds.
"""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracfp.accuracy.resolution import Unresolved
from fracfp.accuracy.solutions import DiscreteProblem
from fracfp.domain.domain import Domain, cell_count, owned_cells
from fracfp.domain.refinement import gather_by_cell

_DATA_THETA = 0.9  # θ for unresolved data, whose features lie in few cells
_DEEPEST = 4  # the most divisions of a cell on the word of one indicator
_TIE = 1e-6  # indicators this close count as equal, so that round-off cannot change the mesh


class Goal(NamedTuple):
    """An error to reduce.

    Attributes:
        indicator: Its share in each owned cell.
        theta: The fraction of the sum that is to go.
        left: The fraction of a cell's share that is left after one division.
    """

    indicator: np.ndarray
    theta: float
    left: float = 0.0


def refines_uniformly(discrete: DiscreteProblem) -> bool:
    """Tell whether the mesh can only be refined as a whole.

    Local refinement needs simplices, and would spoil the match of periodic walls in 2D and 3D.
    """
    space, period = discrete.system.space, discrete.system.species[0].data.period
    return not space.mesh.ufl_cell().is_simplex or bool(period and space.dim > 1)


def data_goals(unresolved: list[Unresolved]) -> list[Goal]:
    return [Goal(datum.indicator, _DATA_THETA) for datum in unresolved]


def mark(domain: Domain, goals: list[Goal]) -> np.ndarray | None:
    """Return how often to divide each cell to reach all the goals; or once, if there are none.

    The result is for the whole mesh on rank 0, and None on the other ranks.
    """
    mesh = domain.mesh
    gathered = [gather_by_cell(mesh, np.nan_to_num(goal.indicator)) for goal in goals]
    edges = gather_by_cell(mesh, _edges(mesh)) if any(goal.left for goal in goals) else None
    if domain.comm.rank:
        return None
    depths, children = np.full(cell_count(mesh), int(not goals)), 2**mesh.topology.dim
    for indicator, goal in zip(gathered, goals, strict=True):
        assert indicator is not None
        # Row k is for a cell's division number k + 1.
        k = np.arange(_DEEPEST if goal.left and indicator.any() else 1)[:, None]
        gains = (1 - goal.left) * goal.left**k * indicator
        merits = shared = gains / children**k
        if goal.left and edges is not None:
            # A cell also gains its part when a neighbour splits one of its edges.
            best, each = np.zeros(edges.max() + 1), edges.shape[1]
            np.maximum.at(best, edges, merits[0, :, None])
            shared = np.vstack([best[edges].T, merits[1:]])
            gains = np.vstack([*[gains[0] / each] * each, gains[1:]])
        order = np.argsort(-shared, axis=None)
        count = gains.flat[order].cumsum().searchsorted(goal.theta * indicator.sum())
        least = shared.flat[order[min(count, np.count_nonzero(shared) - 1)]]
        depths = np.maximum(depths, (merits >= (1 - _TIE) * least).sum(axis=0))
    return depths


def _edges(mesh: Mesh) -> np.ndarray:
    """Return the global numbers of the edges of each owned cell."""
    topology, cells = mesh.topology, owned_cells(mesh)
    topology.create_connectivity(topology.dim, 1)
    count = len(basix.topology(mesh.basix_cell())[1])
    local = topology.connectivity(topology.dim, 1).array[: len(cells) * count]
    return topology.index_map(1).local_to_global(local).reshape(-1, count)
