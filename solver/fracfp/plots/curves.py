"""Observables against time, on the axes that suit them."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes

from fracfp.plots.style import legend, logarithmic
from fracfp.results.display import Display

ROUNDOFF = 1e-9  # values below this fraction of a curve's size are not drawn as if they were real
_FLAT = 1e-6  # a curve that changes by less than this fraction of its size is drawn as constant
# A logarithmic axis ends at this fraction of the peak, unless the curve ends below it.
_FAINT = 1e-6
_DIP = 1e-3  # a logarithmic axis may hide a negative value of up to this fraction of the peak
_WIDE = 30  # values that span this ratio are better shown on a logarithmic axis
_FEWEST_NODES = 8  # the fewest for a logarithmic time axis
# Time is logarithmic if half of all change happens within this fraction of the run.
_CROWDED = 1 / 20
# That axis may begin this much earlier than the deciding panels need, to suit the others.
_EARLIER = 1e-3
_SWINGS = 4  # a curve oscillates if its total variation is this many times its range
# The fraction of all change that may lie before the start of a logarithmic time axis.
_ONSET = 0.005


@dataclass(frozen=True)
class Curves:
    """The contents of one panel.

    Attributes:
        series: The values of each curve, by its label.
        columns: The column that each of those shows, if it shows one as it is.
        powers: Whether a tail or a power of t should go on a logarithmic axis.
        asked: Whether the user asked for these columns.
        scale: A size for the values, if they do not show it themselves, as a mean near 0 does not.
        errors: The estimated errors of the series, which are drawn as bands.
    """

    name: str
    title: str
    series: dict[str, np.ndarray]
    columns: dict[str, str]
    powers: bool = False
    asked: bool = False
    scale: float = 0.0
    errors: dict[str, np.ndarray] = field(default_factory=dict)


def common_start(t: np.ndarray, panels: list[Curves]) -> float:
    """Return the start of the logarithmic time axis that all panels share, or 0 for a linear axis.

    The panels that the user asked for and those with a tail decide. If there are none, all panels
    do. A curve that keeps oscillating needs a linear axis.
    """
    starts, deciding = [], []
    for curves in panels:
        values = np.array(list(curves.series.values()))
        size = max(float(abs(np.nan_to_num(values)).max()), curves.scale)
        if not np.nansum(abs(np.diff(values))) > _FLAT * size:
            continue
        starts.append(_onset(t, values))
        path, reach = np.nansum(abs(np.diff(values)), axis=1), np.ptp(np.nan_to_num(values), axis=1)
        if not starts[-1] and (path > _SWINGS * np.maximum(reach, _FLAT * size)).any():
            return 0.0
        growing = (values[:, -1] > _WIDE * abs(values[:, 0])).all() and not curves.asked
        if curves.powers and growing and len(t) > _FEWEST_NODES and len(panels) < 4:
            starts[-1] = starts[-1] or max(t[1], 1e-4 * t[-1])  # it may be a power of t
        if curves.asked or (curves.powers and _has_tail(values) and starts[-1]):
            deciding.append(starts[-1])
    wanted = [start for start in deciding or starts if start]
    if not wanted or 3 * len(wanted) < len(deciding or starts):
        return 0.0
    return max(min(filter(None, starts)), _EARLIER * min(wanted))


def draw_curves(axes: Axes, t: np.ndarray, curves: Curves, start: float, display: Display) -> None:
    values, shown, first = np.array(list(curves.series.values())), t >= start, len(axes.get_lines())
    styles, (title, unit, labels) = ["-", "--", "-.", ":"], words(curves, display)
    for i, series in enumerate(values):
        axes.plot(t[shown], series[shown], styles[i % 4], marker="o" if len(t) == 1 else "")
    axes.set(title=title, xlabel=display.label("t"), ylabel=unit)
    if not first:  # axes that already show something keep their scales
        scale_axes(axes, values[:, shown], curves, start)
    _draw_bands(axes, axes.get_lines()[first:], t, shown, curves)
    if len(labels) > 1:
        legend(axes, labels, first)


def words(curves: Curves, display: Display) -> tuple[str, str, list[str]]:
    """Return the title, the unit that all the series share, and the label of each."""
    usual = " ".join(display.labels.get(w, w) if w == "u" else w for w in curves.title.split())
    title, labels = display.labels.get(curves.name.split("_")[0], usual), []
    units = {
        display.unit(column) or display.unit(curves.name) for column in curves.columns.values()
    }
    for label in curves.series:
        column = curves.columns.get(label, "")
        if column.startswith(("mean_", "var_", "displacement_")):
            label = display.coordinate("xyz".index(label[0])) + label[1:]
        label = display.labels.get(column, label)
        labels.append(display.label(column, label) if len(units) > 1 else label)
    if len(labels) == 1:
        own = display.labels.get(next(iter(curves.columns.values()), ""))
        title = own or ": ".join(filter(None, [title, labels[0]]))
    return title, units.pop() if len(units) == 1 else "", labels


def scale_axes(axes: Axes, values: np.ndarray, curves: Curves, start: float) -> None:
    """Choose linear or logarithmic axes for `values`, which has a row for each curve, padded with
    NaN.
    """
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    if start > 0:
        logarithmic(axes, "x")
    grows = start > 0 and 0 < low < high / _WIDE and not curves.asked
    if curves.powers and (grows or _has_tail(values)):
        least = max(min(_last(values).min(), _FAINT * high), ROUNDOFF * high)
        bottom = low if grows else _last(values).min()
        axes.set_ylim(max(bottom, least) / 2, 2 * high)
        logarithmic(axes, "y")
    elif 0 <= high - low < _FLAT * (size := max(abs(high), curves.scale)):
        axes.set_ylim(high - 0.05 * size, high + 0.05 * size)


def _last(values: np.ndarray) -> np.ndarray:
    return np.array([np.append(0, row[np.isfinite(row)])[-1] for row in values])


def _has_tail(values: np.ndarray) -> bool:
    """Tell whether no curve is clearly negative, and at least one ends far below its peak."""
    peaks = np.nan_to_num(values).max(axis=1)
    positive = np.nan_to_num(values).min() > -_DIP * peaks.max()
    return bool(positive and (_last(values) < peaks / _WIDE).any())


def _draw_bands(axes: Axes, lines: list, t: np.ndarray, shown: np.ndarray, curves: Curves) -> None:
    """Draw each curve's error as a band.

    The view widens for them by at most its own height each way.
    """
    scale, view = axes.yaxis.get_transform(), np.array(axes.get_ylim())
    low, high = scale.transform(view)
    limits = scale.inverted().transform(np.array([2 * low - high, 2 * high - low]))
    for line, (name, values) in zip(lines, curves.series.items(), strict=True):
        if name in curves.errors and len(t) > 1:
            band = (values + np.outer([-1, 1], curves.errors[name]))[:, shown]
            axes.fill_between(
                t[shown], *band.clip(*limits), color=line.get_color(), alpha=0.2, lw=0
            )
            ends = band[np.isfinite(band) & (band > limits[0]) & (band < limits[1])]
            view = np.array([ends.min(initial=view[0]), ends.max(initial=view[1])])
    axes.set_ylim(*view, auto=None)


def _onset(t: np.ndarray, values: np.ndarray) -> float:
    """Return where a logarithmic time axis should start, or 0 if the change is not crowded near t =
    0.
    """
    path = np.nan_to_num(abs(np.diff(values)), posinf=0).sum(axis=0).cumsum()
    if (
        len(t) < _FEWEST_NODES
        or path[-1] == 0
        or t[1:][path >= 0.5 * path[-1]][0] > _CROWDED * t[-1]
    ):
        return 0.0
    return float(min(t[1:][path >= _ONSET * path[-1]][0], t[-1] / 100))
