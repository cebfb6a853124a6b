"""What a run in memory and a run on disk both answer: values, tables, pictures and a short view."""

from abc import ABC, abstractmethod
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from fracfp.base.environment import optional
from fracfp.base.errors import InputError
from fracfp.base.settings import setting
from fracfp.base.text import html_table, listed, with_error
from fracfp.results.display import Display

if TYPE_CHECKING:
    from fracfp.results.stored import Stored

_SHOWN = 24  # the most columns in a notebook's view


class Viewable(ABC):
    """The methods that `Result` and `Stored` share. Those of a `Result` are collective."""

    observables: dict[str, np.ndarray]

    def at(self, points: Any, t: Any = None) -> Any:
        """Return u at the points, or NaN outside the mesh. With species, return a mapping.

        Args:
            points: Coordinates along the last axis, in units of length: one point, or an array of
                them, whose other axes the result has. The tuple that `numpy.meshgrid` returns will
                do too, and so will plain numbers in 1D.
            t: A time, or a list of times, which then make the first axis. The default is the last
                frame. Between frames u is interpolated, with a warning if they are too far apart.
        """
        dim = self._dimension()
        if (
            isinstance(points, tuple)
            and [np.ndim(own) for own in points] == [dim] * dim
            and dim > 1
        ):
            points = np.stack(points, axis=-1)
        x, times = _numbers("points", points), None if t is None else _numbers("t", t)
        x = x[..., None] if dim == 1 and (x.ndim < 2 or x.shape[-1] != 1) else x
        if x.shape[-1:] != (dim,):
            reason = f"has the shape {x.shape}; its last axis must hold the {dim} coordinates"
            raise InputError("points", reason)
        found = self._values(x.reshape(-1, dim), None if times is None else times.ravel())
        shape = (() if times is None else times.shape) + x.shape[:-1]
        values = {name: own.reshape(shape)[()] for name, own in found.items()}
        return values if "species" in self._summary() else values["u"]

    def to_pandas(self) -> Any:
        """Return the observables as a DataFrame, with t for its index. It needs pandas."""
        return optional("pandas").DataFrame(self.observables).set_index("t")

    def to_xarray(self) -> Any:
        """Return a Dataset with the observables against t, and the frames. It needs xarray.

        The frames are by `time` and `point`, with the coordinates x, y and z; in 1D, by `time` and
        x. Each array has its `units`, if the run was given them.
        """
        stored, display = self._stored(), Display.of(self._summary())
        data = optional("xarray").Dataset.from_dataframe(self.to_pandas())
        like = {"time": "t"} | dict.fromkeys(fields := stored._named_fields(), "u")
        if len(stored.times):
            is_line = stored.points.shape[1] == 1
            along, order = ("x", stored._line_order()) if is_line else ("point", slice(None))
            data.coords["time"] = stored.times
            for axis, x in zip("xyz", stored.points[order].T, strict=False):
                data.coords[axis] = along, x
            for name, frames in fields.items():
                data[name] = ("time", along), frames[:, order]
        for name, array in data.variables.items():
            if unit := display.unit(name) or display.unit(like.get(name, "")):
                array.attrs["units"] = unit
        return data

    def plot(
        self, panel: str | None = None, *, ax: Any = None, t: Any = None, scale: str | None = None
    ) -> Any:
        """Draw the report or one panel, and return the Matplotlib figure.

        Args:
            panel: "u" or a species; a column, such as "mass"; or a family of columns, such as
                "probe". In 3D, "u_x", "u_y" and "u_z" are slices, and "u_surface" is the body.
            ax: Your own axes, into which to draw that panel.
            t: The time to show, or a list of times. The nearest frames are taken.
            scale: "linear" or "log", for the colours that all frames share.
        """
        # The pictures are built on the results, and Matplotlib is slow to import.
        report, sheets = (import_module(f"fracfp.plots.{name}") for name in ("report", "sheets"))
        times = None if t is None else _numbers("t", t).ravel()
        return sheets.drawn(report.run_picture(self._stored(), times, scale), panel, ax)

    def __repr__(self) -> str:
        columns = listed(name for name in self.observables if name != "t")
        return f"<fracfp.{type(self).__name__}: {self._headline()}; columns {columns}>"

    def _repr_html_(self) -> str:
        summary, rows = self._summary(), []
        for name, values in self.observables.items():
            if name != "t" and len(values):
                parts = summary.get("errors", {}).get(name, {"time": None}).values()
                known = [e for e in parts if e is not None] if summary.get("steady") else parts
                error = np.nan if None in known or not known else sum(known)
                rows.append([name, with_error(values[-1], error), Display.of(summary).unit(name)])
        title = f"{type(self).__name__}: {self._headline()}"
        notes = [f"{len(rows) - _SHOWN} more columns"] * (len(rows) > _SHOWN)
        notes += summary.get("warnings", [])
        return html_table(title, ["column", "at the end", ""], rows[:_SHOWN], notes)

    def _headline(self) -> str:
        summary, t = self._summary(), self.observables.get("t", np.zeros(0))
        reached = f"{len(t) - 1:,} steps to t = {t[-1]:g}" if len(t) else "no steps yet"
        words = ["steady state" if summary.get("steady") else reached]
        words += [f"{summary['unknowns']:,} unknowns"] if "unknowns" in summary else []
        words += [status] if (status := summary.get("status", "done")) != "done" else []
        count = len(summary.get("warnings", ()))
        return ", ".join(words + [f"{count} warning{'s' * (count > 1)}"] * bool(count))

    @abstractmethod
    def _summary(self) -> dict[str, Any]: ...

    @abstractmethod
    def _stored(self) -> "Stored":
        """Return the whole run as arrays."""

    @abstractmethod
    def _dimension(self) -> int: ...

    @abstractmethod
    def _values(self, points: np.ndarray, t: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return each species' values at the points, with a row for each time."""


def no_frames() -> InputError:
    return InputError("", f"the run has no frames; raise {setting('output.frames')}, and run again")


def least_exponent(alpha: Any) -> float:
    """Return the least number in a summary's `alpha`, which may be a list or a mapping."""
    if isinstance(alpha, dict | list | tuple):
        return min(map(least_exponent, alpha.values() if isinstance(alpha, dict) else alpha))
    return float(alpha)


def _numbers(key: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(key, "must be numbers") from None
    if not np.isfinite(array).all():
        raise InputError(key, "must be finite")
    return array
