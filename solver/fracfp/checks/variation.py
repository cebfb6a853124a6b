"""Whether a step resolves the data. The solution cannot tell: a long step may skip a pulse."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce
from math import ceil
from operator import sub

import numpy as np
from ufl.classes import GE, GT, LE, LT, Abs
from ufl.corealg.traversal import unique_post_traversal

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm, largest
from fracfp.checks.samples import DataSamples
from fracfp.coefficients.separation import ONE, depends_on, is_uniform
from fracfp.coefficients.sequences import GOLDEN, scatter
from fracfp.time.grids import BESIDE

type Signal = Callable[[float], float | np.ndarray]

_LOOKS = 1000  # over the whole run at least, so that a pulse of that share of it is seen


class TimeVariation:
    """Follows each factor gₖ(t) of the data, and samples of the fields that have none."""

    def __init__(self, samples: DataSamples, comm: Comm) -> None:
        self._comm, self._signals = comm, _signals(samples)
        self._end = end = samples.end
        times = end * scatter(np.arange(1, 200))
        self._sizes = [abs(_at(signal, times)).max(initial=0) for signal in self._signals]
        # What was large early, if only briefly, counts by its integral.
        self._early = end * GOLDEN * 0.5 ** np.arange(60)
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


def switches(samples: DataSamples, comm: Comm, known: Sequence[float]) -> list[float]:
    """The times at which a comparison in t makes the data jump, but for those `known`. Collective.

    Each side of a pulse is a root of its own comparison, so no pulse is too short to be found.
    """
    times = samples.end * np.linspace(1e-100, 1 - 1e-11, _LOOKS + 1)
    found: set[float] = set()
    for field in (sampler.field for sampler in samples.varying.values()):
        for node in unique_post_traversal(field.expr):  # inner ones first, as in |t − 1| < ε
            if isinstance(node, LT | LE | GT | GE | Abs):
                gap = reduce(sub, node.ufl_operands)
                if (
                    not (gap.ufl_shape or gap.ufl_free_indices)
                    and is_uniform(gap)
                    and depends_on(gap, [field.clock])
                ):
                    found |= _roots(partial(field.factor, gap), np.union1d(times, list(found)))
    signals = _signals(samples)

    def jumps(t: float) -> bool:
        values = [_at(s, t * (1 + BESIDE * np.array([-1, 1, 3]))) for s in signals]
        sizes = [[abs(x).max(initial=0) for x in (b - a, c - b, b)] for a, b, c in values]
        across, beside, size = largest(comm, sizes).reshape(-1, 3).T
        return bool((across > 100 * beside + 1e-9 * size).any())

    times = np.array([t for t in sorted(found) if jumps(t)])
    times = times[np.diff(times, prepend=0) > BESIDE * times]
    return [t for t in times.tolist() if not np.isclose(known, t, BESIDE / 2, 0).any()]


def _roots(f: Callable[[float], float], times: np.ndarray) -> set[float]:
    from scipy.optimize import brentq  # slow to import, and seldom needed

    signs = np.full(len(times), np.nan)
    for i, t in enumerate(times.tolist()):
        with suppress(InputError):  # it may be undefined in a branch that is not taken
            signs[i] = np.sign(f(t))
    brackets = np.flatnonzero(abs(np.diff(signs)) > 0)
    roots = set()
    for i in brackets.tolist():
        with suppress(InputError):  # a pole, and no root
            roots.add(float(f"{brentq(f, *times[i : i + 2], xtol=1e-300, maxiter=2000):.14g}"))
    return roots


def _signals(samples: DataSamples) -> list[Signal]:
    signals: list[Signal] = []
    for sampler in samples.varying.values():
        terms, rest = sampler.field.separated()
        signals += [partial(sampler.field.factor, g) for g in terms if g != ONE]
        signals += [sampler.sample] * (rest is not None)
    return signals


def _at(signal: Signal, times: np.ndarray) -> np.ndarray:
    return np.array([np.ravel(signal(t)) for t in times.tolist()])
