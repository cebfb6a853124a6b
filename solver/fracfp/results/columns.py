"""The observables that the user defines: probes, integrals, averages, masses and the true error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from fracfp.base.errors import InputError
from fracfp.base.parallel import total
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.coefficients.given import require_signature
from fracfp.coefficients.sampling import InCells, require_finite_values
from fracfp.coefficients.separation import separate
from fracfp.coefficients.sequences import scatter
from fracfp.model.boundary import Coefficient
from fracfp.results.output import Output
from fracfp.space.discretisation import Discretisation
from fracfp.space.elements import Elements
from fracfp.space.points import basis_at
from fracfp.space.terms import VectorTerm

# The value of u on which an integrand is tried out; it is unlikely to be special.
TRIAL_VALUE = 0.37
_HEIGHTS = (1e-3, 0.4, 3, 1e3)  # the sizes of u at which a column enters its digest
_NO_WEIGHT = 1e-10  # ∫w counts as zero if it is below this fraction of ∫|w|


@dataclass(frozen=True)
class Column:
    """One observable. Its functions are collective, and act on u after the prolongation.

    Attributes:
        local: Maps t and the nodal values of u to this rank's part of the observable.
        weights: Maps t to the vector w, if the observable is linear and so equals w · u.
        integrand: For an integral, the integrand with u in it. For an average, the weight.
    """

    local: Callable[[float, np.ndarray], float]
    weights: Callable[[float], np.ndarray] | None = None
    integrand: Field | None = None

    @property
    def steady(self) -> bool:
        """Whether the observable is linear in u, with weights that do not depend on t."""
        return bool(self.weights) and not (self.integrand and self.integrand.varies)


class UserColumns(dict[str, Column]):
    """The user's observables by name. Creating them is collective.

    The entry `error_l2` gives the square of that error, so that the ranks' parts can be added.
    """

    def __init__(self, system: Discretisation, output: Output, end: float) -> None:
        self._system, self._space, self._end = system, system.prolongation.target, end
        self.u = fem.Function(self._space.V)
        self.update({f"probe_{n}": self._probe(n, point) for n, point in output.probes.items()})
        self.update({f"integral_{n}": self._integral(n, f) for n, f in output.integrals.items()})
        if output.exact is not None:
            field = self._field("exact", output.exact)
            require_finite_values(field, InCells(field).sample(end), end)
            self["error_l2"] = Column(self._assembled(field, (self.u - field.expr) ** 2))
        self.update({f"average_{n}": self._average(n, w) for n, w in output.averages.items()})
        self.update(dict(map(self._mass, output.masses)))

    def digests(self, end: float) -> dict[str, list[float]]:
        """Return a fingerprint of each column but the probes."""
        columns = {n: column.local for n, column in self.items() if not n.startswith("probe_")}
        return digests_of(self._system, columns, end)

    def _probe(self, name: str, point: Sequence[float]) -> Column:
        phi = basis_at(self._space, point, f"probes.{name}")
        near = np.flatnonzero(phi)
        weights, size = phi[near], len(phi)
        return Column(lambda t, U: weights @ U[near], lambda t: np.bincount(near, weights, size))

    def _integral(self, name: str, integrand: Callable) -> Column:
        space, field = self._space, integrand_field(self._system, name, integrand, self.u)
        terms, rest = separate(field.expr, self.u)
        if rest is not None or list(terms) != [self.u]:
            local = self._assembled(field, field.expr)
            trial = local(self._end, np.full(space.size, TRIAL_VALUE))
            require_finite_values(field, np.array(trial), self._end)
            return Column(local, None, field)
        term = VectorTerm(
            space, field, lambda w: space.integral(w * space.v, extra=3), terms[self.u]
        )
        if field.varies:
            return Column(lambda t, U: term.at(t) @ U, term.at, field)
        weights = term.at(0)
        return Column(lambda t, U: weights @ U, lambda t: weights, field)

    def _average(self, name: str, weight: Coefficient) -> Column:
        space, field = self._space, self._field(f"averages.{name}", weight)
        term = VectorTerm(space, field, lambda w: space.integral(w * space.v, extra=3))

        @lru_cache(maxsize=1)
        def at(t: float) -> np.ndarray:
            w = term.at(t)
            net, gross = total(space.comm, [w.sum(), abs(w).sum()])
            if abs(net) > _NO_WEIGHT * gross:
                return w / net
            if field.varies:
                return w * np.nan
            reason = "has no weight on this mesh; widen it, or refine the mesh there"
            raise InputError(field.key, reason)

        def weights(t: float) -> np.ndarray:
            return at(t if field.varies else 0.0)

        return Column(lambda t, U: weights(t) @ U, weights, field)

    def _mass(self, given: str) -> tuple[str, Column]:
        data, space = self._system.data, self._space
        name = data.problem.domain.find("region", given, "masses")
        inside = self._field("masses", {name: 1.0, "default": 0.0})
        weights = space.vector(space.integral(inside.expr * data.theta * space.v))
        return f"mass_{name}", Column(lambda t, U: weights @ U, lambda t: weights)

    def _assembled(self, field: Field, integrand: Expr) -> Callable[[float, np.ndarray], float]:
        integral = assembled(self._space, field, integrand)

        def local(t: float, U: np.ndarray) -> float:
            self._space.function(U, into=self.u)
            return integral(t)

        return local

    def _field(self, key: str, data: object) -> Field:
        return Field(key, data, self._system.data.problem.domain, self._space.degree)


def integrand_field(system: Discretisation, name: str, integrand: Callable, u: object) -> Field:
    """Convert the user's function of (u, x, t), for this u."""
    key = f"integrals.{name}"
    if not callable(integrand):
        raise InputError(key, f"must be a function of (u, x, t), got {integrand!r}")
    require_signature(key, integrand, "uxt")
    return Field(key, partial(integrand, u), system.data.problem.domain, system.space.degree)


def assembled(space: Elements, field: Field, integrand: Expr) -> Callable[[float], float]:
    """Return this rank's part of the integral of an expression in the field, as a function of t."""
    form = compile_form(space.mesh, space.integral(integrand, extra=4))

    def local(t: float) -> float:
        field.at(t)
        return fem.assemble_scalar(form)

    return local


def digests_of(
    system: Discretisation, columns: Mapping[str, Callable[[float, np.ndarray], float]], end: float
) -> dict[str, list[float]]:
    """Return each column's values for some made-up u and t, each followed by its scale."""
    if not columns:
        return {}
    space, values = system.prolongation.target, []
    x = space.V.tabulate_dof_coordinates()[: space.size]
    phase = x @ np.sqrt([2, 3, 5]) / system.width
    for k, height in enumerate(_HEIGHTS):
        t = end * float(scatter(np.array([k + 1]))[0])
        shapes = [height * (1.1 + np.sin((k + 1) * phase + shift)) for shift in range(2)]
        values += [[[local(t, u) for local in columns.values()] for u in shapes]]
    found = np.nan_to_num(total(space.comm, values), posinf=0, neginf=0)
    pairs = np.stack([found[:, 0], abs(found).sum(axis=1)], axis=1)
    return {name: pairs[..., i].ravel().tolist() for i, name in enumerate(columns)}
