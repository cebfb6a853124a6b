"""Observables against time, on the axes that suit them."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from fracfp.plots.style import legend, logarithmic


@dataclass(frozen=True)
class Curves:
    """One panel. With `powers`, a wide positive range goes on a logarithmic axis."""

    title: str
    series: dict[str, np.ndarray]
    powers: bool = False
    labelled: bool = True
    scale: float = 0.0  # of the values, where they do not show it themselves


def choose_curves(observables: dict[str, np.ndarray]) -> list[Curves]:
    def family(prefix: str) -> dict[str, np.ndarray]:
        names = [name for name in observables if name.startswith(prefix)]
        return {name.removeprefix(prefix): observables[name] for name in names}

    mass = observables["mass"]
    outflows = {name: values for name, values in family("outflow_").items() if values.any()}
    size = float(abs(mass).max(initial=1e-300))
    if not outflows and "source" not in observables:
        first = Curves("Relative mass error", {"": (mass - mass[0]) / size}, labelled=False)
    elif mass[0] > 0 and "source" not in observables and mass.max() <= mass[0] * (1 + 1e-9):
        first = Curves("Survival", {"": mass / mass[0]}, powers=True, labelled=False)
    else:
        first = Curves("Mass", {"": mass}, labelled=False)

    # The moments of a mass that has all but gone are round-off.
    def present(series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: np.where(abs(mass) > 1e-8 * size, v, np.nan) for name, v in series.items()}

    width = float(np.sqrt(abs(np.nan_to_num(observables["var_x"][0]))))
    panels = [
        first,
        Curves("Mean position", present(family("mean_")), scale=width),
        Curves("Variance", present(family("var_")), powers=True),
        Curves("Outflow so far", outflows),
        Curves("u at the probes", family("probe_"), powers=True),
        Curves("Integrals", family("integral_"), powers=True),
        Curves("L2 error", family("error_l2"), powers=True, labelled=False),
    ]
    return [panel for panel in panels if panel.series]


def draw_curves(axes: Axes, t: np.ndarray, curves: Curves) -> None:
    values = np.array(list(curves.series.values()))
    start = _onset(t, values)
    if (
        curves.powers
        and not start
        and len(t) > 8
        and (values[:, -1] > 30 * abs(values[:, 0])).all()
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
    if curves.powers and -1e-6 * high < low < high / 30 and (low > 0 or curves.title == "Survival"):
        if low < 1e-9 * high:
            axes.set_ylim(1e-9 * high, 2 * high)
        logarithmic(axes, "y")
    elif 0 <= high - low < 1e-6 * (size := max(abs(high), curves.scale)):  # flat but for round-off
        axes.set_ylim(high - 0.05 * size, high + 0.05 * size)
    if curves.labelled:
        legend(axes, list(curves.series))


def _onset(t: np.ndarray, values: np.ndarray) -> float:
    """Where a logarithmic time axis should start; 0 if the change is not crowded near t = 0."""
    path = np.nan_to_num(abs(np.diff(values)), posinf=0).sum(axis=0).cumsum()
    if len(t) < 8 or path[-1] == 0 or t[1:][path >= 0.5 * path[-1]][0] > t[-1] / 20:
        return 0.0
    return float(min(t[1:][path >= 0.005 * path[-1]][0], t[-1] / 100))
