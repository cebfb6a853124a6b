"""Which checks a run can afford.

Costs come from a model and not from the clock, so that a case reports the same errors on any
machine and any number of ranks. Its seconds are those of one core of the benchmarks' machine.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from fracfp.accuracy.solutions import Solution
from fracfp.base import ram
from fracfp.linear.krylov import is_small
from fracfp.time.kernel import PowerLaw

_ALLOWANCE = 1.7  # seconds that checks may add to even the shortest run; 2, with the model's error
_MORE_TIME, _MORE_RAM = 0.6, 0.5  # of the run's own, at most; the first allows for a rough model
_START = 2.0  # seconds of a run that go to start-up and the report

_SETUP, _SETUP_PER_CELL = 0.05, 2.5e-6  # with making the mesh, and locating points in it
_STEP = {"band": 1.2e-4, "direct": 3.5e-4, "iterative": 4e-4}  # in Python, whatever the size
_PER_ENTRY = {"read": 5e-10, "visit": 1.3e-7, "assemble": 4e-8}  # of G
_FACTORISE = (2e-8, 1e-7, 1.5e-7)  # the same, by dimension
_VISITS = 55  # of the mesh, by a run of any length; twice as many with a force that is interpolated
_INHERITED = 0.3  # of those, by a check that has the run's basis
_ADAPTIVE = 3  # the cost of an adaptive step over that of a fixed one

MORE, FEWER, FEWEST = 1.618, 0.618, 0.382  # steps of a check over the run's: in no simple ratio
_LEAST_STEPS = 16  # of a check with fewer than the run, below which the order does not show
_LEAST_PER_PIECE = 2  # and between two jumps of the data
_MOST_ROUNDS = 30  # of refinement, which find a feature of 1e-8 of a cell
_SKETCH_STEPS = 32  # which suffice to measure the error in space


@dataclass(frozen=True)
class Check:
    """A solution on cells halved this often (or doubled), with `ratio` times the run's steps."""

    halvings: int
    ratio: float


class Plan(NamedTuple):
    """Checks in time and in space. What is left of the budget pays for `rounds` of refinement."""

    time: Check | None
    space: Check | None
    rounds: int


def plans(run: Solution, always: bool) -> list[Plan]:
    """The best first, to try until one works.

    The check in time is compared with the run's nodes on its mesh, and the check in space with
    the run's mesh on its nodes.
    """
    least = max(_LEAST_STEPS, _LEAST_PER_PIECE * len(run.corners))
    sketch = max(_SKETCH_STEPS, least) / max(run.steps, 1)
    in_time = [Check(0, MORE), Check(0, FEWER), Check(-1, FEWER), Check(-1, MORE), Check(0, FEWEST)]
    in_space = [Check(1, 1), Check(1, FEWER), Check(1, FEWEST), Check(-1, 1)]
    in_space += [Check(1, sketch)] * (sketch < FEWEST)
    times: list[Check | None] = [c for c in in_time if c.ratio >= 1 or c.ratio * run.steps >= least]
    spaces = [c for c in in_space if c.ratio >= 1 or c.ratio * run.steps >= least - 1e-9]
    times = times if run.steps else [None]

    own = _seconds(
        run, Check(0, 1), _ADAPTIVE if hasattr(run.discrete.setup.grid, "tolerance") else 1
    )
    budget = max(_MORE_TIME * (_START + _seconds(run, Check(0, 0)) + own), _ALLOWANCE)
    used = _bytes(run, 0)
    limit = ram.available(run.discrete.setup.comm)

    def cost(time: Check | None, space: Check | None) -> float:
        checks = {c for c in (time, space) if c}
        checks |= {Check(time.halvings, 1)} if time else set()
        checks |= {Check(0, space.ratio)} if space else set()
        meshes = {Check(c.halvings, 0) for c in checks if c.halvings}
        heir = time if run.discrete.setup.spare and time and not time.halvings else None
        return sum(_seconds(run, c, 1, c == heir) for c in (checks - {Check(0, 1)}) | meshes)

    def fits(space: Check | None, most: float) -> bool:
        return not space or space.halvings < 1 or _bytes(run, 1) - ram.LIBRARIES <= most

    both = [(time, space) for space, time in product(spaces, times)]
    cheap = [p for p in both if cost(*p) <= budget and fits(p[1], _MORE_RAM * used)]
    one: list[tuple[Check | None, Check | None]] = [
        (time, None) for time in times if time and cost(time, None) <= budget
    ]
    one += [
        (None, space)
        for space in spaces
        if cost(None, space) <= budget and fits(space, _MORE_RAM * used)
    ]
    if not always:
        each = _seconds(run, Check(0, 0))
        return [
            Plan(*p, min(int((budget - cost(*p)) / each), _MOST_ROUNDS)) for p in (*cheap, *one)
        ]
    thorough = [p for p in both if fits(p[1], limit - used)]
    best = [p for p in cheap if p[1].halvings > 0]
    later = sorted(
        thorough, key=lambda p: (p[1].halvings < 0, p[1].ratio != FEWER, p[0] != Check(0, FEWER))
    )
    pairs = [*best, *later, *((time, None) for time in times if time)]
    return [Plan(*p, _MOST_ROUNDS) for p in pairs]


def _dim(run: Solution) -> int:
    return int(run.discrete.setup.system.space.mesh.topology.dim)


def _size(run: Solution, halvings: int) -> tuple[float, float]:
    space, growth = run.discrete.setup.system.space, 2.0 ** (halvings * _dim(run))
    return growth * space.mesh.topology.index_map(_dim(run)).size_global, growth * space.unknowns


def _bytes(run: Solution, halvings: int) -> float:
    return ram.needed(*_size(run, halvings), _dim(run), run.discrete.setup.method.degree)


def _seconds(run: Solution, check: Check, effort: float = 1, inherits: bool = False) -> float:
    """Of its steps, each with this `effort`; or, with a ratio of 0, of its set-up."""
    setup, dim, (cells, unknowns) = run.discrete.setup, _dim(run), _size(run, check.halvings)
    if not check.ratio:
        return _SETUP + _SETUP_PER_CELL * cells * dim * setup.method.degree
    data, fitted = setup.system.data, bool(setup.system.fitted)
    steps = (
        effort * check.ratio * run.steps or _VISITS / 4
    )  # a steady state takes a few long solves
    varying = [sampler.field for sampler in setup.samples.varying.values()]
    inseparable = [field for field in varying if field.separated()[1] is not None]
    small = is_small(unknowns, dim)
    interpolated = not (small or fitted) and data.drive in inseparable
    assembled = len(inseparable) - interpolated + 3 * (fitted and bool(varying))
    extras = len(data.baths) + len(data.axes) + (not isinstance(data.kernel, PowerLaw))

    entries = unknowns * ram.row_length(dim, setup.method.degree)
    each = _STEP["band" if dim == 1 else "direct" if small else "iterative"]
    each += _STEP["direct"] * (len(data.loads) + len(inseparable) + extras) / 3
    each += entries * _PER_ENTRY["assemble"] * assembled
    entries *= 1 + len(data.axes) * (not data.conserves)  # each displacement is one more solve
    if small:
        return steps * (each + entries * _FACTORISE[dim - 1])
    visits = (
        _VISITS * check.ratio**0.5 * (2 if interpolated else 1) * (_INHERITED if inherits else 1)
    )
    visits = steps / 2 if fitted or assembled else min(steps, visits)
    return steps * (each + entries * _PER_ENTRY["read"]) + visits * entries * _PER_ENTRY[
        "visit"
    ] * (1 + interpolated)
