"""The user's units and labels, and the words that a picture makes of them."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

# By the start of a column's name, the quantity whose unit it has, and the power of that unit.
_DERIVED = {
    "probe_": ("u", 1),
    "average_": ("u", 1),
    "mass_": ("mass", 1),
    "outflow_": ("mass", 1),
    "crossed_": ("mass", 1),
    "removed": ("mass", 1),
    "flux_": ("flux", 1),
    "mean_": ("x", 1),
    "displacement_": ("x", 1),
    "var_": ("x", 2),
    "cov_": ("x", 2),
}
SCALES = ("auto", "linear", "log")


@dataclass(frozen=True)
class Display:
    """How to show a run. The attributes are those of `Output`, and the mesh's `symmetry`."""

    units: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    scale: str = "auto"
    symmetry: str | None = None

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "Display":
        return cls(**summary.get("display", {}))

    def entries(self) -> dict[str, Any]:
        """Return the entry for a summary, or none if everything has its default."""
        defaults = asdict(Display())
        own = {name: value for name, value in asdict(self).items() if value != defaults[name]}
        return {"display": own} if own else {}

    def coordinate(self, axis: int) -> str:
        """Return the letter of an axis. Under a symmetry the first is r, and the second z."""
        return ("rz" if self.symmetry else "xyz")[axis]

    def unit(self, name: str) -> str:
        """Return the unit of a coordinate, of t, of u or of a column, or "" if none is known."""
        if name in self.units:
            return self.units[name]
        if name in ("x", "y", "z", "r"):
            return next((self.units[axis] for axis in "xryz" if axis in self.units), "")
        for start, (quantity, power) in _DERIVED.items():
            if name.startswith(start) and (unit := self.unit(quantity)):
                return (
                    unit
                    if power == 1
                    else f"{unit}²"
                    if re.fullmatch(r"\w+", unit)
                    else f"({unit})²"
                )
        return ""

    def label(self, name: str, default: str | None = None, like: str = "") -> str:
        """Return an axis label, such as "t (s)". Its unit is its own, or else that of `like`."""
        text = self.labels.get(name, name if default is None else default)
        unit = self.unit(name) or self.unit(like)
        return f"{text} ({unit})" if text and unit else text or unit

    def when(self, t: float) -> str:
        return f"t = {t:.3g} {self.unit('t')}".rstrip()
