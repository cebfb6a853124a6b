"""A typical value of each species, at which the checks of the data see what depends on it."""

from collections.abc import Sequence

import numpy as np

from fracfp.base.parallel import anywhere, extremes
from fracfp.coefficients.sampling import AtNodes, InCells
from fracfp.coefficients.sequences import GOLDEN
from fracfp.model.species import naming
from fracfp.space.data import Data

_BESIDE = 1e-2  # how far the typical value lies from uniform initial data, relative to them


def set_typical_values(species: Sequence[Data], end: float) -> None:
    """Give each species' symbol a value from among its initial and wall values. Collective."""
    if not any(data.nonlinear for data in species):
        return
    ranges, samplers = [], []
    for data in species:
        with naming(data.name, data.stated):
            ranges.append(_range(data, end))
            samplers += [(InCells(field), field is data.kappa) for field in data.nonlinear]
    for data, (low, high) in zip(species, ranges, strict=True):
        data.symbol.value = (low + GOLDEN * (high - low) if low <= high else 0) or GOLDEN

    def is_valid(sampler: InCells, is_kappa: bool) -> bool:
        values = sampler.sample(end)
        least = 0 if is_kappa and not sampler.field.expr.ufl_shape else -np.inf
        return not anywhere(data.space.comm, not (np.isfinite(values) & (values >= least)).all())

    # Uniform data often lie at a zero of a coefficient, or at the edge of where it is defined.
    for data, (low, high) in zip(species, ranges, strict=True):
        u = float(data.symbol.value)
        for value in [u * (1 - _BESIDE), u * (1 + _BESIDE), u] if low == high else []:
            data.symbol.value = value
            if all(is_valid(*pair) for pair in samplers):
                break


def _range(data: Data, end: float) -> tuple[float, float]:
    samples = [InCells(data.initial).sample(0)] if data.initial else []
    for wall in data.walls:
        for field in (wall.field if wall.supplies and not wall.is_load else None, wall.outside):
            samples += [AtNodes(field, data.space.V, wall.dofs).sample(end)] if field else []
    values = np.concatenate([[], *(sample.ravel() for sample in samples)])
    return extremes(data.space.comm, values[np.isfinite(values)])
