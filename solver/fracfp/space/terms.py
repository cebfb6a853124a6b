"""Vectors and matrices that depend linearly on a coefficient of x and t.

If the coefficient is Σ gₖ(t) Fₖ(x), each Fₖ is assembled once, and a step only evaluates the
numbers gₖ(t). Any other coefficient has to be assembled again as time goes on.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fracfp.base.algebra import Load, Matrix, Operator, Vector
from fracfp.base.parallel import total
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import require_finite_values
from fracfp.coefficients.separation import ONE
from fracfp.space.elements import Elements
from fracfp.space.reassembly import Interpolated, Reassembled
from fracfp.space.ties import Ties
from fracfp.time.quadrature import Mean, edges_of, gauss_rule, is_one_panel, step_rule

type Linear = Callable[[Expr], ufl.Form]

# The Gauss points in a step; there are fewer if each costs an assembly.
POINTS, ASSEMBLED_POINTS = 6, 3
_MOMENTARY = 1e-8  # in a step shorter than this fraction of t, a moment would be round-off
_PIECES = 50_000  # of a step, that are integrated at a time; a long table may give it millions


@dataclass(frozen=True)
class Assembly:
    """What a wall or a sink needs to know of the discretisation, to build its terms.

    Attributes:
        ties: Those that loads and outlets act through.
        levels, drive, force: As in `Data`.
        horizon: The time up to which matrices may be interpolated in t, or 0 if they may not.
        regions: The formula of each region that has one.
    """

    mass: Matrix
    lumped: bool
    ties: Ties | None
    levels: np.ndarray
    drive: Field | None
    force: Expr | None
    horizon: float
    regions: Mapping[str, Callable]


class Term(Protocol):
    """A term of G. `MatrixTerm` is the usual one, and describes these members."""

    @property
    def steady(self) -> Sequence[ufl.Form]: ...

    @property
    def origins(self) -> Mapping[str, object]: ...

    @property
    def unsteady(self) -> bool: ...

    @property
    def until(self) -> float: ...

    def precompute(self, times: np.ndarray) -> None: ...

    def mean(self, rule: Mean) -> Operator: ...


class VectorTerm:
    """The vector of the linear form `form(expr)` as a function of time. All methods are collective.

    `expr` is the field itself, unless another expression that contains the field is given.
    """

    def __init__(
        self,
        space: Elements,
        field: Field,
        form: Linear,
        expr: Expr | None = None,
        origin: str = "",
    ) -> None:
        self._space, self.field, self._origin = space, field, origin
        self._ties: Ties | None = None
        self._precomputed: dict[tuple[float, float], list[list[float]]] = {}
        terms, rest = field.separated(expr)
        self._vectors = {
            g: Vector(require_finite_values(field, self._vector(form(f)), 0), origin)
            for g, f in terms.items()
        }
        self._rest = None if rest is None else compile_form(space.mesh, form(rest))
        self.until = np.inf if rest is None else 0.0  # the time up to which it needs no assembly

    @property
    def vectors(self) -> list[Vector]:
        """The vectors Fₖ, which are assembled once."""
        return list(self._vectors.values())

    def share(self, ties: Ties | None) -> None:
        """From now on, share what reaches a broken node among its copies."""
        self._ties = ties
        for vector in self.vectors:
            vector.values = ties.share(vector.values) if ties else vector.values

    def at(self, t: float) -> np.ndarray:
        return self.mean(Mean.at(t))

    def mean(self, rule: Mean) -> np.ndarray:
        return self._sums(np.array(rule.times), np.array([rule.weights]))[0].nodal(self._space.size)

    def precompute(self, nodes: np.ndarray, knots: np.ndarray) -> None:
        """Integrate the factors gₖ over all the steps that need only one panel, in one call."""
        if self._rest is not None or not self.field.varies:
            return
        plain = is_one_panel(nodes[:-1], nodes[1:], knots)
        t0, t1 = nodes[:-1][plain, None], nodes[1:][plain, None]
        t, weights = gauss_rule(t0, t1, POINTS)
        rules = np.array([weights, weights * ((t - t0) / (t1 - t0) - 0.5)])
        values = [self.field.formula(g).values(None, t) + 0 * t for g in self._vectors]
        sums = np.einsum("msp,ksp->smk", rules, values)
        finite = np.isfinite(sums).all(axis=(1, 2))
        steps = zip(t0[finite, 0].tolist(), t1[finite, 0].tolist(), strict=True)
        self._precomputed = dict(zip(steps, sums[finite].tolist(), strict=True))

    def integrals(
        self, exponent: float, t0: float, t1: float, knots: np.ndarray, with_moment: bool
    ) -> list[Load]:
        """Integrate the vector over a step, by Gauss's rule on the panels between the `knots`.

        The field may be singular like t^(exponent − 1) at t = 0. The first load is the integral.
        Its first moment follows if it is asked for and is not 0: the integral of the vector times
        (t − the step's middle) / the step's length.
        """
        if not self.field.varies:
            return [Load([(t1 - t0, vector) for vector in self.vectors], [])]
        points = POINTS if self._rest is None else ASSEMBLED_POINTS
        count = 2 if with_moment and t1 - t0 > _MOMENTARY * t1 else 1
        if known := self._precomputed.get((t0, t1)):
            return [Load([*zip(row, self.vectors, strict=True)], []) for row in known[:count]]
        edges, loads = edges_of(t0, t1, knots), [Load([], [])] * count
        for start in range(0, len(edges) - 1, _PIECES):
            t, weights = step_rule(exponent, edges[start : start + _PIECES + 1], points)
            rows = [weights] if count == 1 else [weights, weights * ((t - t0) / (t1 - t0) - 0.5)]
            loads = list(map(Load.__add__, loads, self._sums(t, np.array(rows))))
        return loads

    def _sums(self, times: np.ndarray, weights: np.ndarray) -> list[Load]:
        """Return a weighted sum of the vector at these times, for each row of `weights`."""
        field, loads = self.field, [Load([], []) for _ in weights]
        for g, vector in self._vectors.items():
            for load, c in zip(loads, (weights @ field.factor(g, times)).tolist(), strict=True):
                load.vectors.append((c, vector))
        if self._rest is not None:
            rests = np.zeros((len(weights), self._space.size))
            for t, column in zip(times, weights.T, strict=True):
                field.at(t)
                rests += column[:, None] * self._vector(self._rest)
            require_finite_values(field, rests, times.max())
            for load, rest in zip(loads, rests, strict=True):
                values = self._ties.share(rest) if self._ties else rest
                load.vectors.append((1.0, Vector(values, self._origin)))
        return loads

    def _vector(self, form: ufl.Form | fem.Form) -> np.ndarray:
        return self._space.vector(form)


class PointTerm(VectorTerm):
    """The load of a point source: its rate, which is a field that does not depend on x, times
    φ(point).
    """

    def __init__(
        self, space: Elements, rate: Field, basis: np.ndarray, volume: float, origin: str
    ) -> None:
        self._basis = basis / volume
        super().__init__(space, rate, lambda f: space.integral(f * space.v), origin=origin)

    def _vector(self, form: ufl.Form | fem.Form) -> np.ndarray:
        return self._basis * total(self._space.comm, self._space.vector(form).sum())


class MatrixTerm:
    """The matrix of the bilinear form `form(expr)` as a function of time, where `expr` contains a
    field.

    Up to the time `horizon`, a part that does not separate in x and t may be interpolated.

    Attributes:
        steady: The form of the part that does not depend on t, if any. The caller assembles it
            together with others.
        unsteady: Whether there is any other part.
    """

    def __init__(
        self,
        space: Elements,
        like: Matrix,
        field: Field,
        expr: Expr,
        form: Linear,
        origin: str = "",
        horizon: float = 0.0,
    ) -> None:
        self._field, self._space, self._like = field, space, like
        terms, rest = field.separated(expr)
        self.steady = [form(terms[ONE])] if ONE in terms else []
        self._matrices = {g: space.matrix(form(F), like=like) for g, F in terms.items() if g != ONE}
        self.origins: dict[str, np.ndarray | None] = {origin: None} if origin else {}
        for matrix in self._matrices.values():
            matrix.origins = self.origins
        self._rest: Reassembled | Interpolated | None = None
        if rest is not None:
            exact = Reassembled(space, like, field, form(rest), self.origins)
            self._rest = Interpolated(exact, rest, horizon) if horizon else exact
        self.unsteady = bool(self._matrices or self._rest)
        self._factors: dict[float, list[float]] = {}

    @property
    def until(self) -> float:
        """The time up to which it needs no further assembly."""
        return self._rest.until if self._rest else np.inf

    def precompute(self, times: np.ndarray) -> None:
        """Evaluate the factors gₖ at these times in one call."""
        values = [self._field.formula(g).values(None, times) + 0 * times for g in self._matrices]
        rows = np.reshape(values, (-1, len(times))).T
        finite = np.isfinite(rows).all(axis=1)
        self._factors = dict(zip(times[finite].tolist(), rows[finite].tolist(), strict=True))

    def mean(self, rule: Mean) -> Operator:
        """Return the mean of the part that depends on t. Collective."""
        times, weights = rule
        first, last = self._factors.get(times[0]), self._factors.get(times[-1])
        if len(times) == 2 and first is not None and last is not None:
            means = [weights[0] * a + weights[1] * b for a, b in zip(first, last, strict=True)]
        else:
            means = [
                float(self._field.factor(g, np.array(times)) @ weights) for g in self._matrices
            ]
        separated = Operator(zip(means, self._matrices.values(), strict=True))
        return separated + self._rest.mean(rule) if self._rest else separated

    def whole(self, rule: Mean) -> Operator:
        """Return the mean of the whole matrix. Collective."""
        return self._steady + self.mean(rule)

    @cached_property
    def _steady(self) -> Operator:
        matrices = [self._space.matrix(form, like=self._like) for form in self.steady]
        for matrix in matrices:
            matrix.origins = self.origins
        return Operator((1.0, matrix) for matrix in matrices)
