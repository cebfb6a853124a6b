"""The keys of a case, their spellings, and overrides of them."""

import re
from collections.abc import Iterable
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
        "checkpoint_seconds",
        "fluxes",
        "averages",
        "masses",
    ],
    "fit": ["vary", "curves"],
}
DATA_KEYS = ["file", "columns", "sheet", "outside", "lower", "upper", "channel"]
CURVE_KEYS = ["file", "columns", "sheet", "model", "window"]
_SPECIES_KEYS = [key for key in KEYS["equation"] if key != "form"] + ["boundary"]
_CONDITION_KEYS = ["value", "influx", "reactive", "open", "periodic", "membrane"]
_CONDITION_KEYS += ["bath", "where", "between"]
_SECTIONS = {key: section for section, keys in KEYS.items() for key in keys}  # [time] has tolerance

# Within a section, keys from different groups exclude each other.
_ALTERNATIVES = {
    "mesh": [["file", "facets", "tags"], ["shape", "lower", "upper", "cells", "cell_type"]],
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
    if (curves := tables.get("fit", {}).get("curves")) is not None:
        tables["fit"]["curves"] = [
            _spelled(f"fit.curves.{i}", entry, CURVE_KEYS)
            for i, entry in enumerate(curves if isinstance(curves, list) else [curves], 1)
        ]
    return tables


def override(tables: Tables, setting: str) -> Tables:
    """Apply a setting section.key=value. It removes any keys that it excludes."""
    path, equals, text = (part.strip() for part in setting.partition("="))
    path = plain(path)
    names = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^.\s]+)', path)]
    if not equals or len(names) < 2:
        raise InputError("--set", f"{setting!r} is not section.key=value, as in time.steps=512")
    try:
        value = parse_toml(f"value = {text}")["value"]
    except InputError:
        value = text
    for name in reversed(names):
        value = {name: value}
    [(section, change)] = normalise(value).items()
    return tables | {section: _merged(section, tables.get(section, {}), change, len(names) - 1)}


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
