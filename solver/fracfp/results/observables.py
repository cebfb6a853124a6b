"""The numbers recorded at each node. Whatever is linear in u is one dot product."""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes, total
from fracfp.checks.samples import DataSamples
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.model.boundary import Periodic
from fracfp.results.columns import TRIAL_VALUE, UserColumns
from fracfp.results.output import Output
from fracfp.space.discretisation import Discretisation

EXEMPT = ("t", "min", "max", "error_l2")  # no tolerance holds for these, and no warning names them
# The least size of a column that counts, over its scale.
_NOISE = 1e-6  # so that 1% of it is what linear solves leave
_NEAR_ZERO = 1e-2  # for one that may pass through 0, such as a mean
_CORRELATION = 0.5  # for a covariance, since a weaker one does not change the shape of u
_CANCELLED = 0.01  # of ∫|u|: the moments of a smaller mass mean nothing
_ONE_SIGNED = (
    0.5  # |Σw| / Σ|w| of a positive weight, whose entries can be negative at degree 2 or 3
)


class Observables:
    """The `Columns` of a run, with their `names`. All is collective."""

    def __init__(self, system: Discretisation, samples: DataSamples, output: Output) -> None:
        self._system, self._view, self._space = system, system.view, system.view.shown
        d = system.space.mesh.geometry.dim
        self._pairs = [(i, i) for i in range(d)] + list(combinations(range(d), 2))
        self._centre = np.array(
            [np.mean(extremes(system.comm, x)) for x in system.space.mesh.geometry.x.T[:d]]
        )
        self._moments = self._moment_weights()
        self._user = UserColumns(system, output, samples.end)
        self._has_source = bool(system.data.sources or system.data.weak_source)
        self._flows = [f"outflow_{wall.part.name}" for wall in system.walls]
        self._flows += ["source"] * self._has_source
        self._means = [f"mean_{axis}" for axis in "xyz"[:d]]
        self._spreads = [
            f"var_{'xyz'[i]}" if i == j else f"cov_{'xyz'[i]}{'xyz'[j]}" for i, j in self._pairs
        ]
        self.names = ["t", "mass", "min", "max", *self._means, *self._spreads, *self._flows]
        # Columns that release 1.0 lacks come after those that it has.
        self._removed = ["removed"] * bool(system.removal)
        self._travels = [f"displacement_{'xyz'[axis]}" for axis in system.data.axes]
        self._fluxes = _fluxes(system, output)
        system.rated |= bool(self._fluxes)
        self._older = len(self._user) - len(output.averages)
        asked = list(self._user)
        self.names += [*asked[: self._older], *self._removed, *self._travels, *self._fluxes]
        self.names += asked[self._older :]

        # For each linear column of the user's: Σ|w|, and whether its weight changes sign.
        self._gross, mixed = {}, set()
        for name, column in self._user.items():
            if column.weights:
                w = column.weights(samples.end)
                net, self._gross[name] = total(system.comm, [w.sum(), abs(w).sum()])
                mixed |= {name} if abs(net) < _ONE_SIGNED * self._gross[name] else set()
        self._mixed = mixed
        least = dict.fromkeys(self.names, _NOISE if samples.nonnegative else _NEAR_ZERO)
        least |= dict.fromkeys([*self._means, *self._travels, *mixed], _NEAR_ZERO)
        self.least = np.array([*(least | dict.fromkeys(self._spreads[d:], _CORRELATION)).values()])
        self.signed, self.rates = self.least > _NOISE, np.isin(self.names, list(self._fluxes))

    def row(
        self, t: float, U: np.ndarray, flows: np.ndarray, extent: tuple[float, float]
    ) -> list[float]:
        U = self._view.values(U)
        if self._view.factors is not None:  # the unknowns lie between the sides of a jump
            extent = extremes(self._system.comm, U)
        local = [column.local(t, U) for column in self._user.values()]
        mass, *sums = total(self._system.comm, [*self._moments @ U, *local]).tolist()
        d, count = len(self._centre), len(self._moments) - 1
        moments, asked = [s / mass if mass else np.nan for s in sums[:count]], sums[count:]
        mean = moments[:d]
        spread = [m - mean[i] * mean[j] for m, (i, j) in zip(moments[d:], self._pairs, strict=True)]
        if "error_l2" in self._user:
            asked[self._older - 1] = abs(asked[self._older - 1]) ** 0.5
        (source, *totals), rates = flows.tolist()
        walls, outlets = len(self._system.walls), len(self._system.outlets)
        row = [t, mass, *extent, *(self._centre + mean).tolist(), *spread, *totals[:walls]]
        row += [*[source] * self._has_source, *asked[: self._older], *totals[walls:outlets]]
        row += [distance / mass if mass else np.nan for distance in totals[outlets:]]
        return [*row, *(rates[i] for i in self._fluxes.values()), *asked[self._older :]]

    def values(self, t: float, U: np.ndarray, flows: np.ndarray) -> np.ndarray:
        return np.array(self.row(t, U, flows, (0, 0)))

    def scales(self, t: float, U: np.ndarray, flows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """∫|u| for the mass, the width of u for its mean, and so on."""
        system, size, d = self._system, abs(self._view.values(U)), len(self._centre)
        weights = [c.weights(t) for n, c in self._user.items() if n in self._mixed and c.weights]
        amount, *gross = total(system.comm, [abs(w) @ size for w in (self._moments[0], *weights)])
        widths = np.sqrt(abs(values[4 + d : 4 + 2 * d]))
        if not abs(values[1]) > _CANCELLED * amount:
            widths[:] = np.inf
        scales = dict(zip(self.names, abs(values).tolist(), strict=True))
        scales |= {name: w * amount / system.volume for name, w in self._gross.items()}
        scales |= zip((name for name in self._user if name in self._mixed), gross, strict=True)
        scales |= zip(self._means, widths, strict=True)
        scales |= zip(self._spreads, (widths[i] * widths[j] for i, j in self._pairs), strict=True)
        scales |= zip(self._travels, widths[system.data.axes], strict=True)
        passed = np.nansum(abs(flows[:, : 1 + len(system.outlets)]), axis=1)
        scales |= dict.fromkeys([*self._flows, *self._removed], amount + passed[0])
        scales |= dict.fromkeys(self._fluxes, amount / t + passed[1] if t else np.inf)
        scales |= {"mass": amount} | dict.fromkeys(EXEMPT, np.inf)
        return np.array([scales[name] for name in self.names])

    def sensitivity(self, name: str, t: float, values: np.ndarray) -> np.ndarray | None:
        """A vector w such that w · e is about what an error e of U does to this column."""
        w = None if name in self._travels else self._sensitivity(name, t, values)
        return None if w is None else self._view.weights(w)

    def _sensitivity(self, name: str, t: float, values: np.ndarray) -> np.ndarray | None:
        if name in self._user:
            return weights(t) if (weights := self._user[name].weights) else None
        mass, d = self._moments[0], len(self._centre)
        mean = values[4 : 4 + d] - self._centre
        if name in self._means:
            return self._moments[1 + (i := self._means.index(name))] - mean[i] * mass
        if name not in self._spreads:
            return mass
        i, j = self._pairs[k := self._spreads.index(name)]
        w = (
            self._moments[1 + d + k]
            - mean[i] * self._moments[1 + j]
            - mean[j] * self._moments[1 + i]
        )
        return w + (mean[i] * mean[j] - values[4 + d + k]) * mass

    def integrands(self) -> list[Field]:
        """Of the user's integrals and averages, with a constant for u."""
        self._user.u.x.array[:] = TRIAL_VALUE
        return [column.integrand for column in self._user.values() if column.integrand]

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
        plain = space is self._system.space
        weights[0] = self._system.masses if plain else space.vector(space.integral(space.v))
        for row, (i, j) in zip(weights[1:], pairs, strict=True):
            a.value, b.value = factors[i], factors[j]
            row[:] = space.vector(form)
        return weights


def _fluxes(system: Discretisation, output: Output) -> dict[str, int]:
    """The place among the flows of each that is asked for, by its column."""
    domain, places = system.data.problem.domain, {}
    walls = {wall.part.name: i for i, wall in enumerate(system.walls, 1)}
    for given in output.fluxes:
        name = next((n for n in walls if given in (n, n.casefold())), None)
        name = name or domain.find("boundary", given, "fluxes")
        if name not in walls:
            reason = (
                f"{name} has no entry of its own in the boundary (which has {', '.join(walls)})"
            )
            raise InputError("fluxes", f"{reason}; give it one")
        if isinstance(system.walls[walls[name] - 1].part.condition, Periodic):
            raise InputError(
                "fluxes", f"nothing leaves by {name}; the displacement has the current"
            )
        places[f"flux_{name}"] = walls[name]
    return places
