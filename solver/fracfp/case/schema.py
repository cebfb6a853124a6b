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
    ],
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
    ],
    "fit": ["vary", "curves"],
}
DATA_KEYS = ["file", "columns", "sheet", "outside", "lower", "upper", "channel"]
CURVE_KEYS = ["file", "columns", "sheet", "model", "window"]
_CONDITION_KEYS = ["value", "influx", "reactive", "open", "periodic", "bath", "where"]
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
    for section, table in tables.items():
        tables[section] = _spelled(section, table, KEYS[section])
    for name, entry in tables.get("boundary", {}).items():
        if isinstance(entry, dict):
            tables["boundary"][name] = _spelled(f"boundary.{name}", entry, _CONDITION_KEYS)
    if isinstance(initial := tables.get("equation", {}).get("initial"), dict):
        tables["equation"]["initial"] = _spelled("equation.initial", initial, ["point", "result"])
    for name, entry in tables.get("data", {}).items():
        entry = {"file": entry} if isinstance(entry, str) else entry
        tables["data"][name] = _spelled(f"data.{name}", entry, DATA_KEYS)
    if (curves := tables.get("fit", {}).get("curves")) is not None:
        tables["fit"]["curves"] = [
            _spelled(f"fit.curves.{i}", entry, CURVE_KEYS)
            for i, entry in enumerate(curves if isinstance(curves, list) else [curves], 1)
        ]
    if isinstance(source := tables.get("equation", {}).get("source"), dict | list):
        entries = [
            _spelled("equation.source", entry, ["point", "rate"])
            if isinstance(entry, dict)
            else entry
            for entry in (source if isinstance(source, list) else [source])
        ]
        tables["equation"]["source"] = entries if isinstance(source, list) else entries[0]
    for section, table in tables.items():
        for key, value in table.items():
            rivals = [rival for rival in _rivals(section, key) if rival in table]
            if rivals and "auto" not in (
                keyword(value, ["auto"]),
                keyword(table[rivals[0]], ["auto"]),
            ):
                raise InputError(f"{section}.{key}", f"excludes {section}.{rivals[0]}; keep one")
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
    [(key, value)] = change.items()
    table = {k: v for k, v in tables.get(section, {}).items() if k not in _rivals(section, key)}
    if len(names) > 2 and isinstance(table.get(key), dict):
        value = table[key] | value
    return tables | {section: table | {key: value}}


def full_key(key: str) -> str:
    """Return the case key for the name of a Python argument, such as equation.alpha for alpha."""
    section = _SECTIONS.get(key.split(".")[0])
    return f"{section}.{key}" if section else key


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
