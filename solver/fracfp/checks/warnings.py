"""Warnings: what may make an answer poor, and the mend for each."""

import logging

import numpy as np

from fracfp.base.parallel import Comm, anywhere
from fracfp.checks.roughness import has_jump, slips_through
from fracfp.checks.samples import DataSamples
from fracfp.space.discretisation import Discretisation

log = logging.getLogger("fracfp")

_UNDERSHOOT = 1e-3  # of the size of U: about what a plot would show
_FITTED_UNDERSHOOT = 1e-8  # fitting promises none beyond the linear solver's error
_DECAYED = 1e-3  # of its peak: the least size that counts for a U that decays
_POTENTIAL_TIMES = 8  # at which a potential that varies is searched for jumps


class WarningLog:
    """Logs each kind of warning once, on rank 0, and keeps them all on every rank."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.given: dict[str, str] = {}

    def warn(self, kind: str, text: str) -> None:
        if kind not in self.given and self._comm.rank == 0:
            log.warning(text)
        self.given.setdefault(kind, text)


def review(warnings: WarningLog, system: Discretisation, samples: DataSamples) -> None:
    """Warn of what shows before the first step. Collective."""
    if (pieces := system.data.problem.domain._pieces) > 1:
        warnings.warn(
            "pieces",
            f"the mesh has {pieces} separate pieces, and no mass passes between them; "
            "if they should touch, merge their coincident nodes",
        )
    if not system.fitted and samples.peclet > 1:
        warnings.warn(
            "peclet",
            f"the cell Peclet number reaches {samples.peclet:.3g}, and above 1 the Galerkin "
            'solution may oscillate; refine the mesh, or use drift = "fitted"',
        )
    for field, t in ((system.data.initial, 0), (system.data.source, samples.end)):
        if field and slips_through(system.space, field, t):
            warnings.warn(
                field.key,
                f"{field.key} has features finer than the cells, so its mass is inexact; "
                "refine the mesh (a point mass is given as a point)",
            )
    if not system.fitted and _potential_jumps(system, samples):
        warnings.warn(
            "potential",
            "the potential jumps, and its gradient misses the jump; smooth it, "
            'or use drift = "fitted"',
        )
    closed = not anywhere(system.comm, any(wall.part.facets.size for wall in system.walls))
    if closed and not all(wall.reflects for wall in system.walls):
        warnings.warn(
            "closed",
            "the mesh is a closed surface, so the boundary conditions do nothing; "
            "if a solid was meant, save its volume cells too",
        )


def inspect_sign(
    warnings: WarningLog, system: Discretisation, t: float, extent: tuple[float, float], peak: float
) -> None:
    """Warn if a solution that should be non-negative is not."""
    low, size = extent[0], max(extent[1], _DECAYED * peak)
    if low >= -(_FITTED_UNDERSHOOT if system.fitted else _UNDERSHOOT) * size:
        return
    if system.fitted:
        mend = "use a mesh without obtuse cells, or more steps"
    elif "peclet" in warnings.given:
        mend = 'refine the mesh, or use drift = "fitted"'
    else:
        mend = (
            'refine the mesh or use drift = "fitted"; if u alternates from step to step, '
            'take more steps or start = "constant"'
        )
    text = f"u undershoots to {low:.3g} (peak {size:.3g}) at t = {t:.3g}"
    warnings.warn("undershoot", f"{text}, though the data are non-negative; {mend}")


def _potential_jumps(system: Discretisation, samples: DataSamples) -> bool:
    if not (potential := system.data.potential):
        return False
    times = samples.end * np.linspace(0, 1, _POTENTIAL_TIMES if potential.varies else 1)
    return any(has_jump(samples.cells["potential"], t, samples.ranges["kappa"][1]) for t in times)
