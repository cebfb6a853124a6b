"""Pictures of u: profiles in 1D, colour maps in 2D and on surfaces, and slices and bodies in 3D."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from fracfp.plots.colours import Scale, colour_bar, shared_scale
from fracfp.plots.sheets import Panel
from fracfp.plots.slices import Slice, outer_faces, simplices
from fracfp.plots.style import legend, logarithmic, spread
from fracfp.results.display import Display
from fracfp.results.stored import Stored, line_order, named_fields

_SOLIDS = ("tetrahedron", "hexahedron")
# The most frames, and the most points, that are compared to choose the frames to show.
_COMPARED = 200, 20_000
_CAMERA = 24, -56  # degrees of elevation and azimuth, for every frame
# The direction of the light and the ambient level, which bring out a body's edges.
_LIGHT, _AMBIENT = np.array([0.3, -0.5, 0.81]), 0.7


class Field:
    """Draws the frames of one species, all on one scale."""

    def __init__(self, stored: Stored, name: str, display: Display) -> None:
        self._stored, self._name, self._display = stored, name, display
        self._frames = named_fields(stored)[name]

    def views(self, frames: Sequence[int]) -> list[list[Panel]]:
        """List the panels for each frame, with the most telling one first.

        In 1D, one panel holds all the frames.
        """
        stored, name = self._stored, self._name
        if stored.cell_type == "interval":
            return [[Panel(name, partial(self._profiles, np.array(frames)))]]
        if stored.points.shape[1] == 2:
            return [[Panel(name, partial(self._map, frame))] for frame in frames]
        if stored.cell_type not in _SOLIDS:
            return [[Panel(name, partial(self._surface, frame), True)] for frame in frames]
        return [
            [Panel(f"{name}_{'xyz'[i]}", partial(self._slice, frame, i)) for i in (2, 1, 0)]
            + [Panel(f"{name}_surface", partial(self._surface, frame), True)]
            for frame in frames
        ]

    def spanning(self, count: int) -> list[int]:
        """Choose the first and the last frame, and others at even changes of u's shape.

        A frame in which u is 0 everywhere is passed over.
        """
        frames = spread(len(self._frames), _COMPARED[0])
        points = spread(len(self._stored.points), _COMPARED[1])
        frames = np.array([n for n in frames if n == frames[-1] or self._frames[n].any()])
        if len(frames) <= count:
            return frames.tolist()
        shapes = np.array([self._frames[frame][points] for frame in frames])
        shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
        path = np.append(0, np.linalg.norm(np.diff(shapes, axis=0), axis=1).cumsum())
        chosen = [0, len(frames) - 1]
        while (
            len(chosen) < count
        ):  # the frame number counts a little, in case the shape is constant
            place = path + 0.02 * np.linspace(0, 1, len(frames))
            chosen.append(int(abs(place[:, None] - place[chosen]).min(axis=1).argmax()))
        return frames[np.sort(chosen)].tolist()

    @cached_property
    def _scale(self) -> Scale:
        return shared_scale(self._frames, self._display.scale)

    def _when(self, frame: int) -> str:
        steady = self._stored.summary.get("steady")
        return "steady state" if steady else self._display.when(self._stored.times[frame])

    def _title(self, frame: int, place: str = "") -> str:
        return f"{self._display.labels.get(self._name, self._name)}{place}, {self._when(frame)}"

    def _unit(self) -> str:
        return self._display.unit(self._name) or self._display.unit("u")

    def _axis(self, axis: int) -> str:
        return self._display.label(self._display.coordinate(axis))

    def _profiles(self, frames: np.ndarray, axes: Axes) -> None:
        order, first = line_order(self._stored), len(axes.get_lines())
        x, curves = self._stored.points[order, 0], np.array(self._frames[frames])[:, order]
        colours = mpl.colormaps["viridis"](np.linspace(0, 0.85, len(frames)))
        for u, colour in zip(curves, colours, strict=True):
            axes.plot(x, u, **({"color": colour} if len(frames) > 1 else {}))
        peaks, scale = curves.max(axis=1), self._scale
        if self._display.scale == "log" and scale.is_logarithmic:
            axes.set_ylim(scale.low, 1.5 * scale.high)
            logarithmic(axes, "y")
        elif len(frames) == 1:  # as in an animation, whose axes must stand still
            margin = 0.05 * (scale.high - scale.low)
            axes.set_ylim(scale.low - margin, scale.high + margin)
        elif peaks.max() > 4 * np.median(peaks) > 0:  # a spike would flatten all the others
            top = 1.1 * peaks[peaks <= 4 * np.median(peaks)].max()
            axes.set_ylim(min(-0.04 * top, curves[-1].min()), top)
        elif np.ptp(curves) < 1e-6 * (level := abs(peaks).max()):  # flat but for round-off
            axes.set_ylim(peaks[0] - 0.05 * level, peaks[0] + 0.05 * level)
        seen = x[(abs(curves) > 1e-3 * abs(peaks).min()).any(axis=0)]
        if len(frames) > 1 and len(seen) > 1 and np.ptp(seen) < np.ptp(x) / 2:
            axes.set_xlim(seen.min(), seen.max())
        title = self._display.labels.get(self._name, self._name)
        axes.set(title=title, xlabel=self._axis(0), ylabel=self._unit())
        legend(axes, [self._when(frame) for frame in frames], first)

    def _map(self, frame: int, axes: Axes) -> None:
        stored = self._stored
        self._shade(axes, stored.points, simplices(stored, stored.cells), self._frames[frame])
        axes.set(title=self._title(frame), xlabel=self._axis(0), ylabel=self._axis(1))

    def _slice(self, frame: int, axis: int, axes: Axes) -> None:
        """Draw the slice normal to this axis, through the centre of mass if that is inside."""
        stored, u = self._stored, self._frames[frame]
        along = stored.points[:, axis]
        level, extent = np.average(along, weights=abs(u) + 1e-300), np.ptp(along)
        level = round(level, 3 - int(np.ceil(np.log10(extent)))) + 0.0
        if not len((cut := Slice(stored, axis, level)).triangles):
            level = along[stored.cells[abs(u)[stored.cells].sum(axis=1).argmax()]].mean()
            cut = Slice(stored, axis, level)
        self._shade(axes, cut.points, cut.triangles, cut.of(u))
        title = self._title(frame, f" on {'xyz'[axis]} = {level:.4g}")
        axes.set(title=title, xlabel=self._axis(cut.axes[0]), ylabel=self._axis(cut.axes[1]))

    def _surface(self, frame: int, axes: Any) -> None:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        stored, u = self._stored, self._scale.shown(self._frames[frame])
        corners = outer_faces(stored) if stored.cell_type in _SOLIDS else stored.cells
        faces, ends = self._scale.colours().to_rgba(u[corners].mean(axis=1)), stored.points[corners]
        normals = np.cross(ends[:, 1] - ends[:, 0], ends[:, 2] - ends[:, 0])
        lit = abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
        faces[:, :3] *= _AMBIENT + (1 - _AMBIENT) * lit[:, None]
        axes.add_collection3d(
            Poly3DCollection(ends, facecolors=faces, edgecolors=faces, lw=0.3, rasterized=True)
        )
        axes.view_init(*_CAMERA)
        extents = np.ptp(stored.points, axis=0)
        axes.set_box_aspect(np.maximum(extents, 0.1 * extents.max()))
        axes.locator_params(nbins=3)
        axes.set(title=self._title(frame), **{f"{'xyz'[i]}label": self._axis(i) for i in range(3)})
        colour_bar(axes, self._scale, self._unit())

    def _shade(self, axes: Axes, points: np.ndarray, triangles: np.ndarray, u: np.ndarray) -> None:
        mesh, colours = Triangulation(points[:, 0], points[:, 1], triangles), self._scale.colours()
        shaded = axes.tripcolor(
            mesh, self._scale.shown(u), shading="gouraud", cmap=colours.cmap, rasterized=True
        )
        shaded.set_norm(colours.norm)
        width, height = np.ptp(points, axis=0)
        axes.set_aspect("equal" if 1 / 8 < width / height < 8 else "auto")
        axes.margins(0)
        colour_bar(axes, self._scale, self._unit())


def overview(fields: Sequence[Field], is_line: bool) -> list[Panel]:
    """Choose the panels that show a whole run. Several species share them."""
    if is_line:
        return [field.views(field.spanning(6))[0][0] for field in fields]
    frames = fields[0].spanning(3)
    if len(fields) > 1:
        frames = frames[-2 if len(fields) < 4 else -1 :]
        return [field.views([frame])[0][0] for frame in frames for field in fields]
    *earlier, last = fields[0].views(frames)
    return [*(views[0] for views in earlier), *last]
