"""Choosing the extra solutions, called checks, from which a run's errors are estimated.

The best checks have more steps and a finer mesh than the run, but those cost several times as much
as the run itself. So a large run is checked with fewer steps or on a coarser mesh.

Work is counted as unknowns × full-order solves, and not measured by the clock. A case therefore
reports the same errors on any machine and any number of ranks. One unit takes about a microsecond.
"""

from dataclasses import dataclass
from itertools import product
from math import hypot
from typing import NamedTuple

from fracfp.accuracy.solutions import Solution
from fracfp.base import ram
from fracfp.linear.krylov import is_small

_LEAST_BUDGET = 1.9e6  # the work that the checks may add to even the smallest run
_MORE_WORK, _MORE_RAM = 0.5, 0.5  # what they may add to a larger run, as fractions of its own
_MODEST = 0.3  # a plan that measures both errors within this fraction is preferred

_STEP = 300  # the work of a step's Python calls, whatever the mesh
_WEIGHT = {1: 0.1, 2: 1, 3: 2}  # by dimension, the work of a solve for each unknown at degree 1
_SET_UP = 15  # the solves that cost as much as making a mesh and assembling on it
_REDUCED_SOLVES = 55  # the full-order solves of a run in a reduced basis, however long it is

# The number of steps of a check over that of the run. These are powers of the golden ratio, so that
# the two sets of nodes cannot both be in step with periodic data.
MORE, FEWER, FEWEST = 1.618, 0.618, 0.382
_LEAST_STEPS = 16  # with fewer steps than this, a check would not show the scheme's order
_PLENTY = 300  # a check with this many steps shows that order as well as one with more
_MOST_ROUNDS = 30  # of local refinement, which then resolves a feature of 1e-8 of a cell


@dataclass(frozen=True)
class Check:
    """A solution with `ratio` times the run's steps, on its mesh halved this many times.

    A negative number of `halvings` means a coarser mesh.
    """

    halvings: int
    ratio: float


RUN = Check(0, 1)


class Plan(NamedTuple):
    """The checks in time and in space, either of which may be missing.

    The check in time is compared with the run's steps on the same mesh as the check. The check in
    space is compared with the run's mesh at the same steps as the check. What is left of the budget
    pays for `rounds` of local refinement of a finer mesh, around data that the run's mesh misses.
    """

    time: Check | None
    space: Check | None
    rounds: int


def is_repeatable(run: Solution) -> bool:
    """Tell whether a check with the run's own steps and mesh would give the run's result.

    A check has tight linear solves, and one mass matrix throughout. If the run had not, it is
    repeated, and the other checks are compared with the repetition.
    """
    setup = run.discrete.setup
    return not (run.steps and (setup.user_rtol or setup.choices.lumped_late))


def plans(run: Solution, always: bool) -> list[Plan]:
    """List the plans that the run can afford, from the best to the worst.

    With `always`, a plan may take any amount of work, and any memory that the machines have.
    """
    setup = run.discrete.setup
    least = max(_LEAST_STEPS, 2 * len(run.breakpoints)) / max(run.steps, 1)
    fewer = FEWEST if FEWEST * run.steps >= _PLENTY else FEWER
    times = [Check(0, MORE), Check(0, fewer), Check(-1, fewer), Check(-1, MORE), Check(0, FEWEST)]
    spaces = [Check(1, 1), Check(1, FEWER), Check(1, FEWEST), Check(-1, 1)]
    spaces += [Check(1, 2 * least)] if 2 * least < FEWEST else []
    times = [check for check in times if run.steps and check.ratio >= min(least, 1)]
    spaces = [check for check in spaces if check.ratio >= min(least, 1)]

    spare_ram = ram.available(setup.comm) - _bytes(run, 0) if always else _MORE_RAM * _bytes(run, 0)
    if _bytes(run, 1) - ram.LIBRARIES > spare_ram:
        spaces = [check for check in spaces if check.halvings < 0]

    pairs: list[tuple[Check | None, Check | None]] = [(t, s) for s, t in product(spaces, times)]
    # A coarser mesh may as well take the fewer steps of a check in time, and be compared with that.
    pairs = [
        (t, Check(-1, t.ratio) if t and s == Check(-1, 1) and not t.halvings and t.ratio < 1 else s)
        for t, s in pairs
    ]
    pairs += [(time, None) for time in times] + [(None, space) for space in spaces]
    if always:
        return [Plan(time, space, _MOST_ROUNDS) for time, space in pairs]

    adaptive = hasattr(setup.grid, "tolerance")  # then each step also has estimates of its own
    own = _set_up_work(run, 0) + _stepping_work(run, Check(0, 3 if adaptive else 1))
    modest, budget = (hypot(_LEAST_BUDGET, share * own) for share in (_MODEST, _MORE_WORK))
    work = {pair: _plan_work(run, *pair) for pair in pairs}
    pairs = sorted(work, key=lambda pair: not (all(pair) and work[pair] <= modest))
    return [
        Plan(*pair, min(int((budget - work[pair]) / _set_up_work(run, 0)), _MOST_ROUNDS))
        for pair in pairs
        if work[pair] <= budget
    ]


def _plan_work(run: Solution, time: Check | None, space: Check | None) -> float:
    """Add up the work of the checks, of the solutions to compare them with, and of new meshes."""
    checks = {time, Check(time.halvings, 1)} if time else set()
    checks |= {space, Check(0, space.ratio)} if space else set()
    # The check in time on the run's own mesh may inherit the run's reduced basis.
    heir = time if run.discrete.setup.reusable and time and not time.halvings else None
    checks = checks - {RUN} if is_repeatable(run) else checks | {RUN}
    work = sum(_stepping_work(run, check, check == heir) for check in checks)
    return work + sum(_set_up_work(run, h) for h in {check.halvings for check in checks} - {0})


def _stepping_work(run: Solution, check: Check, inherits: bool = False) -> float:
    system = run.discrete.system
    steps = check.ratio * run.steps or _SET_UP  # a steady state takes a few slow solves
    direct = is_small(_unknowns(run, check.halvings), system.space.dim)
    solves = steps
    if not (direct or system.kinetics or system.species[0].scharfetter_gummel):
        solves = min(steps, _REDUCED_SOLVES * check.ratio**0.5) / (3 if inherits else 1)
    return _STEP * steps + solves * _solve_work(run, check.halvings)


def _set_up_work(run: Solution, halvings: int) -> float:
    return _SET_UP * (10 * _STEP + _solve_work(run, halvings))


def _solve_work(run: Solution, halvings: int) -> float:
    space = run.discrete.system.space
    return _WEIGHT[space.dim] * space.degree * _unknowns(run, halvings)


def _unknowns(run: Solution, halvings: int) -> float:
    system = run.discrete.system
    return system.unknowns * 2.0 ** (halvings * system.space.dim)


def _bytes(run: Solution, halvings: int) -> float:
    return run.discrete.system.bytes_needed(2.0 ** (halvings * run.discrete.system.space.dim))
