"""Refining a mesh until the error in space meets a tolerance. All is collective.

Each round solves with loose steps on the mesh and on its halving, and divides the cells that cause
most of what is still too large. Data that the mesh misses come first, since no solution shows them.
"""

import base64
import logging
import zlib
from dataclasses import dataclass, field

import numpy as np

from fracfp.accuracy import errors
from fracfp.accuracy.estimates import measure_misses
from fracfp.accuracy.indicators import Indicators
from fracfp.accuracy.sizes import levels, sizes
from fracfp.accuracy.solutions import Discrete, Poll, Solution, recorded, replayed, steady_solution
from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.base.parallel import collect_garbage
from fracfp.domain.domain import Domain
from fracfp.domain.refinement import finer, gather_by_cell, refined
from fracfp.results.observables import EXEMPT
from fracfp.scheme.adaptive import AdaptiveStepper
from fracfp.scheme.setup import Setup
from fracfp.time.grids import Adaptive

log = logging.getLogger("fracfp")

_PILOT_TOLERANCE = 2e-2  # in time: errors in space hardly depend on it
_SOLVE_SHARE = 1e-3  # of the mesh's tolerance, for the linear solves of the few steps of a pilot
_POINT_SHARE = 1e-5  # the same from a point mass, whose norm overstates its size
_PART = 0.1  # of the run, over which a column may be above the tolerance
_AIM = 0.85  # of the tolerance, so that the last round seldom falls just short
# Of an error, what the cells divided in one round cause. Less gives leaner meshes, in more rounds.
_MOST_SHARE, _LEAST_SHARE = (0.6, 0.8, 0.8), 0.15  # the first by dimension
_DATA_SHARE = 0.9  # the same for data, whose doubt is cheap to find again
_DOUBTFUL = 0.1  # of the tolerance: a datum missed by this much may be what a column suffers from
_SNAPSHOTS, _MOST_GOALS = 10, 4  # times at which u is looked at; columns that a round works on
_STALLED = 0.92  # of the error two rounds before: if it is no lower, all cells are divided
_MOST_ROUNDS, _MOST_STALLS = 60, 2
# How many times fewer unknowns local refinement might need than even refinement from here, after
# 0, 1, 2 and more rounds: it gains less once the mesh has taken its shape.
_OPTIMISM = (1e4, 1000, 100, 10)
_TIE = 1e-6  # indicators this close are equal but for round-off, which must not decide


@dataclass
class Adapted:
    """The mesh that was reached.

    Attributes:
        refinements: The cells divided in each round, packed as text.
        pilot, error: The last loose solution on it, and its error in space.
        shortfall: Why the tolerance was not met, if it was not.
    """

    domain: Domain
    refinements: list[str] = field(default_factory=list)
    pilot: Solution | None = None
    error: errors.Part | None = None
    shortfall: str = ""


def adapt(discrete: Discrete, steady: bool, poll: Poll) -> Adapted:
    tolerance, comm = discrete.setup.method.mesh_tolerance, discrete.setup.comm
    assert tolerance
    solves = tolerance * (_SOLVE_SHARE if discrete.setup.system.data.initial else _POINT_SHARE)
    result, history, stalls = Adapted(discrete.setup.problem.domain), [np.inf, np.inf], 0
    for _ in range(_MOST_ROUNDS):
        space = discrete.setup.system.space
        result.pilot = result.error = None
        doubtful = [m for m in measure_misses(discrete) if m.share > _DOUBTFUL * tolerance]
        if missed := [miss for miss in doubtful if miss.share > tolerance]:
            worst = max(miss.share for miss in missed)
            what, goals = missed[0].key, [(miss.doubt, _DATA_SHARE) for miss in missed]
        else:
            _require_room(discrete, history[-1], tolerance)
            result.pilot = base = _pilot(discrete, steady, solves, poll)
            fine = replayed(discrete.on(finer(result.domain)), base, poll, _SNAPSHOTS, solves)
            result.error = errors.by_finer(base, fine)
            what, worst, goals = _goals(base, fine, result.error, tolerance)
            goals += [(miss.doubt, _DATA_SHARE) for miss in doubtful if goals]
            history.append(worst)
            del fine
        if comm.rank == 0:
            log.info(f"refining: {space.unknowns:,} unknowns, error {worst:.1e} in {what}")
        if not goals:
            return result
        if not missed:
            stalls = stalls + 1 if history[-1] > _STALLED * history[-3] else 0
            if stalls > _MOST_STALLS:
                break
            goals = [] if stalls else goals
        if discrete.setup.system.data.period and space.mesh.topology.dim > 1:
            goals = []  # dividing all the cells keeps the walls matched
        marked = _marked(result.domain, goals)
        optimism = np.inf if missed else _OPTIMISM[min(len(history) - 3, len(_OPTIMISM) - 1)]
        _require_room(discrete, worst, tolerance, optimism)
        try:
            domain = refined(result.domain, marked)
            discrete = discrete.on(domain)
        except InputError as error:
            raise InputError("mesh.tolerance", f"cannot be met: on a finer mesh, {error}") from None
        result.domain = domain
        result.refinements.append(comm.bcast(None if marked is None else _packed(marked)))
        collect_garbage(comm)
        poll()
    else:
        result.pilot = result.error = None
    result.shortfall = (
        f"mesh.tolerance is not met: the error of {what} stays at {worst:.1e} as the mesh is "
        "refined; it may be infinite in truth, as at a point mass, or down to round-off"
    )
    return result


