"""The user's choice of what a run records."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fracfp.base.errors import (
    InputError,
    require_choice,
    require_finite,
    require_numbers,
    require_whole,
)
from fracfp.model.boundary import Coefficient
from fracfp.time.grids import BESIDE

MOST_FRAMES = 100_000


@dataclass(frozen=True, kw_only=True)
class Output:
    """Observables beyond the standard ones, and what to save when a run has a folder.

    Attributes:
        frames: How many fields to save, the last at the end.
        spacing: "even", from t = 0; or "log", over the six decades before the end.
        times: The times of the fields, in place of `frames`.
        probes: Points by name. Each adds the column probe_NAME.
        integrals: Functions of UFL's (u, x, t) by name. Each adds the column integral_NAME.
        exact: The exact solution. It adds the column error_l2.
        checkpoint_seconds: The wall time between checkpoints.
        fluxes: Entries of the boundary. Each adds flux_NAME, its outflow per unit of time. A
            membrane also adds crossed_NAME, the net mass that has passed so far.
        averages: Weights by name. Each adds average_NAME, the mean of u under that weight.
        masses: Regions. Each adds mass_NAME, the mass within it.
    """

    frames: int = 20
    spacing: str = "even"
    times: Sequence[float] | None = None
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    integrals: Mapping[str, Callable] = field(default_factory=dict)
    exact: Coefficient = None
    checkpoint_seconds: float = 600.0
    fluxes: Sequence[str] = ()
    averages: Mapping[str, Coefficient] = field(default_factory=dict)
    masses: Sequence[str] = ()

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

    def frame_times(self, end: float) -> list[float]:
        if self.times is not None:
            return times_within(self.times, end)
        if self.spacing == "log":
            return (end * np.logspace(0, -6, self.frames))[::-1].tolist()
        return [end] if self.frames == 1 else np.linspace(0, end, self.frames).tolist()


def times_within(times: Sequence[float], end: float) -> list[float]:
    """Sort and check output times.

    One that differs from the end only by round-off becomes the end.
    """
    given = require_numbers("times", times)
    ordered = sorted({end if abs(t - end) <= BESIDE * end else t for t in given})
    if outside := [t for t in ordered if not 0 <= t <= end]:
        raise InputError("times", f"{outside[0]:.15g} is outside the run; keep within 0 to {end:g}")
    return ordered
