"""The keys of a case, their spellings, and overrides of them."""

import re
from collections.abc import Collection, Iterable
from typing import Any

from fracfp.base.errors import InputError, suggest
from fracfp.base.text import plain
from fracfp.case.text import parse_toml

type Tables = dict[str, dict[str, Any]]

MOST_NAMES = 1000
KEYS = {
    "parameters": [],
    "data": [],
    "mesh": [
        "shape",
        "lower",
        "upper",
        "cells",
        "cell_type",
        "size",
        "radius",
        "centre",
        "vertices",
        "holes",
        "channel",
        "file",
        "facets",
        "tags",
        "refine",
        "degree",
        "tolerance",
        "symmetry",
    ],
    "equation": [
        "form",
        "alpha",
        "kappa",
        "force",
        "potential",
        "source",
        "initial",
        "normalize",
        "energy",
        "weights",
        "tempering",
        "decay",
        "sink",
        "capacity",
    ],
    "regions": [],
    "species": [],
    "reactions": [],
    "boundary": [],
    "time": ["end", "steps", "grading", "tolerance", "nodes", "breakpoints", "stops", "start"],
    "solver": ["history", "projection", "drift", "estimate", "petsc"],
    "output": [
        "frames",
        "spacing",
        "times",
        "probes",
        "integrals",
        "exact",
        "report",
        "checkpoint_seconds",
        "fluxes",
        "averages",
        "masses",
        "units",
        "labels",
        "scale",
    ],
    "fit": ["vary", "curves", "profiles", "images"],
}
DATA_KEYS = ["file", "columns", "sheet", "outside", "lower", "upper", "channel"]
MEASUREMENTS = {
    "curves": ["file", "columns", "sheet", "model", "window", "set"],
    "profiles": ["file", "columns", "sheet", "model", "window", "set", "time"],
    "images": ["file", "channel", "times", "lower", "upper", "blur", "errors", "model", "set"],
}
_SPECIES_KEYS = [key for key in KEYS["equation"] if key != "form"] + ["boundary"]
_CONDITION_KEYS = ["value", "influx", "reactive", "open", "periodic", "membrane"]
_CONDITION_KEYS += ["bath", "where", "between"]
_SECTIONS = {key: section for section, keys in KEYS.items() for key in keys}  # [time] has tolerance

_BLOCK_KEYS = ["lower", "upper", "cells", "size", "cell_type"]
# The keys of [mesh] that describe each shape, and those that describe a mesh file.
SHAPES = dict.fromkeys(["interval", "rectangle", "box"], _BLOCK_KEYS) | {
    "disc": ["radius", "centre", "size"],
    "ball": ["radius", "centre", "size"],
    "polygon": ["vertices", "holes", "size"],
    "mask": ["file", "channel", "lower", "upper", "size"],
}
_FILE_KEYS = ["file", "facets", "tags"]
_GEOMETRY_KEYS = {"shape", *_FILE_KEYS}.union(*SHAPES.values())

# Within a section, keys from different groups exclude each other.
_ALTERNATIVES = {
    "mesh": [["cells"], ["size"]],
    "equation": [["force"], ["potential"], ["energy"]],
    "time": [["steps", "grading"], ["tolerance"], ["nodes"]],
    "output": [["frames", "spacing"], ["times"]],
}


def keyword(word: object, valid: Iterable[str]) -> Any:
    """Return the valid word that matches, ignoring case and `_` against `-`; or else the word
    itself.
    """

    def fold(text: str) -> str:
        return re.sub(r"[-_ ]+", "_", plain(text).strip().casefold())

    if not isinstance(word, str):
        return word
    return next((known for known in valid if fold(known) == fold(word)), word)


