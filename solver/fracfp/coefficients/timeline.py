"""Surveying a field's dependence on time before the run, since its steps might skip a pulse.

Each signal of the field (see `signals.py`) is approximated by a piecewise linear function, called
its trace. That is built by bisecting panels until the signal is nearly linear on each, and until
its interval bounds show nothing that the samples have missed.
"""

from collections.abc import Sequence

import numpy as np

from fracfp.coefficients.fields import Field
from fracfp.coefficients.jumps_in_time import NARROWEST, confirmed, distinct, suspected
from fracfp.coefficients.onset import Onset
from fracfp.coefficients.sampling import AtNodes, InCells
from fracfp.coefficients.sequences import GOLDEN
from fracfp.coefficients.signals import Envelope, Signal, parts_in_time, signals
from fracfp.coefficients.time_symbol import Tabulated
from fracfp.time.grids import BESIDE
from fracfp.time.nodes import SHORTEST_STEP

# The panels to start from, with and without interval bounds. Without them, a pulse shorter than a
# panel can be missed.
_PANELS, _SAMPLED_PANELS = 64, 1000
_HALVINGS = 54  # the first panel is halved this often, towards t = 0
_DEVIATION = 0.004  # how far a signal may be from linear on a panel, relative to its size
_EXCESS = 0.05  # how far its bounds may pass its samples; they overestimate by O(width)
_SWING = 1.5  # a signal oscillates if its total variation is this many times its range
_EASING = (2, 6, 18, 54)  # the distances of extra knots from a narrow panel, in units of its width
# The limits of work for a trace: the values of a signal with bounds, and the calls of one without.
_MOST_VALUES, _MOST_CALLS = 4_000_000, 100_000


