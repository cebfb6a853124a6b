"""The report of a run, and its animation."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from fracfp.base.errors import InputError
from fracfp.plots.curves import choose_curves, draw_curves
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
    alphas = " and ".join(f"{alpha:g}" for alpha in np.ravel(summary["alpha"]))
    title = f"α = {alphas}, {summary['unknowns']:,} unknowns"
    title += f", {len(t) - 1:,} steps" * (len(t) > 1)
    title += "; bands are the estimated errors" * bool(curves and stored.errors)
    with panels(len(fields) + len(curves), title) as (figure, places):
        for field, place in zip(fields, places, strict=False):
            field(figure, place)
        for panel, place in zip(curves, places[len(fields) :], strict=True):
            draw_curves(figure.add_subplot(place), stored.observables["t"], panel)
        figure.savefig(path)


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
