"""A case file, turned into the objects of the Python interface."""

import json
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from fracfp.base.errors import InputError, require_choice
from fracfp.base.parallel import Comm, on_root
from fracfp.base.settings import flag, using
from fracfp.case.files import Files
from fracfp.case.meshes import domain_of
from fracfp.case.schema import (
    Tables,
    assigned,
    full_key,
    idle_parameter,
    keyword,
    normalise,
    override,
    split_key,
)
from fracfp.case.text import read_tables, write_toml
from fracfp.domain.domain import Domain
from fracfp.formulas.evaluation import Formulas
from fracfp.model.boundary import (
    Absorbing,
    Coefficient,
    Condition,
    Influx,
    Membrane,
    Open,
    Periodic,
    Reactive,
    Value,
    ZeroFlux,
)
from fracfp.model.problem import FORMS, Method, PointMass, PointSource, Problem, may_name_u
from fracfp.model.reactions import Reaction
from fracfp.model.species import Species, qualified
from fracfp.results.output import Output
from fracfp.results.recorder import CaseRecord
from fracfp.time.grids import BESIDE, Adaptive, Graded, Grid, Nodes

_WALLS = {"zero-flux": ZeroFlux, "absorbing": Absorbing, "open": Open}
_KINDS = {"value": Value, "influx": Influx, "reactive": Reactive, "open": Open}
_WORDS = [
    *("auto", "linear", "constant", "compressed", "full", "l2", "ritz", "interpolate"),
    *("galerkin", "fitted", "always", "never", "even", "log", "axial", "spherical"),
]


@contextmanager
def open_case(
    comm: Comm, path: Path, settings: Iterable[str] | Mapping[str, Any] = ()
) -> Iterator["Case"]:
    """Read a case, and apply settings: texts of the form section.key=value, or values by key.

    An `InputError` within the block is reported with the file, the key and its value.
    """
    tables: Tables = {}
    try:
        tables = written = normalise(on_root(comm, lambda: read_tables(path)))
        for setting in settings:
            if not isinstance(settings, Mapping):
                tables = override(tables, setting)
            elif len(names := split_key(setting)) > 1:
                tables = assigned(tables, names, settings[setting])
            else:
                raise InputError("set", f"{setting!r} is not section.key, as in time.steps")
        _warn_of_idle_parameter(comm, written, tables)
        with using("case"):
            yield Case(comm, path, tables)
    except InputError as error:
        if error.key in ("out", "resume", "overwrite", "wall_time"):
            raise InputError(flag(error.key), error.reason) from None
        key = full_key(error.key)
        raise InputError(
            str(path), str(InputError(key + _shown(tables, key), error.reason))
        ) from None


def _warn_of_idle_parameter(comm: Comm, before: Tables, after: Tables) -> None:
    if (error := idle_parameter(before, after)) and comm.rank == 0:
        logging.getLogger("fracfp").warning(str(error))


