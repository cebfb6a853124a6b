"""Error indicators that tell which cells to refine. All methods are collective.

They are built from a solution on the mesh and one on that mesh with every edge halved. The
hierarchical surplus of a cell is the finer solution minus its interpolant in the cell's own
polynomials. It estimates the local interpolation error, and so locates the L2 error of u.

The error of an observable can come from elsewhere. The mass that crosses a barrier, for example,
is decided where u is smallest. So for an observable w · U the indicator is a dual-weighted residual
(Becker and Rannacher, Acta Numerica 10, 2001). The dual solution z is that of one long constant
step, (M + b G)ᵀ z = w. By Galerkin orthogonality, a cell K of size h then contributes about

    |K| (κ / h² + 1 / b) × surplus of u × surplus of z.
"""

import numpy as np
from dolfinx import fem

from fracfp.accuracy.solutions import Solution
from fracfp.base.algebra import Matrix, Operator
from fracfp.base.errors import SolverError
from fracfp.base.parallel import extremes, total
from fracfp.coefficients.transfer import Transfer, may_jump_in
from fracfp.domain.domain import owned_cells
from fracfp.domain.measures import cell_sizes
from fracfp.scheme.solves import solve_once
from fracfp.space.elements import Elements
from fracfp.space.symmetry import weight_at
from fracfp.stepping.observed import positions

_CURVATURE = 0.1  # z is given a curvature of at least this × its slope / the domain's width
_DUAL_TOLERANCE = 1e-8  # of the solve for z, whose surplus needs only a few digits
_STEADY = 100  # for a steady state, b is this many diffusion times across the domain


class Indicators:
    """Computes a species' indicators for the owned cells of `base`, from snapshots of `finer`."""

    def __init__(self, base: Solution, finer: Solution, change: np.ndarray, species: int) -> None:
        """`change` is the U of `finer` minus that of `base`."""
        self._finer, self._error, self._species = finer, change, species
        system, self._system = (run.discrete.system.species[species] for run in (base, finer))
        space, mesh, cells = system.space, system.space.mesh, owned_cells(system.space.mesh)

        # The finer solution is read at the nodes of an element of twice the degree, which are the
        # finer mesh's nodes. The matrix I − (interpolate, then evaluate) then gives the surplus.
        u_jumps = may_jump_in(system.prolongation.target.V)
        V = fem.functionspace(mesh, ("DG", 2 * space.degree)) if u_jumps else None
        V = Elements(mesh, 2 * space.degree, V=V).V
        self._transfer, self._dofs = Transfer(self._system.space.mesh, V), V.dofmap.list[cells]
        interpolate = V.element.basix_element.tabulate(0, space.element.points)[0, :, :, 0]
        evaluate = space.element.tabulate(0, V.element.interpolation_points)[0, :, :, 0]
        self._to_surplus = (np.eye(len(evaluate)) - evaluate @ interpolate).T

        radii = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], 0].mean(axis=1)
        self._volumes = cell_sizes(mesh) * weight_at(radii, space.symmetry)
        self._h, self._width = mesh.h(space.dim, cells), system.width
        self._kappa, function = system.samples.kappa, self._system.prolongation.function
        self._surpluses = {
            n: self._surplus(function(self._own(U)))[0] for n, U in finer.snapshots.items()
        }

    def of_u(self) -> tuple[np.ndarray, int]:
        """Return the indicator for the L2 error of u at the end, and the power of it that it sums
        to.

        If interpolation explains a good part of that error, the indicator is the squared surplus.
        Otherwise the nodal values themselves are wrong, and the dual problem finds the cause.
        """
        finer, system = self._finer, self._system
        local = self._volumes * self._surpluses[finer.steps] ** 2
        if total(system.comm, local.sum()) > finer.norm(self._error)[self._species] ** 2 / 4:
            return local, 2
        return self.of_observable(system.M @ self._own(self._error), finer.steps), 1

    def of_observable(self, w: np.ndarray | None, node: int) -> np.ndarray:
        """Return the indicator for w · U at this time node. If w is None, M U stands in for it."""
        finer, system = self._finer, self._system
        numbers = sorted(self._surpluses)
        numbers = numbers[: np.searchsorted(numbers, node) + 1]
        if finer.steps:
            t = float(finer.t[node])
            b = system.kernel.own_weight(float(finer.t[max(node, 1)]), constant=True)
            durations = np.diff(system.kernel.operational_time(finer.t[numbers]), prepend=0)
            S = (1 + system.data.decay * t) * system.M + b * system.typical_G(t)
        else:
            b = _STEADY * self._width**2 / (extremes(system.comm, self._kappa)[0] or 1)
            decay = system.data.decay / (system.kernel.limit or 1)  # as G is to K(∞) G
            durations, S = np.ones(1), (1 + decay * b) * system.M + b * system.typical_G(1.0)

        # The surplus of u is averaged over the run up to that node, relative to ∫|u| at each time.
        assert finer.scales is not None
        masses = finer.scales[numbers, positions(finer.discrete.observables, "mass")[self._species]]
        weights = durations / np.maximum(masses, np.finfo(float).tiny)
        of_u = weights @ np.array([self._surpluses[n] for n in numbers])

        summed = system.mass.like().mat
        S.sum_into(summed)
        adjoint = Operator([(1.0, Matrix(summed.transpose()))])
        try:
            load = system.M @ self._own(finer.U) if w is None else w
            z = solve_once(system, adjoint, load, system.fixed, tolerance=_DUAL_TOLERANCE)
            of_z, variation = self._surplus(system.space.function(z))
            of_z += _CURVATURE * variation * self._h / self._width  # a linear z has no surplus
        except SolverError:
            of_z = self._h**2
        return (
            self._volumes * (self._kappa / self._h**2 + system.samples.capacity / b) * of_u * of_z
        )

    def _own(self, U: np.ndarray) -> np.ndarray:
        return self._finer.discrete.system.split(U)[self._species]

    def _surplus(self, u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each cell, the root mean square of the surplus, and max u − min u."""
        values = self._transfer(u).x.array[self._dofs]
        return np.sqrt(((values @ self._to_surplus) ** 2).mean(axis=1)), np.ptp(values, axis=1)
