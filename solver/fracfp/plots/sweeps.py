"""The picture of a sweep: its runs laid over each other, with one panel for each column."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from fracfp.plots.columns import MOMENTS, all_curves, each_column, moves
from fracfp.plots.curves import Curves, common_start, scale_axes, words
from fracfp.plots.sheets import Panel, Picture
from fracfp.plots.style import legend, spread
from fracfp.results.display import Display
from fracfp.results.stored import Stored

_MOST_PANELS, _MOST_RUNS = 9, 12
# A column is not drawn if it varies by less than this fraction of its scale in all runs.
_STILL = 1e-3


def sweep_picture(runs: Mapping[str, Stored]) -> Picture:
    """`runs` holds each run by its label. Of many runs, only some are drawn."""
    labels = [list(runs)[i] for i in spread(len(runs), _MOST_RUNS)]
    display, times = (
        Display.of(runs[labels[0]].summary),
        {n: runs[n].observables["t"] for n in labels},
    )
    columns: dict[str, dict[str, Curves]] = {}
    usual: dict[str, None] = {}
    for label in labels:
        families = all_curves(table := runs[label].observables, {})
        survival = [curves for curves in families if not curves.columns]
        for curves in (*each_column(table, {}, families), *survival):
            columns.setdefault(curves.name, {})[label] = curves
        asked = any(curves.asked for curves in families)
        for curves in (own for own in families if not (asked and own.name in MOMENTS)):
            usual |= dict.fromkeys(curves.columns.values() or [curves.name])
    names = ([name for name in usual if _moves(columns[name])] or list(usual))[:_MOST_PANELS]
    colours = dict(
        zip(labels, mpl.colormaps["viridis"](np.linspace(0, 0.85, len(labels))), strict=True)
    )

    def start_for(names: list[str]) -> float:
        """Time is logarithmic if most of the runs would have it so."""
        each = ([columns[n][run] for n in names if run in columns[n]] for run in labels)
        starts = [common_start(times[run], own) for run, own in zip(labels, each, strict=True)]
        logarithmic = 2 * np.count_nonzero(starts) > len(starts)
        return float(np.median([start for start in starts if start])) if logarithmic else 0.0

    def draw(name: str, beside: list[str], axes: Axes) -> None:
        start, first = start_for(beside), len(axes.get_lines())
        rows = np.full((len(columns[name]), max(map(len, times.values()))), np.nan)
        for row, (label, curves) in zip(rows, columns[name].items(), strict=True):
            t, [values] = times[label], curves.series.values()
            axes.plot(t[t >= start], values[t >= start], color=colours[label])
            row[: (t >= start).sum()] = values[t >= start]
        title, unit, _ = words(curves, display)
        axes.set(title=title, xlabel=display.label("t"), ylabel=unit)
        scale_axes(axes, rows, curves, start)
        if name == beside[0] or len(rows) < len(labels):
            legend(axes, list(columns[name]), first)

    note = f"{len(labels)} of {len(runs)} runs" * (len(labels) < len(runs))
    return Picture(
        [Panel(name, partial(draw, name, names), is_timed=True) for name in names],
        [Panel(name, partial(draw, name, [name]), is_timed=True) for name in columns],
        display.labels.get("title", note),
    )


def _moves(runs: Mapping[str, Curves]) -> bool:
    """Tell whether a column changes in time, or from run to run."""
    values = np.concatenate([v for curves in runs.values() for v in curves.series.values()])
    return moves(replace(next(iter(runs.values())), series={"": values}), _STILL)
