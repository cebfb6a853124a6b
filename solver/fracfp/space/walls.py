"""Walls: parts of the boundary with their conditions, and the terms that each adds to the weak
form.

The mass balance derives each wall's outflow from those same terms. To add a kind of wall, add a
`Condition` to `model/boundary.py`, and a subclass of `Wall` that names it in `conditions`. The
Robin conditions are in `exchange.py`, and membranes in `membranes.py`.
"""

from functools import cached_property
from typing import ClassVar

import numpy as np

from fracfp.coefficients.fields import Field, is_zero
from fracfp.coefficients.sampling import AtNodes
from fracfp.domain.domain import Domain
from fracfp.model.boundary import (
    Absorbing,
    Coefficient,
    Influx,
    Membrane,
    Periodic,
    Value,
    ZeroFlux,
)
from fracfp.space.elements import Elements
from fracfp.space.parts import BoundaryPart
from fracfp.space.terms import Assembly, Term, VectorTerm


class Wall:
    """A zero-flux or periodic wall, which adds no term. Other kinds override what they need.

    All methods are collective.

    Attributes:
        origin: The name of its term in the mass balance. `origins` lists that and any others.
        field: The coefficient of its condition, if there is one.
        outside: The value outside a Robin wall, if that is not zero.
        supplies: Whether `field` brings in mass, so that its sign affects the sign of u.
        matrices: Its terms of G.
        load: Its term of f.
        fixed: The owned unknowns to which it gives Dirichlet `values`.
    """

    kinds: ClassVar[dict[type, type["Wall"]]] = {}

    def __init_subclass__(cls, *, conditions: tuple[type, ...]) -> None:
        Wall.kinds.update(dict.fromkeys(conditions, cls))

    def __init__(self, part: BoundaryPart, domain: Domain, space: Elements) -> None:
        self.part, self._domain, self._space = part, domain, space
        self.origin = f"wall {part.name}"
        self.origins = [self.origin]
        self.field: Field | None = None
        self.outside: Field | None = None
        self.supplies = False
        self.matrices: list[Term] = []
        self.load: VectorTerm | None = None
        self.fixed = np.zeros(0, dtype=np.int64)

    @staticmethod
    def of(part: BoundaryPart, domain: Domain, space: Elements) -> "Wall":
        kinds = (kind for stated, kind in Wall.kinds.items() if isinstance(part.condition, stated))
        return next(kinds, Wall)(part, domain, space)

    @property
    def reflects(self) -> bool:
        """Whether the domain neither gains nor loses mass through it."""
        return isinstance(self.part.condition, ZeroFlux | Periodic | Membrane)

    @property
    def is_load(self) -> bool:
        """Whether its `field` is integrated over each step, and so may be singular at t = 0."""
        return False

    @cached_property
    def dofs(self) -> np.ndarray:
        return self.part.dofs(self._space)

    def check(self, low: float, high: float) -> None:
        """Raise an `InputError` if its `field` may not take values from `low` to `high`."""

    def absorbs(self, t: float) -> bool:
        """Tell whether it removes mass on this rank at time t."""
        return bool(self.fixed.size)

    def fix(self, taken: np.ndarray) -> None:
        """Choose its `fixed` unknowns, from those that earlier walls have not `taken`."""

    def assemble(self, assembly: Assembly) -> None:
        """Build its `matrices` and its `load`."""

    def values(self, t: float) -> np.ndarray:
        """Return the Dirichlet values of its `fixed` unknowns."""
        return np.zeros(0)

    def _field(self, word: str, datum: Coefficient) -> Field:
        key = f"boundary.{self.part.name}.{word}".rstrip(".")
        return Field(key, datum, self._domain, self._space.degree)


class ValueWall(Wall, conditions=(Value, Absorbing)):
    """The Dirichlet condition u = g. Its outflow is the residual of the rows that it replaces."""

    def __init__(self, part: BoundaryPart, domain: Domain, space: Elements) -> None:
        super().__init__(part, domain, space)
        if isinstance(part.condition, Value):
            self.field, self.supplies = self._field("value", part.condition.value), True
        else:
            self.field = self._field("", 0.0)

    def fix(self, taken: np.ndarray) -> None:
        assert self.field
        self.fixed = np.setdiff1d(self.dofs, taken)
        self._nodes = AtNodes(self.field, self._space.V, self.fixed)

    def values(self, t: float) -> np.ndarray:
        return self._nodes.finite(t)


class InfluxWall(Wall, conditions=(Influx,)):
    """The Neumann condition −J·n = q, which adds ⟨q, v⟩ to the load."""

    def __init__(self, part: BoundaryPart, domain: Domain, space: Elements) -> None:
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
            self.load = VectorTerm(
                space, self.field, lambda q: space.integral(q * space.v, ds), origin=self.origin
            )
