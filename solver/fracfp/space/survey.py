"""A look at the data before the first step: are they finite, of the right sign, and resolved?"""

from functools import cached_property

import numpy as np

from fracfp.domain.domain import owned_cells
from fracfp.errors import InputError
from fracfp.parallel import extremes, largest, together, total
from fracfp.space.data import Data
from fracfp.space.elements import Elements
from fracfp.space.roughness import is_broken
from fracfp.space.sampling import (
    FINITE_MEND,
    AtNodes,
    InCells,
    cell_numbers,
    digest,
    require_finite_values,
    scatter,
)

_SCAN = 64  # times at which a sample of each varying field is checked


class Survey:
    """Refuses bad data when it is made. Every method is collective.

    Attributes:
        cells, nodes, samplers: The fields in the domain, on the boundary, and both, by key.
        ranges: The least and greatest value of each, by key.
        kappa: The least eigenvalue of κ in each owned cell.
    """

    def __init__(self, data: Data, space: Elements, end: float) -> None:
        self._data, self._space, self._comm, self.end = data, space, space.comm, end
        inside = (data.kappa, data.drive, data.source, data.initial)
        self.cells = {field.key: InCells(field) for field in inside if field}
        self.nodes = {
            field.key: AtNodes(field, space, data.parts[i].dofs(space))
            for group in (data.values, data.influxes, data.rates)
            for i, field in group.items()
        }
        self.samplers: dict[str, InCells | AtNodes] = {**self.cells, **self.nodes}
        self.ranges = {key: self._range(sampler) for key, sampler in self.samplers.items()}
        self.kappa = self._least_kappa()
        if data.potential and is_broken(data.potential):
            raise InputError("potential", "is discontinuous; interpolate it into a Lagrange space")
        for rate in data.rates.values():
            if (least := self.ranges[rate.key][0]) < 0:
                raise InputError(rate.key, f"must not be negative, but reaches {least:.6g}")

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the true solution is non-negative, by the sign of the data."""
        data = self._data
        fields = [data.initial, data.source, *data.values.values(), *data.influxes.values()]
        ranges = [self.ranges[field.key] for field in fields if field]
        return not data.weak_source and all(low >= -1e-12 * abs(high) for low, high in ranges)

    @cached_property
    def peclet(self) -> float:
        """The largest cell Péclet number |F| h / (2 κ degree), with h the cell's diameter."""
        if not (drive := self._data.drive):
            return 0.0
        mesh, worst = self._space.mesh, 0.0
        force = InCells(drive, self._data.force) if self._data.potential else self.cells["force"]
        when = 0.0
        if drive.varies:
            scan = np.append(0, self._times(_SCAN))
            sizes = largest(self._comm, [abs(force.sample(t)).max(initial=0) for t in scan])
            when = scan[sizes.argmax()]
        for cells, F in force.everywhere(when):
            speed = np.nan_to_num(np.linalg.norm(F[:, 0], axis=1))
            worst = max(worst, (speed * mesh.h(mesh.topology.dim, cells) / self.kappa[cells]).max())
        return float(largest(self._comm, worst)) / (2 * self._space.degree)

    def digests(self, end: float) -> dict[str, list[float]]:
        """For each field, numbers that change when it does and not when the partition does."""
        mesh, prints = self._space.mesh, {}
        weights = 1 + scatter(cell_numbers(mesh))
        for key, inside in self.cells.items():
            values = inside.everywhere(0 if key == "initial" else end * 0.618)
            prints[key] = [
                sum((digest(v[:, 0], weights[cells]) for cells, v in values), np.zeros(2))
            ]
        for key, sampler in self.samplers.items():
            if key != "initial" and (sampler.field.varies or key in self.nodes):
                times = end * scatter(np.arange(1, 33 if sampler.field.varies else 2))
                prints.setdefault(key, []).extend(digest(sampler.sample(t), 1.0) for t in times)
        return {key: total(self._comm, sums).ravel().tolist() for key, sums in prints.items()}

    def _times(self, count: int) -> np.ndarray:
        return self.end * np.arange(1, count + 1) / count

    def _range(self, sampler: InCells | AtNodes) -> tuple[float, float]:
        field, data = sampler.field, self._data
        load = field is data.source or field in data.influxes.values()
        whole, scan = [0.0], []
        if field.varies and field is not data.initial:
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
        times = [1e-30 * self.end, 1e-60 * self.end]
        sizes = [t * abs(sampler.sample(t)).max(initial=0) for t in times]
        near, nearer = largest(self._comm, sizes)
        if nearer > 0.9 * near > 0:
            reason = "has no finite integral from t = 0; it must grow more slowly than 1/t"
            raise InputError(sampler.field.key, reason)

    def _least_kappa(self) -> np.ndarray:
        sampler, gdim = self.cells["kappa"], self._space.mesh.geometry.dim
        least, values_by_chunk = np.empty(len(owned_cells(self._space.mesh))), sampler.everywhere(0)
        with together(self._comm):
            for cells, values in values_by_chunk:
                if self._data.kappa.expr.ufl_shape:
                    tensors = np.nan_to_num(values).reshape(len(cells), -1, gdim, gdim)
                    skew = abs(tensors - tensors.swapaxes(2, 3)).max(axis=(1, 2, 3))
                    if (bad := skew > 1e-10 * abs(tensors).max()).any():
                        mend = "make it equal its transpose"
                        raise sampler.fault(cells[bad.argmax()], "not symmetric", 0, mend)
                    values = np.linalg.eigvalsh(tensors)
                least[cells] = values[:, 0, 0]
                if (bad := values[..., 0] <= 0).any():
                    mend = "it must be greater than 0 everywhere (a matrix: positive definite)"
                    raise sampler.fault(cells[bad.any(axis=1).argmax()], "not positive", 0, mend)
        return least
