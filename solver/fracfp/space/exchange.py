"""Robin boundary conditions: walls that exchange mass with the outside at a rate times Du."""

from functools import cached_property

import numpy as np
import ufl
from ufl.classes import Expr

from fracfp.base.algebra import Load, Operator
from fracfp.base.errors import InputError
from fracfp.coefficients.fields import Field, is_zero
from fracfp.coefficients.sampling import AtNodes
from fracfp.domain.domain import Domain
from fracfp.model.boundary import Open, Reactive
from fracfp.space.elements import Elements
from fracfp.space.parts import BoundaryPart
from fracfp.space.terms import Assembly, MatrixTerm
from fracfp.space.ties import Ties
from fracfp.space.walls import Wall
from fracfp.time.quadrature import Mean


class ExchangeWall(Wall, conditions=()):
    """The condition J·n = a Du − b Dg, where g is the value outside.

    It adds ⟨a u, v⟩ to G. The load ⟨b Dg, v⟩ needs the history of g, so `Bath` in `scheme/terms.py`
    adds it.
    """

    _outflow: MatrixTerm | None = None
    _inflow: MatrixTerm | None = None
    _ties: Ties | None = None

    def absorbs(self, t: float) -> bool:
        return bool(self._outflow and np.any(self._outflow.whole(Mean.at(t)).diagonal() > 0))

    def outside_values(self, t: float) -> np.ndarray:
        """Return a nodal vector that is g on the wall, and 0 elsewhere."""
        g = np.zeros(self._space.size)
        g[self.dofs] = self._outside_nodes.finite(t)
        return g

    def intake(self, rule: Mean) -> Operator:
        """Return the matrix of ⟨b x, v⟩, with the mean of b over a step."""
        intake = self._inflow.whole(rule) if self._inflow else Operator([])
        return self._ties.tied(intake, reads=False) if self._ties else intake

    def inflow(self, rule: Mean, x: np.ndarray) -> Load:
        """Return the load ⟨b x, v⟩ for a nodal x."""
        return Load.of(self.intake(rule) @ x, self.origin)

    @cached_property
    def _outside_nodes(self) -> AtNodes:
        assert self.outside
        return AtNodes(self.outside, self._space.V, self.dofs)

    def _exchange(self, assembly: Assembly, field: Field, a: Expr, b: Expr) -> None:
        """Build the matrices for the rates a and b, which are expressions that contain
        the `field`.
        """
        space, ds = self._space, self.part.measure(self._space)
        if assembly.lumped and space.dim > 1:  # a diagonal term keeps u non-negative
            ds = ds(domain=space.mesh, scheme="vertex", degree=1)
        else:
            ds = ds(domain=space.mesh, degree=space.order())

        def form(rate: Expr) -> ufl.Form:
            return space.by_rule(rate * space.u * space.v, ds)

        self._outflow = MatrixTerm(space, assembly.mass, field, a, form, self.origin)
        self.matrices, self._ties = [self._outflow], assembly.ties
        if self.outside:
            self._inflow = MatrixTerm(space, assembly.mass, field, b, form, self.origin)


class ReactiveWall(ExchangeWall, conditions=(Reactive,)):
    """J·n = k D(u − bath)."""

    def __init__(self, part: BoundaryPart, domain: Domain, space: Elements) -> None:
        super().__init__(part, domain, space)
        assert isinstance(part.condition, Reactive)
        if not is_zero(part.condition.rate):
            self.field = self._field("reactive", part.condition.rate)
            if not is_zero(part.condition.bath):
                self.outside = self._field("bath", part.condition.bath)

    def check(self, low: float, high: float) -> None:
        if self.field and low < 0:
            raise InputError(self.field.key, f"must not be negative, but reaches {low:.6g}")

    def assemble(self, assembly: Assembly) -> None:
        if rate := self.field:
            self._exchange(assembly, rate, rate.expr, rate.expr)


class OpenWall(ExchangeWall, conditions=(Open,)):
    """J·n = F·n Du where F points out, and F·n Dg where it points in."""

    def __init__(self, part: BoundaryPart, domain: Domain, space: Elements) -> None:
        super().__init__(part, domain, space)
        assert isinstance(part.condition, Open)
        if not is_zero(part.condition.value):
            self.outside = self._field("open", part.condition.value)

    def assemble(self, assembly: Assembly) -> None:
        if assembly.drive and not isinstance(assembly.force, ufl.classes.Zero):
            outward = ufl.dot(assembly.force, ufl.FacetNormal(self._space.mesh))
            rates = ufl.max_value(outward, 0), ufl.max_value(-outward, 0)
            self._exchange(assembly, assembly.drive, *rates)
