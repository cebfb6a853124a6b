"""Forms that are linear in a field of x and t, assembled as seldom as the field allows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.classes import Expr

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.parallel import total
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import require_finite_values
from fracfp.coefficients.separation import ONE
from fracfp.space.elements import Elements
from fracfp.space.view import View
from fracfp.time.grids import BESIDE
from fracfp.time.quadrature import step_rule

type Linear = Callable[[Expr], ufl.Form]

_POINTS, _ASSEMBLED_POINTS = 6, 3  # Gauss points in a step: fewer where each costs an assembly


@dataclass(frozen=True)
class Assembly:
    """What a wall or a sink needs to build its terms. `force` is an expression in `drive`."""

    mass: Matrix
    lumped: bool
    view: View
    drive: Field | None
    force: Expr | None


class VectorTerm:
    """The vector of `form` of a field, or of an expression in it, in time. All is collective."""

    def __init__(
        self, space: Elements, field: Field, form: Linear, expr: Expr | None = None
    ) -> None:
        self._space, self.field = space, field
        terms, rest = field.separated(expr)
        self._vectors = {
            g: require_finite_values(field, self._vector(form(f)), 0) for g, f in terms.items()
        }
        self._rest = None if rest is None else compile_form(space.mesh, form(rest))

    def mean(self, t0: float, t1: float) -> np.ndarray:
        """The mean of its values at two times."""
        return self._sum(np.array([t0, t1]), np.array([0.5, 0.5]))

    def integral(self, exponent: float, t0: float, t1: float, knots: np.ndarray) -> np.ndarray:
        """Its integral over a step, panel by panel between the `knots`.

        It may grow like t^(exponent − 1) towards t = 0.
        """
        points = _POINTS if self._rest is None else _ASSEMBLED_POINTS
        inside = knots[slice(*knots.searchsorted([t0 * (1 + BESIDE), t1 * (1 - BESIDE)]))]
        rules = [step_rule(exponent, a, b, points) for a, b in pairwise([t0, *inside, t1])]
        return self._sum(*np.hstack(rules))

    def _sum(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        field, result = self.field, np.zeros(self._space.size)
        for g, vector in self._vectors.items():
            result += (weights @ field.factor(g, times)) * vector
        if self._rest is not None:
            for t, weight in zip(times, weights, strict=True):
                field.at(t)
                result += weight * self._vector(self._rest)
            require_finite_values(field, result, times.max())
        return result

    def _vector(self, form: ufl.Form | fem.Form) -> np.ndarray:
        return self._space.vector(form)


class PointTerm(VectorTerm):
    """A rate, as a field that is the same everywhere, times the basis functions at a point."""

    def __init__(self, space: Elements, rate: Field, basis: np.ndarray, volume: float) -> None:
        self._basis = basis / volume
        super().__init__(space, rate, lambda f: space.integral(f * space.v))

    def _vector(self, form: ufl.Form | fem.Form) -> np.ndarray:
        return self._basis * total(self._space.comm, self._space.vector(form).sum())


class MatrixTerm:
    """The matrix of `form(expr)`, for an expression in a field, as a function of time.

    `steady` lists the form of the part that does not vary, for the caller to assemble with others.
    `unsteady` tells whether there is any other part.
    """

    def __init__(
        self, space: Elements, like: Matrix, field: Field, expr: Expr, form: Linear
    ) -> None:
        self._field, self._space, self._like = field, space, like
        terms, rest = field.separated(expr)
        self.steady = [form(terms[ONE])] if ONE in terms else []
        self._matrices = {g: space.matrix(form(F), like=like) for g, F in terms.items() if g != ONE}
        self._rest = None if rest is None else _Reassembled(space, like, field, form(rest))
        self.unsteady = bool(self._matrices or self._rest)

    def mean(self, t0: float, t1: float) -> Operator:
        """The mean of the varying part at two times. Collective."""
        factor, ends = self._field.factor, np.array([t0, t1])
        terms = [(float(factor(g, ends).sum()) / 2, A) for g, A in self._matrices.items()]
        return Operator(terms + ([(1.0, self._rest.mean(t0, t1))] if self._rest else []))

    def whole(self, t0: float, t1: float) -> Operator:
        """The same with the steady part. Collective."""
        return self._steady + self.mean(t0, t1)

    @cached_property
    def _steady(self) -> Operator:
        return Operator((1.0, self._space.matrix(form, like=self._like)) for form in self.steady)


class _Reassembled:
    """A matrix that is assembled once at each node.

    DOLFINx's own sparse format takes half the time of PETSc's to assemble into.
    """

    def __init__(self, space: Elements, like: Matrix, field: Field, form: ufl.Form) -> None:
        self._field = field
        self._form = compile_form(
            field.mesh, form, cffi_extra_compile_args=["-O3", "-g0", "-fno-math-errno"]
        )
        self._csr, offsets, columns = space.pattern()
        self._count = offsets[-1]
        rows = np.repeat(np.arange(*like.mat.owner_range, dtype=PETSc.IntType), np.diff(offsets))
        mat = PETSc.Mat().create(like.mat.comm)
        mat.setSizes(like.mat.sizes)
        mat.setType(PETSc.Mat.Type.AIJ)
        mat.setPreallocationCOO(rows, columns)
        self._matrix = Matrix(mat)
        self._entries: dict[float, np.ndarray] = {}

    def mean(self, t0: float, t1: float) -> Matrix:
        self._entries = {
            t: self._entries[t] if t in self._entries else self._at(t) for t in (t0, t1)
        }
        self._matrix.mat.setValuesCOO((self._entries[t0] + self._entries[t1]) / 2, addv=False)
        self._matrix.changed()
        return self._matrix

    def _at(self, t: float) -> np.ndarray:
        self._field.at(t)
        self._csr.set_value(0.0)
        fem.assemble_matrix(self._csr, self._form).scatter_reverse()
        return require_finite_values(self._field, self._csr.data[: self._count].copy(), t)
