"""The weak form, as the operators and vectors of the scheme.

M  = ⟨u, v⟩
Gⁿ = ⟨κ∇u − F̄u, ∇v⟩ + ⟨k̄u, v⟩ on reactive walls,     F̄ = (F(tₙ₋₁) + F(tₙ)) / 2
fⁿ = ∫ over Iₙ of ⟨f, v⟩ + ⟨q, v⟩ on walls with an influx
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import dot, grad

from fracfp.algebra import Operator
from fracfp.errors import InputError
from fracfp.parallel import anywhere, largest, total
from fracfp.space.data import Data
from fracfp.space.elements import Elements
from fracfp.space.fitted import FittedFlux
from fracfp.space.sampling import AtNodes
from fracfp.space.terms import Linear, MatrixTerm, VectorTerm

JUST_AFTER_ZERO = 1e-300


@dataclass(frozen=True)
class StepData:
    """What the data give to one step.

    `supplied` is this rank's share of 1ᵀf: first from the source, then through each part.
    `rates` maps each reactive part to the vector r with which its outflow is r · ∫Du dt.
    """

    G: Operator
    f: np.ndarray | float
    boundary_values: np.ndarray
    supplied: np.ndarray
    rates: dict[int, np.ndarray]


class Discretisation:
    """A problem on its finite elements. Every method is collective.

    `jumps` are the times at which the data are taken one-sidedly, from within each step.
    """

    def __init__(self, data: Data, space: Elements, drift: str, jumps: Collection[float]) -> None:
        self.data, self.space = data, space
        self.alpha, self.jumps = data.problem.alpha, set(jumps)
        self.comm, u, v = space.comm, space.u, space.v

        mass = space.matrix(space.integral(u * v))
        self.masses = mass @ np.ones(space.size)  # ∫ φₚ
        self.volume = float(total(self.comm, self.masses.sum()))
        self.fitted = FittedFlux(space, data, mass) if drift == "fitted" else None
        # A consistent mass matrix would turn a point mass negative on the first, short steps.
        point = data.initial is None and space.degree == 1
        self.lumped = bool(self.fitted) or point
        if self.lumped:
            mass.set_diagonal(self.masses)
        self.mass = mass
        self.M = Operator([(1.0, mass)])

        walls = {i: data.parts[i].measure(space) for i in {*data.rates, *data.influxes}}

        def load(measure: ufl.Measure) -> Linear:
            return lambda f: space.integral(f * v, measure)

        self._terms = [
            MatrixTerm(space, mass, k, k.expr, self._reaction(walls[i], u))
            for i, k in data.rates.items()
        ]
        if data.drive and not self.fitted:
            self._terms.append(MatrixTerm(space, mass, data.drive, data.force, self._drift))
        steady = sum(term.steady for term in self._terms) + (0 if self.fitted else self.diffusion)
        self._steady = Operator([] if steady == 0 else [(1.0, space.matrix(steady, mass.like()))])

        self._require_finite_drift()

        self._rates = {
            i: VectorTerm(space, k, self._reaction(walls[i], 1)) for i, k in data.rates.items()
        }
        self._loads = {
            1 + i: VectorTerm(space, q, load(walls[i])) for i, q in data.influxes.items()
        }
        if data.source:
            self._loads[0] = VectorTerm(space, data.source, load(ufl.dx))

        # Where two walls with values meet, the earlier entry holds.
        self.walls: dict[int, AtNodes] = {}
        self.fixed = np.zeros(0, dtype=np.int64)
        for i, value in data.values.items():
            dofs = np.setdiff1d(data.parts[i].dofs(space), self.fixed)
            self.walls[i] = AtNodes(value, space, dofs)
            self.fixed = np.append(self.fixed, dofs)
        self._wall_values: np.ndarray | None = None

    @property
    def diffusion(self) -> ufl.Form:
        space = self.space
        return space.integral(dot(self.data.kappa.expr * grad(space.u), grad(space.v)))

    def step(self, t0: float, t1: float) -> StepData:
        after, before = self.within(t0, t1)
        loads = {i: term.integral(self.alpha, t0, t1) for i, term in self._loads.items()}
        if self.data.weak_source:
            loads[0] = self.data.weak_source.load(t0, t1)
        supplied = np.zeros(1 + len(self.data.parts))
        supplied[list(loads)] = [load.sum() for load in loads.values()]
        rates = {i: term.mean(after, before) for i, term in self._rates.items()}
        G, values = self.G(after, before), self.boundary_values(before)
        return StepData(G, sum(loads.values()), values, supplied, rates)

    def G(self, t0: float, t1: float) -> Operator:
        G = sum((term.mean(t0, t1) for term in self._terms), self._steady)
        return G + Operator([(1.0, self.fitted.mean(t0, t1))]) if self.fitted else G

    def boundary_values(self, t: float) -> np.ndarray:
        """The values of the `fixed` unknowns."""
        if self._wall_values is None or any(w.field.varies for w in self.walls.values()):
            self._wall_values = np.concatenate([[], *(w.finite(t) for w in self.walls.values())])
        return self._wall_values

    def boundary_jumps(self, t0: float, t1: float) -> bool:
        """Whether the boundary values jump at the start of this step."""
        if t0 == 0 or t0 not in self.jumps or not self.walls:
            return False
        old, new = self.boundary_values(t0 * (1 - 1e-12)), self.boundary_values(t0 * (1 + 1e-12))
        ends = np.concatenate([old, new, self.boundary_values(t1), self.boundary_values(t0 / 2)])
        jump, size = largest(self.comm, [abs(new - old).max(initial=0), abs(ends).max(initial=0)])
        return bool(jump > 1e-6 * size)

    def within(self, t0: float, t1: float) -> tuple[float, float]:
        """The ends of a step, moved just inside it where the data may jump."""
        after = t0 * (1 + 1e-12) if t0 in self.jumps else t0
        before = t1 * (1 - 1e-12) if t1 in self.jumps else t1
        middle = (t0 + t1) / 2
        return max(min(after, middle), JUST_AFTER_ZERO), max(before, middle)

    def fastest_rate(self) -> float:
        """About the largest eigenvalue of M⁻¹G."""
        ratio = self.G(JUST_AFTER_ZERO, JUST_AFTER_ZERO).diagonal() / self.M.diagonal()
        return 4 * float(largest(self.comm, abs(ratio).max(initial=0)))

    def _require_finite_drift(self) -> None:
        diagonal = self.G(JUST_AFTER_ZERO, JUST_AFTER_ZERO).diagonal()
        if (drive := self.data.drive) and anywhere(self.comm, not np.isfinite(diagonal).all()):
            what = "has a gradient that overflows" if self.data.potential else "is not finite"
            raise InputError(drive.key, f"{what} within some cell; write steep steps with tanh")

    def _drift(self, F: ufl.classes.Expr) -> ufl.Form:
        return self.space.integral(-self.space.u * dot(F, grad(self.space.v)), extra=0)

    def _reaction(self, wall: ufl.Measure, u: ufl.Argument | int) -> Linear:
        space = self.space
        if self.lumped and space.mesh.topology.dim > 1:
            wall = wall(domain=space.mesh, scheme="vertex", degree=1)
        else:
            wall = wall(domain=space.mesh, degree=2 * space.degree + 2)
        return lambda k: k * u * space.v * wall
