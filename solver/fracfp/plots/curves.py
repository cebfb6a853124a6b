"""Observables against time, on the axes that suit them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fracfp.plots.style import legend, logarithmic

_ROUNDOFF = (
    1e-9  # of a curve's size: changes and values below this are not drawn as if they were real
)
_FLAT = 1e-6  # of a curve's size: less change than this is drawn as none
_GONE = 1e-8  # of the greatest mass: the moments of less are round-off
_WIDE = 30  # the ratio of values from which a logarithmic axis shows more
_FEWEST_NODES = 8  # for a logarithmic time axis
_CROWDED = 1 / 20  # of the run: if half of all change comes before this, time is logarithmic
_ONSET = 0.005  # of all change, which may lie before the start of that axis


@dataclass(frozen=True)
class Curves:
    """One panel. With `powers`, a wide positive range goes on a logarithmic axis."""

    title: str
    series: dict[str, np.ndarray]
    powers: bool = False
    labelled: bool = True
    scale: float = 0.0  # of the values, where they do not show it themselves
    errors: dict[str, np.ndarray] = field(default_factory=dict)  # drawn as bands


def choose_curves(
    observables: dict[str, np.ndarray], errors: dict[str, np.ndarray]
) -> list[Curves]:
    def family(prefix: str, columns: dict[str, np.ndarray] = observables) -> dict[str, np.ndarray]:
        return {n.removeprefix(prefix): v for n, v in columns.items() if n.startswith(prefix)}

    total = {
        name: np.nansum([errors[f"{name}.time"], errors[f"{name}.space"]], axis=0)
        for name in observables
        if len(errors.get(f"{name}.time", ())) == len(observables["t"])
    }

    def panel(title: str, prefix: str, series: dict | None = None, **style: Any) -> Curves:
        series = family(prefix) if series is None else series
        return Curves(title, series, errors=family(prefix, total), **style)

    mass = observables["mass"]
    outflows = {name: values for name, values in family("outflow_").items() if values.any()}
    outflows |= family("removed") and {"removed": observables["removed"]}
    total |= {"outflow_removed": total["removed"]} if "removed" in total else {}
    size = float(abs(mass).max(initial=1e-300))
    if not outflows and "source" not in observables:
        first = Curves("Relative mass error", {"": (mass - mass[0]) / size}, labelled=False)
    elif mass[0] > 0 and "source" not in observables and mass.max() <= mass[0] * (1 + _ROUNDOFF):
        bands = {name: error / mass[0] for name, error in family("mass", total).items()}
        first = Curves("Survival", {"": mass / mass[0]}, powers=True, labelled=False, errors=bands)
    else:
        first = panel("Mass", "mass", labelled=False)

    def present(series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: np.where(abs(mass) > _GONE * size, v, np.nan) for name, v in series.items()}

    width = float(np.sqrt(abs(np.nan_to_num(observables["var_x"][0]))))
    panels = [
        first,
        panel("Mean position", "mean_", present(family("mean_")), scale=width),
        panel("Displacement", "displacement_", present(family("displacement_")), powers=True),
        panel("Variance", "var_", present(family("var_")), powers=True),
        panel("Outflow so far", "outflow_", outflows),
        panel("Outflow per unit of time", "flux_", powers=True),
        panel("Averages of u", "average_", powers=True),
        panel("u at the probes", "probe_", powers=True),
        panel("Integrals", "integral_", powers=True),
        Curves("L2 error", family("error_l2"), powers=True, labelled=False),
    ]
    return [curves for curves in panels if curves.series]


def draw_curves(axes: Axes, t: np.ndarray, curves: Curves) -> None:
    values = np.array(list(curves.series.values()))
    start = _onset(t, values)
    if (
        curves.powers
        and not start
        and len(t) > _FEWEST_NODES
        and (values[:, -1] > _WIDE * abs(values[:, 0])).all()
    ):
        start = max(t[1], 1e-4 * t[-1])  # growth from next to nothing may be a power of t
    shown = t >= start
    styles = ["-", "--", "-.", ":"]
    for i, series in enumerate(values):
        axes.plot(t[shown], series[shown], styles[i % 4], marker="o" if len(t) == 1 else "")
    axes.set(title=curves.title, xlabel="t")
    finite = values[:, shown][np.isfinite(values[:, shown])]
    low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    if start > 0:
        logarithmic(axes, "x")
    if (
        curves.powers
        and -_FLAT * high < low < high / _WIDE
        and (low > 0 or curves.title == "Survival")
    ):
        if low < _ROUNDOFF * high:
            axes.set_ylim(_ROUNDOFF * high, 2 * high)
        logarithmic(axes, "y")
    elif 0 <= high - low < _FLAT * (size := max(abs(high), curves.scale)):
        axes.set_ylim(high - 0.05 * size, high + 0.05 * size)
    _draw_bands(axes, t, shown, curves)
    if curves.labelled:
        legend(axes, list(curves.series))


def _draw_bands(axes: Axes, t: np.ndarray, shown: np.ndarray, curves: Curves) -> None:
    """Each curve's error. The view widens for them by at most its own height each way."""
    scale, view = axes.yaxis.get_transform(), np.array(axes.get_ylim())
    low, high = scale.transform(view)
    limits = scale.inverted().transform(np.array([2 * low - high, 2 * high - low]))
    for line, (name, values) in zip(axes.get_lines(), curves.series.items(), strict=True):
        if name in curves.errors and len(t) > 1:
            band = (values + np.outer([-1, 1], curves.errors[name]))[:, shown]
            axes.fill_between(
                t[shown], *band.clip(*limits), color=line.get_color(), alpha=0.2, lw=0
            )
            ends = band[np.isfinite(band) & (band > limits[0]) & (band < limits[1])]
            view = np.array([ends.min(initial=view[0]), ends.max(initial=view[1])])
    axes.set_ylim(*view)


def _onset(t: np.ndarray, values: np.ndarray) -> float:
    """Where a logarithmic time axis should start; 0 if the change is not crowded near t = 0."""
    path = np.nan_to_num(abs(np.diff(values)), posinf=0).sum(axis=0).cumsum()
    if (
        len(t) < _FEWEST_NODES
        or path[-1] == 0
        or t[1:][path >= 0.5 * path[-1]][0] > _CROWDED * t[-1]
    ):
        return 0.0
    return float(min(t[1:][path >= _ONSET * path[-1]][0], t[-1] / 100))
