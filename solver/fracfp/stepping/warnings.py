"""The log of a run's warnings, and the warnings that need no error estimate.

Each names a remedy.
"""

import logging
from typing import Any

import numpy as np

from fracfp.base.parallel import Comm, anywhere
from fracfp.base.roundoff import size_floor
from fracfp.model.boundary import ZeroFlux
from fracfp.space.discretisation import Discretisation
from fracfp.space.landscape import doubtful_tilt, jumps
from fracfp.space.nonlinear import Nonlinear
from fracfp.space.samples import DataSamples
from fracfp.space.where import doubt_about

log = logging.getLogger("fracfp")

_NEGATIVE_KAPPA = 1e-3  # a smaller fraction of ∫|κ| may come from an undershoot of u at a front
_UNDERSHOOT = 0.01  # a negative value is warned of from this fraction of max u
TIME_TOLERANCE, MESH_TOLERANCE = 1e-3, 3e-3  # those that warnings advise, well below 1%


class WarningLog:
    """Logs each kind of warning once, on rank 0. Every rank keeps the texts in `given`, by kind."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.given: dict[str, str] = {}

    def warn(self, kind: str, text: str) -> None:
        if kind not in self.given and self._comm.rank == 0:
            log.warning(text)
        self.given.setdefault(kind, text)


def review(warnings: WarningLog, system: Discretisation, samples: DataSamples) -> None:
    """Warn of whatever is suspect in the mesh or the data, before the first step. Collective."""
    notes = system.data.problem.domain._notes
    for i, text in enumerate(notes.warnings):
        warnings.warn(f"mesh {i}", text)
    if (pieces := notes.pieces) > 1:
        warnings.warn(
            "pieces",
            f"the mesh has {pieces} separate pieces, and no mass passes between them; "
            "if they should touch, merge their coincident nodes",
        )
    for key, line in samples.timelines.items():
        if not all(trace.complete for trace in line.traces):
            text = f"{key} varies too often in t to be followed; shorten the run, or average {key}"
            warnings.warn("variation", text)
    if not system.scharfetter_gummel and system.data.potential and jumps(system.data, samples):
        warnings.warn(
            "potential",
            "the potential jumps, and its gradient misses the jump; "
            'set solver.drift = "fitted", or smooth it',
        )
    if system.prolongation.factors is None and (doubt := doubtful_tilt(system.data, samples)):
        warnings.warn("tilt", doubt)
    for part in (wall.part for wall in system.walls):
        if (where := part.condition.where) and (fault := doubt_about(where, system.space.mesh)):
            warnings.warn(f"where {part.name}", f"boundary.{part.name}.where {fault}")
    closed = not anywhere(system.comm, any(wall.part.facets.size for wall in system.walls))
    if closed and not all(wall.reflects for wall in system.walls):
        warnings.warn(
            "closed",
            "the mesh is a closed surface, so the boundary conditions do nothing; "
            "if a solid was meant, save its volume cells too",
        )


def warn_of_cuts(warnings: WarningLog, system: Discretisation, samples: DataSamples) -> None:
    """Warn that a steady state may be wrong because κ vanishes somewhere. Collective.

    Every mesh conducts a little where κ vanishes. Given infinite time that is enough to carry mass
    across, on a finer mesh too, so no error estimate shows the fault. A zero of κ on a reflecting
    wall does no harm.
    """
    if not samples.degenerate or system.data.decay:
        return
    space, zeros, harmless = system.space, samples.zeros, np.zeros(system.space.size)
    for wall in sorted(system.walls, key=lambda wall: not wall.reflects):
        harmless[wall.dofs] = isinstance(wall.part.condition, ZeroFlux)
    vertices = space.V.dofmap.list[: len(zeros), : zeros.shape[1] - 1]
    cut = zeros[:, 1:] & (space.function(harmless).x.array[vertices] == 0)
    if anywhere(system.comm, cut.any() or zeros[:, 0].any()):
        warnings.warn(
            "cut",
            "kappa vanishes at places or in a direction, and the mesh leaks there; if walkers "
            "cannot reach all of the domain and its walls, this steady state is wrong: use a run",
        )


def undershoots(low: Any, high: Any, peak: Any) -> Any:
    """Tell whether the smallest value of u is too negative, given its largest now and
    its `peak`.
    """
    return low < -_UNDERSHOOT * np.maximum(high, size_floor(peak, _UNDERSHOOT))


def inspect_sign(
    warnings: WarningLog,
    system: Discretisation,
    t: float,
    low: float,
    high: float,
    peak: float,
    undamped: bool = False,
) -> None:
    """Warn if a solution that should be non-negative is not.

    `undamped` tells that rough data were started with a linear step, which is then the likely
    cause.
    """
    if not undershoots(low, high, peak):
        return
    remedy = f"set mesh.tolerance = {MESH_TOLERANCE} and time.tolerance = {TIME_TOLERANCE}"
    simplices = system.space.element.dim == system.space.dim + 1  # of degree 1
    if undamped:
        remedy = 'set time.start = "constant"'
    elif simplices and not (system.scharfetter_gummel or system.nonlinear):
        remedy += ', or solver.drift = "fitted"'
    text = f"u undershoots to {low:.3g} (peak {high:.3g}) at t = {t:.3g}"
    warnings.warn("undershoot", f"{text}, though the data are non-negative; {remedy}")


def inspect_kappa(warnings: WarningLog, nonlinear: Nonlinear, t: float) -> None:
    """Warn if a κ that depends on u has turned negative in the latest step. Collective."""
    if "kappa" not in warnings.given and nonlinear.negative_kappa() > _NEGATIVE_KAPPA:
        warnings.warn(
            "kappa",
            f"kappa has turned negative by t = {t:.3g}, so the equation is ill-posed and later "
            "results mean nothing; keep it at 0 or above for every u, as with max(..., 0)",
        )


def warn_of_roundoff(warnings: WarningLog, t: float) -> None:
    warnings.warn(
        "roundoff",
        f"by t = {t:.3g} u has decayed to where round-off limits its digits, and those of its "
        "moments; take later values as absolute, not relative, or end the run there",
    )
