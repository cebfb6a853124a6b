"""Long steps ahead of a run, from which its basis learns the directions that are to come.

A direction that is found only when a step fails serves the next few steps. One that is found ahead
serves all the steps up to there, so a run needs half as many. No result comes from these steps.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from fracfp.base.errors import InputError, Unsolved
from fracfp.checks.samples import DataSamples
from fracfp.scheme.step import Scheme
from fracfp.time.grids import MOST_STEPS

_STEPS, _FEWEST = 48, 4  # of one outing
_SHORTEST = 4  # of the run's steps, in each of those on average
_FIRST_GRADING = 1.5  # of the first outing, as new directions come fastest at the start
_SPARSER = 1.5  # the spacing of its steps over that of the new directions
_STRANGE, _MOST_STRANGE = 0.06, 12  # so many steps, with this share of W new, end an outing
_MOST_BEND, _SHRINK = 0.1, 0.7  # of the data over one of its steps; and of a step that bends more
_DAMPED = 2  # of its steps are constant, if the run's are


class Scout:
    """Every method is collective."""

    def __init__(self, scheme: Scheme, samples: DataSamples) -> None:
        self._scheme, self._keeper = scheme, scheme.keeper
        self._traces = [trace for line in samples.timelines.values() for trace in line.traces]
        self._until, self._compressions = np.inf if scheme.keeper.inherited else 0.0, 0
        self._last: tuple[int, int] | None = None  # the step and the directions at the last outing

    def along(self, nodes: np.ndarray) -> None:
        """Look ahead, if it is time to, of a run on these nodes."""
        if self._is_due:
            n, last = self._scheme.n, len(nodes) - 1
            self._go(last - n, lambda steps: nodes[np.minimum(n + steps, last).astype(int)])

    def towards(self, end: float, power: float) -> None:
        """The same for a run whose steps are about even in t to this power."""
        scheme = self._scheme
        if self._is_due and scheme.n > _STEPS:
            now, last = scheme.t**power, end**power
            each = max(now - (scheme.t - scheme.tau) ** power, last / MOST_STEPS)
            self._go((last - now) / each, lambda steps: (now + each * steps) ** (1 / power))

    @property
    def _is_due(self) -> bool:
        scheme, keeper = self._scheme, self._keeper
        waiting = scheme.t < self._until and keeper.compressions == self._compressions
        return not waiting and scheme.n > 0 and keeper.is_reduced

    def _go(self, left: float, node: Callable[[np.ndarray], np.ndarray]) -> None:
        """The run has about this many steps `left`; `node` tells when it will have taken some."""
        scheme, solver = self._scheme, self._keeper.solver
        stride, grading = max(left / _STEPS, _SHORTEST), _FIRST_GRADING
        if self._last:
            steps, found = scheme.n - self._last[0], solver.iterated - self._last[1]
            stride, grading = min(_SPARSER * steps / max(found, 1), left / _FEWEST), 1
        self._last, limit = (scheme.n, solver.iterated), scheme.system.foreseeable(scheme.t)
        while stride >= _SHORTEST:
            ahead = stride * _STEPS * (np.arange(1, _STEPS + 1) / _STEPS) ** grading
            times = np.minimum(node(ahead[ahead < left + stride / 2]), limit)
            times = np.unique(times[times > scheme.t]).tolist()
            if self._bend([scheme.t, *times]) <= _MOST_BEND:
                break
            stride *= _SHRINK
        self._until = min(float(node(np.array([_STEPS]))[0]), limit if limit > scheme.t else np.inf)
        if stride >= _SHORTEST and len(times) >= _FEWEST:
            self._until = times[-1]
            self._walk(times)
        self._compressions = self._keeper.compressions

    def _bend(self, times: list[float]) -> float:
        steps = [self._scheme.system.within(*step) for step in pairwise(times)]
        return max((trace.bend(*step) for trace in self._traces for step in steps), default=0)

    def _walk(self, times: list[float]) -> None:
        scheme = self._scheme
        damped = _DAMPED * (scheme.n - 1 in scheme.constant_steps[-1:])
        # The run may well succeed where long steps fail; or else it fails in its own time.
        with self._keeper.scouting(), suppress(InputError, Unsolved):
            scout, strange = scheme.branch(), 0
            for i, t in enumerate(times):
                if strange == _MOST_STRANGE or not self._keeper.is_reduced:
                    break
                scout.accept(scout.attempt(t, i < damped))
                strange = strange + 1 if self._keeper.novelty > _STRANGE else 0
