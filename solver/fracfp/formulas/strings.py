"""Converting the strings in a `Problem` and an `Output` into numbers and functions."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cache
from typing import Any

from fracfp.formulas.evaluation import Formulas
from fracfp.model.boundary import Condition
from fracfp.model.problem import PointSource, Problem, by_species, may_name_u
from fracfp.model.reactions import Reaction
from fracfp.model.species import KEYS, Species
from fracfp.results.output import Output

_NAMES = ("partner", "between")  # the attributes of a condition whose strings are no formulas


def without_strings(problem: Problem, output: Output) -> tuple[Problem, Output]:
    """Return both with each formula converted. One that has no formula is returned itself."""
    gdim = problem.domain.mesh.geometry.dim

    @cache
    def scope() -> Formulas:
        """It is made only for a formula, since it forbids some names of species."""
        alphas = [own.alpha for own in by_species(problem).values()]
        one = all(isinstance(alpha, float | str) for alpha in alphas) and len(set(alphas)) == 1
        return Formulas({}, alphas[0] if one else [], species=problem.species)

    def coefficient(key: str, text: str) -> Any:
        formulas = scope()
        if key.startswith("regions.") or key.endswith(".where"):
            return formulas.numpy(key, text, gdim)
        if key.startswith("integrals."):
            return formulas.integrand(key, text, gdim)
        in_space = not (key.endswith(".rate") and "source" in key.split("."))
        return formulas.symbolic(key, text, gdim * in_space, "tu" if may_name_u(key) else "t")

    keys = [*KEYS, "species", "reactions", "regions"]
    return (
        _attributes("", problem, keys, coefficient),
        _attributes("", output, ["exact", "integrals", "averages"], coefficient),
    )


def _attributes(key: str, given: Any, names: list[str], convert: Callable[[str, str], Any]) -> Any:
    old = {name: getattr(given, name) for name in names}
    new = {name: _converted(f"{key}.{name}".lstrip("."), old[name], convert) for name in names}
    changes = {name: value for name, value in new.items() if value is not old[name]}
    return replace(given, **changes) if changes else given


def _converted(key: str, given: Any, convert: Callable[[str, str], Any]) -> Any:
    """Convert each string within a value, and return the value itself if it holds none."""
    if isinstance(given, str):
        return convert(key, given)
    if isinstance(given, Reaction | PointSource):
        return _attributes(key, given, ["rate"], convert)
    if isinstance(given, Species | Condition):
        return _attributes(
            key, given, [f.name for f in fields(given) if f.name not in _NAMES], convert
        )
    if isinstance(given, Mapping):
        new = {name: _converted(f"{key}.{name}", own, convert) for name, own in given.items()}
        return given if all(new[name] is own for name, own in given.items()) else new
    if isinstance(given, list | tuple):
        entries = [_converted(f"{key}.{i}", own, convert) for i, own in enumerate(given, 1)]
        return given if all(a is b for a, b in zip(entries, given, strict=True)) else entries
    return given
