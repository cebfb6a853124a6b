"""Signals: a few functions of t alone that represent a field's dependence on time.

`timeline.py` searches them for jumps and pulses. They are the same on every rank.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from ufl.classes import Condition, Expr

from fracfp.coefficients.fields import Field
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.sampling import AtNodes, InCells
from fracfp.coefficients.separation import ONE, depends_on, is_uniform


class Signal(Protocol):
    """A vector-valued function of t, whose components have a common scale."""

    bounded: bool  # whether it has interval bounds, so that `excess` means something

    def values(self, t: np.ndarray) -> np.ndarray:
        """Return one row of components for each time."""

    def excess(self, t0: np.ndarray, t1: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return how far the signal may leave the range of its `samples`, in each interval [t0,
        t1].
        """


class AtPoints:
    """The values of an expression at some fixed points."""

    bounded = True

    def __init__(self, formula: NumpyExpression, points: np.ndarray) -> None:
        self._formula, self._x = formula, points.T

    def values(self, t: np.ndarray) -> np.ndarray:
        return self._formula.values(self._x, t[:, None]) + np.zeros((len(t), self._x.shape[1]))

    def excess(self, t0: np.ndarray, t1: np.ndarray, samples: np.ndarray) -> np.ndarray:
        low, high, _ = self._formula.bounds((self._x, self._x), (t0[:, None], t1[:, None]))
        return np.maximum(high - samples.max(axis=0), samples.min(axis=0) - low).max(axis=1)


class Envelope:
    """The bounds of an expression over the whole domain, which show a pulse wherever it occurs."""

    bounded = True

    def __init__(self, formula: NumpyExpression, low: np.ndarray, high: np.ndarray) -> None:
        self._formula, self._box = formula, (low, high)

    def values(self, t: np.ndarray) -> np.ndarray:
        return self._over(t, t)

    def excess(self, t0: np.ndarray, t1: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return (self._over(t0, t1) - samples.max(axis=0)).max(axis=1)

    def _over(self, t0: np.ndarray, t1: np.ndarray) -> np.ndarray:
        low, high, _ = self._formula.bounds(self._box, (t0, t1))
        ends = np.column_stack([-low, high]) + np.zeros((len(t0), 1))
        return np.nan_to_num(ends, posinf=0, neginf=0)


class Sampled:
    """A function of t that has no bounds, and can only be called with one time after another."""

    bounded = False

    def __init__(self, sample: Callable[[float], np.ndarray]) -> None:
        self._sample = sample

    def values(self, t: np.ndarray) -> np.ndarray:
        return np.array([np.ravel(self._sample(time)) for time in t.tolist()])

    def excess(self, t0: np.ndarray, t1: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return np.zeros(len(t0))


def signals(sampler: InCells | AtNodes) -> list[Signal]:
    """Return the factors gₖ(t) of a field that separates, and else its values and bounds.

    Collective.
    """
    field, comm = sampler.field, sampler.field.mesh.comm
    terms, rest = field.separated()
    found: list[Signal] = [AtPoints(field.formula(g), np.zeros((1, 3))) for g in terms if g != ONE]
    if rest is None:
        return found
    points = sampler.points()
    found += [Sampled(partial(interpolant.at_points, points.T)) for interpolant in field.moving]
    for index in np.ndindex(rest.ufl_shape):
        if not depends_on(rest[index], [field.time]):
            continue
        if (formula := NumpyExpression.of(rest[index], field.time)) is None or formula.functions:
            return [*found, Sampled(lambda t: np.concatenate(comm.allgather(sampler.sample(t))))]
        found += [AtPoints(formula, points), Envelope(formula, *field.domain_box())]
    return found


def parts_in_time(field: Field) -> list[NumpyExpression]:
    """Return the largest subexpressions of a field that depend on t alone."""
    parts, waiting, seen = [], [field.expr], set()
    while waiting:
        node: Expr = waiting.pop()
        if node in seen or not depends_on(node, [field.time]):
            continue
        seen.add(node)
        scalar = isinstance(node, Condition) or not (node.ufl_shape or node.ufl_free_indices)
        if scalar and is_uniform(node) and (formula := NumpyExpression.of(node, field.time)):
            parts.append(formula)
        else:
            waiting += node.ufl_operands
    return parts
