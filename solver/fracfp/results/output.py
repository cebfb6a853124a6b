"""The user's choice of what a run records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fracfp.base.errors import (
    InputError,
    require_choice,
    require_finite,
    require_numbers,
    require_whole,
    suggest,
)
from fracfp.base.settings import either
from fracfp.model.boundary import Coefficient
from fracfp.results.display import SCALES, Display
from fracfp.time.grids import BESIDE

MOST_FRAMES = 100_000


@dataclass(frozen=True, kw_only=True)
class Output:
    """Observables beyond the standard ones, and the frames to keep.

    Attributes:
        frames: How many fields to save, the last at the end.
        spacing: "even", from t = 0; or "log", over the six decades before the end.
        times: The times of the fields, in place of `frames`.
        probes: Points by name. Each adds the column probe_NAME.
        integrals: Formulas, or functions of UFL's (u, x, t), by name. Each adds the column
            integral_NAME.
        exact: The exact solution. It adds the column error_l2.
        checkpoint_seconds: The wall time between checkpoints, in seconds.
        fluxes: Entries of the boundary. Each adds flux_NAME, its outflow per unit of time. A
            membrane also adds crossed_NAME, the net mass that has passed so far.
        averages: Weights by name. Each adds average_NAME, the mean of u under that weight.
        masses: Regions. Each adds mass_NAME, the mass within it.
        units: For pictures, the unit of "x", "t", "u", "mass", a species or a column, as in
            {"x": "µm", "t": "s"}. They change no number.
        labels: For pictures, the words for those same names, and for the "title".
        scale: "linear" or "log", for the colours that all frames share; or "auto".
        report: Whether a run with a folder draws report.png there.
    """

    frames: int = 20
    spacing: str = "even"
    times: Sequence[float] | None = None
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    integrals: Mapping[str, Coefficient] = field(default_factory=dict)
    exact: Coefficient = None
    checkpoint_seconds: float = 600.0
    fluxes: Sequence[str] = ()
    averages: Mapping[str, Coefficient] = field(default_factory=dict)
    masses: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    scale: str = "auto"
    report: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "frames", require_whole("frames", self.frames, 0, MOST_FRAMES))
        require_choice("spacing", self.spacing, ["even", "log"])
        if require_finite("checkpoint_seconds", self.checkpoint_seconds) < 0:
            raise InputError("checkpoint_seconds", f"is negative: {self.checkpoint_seconds}")
        probes = {name: require_numbers(f"probes.{name}", x) for name, x in self.probes.items()}
        object.__setattr__(self, "probes", probes)
        for key, what in (("fluxes", 'walls, such as ["xmax"]'), ("masses", "regions")):
            names = given if isinstance(given := getattr(self, key), list | tuple) else [given]
            if not all(isinstance(name, str | int) for name in names):
                raise InputError(key, f"must be names of {what}; got {names!r}")
            object.__setattr__(self, key, tuple(map(str, names)))
        if not isinstance(self.averages, Mapping):
            raise InputError("averages", f"must map names to weights, got {self.averages!r}")
        if not isinstance(self.report, bool | np.bool_):
            raise InputError("report", f"must be True or False, got {self.report!r}")
        require_choice("scale", self.scale, SCALES)
        for key, example in (("units", "s"), ("labels", "Time")):
            texts = getattr(self, key)
            if not isinstance(texts, Mapping) or not all(
                isinstance(x, str) for x in texts.values()
            ):
                example = either(f'{{ t = "{example}" }}', f'{{"t": "{example}"}}')
                raise InputError(key, f"must map names to texts, as in {example}")

    def frame_times(self, end: float) -> list[float]:
        """Return the times of the frames in a run that has this `end`."""
        if self.times is not None:
            return times_within(self.times, end)
        if self.spacing == "log":
            return (end * np.logspace(0, -6, self.frames))[::-1].tolist()
        return [end] if self.frames == 1 else np.linspace(0, end, self.frames).tolist()


def display_of(output: Output, symmetry: str | None) -> Display:
    return Display(dict(output.units), dict(output.labels), output.scale, symmetry)


def require_known_labels(output: Output, columns: Sequence[str], species: Sequence[str]) -> None:
    """Refuse a unit or a label that no picture would ever use."""
    families = [name.split("_")[0] for name in columns]
    known = dict.fromkeys(
        [
            *"xyzru",
            "title",
            "measured",
            "survival",
            "masses",
            *filter(None, species),
            *families,
            *columns,
        ]
    )
    for key, texts in (("units", output.units), ("labels", output.labels)):
        for name in (name for name in texts if name not in known):
            raise InputError(f"{key}.{name}", f"names nothing in this run {suggest(name, known)}")


def times_within(times: Sequence[float], end: float) -> list[float]:
    """Sort and check output times.

    One that differs from the end only by round-off becomes the end.
    """
    given = require_numbers("times", times)
    ordered = sorted({end if abs(t - end) <= BESIDE * end else t for t in given})
    if outside := [t for t in ordered if not 0 <= t <= end]:
        raise InputError("times", f"{outside[0]:.15g} is outside the run; keep within 0 to {end:g}")
    return ordered
