"""Look-ahead enrichment: long trial steps that add to the reduced basis what the run will need.

A basis vector that is added because a step has failed helps only for the next few steps, since the
run has to extrapolate from it. Vectors from solutions further ahead let the run interpolate, so it
needs about half as many full-order solves. The trial steps only enrich the basis. No result is
taken from them, and every step of the run still has to pass its own residual test.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from fracfp.base.errors import InputError, Unsolved
from fracfp.scheme.base import BaseScheme
from fracfp.scheme.step import Scheme
from fracfp.space.system import System
from fracfp.stepping.inexact import InexactSolves
from fracfp.time.grids import MOST_STEPS

_STEPS = 48  # the most trial steps in one look-ahead
_LEAST_STRIDE = 4  # a trial step must span this many steps of the run, to be worth its cost
_SPARSER = 1.5  # a trial step spans this many times the steps that one new vector has served
_MOST_DEVIATION = 0.1  # how far the data may be from linear over a trial step, relative to them
# The first trial steps are graded, as u changes its shape fastest at the start. The second grading
# is for an α that jumps, beside which layers grow over many decades of time.
_FIRST_GRADING = 1.5, 2.5
# A look-ahead ends when the projection errors of its increments, each relative to its norm, add up
# to this. Its steps then have little in common, as at a front, and none helps with the others.
_MOST_PROJECTION_ERROR = 4


class LookAhead:
    """Looks ahead of a scheme after its first step, whenever it has caught up with the last trial
    step, and after each restart of the basis.

    All methods are collective.
    """

    def __init__(self, scheme: BaseScheme, system: System, inexact: InexactSolves) -> None:
        self._inexact = inexact
        self._scheme, self._manager, self._system = scheme, scheme.manager, system
        # An inherited basis already spans the whole run.
        self._due_at, self._restarts = np.inf if scheme.manager.inherited else 0.0, 0
        self._previous: tuple[int, int] | None = None  # the steps and full-order solves by then

    def on_nodes(self, nodes: np.ndarray) -> None:
        """Look ahead, if that is due, for a run on these time nodes."""
        if self._is_due:
            n, last = self._scheme.n, len(nodes) - 1
            self._look(last - n, lambda steps: nodes[np.minimum(n + steps, last).astype(int)])

    def adaptively(self, end: float, power: float) -> None:
        """Look ahead, if that is due, for a run whose nodes are about evenly spaced in t^power."""
        scheme = self._scheme
        if self._is_due and scheme.n > _STEPS:  # by then the step size has settled
            now, last = scheme.t**power, end**power
            each = max(now - (scheme.t - scheme.tau) ** power, last / MOST_STEPS)
            self._look((last - now) / each, lambda steps: (now + each * steps) ** (1 / power))

    @property
    def _is_due(self) -> bool:
        scheme, manager = self._scheme, self._manager
        due = scheme.t >= self._due_at or manager.restarts != self._restarts
        return due and scheme.n > 0 and manager.is_reduced

    def _look(self, left: float, time_after: Callable[[np.ndarray], np.ndarray]) -> None:
        """Choose the trial steps, and take them.

        The run has about `left` steps to go, and reaches `time_after(k)` in k more steps. The
        stride is the number of the run's steps that a trial step spans.
        """
        scheme, solver = self._scheme, self._manager.solver
        stride = max(left / _STEPS, _LEAST_STRIDE)
        grading = _FIRST_GRADING[self._system.species[0].kernels.varies]
        if self._previous:
            steps, added = scheme.n - self._previous[0], solver.iterated - self._previous[1]
            stride, grading = min(_SPARSER * steps / max(added, 1), left / 4), 1
        self._previous = scheme.n, solver.iterated
        limit = self._system.species[0].preassembled_until(scheme.t)
        self._due_at = float(time_after(np.array([_STEPS]))[0])
        if limit > scheme.t:
            self._due_at = min(self._due_at, limit)
        while stride >= _LEAST_STRIDE:
            ahead = stride * _STEPS * (np.arange(1, _STEPS + 1) / _STEPS) ** grading
            times = np.minimum(time_after(ahead[ahead < left + stride / 2]), limit)
            times = np.unique(times[times > scheme.t]).tolist()
            intervals = (self._system.within(*step) for step in pairwise([scheme.t, *times]))
            if all(self._system.deviation(*ends) <= _MOST_DEVIATION for ends in intervals):
                if times:
                    self._due_at = times[-1]
                    self._take_steps(times, np.diff(ahead, prepend=0))
                break
            stride *= 0.7
        self._restarts = self._manager.restarts

    def _take_steps(self, times: list[float], strides: np.ndarray) -> None:
        manager, krylov = self._manager, self._manager.solver.krylov
        krylov.optional, inexact = True, manager.solver.inexact
        assert isinstance(self._scheme, Scheme)  # no other has a reduced basis
        # The run's own steps may well succeed where long ones fail. If not, it reports the fault.
        with self._scheme.trial_copy() as trial, suppress(InputError, Unsolved):
            errors = 0.0
            for t, stride in zip(times, strides.tolist(), strict=False):
                self._inexact.adjust(trial, step := trial.attempt(t), stride)
                trial.accept(step)
                errors += manager.projection_error
                if errors > _MOST_PROJECTION_ERROR:
                    manager.expect_misses()
                    break
        krylov.optional, manager.solver.inexact = False, inexact
        krylov.reset()  # the run's shorter steps need another preconditioner
