"""The limits of a field at the nodes from within each cell, which differ where the field jumps.

An array of limits has a row for each cell on this rank, ghosts included, and a column for each node
of a cell. All functions are collective.
"""

import numpy as np

from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import Evaluator, chunks
from fracfp.domain.domain import owned_cells
from fracfp.space.elements import Elements

INSIDE = 1e-4  # a field is read this fraction of the way into a cell; FFCx would round 1e-6 to 0
# Extrapolates linearly to a node, from points that far in and twice as far.
FROM_INSIDE = np.array([2.0, -1.0])


def beside(field: Field, points: np.ndarray) -> Evaluator:
    """Return an evaluator of the field at two points near each node, for `FROM_INSIDE`."""
    inward = INSIDE * (points.mean(axis=0) - points)
    return Evaluator(field.mesh, field.expr, np.vstack([points + inward, points + 2 * inward]))


def limits_of(field: Field, space: Elements, t: float) -> np.ndarray:
    """Return the limits of a scalar field at time t."""
    values, (count, width) = beside(field, space.element.points), space.V.dofmap.list.shape
    field.at(t)
    with values.sharing_errors(), np.errstate(all="ignore"):
        cells = chunks(np.arange(count, dtype=np.int32))
        parts = [FROM_INSIDE @ values(some).reshape(len(some), 2, width) for some in cells]
    return np.concatenate([np.zeros((0, width)), *parts])


def node_means(space: Elements, limits: np.ndarray) -> np.ndarray:
    """Return the mean of the limits around each owned unknown. Where all are equal, it is exact."""
    dofs = space.V.dofmap.list[owned_cells(space.mesh)]

    def summed(values: np.ndarray | float) -> np.ndarray:
        return space.accumulate(lambda sums: np.add.at(sums, dofs, values))

    count, own = summed(1.0), limits[: len(dofs)]
    means = summed(own) / count
    return means + summed(own - in_cells(space, means)[: len(dofs)]) / count


def in_cells(space: Elements, values: np.ndarray) -> np.ndarray:
    """Return a nodal vector in the layout of limits."""
    return space.function(values).x.array[space.V.dofmap.list]


def jumps_in(space: Elements, limits: np.ndarray) -> np.ndarray:
    """Return how far each limit lies from the mean around its unknown."""
    return limits - in_cells(space, node_means(space, limits))
