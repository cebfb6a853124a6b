"""The data of all species, on the space that they share. All is collective.

Periodic walls join that space. Membranes break it, and so do the surfaces across which any species
jumps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.parallel import largest
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import InCells
from fracfp.coefficients.sequences import GOLDEN
from fracfp.coefficients.time_symbol import BySpecies, SolutionSymbol
from fracfp.domain.regions import with_regions
from fracfp.model.boundary import Membrane, Periodic
from fracfp.model.problem import Problem, by_species
from fracfp.model.reactions import directions
from fracfp.model.species import naming, qualified
from fracfp.space.broken import BrokenElements, broken
from fracfp.space.data import Data, Shared, Spaces
from fracfp.space.elements import Elements
from fracfp.space.landscape import LEAST_JUMP, energy_jumps
from fracfp.space.limits import limits_of
from fracfp.space.periodic import Period
from fracfp.space.pointwise import may_jump
from fracfp.space.samples import DataSamples
from fracfp.space.typical import fixed_values
from fracfp.space.walls import ValueWall

_NEGLIGIBLE = 1e-6  # a jump below this fraction of a field's largest value does not count


def data_of(problem: Problem, plain: Elements, end: float) -> list[Data]:
    """Convert the data of each species, for a run to this end."""
    domain = with_regions(problem.domain, problem.regions)
    problems = by_species(replace(problem, domain=domain))
    symbols = {name: SolutionSymbol(domain.mesh) for name in problems}
    reactions = {
        one: Field(one.key, one.rate, domain, plain.degree, u=BySpecies(symbols))
        for one in directions(problem.reactions, list(symbols))
    }
    species = []
    for name, own in problems.items():
        with naming(name, problem.species.get(name)):
            species.append(Data(own, name, Shared(problem, plain, symbols, reactions)))

    period, limits = _period(species, plain), []
    for data in species:
        with naming(data.name, data.stated), fixed_values(symbols.values()):
            limits += _limits(data, plain, GOLDEN * end)
            for part in data.parts:
                if period and isinstance(part.condition, Membrane):
                    period.require_off_walls(part)
    membranes = np.unique(np.concatenate([data.cut_facets for data in species]))
    unjoined = broken(plain, membranes, limits)
    space = broken(period.space, membranes, limits) if period else unjoined
    for data in species:
        with naming(data.name, data.stated):
            data.place(Spaces(space, unjoined, period))
    return species


def require_one_value(samples: DataSamples) -> None:
    """Refuse a wall that gives u a value other than 0, where u has two."""
    data, space = samples.data, samples.data.space
    if not isinstance(space, BrokenElements):
        return
    jumping = {
        "the energy": [data.energy_limits / LEAST_JUMP] if data.energy_limits is not None else []
    }
    jumping["alpha"] = [] if data.caputo else data.waits.limits
    for wall in (wall for wall in data.walls if isinstance(wall, ValueWall) and wall.supplies):
        assert wall.field
        for cause, limits in jumping.items() if any(samples.ranges[wall.field.key]) else ():
            on_jump = space.of_copies(np.isin(range(space.size), wall.dofs))
            on_jump &= space.where_jumps(limits, data.cut_facets)
            # Release 1.1 lets the energy jump on a part of a wall, so only all of it is refused.
            needed = space.comm.allreduce(len(wall.dofs)) if cause == "the energy" else 1
            if on_jump.sum() >= max(needed, 1) and (cause == "alpha" or wall.part.inside):
                reason = f"meets a jump of {cause}, where u has two values"
                remedy = "keep it to one side, make it absorbing, or give it a bath instead"
                raise InputError(f"boundary.{wall.part.name}", f"{reason}; {remedy}")


def _period(species: Sequence[Data], plain: Elements) -> Period | None:
    first, *others = (
        [part for part in data.parts if isinstance(part.condition, Periodic)] for data in species
    )

    def pairs(parts: list) -> set[frozenset[str]]:
        return {frozenset([p.name.casefold(), str(p.condition.partner).casefold()]) for p in parts}

    for data, parts in zip(species[1:], others, strict=True):
        if pairs(parts) != pairs(first):
            reason = f"has other periodic walls than {species[0].name} has"
            raise InputError(qualified(data.name, "boundary"), f"{reason}; all must share them")
    return Period(species[0].problem.domain, plain, first) if first else None


def _limits(data: Data, plain: Elements, t: float) -> list[np.ndarray]:
    """Return the limits at time t of all that may make a species jump, as `broken` takes them."""
    found = list(data.waits.limits)
    if data.energy and energy_jumps(InCells(data.energy), plain, t):
        data.energy_limits = np.nan_to_num(limits_of(data.energy, plain, t))
        found.append(data.energy_limits / LEAST_JUMP)
    for field in _local_fields(data):
        if may_jump(field) or data.is_periodic:
            values = np.nan_to_num(limits_of(field, plain, t), posinf=0, neginf=0)
            size = float(largest(plain.comm, abs(values).max(initial=0)))
            found.append(values / (_NEGLIGIBLE * size or 1))
    return found


def _local_fields(data: Data) -> list[Field]:
    """Return the other fields whose jumps diffusion does not smooth out.

    For walkers that never move, those are all their data. Where walkers wait, they are the parts of
    the death rate, since that enters D.
    """
    if not data.moves:
        sources = [source for source, point in data.sources.items() if point is None]
        fields = [*data.rates, *sources, *data.sinks, data.capacity, data.initial]
    elif data.caputo or not data.waits.have_memory:
        fields = []
    else:
        taken = [rate for one, rate in data.reactions.items() if one.changes[data.name] < 0]
        fields = [data.deaths, *taken, data.capacity if taken else None]
    return [field for field in fields if field]
