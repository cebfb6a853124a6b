"""The numbers recorded at each node. Whatever is linear in u is one dot product."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from fracfp.base.algebra import Functionals
from fracfp.base.errors import InputError
from fracfp.base.parallel import extremes, total
from fracfp.checks.samples import DataSamples
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.linear.coordinates import Nodal, Readable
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
_ONE_SIGNED = 0.5  # |Σw| / Σ|w| of a positive weight, which has negative entries above degree 1


class Observables:
    """The `Columns` of a run, with their `names`. All is collective."""

    def __init__(self, system: Discretisation, samples: DataSamples, output: Output) -> None:
        self._system, self._view, self._space = system, system.view, system.view.shown
        d = system.space.mesh.geometry.dim
        self._pairs = [(i, i) for i in range(d)] + list(combinations(range(d), 2))
        self._centre = np.array(
            [np.mean(extremes(system.comm, x)) for x in system.space.mesh.geometry.x.T[:d]]
        )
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
        asked, older = list(self._user), len(self._user) - len(output.averages)
        self.names += [
            *asked[:older],
            *self._removed,
            *self._travels,
            *self._fluxes,
            *asked[older:],
        ]

        self._moments, self._pair_axes = self._moment_weights(), np.array(self._pairs).T
        self._place_columns()
        self._classify_columns(samples)

    def _place_columns(self) -> None:
        """Find where each column's values come from."""
        system = self._system
        steady = {n: c.weights(0.0) for n, c in self._user.items() if c.steady and c.weights}
        self._unsteady = [name for name in self._user if name not in steady]
        count, weights = len(self._moments), self._view.weights
        parts: list[tuple[int | slice, np.ndarray]] = [(slice(count), self._moments)]
        parts += enumerate(map(weights, steady.values()), count)
        self._linear = Functionals(count + len(steady), parts)
        # Where each flow stands among the totals, and then among the rates.
        places = [*self._flows[: len(system.walls)], *self._removed, *self._travels]
        flows = {"source": 0} if self._has_source else {}
        flows |= {name: place for place, name in enumerate(places, 1)}
        flows |= {name: len(places) + 1 + place for name, place in self._fluxes.items()}
        self._flow_places = np.array([*flows.values()], dtype=np.int64)
        self._at = {
            "flows": self._columns(flows),
            "steady": self._columns(steady),
            "unsteady": self._columns(self._unsteady),
            "travels": self._columns(self._travels),
            "totals": self._columns([*self._flows, *self._removed]),
            "fluxes": self._columns(self._fluxes),
            "exempt": self._columns(name for name in EXEMPT if name in self.names),
        }

    def _classify_columns(self, samples: DataSamples) -> None:
        """Find which may pass through 0. For those of the user, Σw and Σ|w| tell."""
        system, d = self._system, len(self._centre)
        gross, mixed = {}, []
        for name, column in self._user.items():
            if column.weights:
                w = column.weights(samples.end)
                net, gross[name] = total(system.comm, [w.sum(), abs(w).sum()])
                mixed += [name] * bool(abs(net) < _ONE_SIGNED * gross[name])
        self._mixed, self._gross = mixed, np.array([*gross.values()]) / system.volume
        self._at |= {"gross": self._columns(gross), "mixed": self._columns(mixed)}
        least = dict.fromkeys(self.names, _NOISE if samples.nonnegative else _NEAR_ZERO)
        least |= dict.fromkeys([*self._means, *self._travels, *mixed], _NEAR_ZERO)
        self.least = np.array([*(least | dict.fromkeys(self._spreads[d:], _CORRELATION)).values()])
        self.signed, self.rates = self.least > _NOISE, np.isin(self.names, list(self._fluxes))

    def table(
        self, coordinates: Readable, t: np.ndarray, U: np.ndarray, flows: np.ndarray, extremes: bool
    ) -> np.ndarray:
        d, count, at = len(self._centre), len(self._moments), self._at
        table, sums = np.zeros((len(t), len(self.names))), coordinates.values(self._linear, U)
        mass = np.where(sums[:, :1], sums[:, :1], np.nan)
        moments, (i, j) = sums[:, 1:count] / mass, self._pair_axes
        table[:, 0], table[:, 1], table[:, at["steady"]] = t, sums[:, 0], sums[:, count:]
        table[:, 4 : 4 + d] = self._centre + moments[:, :d]
        table[:, 4 + d : 3 + count] = moments[:, d:] - moments[:, i] * moments[:, j]
        table[:, at["flows"]] = flows.reshape(len(t), -1)[:, self._flow_places]
        if self._travels:
            table[:, at["travels"]] /= mass
        if self._unsteady:
            table[:, at["unsteady"]] = self._unsteady_columns(coordinates, t, U)
        if extremes and self._view.factors is None:
            table[:, 2:4] = coordinates.extremes(U)
        elif extremes:  # the unknowns lie between the sides of a jump
            shown = np.array([self._view.values(x) for x in coordinates.nodal(U)])
            table[:, 2:4] = Nodal(self._system.comm).extremes(shown)
        return table

    def scales(
        self, coordinates: Readable, U: np.ndarray, flows: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        """∫|u| for the mass, the width of u for its mean, and so on."""
        d, at, t, scales = len(self._centre), self._at, table[:, :1], abs(table)
        magnitudes = coordinates.roughly(self._magnitudes, table[:, 0], U)
        amount, (i, j) = magnitudes[:, :1], self._pair_axes
        massive = scales[:, 1:2] > _CANCELLED * amount
        widths = np.where(massive, np.sqrt(scales[:, 4 + d : 4 + 2 * d]), np.inf)
        passed = np.fmax(abs(flows[..., : 1 + len(self._system.outlets)]), 0).sum(axis=2)
        scales[:, 1:2], scales[:, 4 : 4 + d] = amount, widths
        scales[:, 4 + d : 4 + d + len(i)] = widths[:, i] * widths[:, j]
        scales[:, at["gross"]], scales[:, at["mixed"]] = amount * self._gross, magnitudes[:, 1:]
        scales[:, at["totals"]], scales[:, at["exempt"]] = amount + passed[:, :1], np.inf
        if self._travels:
            scales[:, at["travels"]] = widths[:, self._system.data.axes]
        if self._fluxes:
            rate = np.divide(amount, t, out=np.full(t.shape, np.inf), where=t > 0)
            scales[:, at["fluxes"]] = rate + passed[:, 1:]
        return scales

    def _columns(self, names: Iterable[str]) -> np.ndarray:
        return np.array([self.names.index(name) for name in names], dtype=np.int64)

    def _magnitudes(self, t: np.ndarray, U: np.ndarray) -> np.ndarray:
        """This rank's share of ∫|u|, and of ∫|w u| for each weight w that changes sign."""
        sums = np.empty((len(t), 1 + len(self._mixed)))
        sums[:, 0] = abs(U) @ abs(self._system.masses)
        for k, name in enumerate(self._mixed, 1):
            weights = self._user[name].weights
            assert weights
            for i, x in enumerate(U):
                sums[i, k] = abs(weights(float(t[i]))) @ abs(self._view.values(x))
        return sums

    def _unsteady_columns(self, coordinates: Readable, t: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Those that are not linear, or whose weights vary. Each needs u at the nodes."""
        rows = []
        for time, x in zip(t.tolist(), U, strict=True):
            u = self._view.values(coordinates.nodal(x))
            rows.append([self._user[name].local(time, u) for name in self._unsteady])
        values, squared = total(self._system.comm, rows), np.equal(self._unsteady, "error_l2")
        return np.where(squared, np.sqrt(abs(values)), values)

    def sensitivity(self, name: str, t: float, values: np.ndarray) -> np.ndarray | None:
        """A vector w such that w · e is about what an error e of U does to this column."""
        if name in self._travels:
            return None
        if name in self._user:
            weights = self._user[name].weights
            return self._view.weights(weights(t)) if weights else None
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
        weights = np.empty((1 + len(pairs), self._system.space.size))
        weights[0] = self._system.masses
        for row, (i, j) in zip(weights[1:], pairs, strict=True):
            a.value, b.value = factors[i], factors[j]
            row[:] = self._view.weights(space.vector(form))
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
