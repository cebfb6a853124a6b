"""Pictures of u: profiles in 1D, colour maps in 2D and on surfaces, and slices and bodies in 3D."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.tri import Triangulation

from fracfp.plots.slices import Slice, outer_faces, simplices
from fracfp.plots.style import legend, spread
from fracfp.results.loading import Stored, named_fields

type Panel = Callable[[Figure, SubplotSpec], None]

_SOLIDS = ("tetrahedron", "hexahedron")
# The most frames, and the most points, that are compared to choose the frames to show.
_COMPARED = 200, 20_000
_CAMERA = 24, -56  # degrees of elevation and azimuth, for every frame
# The direction of the light and the ambient level, which bring out a body's edges.
_LIGHT, _AMBIENT = np.array([0.3, -0.5, 0.81]), 0.7


def overview(stored: Stored) -> list[Panel]:
    """The panels that show a whole run. Several species share them."""
    if not len(stored.times):
        return []
    species = _each_species(stored)
    if stored.cell_type == "interval":
        return [partial(_profiles, own, _spanning(own, 6)) for own in species]
    if len(species) > 1:
        frames = _spanning(species[0], 3)[-2 if len(species) < 4 else -1 :].tolist()
        return [_views(own, frame)[0] for frame in frames for own in species]
    *earlier, last = _spanning(own := species[0], 3).tolist()
    return [*(_views(own, frame)[0] for frame in earlier), *_views(own, last)]


def moment(stored: Stored, frame: int) -> list[Panel]:
    """The panels that show one frame."""
    views = [_views(own, frame) for own in _each_species(stored)]
    return views[0] if len(views) == 1 else [own[0] for own in views]


@dataclass(frozen=True, eq=False)
class _Species(Stored):
    """A run with the `fields` of one species alone."""

    name: str = "u"


def _each_species(stored: Stored) -> list[_Species]:
    fields = named_fields(stored).items()
    return [_Species(**vars(replace(stored, fields=u)), name=name) for name, u in fields]


def _views(stored: _Species, frame: int) -> list[Panel]:
    """The panels that show one species in one frame, with the most telling one first."""
    if stored.cell_type == "interval":
        return [partial(_profiles, stored, np.array([frame]))]
    if stored.cell_type in _SOLIDS:
        slices = [partial(_slice, stored, frame, axis) for axis in (2, 1, 0)]
        return [*slices, partial(_surface, stored, frame)]
    return [partial(_surface if stored.points.shape[1] == 3 else _map, stored, frame)]


def _spanning(stored: Stored, count: int) -> np.ndarray:
    """Choose the first and the last frame, and others that divide the change of u's
    shape evenly.
    """
    frames, points = (
        spread(len(stored.times), _COMPARED[0]),
        spread(len(stored.points), _COMPARED[1]),
    )
    if len(frames) <= count:
        return frames
    shapes = np.array([stored.fields[frame][points] for frame in frames])
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    path = np.append(0, np.linalg.norm(np.diff(shapes, axis=0), axis=1).cumsum())
    chosen = [0, len(frames) - 1]
    while len(chosen) < count:  # the frame number counts a little, in case the shape is constant
        place = path + 0.02 * np.linspace(0, 1, len(frames))
        chosen.append(int(abs(place[:, None] - place[chosen]).min(axis=1).argmax()))
    return frames[np.sort(chosen)]


def _when(stored: Stored, frame: int) -> str:
    return "steady state" if stored.summary.get("steady") else f"t = {stored.times[frame]:.3g}"


def _profiles(stored: _Species, frames: np.ndarray, figure: Figure, place: SubplotSpec) -> None:
    axes, x = figure.add_subplot(place), stored.points[:, 0]
    centres = np.zeros(len(x))  # these put the two sides of a jump in order
    centres[stored.cells] = x[stored.cells].mean(axis=1, keepdims=True)
    order = np.lexsort([centres, x])
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.85, len(frames)))
    for frame, colour in zip(frames, colours, strict=True):
        axes.plot(stored.points[order, 0], stored.fields[frame][order], color=colour)
    peaks = np.array([stored.fields[frame].max() for frame in frames])
    if peaks.max() > 4 * np.median(peaks) > 0:  # a spike would flatten all the other profiles
        top = 1.1 * peaks[peaks <= 4 * np.median(peaks)].max()
        axes.set_ylim(min(-0.04 * top, stored.fields[frames[-1]].min()), top)
    elif np.ptp(stored.fields[frames]) < 1e-6 * (
        level := abs(peaks).max()
    ):  # flat but for round-off
        axes.set_ylim(peaks[0] - 0.05 * level, peaks[0] + 0.05 * level)
    seen = stored.points[(abs(stored.fields[frames]) > 1e-3 * abs(peaks).min()).any(axis=0), 0]
    if len(frames) > 1 and len(seen) > 1 and np.ptp(seen) < np.ptp(stored.points) / 2:
        axes.set_xlim(seen.min(), seen.max())
    axes.set(title=stored.name, xlabel="x")
    legend(axes, [_when(stored, frame) for frame in frames])


def _map(stored: _Species, frame: int, figure: Figure, place: SubplotSpec) -> None:
    axes, u = figure.add_subplot(place), stored.fields[frame]
    _shade(axes, stored.points, simplices(stored, stored.cells), u, _colours(u))
    axes.set(title=f"{stored.name}, {_when(stored, frame)}", xlabel="x", ylabel="y")


def _slice(stored: _Species, frame: int, axis: int, figure: Figure, place: SubplotSpec) -> None:
    """Draw the slice through the centre of mass that is normal to this axis."""
    axes, u, along = figure.add_subplot(place), stored.fields[frame], stored.points[:, axis]
    level, extent = np.average(along, weights=abs(u) + 1e-300), np.ptp(along)
    level = round(level, 3 - int(np.ceil(np.log10(extent)))) + 0.0
    cut = Slice(stored, axis, level)
    if len(cut.triangles):  # the plane may pass between separate pieces
        _shade(axes, cut.points, cut.triangles, cut.of(u), _colours(u))
    title = f"{stored.name} on {'xyz'[axis]} = {level:g}, {_when(stored, frame)}"
    axes.set(title=title, xlabel="xyz"[cut.axes[0]], ylabel="xyz"[cut.axes[1]])


def _surface(stored: _Species, frame: int, figure: Figure, place: SubplotSpec) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    axes = figure.add_subplot(place, projection="3d")
    u, x = stored.fields[frame], stored.points
    colours = _colours(u)
    corners = outer_faces(stored) if stored.cell_type in _SOLIDS else stored.cells
    faces, ends = colours.to_rgba(u[corners].mean(axis=1)), x[corners]
    normals = np.cross(ends[:, 1] - ends[:, 0], ends[:, 2] - ends[:, 0])
    lit = abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
    faces[:, :3] *= _AMBIENT + (1 - _AMBIENT) * lit[:, None]
    axes.add_collection3d(
        Poly3DCollection(ends, facecolors=faces, edgecolors=faces, lw=0.3, rasterized=True)
    )
    axes.view_init(*_CAMERA)
    axes.set_box_aspect(np.maximum(np.ptp(x, axis=0), 0.1 * np.ptp(x)))
    axes.locator_params(nbins=3)
    axes.set(title=f"{stored.name}, {_when(stored, frame)}", xlabel="x", ylabel="y", zlabel="z")
    figure.colorbar(colours, ax=axes, fraction=0.04, pad=0.16)


def _colours(u: np.ndarray) -> ScalarMappable:
    low, high = float(u.min()), float(u.max())
    if low < -0.25 * abs(high):
        return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    if high - low <= 1e-6 * abs(high):  # flat but for round-off
        low, high = 0.0, 2 * high or 1.0
    return ScalarMappable(Normalize(low, high), "viridis")


def _shade(
    axes: Axes, points: np.ndarray, triangles: np.ndarray, u: np.ndarray, colours: ScalarMappable
) -> None:
    mesh = Triangulation(points[:, 0], points[:, 1], triangles)
    axes.tripcolor(mesh, u, shading="gouraud", cmap=colours.cmap, rasterized=True).set_norm(
        colours.norm
    )
    width, height = np.ptp(points, axis=0)
    axes.set_aspect("equal" if 1 / 8 < width / height < 8 else "auto")
    axes.margins(0)
    left, bottom, wide, high = axes.get_position(original=True).bounds
    axes.set_position((left, bottom, 0.84 * wide, high))  # room for the colour bar
    axes.figure.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
