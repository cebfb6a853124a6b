"""Time in UFL, and functions of it that UFL cannot write."""

from typing import Any, NoReturn, Protocol

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fracfp.coefficients.intervals import Interval


class Clock(fem.Constant):
    """The time. It is no float, or `math.sin(t)` would silently freeze at t = 0.

    Attributes:
        mesh, degree: Of the field that it belongs to, for whoever builds an interpolant into that.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        super().__init__(mesh, 0.0)
        self.mesh, self.degree = mesh, degree

    def __float__(self) -> NoReturn:
        raise TypeError("t is a UFL symbol here")


class Tabulation(Protocol):
    """A function of one number that is smooth between its `knots`."""

    knots: np.ndarray

    def __call__(self, a: Any, /) -> np.ndarray: ...

    def require_within(self, a: Any, /) -> None:
        """Refuse an argument that it has no value for."""

    def bounds(self, a: Interval) -> Interval: ...

    def breaks(self, a: Interval) -> np.ndarray:
        """Whether it may jump there."""


class Tabulated(fem.Constant):
    """`table(argument)`, for an argument that depends on the `clock` alone.

    UFL sees a Constant, which its field keeps up to date. A `Formula` sees the table.
    """

    def __init__(self, clock: Clock, table: Tabulation, argument: Expr) -> None:
        super().__init__(clock.mesh, 0.0)
        self.clock, self.table, self.argument = clock, table, argument

    def checked(self, a: np.ndarray) -> np.ndarray:
        self.table.require_within(a)
        return self.table(a)
