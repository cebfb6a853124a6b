"""Which checks a run can afford.

Costs come from a model and not from the clock, so that a case reports the same errors on any
machine and any number of ranks. Its seconds are those of one core of the benchmarks' machine.
"""

from dataclasses import dataclass
from itertools import product

from fracfp.accuracy.solutions import Solution
from fracfp.base import ram
from fracfp.linear.krylov import is_small
from fracfp.time.kernel import PowerLaw

_ALLOWANCE = 2.0  # seconds that checks may add to even the shortest run
_MARGIN = 0.85  # of the budget, since the model is rough
_MORE_RAM = 0.5  # of the run's own, at most

_SETUP, _SETUP_PER_CELL = 0.05, 4e-6  # with making the mesh, and locating points in it
_STEP = 5.5e-4  # in Python, whatever the size
_PER_ENTRY = {"guess": 1.8e-8, "iterate": 1.7e-7, "assemble": 4e-8}  # of G
_FACTORISE = (4e-8, 1e-7, 1.5e-7)  # the same, by dimension
_ITERATING_STEPS = 45  # about as many iterate, however many there are; thrice if the data vary
_ADAPTIVE = 1.7  # the cost of an adaptive step over that of a fixed one

MORE, FEWER, FEWEST = 1.618, 0.618, 0.382  # steps of a check over the run's: in no simple ratio
_LEAST_STEPS = 16  # of a check with fewer than the run, below which the order does not show
_LEAST_PER_PIECE = 2  # and between two jumps of the data
_SKETCH_STEPS = 32  # which suffice to measure the error in space


@dataclass(frozen=True)
class Check:
    """A solution on cells halved this often (or doubled), with `ratio` times the run's steps."""

    halvings: int
    ratio: float


type Plan = tuple[Check | None, Check | None]


def plans(run: Solution, always: bool) -> list[Plan]:
    """Pairs of a check in time and one in space, the best first, to try until one works.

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

    own = _seconds(run, Check(0, 1)) * (
        _ADAPTIVE if hasattr(run.discrete.setup.grid, "tolerance") else 1
    )
    budget, used = (
        _MARGIN * max(own + _seconds(run, Check(1, 0)) / 2 ** _dim(run), _ALLOWANCE),
        _bytes(run, 0),
    )
    limit = ram.available(run.discrete.setup.comm)

    def cost(time: Check | None, space: Check | None) -> float:
        checks = {c for c in (time, space) if c}
        checks |= {Check(time.halvings, 1)} if time else set()
        checks |= {Check(0, space.ratio)} if space else set()
        meshes = {Check(c.halvings, 0) for c in checks if c.halvings}
        return sum(_seconds(run, c) for c in (checks - {Check(0, 1)}) | meshes)

    def fits(space: Check | None, most: float) -> bool:
        return not space or space.halvings < 1 or _bytes(run, 1) - ram.LIBRARIES <= most

    both = [(time, space) for space, time in product(spaces, times)]
    cheap = [p for p in both if cost(*p) <= budget and fits(p[1], _MORE_RAM * used)]
    one: list[Plan] = [(time, None) for time in times if time and cost(time, None) <= budget]
    one += [
        (None, space)
        for space in spaces
        if cost(None, space) <= budget and fits(space, _MORE_RAM * used)
    ]
    if not always:
        return [*cheap, *one]
    thorough = [p for p in both if fits(p[1], limit - used)]
    best = [p for p in cheap if p[1].halvings > 0]
    later = sorted(
        thorough, key=lambda p: (p[1].halvings < 0, p[1].ratio != FEWER, p[0] != Check(0, FEWER))
    )
    return [*best, *later, *((time, None) for time in times if time)]


def _dim(run: Solution) -> int:
    return int(run.discrete.setup.system.space.mesh.topology.dim)


def _size(run: Solution, halvings: int) -> tuple[float, float]:
    space, growth = run.discrete.setup.system.space, 2.0 ** (halvings * _dim(run))
    return growth * space.mesh.topology.index_map(_dim(run)).size_global, growth * space.unknowns


def _bytes(run: Solution, halvings: int) -> float:
    return ram.needed(*_size(run, halvings), _dim(run), run.discrete.setup.method.degree)


def _seconds(run: Solution, check: Check) -> float:
    """Of its steps; or, with a ratio of 0, of its set-up."""
    setup, dim, (cells, unknowns) = run.discrete.setup, _dim(run), _size(run, check.halvings)
    if not check.ratio:
        return _SETUP + _SETUP_PER_CELL * cells * dim * setup.method.degree
    entries, steps = unknowns * ram.row_length(dim, setup.method.degree), check.ratio * run.steps
    steps = steps or _ITERATING_STEPS / 3  # a steady state takes a few long solves
    varying = [sampler.field for sampler in setup.samples.varying.values()]
    assembled = sum(field.separated()[1] is not None for field in varying)
    assembled += 3 * bool(setup.system.fitted and varying)
    each = (
        _STEP * (1 + (len(varying) + assembled) / 4) + entries * _PER_ENTRY["assemble"] * assembled
    )
    data = setup.system.data
    each += _STEP * (len(data.baths) + len(data.axes) + (not isinstance(data.kernel, PowerLaw))) / 3
    entries *= 1 + len(data.axes) * (not data.conserves)  # each displacement is one more solve
    if is_small(unknowns, dim):
        return steps * (each + entries * _FACTORISE[dim - 1])
    iterating = (
        steps if setup.system.fitted else min(steps, _ITERATING_STEPS * (3 if varying else 1))
    )
    return (
        steps * (each + entries * _PER_ENTRY["guess"]) + iterating * entries * _PER_ENTRY["iterate"]
    )
