"""The kinds of wall. Each gives its own terms of the weak form, and its own outflow.

A new kind is a `Condition` for the user to state, and one subclass of `Wall` here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import ufl

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.errors import InputError
from fracfp.coefficients.fields import Field, is_zero
from fracfp.coefficients.interpolants import exactly
from fracfp.coefficients.sampling import AtNodes
from fracfp.domain.domain import Domain
from fracfp.model.boundary import Absorbing, Coefficient, Influx, Reactive, Value, ZeroFlux
from fracfp.space.elements import Elements
from fracfp.space.parts import Part
from fracfp.space.terms import Linear, MatrixTerm, VectorTerm

type Response = Callable[[np.ndarray, np.ndarray], float]
"""A linear function of a step's increment W, and of the integral of DU over the step."""


@dataclass(frozen=True)
class StepData:
    """What the data give to one step, from `after` its start to `before` its end.

    Attributes:
        f: The sum of the loads.
        loads: The load of each wall that has one, and under None that of the source.
    """

    after: float
    before: float
    M: Operator
    G: Operator
    f: np.ndarray | float
    loads: dict["Wall | None", np.ndarray]
    boundary_values: np.ndarray


class Wall:
    """A wall that reflects. It adds no term, and other kinds override what they add.

    Every method is collective.

    Attributes:
        field: Its datum, if it has one.
        supplies: Whether that datum brings in mass, so that its sign bears on the sign of u.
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
        return isinstance(self.part.condition, ZeroFlux)

    @property
    def is_load(self) -> bool:
        """Whether its datum is integrated over each step, and so may be singular at t = 0."""
        return False

    @cached_property
    def dofs(self) -> np.ndarray:
        return self.part.dofs(self._space)

    def check(self, low: float, high: float) -> None:
        """Refuse a datum of this range, if the wall cannot take it."""

    def absorbs(self, high: float) -> bool:
        """Whether it takes up mass on this rank, if its datum reaches `high`."""
        return bool(self.fixed.size)

    def fix(self, taken: np.ndarray) -> None:
        """Choose its `fixed` unknowns, from those that earlier walls have not `taken`."""

    def assemble(self, mass: Matrix, lumped: bool) -> None:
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

    def assemble(self, mass: Matrix, lumped: bool) -> None:
        if self.field:
            space, ds = self._space, self.part.measure(self._space)
            self.load = VectorTerm(space, self.field, lambda q: space.integral(q * space.v, ds))

    def outflow(self, step: StepData) -> tuple[float, None]:
        return -step.loads[self].sum() if self.load else 0.0, None


class ReactiveWall(Wall, conditions=(Reactive,)):
    """J·n = k Du, which adds ⟨k u, v⟩ to G."""

    def __init__(self, part: Part, domain: Domain, space: Elements) -> None:
        super().__init__(part, domain, space)
        assert isinstance(part.condition, Reactive)
        if not is_zero(part.condition.rate):
            self.field = self._field("reactive", part.condition.rate)

    def check(self, low: float, high: float) -> None:
        if self.field and low < 0:
            raise InputError(self.field.key, f"must not be negative, but reaches {low:.6g}")

    def absorbs(self, high: float) -> bool:
        return high > 0

    def assemble(self, mass: Matrix, lumped: bool) -> None:
        if not (rate := self.field):
            return
        space, ds = self._space, self.part.measure(self._space)
        if lumped and space.mesh.topology.dim > 1:  # a diagonal term keeps u non-negative
            ds = ds(domain=space.mesh, scheme="vertex", degree=1)
        else:
            ds = ds(domain=space.mesh, degree=2 * space.degree + 2)

        def reaction(u: ufl.Argument | int) -> Linear:
            return lambda k: exactly(k * u * space.v, ds)

        self.matrices = [MatrixTerm(space, mass, rate, rate.expr, reaction(space.u))]
        self._rates = VectorTerm(space, rate, reaction(1))

    def outflow(self, step: StepData) -> tuple[float, Response | None]:
        if not self.field:
            return 0.0, None
        rates = self._rates.mean(step.after, step.before)
        return 0.0, lambda W, integral: rates @ integral
