"""Reporting a run's errors: as warnings, in the summary, in errors.csv and on the terminal."""

from typing import Any

import numpy as np

from fracfp.accuracy.estimates import Estimate
from fracfp.accuracy.relative import ALARM, below_roundoff, representative, sizes
from fracfp.accuracy.resolution import Unresolved
from fracfp.accuracy.solutions import Solution
from fracfp.base.settings import setting
from fracfp.base.text import with_error
from fracfp.model.species import suffixed
from fracfp.stepping.error_norm import tail_allowance
from fracfp.stepping.observed import absolute_masses, positions
from fracfp.stepping.warnings import (
    MESH_TOLERANCE,
    TIME_TOLERANCE,
    WarningLog,
    warn_of_roundoff,
)

_FRACTION_OF_RUN = 1 / 3  # an error counts at any time if it lasts this long
_BLAMED = 1 / 3  # the steps, or the cells, are named if they cause this fraction of an error
# A run warns if its error in time exceeds this many time tolerances; or, where it has both
# tolerances, if its whole error exceeds this many times their sum.
_MISSED_TIME, _MISSED_BOTH = 2.5, 1.3
# A run warns if its mesh misses this fraction of a datum. A barrier has a lower limit, since a
# thin one can control the flux through the whole domain.
_DATA_ALARM, _BARRIER_ALARM = 0.02, 4e-3
_LOOSE = 1e-4  # a ksp_rtol above this is warned of, unless its effect has been measured
_NAMED = 4  # the most columns that a warning names


