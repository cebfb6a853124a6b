"""Adaptive mesh refinement, until the error in space meets `mesh.tolerance`. All is collective.

Each round is the usual loop of solve, estimate, mark and refine:

1. Solve the whole problem with loose time steps, on the mesh and with every edge halved.
2. Estimate the error of u and of each observable from the difference (`richardson.py`).
3. For the largest errors, compute indicators (`indicators.py`) and mark cells (`marking.py`).
4. Divide the marked cells.

No solution can show a feature of the data that the mesh misses altogether. So while there are such
features (`resolution.py`), a round refines around them instead, and solves nothing.
"""

import base64
import logging
import zlib
from dataclasses import dataclass, field

import numpy as np

from fracfp.accuracy import richardson
from fracfp.accuracy.indicators import Indicators
from fracfp.accuracy.marking import Goal, data_goals, mark, refines_uniformly
from fracfp.accuracy.relative import representative, sizes
from fracfp.accuracy.resolution import find_unresolved
from fracfp.accuracy.solutions import DiscreteProblem, Poll, Solution, record, replay, solve_steady
from fracfp.base import ram
from fracfp.base.errors import InputError
from fracfp.base.parallel import collect_garbage, total
from fracfp.base.settings import setting
from fracfp.domain.domain import Domain, cell_count
from fracfp.domain.refinement import finer, refined
from fracfp.model.species import suffixed
from fracfp.results.observables import UNCONTROLLED
from fracfp.stepping.adaptive import AdaptiveStepper
from fracfp.stepping.observed import positions
from fracfp.time.grids import Adaptive

log = logging.getLogger("fracfp")

_TIME_TOLERANCE = 2e-2  # of the solutions in each round; the error in space hardly depends on it
# The tolerance of their linear solves over the mesh's tolerance. The second is for a point mass,
# whose L2 norm is far larger than its mass.
_SOLVE_TOLERANCE, _POINT_SOLVE_TOLERANCE = 1e-3, 1e-5
# An observable may exceed the tolerance for this long, but not at its extremes or the asked times.
_FRACTION_OF_RUN = 0.1
_AIM = 0.85  # a round aims at this fraction of the tolerance, so that it seldom falls just short
_THETA = (0.15, 0.8)  # the range of Dörfler's θ; a lower one gives leaner meshes in more rounds
_SUSPECT = 0.1  # data missed by this fraction of the tolerance are refined along with the errors
_SNAPSHOTS = 10  # the number of times at which the indicators look at u
_MOST_GOALS = 4  # the most observables that one round refines for
_STALLED = 0.92  # an error above this fraction of that two rounds earlier has stalled
_MOST_ROUNDS = 60


@dataclass
class Adapted:
    """The outcome of the refinement.

    Attributes:
        refinements: The cells that each round divided, packed as text for a checkpoint.
        solution: The last solution with loose steps, if it is on the final mesh.
        error: The error in space of that solution.
        shortfall: The text of a warning, if the tolerance was not met.
    """

    domain: Domain
    refinements: list[str] = field(default_factory=list)
    solution: Solution | None = None
    error: richardson.Errors | None = None
    shortfall: str = ""


def adapt(discrete: DiscreteProblem, steady: bool, poll: Poll) -> Adapted:
    """Refine the problem's mesh. Raise `InputError` if the mesh would outgrow the memory."""
    tolerance, comm = discrete.setup.method.mesh_tolerance, discrete.setup.comm
    assert tolerance
    result, uniform = Adapted(discrete.setup.problem.domain), refines_uniformly(discrete)
    past: list[dict[str, float]] = []  # the relative errors of each round that has solved
    worst_errors, stalls, ignored = [np.inf, np.inf], 0, set[str]()
    for _ in range(_MOST_ROUNDS):
        suspect = [d for d in find_unresolved(discrete) if d.fraction > _SUSPECT * tolerance]
        if missed := [datum for datum in suspect if datum.fraction > tolerance]:
            error, name = max((datum.fraction, datum.key) for datum in missed)
            goals, growth = data_goals(missed), 1.0
        else:
            _require_room(discrete, worst_errors[-1], tolerance, 1)
            base, fine = _solve_twice(discrete, steady, tolerance, poll)
            result.solution, result.error = base, richardson.from_finer(base, fine)
            errors, nodes = _relative_errors(base, fine, result.error)
            past.append(errors)
            # The cusp at a point mass can put u out of reach, while the observables are not.
            for name in _of_u(discrete):
                if _bytes(discrete, _growth(discrete, past, name, tolerance)) > ram.available(comm):
                    ignored.add(name)
            wanted = {name: error for name, error in errors.items() if name not in ignored}
            name = max(wanted, key=wanted.__getitem__)
            error, growth, goals = wanted[name], _growth(discrete, past, name, tolerance), []
            if error > tolerance:
                goals = _goals(base, fine, wanted, nodes, tolerance) + data_goals(suspect)
            stalls = stalls + 1 if error > _STALLED * worst_errors[-2] else 0
            worst_errors.append(error)
            del base, fine
        if comm.rank == 0:
            unknowns = discrete.system.unknowns
            log.info(f"refining: {unknowns:,} unknowns, error {error:.1e} in {name}")
        if not goals:
            if ignored and (error := max(errors[name] for name in ignored)) > tolerance:
                result.shortfall = (
                    f"{setting('mesh.tolerance')} is met by the columns, but u is off by "
                    f"{error:.1e} in L2, as a mesh for it would not fit in memory; a cusp, as at a "
                    "point mass, needs simplices, and smooth data a higher "
                    + setting("mesh.degree")
                )
            return result
        if stalls > 2:
            break

        # If the indicators have stopped reducing the error, divide all the cells.
        everywhere = uniform or (stalls and not missed)
        marked = mark(result.domain, [] if everywhere else goals)  # no goals mark every cell
        _require_room(discrete, error, tolerance, growth)
        result.solution = result.error = None
        try:
            result.domain = refined(result.domain, marked)
            discrete = discrete.on(result.domain)
        except InputError as cause:
            raise InputError(
                setting("mesh.tolerance"), f"cannot be met: on a finer mesh, {cause}"
            ) from None
        result.refinements.append(comm.bcast(None if marked is None else _packed(marked)))
        collect_garbage(comm)
        poll()
    result.shortfall = (
        f"{setting('mesh.tolerance')} is not met: the error of {name} is still {error:.1e} after "
        "many refinements; its true value may be infinite, as at a point mass, or its error may be "
        "round-off"
    )
    return result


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


