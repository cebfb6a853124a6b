"""Terms of a step that read the past, and so belong to one solution and not to the system.

A new one is a subclass of `Term`, and a line in `terms_of`. Every method is collective.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracfp.base.algebra import Functionals, Matrix, Operator
from fracfp.base.parallel import total
from fracfp.linear.coordinates import Coordinates
from fracfp.linear.galerkin import Outlook
from fracfp.linear.keeper import Keeper
from fracfp.linear.solver import LinearSolver
from fracfp.space.discretisation import Discretisation, StepData
from fracfp.space.exchange import ExchangeWall
from fracfp.time.grids import JUST_AFTER_ZERO
from fracfp.time.history import FullHistory, History


class Span(NamedTuple):
    """A step in time. `weight` is that of its own increment in the integral of DU."""

    t0: float
    t1: float
    constant: bool
    weight: float


class Gain(NamedTuple):
    """What a step adds to a term's own vector, and to the flows that it keeps."""

    vector: np.ndarray | None = None
    flows: ArrayLike = ()


class Term:
    """One that does nothing. It may follow a nodal `vector` of its own, with its `history`."""

    vector: np.ndarray
    history: History | None = None

    def amend(self, data: StepData, span: Span, U: np.ndarray) -> StepData:
        """The step's data with this term in them."""
        return data

    def follow(self, data: StepData, span: Span, DU: np.ndarray, coordinates: Coordinates) -> Gain:
        """Its own step, once the integral of DU over the step is known. Changes nothing."""
        return Gain()

    def accept(self, gain: Gain, a: float, b: float) -> None:
        if self.history and gain.vector is not None:
            self.vector = self.vector + gain.vector
            self.history.append(gain.vector, a, b)

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        if not self.history:
            return {}, []
        numbers, vectors = self.history.save()
        return numbers, [self.vector, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        return [self.vector, *self.history.restore(numbers)] if self.history else []

    def _start(self, vector: np.ndarray, history: History) -> None:
        self.vector, self.history = vector, history
        history.append(vector, 0.0, 0.0)


def terms_of(system: Discretisation, like: History) -> list[Term]:
    terms: list[Term] = [Decay(system)] if system.data.problem.decay else []
    terms += [Bath(system, wall, like) for wall in system.data.baths]
    return terms + [Travel(system, axis, like) for axis in system.data.axes]


class Idle(Term):
    """Acts as another term does, and leaves that one as it is."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def amend(self, data: StepData, span: Span, U: np.ndarray) -> StepData:
        return self._term.amend(data, span, U)


class Decay(Term):
    """−k u. Over a step U has the integral τ (Uⁿ⁻¹ + Wⁿ/2), or τ Uⁿ if the step is constant."""

    def __init__(self, system: Discretisation) -> None:
        assert system.removal
        self._M, self._rate = system.removal.M, system.data.problem.decay

    def amend(self, data: StepData, span: Span, U: np.ndarray) -> StepData:
        decay = self._rate * (span.t1 - span.t0) * self._M
        return data._replace(M=data.M + (1 if span.constant else 0.5) * decay, f=data.f - decay * U)


class Bath(Term):
    """What a wall lets in: its rate times Dg. D acts on the outside value g as it does on U."""

    history: History

    def __init__(self, system: Discretisation, wall: ExchangeWall, like: History) -> None:
        assert wall.outside
        self._wall, self._varies = wall, wall.outside.varies
        history = like.like() if self._varies else FullHistory(system.kernel, system.space.size)
        self._start(wall.outside_values(JUST_AFTER_ZERO), history)

    def amend(self, data: StepData, span: Span, U: np.ndarray) -> StepData:
        integral = self.history.memory(span.t0, span.t1)
        if self._varies:
            integral += span.weight * self._change(data)
        return data._replace(f=data.f + self._wall.inflow(data.after, data.before, integral))

    def follow(self, data: StepData, span: Span, DU: np.ndarray, coordinates: Coordinates) -> Gain:
        return Gain(self._change(data) if self._varies else None)

    def _change(self, data: StepData) -> np.ndarray:
        return self._wall.outside_values(data.before) - self.vector


class Travel(Term):
    """How far the walkers have gone along an axis, unwrapped. Its flow is their sum.

    −Gᵢⱼ is a rate of jumps from node j to node i, each of length xᵢ − xⱼ. So m, the density of
    the distance gone, obeys the equation of u with the source −(Gᵢⱼ (xᵢ − xⱼ)) DU. Where no walker
    comes or goes, the sum of that source suffices.
    """

    def __init__(self, system: Discretisation, axis: int, like: History) -> None:
        assert system.data.period
        self._system, self._offsets = system, system.data.period.offsets(system.mass, axis)
        self._moved: dict[Matrix, tuple[int, Matrix, Functionals]] = {}
        if not system.data.conserves:
            self._start(np.zeros(system.space.size), like.like())
            dim = system.space.mesh.topology.dim
            solver = LinearSolver(system.mass, system.fixed, dim, {})
            self._mesh = Keeper(solver, system.ledger, Outlook()).mesh

    def follow(self, data: StepData, span: Span, DU: np.ndarray, coordinates: Coordinates) -> Gain:
        system, jumps = self._system, [(-c, *self._times_offsets(A)) for c, A in data.G.terms]
        if not self.history:
            return Gain(None, sum(c * coordinates.values(sums, DU[None]) for c, _, sums in jumps))
        decay = system.data.problem.decay * (span.t1 - span.t0) * system.M
        f = Operator((c, A) for c, A, _ in jumps) * coordinates.nodal(DU) - decay * self.vector
        b = f - data.G * self.history.memory(span.t0, span.t1)
        S, zeros = data.M + span.weight * data.G, np.zeros(len(system.fixed))
        gain = self._mesh.increment(S, b, zeros, self.vector)
        return Gain(gain, [float(total(system.comm, system.masses @ gain))])

    def _times_offsets(self, A: Matrix) -> tuple[Matrix, Functionals]:
        """And the sum of its rows."""
        held = self._moved.get(A)
        if held is None or held[0] != A.version:
            moved = held[1] if held else self._system.mass.like()
            rows, columns, values = A.mat.getValuesCSR()
            moved.mat.setValuesCSR(rows, columns, values * self._offsets)
            moved.mat.assemble()
            sums = moved.apply(np.ones(len(rows) - 1), transpose=True)
            held = self._moved[A] = A.version, moved, Functionals(1, [(0, sums)])
        return held[1:]
