"""Observables against time, on the axes that suit them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fracfp.plots.style import legend, logarithmic

_ROUNDOFF = 1e-9  # values below this fraction of a curve's size are not drawn as if they were real
_FLAT = 1e-6  # a curve that changes by less than this fraction of its size is drawn as constant
# A logarithmic axis ends at this fraction of the peak, unless the curve ends below it.
_FAINT = 1e-6
_GONE = 1e-8  # the moments are not drawn once the mass is below this fraction of its largest value
_DIP = 1e-3  # a logarithmic axis may hide a negative value of up to this fraction of the peak
_WIDE = 30  # values that span this ratio are better shown on a logarithmic axis
_FEWEST_NODES = 8  # the fewest for a logarithmic time axis
# Time is logarithmic if half of all change happens within this fraction of the run.
_CROWDED = 1 / 20
# That axis may begin this much earlier than the deciding panels need, to suit the others.
_EARLIER = 1e-3
_SWINGS = 4  # a curve oscillates if its total variation is this many times its range
# The fraction of all change that may lie before the start of a logarithmic time axis.
_ONSET = 0.005


@dataclass(frozen=True)
class Curves:
    """The contents of one panel.

    Attributes:
        powers: Whether a tail or a power of t should go on a logarithmic axis.
        asked: Whether the user asked for these columns.
        scale: A size for the values, if they do not show it themselves, as a mean near 0 does not.
        errors: The estimated errors of the series, which are drawn as bands.
    """

    title: str
    series: dict[str, np.ndarray]
    powers: bool = False
    labelled: bool = True
    asked: bool = False
    scale: float = 0.0
    errors: dict[str, np.ndarray] = field(default_factory=dict)


def mass_error(observables: dict[str, np.ndarray]) -> float | None:
    """Return the relative drift of the mass over the run, or None if that is not constant."""
    flows = [v for n, v in observables.items() if n.startswith(("outflow_", "source", "removed"))]
    if "mass" not in observables or any(values.any() for values in flows):
        return None
    mass = observables["mass"]
    return float(np.ptp(mass) / max(abs(mass).max(), 1e-300))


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

    outflows = {name: values for name, values in family("outflow_").items() if values.any()}
    for name in (name for name in observables if name.startswith("removed")):
        outflows[name] = observables[name]
        total |= {f"outflow_{name}": total[name]} if name in total else {}
    masses = {suffix: observables[f"mass{suffix}"] for suffix in family("min")}  # of each species
    in_regions = {n: v for n, v in family("mass_").items() if f"_{n}" not in masses}
    if (mass := masses.get("")) is None:
        first = panel("Mass", "mass_", {suffix[1:]: values for suffix, values in masses.items()})
    elif mass_error(observables) is not None:
        first = Curves("", {})
    elif mass[0] > 0 and "source" not in observables and mass.max() <= mass[0] * (1 + _ROUNDOFF):
        bands = {name: error / mass[0] for name, error in family("mass", total).items()}
        first = Curves("Survival", {"": mass / mass[0]}, powers=True, labelled=False, errors=bands)
    else:
        first = panel("Mass", "mass", masses, labelled=False)

    def present(series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Hide a moment, such as "x" or "x_A", wherever its species has no mass to speak of."""
        own = {name: abs(masses[name[1:]]) for name in series}
        return {n: np.where(own[n] > _GONE * own[n].max(), v, np.nan) for n, v in series.items()}

    width = float(np.sqrt(abs(np.nan_to_num(list(family("var_x").values()))).max()))
    asked: dict[str, Any] = {"powers": True, "asked": True}
    panels = [
        panel("Outflow per unit of time", "flux_", **asked),
        panel("Mass in the region", "mass_", in_regions, **asked),
        panel("Average of u", "average_", **asked),
        panel("u at the probe", "probe_", **asked),
        panel("Integral", "integral_", **asked),
        Curves(
            "L2 error",
            family("error_l2" + "_" * (mass is None)),
            powers=True,
            labelled=mass is None,
            asked=True,
        ),
        first,
        panel("Displacement", "displacement_", present(family("displacement_")), powers=True),
        panel("Mean position", "mean_", present(family("mean_")), scale=width),
        panel("Variance", "var_", present(family("var_")), powers=True),
        panel("Outflow so far", "outflow_", outflows),
    ]
    return [curves for curves in panels if curves.series]


