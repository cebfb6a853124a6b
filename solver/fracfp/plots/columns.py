"""Grouping a run's columns into panels, and choosing those that tell something."""

from dataclasses import replace
from typing import Any

import numpy as np

from fracfp.plots.curves import ROUNDOFF, Curves

type Table = dict[str, np.ndarray]

MOMENTS = ("displacement", "mean", "var")
_GONE = 1e-8  # the moments are not drawn once the mass is below this fraction of its largest value
# A curve that nobody asked for is left out if it changes by less than this fraction of its size.
_STILL = 1e-3


def all_curves(observables: Table, errors: Table) -> list[Curves]:
    """Return a panel for each family of columns that the run has."""
    total = _totals(observables, errors)

    def family(prefix: str) -> dict[str, str]:
        return {name.removeprefix(prefix): name for name in observables if name.startswith(prefix)}

    def panel(name: str, title: str, columns: dict | None = None, **style: Any) -> Curves:
        columns = family(f"{name}_") if columns is None else columns
        series = {label: observables[column] for label, column in columns.items()}
        bands = {label: total[column] for label, column in columns.items() if column in total}
        return Curves(name, title, series, columns, errors=bands, **style)

    masses = {suffix[1:]: f"mass{suffix}" for suffix in family("min")}  # that of each species
    in_regions = {n: column for n, column in family("mass_").items() if n not in masses}
    outflows = {n: column for n, column in family("outflow_").items() if observables[column].any()}
    outflows |= {column: column for column in family("removed").values()}
    first, mass = panel("mass", "Mass", masses), observables.get("mass")
    if (
        mass is not None
        and "source" not in observables
        and 0 < mass.max() <= mass[0] * (1 + ROUNDOFF)
    ):
        bands = {label: error / mass[0] for label, error in first.errors.items()}
        first = Curves("survival", "Survival", {"": mass / mass[0]}, {}, powers=True, errors=bands)

    def moment(name: str, title: str, **style: Any) -> Curves:
        """Hide a moment, such as "x" or "x_A", wherever its species has no mass to speak of."""
        curves = panel(name, title, **style)
        own = {label: abs(observables[masses[label[2:]]]) for label in curves.series}
        seen = {n: np.where(m > _GONE * m.max(), curves.series[n], np.nan) for n, m in own.items()}
        return replace(curves, series=seen)

    variances = [observables[column] for column in family("var_").values()]
    width = float(np.sqrt(abs(np.nan_to_num(variances)).max(initial=0)))
    asked: dict[str, Any] = {"powers": True, "asked": True}
    errors_l2 = {n.lstrip("_"): column for n, column in family("error_l2").items()}
    panels = [
        panel("flux", "Flux" if family("crossed_") else "Outflow per unit of time", **asked),
        panel("masses", "Mass in the region", in_regions, **asked),
        panel("average", "Average of u", **asked),
        panel("probe", "u at the probe", **asked),
        panel("integral", "Integral", **asked),
        replace(panel("error", "L2 error", errors_l2, **asked), errors={}),
        first,
        moment("displacement", "Displacement", powers=True, scale=width),
        moment("mean", "Mean position", scale=width),
        moment("var", "Variance", powers=True),
        panel("outflow", "Outflow so far", outflows),
    ]
    return [curves for curves in panels if curves.series]


def telling(panels: list[Curves], alone: bool) -> list[Curves]:
    """Choose the panels that were asked for and those that move; moments only if none was asked.

    If they are to stand `alone`, at least one is chosen.
    """
    any_asked = any(curves.asked for curves in panels)
    chosen = [
        curves
        for curves in panels
        if curves.asked or (moves(curves, _STILL) and not (any_asked and curves.name in MOMENTS))
    ]
    return chosen or panels[: int(alone)]


def each_column(observables: Table, errors: Table, panels: list[Curves]) -> list[Curves]:
    """Return a panel for each column by itself, in the style of its family."""
    total = _totals(observables, errors)
    found = {
        name: Curves(
            name, name, {"": values}, {"": name}, errors={"": total[name]} if name in total else {}
        )
        for name, values in observables.items()
        if name != "t"
    }
    for curves in panels:
        for label, name in curves.columns.items():
            own = {"series": {label: curves.series[label]}, "columns": {label: name}}
            found[name] = replace(curves, name=name, **own)  # type: ignore[arg-type]
    return list(found.values())


def moves(curves: Curves, fraction: float) -> bool:
    """Tell whether any of the series changes by this fraction of its size."""
    for values in curves.series.values():
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values) > fraction * abs(values).max(initial=curves.scale):
            return True
    return False


def _totals(observables: Table, errors: Table) -> Table:
    """Add up each column's errors in time and in space."""
    return {
        name: np.nansum([errors[f"{name}.time"], errors[f"{name}.space"]], axis=0)
        for name in observables
        if len(errors.get(f"{name}.time", ())) == len(observables["t"])
    }
