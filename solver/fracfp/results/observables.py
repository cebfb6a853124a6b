"""The observables: the numbers that a run records at every time node, as the columns of a table.

Most are linear in U, or follow from a few linear functionals as the moments do. Those cost one dot
product each, and in a reduced basis no work on the mesh at all. The others come from the scheme's
flows, or are assembled at each node.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from fracfp.base.algebra import Functionals
from fracfp.base.errors import InputError, require_numbers
from fracfp.base.parallel import extremes, total
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.linear.balance import REACTED, REMOVED, SOURCE
from fracfp.linear.coordinates import Readable
from fracfp.model.boundary import Periodic
from fracfp.results.columns import TRIAL_VALUE, UserColumns
from fracfp.results.output import Output
from fracfp.space.discretisation import Discretisation
from fracfp.space.membranes import MembraneWall
from fracfp.space.walls import Wall
from fracfp.time.grids import BESIDE

UNCONTROLLED = ("t", "min", "max", "error_l2")  # no tolerance or warning applies to these columns

# The smallest size of a column, as a fraction of its natural scale (see `stepping/observed.py`).
FLOOR = 1e-6  # for a column of one sign; 1% of this is the error that the linear solves leave
SIGNED_FLOOR = 1e-2  # for a column that may pass through zero, such as a mean
_COVARIANCE_FLOOR = 0.5  # for a covariance, since a weaker correlation hardly changes u's shape

_LEAST_NET_MASS = 0.01  # the moments mean nothing if ∫u is below this fraction of ∫|u|
_ONE_SIGNED = 0.5  # a weight has one sign if |Σw| / Σ|w| is above this; degree 2 keeps it below 1


class Observables:
    """The columns of one species. It implements `Observed` (see `stepping/observed.py`).

    Attributes:
        names: The names of the columns, in the order of observables.csv.
    """

    def __init__(self, system: Discretisation, output: Output, stops: Sequence[float]) -> None:
        samples = system.samples
        times = np.union1d(
            stops, require_numbers("times", () if output.times is None else output.times)
        )
        self.asked = times[(times > 0) & (times < samples.end * (1 - BESIDE))]
        self._system, self._prolongation = system, system.prolongation
        mesh, data = system.space.mesh, system.data
        d = mesh.geometry.dim
        self._centre = np.array([np.mean(extremes(system.comm, x)) for x in mesh.geometry.x.T[:d]])
        self._user = user = UserColumns(system, output, samples.end)

        pairs = [(i, i) for i in range(d)] + list(combinations(range(d), 2))
        self._means = [f"mean_{axis}" for axis in "xyz"[:d]]
        self._covariances = {
            f"var_{'xyz'[i]}" if i == j else f"cov_{'xyz'[i]}{'xyz'[j]}": (i, j) for i, j in pairs
        }
        self._pairs, self._moments = np.array(pairs).T, self._moment_weights(pairs)
        # These columns each show one of the system's flows: its total, or for a flux its rate.
        outflows = {
            f"outflow_{wall.part.name}": wall.origin
            for wall in system.walls
            if wall not in data.membranes
        }
        source = {"source": SOURCE} if data.sources or data.births or data.weak_source else {}
        removed = {name: name for name in (REMOVED, REACTED) if name in system.outlets}
        displacements = {name: name for name in system.flows if name.startswith("displacement_")}
        fluxes = _fluxes(system, output)
        crossed = {
            f"crossed_{w.part.name}": w.origin
            for w in data.membranes
            if w.origin in fluxes.values()
        }
        totals = outflows | source | removed | crossed | displacements
        self._total_flows, self._rate_flows = (
            [system.flows.index(flow) for flow in shown.values()] for shown in (totals, fluxes)
        )

        # The order is fixed: the columns of release 1.0 come first, then those added since.
        averages = [name for name in user if name.startswith(("average_", "mass_"))]
        self.names = ["t", "mass", "min", "max", *self._means, *self._covariances, *outflows]
        self.names += [*source, *(name for name in user if name not in averages)]
        self.names += [*removed, *displacements, *fluxes, *averages, *crossed]
        self.index = {name: i for i, name in enumerate(self.names)}
        self.kinds, self.owners = self.names, np.ones((1, len(self.names)))

        linear = {name: c.weights(0.0) for name, c in user.items() if c.steady and c.weights}
        self._assembled = [name for name in user if name not in linear]
        parts: list[tuple[int | slice, np.ndarray]] = [(slice(len(self._moments)), self._moments)]
        parts += enumerate(map(self._prolongation.transpose, linear.values()), len(self._moments))
        self._functionals = Functionals(len(self._moments) + len(linear), parts)

        sums = {name: c.weights(samples.end) for name, c in user.items() if c.weights}
        sums = {name: total(system.comm, [w.sum(), abs(w).sum()]) for name, w in sums.items()}
        self._two_signed = [n for n, (net, gross) in sums.items() if abs(net) < _ONE_SIGNED * gross]
        self._mean_weights = np.array([gross for _, gross in sums.values()]) / system.volume

        floors = dict.fromkeys(self.names, FLOOR if samples.nonnegative else SIGNED_FLOOR)
        floors |= dict.fromkeys(
            [*self._means, *displacements, *self._two_signed, REACTED], SIGNED_FLOOR
        )
        if data.births and data.caputo:  # such a source may take mass as well
            floors[SOURCE] = SIGNED_FLOOR
        floors |= {name: _COVARIANCE_FLOOR for name in self.names if name.startswith("cov_")}
        self.floors = np.array([floors[name] for name in self.names])
        self.signed, self.rates = self.floors > FLOOR, np.isin(self.names, list(fluxes))

        groups: dict[str, Iterable[str]] = {
            "extremes": ["min", "max"],
            "means": self._means,
            "covariances": self._covariances,
            "variances": [name for name, (i, j) in self._covariances.items() if i == j],
            "totals": totals,
            "masses moved": outflows | source | removed | crossed,
            "displacements": displacements,
            "fluxes": fluxes,
            "linear": linear,
            "assembled": self._assembled,
            "weighted": sums,
            "two-signed": self._two_signed,
            "uncontrolled": [name for name in UNCONTROLLED if name in self.index],
        }
        self._at = {
            group: np.array([self.index[name] for name in names], dtype=np.int64)
            for group, names in groups.items()
        }

    def table(
        self, coordinates: Readable, t: np.ndarray, U: np.ndarray, flows: np.ndarray, extremes: bool
    ) -> np.ndarray:
        at, (i, j), d = self._at, self._pairs, len(self._centre)
        values, count = coordinates.values(self._functionals, U), len(self._moments)
        table, mass = np.zeros((len(t), len(self.names))), values[:, :1]
        table[:, self.index["t"]], table[:, self.index["mass"]] = t, mass[:, 0]
        table[:, at["linear"]] = values[:, count:]

        mass = np.where(mass, mass, np.nan)
        first, second = values[:, 1 : 1 + d] / mass, values[:, 1 + d : count] / mass
        table[:, at["means"]] = self._centre + first
        table[:, at["covariances"]] = second - first[:, i] * first[:, j]
        table[:, at["totals"]] = flows[:, 0, self._total_flows]
        if self._rate_flows:
            # Only a step tells a flux. At t = 0 it is often infinite.
            table[:, at["fluxes"]] = np.where(t[:, None] > 0, flows[:, 1, self._rate_flows], np.nan)
        if self._system.data.axes:
            table[:, at["displacements"]] /= mass
        if self._assembled:
            table[:, at["assembled"]] = self._assemble_columns(coordinates, t, U)
        if extremes:
            table[:, at["extremes"]] = coordinates.extremes(U)
        return table

    def scales(
        self, coordinates: Readable, U: np.ndarray, flows: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        at, (i, j), system, scales = self._at, self._pairs, self._system, abs(table)
        t, mass = table[:, self.index["t"]], scales[:, self.index["mass"], None]
        integrals = coordinates.approximate(self._absolute_integrals, t, U)
        l1_norm = integrals[:, :1]
        widths = np.where(
            mass > _LEAST_NET_MASS * l1_norm, scales[:, at["variances"]] ** 0.5, np.inf
        )
        # All the mass that has entered or left so far, and the rate at which it does now.
        moved, moving = (
            np.fmax(abs(flows[..., : 1 + len(system.outlets)]), 0).sum(axis=2).T[..., None]
        )

        scales[:, self.index["mass"], None] = l1_norm
        scales[:, at["means"]], scales[:, at["covariances"]] = widths, widths[:, i] * widths[:, j]
        scales[:, at["weighted"]] = l1_norm * self._mean_weights
        scales[:, at["two-signed"]] = integrals[:, 1:]
        scales[:, at["masses moved"]], scales[:, at["uncontrolled"]] = l1_norm + moved, np.inf
        if system.data.axes:
            scales[:, at["displacements"]] = widths[:, system.data.axes]
        if self._rate_flows:
            rate = np.divide(l1_norm[:, 0], t, out=np.full(len(t), np.inf), where=t > 0)
            scales[:, at["fluxes"]] = rate[:, None] + moving
        return scales

    def gradient(self, name: str, row: np.ndarray, species: int) -> np.ndarray | None:
        """Return w such that an error e of U changes this column by a multiple of w · e.

        `row` holds all the columns at that time, and `species` can only be 0. A flow is treated
        like the mass that it changes. The result is None for a column that has no simple gradient.
        """
        if name in self._user:
            weights = self._user[name].weights
            return self._prolongation.transpose(weights(row[self.index["t"]])) if weights else None
        if name.startswith("displacement_"):
            return None
        mass, *moments = self._moments
        mean = row[self._at["means"]] - self._centre
        if name in self._means:
            return moments[i := self._means.index(name)] - mean[i] * mass
        if name in self._covariances:
            i, j = self._covariances[name]
            second = moments[len(mean) + list(self._covariances).index(name)]
            central = (
                second - mean[i] * moments[j] - mean[j] * moments[i] + mean[i] * mean[j] * mass
            )
            return central - row[self.index[name]] * mass
        return mass

    def integrands(self) -> dict[str, Field]:
        """Return the integrands of the user's integrals and averages, with u set to a constant."""
        self._user.u.x.array[:] = TRIAL_VALUE
        return {name: column.integrand for name, column in self._user.items() if column.integrand}

    def digests(self, end: float) -> dict[str, list[float]]:
        """Return a fingerprint of each of the user's columns, up to the time `end`."""
        return self._user.digests(end)

    def _absolute_integrals(self, t: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Return this rank's part of ∫|u|, and of ∫|w u| for each weight w that has both signs."""
        sums = np.empty((len(t), 1 + len(self._two_signed)))
        sums[:, 0] = abs(U) @ abs(self._system.masses)
        for k, name in enumerate(self._two_signed, 1):
            weights = self._user[name].weights
            assert weights
            for i, x in enumerate(U):
                sums[i, k] = abs(weights(float(t[i]))) @ abs(self._prolongation.values(x))
        return sums

    def _assemble_columns(self, coordinates: Readable, t: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Evaluate the columns that are not linear in u, or whose weights vary in time."""
        rows = []
        for time, x in zip(t.tolist(), U, strict=True):
            u = self._prolongation.values(coordinates.nodal(x))
            rows.append([self._user[name].local(time, u) for name in self._assembled])
        values, squared = total(self._system.comm, rows), np.equal(self._assembled, "error_l2")
        return np.where(squared, np.sqrt(abs(values)), values)

    def _moment_weights(self, pairs: list[tuple[int, int]]) -> np.ndarray:
        """Return the rows ∫φ, then ∫xᵢ φ for each axis, then ∫xᵢ xⱼ φ for each of the pairs.

        Here φ runs over θ times the basis functions. x is measured from the mesh's centre, so that
        no digits cancel in a variance. One compiled form serves for all the rows.
        """
        space, d = self._prolongation.target, len(self._centre)
        affine = ufl.as_vector([1, *ufl.SpatialCoordinate(space.mesh)])
        a, b = (fem.Constant(space.mesh, np.zeros(d + 1)) for _ in range(2))
        integrand = ufl.dot(a, affine) * ufl.dot(b, affine) * self._system.data.theta * space.v
        form = compile_form(space.mesh, space.integral(integrand))
        factors = np.eye(d + 1)  # the coefficients of 1, and then of each xᵢ − centreᵢ
        factors[1:, 0] = -self._centre
        pairs = [(0, i + 1) for i in range(d)] + [(i + 1, j + 1) for i, j in pairs]
        weights = np.empty((1 + len(pairs), self._system.space.size))
        weights[0] = self._system.masses
        for row, (i, j) in zip(weights[1:], pairs, strict=True):
            a.value, b.value = factors[i], factors[j]
            row[:] = self._prolongation.transpose(space.vector(form))
        return weights


def wall_named(system: Discretisation, given: str) -> Wall | None:
    """Return the wall that a name in `fluxes` stands for, if this species has it."""
    walls = {wall.part.name: wall for wall in system.walls}
    name = next((n for n in walls if given in (n, n.casefold())), None)
    with suppress(InputError):
        name = name or system.data.problem.domain.find("boundary", given, "fluxes")
    return walls.get(name or "")


def _fluxes(system: Discretisation, output: Output) -> dict[str, str]:
    """Map the column of each flux that the user asked for to the name of its flow."""
    flows = {}
    for given in output.fluxes:
        if not (wall := wall_named(system, given)):
            name = system.data.problem.domain.find("boundary", given, "fluxes")
            names = ", ".join(wall.part.name for wall in system.walls)
            reason = f"{name} has no entry of its own in the boundary (which has {names})"
            raise InputError("fluxes", f"{reason}; give it one")
        if isinstance(wall.part.condition, Periodic):
            reason = f"nothing leaves by {wall.part.name}, as it is periodic"
            raise InputError("fluxes", f"{reason}; use the displacement instead")
        if isinstance(wall, MembraneWall) and not wall.is_oriented:
            reason = f"{wall.part.name} is curved, so its flux has no direction; give it `between`"
            raise InputError("fluxes", reason)
        flows[f"flux_{wall.part.name}"] = wall.origin
    return flows
