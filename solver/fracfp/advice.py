"""Warnings: what may make an answer poor, and the mend for each."""

import logging

import numpy as np

from fracfp.boundary import ZeroFlux
from fracfp.parallel import Comm, anywhere
from fracfp.space.discretisation import Discretisation
from fracfp.space.roughness import has_jump, slips_through
from fracfp.space.survey import Survey

log = logging.getLogger("fracfp")

_UNDERSHOOT = 1e-3  # of the peak


class Advice:
    """Logs each kind of warning once, on rank 0, and keeps them all on every rank."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.given: dict[str, str] = {}

    def warn(self, kind: str, text: str) -> None:
        if kind not in self.given and self._comm.rank == 0:
            log.warning(text)
        self.given.setdefault(kind, text)

    def review(self, ops: Discretisation, survey: Survey) -> None:
        """Warn of what shows before the first step. Collective."""
        if (pieces := ops.data.problem.domain._pieces) > 1:
            self.warn(
                "pieces",
                f"the mesh has {pieces} separate pieces, and no mass passes between them; "
                "if they should touch, merge their coincident nodes",
            )
        if not ops.fitted and survey.peclet > 1:
            self.warn(
                "peclet",
                f"the cell Peclet number reaches {survey.peclet:.3g}, and above 1 the Galerkin "
                'solution may oscillate; refine the mesh, or use drift = "fitted"',
            )
        for field in (ops.data.initial, ops.data.source):
            if field and slips_through(
                ops.space, field, 0 if field.key == "initial" else survey.end
            ):
                self.warn(
                    field.key,
                    f"{field.key} has features finer than the cells, so its mass is inexact; "
                    "refine the mesh (a point mass is given as a point)",
                )
        if not ops.fitted and _potential_jumps(ops, survey):
            self.warn(
                "potential",
                "the potential jumps, and its gradient misses the jump; smooth it, "
                'or use drift = "fitted"',
            )
        closed = not anywhere(self._comm, any(part.facets.size for part in ops.data.parts))
        if closed and not all(isinstance(p.condition, ZeroFlux) for p in ops.data.parts):
            self.warn(
                "closed",
                "the mesh is a closed surface, so the boundary conditions do nothing; "
                "if a solid was meant, save its volume cells too",
            )

    def inspect(self, ops: Discretisation, t: float, low: float, peak: float) -> None:
        """Warn if a solution that should be non-negative is not."""
        if low >= -(1e-8 if ops.fitted else _UNDERSHOOT) * peak:
            return
        if ops.fitted:
            mend = "use a mesh without obtuse cells, or more steps"
        elif "peclet" in self.given:
            mend = 'refine the mesh, or use drift = "fitted"'
        else:
            mend = (
                'refine the mesh or use drift = "fitted"; if u alternates from step to step, '
                'take more steps or start = "constant"'
            )
        text = f"u undershoots to {low:.3g} (peak {peak:.3g}) at t = {t:.3g}"
        self.warn("undershoot", f"{text}, though the data are non-negative; {mend}")


def _potential_jumps(ops: Discretisation, survey: Survey) -> bool:
    if not (potential := ops.data.potential):
        return False
    times = survey.end * np.linspace(0, 1, 8 if potential.varies else 1)
    return any(has_jump(survey.cells["potential"], t, survey.ranges["kappa"][1]) for t in times)