class ErrorReport:
    """The errors of a finished run. Creating the report issues the warnings."""

    def __init__(self, run: Solution, estimate: Estimate) -> None:
        self._run, self._estimate = run, estimate
        self._index = {name: i for name, i in run.discrete.observables.index.items() if name != "t"}
        parts, unknown = (
            {"time": estimate.time, "space": estimate.space},
            np.full(run.table.shape, np.nan),
        )
        self._errors = {name: part.columns if part else unknown for name, part in parts.items()}
        self._of_u = {
            suffixed(species, "u"): {
                name: part.u[i] if part else np.nan for name, part in parts.items()
            }
            for i, species in enumerate(run.discrete.system.names)
        }
        self._remedies: dict[str, list[str]] = {}
        self._measured = estimate.space or estimate.time
        if self._measured:
            self._warn(run.discrete.setup.warnings, self._measured.scales)
        if run.steps and not estimate.time and (run.discrete.setup.user_rtol or 0) > _LOOSE:
            text = "the linear solves may be too loose, and their error was not measured"
            run.discrete.setup.warnings.warn("solves", f"{text}; {_tighten()}")

    def stats(self) -> dict[str, Any]:
        """Return the summary's entries: the absolute errors at the end, or None where unknown."""
        at_end = {name: self._at_end(name) for name in self._index} | self._of_u
        errors = {
            name: {part: float(e) if np.isfinite(e) else None for part, e in parts.items()}
            for name, parts in at_end.items()
        }
        unmeasured = self._estimate.unmeasured
        return {"errors": errors} | ({"unmeasured": unmeasured} if unmeasured else {})

    def table(self) -> dict[str, np.ndarray]:
        """Return the columns of errors.csv. There are none if nothing was measured."""
        if not self._measured:
            return {}
        return {"t": self._run.t} | {
            f"{name}.{part}": errors[:, i]
            for name, i in self._index.items()
            for part, errors in self._errors.items()
        }

    def lines(self) -> list[str]:
        """Format the main results at the end, each with its error and any remedy for that."""
        rows = []
        for name, i in self._index.items():
            values, errors = self._run.table[:, i], self._at_end(name)
            minor = (
                self._run.discrete.observables.kinds[i] in ("min", "max")
                or name.startswith("cov_")
                or np.isnan(values[-1])
            )
            minor |= name.startswith("outflow_") and not values.any()
            if minor and name not in self._remedies:
                continue
            text = with_error(values[-1], sum(errors.values()))
            known = [(part, error) for part, error in errors.items() if np.isfinite(error)]
            if len(known) == 1 and self._run.steps:
                text += f" (± {known[0][1]:.1g} in {known[0][0]} alone)"
            rows.append((name, text, "; ".join(self._remedies.get(name, []))))
        first, second = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines = [
            f"  {name:{first}}   {text:{second}}   {note}".rstrip() for name, text, note in rows
        ]
        if self._estimate.unmeasured:
            lines.append(self._estimate.unmeasured)
        elif not self._measured:
            lines.append(f'no error was measured, as {setting("solver.estimate")} is "never"')
        return lines

    def _at_end(self, name: str) -> dict[str, float]:
        return {part: errors[-1, self._index[name]] for part, errors in self._errors.items()}

    def _warn(self, warnings: WarningLog, scales: np.ndarray) -> None:
        """Find the columns whose error is too large, and blame the solves, steps or cells."""
        run, setup = self._run, self._run.discrete.setup
        observables = run.discrete.observables
        for n, species in np.argwhere(
            below_roundoff(run, scales)[:, positions(observables, "mass")]
        )[:1]:
            warn_of_roundoff(warnings, run.t[n], setup.system.names[species])
        time, space = (np.nan_to_num(self._errors[part]) for part in ("time", "space"))
        solves = np.nan_to_num(self._estimate.solves.columns) if self._estimate.solves else 0 * time
        parts = {"solves": solves, "steps": np.maximum(time - solves, 0), "cells": space}
        size = sizes(run, time + space, scales)
        whole, nodes = representative(run, (time + space) / size, _FRACTION_OF_RUN)

        time_tolerance = getattr(setup.grid, "tolerance", None)
        mesh_tolerance, limit = setup.method.mesh_tolerance, ALARM
        if time_tolerance and mesh_tolerance:
            limit = min(ALARM, _MISSED_BOTH * (time_tolerance + mesh_tolerance))
        missed = np.full(len(whole), np.inf)
        if time_tolerance and "roundoff" not in warnings.given:
            mass = absolute_masses(observables, scales)
            allowance = tail_allowance(
                np.divide(mass.max(axis=0), mass[-1], out=np.ones(len(whole)), where=mass[-1] > 0)
            )
            missed = _MISSED_TIME * time_tolerance * allowance

        at = nodes, np.arange(len(nodes))
        for cause, part in parts.items():
            if not part.any():
                continue
            errors, rows = representative(run, part / size, _FRACTION_OF_RUN)
            blamed = (whole > limit) & (part[at] >= _BLAMED * (time + space)[at])
            blamed |= (errors > missed) & (cause != "cells")
            worst = {name: i for name, i in self._index.items() if blamed[i]}
            if not (names := sorted(worst, key=lambda name: -errors[worst[name]])):
                continue
            first = worst[names[0]]
            fault, remedy = self._advice(cause, errors[first])
            listed = ", ".join(f"{_percent(errors[worst[n]])} in {n}" for n in names[:_NAMED])
            listed += f", and less in {len(names) - _NAMED} more" if len(names) > _NAMED else ""
            when = "" if rows[first] == run.steps else f" (near t = {run.t[rows[first]]:.3g})"
            warnings.warn(
                cause, f"{fault}: they cause an estimated error of {listed}{when}; {remedy}"
            )
            for name in names:
                self._remedies.setdefault(name, []).append(f"{cause}: {remedy}")

    def _advice(self, cause: str, error: float) -> tuple[str, str]:
        """Return the fault in words, and the remedy for a relative error that has this cause."""
        setup = self._run.discrete.setup
        if cause == "solves":
            return "the linear solves are too loose", _tighten()
        if cause == "steps" and not self._run.steps:
            return (
                "the steps towards the steady state are too long",
                f"use a run, with a low {setting('time.tolerance')}",
            )
        fault, key, tolerance, advised = {
            "steps": ("long", "time", getattr(setup.grid, "tolerance", None), TIME_TOLERANCE),
            "cells": ("large", "mesh", setup.method.mesh_tolerance, MESH_TOLERANCE),
        }[cause]
        if tolerance:  # it has been missed, so lower it by as much as the error must fall
            advised = max(tolerance * min(0.3, min(tolerance, advised) / error), 1e-9)
        return f"the {cause} are too {fault}", "set " + setting(
            f"{key}.tolerance", float(f"{advised:.1g}")
        )


def warn_of_unresolved(
    warnings: WarningLog, unresolved: list[Unresolved], mesh_tolerance: float | None
) -> None:
    for datum in unresolved:
        if datum.fraction <= (_BARRIER_ALARM if datum.is_barrier else _DATA_ALARM):
            continue
        fault = (
            "cuts cells"
            if datum.key.startswith("regions.")
            else "has features finer than the cells"
        )
        fault = "cuts facets" if datum.key.endswith(".where") else fault
        remedy = f"set {setting('mesh.tolerance', MESH_TOLERANCE)}"
        if mesh_tolerance and mesh_tolerance < datum.fraction:  # refinement has been tried
            remedy = "smooth it"
        text = f"{datum.key} {fault}, and the mesh gets {_percent(datum.fraction)} of it wrong"
        warnings.warn(f"finer:{datum.key}", f"{text}; {remedy}")


def _tighten() -> str:
    return f"lower {setting('solver.petsc.ksp_rtol')}, or leave it out"


def _percent(fraction: float) -> str:
    return f"{float(f'{100 * fraction:.2g}'):g}%" if fraction < 10 else "over 1000%"
