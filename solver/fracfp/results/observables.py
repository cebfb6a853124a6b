"""The numbers recorded at each node. Whatever is linear in u is one dot product."""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from fracfp.base.parallel import extremes, total
from fracfp.checks.samples import DataSamples
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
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
        self._system, self._space = system, system.space
        d = system.space.mesh.geometry.dim
        self._pairs = [(i, i) for i in range(d)] + list(combinations(range(d), 2))
        self._centre = np.array(
            [np.mean(extremes(system.comm, x)) for x in system.space.mesh.geometry.x.T[:d]]
        )
        self._moments = self._moment_weights()
        self._user = UserColumns(system, output, samples.end)
        self._has_source = bool(system.data.source or system.data.weak_source)
        self._flows = [f"outflow_{wall.part.name}" for wall in system.walls]
        self._flows += ["source"] * self._has_source
        self._means = [f"mean_{axis}" for axis in "xyz"[:d]]
        self._spreads = [
            f"var_{'xyz'[i]}" if i == j else f"cov_{'xyz'[i]}{'xyz'[j]}" for i, j in self._pairs
        ]
        self.names = ["t", "mass", "min", "max", *self._means, *self._spreads, *self._flows]
        self.names += self._user

        # For each linear column of the user's: Σ|w|, and whether its weight changes sign.
        self._gross, mixed = {}, set()
        for name, column in self._user.items():
            if column.weights:
                w = column.weights(samples.end)
                net, self._gross[name] = total(system.comm, [w.sum(), abs(w).sum()])
                mixed |= {name} if abs(net) < _ONE_SIGNED * self._gross[name] else set()
        self._mixed = mixed
        least = dict.fromkeys(self.names, _NOISE if samples.nonnegative else _NEAR_ZERO)
        least |= dict.fromkeys([*self._means, *mixed], _NEAR_ZERO)
        self.least = np.array([*(least | dict.fromkeys(self._spreads[d:], _CORRELATION)).values()])
        self.signed = self.least > _NOISE

    def row(
        self, t: float, U: np.ndarray, flows: np.ndarray, extent: tuple[float, float]
    ) -> list[float]:
        local = [column.local(t, U) for column in self._user.values()]
        mass, *sums = total(self._system.comm, [*self._moments @ U, *local]).tolist()
        d, count = len(self._centre), len(self._moments) - 1
        moments, asked = [s / mass if mass else np.nan for s in sums[:count]], sums[count:]
        mean = moments[:d]
        spread = [m - mean[i] * mean[j] for m, (i, j) in zip(moments[d:], self._pairs, strict=True)]
        if "error_l2" in self._user:
            asked[-1] = abs(asked[-1]) ** 0.5
        source, *outflows = flows.tolist()
        place = (self._centre + mean).tolist()
        return [t, mass, *extent, *place, *spread, *outflows, *[source] * self._has_source, *asked]

    def values(self, t: float, U: np.ndarray, flows: np.ndarray) -> np.ndarray:
        return np.array(self.row(t, U, flows, (0, 0)))

    def scales(self, t: float, U: np.ndarray, flows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """∫|u| for the mass, the width of u for its mean, and so on."""
        system, size, d = self._system, abs(U), len(self._centre)
        weights = [c.weights(t) for n, c in self._user.items() if n in self._mixed and c.weights]
        amount, *gross = total(system.comm, [abs(w) @ size for w in (system.masses, *weights)])
        widths = np.sqrt(abs(values[4 + d : 4 + 2 * d]))
        if not abs(values[1]) > _CANCELLED * amount:
            widths[:] = np.inf
        scales = dict(zip(self.names, abs(values).tolist(), strict=True))
        scales |= {name: w * amount / system.volume for name, w in self._gross.items()}
        scales |= zip((name for name in self._user if name in self._mixed), gross, strict=True)
        scales |= zip(self._means, widths, strict=True)
        scales |= zip(self._spreads, (widths[i] * widths[j] for i, j in self._pairs), strict=True)
        scales |= dict.fromkeys(self._flows, amount + np.nan_to_num(abs(flows)).sum())
        scales |= {"mass": amount} | dict.fromkeys(EXEMPT, np.inf)
        return np.array([scales[name] for name in self.names])

    def sensitivity(self, name: str, t: float, values: np.ndarray) -> np.ndarray | None:
        """A vector w such that w · e is about what an error e of U does to this column."""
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
        """Of the user's integrals, with a constant for u."""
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
        weights[0] = self._system.masses
        for row, (i, j) in zip(weights[1:], pairs, strict=True):
            a.value, b.value = factors[i], factors[j]
            row[:] = space.vector(form)
        return weights
