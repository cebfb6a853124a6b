"""A case file, turned into the objects of the Python interface."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from fracfp.base.errors import InputError, require_choice, require_whole
from fracfp.base.parallel import Comm, on_root
from fracfp.case.files import Files
from fracfp.case.formulas import Formulas
from fracfp.case.schema import Tables, full_key, keyword, normalise, override
from fracfp.case.text import read_tables, write_toml
from fracfp.domain.domain import Domain
from fracfp.domain.files import read_mesh
from fracfp.domain.shapes import block
from fracfp.model.boundary import (
    Absorbing,
    Coefficient,
    Condition,
    Influx,
    Open,
    Periodic,
    Reactive,
    Value,
    ZeroFlux,
)
from fracfp.model.problem import FORMS, Method, PointMass, PointSource, Problem, may_name_u
from fracfp.results.output import Output
from fracfp.results.recorder import CaseRecord
from fracfp.time.grids import BESIDE, Adaptive, Graded, Grid, Nodes

_SHAPES = ["interval", "rectangle", "box"]
_WALLS = {"zero-flux": ZeroFlux, "absorbing": Absorbing, "open": Open}
_KINDS = {"value": Value, "influx": Influx, "reactive": Reactive, "open": Open}
_WORDS = [
    *(*_SHAPES, *_WALLS, "triangle", "quadrilateral", "tetrahedron", "hexahedron"),
    *("auto", "linear", "constant", "compressed", "full", "l2", "ritz", "interpolate"),
    *("galerkin", "fitted", "always", "never", "even", "log", "axial", "spherical"),
]


@contextmanager
def open_case(comm: Comm, path: Path, settings: Iterable[str] = ()) -> Iterator["Case"]:
    """Read a case.

    An `InputError` within the block is reported with the file, the key and its value.
    """
    tables: Tables = {}
    try:
        tables = normalise(on_root(comm, lambda: read_tables(path)))
        for setting in settings:
            tables = override(tables, setting)
        yield Case(comm, path, tables)
    except InputError as error:
        if error.key in ("out", "resume", "overwrite"):
            raise InputError(f"--{error.key}", error.reason) from None
        key = full_key(error.key)
        raise InputError(
            str(path), str(InputError(key + _shown(tables, key), error.reason))
        ) from None


class Case:
    """The contents of a case file.

    Each part is built and checked on first use. All is collective.
    """

    def __init__(self, comm: Comm, path: Path, tables: Tables, files: Files | None = None) -> None:
        self.comm, self.path, self.tables = comm, path, tables
        self.files = files or Files(comm, path.parent)
        entries = tables.get("data", {}).items()
        self.data = {name: self.files.function(f"data.{name}", entry) for name, entry in entries}
        alpha = self._needed("equation", "alpha")
        self.formulas = Formulas(tables.get("parameters", {}), alpha, self.data)

    def changed(self, *settings: str) -> "Case":
        """Return a copy with settings of the form section.key=value applied."""
        tables = self.tables
        for setting in settings:
            tables = override(tables, setting)
        return Case(self.comm, self.path, tables, self.files)

    @cached_property
    def grid(self) -> Grid:
        time = self.tables.get("time", {})
        marks = {key: self._numbers(key, time.get(key, [])) for key in ("breakpoints", "stops")}
        if "nodes" in time:
            grid = Nodes(self._numbers("nodes", time["nodes"]), **marks)
            if not math.isclose(
                self._number("end", time.get("end", grid.end)), grid.end, rel_tol=BESIDE
            ):
                raise InputError("end", f"differs from the last node, {grid.end}; leave it out")
            return grid
        end = self._number("end", self._needed("time", "end"))
        if "tolerance" in time:
            return Adaptive(end, self._number("tolerance", time["tolerance"]), **marks)
        steps = self._number("steps", self._needed("time", "steps", " (or tolerance, or nodes)"))
        if (grading := keyword(time.get("grading", "auto"), _WORDS)) != "auto":
            grading = self._number("grading", grading)
        return Graded(end, steps, grading, **marks)

    @cached_property
    def method(self) -> Method:
        choices = {k: keyword(v, _WORDS) for k, v in self.tables.get("solver", {}).items()}
        choices["start"] = keyword(self.tables.get("time", {}).get("start", "auto"), _WORDS)
        mesh = self.tables.get("mesh", {})
        if "tolerance" in mesh:
            choices["mesh_tolerance"] = self._number("mesh.tolerance", mesh["tolerance"])
        return Method(degree=self._number("degree", mesh.get("degree", 1)), **choices)

    @cached_property
    def domain(self) -> Domain:
        mesh = self.tables.get("mesh", {})
        refine = require_whole("refine", self._number("refine", mesh.get("refine", 0)), 0, 30)
        if "file" in mesh:
            facets = self.files.path("facets", mesh["facets"]) if "facets" in mesh else None
            return read_mesh(
                self.files.path("file", mesh["file"]),
                refine=refine,
                facets=facets,
                tags=mesh.get("tags", ()),
                comm=self.comm,
            )
        shape = keyword(self._needed("mesh", "shape", " (or file)"), _WORDS)
        require_choice("shape", shape, _SHAPES)
        dim = _SHAPES.index(shape) + 1
        lower = self._numbers("lower", mesh.get("lower", [0] * dim))
        upper = self._numbers("upper", mesh.get("upper", [1] * dim))
        counts = self._numbers("cells", self._needed("mesh", "cells"))
        cells = [require_whole("cells", n, 1, 10**18) * 2**refine for n in counts]
        return block(dim, lower, upper, cells, keyword(mesh.get("cell_type"), _WORDS), self.comm)

    @cached_property
    def problem(self) -> Problem:
        equation = dict(self.tables["equation"])
        self.formulas.end = self.grid.end if self.data and "time" in self.tables else 0.0
        alpha = self._numbers("alpha", equation.pop("alpha"))
        readers = {"weights": self._numbers, "tempering": self._number}
        normalize = keyword(equation.pop("normalize", False), ["true", "false"])
        if normalize not in (True, False, "true", "false"):
            raise InputError("normalize", "must be true or false")
        form = keyword(equation.pop("form", FORMS[0]), FORMS)
        self._needed("equation", "initial", " (0 for an empty domain)")
        data = {k: readers.get(k, self._coefficient)(k, v) for k, v in equation.items()}
        data["symmetry"] = keyword(self.tables.get("mesh", {}).get("symmetry"), _WORDS)
        boundary = {n: self._condition(n, e) for n, e in self.tables.get("boundary", {}).items()}
        return Problem(
            self.domain,
            alpha[0] if len(alpha) == 1 else alpha,
            normalize=normalize in (True, "true"),
            boundary=boundary,
            form=form,
            **data,
        )

    @cached_property
    def output(self) -> Output:
        readers: dict[str, Callable[[str, Any], Any]] = {
            "frames": self._number,
            "checkpoint_seconds": self._number,
            "spacing": lambda _, word: keyword(word, _WORDS),
            "times": self._numbers,
            "exact": self._scalar,
            "probes": lambda key, table: _named(key, table, self._numbers),
            "integrals": lambda key, table: _named(key, table, self._integrand),
            "fluxes": lambda _, names: names,
            "averages": lambda key, table: _named(key, table, self._coefficient),
        }
        return Output(**{k: readers[k](k, v) for k, v in self.tables.get("output", {}).items()})

    def record(self, folder: Path) -> CaseRecord:
        """Return the case as it is run, with its paths rewritten so that it can be run from
        `folder`.
        """
        tables = self.files.rebased(self.tables, folder)
        formulas = {key: ";".join(parts) for key, parts in self.formulas.digests.items()}
        return CaseRecord(write_toml(tables), formulas)

    def _needed(self, section: str, key: str, other: str = "") -> Any:
        if key not in self.tables.get(section, {}):
            raise InputError(f"{section}.{key}", f"is missing; give it{other} in [{section}]")
        return self.tables[section][key]

    def _number(self, key: str, value: object) -> Any:
        return self.formulas.number(key, value)

    def _numbers(self, key: str, value: object) -> list[float]:
        return [
            self._number(key, entry) for entry in (value if isinstance(value, list) else [value])
        ]

    def _scalar(self, key: str, value: object) -> Coefficient:
        variables = "tu" if may_name_u(key) else "t"
        return self.formulas.symbolic(key, value, self.domain.mesh.geometry.dim, variables)

    def _integrand(self, key: str, value: object) -> Callable:
        f = self.formulas.symbolic(key, value, self.domain.mesh.geometry.dim, "tu")
        return lambda u, x, t: f(x, t, u) if callable(f) else f

    def _source(self, key: str, value: object) -> Coefficient:
        if not isinstance(value, dict):
            return self._scalar(key, value)
        rate = self.formulas.symbolic(f"{key}.rate", value.get("rate", 1), 0)
        return PointSource(self._numbers(f"{key}.point", value.get("point", [])), rate)

    def _coefficient(self, key: str, value: object) -> Coefficient:
        if key == "initial" and isinstance(value, dict) and "result" in value:
            if "point" in value:
                raise InputError("initial.result", "excludes initial.point; keep one")
            return self.files.earlier("initial.result", value["result"], self.domain)
        if key == "initial" and isinstance(value, dict):
            return PointMass(self._numbers("initial.point", value.get("point", [])))
        if key == "source" and isinstance(value, list):
            return [self._source(f"{key}.{i}", entry) for i, entry in enumerate(value, 1)]
        if key == "source":
            return self._source(key, value)
        if key != "force" and isinstance(value, dict):
            table = {keyword(name, ["default"]): entry for name, entry in value.items()}
            return _named(key, table, self._tensor)
        return self._tensor(key, value)

    def _tensor(self, key: str, value: object, rank: int = 0) -> Coefficient:
        if isinstance(value, list) and rank < 2:
            return [self._tensor(key, entry, rank + 1) for entry in value]
        return self._scalar(key, value)

    def _condition(self, name: str, entry: object) -> Condition:
        key = f"boundary.{name}"
        if not isinstance(entry, dict):
            word = keyword(entry, _WALLS)
            require_choice(
                key, word, [*_WALLS, "{ value = g }", "{ influx = q }", "{ reactive = k }"]
            )
            return _WALLS[word]()
        if len(kinds := [kind for kind in entry if kind not in ("where", "bath")]) != 1:
            raise InputError(key, "needs exactly one of value, influx, reactive, open and periodic")
        if "bath" in entry and kinds != ["reactive"]:
            raise InputError(f"{key}.bath", "needs a rate of exchange; add reactive = k")
        where = None
        if "where" in entry:
            where = self.formulas.numpy(
                f"{key}.where", entry["where"], self.domain.mesh.geometry.dim
            )
        [kind] = kinds
        if kind == "periodic":
            return Periodic(str(entry[kind]), where=where)
        data = self._scalar(f"{key}.{kind}", entry[kind])
        if "bath" in entry:
            return Reactive(data, bath=self._scalar(f"{key}.bath", entry["bath"]), where=where)
        if data == 0 and kind != "open":
            return Absorbing(where=where) if kind == "value" else ZeroFlux(where=where)
        return _KINDS[kind](data, where=where)


def _named(key: str, table: object, read: Callable[[str, Any], Any]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(key, "must be a table of names, such as { centre = ... }")
    return {name: read(f"{key}.{name}", value) for name, value in table.items()}


def _shown(tables: Tables, key: str) -> str:
    """Return " = value" for an error message, if the key has a value that is not a table."""
    value: Any = tables
    for name in key.split("."):
        if not isinstance(value, dict) or name not in value:
            return ""
        value = value[name]
    if isinstance(value, dict):
        return ""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return f" = {text if len(text) <= 80 else text[:77] + '...'}"
