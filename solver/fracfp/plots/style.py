"""The look that all plots share."""

import io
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
from matplotlib.ticker import FuncFormatter, NullFormatter, NullLocator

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
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_GAP = 0.25  # between two panels, as a fraction of the distance from one to the next
_WITH_MINOR_TICKS = 1e4  # a logarithmic axis that spans more than this has no minor ticks
_DOTS = 140  # to an inch
_WIDTH, _HEIGHT = 4.6, 3.7  # the size of a panel, in inches
# For a legend: the most labels, the characters in a line and in a handle, and a row's height in
# inches.
_MOST_LABELS, _LINE, _HANDLE, _ROW = 12, 56, 6, 0.17


class Sheet(Figure):
    """A figure that fracfp lays out. It shows itself in a notebook, without pyplot."""

    def draw(self, renderer: Any) -> None:
        with _styled():
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


@contextmanager
def panels(
    count: int, title: str = "", zoom: tuple[float, float] = (1, 1)
) -> Iterator[tuple[Figure, list[SubplotSpec]]]:
    """Yield a figure and the places of its panels, which are to be drawn within the block.

    `zoom` has the factors for their width and their height.
    """
    columns = {4: 2, 7: 4, 8: 4}.get(count, min(count, 3))
    rows = ceil(count / columns)
    head = 0.2 * (len(title.splitlines()) + bool(title))
    width, height = zoom[0] * _WIDTH * columns + 0.2, zoom[1] * _HEIGHT * rows + head
    with _styled():
        figure = Sheet(figsize=(width, height), dpi=_DOTS)
        figure.set_layout_engine("none")  # whatever the user's settings say
        left, span = 0.85 / width, 1 - 1.3 / width
        pitch = span / (columns - _GAP)  # from one panel to the next
        places = []
        for row in range(rows):
            here = min(columns, count - row * columns)
            start = left + pitch * (columns - here) / 2  # a short row stands in the middle
            across = {
                "left": start,
                "right": start + pitch * (here - _GAP),
                "wspace": _GAP / (1 - _GAP),
            }
            down = {"bottom": 0.6 / height, "top": 1 - (0.5 + head) / height, "hspace": 0.45}
            grid = figure.add_gridspec(rows, here, **across, **down)
            places += [grid[row, i] for i in range(here)]
        if title:
            figure.suptitle(title, y=1 - 0.12 / height)
        yield figure, places


def logarithmic(axes: Axes, which: str) -> None:
    """Make the x or the y axis, or both, logarithmic. Call it after drawing."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        label_powers(getattr(axes, f"{name}axis"))


def label_powers(axis: Axis) -> None:
    def label(value: float, _: object = None) -> str:
        digit, power = f"{value:.0e}".split("e")
        low, high = axis.get_view_interval()
        if high < 12 * low:
            return f"{value:g}" if digit in "125" or high < 3 * low else ""
        return "10" + str(int(power)).translate(_RAISED) if digit == "1" else ""

    axis.set_major_formatter(FuncFormatter(label))
    low, high = axis.get_view_interval()
    if high > _WITH_MINOR_TICKS * low:
        axis.set_minor_locator(NullLocator())
    axis.set_minor_formatter(FuncFormatter(label) if high < 12 * low else NullFormatter())


def legend(axes: Axes, labels: Sequence[str], first: int = 0) -> None:
    """Label the lines from the `first` on, between the title and the axes, where no curve can be.

    In a figure of the user's, Matplotlib finds the place.
    """
    for line, label in zip(axes.get_lines()[first:], labels, strict=False):
        line.set_label(label)
    if not isinstance(axes.figure, Sheet):
        axes.legend()
        return
    labels, figure = [_shortened(label) for label in labels[:_MOST_LABELS]], axes.figure
    columns = int(np.clip(_LINE // (max(map(len, labels)) + _HANDLE), 1, len(labels)))
    room = _ROW * ceil(len(labels) / columns)
    left, bottom, width, height = axes.get_position(original=True).bounds
    axes.set_position((left, bottom, width, height - room / figure.bbox.height * figure.dpi))
    axes.set_title(axes.get_title(), y=1.05 + room / axes.bbox.height * figure.dpi)
    # Matplotlib by itself would drop a name that begins with _.
    box = axes.legend(
        axes.get_lines()[first : first + len(labels)],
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
