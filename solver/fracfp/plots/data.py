"""Pictures of the measured functions in a case, as its formulas see them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fracfp.measured.functions import Measured, Polyline
from fracfp.plots.style import panels

_FEW = 100  # a table with up to this many rows has each of them marked
_DRAWN = 2000  # about the most points along one axis that a picture can show
_MOST = 12  # the most panels


def _curve(f: Measured) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a curve. Of a long one, keep the lowest and highest of each stretch."""
    y = f.values[1] if isinstance(f, Polyline) else f.values
    kept = np.arange(len(y)) if len(y) < 10 * _DRAWN else np.array([0, len(y) - 1])
    if len(kept) < len(y):
        stretches = np.array_split(y, _DRAWN)
        starts = np.cumsum([0, *map(len, stretches[:-1])])
        kept = np.union1d(kept, starts + np.array([[s.argmin(), s.argmax()] for s in stretches]).T)
    if isinstance(f, Polyline):
        return f.knots[kept], y[kept]
    return f.lower[0] + (kept + 0.5) / len(y) * (f.upper[0] - f.lower[0]), y[kept]


def draw_data(functions: Mapping[str, Measured], path: Path) -> None:
    """A stack of images shows its middle page."""
    with panels(min(len(functions), _MOST)) as (figure, places):
        for (name, f), place in zip(functions.items(), places, strict=False):
            axes = figure.add_subplot(place)
            if f.arity == 1:
                x, y = _curve(f)
                axes.plot(x, y, marker="." if len(x) <= _FEW else "")
                axes.set(title=name, xlabel="argument")
                continue
            page = f.values if f.arity == 2 else f.values[..., f.values.shape[2] // 2]
            page = page[:: 1 + len(page) // _DRAWN, :: 1 + page.shape[1] // _DRAWN]
            extent = f.lower[0], f.upper[0], f.lower[1], f.upper[1]
            figure.colorbar(axes.imshow(page.T, origin="lower", extent=extent), ax=axes, shrink=0.8)
            title = f"{name}(x, y)" if f.arity == 2 else f"{name}(x, y, z), the middle page"
            axes.set(title=title, xlabel="x", ylabel="y")
        figure.savefig(path)
