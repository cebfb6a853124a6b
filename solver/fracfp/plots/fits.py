"""A fit: each curve's data and model, above its residuals."""

from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

import numpy as np

from fracfp.plots.style import legend, logarithmic, panels

# Time is logarithmic if half the points lie within this fraction of the last time.
_CROWDED = 1 / 20
_FEW = 300  # a curve with up to this many points has each drawn as a ring


def draw_fit(
    curves: Sequence[dict[str, np.ndarray]],
    lines: Sequence[tuple[np.ndarray, np.ndarray]],
    names: Sequence[str],
    title: str,
    path: Path,
) -> None:
    """Draw the fit. `lines` holds each curve's model, evaluated between the points too."""
    words = title.replace(" ", "\u00a0").replace(",\u00a0", ", ")
    with panels(len(curves), fill(words, 70), zoom=1.4) as (figure, places):
        for curve, line, name, place in zip(curves, lines, names, places, strict=True):
            parts = place.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.12)
            above, t = figure.add_subplot(parts[0]), curve["t"]
            below = figure.add_subplot(parts[1], sharex=above)
            marks = {"marker": "o", "ms": 4, "mfc": "none"} if len(t) <= _FEW else {"marker": ","}
            above.plot(t, curve["measured"], ls="", **marks)
            above.plot(*(line if len(line[0]) else (t, curve["model"])))
            below.axhline(0, color="grey", lw=0.8)
            below.errorbar(t, curve["residual"], curve.get("error"), ls="", elinewidth=0.8, **marks)
            above.set(title=name)
            above.tick_params(labelbottom=False)
            below.set(xlabel="t", ylabel="residual")
            if t.min() > 0 and np.median(t) < _CROWDED * t.max():
                logarithmic(below, "x")
            legend(above, ["measured", "model"])
        figure.savefig(path)
