"""The picture of a run, and its animation."""

import io
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from fracfp.base.errors import InputError, require_choice
from fracfp.base.settings import flag
from fracfp.plots.columns import all_curves, each_column, telling
from fracfp.plots.curves import Curves, common_start, draw_curves
from fracfp.plots.fields import Field, overview
from fracfp.plots.sheets import Panel, Picture, drawn
from fracfp.plots.style import spread
from fracfp.results.display import SCALES, Display
from fracfp.results.stored import Stored, named_fields

_MOST_FRAMES = 200  # of an animation


def run_picture(stored: Stored, times: Any = None, scale: str | None = None) -> Picture:
    """The fields and the observables. With `times`, the fields at the nearest frames alone."""
    summary, t, display = (
        stored.summary,
        stored.observables.get("t", np.zeros(0)),
        _display(stored, scale),
    )
    if not len(t):
        raise InputError("", "the run has no results yet")
    fields, is_line = _fields(stored, display), stored.cell_type == "interval"
    every = all_curves(stored.observables, stored.errors)
    curves = [] if summary.get("steady") and fields else telling(every, alone=not fields)

    def timed(own: Curves, beside: list[Curves]) -> Panel:
        def draw(axes: Any) -> None:
            draw_curves(axes, t, own, common_start(t, beside), display)

        return Panel(own.name, draw, is_timed=True)

    frames = None if times is None else _nearest(stored, times)
    views = [
        v for own in fields for v in own.views(frames or (own.spanning(6) if is_line else [-1]))
    ]
    named = [panel for some in views for panel in some]
    # In 3D the species' own name stands for its first slice.
    named += [replace(v[0], name=v[0].name.removesuffix("_z")) for v in views if len(v) > 1]
    columns = each_column(stored.observables, stored.errors, every)
    alone = {own.name: own for own in (*columns, *every)} | {p.name: None for p in named}
    named += [timed(own, [own]) for own in alone.values() if own]

    shown = [some[0] for some in views]
    if frames is None:
        of_fields = overview(fields, is_line) if fields else []
        of_curves = [*map(partial(timed, beside=curves), curves)]
        # What the user asked for comes first; or, with none of that, the fields.
        shown = of_curves + of_fields if any(c.asked for c in curves) else of_fields + of_curves
    return Picture(shown, named, display.labels.get("title", f"α = {_exponents(summary['alpha'])}"))


def draw_animation(stored: Stored, path: Path, scale: str | None = None) -> None:
    """Write a GIF, whose frames share one scale."""
    if len(stored.times) < 2:
        reason = "needs two frames or more; raise output.frames, and run again"
        raise InputError(flag("animate"), reason)
    fields, images = _fields(stored, _display(stored, scale)), []
    for frame in spread(len(stored.times), _MOST_FRAMES).tolist():
        views = [field.views([frame])[0] for field in fields]
        shown = views[0] if len(views) == 1 else [some[0] for some in views]
        drawn(Picture(shown, [])).savefig(picture := io.BytesIO(), format="png", dpi=100)
        images.append(Image.open(picture).convert("RGB"))
    images[0].save(path, save_all=True, append_images=images[1:], duration=200, loop=0)


def _display(stored: Stored, scale: str | None) -> Display:
    display = Display.of(stored.summary)
    require_choice("scale", scale or display.scale, SCALES)
    return replace(display, scale=scale or display.scale)


def _fields(stored: Stored, display: Display) -> list[Field]:
    return [Field(stored, name, display) for name in named_fields(stored) if len(stored.times)]


def _nearest(stored: Stored, times: Any) -> list[int]:
    end = stored.observables["t"][-1]
    if not len(stored.times) or not len(times) or min(times) < 0 or max(times) > end * (1 + 1e-9):
        raise InputError(flag("t"), f"must lie from 0 to {end:g}, in a run with frames")
    return [int(abs(stored.times - t).argmin()) for t in times]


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
