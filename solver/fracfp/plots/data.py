"""Pictures of the measured functions in a case, as its formulas see them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fracfp.measured.functions import Measured, Polyline
from fracfp.plots.style import panels

_FEW = 100  # a table with up to this many rows has each of them marked
_MOST = 12  # the most panels


def draw_data(functions: Mapping[str, Measured], path: Path) -> None:
    """A stack of images shows its middle page."""
    with panels(min(len(functions), _MOST)) as (figure, places):
        for (name, f), place in zip(functions.items(), places, strict=False):
            axes = figure.add_subplot(place)
            if f.arity == 1:
                edges = np.linspace(f.lower[0], f.upper[0], 2 * f.values.shape[-1] + 1)
                x, y = f.values if isinstance(f, Polyline) else (edges[1::2], f.values)
                axes.plot(x, y, marker="." if len(x) <= _FEW else "")
                axes.set(title=name, xlabel="argument")
                continue
            page = f.values if f.arity == 2 else f.values[..., f.values.shape[2] // 2]
            extent = f.lower[0], f.upper[0], f.lower[1], f.upper[1]
            figure.colorbar(axes.imshow(page.T, origin="lower", extent=extent), ax=axes, shrink=0.8)
            title = f"{name}(x, y)" if f.arity == 2 else f"{name}(x, y, z), the middle page"
            axes.set(title=title, xlabel="x", ylabel="y")
        figure.savefig(path)
