"""The look that all plots share."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import ceil
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, NullFormatter

_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_SETTINGS: Any = {
    "text.parse_math": False,  # a name with $ in it is text
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": False,
    "axes.titley": 1.05,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.6,
    "savefig.dpi": 140,
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_WIDTH, _HEIGHT = 4.6, 3.7  # of a panel, in inches


@contextmanager
def panels(count: int, title: str = "") -> Iterator[tuple[Figure, list[SubplotSpec]]]:
    """A figure and the places of its panels. Draw and save it within the block."""
    columns = 2 if count == 4 else min(count, 3)
    rows = ceil(count / columns)
    width, height = _WIDTH * columns + 0.2, _HEIGHT * rows + 0.4 * bool(title)
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(width, height))
        margins = {"left": 0.85 / width, "right": 1 - 0.45 / width, "bottom": 0.6 / height}
        top = 1 - (0.5 + 0.4 * bool(title)) / height
        grid = figure.add_gridspec(rows, columns, top=top, wspace=0.34, hspace=0.45, **margins)
        if title:
            figure.suptitle(title, y=1 - 0.12 / height)
        yield figure, [grid[i] for i in range(count)]


def logarithmic(axes: Axes, which: str) -> None:
    """Make the x or the y axis, or both, logarithmic. Call it after drawing."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        label_powers(getattr(axes, f"{name}axis"))


def label_powers(axis: Axis) -> None:
    def label(value: float, _: object = None) -> str:
        digit, power = f"{value:.0e}".split("e")
        if digit == "1":
            return "10" + str(int(power)).translate(_RAISED)
        low, high = axis.get_view_interval()
        return f"{value:g}" if high < 12 * low and (digit in "25" or high < 3 * low) else ""

    axis.set_major_formatter(FuncFormatter(label))
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(FuncFormatter(label) if high < 12 * low else NullFormatter())


def legend(axes: Axes, labels: Sequence[str], **options: Any) -> None:
    """Label the lines in order. Matplotlib by itself would drop a name that begins with _."""
    lines = axes.get_lines()[: min(len(labels), 10)]
    texts = axes.legend(lines, ["label"] * len(lines), **options).get_texts()
    for text, label in zip(texts, labels, strict=False):
        text.set_text(label)


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` indices below `count`, evenly spaced and with the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, most)).round().astype(int))
