"""The numbers recorded at each node. Whatever is linear in u is one dot product."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes, total
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import InCells, require_finite_values
from fracfp.coefficients.separation import separate
from fracfp.results.output import Output
from fracfp.space.discretisation import Discretisation
from fracfp.space.points import basis_at
from fracfp.space.terms import VectorTerm

type LocalValue = Callable[[float, np.ndarray], float]
"""From t and U to this rank's share of a number."""

_TRIAL_VALUE = 0.37  # of u, to try an integrand on: one that is unlikely to be special for it


class Observables:
    """`names` are the columns, and `row` gives their values. All is collective."""

    def __init__(self, system: Discretisation, output: Output, end: float) -> None:
        self._system, self._space, self._end = system, system.space, end
        self._u = fem.Function(system.space.V)
        self._needs_function = False
        d = system.space.mesh.geometry.dim
        self._pairs = [(i, i) for i in range(d)] + list(combinations(range(d), 2))
        self._centre = np.array(
            [np.mean(extremes(system.comm, x)) for x in system.space.mesh.geometry.x.T[:d]]
        )
        self._moments = self._moment_weights()

        self._extras = {f"probe_{n}": self._probe(n, point) for n, point in output.probes.items()}
        self._extras |= {f"integral_{n}": self._integral(n, f) for n, f in output.integrals.items()}
        if output.exact is not None:
            self._extras["error_l2"] = self._squared_error(output.exact)
        self._has_source = bool(system.data.source or system.data.weak_source)
        self.names = [
            *("t", "mass", "min", "max"),
            *(f"mean_{axis}" for axis in "xyz"[:d]),
            *(f"var_{'xyz'[i]}" if i == j else f"cov_{'xyz'[i]}{'xyz'[j]}" for i, j in self._pairs),
            *(f"outflow_{wall.part.name}" for wall in system.walls),
            *["source"] * self._has_source,
            *self._extras,
        ]

    def row(
        self, t: float, U: np.ndarray, flows: np.ndarray, extent: tuple[float, float]
    ) -> list[float]:
        if self._needs_function:
            self._space.function(U, into=self._u)
        local = [extra(t, U) for extra in self._extras.values()]
        mass, *sums = total(self._system.comm, [*self._moments @ U, *local]).tolist()
        d, count = len(self._centre), len(self._moments) - 1
        moments, extras = [s / mass if mass else np.nan for s in sums[:count]], sums[count:]
        mean = moments[:d]
        spread = [m - mean[i] * mean[j] for m, (i, j) in zip(moments[d:], self._pairs, strict=True)]
        if "error_l2" in self._extras:
            extras[-1] = abs(extras[-1]) ** 0.5
        source, *outflows = flows.tolist()
        place = (self._centre + mean).tolist()
        return [t, mass, *extent, *place, *spread, *outflows, *[source] * self._has_source, *extras]

    def _moment_weights(self) -> np.ndarray:
        """∫ φₚ, ∫ xᵢ φₚ and ∫ xᵢ xⱼ φₚ, about the mesh's centre so that no digits cancel."""
        space, d = self._space, len(self._centre)
        affine = ufl.as_vector([1, *ufl.SpatialCoordinate(space.mesh)])
        a, b = (fem.Constant(space.mesh, np.zeros(d + 1)) for _ in range(2))
        form = compile_form(
            self._space.mesh, space.integral(ufl.dot(a, affine) * ufl.dot(b, affine) * space.v)
        )
        factors = np.eye(d + 1)
        factors[1:, 0] = -self._centre
        pairs = [(0, i + 1) for i in range(d)] + [(i + 1, j + 1) for i, j in self._pairs]
        weights = np.empty((1 + len(pairs), space.size))
        weights[0] = self._system.masses
        for row, (i, j) in zip(weights[1:], pairs, strict=True):
            a.value, b.value = factors[i], factors[j]
            row[:] = space.vector(form)
        return weights

    def _probe(self, name: str, point: Sequence[float]) -> LocalValue:
        phi = basis_at(self._space, point, f"probes.{name}")
        near = np.flatnonzero(phi)
        weights = phi[near]
        return lambda t, U: weights @ U[near]

    def _integral(self, name: str, integrand: Callable) -> LocalValue:
        key, space = f"integrals.{name}", self._space
        if not callable(integrand):
            raise InputError(key, f"must be a function of (u, x, t), got {integrand!r}")
        field = self._field(key, partial(integrand, self._u))
        terms, rest = separate(field.expr, self._u)
        if rest is not None or list(terms) != [self._u]:
            value = self._assembled(field, field.expr)
            self._u.x.array[:] = _TRIAL_VALUE
            require_finite_values(field, np.array(value(self._end, self._u.x.array)), self._end)
            return value
        term = VectorTerm(
            space, field, lambda w: space.integral(w * space.v, extra=3), terms[self._u]
        )
        if field.varies:
            return lambda t, U: term.mean(t, t) @ U
        weights = term.mean(0, 0)
        return lambda t, U: weights @ U

    def _squared_error(self, exact: object) -> LocalValue:
        field = self._field("exact", exact)
        require_finite_values(field, InCells(field).sample(self._end), self._end)
        return self._assembled(field, (self._u - field.expr) ** 2)

    def _assembled(self, field: Field, integrand: Expr) -> LocalValue:
        form = compile_form(self._space.mesh, self._space.integral(integrand, extra=4))
        self._needs_function = True

        def value(t: float, U: np.ndarray) -> float:
            field.at(t)
            return fem.assemble_scalar(form)

        return value

    def _field(self, key: str, data: object) -> Field:
        return Field(key, data, self._system.data.problem.domain, self._space.degree)
