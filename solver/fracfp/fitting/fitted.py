"""What a fit has found, and how it shows itself."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracfp.base.environment import optional
from fracfp.base.text import html_table
from fracfp.fitting.warnings import CORRELATED
from fracfp.results.display import Display

KINDS = ("curves", "profiles", "images")

type Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """What a fit has found. All but the measurements' arrays is also in fit.json.

    Attributes:
        parameters: For each, its `value` and standard `error`, in its own unit; its `robust_error`,
            which allows for correlated residuals; its 95% `interval`; and its `state`: "free",
            "lower bound", "upper bound" or "not determined". What is not known is None.
        correlation: A matrix, in the order of the parameters.
        sum_of_squares: Of the residuals, each over its standard error if those are given.
        points: The number of measured values.
        status: "converged"; "stalled", if it gave up; "interrupted"; or "running".
        solver_error: The root mean square of the solver's error at the points, over the noise.
        solves: How many runs the fit took.
        warnings: Their texts.
        curves: For each, the arrays `t`, `measured`, `model` and `residual`; and `error`, if given.
        residual_correlation: That between neighbouring residuals.
        aic: Akaike's information criterion. Of two fits to the same data, the lower is better.
        profiles: As for the curves, with the coordinates too.
        images: For each film, `t`, `lower` and `upper`; and `measured`, `model` and `residual` in
            the shape of its frames, with NaN at the pixels that were left out.
    """

    parameters: dict[str, dict[str, Any]]
    correlation: np.ndarray
    sum_of_squares: float
    points: int
    status: str
    solver_error: float | None
    solves: int
    warnings: list[str]
    curves: list[Arrays]
    residual_correlation: float | None = None
    aic: float | None = None
    profiles: list[Arrays] = field(default_factory=list)
    images: list[Arrays] = field(default_factory=list)
    # For the picture: each measurement's title, and its model between the points, by keys such as
    # "curve1".
    _titles: dict[str, str] = field(default_factory=dict)
    _lines: dict[str, Arrays] = field(default_factory=dict)
    _display: Display = field(default_factory=Display)

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each parameter. It needs pandas."""
        rows = {
            name: {key: entry.get(key) for key in ("value", "error", "robust_error")}
            | dict(zip(("lower", "upper"), entry["interval"] or (None, None), strict=True))
            for name, entry in self.parameters.items()
        }
        table = optional("pandas").DataFrame.from_dict(rows, orient="index", dtype=float)
        states = [entry["state"] for entry in self.parameters.values()]
        return table.assign(state=states).rename_axis("parameter")

    def to_xarray(self) -> Any:
        """Return a Dataset of the parameters and of arrays like curve1_model. It needs xarray."""
        data = optional("xarray").Dataset.from_dataframe(self.to_pandas())
        data["correlation"] = ("parameter", "other"), self.correlation
        data.coords["other"] = list(self.parameters)
        for key, arrays in measurements(self).items():
            axes = ["point"]
            if "upper" in arrays:
                axes = ["t", *["page", "row", "column"][-len(arrays["upper"]) :]]
            for name in (name for name in arrays if name not in ("lower", "upper")):
                dims = [f"{key}_{axis}" for axis in axes[: arrays[name].ndim]]
                (data.coords if name in "txyz" else data)[f"{key}_{name}"] = dims, arrays[name]
        known = {name: getattr(self, name) for name in ("status", "sum_of_squares", "aic")}
        return data.assign_attrs({name: x for name, x in known.items() if x is not None})

    def plot(self, panel: str | None = None, *, ax: Any = None) -> Any:
        """Draw the data, the model and the residuals, and return the Matplotlib figure.

        Args:
            panel: One panel alone, such as "curve1", "profile2", "image1" or "curve1_residual".
            ax: Your own axes, into which to draw that panel.
        """
        from fracfp.plots.sheets import drawn  # Matplotlib is slow to import

        return drawn(picture_of(self), panel, ax)

    def __repr__(self) -> str:
        return f"<fracfp.Fitted: {self.status}; {', '.join(stated(self).values())}>"

    def _repr_html_(self) -> str:
        def cell(value: Any, digits: int) -> str:
            return "" if value is None else f"{value:.{digits}g}"

        rows = [
            [
                name,
                cell(e["value"], 5),
                cell(e["error"], 2),
                cell(e.get("robust_error"), 2),
                e["state"] or "",
            ]
            for name, e in self.parameters.items()
        ]
        title = f"Fit, {self.status}: {self.points:,} points"
        title += "" if self.aic is None else f", aic {self.aic:.1f}"
        header = ["parameter", "value", "error", "robust error", "state"]
        return html_table(title, header, rows, self.warnings)


def measurements(fitted: Fitted) -> dict[str, Arrays]:
    """Return the arrays of each measurement, by keys such as "curve1"."""
    return {f"{k[:-1]}{i}": own for k in KINDS for i, own in enumerate(getattr(fitted, k), 1)}


def picture_of(fitted: Fitted) -> Any:
    from fracfp.plots.fits import fit_picture  # Matplotlib is slow to import

    is_robust = any(text.startswith(CORRELATED) for text in fitted.warnings)
    title = ", ".join(stated(fitted, "robust_error" if is_robust else "error").values())
    title += " (robust errors)" * is_robust
    return fit_picture(measurements(fitted), fitted._lines, fitted._titles, title, fitted._display)


def stated(fitted: Fitted, kind: str = "error") -> dict[str, str]:
    """Format each parameter with this kind of error, as in "alpha = 0.9530 ± 0.0034"."""
    texts = {}
    for name, entry in fitted.parameters.items():
        value, error = entry["value"], entry[kind]
        texts[name] = f"{name} = {value:.4g}"
        if error:
            digits = int(np.floor(np.log10(abs(value) or error)) - np.floor(np.log10(error))) + 2
            texts[name] = f"{name} = {value:#.{np.clip(digits, 2, 12)}g} ± {error:#.2g}"
    return texts
