"""Checks of a potential or an energy (the landscape): whether it jumps, and whether it is periodic.

They decide which prolongation the problem needs. All functions are collective.
"""

import numpy as np
import ufl
from dolfinx import fem

from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, largest
from fracfp.coefficients.fields import Field
from fracfp.coefficients.jumps_in_space import (
    has_discontinuous_element,
    is_rough,
    jumps_within_cells,
)
from fracfp.coefficients.sampling import InCells
from fracfp.model.boundary import Absorbing
from fracfp.space.data import Data, gradient
from fracfp.space.elements import Elements
from fracfp.space.prolongation import CellwiseProlongation, Prolongation, boltzmann_factors
from fracfp.space.samples import DataSamples

_TIMES = 8  # the number of times at which a landscape that varies is examined
_LEAST_JUMP = 1e-6  # in kT, the smallest jump that counts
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
    if has_discontinuous_element(field):
        linear = Elements(field.mesh, 1)
        changes = [abs(boltzmann_factors(field, linear, t) - 1).max(initial=0) for t in times]
        if anywhere(linear.comm, max(changes) > _LEAST_JUMP):
            return True
    return any(jumps_within_cells(cells, t) for t in times)


def prolongation_of(data: Data, samples: DataSamples, rough: bool) -> Prolongation:
    """Return the prolongation for a problem, where `rough` tells whether its landscape jumps.

    Refuse a landscape that the elements or the walls cannot handle.
    """
    space, energy = data.space, data.energy
    if data.period and data.landscape:
        _require_periodic(data, samples, rough)
    if not (energy and rough):
        return CellwiseProlongation(space, data.unjoined) if data.period else Prolongation(space)

    if data.membranes:
        raise InputError(
            "energy", "cannot jump in a problem with membranes; smooth it, as with tanh"
        )
    if space.element.dim != space.dim + 1 or space.mesh.geometry.cmaps[0].degree > 1:
        reason = "jumps, which needs degree 1 on straight intervals, triangles or tetrahedra"
        raise InputError("energy", f"{reason}; change the mesh or the degree, or smooth it")
    factors, *later = (boltzmann_factors(energy, space, t) for t in _times(energy, samples))
    if anywhere(space.comm, any(abs(f - factors).max(initial=0) > _LEAST_JUMP for f in later)):
        raise InputError("energy", "has jumps that change with t; keep them fixed, or smooth them")
    dofs = space.V.dofmap.list[: len(factors)]
    on_jump = space.accumulate(lambda sums: np.add.at(sums, dofs, abs(factors - 1))) > _LEAST_JUMP
    for wall in data.walls:
        reads_u = not wall.is_load and not isinstance(wall.part.condition, Absorbing)
        if wall.part.inside and reads_u and not anywhere(space.comm, not on_jump[wall.dofs].all()):
            reason = "lies on a jump of the energy, where u has two values; move it to one side"
            raise InputError(f"boundary.{wall.part.name}", reason)
    broken = fem.functionspace(space.mesh, ("DG", 1))
    return CellwiseProlongation(space, Elements(space.mesh, 1, space.symmetry, broken), factors)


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
