"""The space of the unknowns, which periodic walls join and membranes break. All is collective."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.domain import Domain
from fracfp.model.boundary import Membrane, Periodic
from fracfp.model.species import qualified
from fracfp.space.broken import BrokenElements
from fracfp.space.elements import Elements
from fracfp.space.parts import BoundaryPart
from fracfp.space.periodic import Period


class Spaces(NamedTuple):
    """The spaces that all species share.

    Attributes:
        space: That of the unknowns.
        unjoined: The same, but with no nodes joined across a period.
        period: The periodic walls, if there are any.
    """

    space: Elements
    unjoined: Elements
    period: Period | None


def spaces_for(
    domain: Domain, plain: Elements, walls: Mapping[str, list[BoundaryPart]], mobile: list[str]
) -> Spaces:
    """Build the spaces for the `walls` of each species, of which those that are `mobile` move."""
    joined = {
        name: [p for p in parts if isinstance(p.condition, Periodic)]
        for name, parts in walls.items()
    }
    first, *others = joined
    for name in others:
        if _pairs(joined[name]) != _pairs(joined[first]):
            reason = f"has other periodic walls than {first} has; all species must share them"
            raise InputError(qualified(name, "boundary"), reason)
    period = Period(domain, plain, joined[first]) if joined[first] else None

    cuts = {
        name: np.sort(
            np.concatenate(
                [
                    [],
                    *(
                        p.numbers(domain.mesh)
                        for p in walls[name]
                        if isinstance(p.condition, Membrane)
                    ),
                ]
            )
        )
        for name in mobile or walls
    }
    most = max(cuts, key=lambda name: len(cuts[name]))
    for name, facets in cuts.items():
        if mobile and not np.array_equal(facets, cuts[most]):
            remedy = "give it here too, with a large permeability if it is no barrier"
            reason = f"lacks a membrane of {most}; {remedy}"
            raise InputError(qualified(name, "boundary"), reason)
    if not len(cuts[most]):
        return Spaces(period.space if period else plain, plain, period)
    unjoined = BrokenElements(plain, cuts[most])
    return Spaces(
        BrokenElements(period.space, cuts[most]) if period else unjoined, unjoined, period
    )


def _pairs(parts: list[BoundaryPart]) -> set[frozenset[str]]:
    return {
        frozenset([p.name.casefold(), str(vars(p.condition)["partner"]).casefold()]) for p in parts
    }
