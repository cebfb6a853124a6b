"""The picture of a fit: each measurement with its model, above its residuals."""

from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from fracfp.base.errors import InputError
from fracfp.plots.colours import Scale, colour_bar
from fracfp.plots.sheets import Panel, Picture
from fracfp.plots.style import legend, logarithmic, spread
from fracfp.results.display import Display

type Arrays = Mapping[str, np.ndarray]

# Time is logarithmic if half the points lie within this fraction of the last time.
_CROWDED = 1 / 20
_FEW = 300  # a curve with up to this many points has each drawn as a ring
_FRAMES = 4  # of a film, side by side
_TILE = 0.96  # the size of a frame, over the distance from one to the next
_OUTLYING = 0.1  # the percentage of a film's pixels that may lie beyond each end of its colours


def fit_picture(
    measurements: Mapping[str, Arrays],
    lines: Mapping[str, Arrays],
    titles: Mapping[str, str],
    parameters: str,
    display: Display,
) -> Picture:
    """The first three are by keys such as "curve1". `lines` has the model between the points."""
    shown, residuals, zooms = [], [], []
    for key, arrays in measurements.items():
        kind: Any = _Film if "upper" in arrays else _Points
        own = kind(arrays, lines.get(key) or arrays, titles.get(key, ""), display)
        zooms.append(own.zoom())
        residuals.append(below := Panel(f"{key}_residual", own.draw_residuals))
        shown.append(Panel(key, own.draw, below=(below, 0.33 if kind is _Film else 0.25)))
    if not shown:
        raise InputError("", "the fit has no results to draw yet")
    words = parameters.replace(" ", "\u00a0").replace(",\u00a0", ", ")
    title = display.labels.get("title", fill(words, 70 * min(len(shown), 2)))
    return Picture(shown, [*shown, *residuals], title, tuple(np.max(zooms, axis=0)))


@dataclass(frozen=True)
class _Points:
    """A curve against time, or a profile against the coordinate in which its points spread most."""

    arrays: Arrays
    line: Arrays
    title: str
    display: Display

    def zoom(self) -> tuple[float, float]:
        return 1.4, 1.4

    def draw(self, axes: Axes) -> None:
        first, along = len(axes.get_lines()), self._along()
        axes.plot(self.arrays[along], self.arrays["measured"], ls="", **self._marks())
        order = np.argsort(self.line[along], kind="stable")
        axes.plot(self.line[along][order], self.line["model"][order])
        when = "" if along == "t" else self.display.when(self.arrays["t"][0])
        self._label(axes, ", ".join(filter(None, [self.title, when])))
        legend(axes, ["measured", "model"], first)

    def draw_residuals(self, axes: Axes) -> None:
        axes.axhline(0, color="grey", lw=0.8)
        x, y, errors = self.arrays[self._along()], self.arrays["residual"], self.arrays.get("error")
        axes.errorbar(x, y, errors, ls="", elinewidth=0.8, **self._marks())
        self._label(axes, self.title)
        axes.set(ylabel="residual")

    def _along(self) -> str:
        extents = {axis: np.ptp(self.arrays[axis]) for axis in "xyz" if axis in self.arrays}
        return max(extents, key=extents.__getitem__, default="t")

    def _marks(self) -> dict[str, Any]:
        few = len(self.arrays["t"]) <= _FEW
        return {"marker": "o", "ms": 4, "mfc": "none"} if few else {"marker": ".", "ms": 2}

    def _label(self, axes: Axes, title: str) -> None:
        along, t = self._along(), self.arrays["t"]
        name = along if along == "t" else self.display.coordinate("xyz".index(along))
        axes.set(
            title=title, xlabel=self.display.label(name), ylabel=self.display.label("measured", "")
        )
        if along == "t" and t.min() > 0 and np.median(t) < _CROWDED * t.max():
            logarithmic(axes, "x")


