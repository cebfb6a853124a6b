"""What a run says of its errors: warnings, the summary's entries, and its closing lines."""

from math import floor, log10
from typing import Any

import numpy as np

from fracfp.accuracy.estimates import Estimate
from fracfp.accuracy.sizes import drowned, levels, sizes
from fracfp.accuracy.solutions import Solution
from fracfp.checks.resolution import BARRIERS, Miss
from fracfp.checks.warnings import WarningLog, warn_of_roundoff
from fracfp.scheme.gauge import leeway

ALARM = 0.01  # of a column's size
_GOOD_PART = 1 / 3  # of the run
_BLAMED = 1 / 3  # of an error: the share from which steps or cells are named
_MISSED_TIME, _MISSED_BOTH = 2.5, 1.3  # errors, in tolerances, that count as missing them
_DATA_ALARM = 0.02  # of a datum's integral; a smaller miss shows in the second mesh
_BARRIER_ALARM = 4e-3  # the same for a layer, which counts many times over where u is least
_MESH_MEND, _TIME_MEND = 3e-3, 1e-3  # tolerances that bring an error well below the alarm
_NAMED = 4  # columns in a warning
_MOST_DIGITS, _UNMEASURED_DIGITS = 10, 4


class Verdict:
    """Making one gives the warnings."""

    def __init__(self, run: Solution, estimate: Estimate) -> None:
        self._run, self._estimate, self._names = run, estimate, run.discrete.observables.names
        parts, unknown = (estimate.time, estimate.space), np.full(run.table.shape, np.nan)
        self._time, self._space = (part.columns if part else unknown for part in parts)
        self._mends: dict[str, str] = {}
        if measured := estimate.space or estimate.time:
            self._warn(run.discrete.setup.warnings, measured.scales)

    def stats(self) -> dict[str, Any]:
        """Absolute errors at the end, with None where they were not measured."""

        def entry(time: float, space: float) -> dict[str, float | None]:
            parts = {"time": float(time), "space": float(space)}
            return {name: error if np.isfinite(error) else None for name, error in parts.items()}

        errors = dict(zip(self._names, map(entry, self._time[-1], self._space[-1]), strict=True))
        del errors["t"]
        errors["u"] = entry(
            *(p.u if p else np.nan for p in (self._estimate.time, self._estimate.space))
        )
        return {"errors": errors} | (
            {"unmeasured": self._estimate.gap} if self._estimate.gap else {}
        )

    def table(self) -> dict[str, np.ndarray]:
        """The columns of errors.csv; none, if nothing was measured."""
        if not (self._estimate.time or self._estimate.space):
            return {}
        return {"t": self._run.t} | {
            f"{name}.{part}": errors[:, i]
            for i, name in enumerate(self._names)
            for part, errors in (("time", self._time), ("space", self._space))
            if i
        }

    def lines(self) -> list[str]:
        """The main results at the end, each with its error and, where that is large, its mend."""
        rows = []
        for i, name in enumerate(self._names):
            value, parts = self._run.table[-1, i], [self._time[-1, i], self._space[-1, i]]
            dull = name in ("t", "min", "max") or name.startswith("cov_")
            dull |= name.startswith("outflow_") and not self._run.table[:, i].any()
            if name in self._mends or not (dull or np.isnan(value)):
                text, note = with_error(value, sum(parts)), self._mends.get(name, "")
                for part, error in zip(("time", "space"), parts, strict=True):
                    if np.isnan(sum(parts)) and np.isfinite(error):
                        text += f" (± {error:.1g} in {part} alone)" * bool(self._run.steps)
                rows.append((name, text, note))
        first, second = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines = [
            f"  {name:{first}}   {text:{second}}   {note}".rstrip() for name, text, note in rows
        ]
        if self._estimate.gap or self._estimate.time or self._estimate.space:
            return lines + [self._estimate.gap] * bool(self._estimate.gap)
        return [*lines, 'no error was measured, as solver.estimate is "never"']

    def _warn(self, warnings: WarningLog, scales: np.ndarray) -> None:
        run, setup = self._run, self._run.discrete.setup
        if (lost := drowned(scales)).any():
            warn_of_roundoff(warnings, run.t[lost.argmax()])
        time, space = np.nan_to_num(self._time), np.nan_to_num(self._space)
        size = sizes(run, time + space, scales)
        level, node = levels(run, (time + space) / size, _GOOD_PART)
        asked = getattr(setup.grid, "tolerance", None), setup.method.mesh_tolerance
        limit = min(ALARM, _MISSED_BOTH * sum(filter(None, asked))) if all(asked) else ALARM
        wrong = level > limit
        at = node, np.arange(len(node))
        in_time = time[at] / np.fmax(time[at] + space[at], np.finfo(float).tiny)
        blamed = {"steps": wrong & (in_time >= _BLAMED), "cells": wrong & (in_time <= 1 - _BLAMED)}
        if asked[0] and "roundoff" not in warnings.given:
            allowed = (
                _MISSED_TIME
                * asked[0]
                * leeway(scales[:, 1].max() / scales[-1, 1] if scales[-1, 1] else 1)
            )
            blamed["steps"] |= levels(run, time / size, _GOOD_PART)[0] > allowed

        for cause, key, tolerance, usual in (
            ("steps", "time.tolerance", asked[0], _TIME_MEND),
            ("cells", "mesh.tolerance", asked[1], _MESH_MEND),
        ):
            worst = [i for i in np.argsort(-level).tolist() if blamed[cause][i]]
            if not worst:
                continue
            share = (time if cause == "steps" else space) / size
            own = levels(run, share, _GOOD_PART)[0]
            worst.sort(key=lambda i: -own[i])
            excess = own[worst[0]]
            lower = tolerance and tolerance * min(0.3, min(tolerance, usual) / excess)
            mend = f"set {key} = {max(lower, 1e-9) if lower else usual:.1g}"
            listed = ", ".join(f"{self._names[i]} by {_percent(own[i])}" for i in worst[:_NAMED])
            listed += f" and {len(worst) - _NAMED} more" * (len(worst) > _NAMED)
            when = "" if node[worst[0]] == run.steps else f" (near t = {run.t[node[worst[0]]]:.3g})"
            fault = "too long" if cause == "steps" else "too large"
            warnings.warn(cause, f"the {cause} are {fault}, and may put {listed} off{when}; {mend}")
            for name in (self._names[i] for i in worst):
                self._mends[name] = f"{self._mends.get(name, '')}; {cause}: {mend}".lstrip("; ")


