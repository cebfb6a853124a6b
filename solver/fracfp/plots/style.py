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
    "legend.borderaxespad": 0,
    "legend.borderpad": 0.2,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 1.6,
    "savefig.dpi": 140,
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_WIDTH, _HEIGHT = 4.6, 3.7  # the size of a panel, in inches
# For a legend: the most labels, the characters in a line and in a handle, and a row's height in
# inches.
_MOST_LABELS, _LINE, _HANDLE, _ROW = 12, 56, 6, 0.17


@contextmanager
def panels(
    count: int, title: str = "", zoom: float = 1
) -> Iterator[tuple[Figure, list[SubplotSpec]]]:
    """Yield a figure and the places of its panels. Draw and save it within the block."""
    columns = 2 if count == 4 else min(count, 3)
    rows = ceil(count / columns)
    head = 0.2 * (len(title.splitlines()) + bool(title))
    width, height = zoom * _WIDTH * columns + 0.2, zoom * _HEIGHT * rows + head
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(width, height))
        margins = {"left": 0.85 / width, "right": 1 - 0.45 / width, "bottom": 0.6 / height}
        top = 1 - (0.5 + head) / height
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


def legend(axes: Axes, labels: Sequence[str]) -> None:
    """Label the lines in order, between the title and the axes, where no curve can be."""
    labels, figure = [_shortened(label) for label in labels[:_MOST_LABELS]], axes.figure
    columns = int(np.clip(_LINE // (max(map(len, labels)) + _HANDLE), 1, len(labels)))
    room = _ROW * ceil(len(labels) / columns)
    left, bottom, width, height = axes.get_position(original=True).bounds
    axes.set_position((left, bottom, width, height - room / figure.bbox.height * figure.dpi))
    axes.set_title(axes.get_title(), y=1.05 + room / axes.bbox.height * figure.dpi)
    # Matplotlib by itself would drop a name that begins with _.
    box = axes.legend(
        axes.get_lines()[: len(labels)],
        ["label"] * len(labels),
        ncols=columns,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.02),
    )
    for text, label in zip(box.get_texts(), labels, strict=False):
        text.set_text(label)


def _shortened(label: str) -> str:
    return label if len(label) <= _LINE - _HANDLE else label[: _LINE - _HANDLE - 1] + "…"


def spread(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced indices below `count`, including the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, most)).round().astype(int))