class Case:
    """The contents of a case file.

    Each part is built and checked on first use. All is collective.
    """

    def __init__(self, comm: Comm, path: Path, tables: Tables, files: Files | None = None) -> None:
        self.comm, self.path, self.tables = comm, path, tables
        self.files = files or Files(comm, path.parent)
        entries = tables.get("data", {}).items()
        self.data = {name: self.files.function(f"data.{name}", entry) for name, entry in entries}
        self._species = tables.get("species", {})
        self.formulas = Formulas(tables.get("parameters", {}), self.alpha, self.data, self._species)

    @property
    def alpha(self) -> Any:
        """The exponent as it is written, if the case has only one, and else a list of them."""
        alphas = [self._of_species(name, "alpha") for name in self._species or [""]]
        return alphas[0] if all(alpha == alphas[0] for alpha in alphas) else alphas

    def changed(self, *settings: str) -> "Case":
        """Return a copy with settings of the form section.key=value applied."""
        tables = self.tables
        for setting in settings:
            tables = override(tables, setting)
        _warn_of_idle_parameter(self.comm, self.tables, tables)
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
        curved = keyword(self.tables.get("solver", {}).get("drift"), _WORDS) != "fitted"
        return domain_of(self.comm, self.tables.get("mesh", {}), self.formulas, self.files, curved)

    @cached_property
    def problem(self) -> Problem:
        self.formulas.end = self.grid.end if self.data and "time" in self.tables else 0.0
        for name in self._species or [""]:
            self._of_species(name, "initial", " (0 for an empty domain)")
        equation = dict(self.tables.get("equation", {}), boundary=self.tables.get("boundary", {}))
        form = keyword(equation.pop("form", FORMS[0]), FORMS)
        # Each species reads an earlier result for itself.
        earlier = {}
        if (
            self._species
            and isinstance(initial := equation.get("initial"), dict)
            and "result" in initial
        ):
            earlier["initial"] = equation.pop("initial")
        return Problem(
            self.domain,
            **self._arguments("", equation),
            form=form,
            regions=_named("regions", self.tables.get("regions", {}), self._test),
            symmetry=keyword(self.tables.get("mesh", {}).get("symmetry"), _WORDS),
            species={
                n: Species(**self._arguments(n, earlier | own)) for n, own in self._species.items()
            },
            reactions=[
                self._reaction(f"reactions.{n}", e)
                for n, e in self.tables.get("reactions", {}).items()
            ],
        )

    @cached_property
    def output(self) -> Output:
        readers: dict[str, Callable[[str, Any], Any]] = {
            "frames": self._number,
            "checkpoint_seconds": self._number,
            "spacing": lambda _, word: keyword(word, _WORDS),
            "times": self._numbers,
            "exact": lambda key, value: (
                _named(key, value, self._scalar) if self._species else self._scalar(key, value)
            ),
            "probes": lambda key, table: _named(key, table, self._numbers),
            "integrals": lambda key, table: _named(key, table, self._integrand),
            "fluxes": lambda _, names: names,
            "masses": lambda _, names: names,
            "units": lambda _, texts: texts,
            "labels": lambda _, texts: texts,
            "report": _truth,
            "scale": lambda _, word: keyword(word, _WORDS),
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

    def _of_species(self, name: str, key: str, other: str = "") -> Any:
        """Return a key that every species needs, from its own table or else from [equation]."""
        if key in (own := self._species.get(name, {})):
            return own[key]
        return self._needed("equation", key, other + f" in [species.{name}] or" * bool(name))

    def _arguments(self, species: str, table: dict[str, Any]) -> dict[str, Any]:
        """Convert the keys of [equation], or of the species with this name."""
        readers: dict[str, Callable[[str, Any], Any]] = {
            "alpha": partial(_by_region, self._exponents),
            "weights": partial(_by_region, self._numbers),
            "tempering": partial(_by_region, self._number),
            "normalize": _truth,
            "initial": partial(self._initial, species),
            "source": self._sources,
            "force": self._tensor,
            "boundary": lambda key, walls: _named(key, walls, self._condition),
        }
        return {
            k: readers.get(k, self._coefficient)(qualified(species, k), v) for k, v in table.items()
        }

    def _reaction(self, key: str, entry: dict[str, Any]) -> Reaction:
        for needed in ("equation", "rate"):
            if needed not in entry:
                raise InputError(
                    f"{key}.{needed}", "is missing; each reaction needs an equation and a rate"
                )
        if isinstance(rate := entry["rate"], list):
            return Reaction(
                entry["equation"],
                [self._scalar(f"{key}.rate.{i}", k) for i, k in enumerate(rate, 1)],
            )
        return Reaction(entry["equation"], self._scalar(f"{key}.rate", rate))

    def _number(self, key: str, value: object) -> Any:
        return self.formulas.number(key, value)

    def _numbers(self, key: str, value: object) -> list[float]:
        return [
            self._number(key, entry) for entry in (value if isinstance(value, list) else [value])
        ]

    def _exponents(self, key: str, value: object) -> Coefficient:
        entries = [self._scalar(key, x) for x in (value if isinstance(value, list) else [value])]
        return entries[0] if len(entries) == 1 else entries

    def _scalar(self, key: str, value: object) -> Coefficient:
        variables = "tu" if may_name_u(key) else "t"
        return self.formulas.symbolic(key, value, self.domain.mesh.geometry.dim, variables)

    def _test(self, key: str, value: object) -> Callable:
        return self.formulas.numpy(key, value, self.domain.mesh.geometry.dim)

    def _integrand(self, key: str, value: object) -> Callable:
        return self.formulas.integrand(key, value, self.domain.mesh.geometry.dim)

    def _source(self, key: str, value: object) -> Coefficient:
        if not isinstance(value, dict):
            return self._scalar(key, value)
        rate = self.formulas.symbolic(f"{key}.rate", value.get("rate", 1), 0)
        return PointSource(self._numbers(f"{key}.point", value.get("point", [])), rate)

    def _sources(self, key: str, value: object) -> Coefficient:
        if isinstance(value, list):
            return [self._source(f"{key}.{i}", entry) for i, entry in enumerate(value, 1)]
        return self._source(key, value)

    def _initial(self, species: str, key: str, value: object) -> Coefficient:
        if not isinstance(value, dict):
            return self._tensor(key, value)
        if "result" not in value:
            return PointMass(self._numbers(f"{key}.point", value.get("point", [])))
        if "point" in value:
            raise InputError(f"{key}.result", "excludes initial.point; keep one")
        return self.files.earlier(f"{key}.result", value["result"], self.domain, species)

    def _coefficient(self, key: str, value: object) -> Coefficient:
        return _by_region(self._tensor, key, value)

    def _tensor(self, key: str, value: object, rank: int = 0) -> Coefficient:
        if isinstance(value, list) and rank < 2:
            return [self._tensor(key, entry, rank + 1) for entry in value]
        return self._scalar(key, value)

    def _condition(self, key: str, entry: object) -> Condition:
        if not isinstance(entry, dict):
            word = keyword(entry, _WALLS)
            require_choice(
                key, word, [*_WALLS, "{ value = g }", "{ influx = q }", "{ reactive = k }"]
            )
            return _WALLS[word]()
        if len(kinds := [kind for kind in entry if kind not in ("where", "bath", "between")]) != 1:
            raise InputError(
                key, "needs exactly one of value, influx, reactive, open, periodic and membrane"
            )
        if "bath" in entry and kinds != ["reactive"]:
            raise InputError(f"{key}.bath", "needs a rate of exchange; add reactive = k")
        if "between" in entry and kinds != ["membrane"]:
            raise InputError(f"{key}.between", "is for membranes; add membrane = p")
        where = self._test(f"{key}.where", entry["where"]) if "where" in entry else None
        [kind] = kinds
        if kind == "periodic":
            return Periodic(str(entry[kind]), where=where)
        data = self._scalar(f"{key}.{kind}", entry[kind])
        if kind == "membrane":
            return Membrane(data, between=entry.get("between"), where=where)
        if "bath" in entry:
            return Reactive(data, bath=self._scalar(f"{key}.bath", entry["bath"]), where=where)
        if data == 0 and kind != "open":
            return Absorbing(where=where) if kind == "value" else ZeroFlux(where=where)
        return _KINDS[kind](data, where=where)


def _truth(key: str, value: object) -> bool:
    if (word := keyword(value, ["true", "false"])) not in (True, False, "true", "false"):
        raise InputError(key, "must be true or false")
    return word in (True, "true")


def _by_region(read: Callable[[str, Any], Any], key: str, value: object) -> Any:
    """Read one value, or a table that has one for each region."""
    if not isinstance(value, dict):
        return read(key, value)
    return _named(key, {keyword(name, ["default"]): entry for name, entry in value.items()}, read)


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
