"""The kinds of wall. Each gives its own terms of the weak form, and its own outflow.

A new kind is a `Condition` for the user to state, and one subclass of `Wall`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from fracfp.base.algebra import Matrix, Operator
from fracfp.coefficients.fields import Field, is_zero
from fracfp.coefficients.sampling import AtNodes
from fracfp.domain.domain import Domain
from fracfp.model.boundary import (
    Absorbing,
    Coefficient,
    Influx,
    Periodic,
    Value,
    ZeroFlux,
)
from fracfp.space.elements import Elements
from fracfp.space.parts import Part
from fracfp.space.terms import Assembly, MatrixTerm, VectorTerm

type Response = Callable[[np.ndarray, np.ndarray], float]
"""A linear function of a step's increment W, and of the integral of DU over the step."""


@dataclass(frozen=True)
class StepData:
    """What the data give to one step, from `after` its start to `before` its end.

    Attributes:
        f: The sum of the loads.
        loads: Each load by the wall or the removal that it is from; the source's is under None.
        decayed: The share of the step's increment that decays within it. M includes it.
    """

    after: float
    before: float
    M: Operator
    G: Operator
    f: np.ndarray | float
    loads: dict[object, np.ndarray]
    boundary_values: np.ndarray
    decayed: float = 0.0

    def with_load(self, origin: object, load: np.ndarray) -> "StepData":
        return replace(self, f=self.f + load, loads=self.loads | {origin: load})


class Wall:
    """A wall that reflects. It adds no term, and other kinds override what they add.

    Every method is collective.

    Attributes:
        field: Its datum, if it has one.
        outside: The value beyond it, if that lets mass in.
        supplies: Whether its datum brings in mass, so that its sign bears on the sign of u.
        matrices: Its terms of G.
        load: Its term of f.
        fixed: The owned unknowns whose `values` it gives.
    """

    kinds: ClassVar[dict[type, type["Wall"]]] = {}

    def __init_subclass__(cls, *, conditions: tuple[type, ...]) -> None:
        Wall.kinds.update(dict.fromkeys(conditions, cls))

    def __init__(self, part: Part, domain: Domain, space: Elements) -> None:
        self.part, self._domain, self._space = part, domain, space
        self.field: Field | None = None
        self.outside: Field | None = None
        self.supplies = False
        self.matrices: list[MatrixTerm] = []
        self.load: VectorTerm | None = None
        self.fixed = np.zeros(0, dtype=np.int64)

    @staticmethod
    def of(part: Part, domain: Domain, space: Elements) -> "Wall":
        kinds = (kind for stated, kind in Wall.kinds.items() if isinstance(part.condition, stated))
        return next(kinds, Wall)(part, domain, space)

    @property
    def reflects(self) -> bool:
        """Whether the domain neither gains nor loses mass through it."""
        return isinstance(self.part.condition, ZeroFlux | Periodic)

    @property
    def is_load(self) -> bool:
        """Whether its datum is integrated over each step, and so may be singular at t = 0."""
        return False

    @cached_property
    def dofs(self) -> np.ndarray:
        return self.part.dofs(self._space)

    def check(self, low: float, high: float) -> None:
        """Refuse a datum of this range, if the wall cannot take it."""

    def absorbs(self, step: StepData) -> bool:
        """Whether it takes up mass on this rank."""
        return bool(self.fixed.size)

    def fix(self, taken: np.ndarray) -> None:
        """Choose its `fixed` unknowns, from those that earlier walls have not `taken`."""

    def assemble(self, assembly: Assembly) -> None:
        """Build its terms."""

    def values(self, t: float) -> np.ndarray:
        return np.zeros(0)

    def outflow(self, step: StepData) -> tuple[float, Response | None]:
        """This rank's share of what leaves in a step: a given part, and a part that U decides."""
        return 0.0, None

    def _field(self, word: str, datum: Coefficient) -> Field:
        key = f"boundary.{self.part.name}.{word}".rstrip(".")
        return Field(key, datum, self._domain, self._space.degree)


class ValueWall(Wall, conditions=(Value, Absorbing)):
    """u = g. The outflow is the residual of the rows that these values replace."""

    def __init__(self, part: Part, domain: Domain, space: Elements) -> None:
        super().__init__(part, domain, space)
        if isinstance(part.condition, Value):
            self.field, self.supplies = self._field("value", part.condition.value), True
        else:
            self.field = self._field("", 0.0)
        self._steady_values: np.ndarray | None = None
        self._row_sums: dict[Matrix, tuple[int, np.ndarray, np.ndarray]] = {}

    def fix(self, taken: np.ndarray) -> None:
        assert self.field
        self.fixed = np.setdiff1d(self.dofs, taken)
        self._nodes = AtNodes(self.field, self._space.V, self.fixed)

    def values(self, t: float) -> np.ndarray:
        if self._nodes.field.varies:
            return self._nodes.finite(t)
        if self._steady_values is None:
            self._steady_values = self._nodes.finite(t)
        return self._steady_values

    def outflow(self, step: StepData) -> tuple[float, Response]:
        given = step.f[self.fixed].sum() if isinstance(step.f, np.ndarray) else 0.0
        return given, lambda W, integral: -self._sum(step.M, W) - self._sum(step.G, integral)

    def _sum(self, operator: Operator, x: np.ndarray) -> float:
        """This rank's share of the sum of `operator @ x` over the wall's rows."""
        result = 0.0
        for c, A in operator.terms:
            if A not in self._row_sums or self._row_sums[A][0] != A.version:
                ones = np.zeros(len(x))
                ones[self.fixed] = 1
                row = A.apply(ones, transpose=True)
                near = np.flatnonzero(row)
                self._row_sums[A] = A.version, near, row[near]
            _, near, row = self._row_sums[A]
            result += c * (row @ x[near])
        return result


class InfluxWall(Wall, conditions=(Influx,)):
    """−J·n = q, which adds ⟨q, v⟩ to the load."""

    def __init__(self, part: Part, domain: Domain, space: Elements) -> None:
        super().__init__(part, domain, space)
        assert isinstance(part.condition, Influx)
        if not is_zero(part.condition.influx):
            self.field, self.supplies = self._field("influx", part.condition.influx), True

    @property
    def is_load(self) -> bool:
        return self.field is not None

    def assemble(self, assembly: Assembly) -> None:
        if self.field:
            space, ds = self._space, self.part.measure(self._space)
            self.load = VectorTerm(space, self.field, lambda q: space.integral(q * space.v, ds))

    def outflow(self, step: StepData) -> tuple[float, None]:
        return -step.loads[self].sum() if self.load else 0.0, None
