"""The values of finite element functions at many points. All is collective."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfp.domain.location import locate, reference_coordinates, slack


class PointValues:
    """Evaluates functions on a mesh at fixed points, of which every rank has all.

    Attributes:
        inside: For each point, whether the mesh holds it.
    """

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        """`points` has a row of coordinates for each point."""
        self.mesh, comm = mesh, mesh.comm
        points = np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])
        cells, misses = locate(mesh, points)
        comm.Allreduce(misses, least := np.empty_like(misses), MPI.MIN)
        # Of the ranks that hold a point equally well, the lowest evaluates it.
        owners = np.where(misses == least, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        self.inside = least <= slack(mesh)
        self._mine = np.flatnonzero(self.inside & (owners == comm.rank))
        self._cells = cells[self._mine]
        self._X = reference_coordinates(mesh, self._cells, points[self._mine])

    def __call__(self, V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
        """Return a row of values at the points for each row of nodal `values`, with 0 outside.

        Those are the arrays of functions in V, with their ghosts.
        """
        from scipy.sparse import csr_array  # slow to import

        found = np.zeros((len(values), len(self.inside)))
        if len(self._mine):
            basis = V.element.basix_element.tabulate(0, self._X)[0, :, :, 0]
            starts = np.arange(0, basis.size + 1, basis.shape[1])
            entries = basis.ravel(), V.dofmap.list[self._cells].ravel(), starts
            found[:, self._mine] = values @ csr_array(entries, (len(basis), values.shape[1])).T
        self.mesh.comm.Allreduce(MPI.IN_PLACE, found)
        return found
