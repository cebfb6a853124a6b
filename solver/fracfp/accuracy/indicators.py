"""Which cells cause an error. Every function is collective.

A cell's *surplus* is how far the solution on the finer mesh leaves the polynomial that the cell
can hold. The error of U in L2 lies where that is large. The error of a column need not: mass that
crosses a barrier is decided where u is least. So for a column, the surplus of u is weighted by the
surplus of z, the column's response to a source, which solves one adjoint system.
"""

import numpy as np
from dolfinx import fem

from fracfp.accuracy.solutions import Solution
from fracfp.base.algebra import Matrix, Operator
from fracfp.base.errors import SolverError
from fracfp.base.parallel import total
from fracfp.coefficients.transfer import Transfer
from fracfp.domain.domain import owned_cells
from fracfp.domain.measures import cell_sizes
from fracfp.scheme.solves import solve_once
from fracfp.space.elements import Elements
from fracfp.space.symmetry import weight_at

_CURVATURE = 0.1  # of z's slope over the domain's width, so that a straight z still has weight
_LUMPING = 0.03  # of the product of two ranges: lumping's error, on the scale of the surpluses
_LONG = 100  # diffusion times across the domain: a step that stands for the steady state


class Indicators:
    """Shares of an error, by owned cell of the mesh of `base`."""

    def __init__(self, base: Solution, finer: Solution) -> None:
        self._finer, self._system = finer, finer.discrete.setup.system
        setup = base.discrete.setup
        space, mesh = setup.system.space, setup.system.space.mesh
        broken = setup.system.view.factors is not None
        V = fem.functionspace(mesh, ("DG", 2)) if broken else None
        lattice = Elements(mesh, 2 * space.degree, V=V)
        nodes = lattice.V.element.interpolation_points
        self._transfer = Transfer(self._system.space.mesh, lattice.V)
        self._dofs = lattice.V.dofmap.list[owned_cells(mesh)]
        onto = lattice.V.element.basix_element.tabulate(0, space.element.points)[0, :, :, 0]
        back = space.element.tabulate(0, nodes)[0, :, :, 0]
        self._beyond = (np.eye(len(back)) - back @ onto).T

        self._sizes, self._kappa = cell_sizes(mesh), setup.samples.kappa
        radii = mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh)], 0].mean(axis=1)
        self._sizes *= weight_at(radii, space.symmetry)
        self._h = mesh.h(mesh.topology.dim, owned_cells(mesh))
        self._width = setup.system.width
        self._surpluses = {
            n: self._surplus(self._system.view.function(U)) for n, U in finer.snapshots.items()
        }
        self._error = finer.difference(base)

    def of_u(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The share of U's squared error that lies within the cells; where; and where the rest,
        which is an error at the nodes, comes from."""
        finer, system = self._finer, self._system
        within = self._sizes * self._surpluses[finer.steps][0] ** 2
        share = float(total(system.comm, within.sum())) / max(finer.norm(self._error) ** 2, 1e-300)
        return min(share, 1), within, self.of_column(system.M @ self._error, finer.steps)

    def of_column(self, w: np.ndarray | None, node: int) -> np.ndarray:
        """For the column w · U at this node; with no w, for U's own size."""
        finer, system = self._finer, self._system
        numbers = sorted(self._surpluses)
        numbers = numbers[: np.searchsorted(numbers, node) + 1]
        if finer.steps:
            weight = system.kernel.own_weight(float(finer.t[max(node, 1)]), constant=True)
            spans = np.diff(system.kernel.clock(finer.t[numbers]), prepend=0)
        else:
            least = float(-system.comm.allreduce(-self._kappa.min(initial=np.inf), op=max))
            weight, spans = _LONG * self._width**2 / least, np.ones(1)
        assert finer.scales is not None
        amounts = np.maximum(finer.scales[numbers, 1], np.finfo(float).tiny)
        spans = spans / amounts
        of_u = sum(span * self._surpluses[n][0] for n, span in zip(numbers, spans, strict=True))
        change_of_u = (spans @ amounts) * self._surpluses[numbers[-1]][1] / amounts[-1]

        t = float(finer.t[node]) if finer.steps else 1.0
        S, transposed = system.M + weight * system.G(t, t), system.mass.like().mat
        S = S + system.data.problem.decay * t * system.M if finer.steps else S
        S.sum_into(transposed)
        adjoint = Operator([(1.0, Matrix(transposed.transpose()))])
        try:
            z = solve_once(system, adjoint, system.M @ finer.U if w is None else w, system.fixed)
            of_z, change = self._surplus(system.space.function(z))
            of_z += _CURVATURE * change * self._h / self._width
        except SolverError:
            of_z, change = self._h**2, 0 * self._h
        lumping = system.lumped * _LUMPING * change_of_u * change / weight
        return self._sizes * ((self._kappa / self._h**2 + 1 / weight) * of_u * of_z + lumping)

    def _surplus(self, u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        """Its root mean square in each cell, and the range of u there."""
        values = self._transfer(u).x.array[self._dofs]
        return np.sqrt(((values @ self._beyond) ** 2).mean(axis=1)), np.ptp(values, axis=1)