class Trace:
    """The `values` of a signal at times `t`, between which it is nearly linear.

    Attributes:
        knots: The ends of the panels that had to be bisected, between which the signal is smooth.
        steep: The times at which bisection went down to round-off. These may be jumps.
        complete: Whether the bisection ended within its limit of work.
        bulk: The integral of the signal's magnitude up to each time.
        onset: How the signal behaves before the first of the times.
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
            bent = abs(v - v0 - GOLDEN * (v1 - v0)).max(axis=1, initial=0) > _DEVIATION * size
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

        # The signal's size at time t is at least its mean since t = 0, and its largest value after
        # the first panel. So a singularity at t = 0 does not set the size for the whole run.
        self._height = height = abs(self.values).max(axis=1, initial=0)
        self.bulk = np.append(0, np.cumsum(np.diff(self.t) * (height[1:] + height[:-1]) / 2))
        self._sizes = np.maximum(self.bulk / self.t, max(late, self.bulk[-1] / end, 1e-300))
        self.onset = Onset(signal, self.t, height)

    def deviation(self, t0: float, t1: float) -> float:
        """Return how far the signal is from linear over a step, relative to its size.

        It may be singular at t = 0. So in a step from there, only values outside the range of the
        two ends count.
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
    def oscillates(self) -> bool:
        """Whether the signal's total variation is well above its range."""
        path = abs(np.diff(self.values, axis=0)).sum(axis=0)
        return bool(path.max(initial=0) > _SWING * np.ptp(self.values, axis=0).max(initial=0))

    def at(self, t: np.ndarray) -> np.ndarray:
        """Interpolate the trace at the times t."""
        j = self.t.searchsorted(t).clip(1, len(self.t) - 1)
        share = ((t - self.t[j - 1]) / (self.t[j] - self.t[j - 1])).clip(0, 1)[:, None]
        return self.values[j - 1] + share * (self.values[j] - self.values[j - 1])

    def skipped(self, nodes: np.ndarray) -> tuple[float, float]:
        """Return the fraction of the signal's integral that is in pulses between these nodes, and a
        time of one.

        A pulse is a stretch far outside the range of the values at the two ends of its step.
        """
        _, v0, v1 = self._ends_of_steps(nodes)
        away = abs(self.values - self.values.clip(np.minimum(v0, v1), np.maximum(v0, v1)))
        away = away.max(axis=1, initial=0)
        pulses = np.where(away > np.maximum(self._height, self._sizes) / 3, away, 0)
        share = np.trapezoid(pulses, self.t) / max(self.bulk[-1], np.finfo(float).tiny)
        return float(share), float(self.t[pulses.argmax()])

    def bent(self, nodes: np.ndarray, deviation: float) -> np.ndarray:
        """Return the steps over which the signal is further than this from linear, by number."""
        step, v0, v1 = self._ends_of_steps(nodes)
        share = ((self.t - nodes[step]) / (nodes[step + 1] - nodes[step]))[:, None]
        away = abs(self.values - v0 - share * (v1 - v0)).max(axis=1, initial=0)
        bent = (away > deviation * np.maximum(self._height, self._sizes)) & ~np.isin(self.t, nodes)
        if abs(self.onset.first - self.values[0]).max(initial=0) > deviation * self._sizes[0]:
            return np.union1d(step[bent], [0, step[0]])
        return step[bent]

    def _ends_of_steps(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of the times, return the step that holds it, and the values at its ends."""
        step = (nodes.searchsorted(self.t) - 1).clip(0, len(nodes) - 2)
        return step, self.at(nodes[step] * (1 + BESIDE)), self.at(nodes[step + 1] * (1 - BESIDE))

    def frequency(self, jumps: np.ndarray) -> np.ndarray:
        """Return, for each panel, the angular frequency of a sine wave that would vary as fast."""
        width, size = np.diff(self.t), np.maximum(self._sizes, self._height)[1:]
        slope = np.diff(self.values, axis=0) / width[:, None]
        sharp = (np.diff(jumps.searchsorted(self.t)) > 0) | (width < 10 * BESIDE * self.t[1:])
        turn = abs(np.diff(slope, axis=0)).max(axis=1, initial=0) * 2 / (width[1:] + width[:-1])
        turn = np.pad(np.where(sharp[1:] | sharp[:-1], 0, turn), 1)
        squared = (abs(slope).max(axis=1, initial=0) / size) ** 2
        return np.where(sharp, 0, np.sqrt(squared + np.minimum(turn[1:], turn[:-1]) / size))


class Timeline:
    """The `jumps` of a field up to `end`, and the `traces` of its signals.

    Creating one is collective.

    Attributes:
        knots: Times that cut the run into panels on which Gauss's rule integrates the field
            accurately.
        onsets: Those of the signals that are values of the field, and not bounds on them.
        power: The β with which the field grows like t^−β towards t = 0, or 0.
    """

    def __init__(self, sampler: InCells | AtNodes, end: float) -> None:
        key, found = sampler.field.key, signals(sampler)
        edges = _first_edges(end, _PANELS)
        edges = np.append(np.geomspace(SHORTEST_STEP, edges[0], _PANELS)[1:-1], edges)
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
        pairs = zip(found, self.traces, strict=True)
        self.onsets = [trace.onset for signal, trace in pairs if not isinstance(signal, Envelope)]
        self.power = max((onset.power for onset in self.onsets), default=0.0)


def frequencies(timelines: Sequence[Timeline]) -> tuple[np.ndarray, np.ndarray]:
    """Return times, and between each two the highest angular frequency of any of the fields.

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
    """Return the times at which a table's argument passes its rows, if that argument is
    monotone.
    """
    t = np.linspace(0, end, _SAMPLED_PANELS)
    argument = field.factor(constant.argument, t)
    constant.table.require_within(argument)
    order = slice(None, None, 1 if argument[-1] > argument[0] else -1)
    if not (np.diff(argument[order]) > 0).all():
        return t[:0]
    return np.interp(constant.table.knots, argument[order], t[order])


def _eased(knots: np.ndarray) -> np.ndarray:
    """Add graded knots to each wide panel beside a narrow one, since it holds the foot
    of a pulse.
    """
    width, more = np.diff(knots), [knots]
    for reach in _EASING:
        more.append((knots[1:-1] + reach * width[:-1])[2 * reach * width[:-1] < width[1:]])
        more.append((knots[1:-1] - reach * width[1:])[2 * reach * width[1:] < width[:-1]])
    return np.unique(np.concatenate(more))


def _first_edges(end: float, panels: int) -> np.ndarray:
    return end / panels * np.append(0.5 ** np.arange(_HALVINGS, 0, -1), np.arange(1, panels + 1))