def warn_of_misses(warnings: WarningLog, missed: list[Miss], tolerance: float | None) -> None:
    for miss in missed:
        if miss.share > (_BARRIER_ALARM if miss.key in BARRIERS else _DATA_ALARM):
            what = (
                "cuts facets"
                if miss.key.endswith(".where")
                else "has features finer than the cells"
            )
            mend = (
                "smooth it"
                if tolerance and tolerance < miss.share
                else f"set mesh.tolerance = {_MESH_MEND}"
            )
            text = (
                f"{miss.key} {what}, and the mesh gets {_percent(miss.share)} of it wrong; {mend}"
            )
            warnings.warn(f"finer:{miss.key}", text)


def with_error(value: float, error: float) -> str:
    """As in 0.9542 ± 0.0003: the value's digits end with the first of the error, if known."""
    if not np.isfinite(error):
        return f"{value:.{_UNMEASURED_DIGITS}g}"
    error = max(error, abs(value) * 10.0**-_MOST_DIGITS)
    if error == 0:
        return "0 ± 0"
    error = float(f"{error:.1g}")
    place = floor(log10(error))
    lead = floor(log10(abs(value))) if value else place
    if lead < place:
        return f"{value:.1g} ± {error:.1g}"
    digits = max(lead - place, 1)  # a lone digit would hide which way it errs
    if -4 <= lead <= 5 and place <= 0:
        return f"{value:.{max(digits - lead, 0)}f} ± {error:.1g}"
    return f"{value:.{digits}e} ± {error:.0e}"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%" if share < 10 else "over 1000%"