@dataclass(frozen=True)
class _Film:
    """A few frames side by side, with a row for the data and a row for the model.

    A stack shows its middle page. A film in 1D is shown whole, with a row of pixels for each frame.
    """

    arrays: Arrays
    line: Arrays
    title: str
    display: Display

    def zoom(self) -> tuple[float, float]:
        """Return the size of a panel that three rows of frames fill, over the usual size."""
        if len(self.arrays["upper"]) == 1:
            return 1.4, 1.4
        return 2, 0.3 + 5.2 * min(self._shape(), 1.2) / len(self._frames())

    def draw(self, axes: Axes) -> None:
        both = np.concatenate([self._tiles(name).ravel() for name in ("measured", "model")])
        low, high = np.nanpercentile(both, [_OUTLYING, 100 - _OUTLYING])
        scale = Scale(low, high, self.display.scale == "log" and low > 0)
        self._montage(axes, ["measured", "model"], scale, self.display.label("measured", ""))
        if len(self.arrays["upper"]) > 1:
            self._scale_bar(axes)

    def draw_residuals(self, axes: Axes) -> None:
        reach = float(np.nanpercentile(abs(self._tiles("residual")), 100 - _OUTLYING)) or 1.0
        self._montage(axes, ["residual"], Scale(-reach, reach), "")

    def _frames(self) -> np.ndarray:
        """Choose frames that crowd towards the start, where most happens."""
        order = np.argsort(self.arrays["t"], kind="stable")
        chosen = np.unique((np.linspace(0, 1, _FRAMES) ** 2 * (len(order) - 1)).round().astype(int))
        return order[chosen if len(chosen) == _FRAMES else spread(len(order), _FRAMES)]

    def _tiles(self, name: str) -> np.ndarray:
        images = self.arrays[name]
        if images.ndim == 2:
            return images[None, np.argsort(self.arrays["t"], kind="stable")]
        images = images[self._frames()][..., *self._box()[-2:]]
        return images[:, images.shape[1] // 2] if images.ndim == 4 else images

    def _box(self) -> list[slice]:
        """Return the pages, rows and columns that hold any of the fitted pixels."""
        fitted = np.nonzero(~np.isnan(self.arrays["model"]).all(axis=0))
        return [slice(places.min(), places.max() + 1) for places in fitted]

    def _extent(self) -> np.ndarray:
        """Return how far the fitted pixels extend along x, y and z."""
        pixel = (self.arrays["upper"] - self.arrays["lower"]) / self.arrays["model"].shape[:0:-1]
        return pixel * [own.stop - own.start for own in self._box()[::-1]]

    def _shape(self) -> float:
        """Return the height of a frame over its width."""
        extent = self._extent()
        return float(np.clip(extent[1] / extent[0], 1 / 3, 3))

    def _montage(self, axes: Axes, rows: list[str], scale: Scale, label: str) -> None:
        colours, t, when = scale.colours(), self.arrays["t"], self.display.when
        low, high = self.arrays["lower"], self.arrays["upper"]
        for row, name in enumerate(rows):
            for i, tile in enumerate(self._tiles(name)):
                left, right = (i - _TILE / 2, i + _TILE / 2) if len(low) > 1 else (low[0], high[0])
                box = left, right, row + _TILE / 2, row - _TILE / 2
                axes.imshow(
                    scale.shown(tile), colours.cmap, colours.norm, extent=box, aspect="auto"
                )
        axes.set(ylim=(len(rows) - 0.5, -0.5), frame_on=False)
        axes.set_yticks(range(len(rows)), rows, rotation=90, va="center")
        axes.tick_params("y", length=0)
        if len(low) > 1:
            times = [when(own) for own in t[self._frames()]]
            axes.set(xlim=(-0.5, len(times) - 0.5), aspect=self._shape())
            axes.set_xticks(range(len(times)), times)
            axes.tick_params("x", length=0, labeltop=True, labelbottom=False)
            axes.set_title(self.title, y=1, pad=24)
        else:
            title = [self.title, f"from {when(t.min())} down to {when(t.max())}"]
            axes.set_title(", ".join(filter(None, title)))
            axes.set_xlabel(self.display.label(self.display.coordinate(0)))
        colour_bar(axes, scale, label or " ", colours)

    def _scale_bar(self, axes: Axes) -> None:
        """Mark a round length in the corner of the first frame."""
        width = self._extent()[0]
        rounds = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(width / 3))
        length, outline = (
            rounds[rounds <= width / 2.9][-1],
            [withStroke(linewidth=3.5, foreground="w")],
        )
        ends = -0.44 + np.array([0, _TILE * length / width])
        style: Any = {"color": "black", "path_effects": outline}
        axes.plot(ends, [0.43, 0.43], lw=2, solid_capstyle="butt", **style)
        text = f"{length:g} {self.display.unit('x')}"
        axes.text(ends[0], 0.4, text.rstrip(), size=9, va="bottom", **style)
