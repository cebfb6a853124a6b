"""What the user has measured: curves in time, profiles in space, and films."""

import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fracfp.base.errors import InputError, require_finite, require_numbers
from fracfp.measured.images import Channel, checked_box, read_pixels

type Model = str | Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """Measured values against time, and what they are to be compared with.

    Attributes:
        t: The time of each value, in the run's unit. Replicates may repeat a time, in any order.
        values: The measured values, in the unit of the `model`.
        model: A formula of the run's columns, the parameters and t, such as "gain * mass". Or a
            function of one mapping, which holds all of those.
        errors: The standard error of each value, or one for all, if known.
        name: A title for the picture.
        set: Arguments of the fit's function that differ in this experiment. Each is a value, or a
            formula of the parameters, as in {"speed": "v1"}.
    """

    t: Any
    values: Any
    model: Model
    _: KW_ONLY
    errors: Any = None
    name: str = ""
    set: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (t := _array(self, "t")).ndim != 1 or not len(t):
            raise InputError("t", "must be a list with one number for each time")
        _check_values(self, t.shape, "time")
        if t.min() < 0:
            raise InputError("t", f"begins at {t.min():.6g}, and a run at 0; leave those out")

    def __repr__(self) -> str:
        return f"<fracfp.Curve: {len(self.t):,} points to t = {self.t.max():g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Values that were measured at several places, at one time.

    Attributes:
        points: A row of coordinates for each value, in units of length. In 1D a list will do.
        values: The measured values, in the unit of the `model`.
        time: When they were measured, in the run's unit.
        model: A formula of u or the species, x, y, z, t and the parameters. Or a function of one
            mapping, which holds all of those.
        errors: The standard error of each value, or one for all, if known.
        name: A title for the picture.
        set: As for a `Curve`.
    """

    points: Any
    values: Any
    time: float
    model: Model = "u"
    _: KW_ONLY
    errors: Any = None
    name: str = ""
    set: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (points := _array(self, "points")).ndim not in (1, 2) or not points.size:
            raise InputError("points", "must have a row of coordinates for each value")
        object.__setattr__(self, "points", points.reshape(len(points), -1))
        _check_values(self, points.shape[:1], "point")
        if require_finite("time", self.time) < 0:
            raise InputError("time", f"is {self.time:g}, and a run begins at 0")

    def __repr__(self) -> str:
        return f"<fracfp.Profile: {len(self.points):,} points at t = {self.time:g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Film:
    """A series of images. Pixels outside the mesh, and those that are NaN, are left out.

    Attributes:
        frames: A TIFF, PNG or .npy file with a page for each time; or an array by time, row and
            column. The first row is at the top of y. In 1D each frame is one row, and in 3D it may
            be a stack whose pages run up along z.
        times: The time of each frame, in the run's unit.
        lower, upper: The corners of the box that the pixels fill, in units of length.
        model: As for a `Profile`, such as "gain * u + offset".
        blur: The standard deviation of a Gaussian point spread, in units of length. It acts on u,
            which is 0 outside the mesh. A list gives one for each axis.
        channel: One colour or channel of the file, by its name or its number from 1.
        errors: The standard error of each pixel, or one for all, if known.
        name: A title for the picture.
        set: As for a `Curve`.
    """

    frames: Any
    times: Any
    lower: Any
    upper: Any
    model: Model = "u"
    _: KW_ONLY
    blur: Any = 0.0
    channel: Channel = None
    errors: Any = None
    name: str = ""
    set: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        def store(key: str, value: object) -> None:
            object.__setattr__(self, key, value)

        if isinstance(path := self.frames, str | os.PathLike):
            try:
                store("frames", read_pixels(Path(path), self.channel))
            except InputError as error:
                raise InputError("frames", f"{path}: {error}") from None
            store("name", self.name or Path(path).name)
        times, dim = np.array(require_numbers("times", self.times)), np.size(self.upper)
        if not len(times) or times.min() < 0:
            raise InputError("times", "must give each frame a time, from 0 on")
        frames = _array(self, "frames", gaps=True)
        if frames.ndim < dim + 1 and len(times) == 1:  # a single frame
            frames = frames[None]
        if frames.ndim == dim == 3:  # a single plane of a body
            frames = frames[:, None]
        if frames.ndim != dim + 1 or dim > 3 or not frames.size:
            reason = f"has the shape {frames.shape}; it needs an axis of time, and {dim} of space"
            raise InputError("frames", f"{reason} as upper has")
        if len(frames) != len(times):
            raise InputError("times", f"has {len(times)} times for {len(frames)} frames")
        blur = require_numbers("blur", self.blur)
        if len(blur) not in (1, dim) or (any(blur) and min(blur) <= 0):
            raise InputError("blur", "must be 0, a length, or a length above 0 for each axis")
        lower, upper = checked_box("", self.lower, self.upper, dim)
        if (blur > upper - lower).any() and frames.shape[1] > 1:
            raise InputError("blur", "is wider than the image; give it in the units of upper")
        for pair in (("frames", frames), ("times", times), ("lower", lower), ("upper", upper)):
            store(*pair)
        store("blur", np.resize(blur, dim))
        _check_rest(self, frames.shape, "pixel", ~np.isnan(frames))

    def __repr__(self) -> str:
        count, *shape = self.frames.shape
        return f"<fracfp.Film: {count} frames of {' x '.join(map(str, shape))} pixels>"


type Measurement = Curve | Profile | Film


def _array(measurement: Measurement, key: str, gaps: bool = False) -> np.ndarray:
    """Make an attribute an array of finite numbers, with NaN among them if it may have `gaps`."""
    try:
        given = getattr(measurement, key)
        array = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(key, "must be numbers") from None
    if (np.isinf(array) if gaps else ~np.isfinite(array)).any():
        raise InputError(key, "must be finite" + ", or NaN for a gap" * gaps)
    object.__setattr__(measurement, key, array)
    return array


def _check_values(measurement: Measurement, shape: tuple[int, ...], each: str) -> None:
    if _array(measurement, "values").shape != shape:
        raise InputError("values", f"must be a list with one number for each {each}")
    _check_rest(measurement, shape, each, np.full(shape, True))


def _check_rest(measurement: Measurement, shape: tuple[int, ...], each: str, used: Any) -> None:
    if not (isinstance(measurement.model, str) or callable(measurement.model)):
        raise InputError("model", 'must be a formula, such as "gain * u", or a function')
    if not isinstance(measurement.set, Mapping):
        raise InputError("set", 'must map arguments to values, as in {"speed": "v1"}')
    if measurement.errors is not None:
        errors = _array(measurement, "errors", gaps=True)
        if errors.ndim and errors.size != used.size:
            raise InputError("errors", f"must be a list with one number for each {each}")
        errors = errors.reshape(shape) if errors.ndim else np.broadcast_to(errors, shape)
        if not (errors[used] > 0).all():
            raise InputError("errors", "must be finite and greater than 0")
        object.__setattr__(measurement, "errors", errors)