def normalise(raw: dict[str, Any]) -> Tables:
    """Return the tables with their keys spelled as in the manual, and refuse unknown keys."""
    tables = _spelled("", raw, list(KEYS))
    if isinstance(listed := tables.get("reactions"), dict) and "equation" in listed:
        listed = [listed]
    if isinstance(listed, list):  # numbered, so that a setting can name one
        tables["reactions"] = {str(i): entry for i, entry in enumerate(listed, 1)}
    for section, table in tables.items():
        tables[section] = _spelled(section, table, KEYS[section])
        _require_no_rivals(section, section, tables[section])
    _require_one_geometry(tables.get("mesh", {}))
    _spell_walls("boundary", tables.get("boundary", {}))
    _spell_points("equation", tables.get("equation", {}))
    for name, entry in tables.get("species", {}).items():
        tables["species"][name] = own = _spelled(key := f"species.{name}", entry, _SPECIES_KEYS)
        _require_no_rivals(key, "equation", own)
        _spell_points(key, own)
        if "boundary" in own:
            own["boundary"] = _spelled(f"{key}.boundary", own["boundary"], [])
            _spell_walls(f"{key}.boundary", own["boundary"])
    for name, entry in tables.get("reactions", {}).items():
        if not name.isdecimal():
            raise InputError(
                "reactions", "must each begin with [[reactions]], and have an equation"
            )
        tables["reactions"][name] = _spelled(f"reactions.{name}", entry, ["equation", "rate"])
    for name, entry in tables.get("data", {}).items():
        entry = {"file": entry} if isinstance(entry, str) else entry
        tables["data"][name] = _spelled(f"data.{name}", entry, DATA_KEYS)
    for kind in (kind for kind in tables.get("fit", {}) if kind in MEASUREMENTS):
        listed = tables["fit"][kind]
        tables["fit"][kind] = [
            _measurement(f"fit.{kind}.{i}", entry, MEASUREMENTS[kind])
            for i, entry in enumerate(listed if isinstance(listed, list) else [listed], 1)
        ]
    return tables


def override(tables: Tables, setting: str) -> Tables:
    """Apply a setting section.key=value. It removes any keys that it excludes."""
    path, equals, text = (part.strip() for part in setting.partition("="))
    names = split_key(path)
    if not equals or len(names) < 2:
        raise InputError("--set", f"{setting!r} is not section.key=value, as in time.steps=512")
    try:
        value = parse_toml(f"value = {text}")["value"]
    except InputError:
        value = text
    return assigned(tables, names, value)


def assigned(tables: Tables, names: list[str], value: Any) -> Tables:
    """Return the tables with a value at this path of keys, and without the keys it excludes."""
    for name in reversed(names):
        value = {name: value}
    [(section, change)] = normalise(value).items()
    table = _merged(section, tables.get(section, {}), change, len(names) - 1)
    return tables | {section: _after(next(iter(change)), table) if section == "mesh" else table}


def idle_parameter(before: Tables, after: Tables) -> InputError | None:
    """Return an error if settings have added a parameter that nothing names, as a typo does."""

    def words(value: Any) -> set[str]:
        if isinstance(value, dict | list):
            return set().union(*map(words, value.values() if isinstance(value, dict) else value))
        return set(re.findall(r"[^\W\d]\w*", value)) if isinstance(value, str) else set()

    declared = before.get("parameters", {})
    for name in sorted(after.get("parameters", {}).keys() - declared.keys()):
        if name not in words(after):
            reason = f"is not in the case, and no formula names it {suggest(name, declared)}"
            return InputError(f"parameters.{name}", reason)
    return None


def split_key(path: str) -> list[str]:
    """Return the names in a dotted key, some of which may be in quotes."""
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^.\s]+)', plain(path))]


def full_key(key: str) -> str:
    """Return the case key for the name of a Python argument, such as equation.alpha for alpha."""
    section = _SECTIONS.get(key.split(".")[0])
    return f"{section}.{key}" if section else key


def _merged(
    section: str, table: dict[str, Any], change: dict[str, Any], depth: int
) -> dict[str, Any]:
    """Lay a change of one key over a table. The change is nested `depth` levels deep."""
    [(key, value)] = change.items()
    kept = {k: v for k, v in table.items() if k not in _rivals(section, key)}
    if depth > 1 and isinstance(kept.get(key), dict):
        value = _merged("equation" if section == "species" else "", kept[key], value, depth - 1)
    return kept | {key: value}


def _measurement(where: str, entry: object, valid: list[str]) -> dict[str, Any]:
    """Spell a measurement's keys, and give each of its settings under one dotted key."""

    def flat(path: str, value: object) -> dict[str, Any]:
        """TOML reads a dotted key as nested tables, unless it is in quotes."""
        if not isinstance(value, dict):
            return {path: value}
        return {k: v for name, own in value.items() for k, v in flat(f"{path}.{name}", own).items()}

    spelled = _spelled(where, entry, valid)
    if "set" in spelled:
        changes: dict[str, Any] = {}
        for path, value in _spelled(f"{where}.set", spelled["set"], []).items():
            changes |= {path: value} if "." in path else flat(path, value)
        for path in changes:
            if len(names := split_key(path)) < 2 or keyword(names[0], KEYS) == "fit":
                reason = f'{path} is no key of the run; write as in {{ "parameters.v" = 2 }}'
                raise InputError(f"{where}.set", reason)
        spelled["set"] = changes
    return spelled