def _solve_twice(
    discrete: DiscreteProblem, steady: bool, tolerance: float, poll: Poll
) -> tuple[Solution, Solution]:
    """Solve with loose steps on the mesh, and then with the same steps and every edge halved."""
    setup = discrete.setup
    point_mass = any(part.data.initial is None for part in setup.system.species)
    for_solves = tolerance * (_POINT_SOLVE_TOLERANCE if point_mass else _SOLVE_TOLERANCE)
    setup.inexactness = 0  # any more noise in a small column would pass for an error in space
    if steady:
        base = solve_steady(discrete)
    else:
        marks = {
            "breakpoints": setup.grid.breakpoints,
            "stops": discrete.observables.asked.tolist(),
        }
        grid = Adaptive(setup.grid.end, _TIME_TOLERANCE, **marks)
        stepper = AdaptiveStepper(setup, grid, discrete.observables, for_solves)
        base = record(discrete, stepper.scheme, stepper.advance, grid.end, poll)
        del stepper
    halved = discrete.on(finer(setup.problem.domain))
    halved.setup.inexactness = 0
    return base, replay(halved, base, poll, snapshots=_SNAPSHOTS, solve_tolerance=for_solves)


def _relative_errors(
    base: Solution, fine: Solution, error: richardson.Errors
) -> tuple[dict[str, float], dict[str, int]]:
    """Return the relative errors of u and of the controlled columns.

    Also return, for each column, the number of the time node at which its error was taken.
    """
    observables, size = base.discrete.observables, sizes(base, error.columns, error.scales)
    relative, nodes = representative(base, error.columns / size, _FRACTION_OF_RUN)
    norms = fine.norm(fine.U)
    counts = (norms > 0) & np.isfinite(size[-1, positions(observables, "mass")])  # above round-off
    errors = dict(
        zip(_of_u(base.discrete), (error.u / np.where(counts, norms, np.inf)).tolist(), strict=True)
    )
    controlled = {
        n: i for n, i in observables.index.items() if observables.kinds[i] not in UNCONTROLLED
    }
    errors |= {name: float(relative[i]) for name, i in controlled.items()}
    return errors, {name: int(nodes[i]) for name, i in controlled.items()}


def _of_u(discrete: DiscreteProblem) -> list[str]:
    """Return the name of each species' L2 error."""
    return [suffixed(name, "u") for name in discrete.system.names]


def _goals(
    base: Solution,
    fine: Solution,
    errors: dict[str, float],
    nodes: dict[str, int],
    tolerance: float,
) -> list[Goal]:
    """Return a goal for u and for each of the worst observables, if their errors are too large."""

    def goal(name: str, indicator: np.ndarray, power: int) -> Goal:
        """Choose θ so that the error just reaches the aim. The indicator sums to error^power."""
        left_after_halving = 2.0 ** (-power * (base.discrete.setup.method.degree + 1))
        theta = (1 - (_AIM * tolerance / errors[name]) ** power) / (1 - left_after_halving)
        return Goal(indicator, float(np.clip(theta, *_THETA)))

    # An error far below the worst one will probably be cured along with it.
    limit, names = max(tolerance, max(errors.values()) / 4), _of_u(base.discrete)
    indicators = [Indicators(base, fine, i) for i in range(len(names))]
    goals = [
        goal(name, *own.of_u())
        for name, own in zip(names, indicators, strict=True)
        if errors.get(name, 0) > limit
    ]
    for name in sorted(errors.keys() - names, key=lambda n: (-errors[n], n))[:_MOST_GOALS]:
        if errors[name] > limit:
            # Any species may cause the error of another, so each has an equal share in the goal.
            row, summed = fine.table[nodes[name]], np.zeros(1)
            for i, own in enumerate(indicators):
                part = own.of_observable(
                    fine.discrete.observables.gradient(name, row, i), nodes[name]
                )
                summed = summed + part / (total(base.discrete.setup.comm, part.sum()) or 1)
            goals.append(goal(name, summed, 1))
    return goals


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
