"""Extra terms of the time step that depend on a solution's past, such as decay and baths.

The notation is that of `step.py`: M U′ + G DU = f, with the fractional derivative D, and W is a
step's increment of U. In a constant step, U takes its new value at the start of the step.

Terms that depend on the data alone belong to `space/discretisation.py`. The ones here read U, or
keep a vector and a history of their own, so every solution has its own set. To add one, subclass
`ExtraTerm` and list it in `terms_of` of `step.py`. All methods are collective.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracfp.linear.balance import REMOVED
from fracfp.linear.coordinates import Coordinates
from fracfp.space.discretisation import Discretisation, StepData
from fracfp.space.exchange import ExchangeWall
from fracfp.time.grids import JUST_AFTER_ZERO
from fracfp.time.history import FullHistory, History


class Interval(NamedTuple):
    """A time step from t0 to t1. Over it, the integral of DU is memory + `weight` × W."""

    t0: float
    t1: float
    constant: bool
    weight: float

    @property
    def changing(self) -> tuple[float, float]:
        """The times between which U changes. In a constant step, both are its start."""
        return self.t0, self.t0 if self.constant else self.t1


class TermIncrement(NamedTuple):
    """What a step adds to a term's own vector, and to the flows that the term computes."""

    vector: np.ndarray | None = None
    flows: ArrayLike = ()


class ExtraTerm:
    """The base class, which adds nothing. A term may evolve a nodal `vector` with a `history`."""

    vector: np.ndarray
    history: History | None = None

    def add_to(self, data: StepData, interval: Interval, U: np.ndarray) -> StepData:
        """Return the step's matrices and load with this term added. U is that at the start."""
        return data

    def solve(
        self, data: StepData, interval: Interval, DU_integral: np.ndarray, coordinates: Coordinates
    ) -> TermIncrement:
        """Compute the term's own increment from the integral of DU over the step.

        The step may still be rejected, so this must not change the term.
        """
        return TermIncrement()

    def accept(self, increment: TermIncrement, interval: Interval) -> None:
        if self.history and increment.vector is not None:
            self.vector = self.vector + increment.vector
            self.history.append(increment.vector, *interval.changing)

    def for_trial(self) -> "ExtraTerm":
        """Return the term for a look-ahead solution, whose steps must leave this one as it is."""
        return Passive(self)

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        if not self.history:
            return {}, []
        numbers, vectors = self.history.save()
        return numbers, [self.vector, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take back the saved numbers, and return the arrays for the caller to fill in place."""
        return [self.vector, *self.history.restore(numbers)] if self.history else []

    def _start(self, vector: np.ndarray, history: History) -> None:
        self.vector, self.history = vector, history
        history.append(vector, 0.0, 0.0)


class Passive(ExtraTerm):
    """Adds another term to the steps of a look-ahead solution, but never advances that term."""

    def __init__(self, term: ExtraTerm) -> None:
        self._term = term

    def add_to(self, data: StepData, interval: Interval, U: np.ndarray) -> StepData:
        return self._term.add_to(data, interval, U)


class Decay(ExtraTerm):
    """The term −k u.

    The integral of U over a step is τ (Uⁿ⁻¹ + Wⁿ/2), or τ Uⁿ if it is constant.
    """

    def __init__(self, system: Discretisation) -> None:
        self._M, self._rate = system.mass_of(REMOVED), system.data.decay

    def add_to(self, data: StepData, interval: Interval, U: np.ndarray) -> StepData:
        decay = self._rate * (interval.t1 - interval.t0) * self._M
        implicit = 1 if interval.constant else 0.5
        return data._replace(M=data.M + implicit * decay, f=data.f - decay * U)


class Bath(ExtraTerm):
    """The inflow r Dg through a Robin boundary with the rate r and the outside value g.

    The `vector` holds g, and Dg is discretised by the same L1 rule as DU. The term covers the nodes
    of the kernel with the given `number`.
    """

    history: History

    def __init__(
        self, system: Discretisation, wall: ExchangeWall, number: int, like: History
    ) -> None:
        assert wall.outside
        self._wall, self._varies, shares = wall, wall.outside.varies, system.kernels.shares
        self._kernel = system.kernels.members[number]
        self._mask = 1.0 if shares is None else shares[number]
        # A steady g has only one increment, at t = 0, which needs no compression.
        history = like.like() if self._varies else FullHistory(self._kernel, system.space.size)
        self._start(wall.outside_values(JUST_AFTER_ZERO), history)

    def add_to(self, data: StepData, interval: Interval, U: np.ndarray) -> StepData:
        t0, t1, constant, _ = interval
        integral = self.history.memory(t0, t1)
        if self._varies:
            integral += self._kernel.own_weight(t1 - t0, constant) * self._change(data)
        return data._replace(f=data.f + self._wall.inflow(data.rule, self._mask * integral))

    def solve(
        self, data: StepData, interval: Interval, DU_integral: np.ndarray, coordinates: Coordinates
    ) -> TermIncrement:
        return TermIncrement(self._change(data) if self._varies else None)

    def _change(self, data: StepData) -> np.ndarray:
        return self._wall.outside_values(data.end) - self.vector
