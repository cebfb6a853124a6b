"""Boundary conditions.

The outward flux is J·n, with J = −κ ∇Du + F Du and D = ∂t^(1−α). Each condition takes an
optional `where`: a function of points x, of shape (3, n), that is true on the part of the
boundary that it covers. A facet is covered if its midpoint or all its vertices are. A test that
covers none of the boundary takes the facets inside the domain at all of whose vertices it holds.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

type Coefficient = Any
"""A number, a UFL expression or dolfinx Function, a function of x or (x, t), or a list of these."""


@dataclass(frozen=True, eq=False)
class Condition:
    where: Callable[[np.ndarray], np.ndarray] | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class ZeroFlux(Condition):
    """A reflecting wall: J·n = 0."""


@dataclass(frozen=True, eq=False)
class Absorbing(Condition):
    """u = 0."""


@dataclass(frozen=True, eq=False)
class Value(Condition):
    """u = value(x, t)."""

    value: Coefficient


@dataclass(frozen=True, eq=False)
class Influx(Condition):
    """−J·n = influx(x, t), the mass that enters per unit of area and of time."""

    influx: Coefficient


@dataclass(frozen=True, eq=False)
class Reactive(Condition):
    """A partly absorbing wall: J·n = rate(x, t) D(u − bath), with a rate ≥ 0 in length / time^α."""

    rate: Coefficient
    bath: Coefficient = field(default=0.0, kw_only=True)


@dataclass(frozen=True, eq=False)
class Open(Condition):
    """Mass goes with the force: J·n = F·n Du where F points out, and F·n D value where in."""

    value: Coefficient = 0.0


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """What leaves through this wall enters through the wall `partner`. It covers both."""

    partner: str
