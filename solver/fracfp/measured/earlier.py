"""The last field of an earlier run, as a function of points. Nothing here is collective."""

from itertools import product
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from fracfp.base.errors import InputError, describe_point
from fracfp.domain.arrays import MeshArrays
from fracfp.domain.domain import cell_numbers
from fracfp.domain.lattice import lagrange
from fracfp.domain.location import locate
from fracfp.results.loading import load, named_fields

_CHUNK = 20_000  # points at a time
# A point may lie this fraction of a cell outside, as another mesh of a curved wall may.
_NEAR = 0.25


class EarlierField:
    """Evaluates the polynomial through the nodes of each cell of that run.

    Each rank holds it all.
    """

    def __init__(self, folder: Path, species: str = "") -> None:
        """A `species` takes the field of its own name, or else u."""
        stored = load(folder)
        if not len(stored.times):
            raise InputError("", f"{folder} holds no field; run it with output.frames above 0")
        self.time, self.dim = float(stored.times[-1]), stored.points.shape[1]
        self.finished = stored.summary["status"] == "done"
        fields = named_fields(stored)
        if (name := species if species in fields else "u") not in fields:
            raise InputError(
                "", f"{folder} holds only {', '.join(fields)}, and no {species or 'u'}"
            )
        self._x, self._u = stored.points, np.array(fields[name][-1])

        kind, degree = dolfinx.mesh.CellType[stored.cell_type], stored.summary.get("degree", 1)
        self._cells = stored.cells[:, dolfinx.cpp.io.perm_vtk(kind, stored.cells.shape[1])]
        self._mesh = MeshArrays(stored.cell_type, 1, self._x, self._cells).mesh(MPI.COMM_SELF)
        # A cell of a higher degree is stored as straight pieces, one after another.
        dim, count = self._mesh.topology.dim, lagrange(stored.cell_type, degree).dim
        self._pieces, simplex = degree**dim, self._mesh.ufl_cell().is_simplex
        nodes = np.sort(self._cells.reshape(len(self._cells) // self._pieces, -1))
        self._nodes = nodes[np.diff(nodes, prepend=-1) > 0].reshape(-1, count)
        self._along = np.arange(1, dim + 1) if simplex else 2 ** np.arange(dim)
        powers = np.array(list(product(range(degree + 1), repeat=dim)))
        self._powers = powers[powers.sum(axis=1) <= degree] if simplex else powers

    def __call__(self, x: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(x.T, dtype=float)
        cells = self._located(points)[0] // self._pieces
        parts = [
            self._values(points[i : i + _CHUNK, : self.dim], cells[i : i + _CHUNK])
            for i in range(0, len(points), _CHUNK)
        ]
        return np.concatenate([[], *parts])

    def require_within(self, points: np.ndarray) -> None:
        if (far := self._located(points)[1] > _NEAR).any():
            place = describe_point(points[far.argmax(), : self.dim])
            raise InputError("", f"its mesh does not reach the point {place} of this one")

    def _located(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sub-cell that holds each point or is near it, and how far outside it the point
        is.
        """
        cells, misses = locate(self._mesh, points)
        cells = cell_numbers(self._mesh)[cells]
        if (lost := misses > _NEAR).any():
            from scipy.spatial import KDTree  # slow to import

            corners = self._x[self._cells]
            distances, cells[lost] = KDTree(corners.mean(axis=1)).query(points[lost, : self.dim])
            sizes = np.linalg.norm(np.ptp(corners[cells[lost]], axis=1), axis=1)
            misses[lost] = distances / sizes - 0.5
        return cells, misses

    def _values(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        cells, which = np.unique(cells, return_inverse=True)
        corners = self._x[self._cells[cells * self._pieces]]
        origins, nodes = corners[:, :1], self._nodes[cells]
        inverse = np.linalg.pinv(corners[:, self._along] - origins)

        def monomials(local: np.ndarray) -> np.ndarray:
            return np.prod(local[..., None, :] ** self._powers, axis=-1)

        at_nodes = monomials((self._x[nodes] - origins) @ inverse)
        coefficients = np.linalg.solve(at_nodes, self._u[nodes][..., None])[which, :, 0]
        local = (points[:, None] - origins[which]) @ inverse[which]
        return (monomials(local)[:, 0] * coefficients).sum(axis=1)
