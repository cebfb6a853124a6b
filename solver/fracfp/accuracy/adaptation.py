"""Refining a mesh until the error in space meets a tolerance. All is collective.

Each round solves with loose steps on the mesh and on its halving, and divides the cells that cause
most of what is still too large. Data that the mesh misses come first, since no solution shows them.
"""

import base64
import logging
import zlib
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fracfp.accuracy import errors
from fracfp.accuracy.estimates import measure_misses
from fracfp.accuracy.indicators import Indicators
from fracfp.accuracy.marking import Goal, cell_count, data_goals, divides_evenly, mark
from fracfp.accuracy.sizes import levels, sizes
from fracfp.accuracy.solutions import Discrete, Poll, Solution, recorded, replayed, steady_solution
from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.base.parallel import collect_garbage
from fracfp.domain.domain import Domain
from fracfp.domain.refinement import finer, refined
from fracfp.results.observables import EXEMPT
from fracfp.scheme.adaptive import AdaptiveStepper
from fracfp.time.grids import Adaptive

log = logging.getLogger("fracfp")

_PILOT_TOLERANCE = 2e-2  # in time: errors in space hardly depend on it
_SOLVE_SHARE = 1e-3  # of the mesh's tolerance, for the linear solves of the few steps of a pilot
_POINT_SHARE = 1e-5  # the same from a point mass, whose norm overstates its size
_PART = 0.1  # of the run, over which a column may be above the tolerance
_AIM = 0.85  # of the tolerance, so that the last round seldom falls just short
# Of an error, what the cells divided in one round cause. Less gives leaner meshes, in more rounds.
_MOST_SHARE, _LEAST_SHARE = (0.6, 0.8, 0.8), 0.15  # the first by dimension
_DOUBTFUL = 0.1  # of the tolerance: a datum missed by this much may be what a column suffers from
_SNAPSHOTS, _MOST_GOALS = 10, 4  # times at which u is looked at; columns that a round works on
_STALLED = 0.92  # of the error two rounds before: if it is no lower, all cells are divided
_MOST_ROUNDS, _MOST_STALLS = 60, 2
# How many times fewer unknowns local refinement might need than even refinement from here, after
# 0, 1, 2 and more rounds: it gains less once the mesh has taken its shape.
_OPTIMISM = (1e4, 1000, 100, 10)
_HOPE, _LEAST_ORDER = 1.2, 0.8  # even refinement may yet do this much better than it has, or this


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
    found: dict[str, float] = {}
    evenly, spared = divides_evenly(discrete), ""
    for _ in range(_MOST_ROUNDS):
        space = discrete.setup.system.space
        result.pilot = result.error = None
        doubtful = [m for m in measure_misses(discrete) if m.share > _DOUBTFUL * tolerance]
        if missed := [miss for miss in doubtful if miss.share > tolerance]:
            worst = max(miss.share for miss in missed)
            what, goals = missed[0].key, data_goals(missed)
        else:
            _require_room(discrete, history[-1], tolerance, 1)
            result.pilot = base = _pilot(discrete, steady, solves, poll)
            fine = replayed(discrete.on(finer(result.domain)), base, poll, _SNAPSHOTS, solves)
            result.error = errors.by_finer(base, fine)
            before, (found, nodes) = found, _relative(base, fine, result.error)
            needs = partial(_growth, discrete, tolerance, found, before, evenly, len(history) - 2)
            # The cusp of a point mass can put u out of reach, and leave the columns within it.
            if not spared and _size(discrete, needs("u")) > ram.available(comm):
                spared = "u"
            what = max((name for name in found if name != spared), key=found.__getitem__)
            worst, wanted = found[what], {n: e for n, e in found.items() if n != spared}
            goals = _goals(base, fine, wanted, nodes, tolerance) if worst > tolerance else []
            goals += data_goals(doubtful) if goals else []
            history.append(worst)
            del fine
        if comm.rank == 0:
            log.info(f"refining: {space.unknowns:,} unknowns, error {worst:.1e} in {what}")
        if not goals:
            if spared and found["u"] > tolerance:
                result.shortfall = (
                    f"mesh.tolerance is met by the columns, but u is off by {found['u']:.1e} in "
                    "L2, as a mesh for it would not fit in memory; a cusp, as at a point mass, "
                    "needs simplices, and smooth data a higher mesh.degree"
                )
            return result
        if not missed:
            stalls = stalls + 1 if history[-1] > _STALLED * history[-3] else 0
            if stalls > _MOST_STALLS:
                break
            goals = [] if stalls else goals
        marked = mark(result.domain, [] if evenly else goals)
        _require_room(discrete, worst, tolerance, 1 if missed else needs(what))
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
        count = cell_count(domain)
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


