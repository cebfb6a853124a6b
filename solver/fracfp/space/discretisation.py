"""The weak form, as the operators and vectors of the scheme.

M  = ⟨u, v⟩
Gⁿ = ⟨κ∇u − F̄u, ∇v⟩ + the walls' terms,      F̄ = (F(tₙ₋₁) + F(tₙ)) / 2
fⁿ = ∫ over Iₙ of ⟨f, v⟩ + the walls' loads
"""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import ufl
from ufl import dot, grad

from fracfp.base.algebra import Operator
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, largest, total
from fracfp.coefficients.timeline import Timeline
from fracfp.space.data import Data
from fracfp.space.fitted import FittedFlux
from fracfp.space.terms import MatrixTerm, VectorTerm
from fracfp.space.walls import StepData, Wall
from fracfp.time.grids import BESIDE, JUST_AFTER_ZERO

_LEAST_JUMP = 1e-6  # of the boundary values, relative to their size: less may be a steep slope
_RATE_OVER_DIAGONAL = 4  # bounds the largest eigenvalue of M⁻¹G, over the ratio of the diagonals


class Discretisation:
    """A problem on its finite elements: the system M U′ + G DU = f. Every method is collective.

    Attributes:
        masses: The integral of each basis function.
        fixed: The owned unknowns that walls give values to.
        jumps: The times at which the data are taken one-sidedly, from within each step.
    """

    def __init__(
        self,
        data: Data,
        drift: str,
        lump: bool,
        jumps: Collection[float],
        timelines: Mapping[str, Timeline],
    ) -> None:
        self.data, self.space, self.kernel, self.walls = data, data.space, data.kernel, data.walls
        self.fixed, self.jumps, self._timelines, space = (
            data.fixed,
            set(jumps),
            timelines,
            data.space,
        )
        self.comm, u, v = space.comm, space.u, space.v

        mass = space.matrix(space.integral(u * v))
        self.masses = mass @ np.ones(space.size)
        self.volume = float(total(self.comm, self.masses.sum()))
        self.width = self.volume ** (1 / space.mesh.topology.dim)
        self.fitted = FittedFlux(space, data, mass) if drift == "fitted" else None
        self.lumped = bool(self.fitted) or lump
        if self.lumped:
            mass.set_diagonal(self.masses)
        self.mass = mass
        self.M = Operator([(1.0, mass)])

        for wall in self.walls:
            wall.assemble(mass, self.lumped)
        self._terms = [term for wall in self.walls for term in wall.matrices]
        if data.drive and not self.fitted:
            self._terms.append(MatrixTerm(space, mass, data.drive, data.force, self._drift))
        steady = [self._diffusion] * (not self.fitted) + [
            form for t in self._terms for form in t.steady
        ]
        self._steady = Operator([(1.0, space.matrix(*steady, like=mass))] if steady else [])
        self._require_finite_drift()

        self._loads: dict[Wall | None, VectorTerm] = {w: w.load for w in self.walls if w.load}
        if data.source:
            self._loads[None] = VectorTerm(space, data.source, lambda f: space.integral(f * v))

    def step(self, t0: float, t1: float) -> StepData:
        after, before = self.within(t0, t1)
        loads = {key: self._integral(term, t0, t1) for key, term in self._loads.items()}
        if self.data.weak_source:
            loads[None] = self.data.weak_source.load(t0, t1)
        G, values = self.G(after, before), self.data.boundary_values(before)
        return StepData(after, before, self.M, G, sum(loads.values()), loads, values)

    def G(self, t0: float, t1: float) -> Operator:
        G = sum((term.mean(t0, t1) for term in self._terms), self._steady)
        return G + Operator([(1.0, self.fitted.mean(t0, t1))]) if self.fitted else G

    def stiffness(self) -> Operator:
        """⟨κ∇u, ∇v⟩, assembled anew."""
        return Operator([(1.0, self.space.matrix(self._diffusion, like=self.mass))])

    def boundary_jumps(self, t0: float, t1: float) -> bool:
        """Whether the boundary values jump at the start of this step."""
        if t0 == 0 or t0 not in self.jumps or not self.data.constrained:
            return False
        old, new = (self.data.boundary_values(t0 * (1 + side * BESIDE)) for side in (-1, 1))
        ends = np.concatenate(
            [old, new, self.data.boundary_values(t1), self.data.boundary_values(t0 / 2)]
        )
        jump, size = largest(self.comm, [abs(new - old).max(initial=0), abs(ends).max(initial=0)])
        return bool(jump > _LEAST_JUMP * size)

    def within(self, t0: float, t1: float) -> tuple[float, float]:
        """The ends of a step, moved just inside it where the data may jump."""
        after = t0 * (1 + BESIDE) if t0 in self.jumps else t0
        before = t1 * (1 - BESIDE) if t1 in self.jumps else t1
        middle = (t0 + t1) / 2
        return max(min(after, middle), JUST_AFTER_ZERO), max(before, middle)

    @cached_property
    def fastest_rate(self) -> float:
        """About the largest eigenvalue of M⁻¹G."""
        ratio = self.G(JUST_AFTER_ZERO, JUST_AFTER_ZERO).diagonal() / self.M.diagonal()
        return _RATE_OVER_DIAGONAL * float(largest(self.comm, abs(ratio).max(initial=0)))

    def _integral(self, load: VectorTerm, t0: float, t1: float) -> np.ndarray:
        line = self._timelines.get(load.field.key)
        return load.integral(self.kernel.exponent, t0, t1, line.knots if line else np.zeros(0))

    @property
    def _diffusion(self) -> ufl.Form:
        space = self.space
        return space.integral(dot(self.data.kappa.expr * grad(space.u), grad(space.v)))

    def _drift(self, F: ufl.classes.Expr) -> ufl.Form:
        return self.space.integral(-self.space.u * dot(F, grad(self.space.v)), extra=0)

    def _require_finite_drift(self) -> None:
        diagonal = self.G(JUST_AFTER_ZERO, JUST_AFTER_ZERO).diagonal()
        if (drive := self.data.drive) and anywhere(self.comm, not np.isfinite(diagonal).all()):
            what = "has a gradient that overflows" if self.data.potential else "is not finite"
            raise InputError(drive.key, f"{what} within some cell; write steep steps with tanh")
