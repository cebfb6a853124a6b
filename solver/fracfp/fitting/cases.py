"""Converting the `[fit]` table of a case into a `Task`. All is collective."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from math import inf
from typing import Any

from mpi4py import MPI

import numpy as np

from fracfp.base.errors import InputError, suggest
from fracfp.case.case import Case
from fracfp.fitting.task import Curve, Run, Task, Values, Varied
from fracfp.linear.krylov import is_small

# The keys of [equation] that can be varied without a parameter.
_NUMBERS = ("alpha", "kappa", "decay", "tempering", "capacity")


def task_of(case: Case) -> Task:
    table = case.tables.get("fit", {})
    if not isinstance(vary := table.get("vary"), dict):
        raise InputError("fit.vary", "must be a table of bounds, such as { alpha = [0.3, 1] }")
    if "curves" not in table:
        raise InputError("fit.curves", "is missing; begin each measured curve with [[fit.curves]]")
    sections = {name: _section(case, name) for name in vary}
    starts = {n: case.formulas.number(f"{s}.{n}", case.tables[s][n]) for n, s in sections.items()}
    varied = {name: Varied.checked(name, starts[name], bounds) for name, bounds in vary.items()}

    @lru_cache(maxsize=2)
    def _at(*values: float) -> Case:
        tables = dict(case.tables)
        for (name, section), value in zip(sections.items(), values, strict=True):
            tables[section] = tables[section] | {name: value}
        return Case(comm, case.path, tables, case.files)

    def at(values: Mapping[str, Any]) -> Case:
        return _at(*(float(values[name]) for name in vary))

    def curve(key: str, entry: dict[str, Any]) -> Curve:
        def model(names: Mapping[str, Any]) -> np.ndarray:
            return at(names).formulas.evaluate(f"{key}.model", entry["model"], names)

        if not isinstance(entry.get("model"), str):
            raise InputError(f"{key}.model", 'is missing; give a formula, such as "scale * mass"')
        t, values, *errors = _within_window(case, key, entry)
        name = case.files.path(key, entry["file"]).name
        return Curve(t, values, model, errors=errors[0] if errors else None, name=name)

    def build(values: Values) -> Run:
        changed = at(values)
        if not meshed & vary.keys():
            changed.domain = domain
        return Run(changed.problem, changed.grid, changed.method, changed.output)

    curves = [curve(f"fit.curves.{i}", entry) for i, entry in enumerate(table["curves"], 1)]
    case = with_end(case, curves)
    # Ranks would only slow a small problem down, so each solves some of the trials alone.
    topology = case.domain.mesh.topology
    unknowns = topology.index_map(0).size_global * case.method.degree**topology.dim
    comm = MPI.COMM_SELF if is_small(unknowns, topology.dim) else case.comm
    same = comm.size == case.comm.size
    domain = case.domain if same else Case(comm, case.path, case.tables, case.files).domain
    meshed, used = _used(case, ["mesh"]), _used(case, case.tables.keys() - {"fit", "parameters"})
    solved = [name for name in vary if name in used or sections[name] == "equation"]
    return Task(case.comm, curves, varied, solved, build, lambda v, out: at(v).record(out).text)


def with_end(case: Case, curves: Sequence[Curve]) -> Case:
    """Return the case with its end set to the last measured time, if it gives no end itself."""
    if not curves or {"end", "nodes"} & case.tables.get("time", {}).keys():
        return case
    return case.changed(f"time.end={max(float(curve.t[-1]) for curve in curves)!r}")


def _section(case: Case, name: str) -> str:
    """Return the section of the case that holds the value to vary under this name."""
    parameters, equation = case.tables.get("parameters", {}), case.tables.get("equation", {})
    if name in parameters:
        return "parameters"
    if name in _NUMBERS and isinstance(equation.get(name), int | float):
        return "equation"
    if name in equation:
        reason = f"equation.{name} is not one number; put what varies in it into [parameters]"
        raise InputError(f"fit.vary.{name}", reason)
    valid = [*parameters, *(key for key in _NUMBERS if key in equation)]
    raise InputError(f"fit.vary.{name}", f"is no parameter {suggest(name, valid)}")


def _within_window(case: Case, key: str, entry: dict[str, Any]) -> np.ndarray:
    table, window = case.files.table(key, entry, 3), entry.get("window", [-inf, inf])
    if not isinstance(window, list) or len(window) != 2:
        raise InputError(f"{key}.window", "must be a first and a last time, such as [0, 5]")
    low, high = (
        t if t in (-inf, inf) else case.formulas.number(f"{key}.window", t) for t in window
    )
    inside = (low <= table.values[0]) & (table.values[0] <= high)
    rows, lines = table.values[:, inside], table.lines[inside]
    if not inside.any():
        raise InputError(f"{key}.window", "holds none of the rows; widen it")
    if rows[0, 0] < 0:
        reason = (
            f"line {lines[0]} has the time {rows[0, 0]:g}, before any run; give window = [0, inf]"
        )
        raise InputError(key, reason)
    if len(rows) > 2 and rows[2].min() <= 0:
        reason = f"line {lines[rows[2].argmin()]} has the standard error {rows[2].min():g}"
        raise InputError(key, f"{reason}; each must be greater than 0")
    return rows


def _used(case: Case, sections: Iterable[str]) -> set[str]:
    """Return the names in the formulas of these sections, and in the parameters that they name."""

    def words(value: Any) -> set[str]:
        if isinstance(value, dict | list):
            return set().union(*map(words, value.values() if isinstance(value, dict) else value))
        return case.formulas.names(value) if isinstance(value, str) else set()

    named = case.tables.get("parameters", {}) | {"alpha": case.alpha}
    found = words({section: case.tables.get(section, {}) for section in sections})
    while more := words({name: named[name] for name in found & named.keys()}) - found:
        found |= more
    return found
