"""Exponential fitting for strong drift, which the user selects with drift = "fitted".

This is the edge-averaged finite element of Xu and Zikatanov (Math. Comp. 68, 1999), in which each
edge carries the Scharfetter–Gummel flux. Along the edge from node i to node j, let δ = ∫ κ⁻¹F · dl,
and let B(δ) = δ / (e^δ − 1) be the Bernoulli function. The flux from i to j is

    −Kᵢⱼ (B(−δ) uᵢ − B(δ) uⱼ),

where K is the stiffness matrix, and −Kᵢⱼ is called the conductance of the edge. The flux vanishes
exactly when uⱼ / uᵢ = e^δ. G is an M-matrix, and so keeps u non-negative, if no conductance is
negative. Where the energy jumps, each cell uses its own side of u and of δ.

As κ tends to 0, the flux tends to the upwind one. That is used for κ = 0, with K and δ of κ = 1.
"""

from itertools import combinations

import basix
import numpy as np
import ufl
from petsc4py import PETSc

from fracfp.base.algebra import Matrix
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere
from fracfp.base.settings import either
from fracfp.coefficients.sampling import Evaluator, chunks
from fracfp.domain.domain import owned_cells
from fracfp.space.data import Data
from fracfp.space.elements import Elements
from fracfp.space.limits import FROM_INSIDE, beside
from fracfp.time.quadrature import Mean


