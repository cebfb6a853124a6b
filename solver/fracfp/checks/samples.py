"""The data, sampled before the first step: are they finite, and of the right sign?"""

from functools import cached_property
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, extremes, largest, together, total
from fracfp.checks.roughness import is_broken
from fracfp.coefficients.sampling import (
    FINITE_MEND,
    AtNodes,
    InCells,
    digest,
    require_finite_values,
)
from fracfp.coefficients.sequences import GOLDEN, scatter
from fracfp.coefficients.timeline import Timeline
from fracfp.domain.domain import cell_numbers, owned_cells
from fracfp.space.data import Data

_SCAN = 64  # times at which a sample of each varying field is checked
_KAPPA_TIMES = 5  # at which all of a varying κ is
_SMOOTHED_CELLS = 2
_DIGEST_TIMES = 32  # at which a varying field enters its digest
_ROUNDOFF = 1e-12  # of a field's size: a negative value this small is zero
_VANISHING = 1e-15  # of the greatest κ: what round-off leaves of sin(π)
_SKEW = 1e-10  # of a matrix's size: more asymmetry than this is no round-off
_POLE_TIMES = (1e-30, 1e-60)  # of the end: t f(t) must fall between them, by the factor below
_POLE_FALL = 0.9


class DataSamples:
    """Refuses bad data when it is made. Every method is collective.

    Attributes:
        cells, nodes, samplers: The fields in the domain, on the boundary, and both, by key.
        ranges: The least and greatest value of each, by key.
        kappa: In each owned cell, the least eigenvalue of κ that is not 0, at its greatest in time.
        zeros: By owned cell, whether κ vanishes in any direction: at its midpoint, and each vertex.
        degenerate: Whether it does so anywhere.
        thermal: kT, in the unit of the potential or the energy.
    """

    def __init__(self, data: Data, end: float) -> None:
        space = data.space
        self._data, self._space, self._comm, self.end = data, space, space.comm, end
        inside = (data.kappa, data.drive, *data.sources, data.sink, data.initial)
        self.cells = {field.key: InCells(field) for field in inside if field}
        self.nodes = {
            field.key: AtNodes(field, space.V, wall.dofs)
            for wall in data.walls
            for field in (wall.field, wall.outside)
            if field
        }
        self.samplers: dict[str, InCells | AtNodes] = {**self.cells, **self.nodes}
        for field in (sampler.field for key, sampler in self.samplers.items() if key != "initial"):
            for (
                constant
            ) in field.tabulated:  # so that a short table is refused with the whole range
                field.factor(constant, np.array([0, end]))
        self.ranges = {key: self._range(sampler) for key, sampler in self.samplers.items()}
        self.kappa, self.zeros = self._least_kappa()
        self.degenerate = anywhere(self._comm, self.zeros.any())
        self.thermal = 1.0 if data.energy else self.ranges["kappa"][1]
        if data.sink and (low := self.ranges["sink"][0]) < 0:
            raise InputError("sink", f"must not be negative, but reaches {low:.6g}")
        if data.potential and is_broken(data.potential):
            raise InputError("potential", "is discontinuous; give it as an energy, which may jump")
        for wall in data.walls:
            if wall.field:
                wall.check(*self.ranges[wall.field.key])

    @cached_property
    def varying(self) -> dict[str, InCells | AtNodes]:
        """The samplers of the fields that change during the run."""
        return {k: s for k, s in self.samplers.items() if s.field.varies and k != "initial"}

    @cached_property
    def timelines(self) -> dict[str, Timeline]:
        """What each of those does in time."""
        return {key: Timeline(sampler, self.end) for key, sampler in self.varying.items()}

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the true solution is non-negative, by the sign of the data."""
        data = self._data
        ranges = [self.ranges[field.key] for field in (data.initial, *data.supplies) if field]
        return not data.weak_source and all(low >= -_ROUNDOFF * abs(high) for low, high in ranges)

    @cached_property
    def peclet(self) -> float:
        """The largest cell Péclet number |F| h / (2 κ degree), with h the cell's diameter."""
        if not (drive := self._data.drive):
            return 0.0
        mesh, worst = self._space.mesh, 0.0
        force = InCells(drive, self._data.force) if self._data.landscape else self.cells["force"]
        when = 0.0
        if drive.varies:
            scan = np.append(0, self._times(_SCAN))
            sizes = largest(self._comm, [abs(force.sample(t)).max(initial=0) for t in scan])
            when = scan[sizes.argmax()]
        for cells, F in force.everywhere(when):
            speed = np.nan_to_num(np.linalg.norm(F[:, 0], axis=1))
            worst = max(worst, (speed * mesh.h(mesh.topology.dim, cells) / self.kappa[cells]).max())
        return float(largest(self._comm, worst)) / (2 * self._space.degree)

    def has_smoothed(self, t: Any) -> Any:
        """Whether by time t rough data have spread over a few cells of typical size."""
        return self._data.kernel.clock(t) > _SMOOTHED_CELLS**2 * self._cell_time

    @cached_property
    def _cell_time(self) -> float:
        """The geometric mean of h²/κ over the domain, where h is the distance between nodes."""
        mesh, dim = self._space.mesh, self._space.mesh.topology.dim
        h = mesh.h(dim, owned_cells(mesh)) / self._space.degree
        weighted, weight = total(self._comm, [h**dim @ np.log(h**2 / self.kappa), (h**dim).sum()])
        return float(np.exp(weighted / weight))

    def digests(self, end: float) -> dict[str, list[float]]:
        """For each field, numbers that change when it does and not when the partition does."""
        mesh, prints = self._space.mesh, {}
        weights = 1 + scatter(cell_numbers(mesh))
        # Digests read NumPy functions through their interpolants, as those of every format do.
        samplers: dict[str, InCells | AtNodes] = {
            key: AtNodes(s.field, self._space.V, s.dofs, exact=False)
            for key, s in self.nodes.items()
        }
        for key, exact in self.cells.items():
            samplers[key] = inside = InCells(exact.field, exact=False)
            values = inside.everywhere(0 if key == "initial" else end * GOLDEN)
            prints[key] = [
                sum((digest(v[:, 0], weights[cells]) for cells, v in values), np.zeros(2))
            ]
        for key, sampler in samplers.items():
            if key in self.varying or key in self.nodes:
                times = end * scatter(
                    np.arange(1, 1 + (_DIGEST_TIMES if key in self.varying else 1))
                )
                prints.setdefault(key, []).extend(digest(sampler.sample(t), 1.0) for t in times)
        return {key: total(self._comm, sums).ravel().tolist() for key, sums in prints.items()}

    def _times(self, count: int) -> np.ndarray:
        return self.end * np.arange(1, count + 1) / count

    def _range(self, sampler: InCells | AtNodes) -> tuple[float, float]:
        field, load = sampler.field, sampler.field in self._data.loads
        whole, scan = [0.0], []
        if field.key in self.varying:
            whole, scan = [self.end] if load else [0.0, self.end], self._times(_SCAN).tolist()
        seen = [np.zeros(0)]
        if isinstance(sampler, InCells):
            seen += [self._finite_everywhere(sampler, t) for t in whole]
        else:
            scan += whole
        for t in scan:
            seen.append(require_finite_values(field, sampler.sample(t), t).ravel())
        if load and field.varies:
            self._require_integrable(sampler)
        return extremes(self._comm, np.concatenate(seen))

    def _finite_everywhere(self, sampler: InCells, t: float) -> np.ndarray:
        """The extremes. 0/0 at a vertex, as in x/|x|, does no harm and passes."""
        ends, values_by_chunk = [], sampler.everywhere(t)
        with together(self._comm):
            for cells, values in values_by_chunk:
                low, high = values.min(), values.max()
                if not np.isfinite([low, high]).all():
                    bad = np.isinf(values).any(axis=(1, 2)) | np.isnan(values[:, 0]).any(axis=1)
                    if bad.any():
                        raise sampler.fault(cells[bad.argmax()], "not finite", t, FINITE_MEND)
                    low, high = np.nanmin(values), np.nanmax(values)
                ends += [low, high]
        return np.array(ends)

    def _require_integrable(self, sampler: InCells | AtNodes) -> None:
        times = [share * self.end for share in _POLE_TIMES]
        sizes = [t * abs(sampler.sample(t)).max(initial=0) for t in times]
        near, nearer = largest(self._comm, sizes)
        if nearer > _POLE_FALL * near > 0:
            reason = "has no finite integral from t = 0; it must grow more slowly than 1/t"
            raise InputError(sampler.field.key, reason)

    def _least_kappa(self) -> tuple[np.ndarray, np.ndarray]:
        sampler, (_, size) = self.cells["kappa"], self.ranges["kappa"]
        least = np.zeros(len(owned_cells(self._space.mesh)))
        zeros = np.zeros((len(least), 1 + self._space.mesh.ufl_cell().num_vertices), dtype=bool)
        for t in np.linspace(0, self.end, _KAPPA_TIMES if sampler.field.varies else 1).tolist():
            values_by_chunk = sampler.everywhere(t)
            with together(self._comm):
                for cells, values in values_by_chunk:
                    values = self._eigenvalues(cells, values, t)
                    positive = values > _VANISHING * size
                    zeros[cells] |= ~(positive | np.isnan(values)).all(axis=2)
                    found = np.where(positive[:, 0], values[:, 0], np.inf).min(axis=1)
                    least[cells] = np.maximum(least[cells], np.where(found < np.inf, found, 0))
        if size <= 0:
            raise InputError("kappa", "is not positive anywhere; it must be greater than 0 in part")
        if not sampler.field.expr.ufl_shape and self.ranges["kappa"][0] < -_ROUNDOFF * size:
            raise InputError("kappa", "is negative at times; it must be at least 0")
        return np.where(least > 0, least, size), zeros  # a cell with none takes no time to smooth

    def _eigenvalues(self, cells: np.ndarray, values: np.ndarray, t: float) -> np.ndarray:
        """Of κ, by cell and point. Not collective."""
        sampler, gdim = self.cells["kappa"], self._space.mesh.geometry.dim
        if self._data.kappa.expr.ufl_shape:
            tensors = np.nan_to_num(values).reshape(len(cells), -1, gdim, gdim)
            skew = abs(tensors - tensors.swapaxes(2, 3)).max(axis=(1, 2, 3))
            if (bad := skew > _SKEW * abs(tensors).max()).any():
                mend = "make it equal its transpose"
                raise sampler.fault(cells[bad.argmax()], "not symmetric", t, mend)
            values = np.linalg.eigvalsh(tensors)
        if (bad := values[..., 0] < -_ROUNDOFF * abs(self.ranges["kappa"][1])).any():
            mend = "it must be at least 0 everywhere (a matrix: positive semidefinite)"
            raise sampler.fault(cells[bad.any(axis=1).argmax()], "negative", t, mend)
        return values
