"""Adaptive mesh refinement, until the error in space meets `mesh.tolerance`. All is collective.

Each round is the usual loop of solve, estimate, mark and refine:

1. Solve the whole problem with loose time steps, on the mesh and with every edge halved, and
   estimate the error of u and of each observable from the difference (`reference.py`).
2. For the largest errors, compute indicators (`indicators.py`) and mark cells (`marking.py`).
3. Divide the marked cells.

The halved mesh takes most of the time, and the last one would take more than all the others. So
once a halved mesh meets the tolerance, it may serve as the reference for the meshes that follow.

No solution can show a feature of the data that the mesh misses altogether. So while there are such
features (`resolution.py`), a round refines around them instead, and solves nothing.
"""

import base64
import logging
import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from fracfp.accuracy.marking import Goal, data_goals, mark, refines_uniformly
from fracfp.accuracy.reference import Judged, Reference, names_of_u
from fracfp.accuracy.resolution import Unresolved, find_unresolved
from fracfp.accuracy.richardson import REDUCTION
from fracfp.accuracy.solutions import DiscreteProblem, Poll
from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.base.parallel import collect_garbage
from fracfp.base.settings import setting
from fracfp.domain.domain import Domain, cell_count
from fracfp.domain.refinement import refined, refined_repeatedly

log = logging.getLogger("fracfp")

_MARGIN = 1.3  # a round aims at this many times the cells that it needs, so that it seldom misses
_NEAR = 3  # if a mesh is within this many tolerances, the halved one is taken to meet the tolerance
_TRIES = 3  # the most meshes that its reference then judges
_SUSPECT = 0.1  # data missed by this fraction of the tolerance are refined along with the errors
_STALLED = 0.92  # an error above this fraction of that two rounds earlier has stalled
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Adapted:
    """The outcome of the refinement, or a mesh on the way to it.

    Attributes:
        discrete: The problem on that mesh.
        unresolved: How well the mesh resolves each datum.
        refinements: The cells that each pass divided, packed as text for a checkpoint.
        judged: A solution with loose steps on the mesh, and its error in space.
        shortfall: The text of a warning, if the tolerance was not met.
    """

    discrete: DiscreteProblem
    unresolved: list[Unresolved]
    refinements: list[str] = field(default_factory=list)
    judged: Judged | None = None
    shortfall: str = ""


def adapt(start: Adapted, steady: bool, poll: Poll) -> Adapted:
    """Refine the problem's mesh. Raise `InputError` if the mesh would outgrow the memory."""
    tolerance = start.discrete.setup.method.mesh_tolerance
    assert tolerance
    return _Refinement(tolerance, steady, poll).of(start)