def retrace(domain: Domain, refinements: list[str]) -> Domain:
    """The mesh that `adapt` reached from this one, on any number of ranks."""
    for text in refinements:
        topology = domain.mesh.topology
        count = topology.index_map(topology.dim).size_global
        bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
        if len(bits) != -(-count // 8):
            raise InputError(
                "mesh", "has changed since the checkpoint; restore it, or start afresh"
            )
        domain = refined(domain, np.unpackbits(bits, count=count).astype(bool))
    return domain


def _packed(marked: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.packbits(marked).tobytes())).decode()


def _pilot(discrete: Discrete, steady: bool, solves: float, poll: Poll) -> Solution:
    if steady:
        return steady_solution(discrete)
    setup = discrete.setup
    grid = Adaptive(setup.grid.end, _PILOT_TOLERANCE, breakpoints=setup.grid.breakpoints)
    stepper = AdaptiveStepper(setup, grid, discrete.observables, solves)
    return recorded(discrete, stepper.scheme, stepper.advance, grid.end, poll)


def _goals(
    base: Solution, fine: Solution, error: errors.Part, tolerance: float
) -> tuple[str, float, list[tuple[np.ndarray, float]]]:
    """The worst error's name and size; and for each that is too large, its indicator and the
    share of that to divide."""
    names, size = base.discrete.observables.names, sizes(base, error.columns, error.scales)
    level, node = levels(base, error.columns / size, _PART)
    level[np.isin(names, EXEMPT)] = 0
    of_u = error.u / (fine.norm(fine.U) or np.inf) if np.isfinite(size[-1, 1]) else 0.0
    what, worst = max([("u", of_u), *zip(names, level.tolist(), strict=True)], key=lambda e: e[1])
    if worst <= tolerance:
        return what, worst, []

    dim = base.discrete.setup.system.space.mesh.topology.dim

    def share(found: float, power: int) -> float:
        """Dividing a cell takes all but 2^-(degree + 1) off its error, to this power."""
        left = 2.0 ** (-power * (base.discrete.setup.method.degree + 1))
        needed = (1 - (_AIM * tolerance / found) ** power) / (1 - left)
        return float(np.clip(needed, _LEAST_SHARE, _MOST_SHARE[dim - 1]))

    # What is far better than the worst may well come right with it.
    limit, indicators, goals = max(tolerance, worst / 4), Indicators(base, fine), []
    if of_u > limit:
        inside, within, at_nodes = indicators.of_u()
        goals.append((within, share(of_u, 2)) if inside > 1 / 4 else (at_nodes, share(of_u, 1)))
    for i in np.argsort(-level)[:_MOST_GOALS].tolist():
        if level[i] > limit:
            w = fine.discrete.observables.sensitivity(
                names[i], fine.t[node[i]], fine.table[node[i]]
            )
            goals.append((indicators.of_column(w, int(node[i])), share(level[i], 1)))
    return what, worst, goals


def _marked(domain: Domain, goals: list[tuple[np.ndarray, float]]) -> np.ndarray | None:
    """On rank 0, the fewest cells that hold each share of its indicator; with no goal, all."""
    count = domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global
    gathered = [(gather_by_cell(domain.mesh, np.nan_to_num(v)), share) for v, share in goals]
    if domain.comm.rank:
        return None
    marked = np.full(count, not goals)
    for values, share in gathered:
        assert values is not None
        falling = np.sort(values)[::-1]
        least = falling[falling.cumsum().searchsorted(share * falling.sum()).clip(0, count - 1)]
        marked |= values >= (1 - _TIE) * least
    return marked


def _require_room(
    discrete: Discrete, error: float, tolerance: float, optimism: float = np.inf
) -> None:
    """Refuse to go on if the next check cannot fit, or if the last one clearly never will."""
    setup: Setup = discrete.setup
    space, dim, degree = (
        setup.system.space,
        setup.system.space.mesh.topology.dim,
        setup.method.degree,
    )
    growth = 2.0**dim
    if optimism < np.inf:
        growth *= max(1, (error / tolerance) ** (dim / (2 * degree)) / optimism)
    cells = space.mesh.topology.index_map(dim).size_global
    size = ram.needed(cells * (1 + growth), space.unknowns * (1 + growth), dim, degree)
    reached = f" (the error is {error:.1e} with {space.unknowns:,} unknowns)" * bool(error < np.inf)
    mend = f"ask for less, or raise mesh.degree{reached}"
    ram.require(
        "mesh.tolerance", f"a mesh for {tolerance:g}", size, ram.available(setup.comm), mend
    )
