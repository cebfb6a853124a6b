"""Sampling the data before the first step, to refuse bad values and to learn their properties."""

from functools import cached_property
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, extremes, largest, total
from fracfp.coefficients.fields import Field
from fracfp.coefficients.interpolants import replaceable
from fracfp.coefficients.jumps_in_space import has_discontinuous_element
from fracfp.coefficients.onset import MARGIN
from fracfp.coefficients.sampling import (
    FINITE_REMEDY,
    AtNodes,
    InCells,
    digest,
    require_finite_values,
)
from fracfp.coefficients.sequences import GOLDEN, scatter
from fracfp.coefficients.timeline import Timeline
from fracfp.domain.domain import cell_numbers, owned_cells
from fracfp.space.data import Data

_SCAN = 64  # the times at which a sample of each field that varies is checked
_EARLY = np.logspace(-1, -30, 6)  # fractions of the first of those times, for a singular field
_KAPPA_TIMES = 5  # the times at which a κ that varies is checked in every cell
_SMOOTHED_CELLS = 2  # rough data count as smoothed once they have spread over this many cells
_DIGEST_TIMES = 32  # the times at which a field that varies enters its digest
_ROUNDOFF = 1e-12  # a negative value below this fraction of a field's size counts as zero
_VANISHING = 1e-15  # κ counts as zero below this fraction of its largest value, as sin(π) must
_CONTRAST = 100  # κ counts as uniform in strength if it varies by less than this factor
_SKEW = 1e-10  # a matrix κ counts as symmetric up to this relative asymmetry