class _Refinement:
    """The rounds of refinement, and what they have found so far."""

    def __init__(self, tolerance: float, steady: bool, poll: Poll) -> None:
        self._tolerance, self._steady, self._poll = tolerance, steady, poll
        self._past: list[dict[str, float]] = []  # the relative errors that each reference showed
        self._worst, self._stalls = [np.inf, np.inf], 0  # the largest of each, and their stalls
        self._ignored: set[str] = set()  # the errors that are out of reach
        self._name, self._error = "", np.inf  # the largest error of the latest mesh

    def of(self, mesh: Adapted) -> Adapted:
        for _ in range(_MOST_ROUNDS):
            suspect = [d for d in mesh.unresolved if d.fraction > _SUSPECT * self._tolerance]
            if missed := [datum for datum in suspect if datum.fraction > self._tolerance]:
                self._note(mesh, {datum.key: datum.fraction for datum in missed})
                mesh = self._divided(mesh, data_goals(missed))
            elif not mesh.judged:
                mesh = self._round(mesh, data_goals(suspect))
                collect_garbage(mesh.discrete.setup.comm)
            elif self._error <= self._tolerance:
                return replace(mesh, shortfall=self._of_ignored(mesh.judged))
            else:
                break
        return replace(
            mesh,
            shortfall=f"{setting('mesh.tolerance')} is not met: the error of {self._name} is still "
            f"{self._error:.1e} after many refinements; its true value may be infinite, as at a "
            "point mass, or its error may be round-off",
        )

    def _round(self, mesh: Adapted, for_data: list[Goal]) -> Adapted:
        """Compute a reference. Return the mesh with its errors if it is to stay, or a finer one."""
        discrete, tolerance = mesh.discrete, self._tolerance
        _require_room(discrete, self._worst[-1], tolerance, 1)
        reference = Reference(discrete, self._steady, self._poll)
        self._past.append(errors := reference.base.relative)
        # The cusp at a point mass can put u out of reach, while the observables are not.
        for name in names_of_u(discrete):
            growth = _growth(discrete, self._past, name, tolerance)
            if _bytes(discrete, growth) > ram.available(discrete.setup.comm):
                self._ignored.add(name)
        self._note(mesh, errors)
        self._stalls = self._stalls + 1 if self._error > _STALLED * self._worst[-2] else 0
        self._worst.append(self._error)
        if self._error <= tolerance or self._stalls > 2:
            return replace(mesh, judged=reference.base)

        growth = _growth(discrete, self._past, self._name, tolerance)
        _require_room(discrete, self._error, tolerance, growth)
        if self._stalls:  # the indicators have stopped reducing the error, so divide all the cells
            return self._divided(mesh, [])
        space = discrete.system.space
        reach = _NEAR if self._may_keep_reference(discrete) else 1
        near, last = self._error <= reach * tolerance, np.inf
        aim = tolerance * (1 if near else reach) / _MARGIN ** ((space.degree + 1) / space.dim)
        aim = aim if near else min(aim, self._error / 2)  # less would not be worth a new reference
        reductions = {n: aim / max(e, aim) for n, e in errors.items() if n not in self._ignored}
        for _ in range(_TRIES):
            goals = [] if refines_uniformly(discrete) else reference.goals(reductions) + for_data
            finer = self._divided(mesh, goals)
            if not near:
                return finer
            judged = reference.judge(finer.discrete)
            self._note(finer, judged.relative)
            if self._error <= tolerance:
                return replace(finer, judged=judged)
            if self._error > _STALLED * last or not goals:
                break
            last = self._error
            reductions = {n: r * aim / max(judged.relative[n], aim) for n, r in reductions.items()}
        return finer

    def _may_keep_reference(self, discrete: DiscreteProblem) -> bool:
        """Tell whether a reference can be trusted with finer meshes. In 1D a new one costs little.

        Its extrapolation assumes that halving the cells divides the error by a known factor, which
        a corner can reduce to 2. Uniform refinement shows that factor. Local refinement does not,
        but at degree 1 the assumption is never far off.
        """
        space = discrete.system.space
        if refines_uniformly(discrete):
            return bool(np.inf > self._worst[-2] >= REDUCTION[space.degree] * self._error)
        return space.degree == 1 and space.dim > 1

    def _divided(self, mesh: Adapted, goals: list[Goal]) -> Adapted:
        """Refine for these goals, or everywhere if there are none."""
        discrete, domain = mesh.discrete, mesh.discrete.setup.problem.domain
        depths = mark(domain, [] if refines_uniformly(discrete) else goals)
        children = None if depths is None else np.mean(2.0 ** (depths * discrete.system.space.dim))
        growth = domain.comm.bcast(children) / 2**discrete.system.space.dim
        _require_room(discrete, self._error, self._tolerance, growth)
        try:
            domain, passes = refined_repeatedly(domain, depths)
            discrete = discrete.on(domain, for_run=True)
        except InputError as cause:
            raise InputError(
                setting("mesh.tolerance"), f"cannot be met: on a finer mesh, {cause}"
            ) from None
        packed = domain.comm.bcast([_packed(marked) for marked in passes if marked is not None])
        collect_garbage(domain.comm)
        self._poll()
        return Adapted(discrete, find_unresolved(discrete), mesh.refinements + packed)

    def _note(self, mesh: Adapted, errors: dict[str, float]) -> None:
        """Remember the largest error that is within reach, and show it."""
        self._name = max(
            (name for name in errors if name not in self._ignored), key=errors.__getitem__
        )
        self._error, system = errors[self._name], mesh.discrete.system
        if system.comm.rank == 0:
            log.info(
                f"refining: {system.unknowns:,} unknowns, error {self._error:.1e} in {self._name}"
            )

    def _of_ignored(self, judged: Judged) -> str:
        """Return the warning for an error that is out of reach, or "" if there is none."""
        error = max((judged.relative[name] for name in self._ignored), default=0)
        if error <= self._tolerance:
            return ""
        return (
            f"{setting('mesh.tolerance')} is met by the columns, but u is off by {error:.1e} in "
            "L2, as a mesh for it would not fit in memory; a cusp, as at a point mass, needs "
            f"simplices, and smooth data a higher {setting('mesh.degree')}"
        )


def repeat_refinements(domain: Domain, refinements: list[str]) -> Domain:
    """Rebuild the mesh that `adapt` reached from this domain, on any number of ranks."""
    for text in refinements:
        count = cell_count(domain.mesh)
        bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
        if len(bits) != -(-count // 8):
            reason = "has changed since the checkpoint; restore it, or start afresh"
            raise InputError("mesh", reason)
        domain = refined(domain, np.unpackbits(bits, count=count).astype(bool))
    return domain


def _packed(marked: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.packbits(marked).tobytes())).decode()


def _growth(
    discrete: DiscreteProblem, past: list[dict[str, float]], name: str, tolerance: float
) -> float:
    """Return an optimistic estimate of the factor by which the mesh must grow to cure an error.

    It serves to give up early on a tolerance that is clearly out of reach. Under uniform refinement
    an error falls like h^(degree + 1), and that of an integral at best like h^(2 degree). Local
    refinement may need far fewer cells than that: the estimate allows it a factor of 10⁴ at first,
    and ten times less after each round, down to 10.
    """
    space, error = discrete.system.space, past[-1][name]
    order, saving = 2.0 * space.degree, 10.0 ** max(5 - len(past), 1)
    if refines_uniformly(discrete) and len(past) > 2 and past[-2][name] > error > tolerance:
        observed = np.log2(past[-2][name] / error)
        order, saving = float(np.clip(1.2 * observed, 0.8, order)), 1  # the order may yet rise
    return max(1.0, (error / tolerance) ** (space.dim / order) / saving)


def _bytes(discrete: DiscreteProblem, growth: float) -> float:
    """Estimate the memory for the present mesh, and for a grown one with every edge halved."""
    return discrete.system.bytes_needed(1 + growth * 2.0**discrete.system.space.dim)


def _require_room(discrete: DiscreteProblem, error: float, tolerance: float, growth: float) -> None:
    remedy, limit = (
        f"ask for less, or raise {setting('mesh.degree')}",
        ram.available(discrete.setup.comm),
    )
    if error < np.inf:
        remedy += f" (the error is {error:.1e} with {discrete.system.unknowns:,} unknowns)"
    what = f"a mesh for {tolerance:g}"
    ram.require(setting("mesh.tolerance"), what, _bytes(discrete, growth), limit, remedy)
