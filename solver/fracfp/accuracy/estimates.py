"""Estimating the errors of a finished run, by solving its problem again. All is collective.

One extra solution has other time steps, and one has other cells. `budget.py` proposes such pairs,
and they are tried in turn until one succeeds. A datum is a coefficient or other function that the
user gave, and a column is an observable. An error of NaN is one that is not known.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from fracfp.accuracy import richardson
from fracfp.accuracy.budget import RUN, Check, is_repeatable, plans
from fracfp.accuracy.marking import data_goals, mark, refines_uniformly
from fracfp.accuracy.resolution import Unresolved, find_unresolved
from fracfp.accuracy.richardson import Errors
from fracfp.accuracy.solutions import (
    DiscreteProblem,
    Poll,
    Progress,
    Solution,
    replay,
    solve_on_nodes,
    solve_steady,
)
from fracfp.base.errors import InputError, SolverError
from fracfp.base.parallel import collect_garbage
from fracfp.base.settings import setting
from fracfp.domain.domain import Domain, cell_count
from fracfp.domain.refinement import coarser, finer, refined_repeatedly
from fracfp.model.species import qualified
from fracfp.stepping.observed import positions
from fracfp.time.nodes import resampled

# These four are fractions of a datum's integral that a mesh gets wrong (see `resolution.py`).
_HOPELESS = 0.5  # above this, the part that the mesh sees says nothing of the whole
_MISLEADING = 0.1  # a coarser mesh that misses this much, unlike the run's, is not used
_SLIGHT = 1e-3  # below this, the mesh of a check needs no local refinement
_RESOLVED = 0.03  # that refinement ends when it has reduced the fraction by this factor
_MORE_CELLS = 1.2, 400  # and it may multiply the number of cells by the first, and add the second
# The tolerance of the solves in a check over that in the run (see `stepping/inexact.py`). The check
# in time must show the error of the run's solves, and that in space only a far larger one.
_TIGHTER, _LOOSER = 0.2, 10
_LOOSER_PATH = 3  # the tolerance of a second path to a steady state, over that of the first


@dataclass(frozen=True)
class Estimate:
    """A run's errors in time and in space. If either is missing, `unmeasured` says why.

    If the user has set the tolerance of the linear solves, `solves` is the error that they leave.
    It is part of the error in time.
    """

    time: Errors | None = None
    space: Errors | None = None
    unmeasured: str = ""
    solves: Errors | None = None


def estimate(
    run: Solution,
    unresolved: list[Unresolved],
    space: Errors | None,
    poll: Poll,
    progress: Progress,
) -> Estimate:
    """Estimate the errors of a run whose mesh leaves these data `unresolved`.

    `space` is the error in space if mesh refinement has already found it.
    """
    setup, method = run.discrete.setup, run.discrete.setup.method
    if method.estimate == "never":
        return Estimate()
    always = method.estimate == "always" or (method.mesh_tolerance is not None and not space)
    reason = f"that would cost more than the run; set {setting('solver.estimate', 'always')}"
    if always:
        reason = "a finer mesh would not fit in memory"
    checks, time, departure = _Checks(run, unresolved, poll, progress), None, None
    for plan in plans(run, always):
        checks.rounds = plan.rounds
        try:
            if plan.space and not space:
                checks.discrete(plan.space.halvings)  # this may fail, so do it before any steps
            if plan.time and not time:
                time = checks.in_time(plan.time)
            departure = departure or checks.departure()
            setup.reusable = None  # frees the run's reduced basis
            collect_garbage(setup.comm)
            if plan.space and not space:
                space = checks.in_space(plan.space)
                unresolved = checks.unresolved if plan.space.halvings > 0 else unresolved
            break
        except _NoSuchMesh:
            continue
        except (InputError, SolverError) as error:
            reason = f"a second solution failed ({error})"
    del checks
    collect_garbage(setup.comm)

    solves = departure if setup.user_rtol else None
    if departure and solves:
        time = time and _sum(time, departure)
    elif departure:
        space = space and _sum(space, departure)
    if not run.steps and space:
        time = _of_path(run, space)
    parts = {"time": time or not run.steps, "space": space}
    lacking = " and ".join(word for word, part in parts.items() if not part)
    unmeasured = f"the error in {lacking} was not measured: {reason}" if lacking else ""
    if not lacking and (lost := [datum.key for datum in unresolved if _is_hopeless(datum)]):
        unmeasured = f"the error in space is not known, as the mesh misses most of {lost[0]}"
    return Estimate(time, space and _with_data_errors(space, run, unresolved), unmeasured, solves)


def _of_path(run: Solution, space: Errors) -> Errors:
    """Return the error in time of a steady state, which has one only if its path matters."""
    if not run.discrete.system.kinetics:
        return replace(space, columns=0 * space.columns, u=0 * space.u)
    try:
        difference = richardson.distance(run, solve_steady(run.discrete, _LOOSER_PATH))
    except (InputError, SolverError):
        return replace(space, columns=np.nan * space.columns, u=np.nan * space.u)
    factor = 1 / (_LOOSER_PATH - 1)
    return replace(difference, columns=factor * difference.columns, u=factor * difference.u)


def _sum(a: Errors, b: Errors) -> Errors:
    return replace(a, columns=a.columns + b.columns, u=a.u + b.u)


def _is_hopeless(datum: Unresolved) -> bool:
    """Tell whether the mesh misses so much of a datum that the error cannot be estimated.

    That is never so for κ, a potential or an energy. They only hold mass back, so their effect is
    bounded by how far u moves without them.
    """
    return datum.fraction > _HOPELESS and not datum.is_barrier


def _with_data_errors(space: Errors, run: Solution, unresolved: list[Unresolved]) -> Errors:
    """Allow for data that both meshes miss, and that their difference therefore cannot show.

    If a fraction of a datum is missed, the same fraction of its effect is taken to be wrong. For a
    coefficient of the equation, that effect is at most the change of each column since t = 0.
    """
    observables, columns, u = run.discrete.observables, space.columns.copy(), space.u
    values = abs(np.nan_to_num(run.table, posinf=0))  # a steady state has t = inf
    changes = np.minimum(values, abs(run.table - run.table[0])) if run.steps else values
    for datum in unresolved:
        fraction, effect = np.nan if _is_hopeless(datum) else datum.fraction, changes.copy()
        if datum.column:
            # This is the integrand of one column, and affects no other. The comparison with a
            # second mesh already shows about half of that error.
            i = observables.index[datum.column]
            columns[:, i] = np.maximum(columns[:, i], fraction / 2 * values[:, i])
            continue
        for part, i in zip(
            run.discrete.system.species, positions(observables, "mass"), strict=True
        ):
            if (
                datum.key == qualified(part.data.name, "initial")
                and not part.data.problem.normalize
            ):
                effect[:, i] = values[:, i]
        columns = np.maximum(columns, fraction * np.nan_to_num(effect))
        u = u * np.nan if _is_hopeless(datum) else u
    return replace(space, columns=columns, u=u)


class _NoSuchMesh(Exception):
    """The domain has no coarser mesh that could serve for a check."""


class _Checks:
    """Computes meshes and solutions on demand. Each result, or failure, is remembered.

    Attributes:
        rounds: The most rounds of local refinement around unresolved data, before halving.
        unresolved: The data that remain unresolved after those rounds.
    """

    def __init__(
        self, run: Solution, unresolved: list[Unresolved], poll: Poll, progress: Progress
    ) -> None:
        self._progress = progress
        self._run, self._poll, self.unresolved, self.rounds = run, poll, unresolved, 0
        self._missed_by_run = {datum.key: datum.fraction for datum in unresolved}
        self._results: dict[object, object] = {0: run.discrete}
        if is_repeatable(run):
            self._results[RUN] = run

    def discrete(self, halvings: int) -> DiscreteProblem:
        return self._cached(halvings, partial(self._discretise, halvings))

    def departure(self) -> Errors | None:
        """Return how far the run is from its own repetition, unless that is known to be nothing."""
        again = self._solution(RUN)
        return None if again is self._run else richardson.distance(self._run, again)

    def in_time(self, check: Check) -> Errors:
        base = self._solution(Check(check.halvings, ratio=1))
        other = self._solution(check, _TIGHTER * check.ratio**2)
        return richardson.in_time(self._run, base, other)

    def in_space(self, check: Check) -> Errors:
        base, other = self._solution(replace(check, halvings=0)), self._solution(check, _LOOSER)
        if check.halvings > 0:
            return richardson.on_nodes_of(self._run, richardson.from_finer(base, other), base)
        try:
            coarsest = self._solution(Check(halvings=-2, ratio=check.ratio), _LOOSER)
        except (_NoSuchMesh, InputError, SolverError):
            coarsest = None
        return richardson.on_nodes_of(
            self._run, richardson.from_coarser(base, other, coarsest), base
        )

    def _solution(self, check: Check, inexactness: float = 1.0) -> Solution:
        def solve() -> Solution:
            run, discrete = self._run, self.discrete(check.halvings)
            base = replace(check, halvings=0)
            if check.ratio == 1 or check.halvings > 0 or (check != base and base in self._results):
                # A check in space repeats the steps of the solution on the run's mesh.
                like = run if check == RUN else self._solution(base)
                poll = self._following(discrete, like.steps)
                return replay(discrete, like, poll, inexactness=inexactness)
            nodes = resampled(run.t, run.breakpoints, check.ratio)
            poll = self._following(discrete, len(nodes) - 1)
            return solve_on_nodes(discrete, run, nodes, poll, inexactness)

        return self._cached(check, solve)

    def _following(self, discrete: DiscreteProblem, steps: int) -> Poll:
        """Return a poll that also shows the progress of a solution with this many steps."""
        phase = f"estimating errors with {steps:,} steps and {discrete.system.unknowns:,} unknowns"
        taken = count(1)
        self._progress(phase, 0, "step 0")

        def poll() -> None:
            n = next(taken)
            self._progress(phase, min(n / steps, 1), f"step {n}")
            self._poll()

        return poll

    def _discretise(self, halvings: int) -> DiscreteProblem:
        if halvings > 0:
            return self._run.discrete.on(finer(self._refined_around_data()))
        next_finer = self.discrete(halvings + 1)
        try:
            domain = coarser(next_finer.setup.problem.domain)
            discrete = domain and next_finer.on(domain)
        except InputError:  # for example, a small part of the boundary has no facet left
            discrete = None
        if not discrete or any(
            datum.fraction > _MISLEADING >= self._missed_by_run.get(datum.key, 0)
            for datum in find_unresolved(discrete)
        ):
            raise _NoSuchMesh
        return discrete

    def _refined_around_data(self) -> Domain:
        """Refine the run's mesh around the features that it misses, as far as a few cells allow."""
        discrete, domain = self._run.discrete, self._run.discrete.setup.problem.domain
        targets = {
            datum.key: _RESOLVED * datum.fraction
            for datum in self.unresolved
            if datum.fraction > _SLIGHT and not datum.moves
        }
        if not (targets and self.rounds) or refines_uniformly(discrete):
            return domain
        most = _MORE_CELLS[0] * cell_count(domain.mesh) + _MORE_CELLS[1]
        unresolved = find_unresolved(discrete)
        for _ in range(self.rounds):
            left = [
                datum for datum in unresolved if datum.fraction > targets.get(datum.key, np.inf)
            ]
            divided = (
                refined_repeatedly(domain, mark(domain, data_goals(left)))[0] if left else None
            )
            if not divided or cell_count(divided.mesh) > most:
                break
            domain = divided
            self.unresolved = unresolved = find_unresolved(discrete.on(domain))
            self._poll()
        return domain

    def _cached[T](self, key: object, compute: Callable[[], T]) -> T:
        if key not in self._results:
            try:
                self._results[key] = compute()
            except (_NoSuchMesh, InputError, SolverError) as error:
                self._results[key] = error
        if isinstance(result := self._results[key], Exception):
            raise result
        return result  # type: ignore[return-value]