def _geometry_keys(mesh: dict[str, Any]) -> Collection[str]:
    """Return the keys that may describe this kind of mesh. That is all, if the kind is unknown."""
    if "shape" not in mesh:
        return _FILE_KEYS if "file" in mesh else _GEOMETRY_KEYS
    shape = keyword(mesh["shape"], SHAPES)
    return ["shape", *SHAPES[shape]] if shape in list(SHAPES) else _GEOMETRY_KEYS


def _require_one_geometry(mesh: dict[str, Any]) -> None:
    valid = _geometry_keys(mesh)
    for key in (key for key in mesh if key in _GEOMETRY_KEYS and key not in valid):
        if "shape" in mesh and key not in _FILE_KEYS:
            reason = f"does not describe a {mesh['shape']}, which has {', '.join([*valid][1:])}"
            raise InputError(f"mesh.{key}", reason)
        raise InputError(f"mesh.{key}", f"excludes mesh.{next(iter(valid))}; keep one")


def _after(key: str, mesh: dict[str, Any]) -> dict[str, Any]:
    """Return [mesh] after this key was set. A new shape or file drops the keys of the old one."""
    if key in _FILE_KEYS and key not in _geometry_keys(mesh):
        mesh = {name: value for name, value in mesh.items() if name != "shape"}
    if key in ("shape", "file"):
        dropped = _GEOMETRY_KEYS.difference(_geometry_keys(mesh))
        mesh = {name: value for name, value in mesh.items() if name not in dropped}
    _require_one_geometry(mesh)
    return mesh


def _spell_walls(where: str, walls: dict[str, Any]) -> None:
    for name, entry in walls.items():
        if isinstance(entry, dict):
            walls[name] = _spelled(f"{where}.{name}", entry, _CONDITION_KEYS)


def _spell_points(where: str, equation: dict[str, Any]) -> None:
    """Spell the keys of a point mass and of point sources."""
    if isinstance(initial := equation.get("initial"), dict):
        equation["initial"] = _spelled(f"{where}.initial", initial, ["point", "result"])
    if isinstance(source := equation.get("source"), dict | list):
        entries = [
            _spelled(f"{where}.source", entry, ["point", "rate"])
            if isinstance(entry, dict)
            else entry
            for entry in (source if isinstance(source, list) else [source])
        ]
        equation["source"] = entries if isinstance(source, list) else entries[0]


def _require_no_rivals(where: str, section: str, table: dict[str, Any]) -> None:
    for key in table:
        rivals = [rival for rival in _rivals(section, key) if rival in table]
        if rivals and "auto" not in (keyword(table[k], ["auto"]) for k in (key, rivals[0])):
            raise InputError(f"{where}.{key}", f"excludes {where}.{rivals[0]}; keep one")


def _rivals(section: str, key: str) -> list[str]:
    groups = _ALTERNATIVES.get(section, [])
    if not any(key in group for group in groups):
        return []
    return [rival for group in groups if key not in group for rival in group]


def _spelled(where: str, table: object, valid: list[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(where, f"must be a table, begun with [{where}], got {table!r}")
    if max(len(t) for t in (table, *table.values()) if isinstance(t, dict)) > MOST_NAMES:
        raise InputError(where, f"has more than the limit of {MOST_NAMES} names in a table")
    result = {}
    for given, value in table.items():
        key, path = keyword(given, valid), f"{where}.{given}".lstrip(".")
        if valid and key not in valid:
            home = _SECTIONS.get(keyword(given, _SECTIONS))
            hint = f"; it belongs in [{home}]" if home else ""
            shown = "" if isinstance(value, dict) else f" = {value!r:.60}"
            raise InputError("", f"{path}{shown}: unknown key {suggest(given, valid)}{hint}")
        if key in result:
            raise InputError(path, "is given twice, under two spellings; keep one")
        result[key] = value
    return result
