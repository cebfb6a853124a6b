"""Whether a step resolves the data. The solution cannot tell: a long step may skip a pulse."""

from collections.abc import Callable
from functools import partial
from math import ceil

import numpy as np

from fracfp.parallel import Comm, largest
from fracfp.space.sampling import scatter
from fracfp.space.separation import ONE
from fracfp.space.survey import Survey

_LOOKS = 1000  # over the whole run at least, so that a pulse of that share of it is seen


class Watch:
    """Follows each factor gₖ(t) of the data, and samples of the fields that have none."""

    def __init__(self, survey: Survey, comm: Comm, end: float) -> None:
        self._comm, self._end = comm, end
        self._signals: list[Callable[[float], float | np.ndarray]] = []
        for key, sampler in survey.samplers.items():
            if sampler.field.varies and key != "initial":
                terms, rest = sampler.field.separated()
                self._signals += [partial(sampler.field.factor, g) for g in terms if g != ONE]
                if rest is not None:
                    self._signals.append(sampler.sample)
        times = end * scatter(np.arange(1, 200))
        self._sizes = [abs(_at(signal, times)).max(initial=0) for signal in self._signals]
        # What was large early, if only briefly, counts by its integral.
        self._early = end * 0.618 * 0.5 ** np.arange(60)
        self._bulks = [
            self._early * abs(_at(s, self._early)).max(1, initial=0) for s in self._signals
        ]

    def bend(self, t0: float, t1: float) -> float:
        """How far the data leave their chord over a step, relative to their size. Collective."""
        if not self._signals:
            return 0.0
        if t0 < 1e-200 * t1:  # a source may be singular at t = 0, so look only at later times
            if t1 <= self._end / _LOOKS:
                return 0.0
            t0 = self._end / _LOOKS
        count = 2 + ceil(_LOOKS * (t1 - t0) / self._end)
        s = np.concatenate([[0, 1], scatter(np.arange(1, count))])
        found = []
        for signal, size, bulks in zip(self._signals, self._sizes, self._bulks, strict=True):
            size = max(size, bulks[self._early <= t1].max(initial=0) / t1)
            values = _at(signal, t0 + s * (t1 - t0))
            chord = values[0] + s[:, None] * (values[1] - values[0])
            found.append([abs(values - chord).max(initial=0), abs(values).max(initial=size)])
        bends, sizes = largest(self._comm, found).T
        return float((bends / np.maximum(sizes, 1e-300)).max())


def _at(signal: Callable[[float], float | np.ndarray], times: np.ndarray) -> np.ndarray:
    return np.array([np.ravel(signal(t)) for t in times.tolist()])
