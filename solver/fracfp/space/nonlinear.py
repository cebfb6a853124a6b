"""Diffusion and drift whose coefficients depend on the solution, and their exact derivatives.

They are left out of G. For the solution u and the integral q of Du over a step, they give

    N(t, u, q) = ⟨κ(u) ∇q − F(u) q, ∇v⟩,

in which only the coefficients that name u take part. All methods are collective.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fracfp.base.algebra import Load, Matrix, Operator
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, total
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.coefficients.separation import depends_on
from fracfp.model.boundary import Open
from fracfp.space.data import Data
from fracfp.space.elements import diffusion, drift


class NonlinearFlux:
    """Assembles N for one species. `load` sets the t, u and q that the other methods refer to."""

    def __init__(self, data: Data, like: Matrix) -> None:
        self._data, self._like, space = data, like, data.space
        self._fields = [field for field in (data.kappa, data.drive) if field and field.nonlinear]
        self._q = fem.Function(space.V)
        self._read = {
            i: (symbol, fem.Function(space.V))
            for i, symbol in enumerate(data.symbols.values())
            if any(depends_on(field.expr, [symbol]) for field in self._fields)
        }
        self._vector = self._compiled(integrand := self._integrand(self._q))
        self._frozen, self.latest = self._assembler(self._integrand(space.u)), Operator([])
        self._derivatives = {
            i: self._assembler(ufl.derivative(integrand, u, space.u), reads=False)
            for i, (_, u) in self._read.items()
        }
        self._kappa_parts = []
        if data.kappa.nonlinear:
            kappa = self._of_u(data.kappa)
            entries = ufl.diag_vector(kappa) if kappa.ufl_shape else [kappa]
            integrands = sum(ufl.min_value(k, 0) for k in entries), sum(map(abs, entries))
            self._kappa_parts = [self._compiled(integrand) for integrand in integrands]

    def load(self, t: float, solution: np.ndarray, q: np.ndarray) -> Load:
        """Return N. `solution` has a row of nodal values for each species."""
        space, ties = self._data.space, self._data.ties
        space.function(ties.read(q) if ties else q, into=self._q)
        for i, (_, u) in self._read.items():
            space.function(solution[i], into=u)
        for field in self._fields:
            field.at(t)
        N = space.vector(self._vector)
        return Load.of(ties.share(N) if ties else N)

    def frozen(self) -> Operator:
        """Assemble the derivative of N by q. It is kept as `latest`."""
        self.latest = self._frozen()
        return self.latest

    def derivatives(self) -> dict[int, Operator]:
        """Return the derivative of N by each species, for a fixed q.

        Where one is infinite, as that of √u is at 0, it is taken at a slightly larger u instead.
        """
        found = {i: assemble() for i, assemble in self._derivatives.items()}
        diagonals = [operator.diagonal() for operator in found.values()]
        if not anywhere(self._data.space.comm, not np.isfinite(diagonals).all()):
            return found
        for symbol, u in self._read.values():
            u.x.array[:] += symbol.nudge
        return {i: assemble() for i, assemble in self._derivatives.items()}

    def negative_kappa(self) -> float:
        """Return the fraction of ∫|κ| in which κ is negative. A matrix counts by its diagonal."""
        integrals = (
            total(self._data.space.comm, fem.assemble_scalar(f)) for f in self._kappa_parts
        )
        negative = next(integrals, 0.0)
        return float(-negative / next(integrals)) if negative < 0 else 0.0

    def _integrand(self, q: Expr) -> Expr:
        data = self._data
        return sum(
            (diffusion if field is data.kappa else drift)(self._of_u(field), q, data.space.v)
            for field in self._fields
        )

    def _of_u(self, field: Field) -> Expr:
        return ufl.replace(field.expr, dict(self._read.values()))

    def _compiled(self, integrand: Expr) -> fem.Form | None:
        space, integrand = self._data.space, ufl.algorithms.expand_derivatives(integrand)
        if isinstance(integrand, ufl.classes.Zero):  # as is the derivative of a step in u
            return None
        return compile_form(space.mesh, space.integral(integrand))

    def _assembler(self, integrand: Expr, reads: bool = True) -> Callable[[], Operator]:
        """Return a function that assembles a bilinear form, always into the same matrix.

        `reads` tells whether its columns stand for q, which is read through the ties.
        """
        form, matrix, ties = self._compiled(integrand), self._like.like(), self._data.ties
        pattern = self._data.space.pattern()

        def assemble() -> Operator:
            if form:
                pattern.assemble_into(matrix, form)
            return Operator([(1.0, ties.tie(matrix, reads) if ties else matrix)])

        return assemble


def require_solvable(data: Data, fitted: bool) -> None:
    """Refuse a κ or a force that cannot depend on u."""
    has_open = any(isinstance(wall.part.condition, Open) for wall in data.walls)
    for field in (field for field in (data.kappa, data.drive) if field and field.nonlinear):
        for fault, reason in [
            (fitted, 'with drift = "fitted"; use "galerkin"'),
            (bool(data.energy), "beside an energy; give the force instead"),
            (field is data.drive and has_open, "beside an open wall; make that wall reactive"),
        ]:
            if fault:
                raise InputError(field.key, f"cannot depend on u {reason}")
