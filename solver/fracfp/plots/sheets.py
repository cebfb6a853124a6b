"""Pictures as lists of named panels, which are drawn together, alone, or into the user's axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from fracfp.base.errors import InputError, suggest
from fracfp.base.settings import flag
from fracfp.plots.style import panels


@dataclass(frozen=True)
class Panel:
    """What one pair of axes shows.

    Attributes:
        is_solid: Whether it needs axes in three dimensions.
        is_timed: Whether it shares its horizontal axis with the other such panels.
        below: A panel that goes under this one, as residuals do, with its share of the height.
    """

    name: str
    draw: Callable[[Axes], None]
    is_solid: bool = False
    is_timed: bool = False
    below: tuple["Panel", float] | None = None


@dataclass(frozen=True)
class Picture:
    """The panels that are `shown` by default, and those that can be asked for by name."""

    shown: Sequence[Panel]
    named: Sequence[Panel]
    title: str = ""
    zoom: tuple[float, float] = (1, 1)


def drawn(picture: Picture, name: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw the whole picture, or the panels of this name. Axes of the user's take only one."""
    chosen = picture.shown if name is None else [p for p in picture.named if p.name == name]
    if not chosen:
        names = dict.fromkeys(panel.name for panel in picture.named)
        raise InputError(flag("panel"), f"there is no panel {name} {suggest(str(name), names)}")
    if ax is not None:
        return _into(ax, chosen if name else chosen[:1])
    with panels(len(chosen), "" if name else picture.title, picture.zoom) as (figure, places):
        timed: list[Axes] = []
        for panel, place in zip(chosen, places, strict=True):
            _place(figure, panel, place, timed)
    return figure


def _place(figure: Figure, panel: Panel, place: SubplotSpec, timed: list[Axes]) -> None:
    if panel.below:
        below, share = panel.below
        parts = place.subgridspec(2, 1, height_ratios=[1 - share, share], hspace=0.13)
        upper, lower = figure.add_subplot(parts[0]), figure.add_subplot(parts[1])
        panel.draw(upper)
        below.draw(lower)
        lower.set(title="", anchor="N")
        upper.set(anchor="S")
        lower.tick_params(labeltop=False)
        if upper.get_xlabel():
            upper.sharex(lower)
            upper.set(xlabel="")
            upper.tick_params(which="both", labelbottom=False)
        return
    shared = timed[0] if timed and panel.is_timed else None
    axes = figure.add_subplot(place, projection="3d" if panel.is_solid else None, sharex=shared)
    panel.draw(axes)
    timed += [axes] * panel.is_timed


def _into(ax: Axes, chosen: Sequence[Panel]) -> Figure:
    if not isinstance(ax, Axes):
        raise InputError("ax", f"must be one Matplotlib Axes, got {ax!r:.60}")
    if len(chosen) > 1:
        raise InputError("ax", f"can take one panel, and these are {len(chosen)}; give one time")
    if chosen[0].is_solid != (ax.name == "3d"):
        raise InputError("ax", "needs projection='3d' for a body or a surface, and only for those")
    chosen[0].draw(ax)
    figure = ax.get_figure(root=True)
    assert figure
    return figure
