"""The log of a run's warnings, and the warnings that need no error estimate.

Each names a remedy.
"""

import logging
from typing import Any

import numpy as np

from fracfp.base.parallel import Comm, anywhere
from fracfp.base.roundoff import size_floor
from fracfp.base.settings import setting
from fracfp.domain.where import doubt_about
from fracfp.model.boundary import ZeroFlux
from fracfp.model.species import qualified
from fracfp.space.discretisation import Discretisation
from fracfp.space.landscape import doubtful_tilt, jumps
from fracfp.space.samples import DataSamples
from fracfp.space.system import System
from fracfp.time.kernel import PowerLaw

log = logging.getLogger("fracfp")

_NEGATIVE = 1e-3  # a smaller fraction of ∫|coefficient| may come from an undershoot of u at a front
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


def review(warnings: WarningLog, system: System) -> None:
    """Warn of whatever is suspect in the mesh or the data, before the first step. Collective."""
    notes = system.species[0].data.problem.domain._notes
    for i, text in enumerate(notes.warnings):
        warnings.warn(f"mesh {i}", text)
    if (pieces := notes.pieces) > 1:
        warnings.warn(
            "pieces",
            f"the mesh has {pieces} separate pieces, and no mass passes between them; "
            "if they should touch, join them in the mask, or merge their nodes in the mesh file",
        )
    for key, line in system.timelines.items():
        if not all(trace.complete for trace in line.traces):
            text = f"{key} varies too often in t to be followed; shorten the run, or average {key}"
            warnings.warn("variation", text)
    for part in system.species:
        _review_species(warnings, part, part.samples)
    kernels = {part.data.name: part.kernels.members for part in system.species if part.data.caputo}
    for one in (one for part in system.species for one in part.data.reactions if kernels):
        if len({kernels[name] for name in one.changes}) > 1:
            warnings.warn(
                "exponents",
                f"the Caputo form does not conserve mass in {'.'.join(one.key.split('.')[:2])}, as "
                f"the waiting times of {' and '.join(one.changes)} differ; give them one alpha, "
                "or use the default form",
            )


def _review_species(warnings: WarningLog, system: Discretisation, samples: DataSamples) -> None:
    for name in system.data.unreached:
        key = qualified(system.data.name, f"boundary.{name}")
        warnings.warn(key, f"{key} has no effect, since with kappa = 0 no walker reaches it")
    if system.data.caputo and system.kernels.varies and system.data.conserves:
        warnings.warn(
            "exponents",
            "the Caputo form does not conserve mass where alpha varies, even between reflecting "
            "walls; for walkers, use the default form",
        )
    if system.data.drive and not (system.data.diffuses or system.scharfetter_gummel):
        warnings.warn(
            "upwind",
            f"{system.data.name or 'u'} has a force but kappa = 0, for which the Galerkin method "
            f"may be unstable; set {setting('solver.drift', 'fitted')}, or force = 0 if it is to "
            "be immobile",
        )
    if not system.scharfetter_gummel and system.data.potential and jumps(system.data, samples):
        warnings.warn(
            "potential",
            "the potential jumps, and its gradient misses the jump; "
            f"set {setting('solver.drift', 'fitted')}, or smooth it",
        )
    if system.data.energy_limits is None and (doubt := doubtful_tilt(system.data, samples)):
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


def warn_of_cuts(warnings: WarningLog, system: Discretisation) -> None:
    """Warn that a steady state may be wrong because κ vanishes somewhere. Collective.

    Every mesh conducts a little where κ vanishes. Given infinite time that is enough to carry mass
    across, on a finer mesh too, so no error estimate shows the fault. A zero of κ on a reflecting
    wall does no harm.
    """
    samples = system.samples
    if not samples.degenerate or system.data.decay or not system.data.diffuses:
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


def warn_of_instability(warnings: WarningLog) -> None:
    warnings.warn(
        "unstable",
        "the reactions amplify small disturbances of this steady state in places, so u may leave "
        "it, for a pattern or an oscillation; confirm it by a run",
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
    remedy = f"set {setting('mesh.tolerance', MESH_TOLERANCE)}"
    remedy += f" and {setting('time.tolerance', TIME_TOLERANCE)}"
    simplices = system.space.element.dim == system.space.dim + 1  # of degree 1
    if undamped:
        remedy = f"set {setting('time.start', 'constant')}"
    elif simplices and not (
        system.scharfetter_gummel
        or system.nonlinear
        or (system.data.coupled and not system.data.drive)
    ):
        remedy += f", or {setting('solver.drift', 'fitted')}"
    text = f"{system.data.name or 'u'} undershoots to {low:.3g} (peak {high:.3g}) at t = {t:.3g}"
    warnings.warn("undershoot", f"{text}, though the data are non-negative; {remedy}")


def inspect_coefficients(warnings: WarningLog, system: System, t: float) -> None:
    """Warn of a coefficient of u that has turned negative in the latest step. Collective."""
    assert system.kinetics
    for part in system.species:
        data, faults = part.data, {}
        if part.nonlinear and data.kappa.nonlinear:
            faults[data.kappa] = (
                "so the equation is ill-posed and later results mean nothing; keep it at 0 or "
                "above for every u, as with max(..., 0)"
            )
        faults |= dict.fromkeys(
            data.reactions.values(), "as no rate may; write the reverse reaction instead"
        )
        if not (data.caputo or not data.waits.have_memory or part.kernel == PowerLaw(1)):
            faults |= dict.fromkeys(
                data.births,
                "but a source cannot take walkers that are waiting, so this is the wrong model; "
                "give the deaths as decay",
            )
            faults |= dict.fromkeys(
                filter(None, [data.deaths]), "and then acts as a source; give the births as source"
            )
        for field, fault in faults.items():
            if field.nonlinear and (key := qualified(data.name, field.key)) not in warnings.given:
                is_kappa = part.nonlinear and field is data.kappa
                share = (
                    part.nonlinear.negative_kappa()
                    if part.nonlinear and is_kappa
                    else system.kinetics.negative_part(field)
                )
                if share > _NEGATIVE:
                    warnings.warn(key, f"{key} has turned negative by t = {t:.3g}, {fault}")


def warn_of_roundoff(warnings: WarningLog, t: float, species: str) -> None:
    warnings.warn(
        "roundoff",
        f"by t = {t:.3g} {species or 'u'} has decayed to where round-off limits its digits, and "
        "those of its moments; take later values as absolute, not relative, or end the run there",
    )
