"""The values of stored frames between their points, and between their times. Not collective."""

import logging
from itertools import product

from mpi4py import MPI

import dolfinx
import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.settings import setting
from fracfp.domain.arrays import MeshArrays
from fracfp.domain.domain import cell_numbers
from fracfp.domain.lattice import lagrange
from fracfp.domain.location import locate
from fracfp.time.grids import BESIDE
from fracfp.time.nodes import stencils

log = logging.getLogger("fracfp")

_CHUNK = 20_000  # points at a time
_SEARCHED = 0.25  # the nearest cell is sought for a point this many cell sizes outside, or more
_DOUBTFUL = 0.01  # interpolation in time is warned of if it may be off by this fraction of u


class StoredMesh:
    """Evaluates the polynomial through the nodes of each cell of a stored run."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, cell_type: str, degree: int) -> None:
        """The arguments are as for a `Stored`."""
        kind, self._x = dolfinx.mesh.CellType[cell_type], points
        self._cells = cells[:, dolfinx.cpp.io.perm_vtk(kind, cells.shape[1])]
        self.mesh = MeshArrays(cell_type, 1, self._x, self._cells).mesh(MPI.COMM_SELF)
        # A cell of a higher degree is stored as straight pieces, one after another.
        dim, count = self.mesh.topology.dim, lagrange(cell_type, degree).dim
        self._pieces, simplex = degree**dim, self.mesh.ufl_cell().is_simplex
        nodes = np.sort(self._cells.reshape(len(self._cells) // self._pieces, -1))
        self._nodes = nodes[np.diff(nodes, prepend=-1) > 0].reshape(-1, count)
        self._along = np.arange(1, dim + 1) if simplex else 2 ** np.arange(dim)
        powers = np.array(list(product(range(degree + 1), repeat=dim)))
        self._powers = powers[powers.sum(axis=1) <= degree] if simplex else powers

    def located(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sub-cell that holds each point or is near it, and how far outside it that is.

        The distance is in units of the cell's size. `points` has three columns.
        """
        cells, misses = locate(self.mesh, points)
        cells = cell_numbers(self.mesh)[cells]
        if (lost := misses > _SEARCHED).any():
            from scipy.spatial import KDTree  # slow to import

            corners, dim = self._x[self._cells], self._x.shape[1]
            distances, cells[lost] = KDTree(corners.mean(axis=1)).query(points[lost, :dim])
            sizes = np.linalg.norm(np.ptp(corners[cells[lost]], axis=1), axis=1)
            misses[lost] = distances / sizes - 0.5
        return cells, misses

    def values(self, u: np.ndarray, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return a row of values for each row of `u`, at the points in these sub-cells."""
        points, cells = points[:, : self._x.shape[1]], cells // self._pieces
        parts = [
            self._values(u, points[i : i + _CHUNK], cells[i : i + _CHUNK])
            for i in range(0, len(points), _CHUNK)
        ]
        return np.hstack([np.zeros((len(u), 0)), *parts])

    def _values(self, u: np.ndarray, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        cells, which = np.unique(cells, return_inverse=True)
        corners = self._x[self._cells[cells * self._pieces]]
        origins, nodes = corners[:, :1], self._nodes[cells]
        inverse = np.linalg.pinv(corners[:, self._along] - origins)

        def monomials(local: np.ndarray) -> np.ndarray:
            return np.prod(local[..., None, :] ** self._powers, axis=-1)

        basis = np.linalg.inv(monomials((self._x[nodes] - origins) @ inverse))
        local = (points[:, None] - origins[which]) @ inverse[which]
        weights = (monomials(local) @ basis[which])[:, 0]
        return np.array([(row[nodes[which]] * weights).sum(axis=1) for row in u])


def between_frames(
    times: np.ndarray, frames: np.ndarray, t: np.ndarray, exponent: float
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the frames to the times t, by local cubics in t^exponent.

    Also return, for each time, the largest difference from a straight line in t^exponent. That is
    an estimate of the error. It is NaN where there are too few frames to tell.
    """
    slack = BESIDE * times[-1]
    if (outside := (t < times[0] - slack) | (t > times[-1] + slack)).any():
        span = f"{times[0]:g} to {times[-1]:g}" if len(times) > 1 else f"{times[0]:g} alone"
        first = float(t[outside][0])
        remedy = f"; ask a run that lasts so long for it, by {setting('output.times', [first])}"
        reason = f"{first:g} is outside the frames, which hold {span}"
        raise InputError("t", reason + remedy * (first >= 0))
    nearest = abs(times - t[:, None]).argmin(axis=1)
    values, errors = np.array(frames[nearest]), np.zeros(len(t))
    for i in np.flatnonzero(abs(times[nearest] - t) > slack).tolist():
        [numbers], [weights] = stencils(times, times[[0, -1]], exponent, t[[i]])
        values[i] = weights @ frames[numbers]
        after = int(times.searchsorted(t[i]))
        low, high = times[after - 1 : after + 1] ** exponent
        share = (t[i] ** exponent - low) / (high - low)
        line = (1 - share) * frames[after - 1] + share * frames[after]
        errors[i] = abs(values[i] - line).max(initial=0) if len(times) > 2 else np.nan
    return values, errors


def warn_of_sparse_frames(t: np.ndarray, errors: np.ndarray, sizes: np.ndarray) -> None:
    """Warn if the `errors` of `between_frames` are large against the sizes of u."""
    if (doubtful := ~(errors <= _DOUBTFUL * sizes)).any():
        first = float(t[doubtful][0])
        log.warning(
            f"t = {first:g} lies between frames that are too far apart, so u may be over 1% off; "
            f"ask the run for it, by {setting('output.times', [first])}"
        )
