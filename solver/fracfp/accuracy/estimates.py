"""Measuring the errors of a finished run, by solving its problem again. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fracfp.accuracy import errors
from fracfp.accuracy.budget import Check, plans
from fracfp.accuracy.errors import Part
from fracfp.accuracy.marking import cell_count, data_goals, divides_evenly, mark
from fracfp.accuracy.solutions import Discrete, Poll, Solution, on_nodes, replayed
from fracfp.base.errors import InputError, SolverError
from fracfp.base.parallel import collect_garbage
from fracfp.checks.resolution import BARRIERS, Miss, misses
from fracfp.domain.domain import Domain
from fracfp.domain.refinement import coarser, finer, refined
from fracfp.time.nodes import resampled

_LOST = 0.5  # of a datum: with more missing, what the rest does says nothing of the whole
_MISLEADING = 0.1  # of a datum: a coarser mesh that newly misses this much does not serve
_SLIGHT, _RESOLVED = 1e-3, 0.03  # a miss that needs no mesh of its own; and what that leaves of one
_MORE_CELLS, _FEW_CELLS = (
    1.2,
    400,
)  # such a mesh has at most this times the cells, and this many more
_AT_EDGE = 0.5  # of that share, for an integral: the second mesh shows the rest


@dataclass(frozen=True)
class Estimate:
    """A run's errors at its nodes. `gap` says what was not measured, and why."""

    time: Part | None = None
    space: Part | None = None
    gap: str = ""


def estimate(run: Solution, missed: list[Miss], known: Part | None, poll: Poll) -> Estimate:
    """`missed` is what the run's mesh misses of the data; `known` is its error in space."""
    method = run.discrete.setup.method
    if method.estimate == "never":
        return Estimate()
    always = method.estimate == "always" or (method.mesh_tolerance is not None and not known)
    checks, time, space, reason = _Checks(run, missed, poll), None, known, ""
    for in_time, in_space, checks.rounds in plans(run, always):
        try:
            if in_space and not space:
                checks.discrete(in_space.halvings)  # which may fail, before any step is spent
            if in_time and not time:
                time = checks.in_time(in_time)
            run.discrete.setup.spare = None
            collect_garbage(run.discrete.setup.comm)
            if in_space and not space:
                space = checks.in_space(in_space)
                missed = checks.missed if in_space.halvings > 0 else missed
        except _NoSuchMesh:
            continue
        except (InputError, SolverError) as error:
            reason = f"a second solution failed ({error})"
            continue
        break
    del checks
    collect_garbage(run.discrete.setup.comm)

    if not run.steps and space:
        time = replace(space, columns=0 * space.columns, u=0.0)
    lacking = " and ".join(word for word, part in (("time", time), ("space", space)) if not part)
    costly = 'that would cost more than the run; set solver.estimate = "always"'
    reason = reason or ("a finer mesh would not fit in memory" if always else costly)
    gap = f"the error in {lacking} was not measured: {reason}" if lacking else ""
    if lost := [miss.key for miss in missed if _is_lost(miss)]:
        gap = (
            gap or f"the error in space is not known where {lost[0]} counts, as the mesh misses it"
        )
    return Estimate(time, space and _with_misses(space, run, missed), gap)


def measure_misses(discrete: Discrete) -> list[Miss]:
    return misses(discrete.setup.system, discrete.setup.samples, discrete.observables.integrands())


def _is_lost(miss: Miss) -> bool:
    """A lost barrier leaves u to move by what it should not, which gives a measure still."""
    return miss.share > _LOST and miss.key not in BARRIERS


