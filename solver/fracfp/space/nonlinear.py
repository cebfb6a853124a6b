"""The terms whose coefficients depend on the solution, and their exact derivatives.

They are left out of G and of the loads. Together they make the vector

    N(t, U) = ⟨κ ∇u − F u, ∇v⟩ + ⟨decay u, v⟩ − ⟨f, v⟩,

in which only the coefficients that name u take part. All methods are collective.
"""

from collections.abc import Callable

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.classes import Expr

from fracfp.base.algebra import Load, Matrix, Operator, Vector
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, total
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.linear.balance import SOURCE
from fracfp.model.boundary import Open
from fracfp.space.data import Data
from fracfp.space.removal import Removal

_NUDGE = 1e-6  # as a fraction of the typical u


class Nonlinear:
    """Assembles N and its Jacobian, with one part for each origin in the mass balance."""

    def __init__(self, data: Data, like: Matrix) -> None:
        self._data, self._like, space = data, like, data.space
        self._u = u = fem.Function(space.V)
        parts = self._integrands(u) | self._sources()
        self._vectors = {origin: self._compiled(part) for origin, part in parts.items()}
        self._derivatives = [
            self._assembler(origin, ufl.derivative(part, u, space.u))
            for origin, part in parts.items()
        ]
        self._kappa_parts = []
        if data.kappa.nonlinear:
            kappa = self._of_u(data.kappa)
            entries = ufl.diag_vector(kappa) if kappa.ufl_shape else [kappa]
            integrands = sum(ufl.min_value(k, 0) for k in entries), sum(map(abs, entries))
            self._kappa_parts = [self._compiled(integrand) for integrand in integrands]
        # Only the displacement along a periodic axis needs the matrices themselves.
        frozen = self._integrands(space.u) if data.axes else {}
        self._frozen = [self._assembler(origin, part) for origin, part in frozen.items()]

    def load(self, t: float, U: np.ndarray) -> Load:
        """Return N(t, U). The other methods then refer to this t and this U."""
        space = self._data.space
        space.function(U, into=self._u)
        for field in self._data.nonlinear:
            field.at(t)
        parts = self._vectors.items()
        return Load([(1.0, Vector(space.vector(form), origin)) for origin, form in parts], [])

    def jacobian(self) -> Operator:
        """Where it is infinite, as that of √u is at 0, take it at a slightly larger u instead."""
        for _ in range(2):
            J = Operator((1.0, assemble()) for assemble in self._derivatives)
            if not anywhere(self._data.space.comm, not np.isfinite(J.diagonal()).all()):
                break
            self._u.x.array[:] += _NUDGE * abs(self._data.nonlinear[0].solution.value)
        return J

    def negative_kappa(self) -> float:
        """Return the fraction of ∫|κ| in which κ is negative. A matrix counts by its diagonal."""
        if not self._kappa_parts:
            return 0.0
        comm = self._data.space.comm
        negative, whole = (fem.assemble_scalar(form) for form in self._kappa_parts)
        negative, whole = total(comm, [negative, whole])
        return float(-negative / whole) if negative < 0 else 0.0

    def frozen(self) -> Operator:
        """Return what these terms would add to G, if their coefficients were held as they are."""
        return Operator((1.0, assemble()) for assemble in self._frozen)

    def _integrands(self, u: Expr) -> dict[str, Expr]:
        """Return the terms that multiply u, by origin. Diffusion and drift have none."""
        data, v, parts = self._data, self._data.space.v, dict[str, Expr]()
        for field in data.nonlinear:
            if field is data.kappa:
                parts[""] = parts.get("", 0) + dot(self._of_u(field) * grad(u), grad(v))
            elif field is data.drive:
                parts[""] = parts.get("", 0) - u * dot(self._of_u(field), grad(v))
            elif field in data.sinks:
                parts[Removal.origin] = self._of_u(field) * u * v
        return parts

    def _sources(self) -> dict[str, Expr]:
        sources = [self._of_u(field) for field in self._data.sources if field.nonlinear]
        return {SOURCE: -sum(sources) * self._data.space.v} if sources else {}

    def _of_u(self, field: Field) -> Expr:
        return ufl.replace(field.expr, {field.solution: self._u})

    def _compiled(self, integrand: Expr) -> fem.Form | None:
        space, integrand = self._data.space, ufl.algorithms.expand_derivatives(integrand)
        if isinstance(integrand, ufl.classes.Zero):  # as is the derivative of a step in u
            return None
        return compile_form(space.mesh, space.integral(integrand))

    def _assembler(self, origin: str, integrand: Expr) -> Callable[[], Matrix]:
        """Return a function that assembles a bilinear form, always into the same matrix."""
        form, matrix = self._compiled(integrand), self._like.like()
        matrix.reassembled, matrix.origins = True, {origin: None} if origin else {}

        def assemble() -> Matrix:
            if form is not None:
                matrix.mat.zeroEntries()
                dolfinx.fem.petsc.assemble_matrix(matrix.mat, form)
                matrix.mat.assemble()
                matrix.changed()
            return matrix

        return assemble


def require_solvable(data: Data, fitted: bool, broken: bool) -> None:
    """Refuse what cannot depend on u. `broken` tells that u jumps, as it does with the energy."""
    has_open = any(isinstance(wall.part.condition, Open) for wall in data.walls)
    for field in data.nonlinear:
        moves = field is data.kappa or field is data.drive
        for fault, reason in [
            (not data.caputo, 'in the default form; set form = "caputo", if that is your equation'),
            (broken, "where the energy jumps"),
            (moves and fitted, 'with drift = "fitted"; use "galerkin"'),
            (moves and bool(data.energy), "beside an energy; give the force instead"),
            (field is data.drive and has_open, "beside an open wall; make that wall reactive"),
        ]:
            if fault:
                raise InputError(field.key, f"cannot depend on u {reason}")
