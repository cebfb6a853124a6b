"""What a field does in time, found before the first step: steps may skip a pulse."""

from collections.abc import Sequence

import numpy as np

from fracfp.coefficients.clock import Tabulated
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import AtNodes, InCells
from fracfp.coefficients.sequences import GOLDEN
from fracfp.coefficients.signals import Signal, parts_in_time, signals
from fracfp.coefficients.switches import NARROWEST, confirmed, distinct, suspected
from fracfp.time.grids import BESIDE

_PANELS, _SAMPLED_PANELS = 64, 1000  # to start from; with no bounds, a shorter pulse can be missed
_HALVINGS = 54  # of the first panel, towards t = 0
_BEND = 0.004  # of a signal's size: how far it may leave its chord over a panel
_EXCESS = 0.05  # and how far its bounds may pass its samples, which overstate by O(width)
_SWING = 1.5  # the length of a signal's path, over its range
_EASING = (2, 6, 18, 54)  # widths of the narrow panel
_MOST_VALUES, _MOST_CALLS = 4_000_000, 100_000  # in a trace; and of a function that has no bounds


class Trace:
    """A signal at times between which it is nearly linear.

    Attributes:
        knots: The times at which bisection was needed.
        steep: The times at which it never ended.
        complete: Whether it ended before its limit of work.
    """

    def __init__(self, signal: Signal, end: float, jumps: np.ndarray) -> None:
        edges = _first_edges(end, _PANELS if signal.bounded else _SAMPLED_PANELS)
        edges = np.union1d(distinct(edges, jumps), np.outer(jumps, [1 - BESIDE, 1 + BESIDE]))
        edges = np.union1d(edges[edges < end * (1 - BESIDE)], end * (1 - BESIDE))
        times, values = [edges], [np.nan_to_num(signal.values(edges))]
        late = abs(values[0][edges >= end / _PANELS]).max(initial=0)
        smooth = jumps.searchsorted(edges[:-1]) == jumps.searchsorted(edges[1:])
        t0, t1 = edges[:-1][smooth], edges[1:][smooth]
        v0, v1 = values[0][:-1][smooth], values[0][1:][smooth]
        room = _MOST_VALUES // max(v0.shape[1], 1) if signal.bounded else _MOST_CALLS
        knots, steep = [edges[:0]], [edges[:0]]
        while 0 < len(t0) < (room := room - len(t0)):
            t = t0 + GOLDEN * (t1 - t0)
            v = np.nan_to_num(signal.values(t))
            samples = np.array([v0, v, v1])
            late = abs(v[t >= end / _PANELS]).max(initial=late)
            size = abs(samples).max(axis=(0, 2), initial=late)
            bent = abs(v - v0 - GOLDEN * (v1 - v0)).max(axis=1, initial=0) > _BEND * size
            split = bent | (signal.excess(t0, t1, samples) > _EXCESS * size + np.finfo(float).tiny)
            narrow = t1 - t0 <= NARROWEST * t1
            steep.append(t1[bent & narrow])
            split &= ~narrow
            times.append(t[split])
            values.append(v[split])
            knots += [t0[split], t[split], t1[split]]
            t0, t1 = np.append(t0[split], t[split]), np.append(t[split], t1[split])
            v0, v1 = np.vstack([v0[split], v[split]]), np.vstack([v[split], v1[split]])
        self.complete, self.steep = not len(t0), np.concatenate(steep)
        self.knots = _eased(np.unique(np.concatenate(knots)))
        self.t, first = np.unique(np.concatenate(times), return_index=True)
        self.values = np.concatenate(values)[first]

        # What was large early, if only briefly, counts by its mean since then.
        self._height = height = abs(self.values).max(axis=1, initial=0)
        self.bulk = np.append(0, np.cumsum(np.diff(self.t) * (height[1:] + height[:-1]) / 2))
        self._sizes = np.maximum(self.bulk / self.t, max(late, self.bulk[-1] / end, 1e-300))

    def bend(self, t0: float, t1: float) -> float:
        """How far it leaves its chord over a step, relative to its size.

        From t = 0, where it may be singular, only what leaves the range of its ends counts.
        """
        i, j = self.t.searchsorted([t0, t1])
        if i == j:
            return 0.0
        (v0, v1), inside = self.at(np.array([t0, t1])), self.values[i:j]
        if i == 0:
            away = abs(inside - inside.clip(np.minimum(v0, v1), np.maximum(v0, v1)))
        else:
            away = abs(inside - v0 - ((self.t[i:j, None] - t0) / (t1 - t0)) * (v1 - v0))
        return float(away.max(initial=0) / max(self._sizes[j - 1], self._height[i:j].max()))

    @property
    def swings(self) -> bool:
        """Whether it goes a good way back somewhere."""
        path = abs(np.diff(self.values, axis=0)).sum(axis=0)
        return bool(path.max(initial=0) > _SWING * np.ptp(self.values, axis=0).max(initial=0))

    def at(self, t: np.ndarray) -> np.ndarray:
        j = self.t.searchsorted(t).clip(1, len(self.t) - 1)
        share = ((t - self.t[j - 1]) / (self.t[j] - self.t[j - 1])).clip(0, 1)[:, None]
        return self.values[j - 1] + share * (self.values[j] - self.values[j - 1])

    def skipped(self, nodes: np.ndarray) -> tuple[float, float]:
        """The share of its integral that lies outside the range at each step's ends; and where."""
        step = (nodes.searchsorted(self.t) - 1).clip(0, len(nodes) - 2)
        v0, v1 = self.at(nodes[step] * (1 + BESIDE)), self.at(nodes[step + 1] * (1 - BESIDE))
        away = abs(self.values - self.values.clip(np.minimum(v0, v1), np.maximum(v0, v1)))
        away = away.max(axis=1, initial=0)
        pulses = np.where(away > np.maximum(self._height, self._sizes) / 3, away, 0)
        share = np.trapezoid(pulses, self.t) / max(self.bulk[-1], np.finfo(float).tiny)
        return float(share), float(self.t[pulses.argmax()])

    def frequency(self, jumps: np.ndarray) -> np.ndarray:
        """In each panel, the angular frequency of a wave that would vary as fast."""
        width, size = np.diff(self.t), np.maximum(self._sizes, self._height)[1:]
        slope = np.diff(self.values, axis=0) / width[:, None]
        sharp = (np.diff(jumps.searchsorted(self.t)) > 0) | (width < 10 * BESIDE * self.t[1:])
        turn = abs(np.diff(slope, axis=0)).max(axis=1, initial=0) * 2 / (width[1:] + width[:-1])
        turn = np.pad(np.where(sharp[1:] | sharp[:-1], 0, turn), 1)
        squared = (abs(slope).max(axis=1, initial=0) / size) ** 2
        return np.where(sharp, 0, np.sqrt(squared + np.minimum(turn[1:], turn[:-1]) / size))


