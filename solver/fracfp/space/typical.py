"""A typical value of each species, at which the checks of the data see what depends on it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fracfp.base.parallel import anywhere, extremes
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.sampling import AtNodes, InCells
from fracfp.coefficients.sequences import GOLDEN
from fracfp.coefficients.time_symbol import SolutionSymbol
from fracfp.model.species import naming
from fracfp.space.data import Data

_BESIDE = 1e-2  # how far the typical value lies from uniform initial data, relative to them
_FURTHER = (0.7, 0.4, 0.1, 1.5, 3, 0.01, 10)  # the multiples of it that are tried next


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

    # Uniform data often lie at a zero of a coefficient, or at the edge of where it is defined. And
    # a threshold in u may switch a coefficient off there, which would hide its features in x and t.
    for data, (low, high) in zip(species, ranges, strict=True):
        u, faults = float(data.symbol.value), []
        values = u * np.array([1 - _BESIDE, 1 + _BESIDE] * (low == high) + [1, *_FURTHER])
        for value in values:
            data.symbol.value = value
            faults.append(sum(_faults(*pair, end) for pair in samplers))
            if not faults[-1]:
                break
        data.symbol.value = values[np.argmin(faults)]


@contextmanager
def fixed_values(symbols: Iterable[SolutionSymbol]) -> Iterator[None]:
    """Within the block, give the symbols values that depend on nothing but their order."""
    typical = [(symbol, float(symbol.value)) for symbol in symbols]
    for i, (symbol, _) in enumerate(typical):
        symbol.value = GOLDEN / (1 + i / np.pi)
    try:
        yield
    finally:
        for symbol, value in typical:
            symbol.value = value


def _faults(sampler: InCells, is_kappa: bool, end: float) -> float:
    """Return 1 if a field is not valid at the present u, and a little if it vanishes throughout."""
    field, values = sampler.field, sampler.sample(end)
    least = 0 if is_kappa and not field.expr.ufl_shape else -np.inf
    if anywhere(field.mesh.comm, not (np.isfinite(values) & (values >= least)).all()):
        return 1.0
    formula = None if field.expr.ufl_shape else NumpyExpression.of(field.expr, field.time)
    if not formula or formula.functions:
        return 0.0
    low, high, _ = formula.bounds(field.domain_box(), (0.0, end))
    return 1e-3 * float(low == high == 0)


def _range(data: Data, end: float) -> tuple[float, float]:
    samples = [InCells(data.initial).sample(0)] if data.initial else []
    for wall in data.walls:
        for field in (wall.field if wall.supplies and not wall.is_load else None, wall.outside):
            samples += [AtNodes(field, data.space.V, wall.dofs).sample(end)] if field else []
    values = np.concatenate([[], *(sample.ravel() for sample in samples)])
    return extremes(data.space.comm, values[np.isfinite(values)])
