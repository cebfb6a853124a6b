"""The reference solution of a round of mesh refinement, and the errors that it shows.

The problem is solved with loose time steps on the mesh, and with the same steps on a mesh that has
every edge halved. Richardson extrapolation of the two gives the reference. It tells the error of
the mesh, and where that comes from. It can also judge other meshes that are coarser than itself.
All is collective.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracfp.accuracy.indicators import Indicators
from fracfp.accuracy.marking import Goal
from fracfp.accuracy.relative import representative, sizes
from fracfp.accuracy.richardson import REDUCTION, Errors
from fracfp.accuracy.solutions import DiscreteProblem, Poll, Solution, record, replay, solve_steady
from fracfp.base.parallel import total
from fracfp.domain.refinement import finer
from fracfp.model.species import suffixed
from fracfp.results.observables import UNCONTROLLED
from fracfp.stepping.adaptive import AdaptiveStepper
from fracfp.stepping.observed import positions
from fracfp.time.grids import Adaptive

_TIME_TOLERANCE = 2e-2  # of these solutions; the error in space hardly depends on it
# The tolerance of their linear solves over the mesh's tolerance. The second is for a point mass,
# whose L2 norm is far larger than its mass.
_SOLVE_TOLERANCE, _POINT_SOLVE_TOLERANCE = 1e-3, 1e-5
# An observable may exceed the tolerance for this long, but not at its extremes or the asked times.
_FRACTION_OF_RUN = 0.1
_SNAPSHOTS = 10  # the number of times at which the indicators look at u
_MOST_GOALS = 4  # the most observables that one round refines for
_MOST_HALVINGS = 2  # a goal asks for no more than this many halvings of all the cells would give


@dataclass(frozen=True)
class Judged:
    """A solution with loose steps, and its error in space.

    Attributes:
        relative: By name, the relative error of u and of each controlled column.
        nodes: For each of those columns, the number of the time node at which it has that error.
    """

    solution: Solution
    errors: Errors
    relative: dict[str, float]
    nodes: dict[str, int]


class Reference:
    """Solves a problem on its mesh and on the halved one.

    Attributes:
        base: The solution on the problem's own mesh.
    """

    def __init__(self, discrete: DiscreteProblem, steady: bool, poll: Poll) -> None:
        setup, self._poll = discrete.setup, poll
        point_mass = any(part.data.initial is None for part in setup.system.species)
        assert setup.method.mesh_tolerance
        share = _POINT_SOLVE_TOLERANCE if point_mass else _SOLVE_TOLERANCE
        self._for_solves = share * setup.method.mesh_tolerance
        base = solve_steady(discrete) if steady else self._with_loose_steps(discrete)
        halved = discrete.on(finer(setup.problem.domain))
        self._fine = fine = replay(
            halved, base, poll, snapshots=_SNAPSHOTS, solve_tolerance=self._for_solves
        )
        # What the halved mesh is taken to lack, in the columns and in U.
        self._change, factor = fine.difference(base), 1 / (REDUCTION[setup.method.degree] - 1)
        with np.errstate(invalid="ignore"):  # a steady state has t = inf
            self._rest = factor * (fine.table - base.table), factor * self._change
        self.base = self._judged(base, self._change)
        self._known: dict[str, tuple[np.ndarray, int]] = {}

    def judge(self, discrete: DiscreteProblem) -> Judged:
        """Take the same steps on another mesh, and return the errors there."""
        solution = replay(
            discrete, self.base.solution, self._poll, solve_tolerance=self._for_solves
        )
        return self._judged(solution, self._fine.difference(solution))

    def goals(self, reductions: dict[str, float]) -> list[Goal]:
        """Return goals that multiply the worst errors of `base` by these factors."""
        # An error far below the worst one will probably be cured along with it.
        limit, of_u = min(1, 4 * min(reductions.values())), names_of_u(self._fine.discrete)
        names = sorted(
            (name for name in reductions if reductions[name] < limit),
            key=lambda name: (reductions[name], name),
        )
        columns = [name for name in names if name not in of_u][:_MOST_GOALS]
        left, goals = 2.0 ** -(self._fine.discrete.setup.method.degree + 1), []
        for name in [name for name in names if name in of_u] + columns:
            if name not in self._known:
                self._known[name] = self._indicator(name)
            indicator, power = self._known[name]
            # Rounding keeps the noise of iterative solves, which varies with the ranks, out of θ.
            reduction = max(float(f"{reductions[name]:.2g}"), left**_MOST_HALVINGS)
            goals.append(Goal(indicator, 1 - reduction**power, left**power))
        return goals

    def _with_loose_steps(self, discrete: DiscreteProblem) -> Solution:
        setup, stops = discrete.setup, discrete.observables.asked.tolist()
        grid = Adaptive(
            setup.grid.end, _TIME_TOLERANCE, breakpoints=setup.grid.breakpoints, stops=stops
        )
        # The noise of inexact solves in a small column would pass for an error in space.
        stepper = AdaptiveStepper(setup, grid, discrete.observables, 0.0, self._for_solves)
        return record(discrete, stepper.scheme, stepper.advance, grid.end, self._poll)

    def _judged(self, solution: Solution, change: np.ndarray) -> Judged:
        """`change` is U on the halved mesh, minus the solution's.

        No error counts as smaller than that of the halved mesh, as the reference could not show it.
        """
        fine, (columns, U), observables = self._fine, self._rest, solution.discrete.observables
        assert fine.scales is not None
        with np.errstate(invalid="ignore"):
            columns = np.maximum(abs(fine.table - solution.table + columns), abs(columns))
        errors = Errors(
            fine.t, columns, np.maximum(fine.norm(change + U), fine.norm(U)), fine.scales
        )

        size, norms = sizes(solution, columns, fine.scales), fine.norm(fine.U)
        of_columns, nodes = representative(solution, columns / size, _FRACTION_OF_RUN)
        above_roundoff = (norms > 0) & np.isfinite(size[-1, positions(observables, "mass")])
        of_u = errors.u / np.where(above_roundoff, norms, np.inf)
        controlled = {
            n: i for n, i in observables.index.items() if observables.kinds[i] not in UNCONTROLLED
        }
        relative = dict(zip(names_of_u(solution.discrete), of_u.tolist(), strict=True))
        relative |= {name: float(of_columns[i]) for name, i in controlled.items()}
        return Judged(solution, errors, relative, {n: int(nodes[i]) for n, i in controlled.items()})

    @cached_property
    def _indicators(self) -> list[Indicators]:
        base, count = self.base.solution, len(self._fine.discrete.system.species)
        return [Indicators(base, self._fine, self._change, i) for i in range(count)]

    def _indicator(self, name: str) -> tuple[np.ndarray, int]:
        """Return the indicator of an error, and the power of that error to which it sums."""
        discrete = self._fine.discrete
        if name in (of_u := names_of_u(discrete)):
            return self._indicators[of_u.index(name)].of_u()
        # Any species may cause the error of another, so each has an equal share in the sum.
        node, summed = self.base.nodes[name], np.zeros(1)
        for i, own in enumerate(self._indicators):
            gradient = discrete.observables.gradient(name, self._fine.table[node], i)
            part = own.of_observable(gradient, node)
            summed = summed + part / (total(discrete.setup.comm, part.sum()) or 1)
        return summed, 1


def names_of_u(discrete: DiscreteProblem) -> list[str]:
    """Return the name of each species' L2 error."""
    return [suffixed(name, "u") for name in discrete.system.names]