class ScharfetterGummel:
    """Assembles the matrix of diffusion and drift together. All methods are collective."""

    def __init__(self, space: Elements, data: Data, like: Matrix, jumps: bool, t: float) -> None:
        """`jumps` tells whether the energy does. κ must be finite at t.

        The conductances and δ are each a weighted sum of some expression's values at points of the
        cell. So each is stored as an `Evaluator` with its weights.
        """
        mesh, dim = space.mesh, space.dim
        if not space.is_linear:
            raise InputError(
                "drift",
                '"fitted" needs degree 1 on straight intervals, triangles or tetrahedra; '
                'change the mesh or the degree, or use "galerkin"'
                + either("", "; a disc or a ball needs curved=False"),
            )
        self._space, self._drive, self._matrix = space, data.drive, like.like()
        self._cells, self._kappa = owned_cells(mesh), data.kappa
        self._varies = data.kappa.varies or bool(data.drive and data.drive.varies)
        self._matrix.reassembled = self._varies
        self._i, self._j = np.array(list(combinations(range(dim + 1), 2))).T
        # What each edge's flow out of i, and out of j, adds to the entries of a cell's matrix.
        i, j = np.eye(dim + 1)[[self._i, self._j]]
        self._of_i, self._of_j = (
            np.einsum("er,ec->erc", a - b, a).reshape(len(a), -1) for a, b in ((i, j), (j, i))
        )
        vertices = basix.geometry(mesh.basix_cell())
        start, along = vertices[self._i], vertices[self._j] - vertices[self._i]
        kappa, J = data.kappa.expr if data.diffuses else ufl.as_ufl(1.0), ufl.Jacobian(mesh)
        self._weight = _bernoulli if data.diffuses else _upwind

        # In reference coordinates the hat functions have constant gradients.
        K = ufl.JacobianInverse(mesh)
        metric = K * kappa * K.T * abs(ufl.JacobianDeterminant(mesh)) * space.weight
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2)
        hats = space.element.tabulate(1, points[:1])[1:, 0, :, 0].T
        pairs = np.einsum("q,ea,eb->qabe", -weights, hats[self._i], hats[self._j])
        self._metric = Evaluator(mesh, metric, points), pairs

        s, w = np.polynomial.legendre.leggauss(3)
        points = (start[:, None] + (1 + s[:, None]) / 2 * along[:, None]).reshape(-1, dim)
        mean = np.kron(np.eye(len(along)), w[:, None] / 2)  # over each edge's points
        fall = np.eye(dim + 1)[:, self._i] - np.eye(dim + 1)[:, self._j]
        self._resistance: tuple[Evaluator, np.ndarray] | None = None
        if data.energy and not jumps:
            self._pull = Evaluator(mesh, data.energy.expr, vertices), fall
        elif data.energy:
            self._pull = beside(data.energy, vertices), np.kron(FROM_INSIDE[:, None], fall)
        elif data.potential and not kappa.ufl_shape:
            self._resistance = Evaluator(mesh, 1 / kappa, points), mean
            self._pull = Evaluator(mesh, data.potential.expr, vertices), fall
        elif data.force is not None:
            pull = J.T * ((ufl.inv(kappa) if kappa.ufl_shape else 1 / kappa) * data.force)
            self._pull = Evaluator(mesh, pull, points), np.einsum("pe,ea->pae", mean, along)
        self._read_kappa(t)
        self._held: tuple[float, np.ndarray] | None = None

    def mean(self, rule: Mean) -> Matrix:
        """Return the matrix for the mean of κ and the mean of the force."""
        if self._matrix.version == 0 or self._varies:
            c, delta, pull = np.zeros((3, *self._conductance.shape))
            for t, weight in zip(*rule, strict=True):
                share = weight * self.delta(t)
                c, delta = c + weight * self._conductance, delta + share
                pull += self._conductance * share
            if self._kappa.varies:
                delta = np.divide(pull, c, out=delta, where=c != 0)
            flux = c * self._weight(-delta), c * self._weight(delta)
            self._assemble(self._matrix, *flux)
        return self._matrix

    def delta(self, t: float) -> np.ndarray:
        """Return δ for each edge of each owned cell, and update the conductances to time t."""
        if self._held is None or (self._varies and self._held[0] != t):
            if self._kappa.varies:
                self._read_kappa(t)
            delta = np.zeros_like(self._conductance)
            if self._drive:
                self._drive.at(t)
                with np.errstate(all="ignore"):
                    delta = self._scale * self._by_edge(*self._pull)
            if anywhere(self._space.comm, not np.isfinite(delta).all()):
                reason = (
                    f'"fitted" needs a finite F/κ, which fails at t = {t:.6g}; where κ vanishes'
                )
                raise InputError("drift", f'{reason}, give the energy instead, or use "galerkin"')
            self._held = t, delta
        return self._held[1]

    def stiffness(self) -> Matrix:
        """Return the matrix K, which is the one for no force."""
        return self._assemble(self._matrix.like(), self._conductance, self._conductance)

    def divergence(self) -> np.ndarray:
        """Return the vector b such that K φ = b, if δ at t = 0 is φⱼ − φᵢ on every edge."""
        flux, dofs = self._conductance * self.delta(0), self._space.V.dofmap.list[self._cells]

        def add(values: np.ndarray) -> None:
            np.add.at(values, dofs[:, self._j], flux)
            np.add.at(values, dofs[:, self._i], -flux)

        return self._space.accumulate(add)

    def mismatch(self, phi: np.ndarray) -> np.ndarray:
        """Return δ at t = 0 minus φⱼ − φᵢ, for each edge of each owned cell."""
        at_nodes = self._space.function(phi).x.array[self._space.V.dofmap.list[self._cells]]
        return self.delta(0) - (at_nodes[:, self._j] - at_nodes[:, self._i])

    def _read_kappa(self, t: float) -> None:
        self._kappa.at(t)
        self._conductance = self._by_edge(*self._metric)
        with np.errstate(all="ignore"):
            self._scale = self._by_edge(*self._resistance) if self._resistance else np.ones(1)

    def _by_edge(self, values: Evaluator, weights: np.ndarray) -> np.ndarray:
        weights = weights.reshape(-1, len(self._i))
        with values.sharing_errors():
            parts = [values(some).reshape(len(some), -1) @ weights for some in chunks(self._cells)]
        return np.concatenate([weights[:0], *parts])

    def _assemble(self, matrix: Matrix, forward: np.ndarray, backward: np.ndarray) -> Matrix:
        """Along each edge, `forward` × uᵢ flows from i to j, and `backward` × uⱼ flows back."""
        matrix.mat.zeroEntries()
        for cells in chunks(self._cells):
            dofs = self._space.V.dofmap.list[cells].astype(PETSc.IntType)
            local = forward[cells] @ self._of_i + backward[cells] @ self._of_j
            matrix.mat.setValuesLocalRCV(dofs, dofs, local, addv=True)
        matrix.mat.assemble()
        matrix.changed()
        return matrix


def _upwind(delta: np.ndarray) -> np.ndarray:
    return np.maximum(-delta, 0)


def _bernoulli(delta: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(delta == 0, 1, delta / np.expm1(delta))