class Timeline:
    """The jumps of a field up to `end`, and a trace of each of its signals. Collective.

    Attributes:
        knots: Times between which Gauss's rule integrates the field rightly.
    """

    def __init__(self, sampler: InCells | AtNodes, end: float) -> None:
        key, found = sampler.field.key, signals(sampler)
        edges = _first_edges(end, _PANELS)
        suspects = [suspected(part, edges) for part in parts_in_time(sampler.field)]
        self.jumps = confirmed(key, np.concatenate([edges[:0], *suspects]), found, end)
        with np.errstate(all="ignore"):
            self.traces = [Trace(signal, end, self.jumps) for signal in found]
        for signal, trace in zip(found, self.traces, strict=True):
            if not signal.bounded:
                self.jumps = distinct(
                    np.append(self.jumps, confirmed(key, trace.steep, found, end))
                )
        rows = [_rows(sampler.field, constant, end) for constant in sampler.field.tabulated]
        knots = [self.jumps, *rows, *(trace.knots for trace in self.traces)]
        self.knots = distinct(np.concatenate(knots))


def frequencies(timelines: Sequence[Timeline]) -> tuple[np.ndarray, np.ndarray]:
    """Times, and between them the angular frequency at which the data vary.

    Two successive jumps count as half a period.
    """
    pieces = []
    for line in timelines:
        with np.errstate(all="ignore"):
            pieces += [(t.t, np.nan_to_num(t.frequency(line.jumps))) for t in line.traces]
        pieces += [(line.jumps, np.pi / np.diff(line.jumps))]
    times = np.unique(np.concatenate([[], *(edges for edges, _ in pieces)]))
    middles, fastest = (times[1:] + times[:-1]) / 2, np.zeros(max(len(times) - 1, 0))
    for edges, rates in pieces:
        fastest = np.maximum(fastest, np.pad(rates, 1)[edges.searchsorted(middles)])
    return times, fastest


def _rows(field: Field, constant: Tabulated, end: float) -> np.ndarray:
    """The times at which a table's argument passes its rows, if it moves one way."""
    t = np.linspace(0, end, _SAMPLED_PANELS)
    argument = field.factor(constant.argument, t)
    constant.table.require_within(argument)
    order = slice(None, None, 1 if argument[-1] > argument[0] else -1)
    if not (np.diff(argument[order]) > 0).all():
        return t[:0]
    return np.interp(constant.table.knots, argument[order], t[order])


def _eased(knots: np.ndarray) -> np.ndarray:
    """With more knots in a wide panel beside a narrow one, which holds the foot of a pulse."""
    width, more = np.diff(knots), [knots]
    for reach in _EASING:
        more.append((knots[1:-1] + reach * width[:-1])[2 * reach * width[:-1] < width[1:]])
        more.append((knots[1:-1] - reach * width[1:])[2 * reach * width[1:] < width[:-1]])
    return np.unique(np.concatenate(more))


def _first_edges(end: float, panels: int) -> np.ndarray:
    return end / panels * np.append(0.5 ** np.arange(_HALVINGS, 0, -1), np.arange(1, panels + 1))
