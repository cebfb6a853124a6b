"""Plots of errors: against time, and against resolution."""

from pathlib import Path

import numpy as np

from fracfp.plots.style import legend, logarithmic, panels


def draw_error_histories(
    curves: dict[str, tuple[np.ndarray, np.ndarray]], title: str, path: Path
) -> None:
    with panels(2, title) as (figure, places):
        for place, scales in zip(places, ("y", "xy"), strict=True):
            axes = figure.add_subplot(place)
            for t, errors in curves.values():
                axes.plot(t, errors)
            axes.set(xlabel="t", ylabel="L2 error")
            logarithmic(axes, scales)
        legend(figure.axes[0], list(curves))
        figure.savefig(path)


def draw_rates(
    size: np.ndarray,
    label: str,
    errors: dict[str, np.ndarray],
    slope: float,
    order: int,
    path: Path,
) -> None:
    """Errors against `size`, beside the line of the expected `order`, which has this `slope`."""
    with panels(1) as (figure, [place]):
        axes = figure.add_subplot(place)
        for values, marker in zip(errors.values(), "os^", strict=False):
            axes.plot(size, np.maximum(values, 1e-17), marker=marker)
        least = max(min(values[-1] for values in errors.values()), 1e-17)
        axes.plot(size, least / 2 * (size / size[-1]) ** -slope, ":", color="grey")
        axes.set(xlabel=label, ylabel="L2 error")
        logarithmic(axes, "xy")
        axes.set_xticks(size, [f"{n:,}" for n in size])
        axes.set_xticks([], minor=True)
        legend(axes, [*errors, f"order {order}"])
        figure.savefig(path)
