"""Exponential fitting: the edge-averaged element of Xu and Zikatanov.

Along an edge from node i to node j, with δ = ∫ κ⁻¹F · dl and B(δ) = δ / (e^δ − 1), the flux is

    −Kᵢⱼ (B(−δ) uᵢ − B(δ) uⱼ),

where K is the stiffness matrix. It vanishes exactly when uⱼ / uᵢ = e^δ, and it makes G an
M-matrix wherever Kᵢⱼ ≤ 0.
"""

from itertools import combinations

import basix
import numpy as np
import ufl
from petsc4py import PETSc

from fracfp.base.algebra import Matrix
from fracfp.base.errors import InputError
from fracfp.coefficients.sampling import Evaluator, chunks, require_finite_values
from fracfp.domain.domain import owned_cells
from fracfp.space.data import Data
from fracfp.space.elements import Elements


class FittedFlux:
    """The matrix of diffusion and drift together. Every method is collective."""

    def __init__(self, space: Elements, data: Data, like: Matrix) -> None:
        mesh, dim = space.mesh, space.mesh.topology.dim
        if space.element.dim != dim + 1 or mesh.geometry.cmaps[0].degree != 1:
            raise InputError(
                "drift",
                '"fitted" needs degree 1 on straight intervals, triangles or tetrahedra; '
                'change the mesh or the degree, or use "galerkin"',
            )
        self._space, self._drive, self._matrix = space, data.drive, like.like()
        self._cells = owned_cells(mesh)
        self._i, self._j = np.array(list(combinations(range(dim + 1), 2))).T
        vertices = basix.geometry(mesh.basix_cell())
        start, along = vertices[self._i], vertices[self._j] - vertices[self._i]
        kappa, J = data.kappa.expr, ufl.Jacobian(mesh)

        # In reference coordinates the hat functions have constant gradients.
        K = ufl.JacobianInverse(mesh)
        metric = K * kappa * K.T * abs(ufl.JacobianDeterminant(mesh))
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2)
        hats = space.element.tabulate(1, points[:1])[1:, 0, :, 0].T
        pairs = np.einsum("q,ea,eb->qabe", -weights, hats[self._i], hats[self._j])
        self._conductance = self._by_edge(Evaluator(mesh, metric, points), pairs)

        self._by_potential = data.potential is not None and not kappa.ufl_shape
        s, w = np.polynomial.legendre.leggauss(3)
        points = (start[:, None] + (1 + s[:, None]) / 2 * along[:, None]).reshape(-1, dim)
        mean = np.kron(np.eye(len(along)), w[:, None] / 2)  # over each edge's points
        if data.potential and self._by_potential:
            resistance = self._by_edge(Evaluator(mesh, 1 / kappa, points), mean)
            self._scale, self._field = resistance, Evaluator(mesh, data.potential.expr, vertices)
            self._edges = np.eye(dim + 1)[:, self._i] - np.eye(dim + 1)[:, self._j]
        elif data.force is not None:
            pull = J.T * ((ufl.inv(kappa) if kappa.ufl_shape else 1 / kappa) * data.force)
            self._scale, self._field = np.ones(1), Evaluator(mesh, pull, points)
            self._edges = np.einsum("pe,ea->pae", mean, along)
        self._held: tuple[float, np.ndarray] | None = None

    def mean(self, t0: float, t1: float) -> Matrix:
        """The matrix for the mean of the force at two times."""
        if self._matrix.version == 0 or (self._drive and self._drive.varies):
            delta = (self.delta(t0) + self.delta(t1)) / 2
            self._assemble(self._matrix, _bernoulli(-delta), _bernoulli(delta))
        return self._matrix

    def delta(self, t: float) -> np.ndarray:
        """δ by cell and edge."""
        if self._drive is None:
            return np.zeros_like(self._conductance)
        if self._held is None or (self._drive.varies and self._held[0] != t):
            self._drive.at(t)
            delta = self._scale * self._by_edge(self._field, self._edges)
            self._held = t, require_finite_values(self._drive, delta, t)
        return self._held[1]

    def stiffness(self) -> Matrix:
        """The matrix with no force."""
        ones = np.ones_like(self._conductance)
        return self._assemble(self._matrix.like(), ones, ones)

    def divergence(self) -> np.ndarray:
        """The vector K φ, if δ at t = 0 is the difference of a potential φ along each edge."""
        flux, dofs = self._conductance * self.delta(0), self._space.V.dofmap.list[self._cells]

        def add(values: np.ndarray) -> None:
            np.add.at(values, dofs[:, self._j], flux)
            np.add.at(values, dofs[:, self._i], -flux)

        return self._space.accumulate(add)

    def mismatch(self, phi: np.ndarray) -> np.ndarray:
        """By how much δ at t = 0 differs from φⱼ − φᵢ, by cell and edge."""
        at_nodes = self._space.function(phi).x.array[self._space.V.dofmap.list[self._cells]]
        return self.delta(0) - (at_nodes[:, self._j] - at_nodes[:, self._i])

    def _by_edge(self, values: Evaluator, weights: np.ndarray) -> np.ndarray:
        weights = weights.reshape(-1, len(self._i))
        parts = [values(cells).reshape(len(cells), -1) @ weights for cells in chunks(self._cells)]
        return np.concatenate([weights[:0], *parts])

    def _assemble(self, matrix: Matrix, forward: np.ndarray, backward: np.ndarray) -> Matrix:
        matrix.mat.zeroEntries()
        for cells in chunks(self._cells):
            dofs = self._space.V.dofmap.list[cells].astype(PETSc.IntType)
            count = dofs.shape[1]
            local = np.zeros((len(cells), count, count))
            local[:, self._j, self._i] = -self._conductance[cells] * forward[cells]
            local[:, self._i, self._j] = -self._conductance[cells] * backward[cells]
            local[:, range(count), range(count)] = -local.sum(axis=1)
            matrix.mat.setValuesLocalRCV(dofs, dofs, local.reshape(len(cells), -1), addv=True)
        matrix.mat.assemble()
        matrix.changed()
        return matrix


def _bernoulli(delta: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(delta == 0, 1, delta / np.expm1(delta))