def common_start(t: np.ndarray, panels: list[Curves]) -> float:
    """Return the start of the logarithmic time axis that all panels share, or 0 for a linear axis.

    The panels that the user asked for and those with a tail decide. If there are none, all panels
    do. A curve that keeps oscillating needs a linear axis.
    """
    starts, deciding = [], []
    for curves in panels:
        values = np.array(list(curves.series.values()))
        size = max(float(abs(np.nan_to_num(values)).max()), curves.scale)
        if not np.nansum(abs(np.diff(values))) > _FLAT * size:
            continue
        starts.append(_onset(t, values))
        path, reach = np.nansum(abs(np.diff(values)), axis=1), np.ptp(np.nan_to_num(values), axis=1)
        if not starts[-1] and (path > _SWINGS * np.maximum(reach, _FLAT * size)).any():
            return 0.0
        growing = (values[:, -1] > _WIDE * abs(values[:, 0])).all() and not curves.asked
        if curves.powers and growing and len(t) > _FEWEST_NODES and len(panels) < 4:
            starts[-1] = starts[-1] or max(t[1], 1e-4 * t[-1])  # it may be a power of t
        if curves.asked or (curves.powers and _has_tail(values) and starts[-1]):
            deciding.append(starts[-1])
    wanted = [start for start in deciding or starts if start]
    if not wanted or 3 * len(wanted) < len(deciding or starts):
        return 0.0
    return max(min(filter(None, starts)), _EARLIER * min(wanted))


def draw_curves(axes: Axes, t: np.ndarray, curves: Curves, start: float) -> None:
    values, shown = np.array(list(curves.series.values())), t >= start
    styles = ["-", "--", "-.", ":"]
    for i, series in enumerate(values):
        axes.plot(t[shown], series[shown], styles[i % 4], marker="o" if len(t) == 1 else "")
    one = curves.labelled and len(values) == 1
    axes.set(title=curves.title + f": {next(iter(curves.series))}" * one, xlabel="t")
    scale_axes(axes, values[:, shown], curves, start)
    _draw_bands(axes, t, shown, curves)
    if curves.labelled and not one:
        legend(axes, list(curves.series))


def scale_axes(axes: Axes, values: np.ndarray, curves: Curves, start: float) -> None:
    """Choose linear or logarithmic axes for `values`, which has a row for each curve, padded with
    NaN.
    """
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    if start > 0:
        logarithmic(axes, "x")
    grows = start > 0 and 0 < low < high / _WIDE and not curves.asked
    if curves.powers and (grows or _has_tail(values)):
        least = max(min(_last(values).min(), _FAINT * high), _ROUNDOFF * high)
        bottom = low if grows else _last(values).min()
        axes.set_ylim(max(bottom, least) / 2, 2 * high)
        logarithmic(axes, "y")
    elif 0 <= high - low < _FLAT * (size := max(abs(high), curves.scale)):
        axes.set_ylim(high - 0.05 * size, high + 0.05 * size)


def _last(values: np.ndarray) -> np.ndarray:
    return np.array([np.append(0, row[np.isfinite(row)])[-1] for row in values])


def _has_tail(values: np.ndarray) -> bool:
    """Tell whether no curve is clearly negative, and at least one ends far below its peak."""
    peaks = np.nan_to_num(values).max(axis=1)
    positive = np.nan_to_num(values).min() > -_DIP * peaks.max()
    return bool(positive and (_last(values) < peaks / _WIDE).any())


def _draw_bands(axes: Axes, t: np.ndarray, shown: np.ndarray, curves: Curves) -> None:
    """Draw each curve's error as a band.

    The view widens for them by at most its own height each way.
    """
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
    """Return where a logarithmic time axis should start, or 0 if the change is not crowded near t =
    0.
    """
    path = np.nan_to_num(abs(np.diff(values)), posinf=0).sum(axis=0).cumsum()
    if (
        len(t) < _FEWEST_NODES
        or path[-1] == 0
        or t[1:][path >= 0.5 * path[-1]][0] > _CROWDED * t[-1]
    ):
        return 0.0
    return float(min(t[1:][path >= _ONSET * path[-1]][0], t[-1] / 100))
