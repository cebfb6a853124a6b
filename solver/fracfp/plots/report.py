"""The report of a run, and its animation."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from fracfp.base.errors import InputError
from fracfp.plots.curves import choose_curves, common_start, draw_curves, mass_error
from fracfp.plots.fields import moment, overview
from fracfp.plots.style import panels, spread
from fracfp.results.loading import Stored


def draw_report(stored: Stored, path: Path) -> None:
    """The fields and the observables, in the format of the path's suffix."""
    summary, t = stored.summary, stored.observables.get("t", ())
    if not len(t):
        raise InputError("", "the run has no results yet")
    fields = overview(stored)
    curves = (
        [] if summary.get("steady") and fields else choose_curves(stored.observables, stored.errors)
    )
    alphas = _exponents(summary["alpha"])
    title = f"α = {alphas}, {summary['unknowns']:,} unknowns"
    title += f", {len(t) - 1:,} steps" * (len(t) > 1)
    notes = ["bands are the estimated errors"] * bool(curves and stored.errors)
    if len(t) > 1 and (error := mass_error(stored.observables)) is not None:
        notes.append(f"the mass holds to {error:.0e}" if error else "the mass holds exactly")
    t = stored.observables["t"]
    start, asked = common_start(t, curves), sum(panel.asked for panel in curves)
    with panels(len(fields) + len(curves), "\n".join(filter(None, [title, "; ".join(notes)]))) as (
        figure,
        places,
    ):
        # What the user asked for comes first; or, with none of that, the fields.
        first = len(curves) if asked else 0
        for field, place in zip(fields, places[first:], strict=False):
            field(figure, place)
        shared = None
        for panel, place in zip(curves, places[0 if asked else len(fields) :], strict=False):
            axes = figure.add_subplot(place, sharex=shared)
            draw_curves(axes, t, panel, start)
            shared = shared or axes
        figure.savefig(path)


def _exponents(alpha: Any) -> str:
    """Format an exponent, those of a mixture, or those of each species if they differ."""
    if not isinstance(alpha, dict):
        return " and ".join(f"{number:g}" for number in np.ravel(alpha))
    if list(alpha) == ["least", "greatest"]:
        return " to ".join(dict.fromkeys(f"{number:.3g}" for number in alpha.values()))
    texts = {name: _exponents(own) for name, own in alpha.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return ", ".join(f"{text} for {name}" for name, text in texts.items())


def draw_animation(stored: Stored, path: Path) -> None:
    """A GIF of up to 200 frames, each on its own scale."""
    if len(stored.times) < 2:
        raise InputError(
            "--animate", "needs two frames or more; raise output.frames, and run again"
        )
    images = []
    for frame in spread(len(stored.times), 200):
        fields, picture = moment(stored, frame), io.BytesIO()
        with panels(len(fields)) as (figure, places):
            for field, place in zip(fields, places, strict=True):
                field(figure, place)
            figure.savefig(picture, format="png", dpi=100)
        images.append(Image.open(picture).convert("RGB"))
    images[0].save(path, save_all=True, append_images=images[1:], duration=200, loop=0)
