"""Converting the `[fit]` table of a case into a `Task`. All is collective."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from math import inf
from typing import Any

from mpi4py import MPI

import numpy as np

from fracfp.base.errors import InputError, suggest
from fracfp.base.parallel import Comm
from fracfp.case.case import Case
from fracfp.case.schema import (
    KEYS,
    MEASUREMENTS,
    SHAPES,
    Tables,
    assigned,
    idle_parameter,
    keyword,
    split_key,
)
from fracfp.domain.domain import Domain
from fracfp.fitting.experiments import Experiment
from fracfp.fitting.measurements import Curve, Film, Measurement, Model, Profile
from fracfp.fitting.parameters import Run, Values, Varied
from fracfp.fitting.task import Task, grouped, starts
from fracfp.linear.krylov import is_small

type Entries = dict[str, dict[str, Any]]
"""The tables of some measurements, by keys such as fit.curves.1."""

# The keys of [equation] that can be varied without a parameter.
_NUMBERS = ("alpha", "kappa", "decay", "tempering", "capacity")
_ALONE = 200_000  # each of several experiments gets a rank of its own up to this many unknowns


def task_of(case: Case) -> Task:
    table = case.tables.get("fit", {})
    if not isinstance(vary := table.get("vary"), dict):
        raise InputError("fit.vary", "must be a table of bounds, such as { alpha = [0.3, 1] }")
    entries = {
        f"fit.{kind}.{i}": entry
        for kind in MEASUREMENTS
        for i, entry in enumerate(table.get(kind, []), 1)
    }
    if not entries:
        reason = "is missing; begin each with [[fit.curves]], [[fit.profiles]] or [[fit.images]]"
        raise InputError("fit.curves", reason)
    sections = {name: _section(case, name) for name in vary}
    first = {n: case.formulas.number(f"{s}.{n}", case.tables[s][n]) for n, s in sections.items()}
    varied = {name: Varied.checked(name, first[name], bounds) for name, bounds in vary.items()}
    groups = grouped(entries, lambda entry: entry.get("set", {}))
    trials = _Trials(case, sections, len(groups))
    start = starts(varied)

    # Ranks would only slow a small problem down, so each solves some of the trials alone.
    probe = trials.case(start, groups[0])
    topology = probe.domain.mesh.topology
    unknowns = topology.index_map(0).size_global * probe.method.degree**topology.dim
    if is_small(unknowns, topology.dim) or (len(groups) >= case.comm.size and unknowns <= _ALONE):
        trials.comm = MPI.COMM_SELF if case.comm.size > 1 else case.comm
    experiments = [_experiment(trials, group, start) for group in groups]

    def recorded(values: Values, out: Any) -> str:
        fitted = Case(case.comm, case.path, trials.tables(values), case.files)
        return with_end(fitted, task).record(out).text

    task = Task(case.comm, experiments, varied, list(entries), recorded)
    return task


def with_end(case: Case, task: Task) -> Case:
    """Return the case with its end set to the last measured time, if it gives no end itself."""
    last = max(own.places["t"].max() for own in task.observations)
    return Case(case.comm, case.path, _with_end(case.tables, last), case.files)


class _Trials:
    """Makes the case of an experiment at given parameters, on the ranks of `comm`."""

    def __init__(self, case: Case, sections: Mapping[str, str], experiments: int) -> None:
        self.comm: Comm = case.comm
        self.sections, self._case, self._most_meshes = sections, case, experiments + 2
        self._meshes: dict[str, Domain] = {}

    def tables(self, values: Mapping[str, Any]) -> Tables:
        tables = dict(self._case.tables)
        for name, section in self.sections.items():
            tables[section] = tables[section] | {name: float(values[name])}
        return tables

    def case(self, values: Mapping[str, Any], group: Entries, end: float = 0.0) -> Case:
        """The case gets this `end` if it has none. Its mesh is shared with others that match."""
        (key, entry), tables = next(iter(group.items())), self.tables(values)
        for path, value in entry.get("set", {}).items():
            try:
                tables = assigned(tables, split_key(path), value)
            except InputError as error:
                raise InputError(f"{key}.set", str(error)) from None
        if idle := idle_parameter(self._case.tables, tables):
            raise InputError(f"{key}.set", str(idle))
        case = Case(self.comm, self._case.path, _with_end(tables, end), self._case.files)
        known = case.tables.get("parameters", {}).keys() | {"alpha"}
        sizes = {n: case.formulas.number(n, n) for n in sorted(_used(case, ["mesh"]) & known)}
        mesh = repr([tables.get("mesh"), tables.get("solver"), sizes, self.comm.size])
        if mesh in self._meshes:
            case.domain = self._meshes.pop(mesh)
        self._meshes[mesh] = case.domain  # the one that was used longest ago now comes first
        if len(self._meshes) > self._most_meshes:
            del self._meshes[next(iter(self._meshes))]
        return case


def _experiment(trials: _Trials, group: Entries, start: Values) -> Experiment:
    @lru_cache(maxsize=2)
    def at(*values: float) -> Case:
        return trials.case(dict(zip(start, values, strict=True)), group, end)

    def model(key: str, formula: object) -> Model:
        def evaluate(names: Mapping[str, Any]) -> np.ndarray:
            variables = {name: value for name, value in names.items() if name not in start}
            formulas = at(*(names[name] for name in start)).formulas
            return formulas.evaluate(f"{key}.model", formula, variables)

        if not isinstance(formula, str):
            raise InputError(f"{key}.model", 'is missing; give a formula, such as "scale * mass"')
        return evaluate

    def build(values: Values) -> Run:
        case = at(*(values[name] for name in start))
        return Run(case.problem, case.grid, case.method, case.output)

    case, measurements = trials.case(start, group), {}
    for key, entry in group.items():
        formula = entry.get("model", None if key.startswith("fit.curves") else "u")
        measurements[key] = _measurement(case, key, entry, model(key, formula), start.keys())
    end = max(map(_last_time, measurements.values()))

    # A parameter that this experiment sets no longer has the value that the fit varies.
    paths = map(split_key, next(iter(group.values())).get("set", {}))
    fixed = {
        (keyword(a, KEYS), keyword(b, _NUMBERS) if a != "parameters" else b) for a, b, *_ in paths
    }
    used = _used(case, case.tables.keys() - {"fit", "parameters"})
    solved = [
        name
        for name, section in trials.sections.items()
        if (name in used or section == "equation") and (section, name) not in fixed
    ]
    shape = keyword(case.tables["mesh"].get("shape"), SHAPES)
    if shape in ("polygon", "mask") and (moving := _used(case, ["mesh"]).intersection(solved)):
        reason = f"shapes the {shape}, whose mesh would change by jumps; vary kappa instead"
        raise InputError(f"fit.vary.{min(moving)}", reason)
    return Experiment(build, solved, measurements, start)


def _measurement(
    case: Case, key: str, entry: dict[str, Any], model: Model, varied: Iterable[str]
) -> Measurement:
    def numbers(name: str, default: Any = None) -> Any:
        if (value := entry.get(name, default)) is None:
            raise InputError(f"{key}.{name}", "is missing")
        if moving := sorted(_named(case, value).intersection(varied)):
            reason = f"is fixed during a fit, and cannot depend on {moving[0]}"
            raise InputError(f"{key}.{name}", reason)
        number = case.formulas.number
        listed = isinstance(value, list)
        return (
            [number(f"{key}.{name}", x) for x in value]
            if listed
            else number(f"{key}.{name}", value)
        )

    name, dim = (
        case.files.path(f"{key}.file", entry.get("file")).name,
        case.domain.mesh.geometry.dim,
    )
    if key.startswith("fit.images"):
        frames, blur = case.files.film(key, entry), numbers("blur", 0)
        if not isinstance(given := entry.get("times"), dict):
            times = numbers("times")
        elif given.keys() == {"first", "every"}:
            first, every = (
                case.formulas.number(f"{key}.times", given[k]) for k in ("first", "every")
            )
            times = first + every * np.arange(len(frames))
        else:
            raise InputError(f"{key}.times", "must be a list, or as in { first = 0, every = 0.1 }")
        places = times, numbers("lower", [0] * dim), numbers("upper")
        errors = numbers("errors") if "errors" in entry else None
        with _within(key):
            return Film(frames, *places, model, blur=blur, errors=errors, name=name)
    if key.startswith("fit.profiles"):
        rows, time = _rows(case, key, entry, dim), numbers("time")
        errors = rows[dim + 1] if len(rows) > dim + 1 else None
        with _within(key):
            return Profile(rows[:dim].T, rows[dim], time, model, errors=errors, name=name)
    t, values, *rest = _rows(case, key, entry, 1)
    return Curve(t, values, model, errors=rest[0] if rest else None, name=name)


@contextmanager
def _within(key: str) -> Iterator[None]:
    """Turn the name of an argument in an error into its key in this table."""
    try:
        yield
    except InputError as error:
        name = "file" if error.key == "frames" else error.key
        raise InputError(f"{key}.{name}", error.reason) from None


def _last_time(measurement: Measurement) -> float:
    if isinstance(measurement, Profile):
        return float(measurement.time)
    return float(max(measurement.t if isinstance(measurement, Curve) else measurement.times))


def _with_end(tables: Tables, end: float) -> Tables:
    if {"end", "nodes"} & tables.get("time", {}).keys():
        return tables
    return assigned(tables, ["time", "end"], float(end))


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


def _rows(case: Case, key: str, entry: dict[str, Any], arguments: int) -> np.ndarray:
    """Read the columns of a table, where the first lies within the entry's window."""
    table, window = case.files.table(key, entry, arguments), entry.get("window", [-inf, inf])
    if not isinstance(window, list) or len(window) != 2:
        raise InputError(f"{key}.window", "must be a first and a last time, such as [0, 5]")
    low, high = (
        t if t in (-inf, inf) else case.formulas.number(f"{key}.window", t) for t in window
    )
    inside = (low <= table.values[0]) & (table.values[0] <= high)
    rows, lines = table.values[:, inside], table.lines[inside]
    if not inside.any():
        raise InputError(f"{key}.window", "holds none of the rows; widen it")
    if key.startswith("fit.curves") and rows[0].min() < 0:
        reason = f"line {lines[rows[0].argmin()]} has the time {rows[0].min():g}, before any run"
        raise InputError(key, f"{reason}; give window = [0, inf]")
    if len(rows) > arguments + 1 and rows[-1].min() <= 0:
        reason = f"line {lines[rows[-1].argmin()]} has the standard error {rows[-1].min():g}"
        raise InputError(key, f"{reason}; each must be greater than 0")
    return rows


def _used(case: Case, sections: Iterable[str]) -> set[str]:
    return _named(case, {section: case.tables.get(section, {}) for section in sections})


def _named(case: Case, value: Any) -> set[str]:
    """Return the names in the formulas within a value, and in the parameters that those name."""

    def words(value: Any) -> set[str]:
        if isinstance(value, dict | list):
            return set().union(*map(words, value.values() if isinstance(value, dict) else value))
        return case.formulas.names(value) if isinstance(value, str) else set()

    named = case.tables.get("parameters", {}) | {"alpha": case.alpha}
    found = words(value)
    while more := words({name: named[name] for name in found & named.keys()}) - found:
        found |= more
    return found
