"""Checks of a potential or an energy (the landscape): whether it jumps, and whether it is periodic.

All functions are collective.
"""

import numpy as np
import ufl

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, largest
from fracfp.coefficients.fields import Field
from fracfp.coefficients.jumps_in_space import (
    has_discontinuous_element,
    is_rough,
    jumps_within_cells,
)
from fracfp.coefficients.sampling import InCells
from fracfp.space.data import Data, gradient
from fracfp.space.elements import Elements
from fracfp.space.limits import jumps_in, limits_of
from fracfp.space.samples import DataSamples

_TIMES = 8  # the number of times at which a landscape that varies is examined
LEAST_JUMP = 1e-6  # in kT, the smallest jump that counts
# A difference across a period is zero below this fraction of the landscape's range, or of kT.
_UNEVEN = 1e-6
# The slope has a kink if it changes across a period by this fraction of its largest value.
_KINK = 0.05


def jumps(data: Data, samples: DataSamples) -> bool:
    """Tell whether the potential or the energy jumps in x."""
    if not (field := data.landscape):
        return False
    cells, times = samples.cells[field.key], _times(field, samples)
    if data.potential:
        return any(is_rough(cells, t, samples.kT) for t in times)
    if data.energy_limits is not None:
        return True
    plain = Elements(field.mesh, 1) if field.varies else None
    return bool(plain) and any(energy_jumps(cells, plain, t) for t in times if plain)


def energy_jumps(cells: InCells, plain: Elements, t: float) -> bool:
    """Tell whether an energy jumps at time t, other than across a periodic wall."""
    if has_discontinuous_element(cells.field):
        heights = jumps_in(plain, limits_of(cells.field, plain, t))
        if anywhere(plain.comm, (abs(heights) > LEAST_JUMP).any()):
            return True
    return jumps_within_cells(cells, t)


def require_supported(data: Data, samples: DataSamples, rough: bool) -> None:
    """Refuse a landscape that the elements or the walls cannot handle. A `rough` one jumps."""
    space, energy = data.space, data.energy
    if data.period and data.landscape:
        _require_periodic(data, samples, rough)
    if not (energy and rough):
        return
    times, cells = _times(energy, samples), samples.cells["energy"]
    if not space.is_linear and any(jumps_within_cells(cells, t, at_edges=False) for t in times):
        reason = "jumps inside a cell, which needs degree 1 on straight simplices"
        raise InputError("energy", f"{reason}; give it by region, or smooth it")
    if energy.varies:
        whole = space.whole
        first, *later = (jumps_in(whole, limits_of(energy, whole, t)) for t in times)
        if anywhere(space.comm, any((abs(other - first) > LEAST_JUMP).any() for other in later)):
            raise InputError(
                "energy", "has jumps that change with t; keep them fixed, or smooth them"
            )


def doubtful_tilt(data: Data, samples: DataSamples) -> str:
    """Return a warning if both the landscape and its slope differ across a period; or else "".

    A tilted sawtooth does so, but so does any formula that is simply not periodic.
    """
    field, period = data.landscape, data.period
    if not (field and period):
        return ""
    t, domain, slope = samples.end / 2, data.problem.domain, gradient(field)
    with InCells(field, slope).everywhere(t) as chunks:
        size = max((np.nan_to_num(abs(values)).max() for _, values in chunks), default=0)
    size = largest(domain.comm, size)
    for i, (pair, step) in enumerate(zip(period.pairs, period.across(field, t), strict=True)):
        along = ufl.as_vector(pair.shift[: len(slope)] / np.linalg.norm(pair.shift))
        kink = period.across(field, t, ufl.dot(slope, along))[i] if size else np.zeros(1)
        if abs(step).max() > _resolution(field, samples) and abs(kink).max() > _KINK * size:
            return (
                f"{field.key} may not be periodic up to a tilt: across {pair.key} it changes by "
                f"{step.mean():.3g}, which counts as a tilt, and its slope changes too; if that is "
                "meant, as for a tilted sawtooth, give its force instead"
            )
    return ""


def _require_periodic(data: Data, samples: DataSamples, rough: bool) -> None:
    """Refuse a landscape that is not periodic up to a constant difference, which is a tilt."""
    field, period = data.landscape, data.period
    assert field and period
    if _terraced(data, samples):
        return
    for t in _times(field, samples):
        for pair, step in zip(period.pairs, period.across(field, t), strict=True):
            if np.ptp(step) > _resolution(field, samples):
                raise InputError(
                    field.key,
                    f"is not periodic up to a tilt: across {pair.key} it changes by "
                    f"{step.min():.3g} in one place and {step.max():.3g} in another",
                )
            if rough and abs(step).max() > _resolution(field, samples):
                raise InputError(
                    field.key,
                    f"jumps, and changes across {pair.key}, which could be a tilt or one more "
                    "jump; give it the same value on both walls",
                )


def _terraced(data: Data, samples: DataSamples) -> bool:
    """Tell whether the energy is piecewise constant, so that all its changes are jumps."""
    return bool(data.energy) and samples.peclet == 0


def _resolution(field: Field, samples: DataSamples) -> float:
    """Return the smallest difference across a period that counts."""
    return _UNEVEN * max(samples.kT, float(np.ptp(samples.ranges[field.key])))


def _times(field: Field, samples: DataSamples) -> list[float]:
    """Return times spread over the run, and the times at which the field's factors of t peak."""
    if not field.varies:
        return [0.0]
    traces = samples.timelines[field.key].traces
    peaks = [
        trace.t[abs(trace.values).reshape(len(trace.t), -1).max(axis=1).argmax()]
        for trace in traces
    ]
    times = np.append(samples.end * np.linspace(0, 1, _TIMES) ** 1.5, peaks)
    return np.unique(times.clip(samples.earliest)).tolist()
