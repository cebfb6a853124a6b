"""The weak form, as the matrices and vectors of the system M U′ + G DU = f.

For step n, from tₙ₋₁ to tₙ, they are

    M  = ⟨θ u, v⟩
    Gⁿ = ⟨κ̄ ∇u − F̄ u, ∇v⟩ + the terms of the Robin walls, the membranes and the sink
    fⁿ = the integral over the step of ⟨f, v⟩ + the terms of the Neumann walls

A bar is a mean over the step. It is that of the values at the two ends, as in the paper, wherever
those stand for the step. Elsewhere it is found by quadrature, under the weight t^(α−1) that Du has
near t = 0. The Caputo form reads the coefficients at the end of the step instead, except
close to a singularity at t = 0, where it takes their plain mean.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.classes import Expr

from fracfp.base.algebra import ColumnMasks, Load, Matrix, Operator
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, largest, total
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sequences import GOLDEN
from fracfp.domain.measures import volume
from fracfp.linear.balance import MASS, REACTED, REMOVED, SOURCE, MassBalance
from fracfp.space.data import Data
from fracfp.space.elements import Elements, diffusion, drift
from fracfp.space.membranes import MembraneTerm
from fracfp.space.nonlinear import NonlinearFlux, require_solvable
from fracfp.space.points import basis_at
from fracfp.space.prolongation import CellwiseProlongation, Prolongation
from fracfp.space.samples import DataSamples
from fracfp.space.scharfetter_gummel import ScharfetterGummel
from fracfp.space.sinks import sinks
from fracfp.space.terms import (
    ASSEMBLED_POINTS,
    POINTS,
    Assembly,
    MatrixTerm,
    PointTerm,
    Term,
    VectorTerm,
)
from fracfp.time.grids import BESIDE, JUST_AFTER_ZERO
from fracfp.time.quadrature import Mean, edges_of, step_rule

# A smaller relative change of the boundary values may be a steep slope, and no jump.
_LEAST_JUMP = 1e-6
_STEEP = 1.5  # over a step that multiplies t by this, t^−β is up to 3% from its chord
_RATE_OVER_DIAGONAL = 4  # the eigenvalues of M⁻¹G are at most about this × max diag(G) / diag(M)
# The most panels in a step's quadrature of G; there are fewer if each point costs an assembly.
_PANELS, _ASSEMBLED_PANELS = 50_000, 8


class StepData(NamedTuple):
    """The system of one step.

    `rule` gives the means of the coefficients. `end` is the end of the step, moved just inside it
    if the data jump there, and `boundary_values` are the Dirichlet values at that time. Only the
    Caputo form needs the first `moment` of the load over the step, and the terms `N` that depend on
    the solution: at the start of the step before that is solved, and afterwards at its end.
    """

    rule: Mean
    end: float
    M: Operator
    G: Operator
    f: Load
    boundary_values: np.ndarray
    moment: Load
    N: Load = Load([], [])


class Discretisation:
    """A problem on its finite elements. All methods are collective.

    Attributes:
        masses: The integral of θ times each basis function, so that ∫θu = masses · U.
        volume, width: ∫θ, and the edge of a cube of the domain's measure.
        plain_M: The mass matrix without θ, for what is given per unit of the whole volume.
        capacity: θ at each node, as the ratio of those two matrices' diagonals; or 1.
        scharfetter_gummel: The matrix of diffusion and drift, if exponential fitting is used.
        fitted_jump: Whether that is so and the energy jumps.
        outlets: The names of all that can take mass out: the walls, the sink and the decay
            together, and the reactions.
        flows: The names of the totals that a run keeps: the mass from the source, the mass through
            each outlet, and the displacement along each periodic axis.
        fixed: The owned unknowns that have Dirichlet values.
        jumps: The times at which the data may jump, and the end of the run.
        averaged: The first and the last time between which the means of the coefficients are found
            by quadrature. It is empty if the ends of each step serve.
        loads: The sources and the influxes.
        reads_nodes: Whether this is the Caputo form with a G that varies in time, or with coupled
            steps.
        nonlinear: The diffusion and drift that depend on the solution, and are left out of G.
        exponent: U may change like t^exponent at the start.
    """

    def __init__(
        self,
        data: Data,
        energy_jumps: bool,
        fitted: bool,
        lump: bool,
        jumps: set[float],
        samples: DataSamples,
        horizon: float,
    ) -> None:
        """Up to the time `horizon`, matrices may be interpolated in t (see `reassembly.py`)."""
        self.data, self.space, self.kernel, self.walls = data, data.space, data.kernel, data.walls
        self.kernels, self.fixed, self.jumps, self._ties = (
            data.kernels,
            data.fixed,
            jumps,
            data.ties,
        )
        self.samples, self._earliest = samples, max(samples.earliest, JUST_AFTER_ZERO)
        self.averaged: Sequence[float] = ()
        self.reads_nodes = data.caputo and bool(samples.of_G or data.coupled)
        require_solvable(data, fitted)
        self.exponent = data.kernel.exponent * (1 - samples.steepness / samples.first_exponent)
        space, self.comm = data.space, data.space.comm

        _held = space.pattern()  # so that it is built only once
        mass, self.masses = self._mass_matrix(data.theta)
        self.volume = float(total(self.comm, self.masses.sum()))
        extent = volume(data.problem.domain) if space.symmetry or data.capacity else self.volume
        self.width = extent ** (1 / space.dim)
        self.scharfetter_gummel = None
        # Exponential fitting also takes a jump of the energy that lies inside a cell.
        self.fitted_jump = energy_jumps and space.is_linear
        if fitted or self.fitted_jump:
            self.scharfetter_gummel = ScharfetterGummel(
                space, data, mass, energy_jumps, samples.earliest
            )
        self.prolongation = self._prolongation()
        self.lumped = bool(self.scharfetter_gummel) or lump
        self._plain = self._mass_matrix(1, mass) if data.capacity else (mass, self.masses)
        for matrix, sums in ((mass, self.masses), self._plain) if self.lumped else ():
            matrix.set_diagonal(sums)
        self.mass, mass.origins, self._booked = mass, {MASS: self.masses}, dict[str, Matrix]()
        self.M, self.plain_M = Operator([(1.0, mass)]), Operator([(1.0, self._plain[0])])
        self.capacity = mass.diagonal() / self.plain_M.diagonal() if data.capacity else 1.0

        if data.ties:
            data.ties.weigh(mass)

        by_rows = data.caputo and self.kernels.varies
        ties = None if by_rows else data.ties
        assembly = Assembly(
            mass,
            self.lumped,
            ties,
            data.levels,
            data.drive,
            data.force,
            horizon,
            data.problem.regions,
        )
        for wall in self.walls:
            wall.assemble(assembly)
        self.outlets = [origin for wall in self.walls for origin in wall.origins]
        self.outlets += [REMOVED] * bool(data.sinks or data.decay or data.deaths)
        self.outlets += [REACTED] * data.reacts
        rows = {w.origin: w.fixed for w in self.walls if anywhere(self.comm, w.fixed.size)}
        internal = [origin for wall in data.membranes for origin in wall.origins]
        self.balance = MassBalance(self.comm, self.outlets, rows, self.masses, internal)
        self.flows = [SOURCE, *self.outlets]
        self.flows += [f"displacement_{'xyz'[axis]}" for axis in data.axes]
        terms = [term for wall in self.walls for term in wall.matrices] + sinks(data, assembly)
        if not self.scharfetter_gummel:
            parts = (
                (data.kappa, data.kappa.expr, self._diffusion),
                (data.drive, data.force, self._drift),
            )
            terms += [
                MatrixTerm(space, mass, f, e, form, horizon=horizon)
                for f, e, form in parts
                if f and not f.nonlinear
            ]
        of_u = any(field and field.nonlinear for field in (data.kappa, data.drive))
        self.nonlinear = NonlinearFlux(data, mass) if of_u else None
        # The Caputo form with kernels that vary needs each outlet's own rows. So there, outlets are
        # neither summed nor tied. Nor are membranes, anywhere.
        self._apart = [t for t in terms if (t.origins and by_rows) or isinstance(t, MembraneTerm)]
        self._steady = self._summed([term for term in terms if term not in self._apart])
        self._outlets = Operator(pair for t in self._apart for pair in self._summed([t]).terms)
        self._terms = [term for term in terms if term.unsteady]
        self._require_finite_drift()
        self._penalty: np.ndarray | None = None
        self._add_penalty()

        self.loads = [wall.load for wall in self.walls if wall.load]
        self.loads += [self._source(f, point) for f, point in data.sources.items()]
        for load in self.loads:
            load.share(ties)

    def mass_of(self, origin: str) -> Operator:
        """Return the mass matrix of this term of the balance, with its products booked to that.

        Only decay acts on θu.
        """
        if origin not in self._booked:
            matrix, sums = (self.mass, self.masses) if origin == REMOVED else self._plain
            self._booked[origin] = Matrix(matrix.mat, matrix)
            self._booked[origin].origins = {origin: sums}
        return Operator([(1.0, self._booked[origin])])

    def step(self, t0: float, t1: float) -> StepData:
        rule, end = self.rule(t0, t1), self.within(t0, t1)[1]
        f = moment = Load([], [])
        for term in self.loads:
            integral, *first = self._integrals(term, t0, t1)
            f, moment = f + integral, sum(first, moment)
        if self.data.weak_source:
            f += Load.of(self.data.weak_source.load(t0, t1), SOURCE)
        return StepData(rule, end, self.M, self.G(rule), f, self.data.boundary_values(end), moment)

    def rule(self, t0: float, t1: float) -> Mean:
        """Return the rule for the means of the coefficients over a step."""
        (start, end), window = self.within(t0, t1), self.averaged
        if self.data.caputo and not self.is_steep(t0, t1):
            return Mean((start, end), (0.0, 1.0))
        if not window or t1 <= window[0] or t0 >= window[1] or start == end:
            return Mean.of_ends(start, end)
        edges, points, most = edges_of(start if t0 else 0.0, end, self._knots), POINTS, _PANELS
        if self.scharfetter_gummel or self.reassembles:
            points, most = ASSEMBLED_POINTS, _ASSEMBLED_PANELS
        edges = np.append(edges[: -1 : 1 + len(edges) // most], end)
        alpha = self.samples.first_exponent
        rule = step_rule(alpha - self.samples.power, edges, points)
        return Mean.weighted(*rule, 1.0 if self.data.caputo else alpha)

    def is_steep(self, t0: float, t1: float) -> bool:
        """Tell whether coefficients that are singular at t = 0 are far from linear over a step."""
        return self.reads_nodes and self.samples.earliest > 0 and t1 > _STEEP * t0

    def precompute(self, nodes: np.ndarray) -> None:
        """Evaluate the factors of t at these nodes in one call, which is quicker than
        step by step.
        """
        for term in self._terms:
            term.precompute(nodes)
        for load in self.loads:
            if line := self.samples.timelines.get(load.field.key):
                load.precompute(nodes, line.knots)

    @property
    def reassembles(self) -> bool:
        """Whether some matrix has to be assembled again as time goes on."""
        return any(term.until < np.inf for term in self._terms)

    def preassembled_until(self, t: float) -> float:
        """Return the time up to which steps from t meet no jump of the data, and need
        no assembly.
        """
        jump = min(time for time in self.jumps if time > t)
        return max(
            t, min([jump, *(term.until for term in self._terms), *(f.until for f in self.loads)])
        )

    def G(self, rule: Mean) -> Operator:
        """Return a mean of G over time."""
        G = self._steady + self._outlets
        for term in self._terms:
            G += term.mean(rule) if term in self._apart else self.tied(term.mean(rule))
        if self.scharfetter_gummel:
            G += self.tied(Operator([(1.0, self.scharfetter_gummel.mean(rule))]))
        return G

    def tied(self, term: Operator) -> Operator:
        """Return a term on the broken space as it acts through the ties."""
        return self._ties.tied(term) if self._ties else term

    def by_kernel(self, G: Operator) -> list[Operator]:
        """Split G by its columns, into the parts that act on the nodes of each kernel."""
        return self._masks(G) if self.kernels.varies else [G]

    def typical_G(self, t: float) -> Operator:
        """Return G at time t, including the diffusion at a typical u if κ depends on u."""
        G = self.G(Mean.at(t))
        return G + self.stiffness() if self.data.kappa.nonlinear else G

    def stiffness(self) -> Operator:
        """Assemble the diffusion matrix ⟨κ∇u, ∇v⟩ at the start, with the membranes and the ties."""
        self.data.kappa.at(self.samples.earliest)
        matrix = self.space.matrix(self._diffusion(self.data.kappa.expr), like=self.mass)
        if self._ties:
            self._ties.tie(matrix)
            if self._penalty is not None:
                self._ties.add_penalty(matrix, self._penalty)
        start = Mean.at(self._earliest)
        membranes = (term.mean(start) for wall in self.data.membranes for term in wall.matrices)
        return sum(membranes, Operator([(1.0, matrix)]))

    def boundary_jumps(self, t0: float, t1: float) -> bool:
        """Tell whether the Dirichlet values or a bath's values jump at the start of this step."""
        data = self.data
        if t0 == 0 or t0 not in self.jumps or not (data.constrained or data.baths):
            return False

        def values(t: float) -> np.ndarray:
            outside = [wall.outside_values(t)[wall.dofs] for wall in data.baths]
            return np.concatenate([data.boundary_values(t), *outside])

        old, new = (values(t0 * (1 + side * BESIDE)) for side in (-1, 1))
        ends = np.concatenate([old, new, values(t1), values(t0 / 2)])
        jump, size = largest(self.comm, [abs(new - old).max(initial=0), abs(ends).max(initial=0)])
        return bool(jump > _LEAST_JUMP * size)

    def within(self, t0: float, t1: float) -> tuple[float, float]:
        """Return the ends of a step, moved just inside it where the data may jump."""
        start = t0 * (1 + BESIDE) if t0 in self.jumps else t0
        end = t1 * (1 - BESIDE) if t1 in self.jumps else t1
        middle = (t0 + t1) / 2
        return max(min(start, middle), JUST_AFTER_ZERO), max(end, middle)

    @property
    def fastest_rate(self) -> float:
        """An estimate of the largest eigenvalue of M⁻¹G, apart from the penalty of the ties."""
        ratio = self._nodal_rates.max(initial=np.finfo(float).tiny)
        return _RATE_OVER_DIAGONAL * float(largest(self.comm, ratio))

    @cached_property
    def _nodal_rates(self) -> np.ndarray:
        """The diagonal of M⁻¹G: the larger of that at the start and, if κ varies, at the end."""
        times = [self._earliest, *[max(self.jumps)] * self.data.kappa.varies]
        return (
            np.max([abs(self.typical_G(t).diagonal()) for t in times], axis=0) / self.M.diagonal()
        )

    @cached_property
    def _masks(self) -> ColumnMasks:
        assert self.kernels.shares is not None
        return ColumnMasks(self.kernels.shares)

    def _add_penalty(self) -> None:
        if self._ties:
            # A force alone may be 0 at both ends of the run, so it is read in between too.
            later = abs(self.G(Mean.at(GOLDEN * self.samples.end)).diagonal()) / self.M.diagonal()
            self._penalty = np.maximum(self._nodal_rates, later)
            steady = self._steady.terms[0][1] if self._steady.terms else self.mass.like()
            self._steady = Operator([(1.0, self._ties.add_penalty(steady, self._penalty))])

    def _prolongation(self) -> Prolongation:
        space, data = self.space, self.data
        if self.fitted_jump and not data.name:  # u is then a discontinuous Function
            V = fem.functionspace(space.mesh, ("DG", 1))
            return CellwiseProlongation(space, Elements(space.mesh, 1, space.symmetry, V))
        return CellwiseProlongation(space, data.unjoined) if data.period else Prolongation(space)

    def _mass_matrix(
        self, theta: Expr | int, like: Matrix | None = None
    ) -> tuple[Matrix, np.ndarray]:
        """Assemble ⟨θu, v⟩, and the weights that give ∫θu."""
        space = self.space
        matrix = space.matrix(space.integral(theta * space.u * space.v), like=like)
        return matrix, matrix @ np.ones(space.size)

    def _summed(self, terms: Sequence[Term]) -> Operator:
        """Assemble the steady parts of the terms into one matrix, to save a product for each.

        The matrix keeps the column sums of each outlet's part, which the mass balance needs.
        """
        if not any(term.steady for term in terms):
            return Operator([])
        steady, ones = self.mass.like(), np.ones(self.space.size)
        sums: dict[str, np.ndarray] = {}
        for term in (term for term in terms if term.steady):
            part = self.space.matrix(*term.steady, like=self.mass)
            if self._ties and term not in self._apart:
                self._ties.tie(part)
            for origin in term.origins:
                sums[origin] = sums.get(origin, 0) + part.apply(ones, transpose=True)
            steady.mat.axpy(1.0, part.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            part.mat.destroy()
        steady.origins.update(sums)
        return Operator([(1.0, steady)])

    def _source(self, field: Field, point: Sequence[float] | None) -> VectorTerm:
        space = self.space
        if point is None:
            return VectorTerm(space, field, lambda f: space.integral(f * space.v), origin=SOURCE)
        basis = basis_at(space, point, field.key.removesuffix("rate") + "point")
        return PointTerm(space, field, basis, float(total(self.comm, self._plain[1].sum())), SOURCE)

    def _integrals(self, load: VectorTerm, t0: float, t1: float) -> list[Load]:
        line = self.samples.timelines.get(load.field.key)
        exponent = min(self.kernel.exponent, 1 - line.power) if line else 1
        knots = line.knots if line else np.zeros(0)
        return load.integrals(exponent, t0, t1, knots, with_moment=self.data.caputo)

    @cached_property
    def _knots(self) -> np.ndarray:
        """The times between which all the coefficients are smooth."""
        return np.unique(np.concatenate([[], *(line.knots for line in self.samples.of_G)]))

    def _diffusion(self, kappa: Expr) -> ufl.Form:
        return self.space.integral(diffusion(kappa, self.space.u, self.space.v))

    def _drift(self, F: Expr) -> ufl.Form:
        return self.space.integral(drift(F, self.space.u, self.space.v), extra=0)

    def _require_finite_drift(self) -> None:
        diagonal = self.G(Mean.at(self._earliest)).diagonal()
        if (drive := self.data.drive) and anywhere(self.comm, not np.isfinite(diagonal).all()):
            what = "has a gradient that overflows" if self.data.landscape else "is not finite"
            raise InputError(drive.key, f"{what} within some cell; write steep steps with tanh")
