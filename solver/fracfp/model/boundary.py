"""Boundary conditions. A wall is a part of the boundary with its condition.

The outward flux is J·n, with J = −κ ∇Du + F Du and D = ∂t^(1−α).

Each condition takes an optional `where`: a function of points x, of shape (3, n), that is true on
the part of the boundary that the condition covers. A facet is covered if its midpoint is, or if all
its vertices are. If that covers no facet of the boundary, the condition applies to the interior
facets at all of whose vertices it holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

type Coefficient = Any
"""A number, a formula, a UFL expression, a function of x or (x, t), or a list of these."""


@dataclass(frozen=True, eq=False)
class Condition:
    where: Coefficient = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class ZeroFlux(Condition):
    """A reflecting wall, on which J·n = 0.

    Attributes:
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """


@dataclass(frozen=True, eq=False)
class Absorbing(Condition):
    """The homogeneous Dirichlet condition u = 0.

    Attributes:
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """


@dataclass(frozen=True, eq=False)
class Value(Condition):
    """The Dirichlet condition u = value.

    Attributes:
        value: A coefficient of x and t, in the unit of u.
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """

    value: Coefficient


@dataclass(frozen=True, eq=False)
class Influx(Condition):
    """The Neumann condition −J·n = influx.

    Attributes:
        influx: A coefficient of x and t: the mass that enters per unit of area and of time.
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """

    influx: Coefficient


@dataclass(frozen=True, eq=False)
class Reactive(Condition):
    """The Robin condition J·n = rate D(u − bath).

    Attributes:
        rate: A coefficient of x and t, in length / time^α. It must not be negative.
        bath: A coefficient of x and t, in the unit of u.
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """

    rate: Coefficient
    bath: Coefficient = field(default=0.0, kw_only=True)


@dataclass(frozen=True, eq=False)
class Open(Condition):
    """A wall that mass crosses with the force. Where F points out, J·n = F·n Du.

    Attributes:
        value: What comes in where F points in: a coefficient of x and t, in the unit of u.
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """

    value: Coefficient = 0.0


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """What leaves through this wall enters through another. It covers both.

    Attributes:
        partner: The name of the other wall.
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """

    partner: str


@dataclass(frozen=True, eq=False)
class Membrane(Condition):
    """Interior facets, across which the flux is permeability(x, t) times the jump of Du.

    Attributes:
        permeability: In length / time^α. It may be 0, but not negative.
        between: Two regions, of which one may be "default". The membrane lies between them, and its
            flux counts from the first to the second. Without them, the entry must name interior
            facets or have a `where`.
        where: A formula or a NumPy function of x, which is true where the condition holds.
    """

    permeability: Coefficient
    between: Sequence[str] | None = field(default=None, kw_only=True)
