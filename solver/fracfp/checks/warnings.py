"""Warnings: what may make an answer poor, and the mend for each."""

import logging
from typing import Any

import numpy as np

from fracfp.base.parallel import Comm, anywhere
from fracfp.checks.landscape import doubtful_tilt, jumps
from fracfp.checks.samples import DataSamples
from fracfp.model.boundary import ZeroFlux
from fracfp.space.discretisation import Discretisation

log = logging.getLogger("fracfp")

_UNDERSHOOT = 0.01  # of the size of U, as for the error of a column
_DECAYED = 1e-3  # of its peak: the least size that counts for a U that decays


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
    notes = system.data.problem.domain._notes
    for i, text in enumerate(notes.doubts):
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
    if not system.fitted and system.data.potential and jumps(system.data, samples):
        warnings.warn(
            "potential",
            "the potential jumps, and its gradient misses the jump; "
            'set solver.drift = "fitted", or smooth it',
        )
    if system.view.factors is None and (doubt := doubtful_tilt(system.data, samples)):
        warnings.warn("tilt", doubt)
    closed = not anywhere(system.comm, any(wall.part.facets.size for wall in system.walls))
    if closed and not all(wall.reflects for wall in system.walls):
        warnings.warn(
            "closed",
            "the mesh is a closed surface, so the boundary conditions do nothing; "
            "if a solid was meant, save its volume cells too",
        )


def warn_of_cuts(warnings: WarningLog, system: Discretisation, samples: DataSamples) -> None:
    """For a steady state. Every mesh leaks a little where κ vanishes, and that is enough in the
    end, so no second mesh shows the error. Zeros on walls that reflect do no harm. Collective."""
    if not samples.degenerate or system.data.problem.decay:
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
    """Whether a U with these extremes is too negative, after this `peak`."""
    return low < -_UNDERSHOOT * np.maximum(high, _DECAYED * peak)


def inspect_sign(
    warnings: WarningLog,
    system: Discretisation,
    t: float,
    extent: Any,
    peak: float,
    undamped: bool = False,
) -> None:
    """Warn if a solution that should be non-negative is not. `undamped` tells of a rough start."""
    low, size = extent[0], max(extent[1], _DECAYED * peak)
    if not undershoots(low, extent[1], peak):
        return
    mend = "set mesh.tolerance = 0.003 and time.tolerance = 0.001"
    if undamped:
        mend = 'set time.start = "constant"'
    elif not system.fitted and system.space.element.dim == system.space.mesh.topology.dim + 1:
        mend += ', or solver.drift = "fitted"'
    text = f"u undershoots to {low:.3g} (peak {size:.3g}) at t = {t:.3g}"
    warnings.warn("undershoot", f"{text}, though the data are non-negative; {mend}")


def warn_of_roundoff(warnings: WarningLog, t: float) -> None:
    warnings.warn(
        "roundoff",
        f"by t = {t:.3g} u has decayed to where round-off limits its digits, and those of its "
        "moments; take later values as absolute, not relative, or end the run there",
    )
