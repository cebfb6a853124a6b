"""Forms that are linear in a field of x and t, assembled as seldom as the field allows."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fracfp.algebra import Matrix, Operator
from fracfp.space.elements import Elements
from fracfp.space.fields import Field
from fracfp.space.sampling import require_finite_values
from fracfp.space.separation import ONE
from fracfp.time.quadrature import step_rule

type Linear = Callable[[Expr], ufl.Form]


class VectorTerm:
    """The vector of `form` of a field, or of an expression in it, in time. All is collective."""

    def __init__(
        self, space: Elements, field: Field, form: Linear, expr: Expr | None = None
    ) -> None:
        self._space, self._field = space, field
        terms, rest = field.separated(expr)
        self._vectors = {
            g: require_finite_values(field, space.vector(form(f)), 0) for g, f in terms.items()
        }
        self._rest = None if rest is None else fem.form(form(rest))

    def mean(self, t0: float, t1: float) -> np.ndarray:
        """The mean of its values at two times."""
        return self._sum(np.array([t0, t1]), np.array([0.5, 0.5]))

    def integral(self, alpha: float, t0: float, t1: float) -> np.ndarray:
        return self._sum(*step_rule(alpha, t0, t1, 6 if self._rest is None else 3))

    def _sum(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        field, result = self._field, np.zeros(self._space.size)
        for g, vector in self._vectors.items():
            result += (weights @ [field.factor(g, t) for t in times.tolist()]) * vector
        if self._rest is not None:
            for t, weight in zip(times, weights, strict=True):
                field.at(t)
                result += weight * self._space.vector(self._rest)
            require_finite_values(field, result, times.max())
        return result


class MatrixTerm:
    """The matrix of `form(expr)`, for an expression in a field, as a function of time.

    `steady` is the form of the part that does not vary, for the caller to assemble with others.
    """

    def __init__(
        self, space: Elements, like: Matrix, field: Field, expr: Expr, form: Linear
    ) -> None:
        self._space, self._field = space, field
        terms, rest = field.separated(expr)
        self.steady = form(terms.pop(ONE)) if ONE in terms else 0
        self._matrices = {g: space.matrix(form(F), like.like()) for g, F in terms.items()}
        self._rest = None
        if rest is not None:
            self._rest = fem.form(form(rest))
            self._mean = like.like()
            self._ends = [(-1.0, like.like()), (-1.0, like.like())]

    def mean(self, t0: float, t1: float) -> Operator:
        """The mean of the varying part at two times. Collective."""
        factor = self._field.factor
        terms = [((factor(g, t0) + factor(g, t1)) / 2, A) for g, A in self._matrices.items()]
        if self._rest is not None:
            if self._ends[1][0] == t0:
                self._ends.reverse()
            self._ends = [self._at(t, *end) for t, end in zip((t0, t1), self._ends, strict=True)]
            Operator((0.5, A) for _, A in self._ends).sum_into(self._mean.mat)
            self._mean.changed()
            require_finite_values(self._field, self._mean.diagonal(), t1)
            terms.append((1.0, self._mean))
        return Operator(terms)

    def _at(self, t: float, held: float, matrix: Matrix) -> tuple[float, Matrix]:
        if t != held:
            self._field.at(t)
            self._space.matrix(self._rest, matrix)
        return t, matrix
