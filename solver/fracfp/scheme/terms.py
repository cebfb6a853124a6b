"""Terms of a step that read the past, and so belong to one solution and not to the system.

A new one is a subclass of `Term`, and a line in `terms_of`. Every method is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.parallel import total
from fracfp.linear.solver import LinearSolver
from fracfp.space.discretisation import Discretisation
from fracfp.space.exchange import ExchangeWall
from fracfp.space.walls import StepData
from fracfp.time.grids import JUST_AFTER_ZERO
from fracfp.time.history import FullHistory, History


@dataclass(frozen=True)
class Span:
    """A step in time. `weight` is that of its own increment in the integral of DU."""

    t0: float
    t1: float
    constant: bool
    weight: float


@dataclass(frozen=True)
class Gain:
    """What a step adds to a term's own vector, and to the flows that it keeps."""

    vector: np.ndarray | None = None
    flows: Sequence[float] = ()


class Term:
    """One that does nothing. It may follow a `vector` of its own, with a `history` of it."""

    vector: np.ndarray
    history: History | None = None

    def amend(self, data: StepData, span: Span, U: np.ndarray) -> StepData:
        """The step's data with this term in them."""
        return data

    def follow(self, data: StepData, span: Span, memory: np.ndarray, W: np.ndarray) -> Gain:
        """Its own step, once U's is known. Changes nothing."""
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


class Decay(Term):
    """−k u. Over a step U has the integral τ (Uⁿ⁻¹ + Wⁿ/2), or τ Uⁿ if the step is constant."""

    def __init__(self, system: Discretisation) -> None:
        self._system, self._rate = system, system.data.problem.decay

    def amend(self, data: StepData, span: Span, U: np.ndarray) -> StepData:
        k_tau, M = self._rate * (span.t1 - span.t0), self._system.M
        decayed = k_tau if span.constant else k_tau / 2
        data = data.with_load(self._system.removal, -k_tau * (M @ U))
        return replace(data, M=(1 + decayed) * M, decayed=decayed)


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
        return data.with_load(self._wall, self._wall.inflow(data) @ integral)

    def follow(self, data: StepData, span: Span, memory: np.ndarray, W: np.ndarray) -> Gain:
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
        self._moved: dict[Matrix, tuple[int, Matrix]] = {}
        if not system.data.conserves:
            self._start(np.zeros(system.space.size), like.like())
            dim = system.space.mesh.topology.dim
            self._solver = LinearSolver(system.mass, system.fixed, dim, {})

    def follow(self, data: StepData, span: Span, memory: np.ndarray, W: np.ndarray) -> Gain:
        system = self._system
        jumps = Operator((-c, self._times_offsets(A)) for c, A in data.G.terms)
        f = jumps @ (memory + span.weight * W)
        if not self.history:
            return Gain(None, [float(total(system.comm, f.sum()))])
        f -= system.data.problem.decay * (span.t1 - span.t0) * (system.M @ self.vector)
        b = f - data.G @ self.history.memory(span.t0, span.t1)
        S, zeros = data.M + span.weight * data.G, np.zeros(len(system.fixed))
        gain = self._solver.solve(S, b, zeros, self.vector)
        return Gain(gain, [float(total(system.comm, system.masses @ gain))])

    def _times_offsets(self, A: Matrix) -> Matrix:
        version, moved = self._moved.get(A) or (-1, self._system.mass.like())
        if version != A.version:
            rows, columns, values = A.mat.getValuesCSR()
            moved.mat.setValuesCSR(rows, columns, values * self._offsets)
            moved.mat.assemble()
            self._moved[A] = A.version, moved
        return moved
