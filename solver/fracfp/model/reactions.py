"""Reactions among species, and the notation in which they are written."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fracfp.base.errors import InputError, require_finite, suggest
from fracfp.model.boundary import Coefficient

type Side = dict[str, float]
"""The coefficient of each species on one side of the arrow."""

_ARROW = re.compile(r"(<[-=]+>|[⇌⇄↔])|[-=−–]+>|[→⟶]")
_TERM = re.compile(r"(?:(\d+\.?\d*|\.\d+)\s*\*?\s*)?([^\W\d]\w*)")
_NOTHING = ("0", "∅")
_HIGHEST_ORDER = 20  # of a reactant; real ones stay far below it
_LONGEST = 1000  # the characters of an equation
_EXAMPLES = '"2 A + B -> C", "A <-> B" or "A -> 0"'


@dataclass(frozen=True, eq=False)
class Reaction:
    """A reaction with mass-action kinetics, such as `Reaction("2 A + B -> C", 5)`.

    Its speed is the rate times the reactants' densities, here 5 A² B. Each species changes by its
    net coefficient times that speed.

    Attributes:
        equation: The reactants and the products. "0" stands for nothing, and "<->" for both ways.
        rate: A number, a formula, or a function of (x, t) or (x, t, u), where u maps each name to
            its density. "<->" takes two, the forward one first. A rate is per unit of time; in the
            Caputo form, per time^α.
    """

    equation: str
    rate: Coefficient


@dataclass(frozen=True, eq=False)
class OneWay:
    """One direction of a reaction.

    Attributes:
        key: The name of its rate, for messages.
        reactants: The power of each species in the speed.
        changes: The net coefficient of each species, if that is not zero.
    """

    key: str
    rate: Coefficient
    reactants: dict[str, int]
    changes: dict[str, float]


def directions(reactions: Iterable[Reaction], names: Sequence[str]) -> list[OneWay]:
    """Parse the reactions among species of these names, and refuse any that is faulty."""
    found = []
    for number, reaction in enumerate(reactions, 1):
        key = f"reactions.{number}"
        if not isinstance(reaction, Reaction):
            raise InputError(key, f'must be like Reaction("A -> B", 2), got {reaction!r}')
        *sides, reversible = _parsed(f"{key}.equation", reaction.equation, names)
        rates = _rates(f"{key}.rate", reaction.rate, reversible)
        for (name, rate), (left, right) in zip(rates.items(), (sides, sides[::-1]), strict=False):
            found.append(OneWay(name, rate, _orders(key, left), _changes(key, left, right)))
    return found


def _parsed(key: str, text: object, names: Sequence[str]) -> tuple[Side, Side, bool]:
    """Return the coefficients on each side of the arrow, and whether that points both ways."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise InputError(key, f"must be a short text, such as {_EXAMPLES}")
    if len(arrows := list(_ARROW.finditer(text))) != 1:
        raise InputError(key, f"needs exactly one arrow, as in {_EXAMPLES}")
    left, right = text[: arrows[0].start()], text[arrows[0].end() :]
    return _side(key, left, names), _side(key, right, names), bool(arrows[0][1])


def _side(key: str, text: str, names: Sequence[str]) -> Side:
    coefficients: dict[str, float] = {}
    for term in [] if text.strip() in _NOTHING else map(str.strip, text.split("+")):
        if not (match := _TERM.fullmatch(term)):
            fault = f"cannot read {term!r}" if term else "lacks a species beside an arrow or a +"
            raise InputError(key, f"{fault}; write it like {_EXAMPLES}")
        if match[2] not in names:
            raise InputError(
                key, f"names the unknown species {match[2]} {suggest(match[2], names)}"
            )
        count = require_finite(key, float(match[1] or 1))
        coefficients[match[2]] = coefficients.get(match[2], 0) + count
    return coefficients


def _rates(key: str, given: Coefficient, reversible: bool) -> dict[str, Coefficient]:
    listed = isinstance(given, list | tuple)
    if reversible and not (listed and len(given) == 2):
        raise InputError(key, "needs two rates for <->, as in [forward, backward]")
    if listed and not reversible:
        raise InputError(key, "must be one rate; for both ways, write the arrow as <->")
    rates = {f"{key}.1": given[0], f"{key}.2": given[1]} if reversible else {key: given}
    for name, rate in rates.items():
        if isinstance(rate, int | float) and require_finite(name, rate) < 0:
            raise InputError(name, f"must not be negative, got {rate:g}")
    return rates


def _orders(key: str, reactants: Side) -> dict[str, int]:
    for name, order in reactants.items():
        if order not in range(1, _HIGHEST_ORDER + 1):
            reason = f"the reactant {name} needs a whole coefficient from 1 to {_HIGHEST_ORDER}"
            raise InputError(f"{key}.equation", f"{reason}; put any other power into the rate")
    return {name: int(order) for name, order in reactants.items()}


def _changes(key: str, reactants: Side, products: Side) -> dict[str, float]:
    net = {name: products.get(name, 0) - reactants.get(name, 0) for name in (*reactants, *products)}
    if not any(net.values()):
        raise InputError(f"{key}.equation", "changes nothing, as its two sides are the same")
    return {name: change for name, change in net.items() if change}
