"""The weak form, as the matrices and vectors of the system M U′ + G DU = f.

For step n, from tₙ₋₁ to tₙ, they are

    M  = ⟨u, v⟩
    Gⁿ = ⟨κ̄ ∇u − F̄ u, ∇v⟩ + the terms of the Robin walls and the sink
    fⁿ = the integral over the step of ⟨f, v⟩ + the terms of the Neumann walls

A bar is the mean of the values at the two ends of the step.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc
from ufl import dot, grad

from fracfp.base.algebra import Load, Operator
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, largest, total
from fracfp.coefficients.fields import Field
from fracfp.coefficients.timeline import Timeline
from fracfp.domain.measures import volume
from fracfp.linear.balance import MASS, SOURCE, MassBalance
from fracfp.space.data import Data
from fracfp.space.points import basis_at
from fracfp.space.prolongation import Prolongation
from fracfp.space.removal import LumpedSink, Removal
from fracfp.space.scharfetter_gummel import ScharfetterGummel
from fracfp.space.terms import Assembly, MatrixTerm, PointTerm, VectorTerm
from fracfp.space.walls import Wall
from fracfp.time.grids import BESIDE, JUST_AFTER_ZERO

# A smaller relative change of the boundary values may be a steep slope, and no jump.
_LEAST_JUMP = 1e-6
_RATE_OVER_DIAGONAL = 4  # the eigenvalues of M⁻¹G are at most about this × max diag(G) / diag(M)


class StepData(NamedTuple):
    """The system of one step.

    `start` and `end` are the ends of the step, each moved just inside it if the data jump there.
    `boundary_values` are the Dirichlet values at its end.
    """

    start: float
    end: float
    M: Operator
    G: Operator
    f: Load
    boundary_values: np.ndarray


class Discretisation:
    """A problem on its finite elements. All methods are collective.

    Attributes:
        masses: The integral of each basis function, so that ∫u = masses · U.
        volume, width: The measure of the domain, and the edge of a cube of that measure.
        scharfetter_gummel: The matrix of diffusion and drift, if exponential fitting is used.
        outlets: All that can take mass out: the walls, and then the `removal` if there is one.
        flows: The names of the totals that a run keeps: the mass from the source, the mass through
            each outlet, and the displacement along each periodic axis.
        fixed: The owned unknowns that have Dirichlet values.
        jumps: The times at which the data may jump, and the end of the run.
    """

    def __init__(
        self,
        data: Data,
        prolongation: Prolongation,
        drift: str,
        lump: bool,
        jumps: Collection[float],
        timelines: Mapping[str, Timeline],
        horizon: float,
    ) -> None:
        """Up to the time `horizon`, matrices may be interpolated in t (see `reassembly.py`)."""
        self.data, self.space, self.kernel, self.walls = data, data.space, data.kernel, data.walls
        self.prolongation, self.fixed, self.jumps, self._timelines = (
            prolongation,
            data.fixed,
            set(jumps),
            timelines,
        )
        space, self.comm = data.space, data.space.comm

        mass = space.matrix(space.integral(space.u * space.v))
        self.masses = mass @ np.ones(space.size)
        self.volume = float(total(self.comm, self.masses.sum()))
        extent = volume(data.problem.domain) if space.symmetry else self.volume
        self.width = extent ** (1 / space.dim)
        self.scharfetter_gummel = None
        if prolongation.factors is not None:
            self.masses = prolongation.transpose(
                prolongation.target.vector(prolongation.target.integral(prolongation.target.v))
            )
        if drift == "fitted" or prolongation.factors is not None:
            self.scharfetter_gummel = ScharfetterGummel(space, data, mass, prolongation.factors)
        self.lumped = bool(self.scharfetter_gummel) or lump
        if self.lumped:
            mass.set_diagonal(self.masses)
        self.mass, mass.origins = mass, {MASS: self.masses}
        self.M = Operator([(1.0, mass)])

        assembly = Assembly(mass, self.lumped, prolongation, data.drive, data.force, horizon)
        for wall in self.walls:
            wall.assemble(assembly)
        self.removal = None
        if data.sink or data.problem.decay:
            self.removal = Removal(space, data.sink, assembly)
        self.outlets: list[Wall | Removal] = [*self.walls, *filter(None, [self.removal])]
        rows = {w.origin: w.fixed for w in self.walls if anywhere(self.comm, w.fixed.size)}
        self.balance = MassBalance(self.comm, [o.origin for o in self.outlets], rows, self.masses)
        self.flows = [SOURCE, *(outlet.origin for outlet in self.outlets)]
        self.flows += [f"displacement_{'xyz'[axis]}" for axis in data.axes]
        terms = [term for outlet in self.outlets for term in outlet.matrices]
        if not self.scharfetter_gummel:
            parts = (
                (data.kappa, data.kappa.expr, self._diffusion),
                (data.drive, data.force, self._drift),
            )
            terms += [
                MatrixTerm(space, mass, f, e, form, horizon=horizon) for f, e, form in parts if f
            ]
        self._steady = self._summed(terms)
        self._terms = [term for term in terms if term.unsteady]
        self._require_finite_drift()

        self._loads = [wall.load for wall in self.walls if wall.load]
        self._loads += [self._source(*source) for source in data.sources.items()]

    def step(self, t0: float, t1: float) -> StepData:
        (start, end), f = self.within(t0, t1), Load([], [])
        for term in self._loads:
            f += self._integral(term, t0, t1)
        if self.data.weak_source:
            f += Load.of(self.data.weak_source.load(t0, t1), SOURCE)
        G, values = self.G(start, end), self.data.boundary_values(end)
        return StepData(start, end, self.M, G, f, values)

    def precompute(self, nodes: np.ndarray) -> None:
        """Evaluate the factors of t at these nodes in one call, which is quicker than
        step by step.
        """
        for term in self._terms:
            term.precompute(nodes)

    def preassembled_until(self, t: float) -> float:
        """Return the time up to which steps from t meet no jump of the data, and need
        no assembly.
        """
        jump = min(time for time in self.jumps if time > t)
        return max(t, min([jump, *(term.until for term in (*self._terms, *self._loads))]))

    def G(self, t0: float, t1: float) -> Operator:
        """Return the mean of G at two times."""
        G = self._steady
        for term in self._terms:
            G += term.mean(t0, t1)
        return (
            G + Operator([(1.0, self.scharfetter_gummel.mean(t0, t1))])
            if self.scharfetter_gummel
            else G
        )

    def stiffness(self) -> Operator:
        """Assemble the diffusion matrix ⟨κ∇u, ∇v⟩ at t = 0."""
        self.data.kappa.at(0)
        form = self._diffusion(self.data.kappa.expr)
        return Operator([(1.0, self.space.matrix(form, like=self.mass))])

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

    @cached_property
    def fastest_rate(self) -> float:
        """An estimate of the largest eigenvalue of M⁻¹G, at the start and, if κ varies,
        at the end.
        """
        times = [JUST_AFTER_ZERO, *[max(self.jumps)] * self.data.kappa.varies]
        ratio = max(abs(self.G(t, t).diagonal() / self.M.diagonal()).max(initial=0) for t in times)
        return _RATE_OVER_DIAGONAL * float(largest(self.comm, max(ratio, np.finfo(float).tiny)))

    def _summed(self, terms: Sequence[MatrixTerm | LumpedSink]) -> Operator:
        """Assemble the steady parts of the terms into one matrix, to save a product for each.

        The matrix keeps the column sums of each outlet's part, which the mass balance needs.
        """
        if not any(term.steady for term in terms):
            return Operator([])
        steady, ones = self.mass.like(), np.ones(self.space.size)
        for term in (term for term in terms if term.steady):
            part = self.space.matrix(*term.steady, like=self.mass)
            steady.origins |= {origin: part.apply(ones, transpose=True) for origin in term.origins}
            steady.mat.axpy(1.0, part.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            part.mat.destroy()
        return Operator([(1.0, steady)])

    def _source(self, field: Field, point: Sequence[float] | None) -> VectorTerm:
        space = self.space
        if point is None:
            return VectorTerm(space, field, lambda f: space.integral(f * space.v), origin=SOURCE)
        basis = basis_at(space, point, field.key.removesuffix("rate") + "point")
        return PointTerm(space, field, basis, self.volume, SOURCE)

    def _integral(self, load: VectorTerm, t0: float, t1: float) -> Load:
        line = self._timelines.get(load.field.key)
        return load.integral(self.kernel.exponent, t0, t1, line.knots if line else np.zeros(0))

    def _diffusion(self, kappa: ufl.classes.Expr) -> ufl.Form:
        space = self.space
        return space.integral(dot(kappa * grad(space.u), grad(space.v)))

    def _drift(self, F: ufl.classes.Expr) -> ufl.Form:
        return self.space.integral(-self.space.u * dot(F, grad(self.space.v)), extra=0)

    def _require_finite_drift(self) -> None:
        diagonal = self.G(JUST_AFTER_ZERO, JUST_AFTER_ZERO).diagonal()
        if (drive := self.data.drive) and anywhere(self.comm, not np.isfinite(diagonal).all()):
            what = "has a gradient that overflows" if self.data.landscape else "is not finite"
            raise InputError(drive.key, f"{what} within some cell; write steep steps with tanh")