def _with_misses(space: Part, run: Solution, missed: list[Miss]) -> Part:
    """Both meshes may miss the same share of a datum, and so of whatever it does to a column."""
    names, columns, u = run.discrete.observables.names, space.columns.copy(), space.u
    values = abs(np.nan_to_num(run.table, posinf=0))
    moved = np.minimum(values, abs(run.table - run.table[0])) if run.steps else values
    for miss in missed:
        share, effect = np.nan if _is_lost(miss) else miss.share, moved
        if miss.key.startswith(("integrals.", "averages.")):
            i = names.index(miss.key.replace("s.", "_", 1))
            columns[:, i] = np.maximum(columns[:, i], _AT_EDGE * share * values[:, i])
            continue
        if miss.key == "initial" and not run.discrete.setup.problem.normalize:
            effect = np.where([name == "mass" for name in names], values, moved)
        columns, u = np.maximum(columns, share * np.nan_to_num(effect)), u + 0 * share
    return replace(space, columns=columns, u=u)


class _NoSuchMesh(Exception):
    pass


class _Checks:
    """Makes each mesh and each solution once, and remembers which have failed.

    Attributes:
        rounds: How often the finer mesh may first be divided where the run's misses data.
        missed: What is missed even then.
    """

    def __init__(self, run: Solution, missed: list[Miss], poll: Poll) -> None:
        self._run, self._poll, self.missed, self.rounds = run, poll, missed, 0
        self._shares = {miss.key: miss.share for miss in missed}
        self._made: dict[object, object] = {0: run.discrete, Check(0, 1): run}

    def discrete(self, halvings: int) -> Discrete:
        return self._once(halvings, partial(self._discretise, halvings))

    def in_time(self, check: Check) -> Part:
        base = self._solution(Check(check.halvings, 1))
        return errors.in_time(self._run, base, self._solution(check))

    def in_space(self, check: Check) -> Part:
        base, other = self._solution(Check(0, check.ratio)), self._solution(check)
        if check.halvings > 0:
            return errors.carried(errors.by_finer(base, other), base, self._run)
        try:
            coarsest = self._solution(Check(-2, check.ratio))
        except (_NoSuchMesh, InputError, SolverError):
            coarsest = None
        return errors.by_coarser(base, other, coarsest)

    def _solution(self, check: Check) -> Solution:
        def solve() -> Solution:
            run, discrete = self._run, self.discrete(check.halvings)
            if check.ratio == 1 or check.halvings > 0:
                return replayed(discrete, self._solution(Check(0, check.ratio)), self._poll)
            return on_nodes(discrete, run, resampled(run.t, run.corners, check.ratio), self._poll)

        return self._once(check, solve)

    def _discretise(self, halvings: int) -> Discrete:
        if halvings > 0:
            return self._run.discrete.on(finer(self._resolving()))
        near = self.discrete(halvings + 1)
        try:
            domain = coarser(near.setup.problem.domain)
            discrete = domain and near.on(domain)
        except InputError:  # such as a patch that covers none of its facets
            discrete = None
        if not discrete or any(
            miss.share > _MISLEADING >= self._shares.get(miss.key, 0)
            for miss in measure_misses(discrete)
        ):
            raise _NoSuchMesh
        return discrete

    def _resolving(self) -> Domain:
        """The run's mesh, divided around the features that it misses, if a few cells can do it."""
        discrete = self._run.discrete
        aims = {
            m.key: _RESOLVED * m.share for m in self.missed if m.share > _SLIGHT and not m.moves
        }
        domain = discrete.setup.problem.domain
        most = _MORE_CELLS * cell_count(domain) + _FEW_CELLS
        missed = measure_misses(discrete) if aims and self.rounds else []
        for _ in range(0 if divides_evenly(discrete) else self.rounds):
            if not (left := [miss for miss in missed if miss.share > aims.get(miss.key, np.inf)]):
                break
            if cell_count(divided := refined(domain, mark(domain, data_goals(left)))) > most:
                break
            domain, self.missed = divided, (missed := measure_misses(discrete.on(divided)))
            self._poll()
        return domain

    def _once[T](self, key: object, make: Callable[[], T]) -> T:
        if key not in self._made:
            try:
                self._made[key] = make()
            except (_NoSuchMesh, InputError, SolverError) as error:
                self._made[key] = error
        if isinstance(made := self._made[key], Exception):
            raise made
        return made  # type: ignore[return-value]
