"""The runs of a sweep, with one panel for each column."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl
import numpy as np

from fracfp.plots.curves import Curves, choose_curves, common_start, scale_axes
from fracfp.plots.style import legend, panels, spread

_MOST_PANELS, _MOST_RUNS = 9, 12
# A column is not drawn if it varies by less than this fraction of its scale in all runs.
_STILL = 1e-6


def draw_sweep(tables: Mapping[str, dict[str, np.ndarray]], path: Path) -> None:
    """Draw the observables of each run, which `tables` holds by label.

    Of many runs, only some are drawn.
    """
    labels = [list(tables)[i] for i in spread(len(tables), _MOST_RUNS)]
    columns: dict[str, dict[str, Curves]] = {}
    for label in labels:
        for curves in choose_curves(tables[label], {}):
            for name, values in curves.series.items():
                title = f"{curves.title}: {name}" if name else curves.title
                columns.setdefault(title, {})[label] = replace(curves, series={name: values})
    moving = [title for title, runs in columns.items() if _moves(runs)]
    titles = (moving or list(columns))[:_MOST_PANELS]
    starts = [
        common_start(tables[label]["t"], [columns[c][label] for c in titles if label in columns[c]])
        for label in labels
    ]
    start = (
        float(np.median([s for s in starts if s]))
        if 2 * np.count_nonzero(starts) > len(starts)
        else 0.0
    )
    colours = dict(
        zip(labels, mpl.colormaps["viridis"](np.linspace(0, 0.85, len(labels))), strict=True)
    )
    note = f"{len(labels)} of {len(tables)} runs" * (len(labels) < len(tables))
    with panels(len(titles), note) as (figure, places):
        for title, place in zip(titles, places, strict=True):
            axes = figure.add_subplot(place, sharex=figure.axes[0] if figure.axes else None)
            rows = np.full((len(columns[title]), max(len(t["t"]) for t in tables.values())), np.nan)
            for row, (label, curves) in zip(rows, columns[title].items(), strict=True):
                t, [values] = tables[label]["t"], curves.series.values()
                axes.plot(t[t >= start], values[t >= start], color=colours[label])
                row[: (t >= start).sum()] = values[t >= start]
            axes.set(title=title, xlabel="t")
            scale_axes(axes, rows, curves, start)
            if place is places[0] or len(rows) < len(labels):
                legend(axes, list(columns[title]))
        figure.savefig(path)


def _moves(runs: Mapping[str, Curves]) -> bool:
    values = np.concatenate([v for curves in runs.values() for v in curves.series.values()])
    values, scale = values[np.isfinite(values)], max(curves.scale for curves in runs.values())
    return bool(len(values) and np.ptp(values) > _STILL * np.max(abs(values), initial=scale))