class DataSamples:
    """What is known of the data. Creating it refuses bad data. All methods are collective.

    Attributes:
        cells, nodes, samplers: By key, the samplers of the fields in the domain, of those on walls,
            and of both.
        timelines: By key, the jumps and the variation in time of each field that varies.
        first_exponent: The least exponent that holds anywhere near t = 0.
        power, steepness: The β with which G grows like t^−β towards t = 0, and the β for which to
            grade the steps (see `coefficients/onset.py`). Both are 0 for a bounded G. In the Caputo
            form, the loads count too.
        earliest: The first time at which the coefficients of G are sampled. It is 0, unless one of
            them is singular there, and would then say nothing of the rest of the run.
        ranges: By key, the smallest and the largest sampled value of each field.
        capacity: A typical capacity, or 1.
        kappa: For each owned cell, the smallest positive eigenvalue of κ, maximised over time.
        zeros: For each owned cell, whether κ vanishes in some direction at its midpoint and at each
            vertex.
        degenerate: Whether κ vanishes anywhere.
        kT: The thermal energy, in the unit of the potential or the energy.
    """

    def __init__(
        self, data: Data, end: float, timelines: dict[str, Timeline] | None = None
    ) -> None:
        """The `timelines` may be taken from the same problem on another mesh."""
        space = data.space
        self.data, self._space, self._comm, self.end = data, space, space.comm, end
        self.first_exponent = min(kernel.first_exponent for kernel in data.kernels.members)
        inside = (
            data.kappa,
            data.capacity,
            data.drive,
            *data.sources,
            *data.sinks,
            *data.rates,
            data.initial,
        )
        self.cells = {field.key: InCells(field) for field in inside if field}
        self.nodes = {
            field.key: AtNodes(field, space.V, wall.dofs)
            for wall in data.walls
            for field in (wall.field, wall.outside)
            if field
        }
        self.samplers: dict[str, InCells | AtNodes] = {**self.cells, **self.nodes}
        for field in (sampler.field for key, sampler in self.samplers.items() if key != "initial"):
            # Read each table at both ends of the run, so that one that is too short is refused now.
            for constant in field.tabulated:
                field.factor(constant, np.array([0, end]))
        self.timelines = timelines or {k: Timeline(s, end) for k, s in self.varying.items()}
        self.power, self.steepness, self.earliest = self._singularity()
        self.ranges = {key: self._range(sampler) for key, sampler in self.samplers.items()}
        if data.capacity and (data.capacity.varies or self.ranges["capacity"][0] <= 0):
            raise InputError(
                "capacity", "must be greater than 0 everywhere, and must not depend on t"
            )
        self.capacity = float(np.mean(self.ranges.get("capacity", 1)))
        self.kappa, self.zeros = self._least_kappa()
        self.degenerate = anywhere(self._comm, self.zeros.any())
        self.kT = 1.0 if data.energy else self.ranges["kappa"][1]
        for rate in (*data.sinks, *data.rates):
            if (low := self.ranges[rate.key][0]) < 0 and not rate.nonlinear:
                raise InputError(rate.key, f"must not be negative, but reaches {low:.6g}")
        if data.potential and has_discontinuous_element(data.potential):
            raise InputError("potential", "is discontinuous; give it as an energy, which may jump")
        for wall in data.walls:
            if wall.field:
                wall.check(*self.ranges[wall.field.key])

    @cached_property
    def varying(self) -> dict[str, InCells | AtNodes]:
        """The samplers of the fields that change during the run."""
        return {k: s for k, s in self.samplers.items() if s.field.varies and k != "initial"}

    @property
    def of_G(self) -> list[Timeline]:
        """The timelines of the coefficients of G."""
        return [self.timelines[f.key] for f in self.data.coefficients if f.key in self.timelines]

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the signs of the data guarantee that the true solution is non-negative."""
        data = self.data
        ranges = [self.ranges[field.key] for field in (data.initial, *data.supplies) if field]
        ranges += map(self._range_at_zero, data.births)
        return not data.weak_source and all(low >= -_ROUNDOFF * abs(high) for low, high in ranges)

    @cached_property
    def diffuses_evenly(self) -> bool:
        """Whether diffusion is of similar strength everywhere, and in all directions."""
        least = extremes(self._comm, self.kappa)[0]
        return self.ranges["kappa"][1] < _CONTRAST * least and not self.degenerate

    @cached_property
    def peclet(self) -> float:
        """The largest cell Péclet number |F| h / (2 κ degree), with h the cell's diameter."""
        if not (drive := self.data.drive):
            return 0.0
        if not self.data.diffuses:
            return np.inf
        mesh, worst = self._space.mesh, 0.0
        force = InCells(drive, self.data.force) if self.data.landscape else self.cells["force"]
        when = self.earliest
        if drive.varies:
            scan = np.append(when, self._times(_SCAN))
            sizes = largest(self._comm, [abs(force.sample(t)).max(initial=0) for t in scan])
            when = scan[sizes.argmax()]
        with force.everywhere(when) as chunks:
            for cells, F in chunks:
                speed = np.nan_to_num(np.linalg.norm(F[:, 0], axis=1))
                h = mesh.h(mesh.topology.dim, cells)
                worst = max(worst, (speed * h / self.kappa[cells]).max())
        return float(largest(self._comm, worst)) / (2 * self._space.degree)

    def has_smoothed(self, t: Any) -> Any:
        """Tell whether, by time t, rough data have spread over a few cells of typical size."""
        members = self.data.kernels.members
        return (
            np.min([k.operational_time(t) for k in members], axis=0)
            > _SMOOTHED_CELLS**2 * self._cell_time
        )

    @cached_property
    def _cell_time(self) -> float:
        """The geometric mean of θh²/κ over the domain, where h is the distance between nodes."""
        if not self.data.diffuses:
            return np.inf
        mesh, dim = self._space.mesh, self._space.dim
        h = mesh.h(dim, owned_cells(mesh)) / self._space.degree
        weighted, weight = total(self._comm, [h**dim @ np.log(h**2 / self.kappa), (h**dim).sum()])
        return self.capacity * float(np.exp(weighted / weight))

    def digests(self, end: float) -> dict[str, list[float]]:
        """Return a fingerprint of each field up to the time `end`, which no partition changes."""
        mesh, prints = self._space.mesh, {}
        weights = 1 + scatter(cell_numbers(mesh))
        # NumPy functions are read through their interpolants, since stored checkpoints did so.
        whole = self._space.whole
        samplers: dict[str, InCells | AtNodes] = {
            field.key: AtNodes(field, whole.V, wall.part.dofs(whole), exact=False)
            for wall in self.data.walls
            for field in filter(None, (wall.field, wall.outside))
        }
        for key, exact in self.cells.items():
            field = exact.field
            if key == "kappa" and replaceable(field.expr) and not field.nonlinear:
                given = self.data.problem.kappa, field.domain, self._space.degree
                field = Field(key, *given, (), field.expr.ufl_shape, interpolated=True)
            samplers[key] = inside = InCells(field, exact=False)
            with inside.everywhere(0 if key == "initial" else end * GOLDEN) as chunks:
                parts = (digest(values[:, 0], weights[cells]) for cells, values in chunks)
                prints[key] = [sum(parts, np.zeros(2))]
        for key, sampler in samplers.items():
            if key in self.varying or key in self.nodes:
                times = end * scatter(
                    np.arange(1, 1 + (_DIGEST_TIMES if key in self.varying else 1))
                )
                prints.setdefault(key, []).extend(digest(sampler.sample(t), 1.0) for t in times)
        return {key: total(self._comm, sums).ravel().tolist() for key, sums in prints.items()}

    def _range_at_zero(self, source: Field) -> tuple[float, float]:
        """Return the range of a source at u = 0. Only a negative one can turn u negative."""
        symbol, typical = self.data.symbol, float(self.data.symbol.value)
        symbol.value = 0
        try:
            return self._range(self.cells[source.key])
        except InputError:
            return -np.inf, 0
        finally:
            symbol.value = typical

    @property
    def _integrated(self) -> list[Field]:
        """The fields that are never read at t = 0, and need only have a finite integral."""
        return self.data.loads + self.data.rates * (not self.data.caputo)

    def _times(self, count: int) -> np.ndarray:
        return self.end * np.arange(1, count + 1) / count

    def _range(self, sampler: InCells | AtNodes) -> tuple[float, float]:
        """Return the extremes of a field's samples, and refuse values that are not finite."""
        field, load = sampler.field, sampler.field in self._integrated
        first = self.earliest if field in self.data.coefficients else 0.0
        whole, scan = [first], []
        if field.key in self.varying:
            whole, scan = [self.end] if load else [first, self.end], self._times(_SCAN).tolist()
        seen = [np.zeros(0)]
        if isinstance(sampler, InCells):
            seen += [self._finite_everywhere(sampler, t) for t in whole]
        else:
            scan += whole
        for t in scan:
            seen.append(require_finite_values(field, sampler.sample(t), t).ravel())
        # Before the first time only the sign counts, since the size may have no bound there.
        for t in first * _EARLY if first and field.varies else ():
            values = require_finite_values(field, sampler.sample(t), t)
            seen.append(values[values < 0])
        return extremes(self._comm, np.concatenate(seen))

    def _finite_everywhere(self, sampler: InCells, t: float) -> np.ndarray:
        """Check every cell, and return values that include the field's extremes on this rank.

        0/0 at a vertex, as in x/|x|, does no harm and is accepted.
        """
        ends = []
        with sampler.everywhere(t) as chunks:
            for cells, values in chunks:
                low, high = values.min(), values.max()
                if not np.isfinite([low, high]).all():
                    bad = np.isinf(values).any(axis=(1, 2)) | np.isnan(values[:, 0]).any(axis=1)
                    if bad.any():
                        raise sampler.fault(cells[bad.argmax()], "not finite", t, FINITE_REMEDY)
                    low, high = np.nanmin(values), np.nanmax(values)
                ends += [low, high]
        return np.array(ends)

    def _singularity(self) -> tuple[float, float, float]:
        """Return `power`, `steepness` and `earliest`, and refuse data that grow too fast."""
        data, alpha = self.data, self.first_exponent
        for field in self._integrated:
            if field.key in self.timelines and self.timelines[field.key].power > 1 - MARGIN:
                reason = "has no finite integral from t = 0; it must grow more slowly than 1/t"
                raise InputError(field.key, reason)
        fields = data.coefficients + data.loads * data.caputo  # I^α acts on the Caputo form's loads
        lines = {f.key: self.timelines[f.key] for f in fields if f.key in self.timelines}
        found = {
            key: np.array([line.power, max((o.steepness(alpha) for o in line.onsets), default=0)])
            for key, line in lines.items()
        }
        if "energy" in found and "kappa" in found:  # the force is their product
            found["energy"] += found["kappa"]
        for key, (power, _) in found.items():
            if power > alpha - MARGIN:
                growth = f"like t^-{power:.3g}" if power < 1 + MARGIN else "faster than 1/t"
                raise InputError(
                    key,
                    f"grows {growth} towards t = 0, so no solution starts from the initial data; "
                    f"it must grow more slowly than t^-alpha, which is t^-{alpha:.3g}: shift "
                    "it, as in (t + t0)^-beta",
                )
        power, steepness = np.max([np.zeros(2), *found.values()], axis=0).tolist()
        defined = all(onset.defined for line in self.of_G for onset in line.onsets)
        earliest = 0.0 if defined and not steepness else self.end / _SCAN
        return power, min(steepness, alpha - MARGIN), earliest

    def _least_kappa(self) -> tuple[np.ndarray, np.ndarray]:
        """Compute the attributes `kappa` and `zeros`, and refuse a κ that is negative anywhere."""
        sampler, (_, size) = self.cells["kappa"], self.ranges["kappa"]
        least = np.zeros(len(owned_cells(self._space.mesh)))
        zeros = np.zeros((len(least), 1 + self._space.mesh.ufl_cell().num_vertices), dtype=bool)
        count = _KAPPA_TIMES if sampler.field.varies else 1
        for t in np.linspace(self.earliest, self.end, count).tolist():
            with sampler.everywhere(t) as chunks:
                for cells, values in chunks:
                    values = self._eigenvalues(cells, values, t)
                    positive = values > _VANISHING * size
                    zeros[cells] |= ~(positive | np.isnan(values)).all(axis=2)
                    found = np.where(positive[:, 0], values[:, 0], np.inf).min(axis=1)
                    least[cells] = np.maximum(least[cells], np.where(found < np.inf, found, 0))
        if size <= 0 and self.data.diffuses:
            reason = "is not positive anywhere; for walkers that do not diffuse, give the number 0"
            raise InputError("kappa", reason)
        if not sampler.field.expr.ufl_shape and self.ranges["kappa"][0] < -_ROUNDOFF * size:
            raise InputError("kappa", "is negative at times; it must be at least 0")
        return np.where(least > 0, least, size), zeros  # where κ = 0, use the largest κ

    def _eigenvalues(self, cells: np.ndarray, values: np.ndarray, t: float) -> np.ndarray:
        """Return the eigenvalues of κ at each point of each cell, in rising order.

        Not collective.
        """
        sampler, gdim = self.cells["kappa"], self._space.mesh.geometry.dim
        if self.data.kappa.expr.ufl_shape:
            tensors = np.nan_to_num(values).reshape(len(cells), -1, gdim, gdim)
            skew = abs(tensors - tensors.swapaxes(2, 3)).max(axis=(1, 2, 3))
            if (bad := skew > _SKEW * abs(tensors).max()).any():
                remedy = "make it equal its transpose"
                raise sampler.fault(cells[bad.argmax()], "not symmetric", t, remedy)
            values = np.linalg.eigvalsh(tensors)
        if (bad := values[..., 0] < -_ROUNDOFF * abs(self.ranges["kappa"][1])).any():
            remedy = "it must be at least 0 everywhere (a matrix: positive semidefinite)"
            raise sampler.fault(cells[bad.any(axis=1).argmax()], "negative", t, remedy)
        return values
