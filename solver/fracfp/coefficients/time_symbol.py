"""The UFL symbols for t and for u, and tabulated functions of t, which UFL cannot express."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn, Protocol

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fracfp.base.errors import InputError, suggest
from fracfp.coefficients.intervals import Interval


class TimeSymbol(fem.Constant):
    """The t that a user's function receives. It refuses conversion to a float.

    Otherwise `math.sin(t)` would be evaluated once at t = 0, with no warning.

    Attributes:
        mesh, degree: Those on which to interpolate a NumPy function that appears in the same field.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        super().__init__(mesh, 0.0)
        self.mesh, self.degree = mesh, degree

    def __float__(self) -> NoReturn:
        raise TypeError("t is a UFL symbol here")


class SolutionSymbol(fem.Constant):
    """The u that a user's function receives.

    The solver replaces it by the solution. All else that samples the data sees one typical value.
    """

    uniform = True

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh, 1.0)

    def __float__(self) -> NoReturn:
        raise TypeError("u is a UFL symbol here")

    @property
    def nudge(self) -> float:
        """A small change of u, which moves it off a point at which a derivative is infinite."""
        return 1e-6 * abs(float(self.value))

    def is_cellwise_constant(self) -> bool:
        return self.uniform

    @classmethod
    @contextmanager
    def varying(cls) -> Iterator[None]:
        """Within the block, UFL keeps a gradient of u, which it would otherwise replace by 0."""
        cls.uniform = False
        try:
            yield
        finally:
            cls.uniform = True


class BySpecies(dict[str, Expr]):
    """The u that a user's function receives if there are species: the density of each, by name.

    Attributes:
        own: The density of the species that the function belongs to, if there is one.
    """

    def __init__(self, densities: Mapping[str, Expr], own: str | None = None) -> None:
        super().__init__(densities)
        self.own = None if own is None else self[own]

    def __missing__(self, name: str) -> NoReturn:
        raise InputError("", f"names the unknown species {name} {suggest(str(name), self)}")


class Tabulation(Protocol):
    """A function of one number that is smooth between its `knots`."""

    knots: np.ndarray

    def __call__(self, a: Any, /) -> np.ndarray: ...

    def require_within(self, a: Any, /) -> None:
        """Raise an `InputError` for an argument that lies outside the table."""

    def bounds(self, a: Interval) -> Interval: ...

    def breaks(self, a: Interval) -> np.ndarray:
        """Tell for each interval whether the function may jump in it."""


class Tabulated(fem.Constant):
    """The value `table(argument)`, for an argument that depends on t alone.

    To UFL it is a Constant, whose value its field keeps up to date. A `NumpyExpression` evaluates
    the table itself.
    """

    def __init__(self, time: TimeSymbol, table: Tabulation, argument: Expr) -> None:
        super().__init__(time.mesh, 0.0)
        self.time, self.table, self.argument = time, table, argument

    def checked(self, a: np.ndarray) -> np.ndarray:
        self.table.require_within(a)
        return self.table(a)
