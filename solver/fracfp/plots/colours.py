"""The one scale of colours that all the frames of a field share."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from fracfp.plots.style import Sheet, label_powers, spread

_COMPARED = 200  # the most frames from which the scale is found
_SPIKE = 0.05  # the first frame is a spike if it tops the second on less than this part of the mesh
_FADED = 20  # the scale is logarithmic if the last frame's peak is this far below the greatest
_DEPTH = 100  # a logarithmic scale reaches at most this far below the last frame's peak


class Scale(NamedTuple):
    """Values from `low` to `high`. A spike at the start may lie above that, if it `is_cut`."""

    low: float
    high: float
    is_logarithmic: bool = False
    is_cut: bool = False

    def colours(self) -> Any:
        if self.is_logarithmic:
            return ScalarMappable(LogNorm(self.low, self.high, clip=True), "viridis")
        if self.low < -0.25 * abs(self.high):
            reach = max(-self.low, self.high)
            return ScalarMappable(Normalize(-reach, reach), "RdBu_r")
        return ScalarMappable(Normalize(self.low, self.high), "viridis")

    def shown(self, u: np.ndarray) -> np.ndarray:
        """Return the values to draw. A logarithmic scale has no place for those near 0 or below."""
        return np.maximum(u, self.low) if self.is_logarithmic else u


def shared_scale(frames: np.ndarray, kind: str) -> Scale:
    """Find the scale for these frames. Its `kind` is "linear", "log" or "auto"."""
    numbers = np.union1d([0, min(1, len(frames) - 1)], spread(len(frames), _COMPARED))
    lows, peaks = np.transpose([(frames[n].min(), frames[n].max()) for n in numbers])
    is_cut = len(peaks) > 1 and 0 < 2 * peaks[1:].max() < peaks[0]
    is_cut = bool(is_cut and (frames[0] > peaks[1]).mean() < _SPIKE)
    low, high = float(lows[is_cut:].min()), float(peaks[is_cut:].max())
    faded = 0 < peaks[-1] < high / _FADED and lows[-1] > -0.25 * peaks[-1] and low > -0.25 * high
    if high > 0 and (kind == "log" or (kind == "auto" and faded)):
        floor = (peaks[-1] if peaks[-1] > 0 else high) / (_DEPTH if faded else _DEPTH**2)
        return Scale(min(max(low, floor), high / 2), high, True, is_cut)
    if high - low <= 1e-6 * abs(high):  # flat but for round-off
        low, high = sorted([0.0, 2 * high or 1.0])
    return Scale(low, high, False, is_cut)


def colour_bar(axes: Axes, scale: Scale, label: str, colours: ScalarMappable | None = None) -> None:
    """Put a bar beside the axes, as tall as they are."""
    options: dict = {"label": label, "extend": "max" if scale.is_cut else "neither"}
    if axes.name == "3d":
        options |= {"ax": axes, "fraction": 0.04, "pad": 0.16}
    else:
        options["cax"] = axes.inset_axes((1.04, 0, 0.05, 1))
        if isinstance(axes.figure, Sheet):  # a figure of the user's has a layout of its own
            left, bottom, wide, high = axes.get_position(original=True).bounds
            axes.set_position((left, bottom, (0.8 if label else 0.84) * wide, high))
    bar = axes.figure.colorbar(colours or scale.colours(), **options)
    if scale.is_logarithmic:
        label_powers(bar.ax.yaxis)