def _relative(
    base: Solution, fine: Solution, error: errors.Part
) -> tuple[dict[str, float], dict[str, int]]:
    """The relative error of u and of each column that counts; and the node of each column's."""
    names, size = base.discrete.observables.names, sizes(base, error.columns, error.scales)
    level, node = levels(base, error.columns / size, _PART)
    of_u = error.u / (fine.norm(fine.U) or np.inf) if np.isfinite(size[-1, 1]) else 0.0
    found = {n: e for n, e in zip(names, level.tolist(), strict=True) if n not in EXEMPT}
    return {"u": of_u} | found, dict(zip(names, node.tolist(), strict=True))


def _goals(
    base: Solution, fine: Solution, found: dict[str, float], nodes: dict[str, int], tolerance: float
) -> list[Goal]:
    """For each error that is too large, its indicator and the share of that to divide."""
    dim = base.discrete.setup.system.space.mesh.topology.dim

    def share(error: float, power: int) -> float:
        """Dividing a cell takes all but 2^-(degree + 1) off its error, to this power."""
        left = 2.0 ** (-power * (base.discrete.setup.method.degree + 1))
        needed = (1 - (_AIM * tolerance / error) ** power) / (1 - left)
        return float(np.clip(needed, _LEAST_SHARE, _MOST_SHARE[dim - 1]))

    # What is far better than the worst may well come right with it.
    limit = max(tolerance, max(found.values()) / 4)
    indicators, goals = Indicators(base, fine), []
    if (of_u := found.get("u", 0)) > limit:
        inside, within, at_nodes = indicators.of_u()
        goals.append((within, share(of_u, 2)) if inside > 1 / 4 else (at_nodes, share(of_u, 1)))
    for name in sorted(found.keys() - {"u"}, key=lambda n: (-found[n], n))[:_MOST_GOALS]:
        if found[name] > limit:
            node = nodes[name]
            w = fine.discrete.observables.sensitivity(name, fine.t[node], fine.table[node])
            goals.append((indicators.of_column(w, node), share(found[name], 1)))
    return goals


def _growth(
    discrete: Discrete,
    tolerance: float,
    found: dict[str, float],
    before: dict[str, float],
    evenly: bool,
    rounds: int,
    name: str,
) -> float:
    """At the least, how many times more unknowns it takes to bring this error to the tolerance."""
    dim, order = discrete.setup.system.space.mesh.topology.dim, 2.0 * discrete.setup.method.degree
    optimism = _OPTIMISM[min(rounds, len(_OPTIMISM) - 1)]
    if evenly and rounds > 1 and before[name] > found[name] > tolerance:
        observed = _HOPE * np.log2(before[name] / found[name])
        order, optimism = min(order, max(observed, _LEAST_ORDER)), 1
    return max(1.0, float(found[name] / tolerance) ** (dim / order) / optimism)


def _size(discrete: Discrete, growth: float) -> float:
    """The bytes that a round takes on a mesh this many times as large."""
    space = discrete.setup.system.space
    dim = space.mesh.topology.dim
    cells, both = space.mesh.topology.index_map(dim).size_global, 1 + growth * 2.0**dim
    return ram.needed(cells * both, space.unknowns * both, dim, space.degree)


def _require_room(discrete: Discrete, error: float, tolerance: float, growth: float) -> None:
    unknowns, limit = discrete.setup.system.space.unknowns, ram.available(discrete.setup.comm)
    reached = f" (the error is {error:.1e} with {unknowns:,} unknowns)" * bool(error < np.inf)
    mend = f"ask for less, or raise mesh.degree{reached}"
    ram.require("mesh.tolerance", f"a mesh for {tolerance:g}", _size(discrete, growth), limit, mend)
