"""What a microscope makes of a field: its convolution with a Gaussian point spread, at each pixel.

The convolution is an integral over the mesh, so it is as accurate beside a wall or a membrane as
anywhere else. It is computed as in a particle–mesh method. Cubic B-splines spread the values at the
quadrature points onto a regular grid, with a spacing h a little below the standard deviation σ.
That adds a variance of h²/3, and a discrete Gaussian along each axis adds the rest of σ². The error
is about 1e-3 of a jump of u.
"""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfp.domain.domain import owned_cells

_SIGMA = 1.4  # the standard deviation, in spacings of the grid
_REACH = 6  # the grid reaches this many spacings beyond the outermost pixels
_GAUSS_POINTS = 1.4  # along a cell, for each spacing of its length
_CHUNK = 50_000  # quadrature points at a time


def pixel_centres(shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """Return the coordinates of the pixels along x, y and z, in the order in which a file has them.

    `shape` counts the pages, rows and columns. The first row is at the top of y.
    """
    ends = zip(lower, upper, shape[::-1], strict=True)
    lines = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high, count in ends]
    return [line[::-1] if axis == 1 else line for axis, line in enumerate(lines)]


def grid_shape(lines: list[np.ndarray], blur: np.ndarray) -> np.ndarray:
    """Return the number of the grid's nodes along x, y and z, for pixels on these lines."""
    return np.ceil(np.array([np.ptp(line) for line in lines]) * _SIGMA / blur) + 2 * _REACH + 1


class Camera:
    """Turns functions in the space V into blurred images, with u = 0 outside the mesh."""

    def __init__(self, V: fem.FunctionSpace, lines: list[np.ndarray], blur: np.ndarray) -> None:
        """`lines` are as from `pixel_centres`, and `blur` has σ for each axis."""
        self._mesh, self._dofs, self._spacing = V.mesh, V.dofmap.list.copy(), blur / _SIGMA
        self._origin = np.array([line.min() for line in lines]) - _REACH * self._spacing
        self._shape = grid_shape(lines, blur).astype(int)
        self._gaussians = []
        for line, origin, h, count in zip(
            lines, self._origin, self._spacing, self._shape, strict=True
        ):
            distances = np.arange(count) - (line[:, None] - origin) / h
            weights = np.exp(-(distances**2) / (2 * (_SIGMA**2 - 1 / 3)))
            self._gaussians.append(weights / weights.sum(axis=1, keepdims=True))
        self._onto_grid = self._spreading(V)

    def suits(self, V: fem.FunctionSpace) -> bool:
        """Tell whether it serves for this space too. Not collective."""
        return V.mesh is self._mesh and np.array_equal(V.dofmap.list, self._dofs)

    def images(self, values: np.ndarray) -> np.ndarray:
        """Return an image for each row of nodal values, ghosts included. Collective."""
        found = []
        for u in values:
            image = (self._onto_grid @ u).reshape(self._shape[::-1])
            for gaussian in self._gaussians[::-1]:  # each product moves the first axis to the end
                image = np.tensordot(image, gaussian, axes=(0, 1))
            found.append(image)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, images := np.array(found))
        return images

    def _spreading(self, V: fem.FunctionSpace) -> Any:
        """Return the matrix that takes nodal values to this rank's share of those on the grid."""
        from scipy.sparse import coo_array, csr_array  # slow to import

        element, index = V.element.basix_element, V.dofmap.index_map
        shape = int(self._shape.prod()), index.size_local + index.num_ghosts
        blocks = [coo_array(shape)]
        for cells, X, x, weights in self._quadrature(element.degree):
            basis = element.tabulate(0, X)[0, :, :, 0] * weights[:, :, None]
            dofs = np.broadcast_to(V.dofmap.list[cells, None], basis.shape)
            nodes, shares = self._splines(x.reshape(-1, x.shape[-1]))
            factors = []
            for entries, columns, width in zip((shares, basis), (nodes, dofs), shape, strict=True):
                starts = np.arange(0, entries.size + 1, entries.shape[-1])
                stored = entries.ravel(), columns.ravel(), starts
                factors.append(csr_array(stored, (weights.size, width)))
            blocks.append((factors[0].T @ factors[1]).tocoo())
        data, rows, columns = (
            np.concatenate([getattr(block, part) for block in blocks])
            for part in ("data", "row", "col")
        )
        return csr_array((data, (rows, columns)), shape)

    def _quadrature(self, degree: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield Gauss rules that resolve the point spread, on the owned cells that meet the grid.

        Each has its cells and its reference points, and then by cell its points and its weights.
        Those two are in units of the grid's spacing, from the grid's origin.
        """
        mesh = self._mesh
        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        cells, dim = owned_cells(mesh), len(self._shape)
        nodes = (
            mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :dim] - self._origin
        ) / self._spacing
        near = ((nodes.max(axis=1) > 0) & (nodes.min(axis=1) < self._shape - 1)).all(axis=1)
        cells, nodes = cells[near], nodes[near]
        lengths = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
        counts = np.ceil(_GAUSS_POINTS * lengths + (degree + 1) / 2).astype(int)
        for count in np.unique(counts):
            points, weights = _gauss_rule(mesh, count)
            chosen, step = np.flatnonzero(counts == count), max(_CHUNK // len(points), 1)
            for first in range(0, len(points), _CHUNK):
                X, w = points[first : first + _CHUNK], weights[first : first + _CHUNK]
                table = geometry.tabulate(1, X)[..., 0]
                for some in np.split(chosen, range(step, len(chosen), step)):
                    mapped = table @ nodes[some, None]  # by cell, derivative, point and axis
                    J = mapped[:, 1:].swapaxes(1, 2)
                    sizes = np.sqrt(abs(np.linalg.det(J @ J.swapaxes(2, 3))))
                    yield cells[some], X, mapped[:, 0], w * sizes

    def _splines(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's nodes around each point, and the B-spline's value at each of them."""
        nodes, shares = np.zeros((len(x), 1), dtype=np.int64), np.ones((len(x), 1))
        for along, count in zip(x.T[::-1], self._shape[::-1], strict=True):
            near = np.floor(along).astype(np.int64)[:, None] + np.arange(-1, 3)
            d = abs(near - along[:, None])
            spline = ((2 - d) ** 3 - 4 * np.maximum(1 - d, 0) ** 3) / 6
            spline *= (near >= 0) & (near < count)
            nodes = (count * nodes[:, :, None] + near.clip(0, count - 1)[:, None]).reshape(
                len(x), -1
            )
            shares = (shares[:, :, None] * spline[:, None]).reshape(len(x), -1)
        return nodes, shares


def _gauss_rule(mesh: Mesh, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule on the reference cell, with this many points along each axis."""
    kind = basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * int(count) - 1, kind)
    return np.asarray(points), np.asarray(weights)
