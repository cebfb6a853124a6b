"""The levels of geometric multigrid, for a mesh whose vertices form a lattice.

Each coarser lattice keeps every other plane of the last, and functions on it are piecewise linear.
PETSc forms the coarse matrices as Galerkin products, so no coarse mesh is ever built. Compared with
algebraic multigrid, this takes a tenth of the set-up and half the iterations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from petsc4py import PETSc

COARSEST = 500  # the most unknowns on the coarsest level of any multigrid, which is solved by LU
_ALIKE = 1.5  # an axis is coarsened if its spacing is within this factor of the finest one
_ON_PLANE = 9  # the decimals to which a position within a lattice's cell is rounded


@dataclass(frozen=True)
class Lattice:
    """Where the unknowns of a system lie.

    Attributes:
        axes: The coordinates of the mesh's vertices along each axis.
        points: The position of each node that this rank owns.
        degree: That of the elements.
        species: The number of unknowns at each node.
    """

    axes: Sequence[np.ndarray]
    points: np.ndarray
    degree: int
    species: int = 1

    def interpolations(self, comm: PETSc.Comm) -> Iterator[PETSc.Mat]:
        """Yield the interpolation onto each level from the next, the finest first. Collective."""
        axes, points = self.axes if self.degree > 1 else _coarser(self.axes), self.points
        while True:
            shape = [len(axis) for axis in axes]
            start, stop = (prod(shape) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
            yield _interpolation(comm, axes, points, stop - start, self.species)
            if self.species * prod(shape) <= COARSEST or max(shape) <= 2:
                return
            indices = np.unravel_index(np.arange(start, stop), shape)
            points = np.column_stack([axis[i] for axis, i in zip(axes, indices, strict=True)])
            axes = _coarser(axes)


def _coarser(axes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Drop every other plane. Long cells are first made cubic, which is called semi-coarsening."""
    spacings = [axis[1] - axis[0] if len(axis) > 2 else np.inf for axis in axes]
    return [
        np.union1d(axis[::2], axis[-1]) if spacing <= _ALIKE * min(spacings) else axis
        for axis, spacing in zip(axes, spacings, strict=True)
    ]


def _interpolation(
    comm: PETSc.Comm, axes: Sequence[np.ndarray], points: np.ndarray, owned: int, species: int
) -> PETSc.Mat:
    """Return the matrix that evaluates a function on a lattice at this rank's points.

    The lattice's cells are cut into simplices by Kuhn's rule. The simplex of a point then runs from
    the cell's lower corner along the axes, in the order in which the point's offsets decrease.
    """
    shape = [len(axis) for axis in axes]
    places = np.column_stack(
        [np.interp(x, axis, np.arange(len(axis))) for x, axis in zip(points.T, axes, strict=False)]
    ).round(_ON_PLANE)
    corners, strides = places.astype(np.int64), np.cumprod([1, *shape[:0:-1]])[::-1]
    order = np.argsort(corners - places, axis=1)
    offsets = np.take_along_axis(places - corners, order, axis=1)
    weights = -np.diff(offsets, prepend=1, append=0)
    columns = np.column_stack([corners @ strides, strides[order]]).cumsum(axis=1)

    weights = np.repeat(weights, species, axis=0)
    columns = (species * columns[:, None] + np.arange(species)[:, None]).reshape(weights.shape)
    used = weights > 0
    starts = np.append(0, used.sum(axis=1).cumsum()).astype(PETSc.IntType)
    sizes = (len(weights), None), (species * owned, species * prod(shape))
    entries = starts, columns[used].astype(PETSc.IntType), weights[used]
    return PETSc.Mat().createAIJ(sizes, species, csr=entries, comm=comm)
