"""One of several species: what it does not share with the others."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

from fracfp.base.errors import InputError
from fracfp.model.boundary import Coefficient, Condition

DRIVES = ("force", "potential", "energy")  # the three ways to give the force


@dataclass(frozen=True, eq=False, kw_only=True)
class Species:
    """The data of one species. `Problem` supplies what is left out.

    Attributes:
        alpha, weights, tempering: The law of its waiting times, as for a `Problem`.
        kappa: In length² / time^α. With 0 and no force, the species is immobile.
        force, potential, energy: One of the three, with the units that they have in a `Problem`.
        source, initial, normalize, decay, sink, capacity: As for a `Problem`.
        boundary: Conditions that are laid over those of the problem, name by name.
    """

    alpha: Coefficient = None
    kappa: Coefficient = None
    force: Coefficient = None
    potential: Coefficient = None
    energy: Coefficient = None
    source: Coefficient = None
    initial: Coefficient = None
    normalize: bool | None = None
    boundary: Mapping[str, Condition] | None = None
    weights: Coefficient = None
    tempering: Coefficient = None
    decay: Coefficient = None
    sink: Coefficient = None
    capacity: Coefficient = None


KEYS = [entry.name for entry in fields(Species)]


def own_data(species: Species, shared_walls: Mapping[str, Condition]) -> dict[str, Any]:
    """Return the arguments of `Problem` that the species replaces."""
    own = {key: value for key, value in vars(species).items() if value is not None}
    if own.keys() & set(DRIVES):
        own = dict.fromkeys(DRIVES) | own
    if "alpha" in own:
        own.setdefault("weights", None)
    if isinstance(walls := own.get("boundary"), Mapping):
        replaced = {str(name).casefold() for name in walls}
        kept = {n: wall for n, wall in shared_walls.items() if str(n).casefold() not in replaced}
        own["boundary"] = kept | dict(walls)
    return own


def qualified(name: str, key: str) -> str:
    """Return a key such as "kappa" as that of the species of this name, which may be empty."""
    return f"species.{name}.{key}" if name and key.split(".")[0] in KEYS else key


def suffixed(name: str, column: str) -> str:
    """Return the name of a column for the species of this name, which may be empty."""
    return f"{column}_{name}" if name else column


@contextmanager
def naming(name: str, species: Species | None) -> Iterator[None]:
    """Make an `InputError` within the block tell which species it concerns."""
    try:
        yield
    except InputError as error:
        head, *rest = error.key.split(".")
        if species is None or head not in KEYS:
            raise
        own = getattr(species, head)
        if head == "boundary" and rest and isinstance(own, Mapping):
            own = own.get(rest[0])
        if own is None:
            raise InputError(error.key, f"for the species {name}: {error.reason}") from None
        raise InputError(qualified(name, error.key), error.reason) from None
