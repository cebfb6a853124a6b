"""The terms that act at each place alone: reactions, and sources and decay that vary with u.

They are evaluated at the nodes and then interpolated, which is known as the product approximation
(Christie, Griffiths, Mitchell and Sanz-Serna, IMA J. Numer. Anal. 1, 1981). That keeps the order of
the elements and needs no assembly, and what one species loses is exactly what another gains. UFL
provides the exact derivatives. All methods are collective.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.classes import Expr, Zero

from fracfp.base.parallel import anywhere, total
from fracfp.coefficients.fields import Field
from fracfp.coefficients.separation import depends_on
from fracfp.linear.balance import REACTED, REMOVED, SOURCE
from fracfp.space.data import Data
from fracfp.space.pointwise import Pointwise, may_jump, scalar_form

DEATHS = "deaths"
_PERIODIC = 1e-9  # a rate is periodic if it differs by less than this fraction across the period


class Linearised(NamedTuple):
    """The nodal values of a term, and their derivatives by each species on which it depends."""

    values: np.ndarray
    by: dict[int, Any]


type Rates = dict[str, Linearised]
"""For one species, its net loss per unit of volume and of time, by origin in the mass balance. That
by decay is per unit of capacity.

If any walkers die, the entry `DEATHS` has the rate at which one of them does.
"""


class Kinetics:
    """Evaluates these terms for all the species together. `fields` are their coefficients."""

    def __init__(self, species: Sequence[Data], t: float) -> None:
        """t is some time within the run."""
        self._space, self._symbols = species[0].space, [data.symbol for data in species]
        self.fields = list(dict.fromkeys(field for data in species for field in data.rates))
        self._masses = self._space.vector(self._space.integral(self._space.v))
        # Each entry is a species, the name of one of its terms, and the species to derive that by.
        self._entries: list[tuple[int, str, int | None]] = []
        expressions = []
        for i, data in enumerate(species):
            for name, expr in _terms(data).items():
                for j, part in ((None, expr), *self._derivatives(expr)):
                    self._entries.append((i, name, j))
                    expressions.append(scalar_form(part))
        own = [scalar_form(field.expr) for field in self.fields]
        fields = self.fields + [
            data.capacity for data in species if data.capacity and data.reactions
        ]
        one_sided = any(may_jump(f) or not _is_periodic(species[0], f, t) for f in fields)
        pointwise = partial(Pointwise, self._space, expressions + own, self.fields, self._symbols)
        self._evaluate, self._latest = pointwise(one_sided), dict[Field, np.ndarray]()
        # A formula such as sin(x)/x has no value at a node, but has one just beside it.
        self(t, np.array([np.full(self._space.size, symbol.value) for symbol in self._symbols]))
        if not one_sided and not all(map(self.is_finite, self.fields)):
            self._evaluate = pointwise(True)

    def __call__(self, t: float, solution: np.ndarray) -> list[Rates]:
        """Return the terms of each species. `solution` has a row of nodal values for each."""
        found = self._evaluate(t, solution)
        self._latest = dict(zip(self.fields, found[len(self._entries) :], strict=True))
        rates: list[Rates] = [{} for _ in self._symbols]
        for (i, name, j), values in zip(self._entries, found, strict=False):
            if j is None:
                rates[i][name] = Linearised(values, {})
            else:
                rates[i][name].by[j] = values
        slopes = [a for (_, _, j), a in zip(self._entries, found, strict=False) if j is not None]
        if anywhere(self._space.comm, not all(np.isfinite(a).all() for a in slopes)):
            self._mend_derivatives(t, solution, rates)
        return rates

    def negative_part(self, field: Field) -> float:
        """Return the fraction of ∫|field| in which it was negative, at the latest evaluation."""
        weighted = abs(self._masses) * self._latest[field]
        negative, whole = total(self._space.comm, [weighted.clip(max=0).sum(), abs(weighted).sum()])
        return float(-negative / whole) if negative < 0 else 0.0

    def is_finite(self, field: Field) -> bool:
        """Tell whether a field was finite everywhere, at the latest evaluation."""
        return not anywhere(self._space.comm, not np.isfinite(self._latest[field]).all())

    def _derivatives(self, expr: Expr) -> list[tuple[int, Expr]]:
        found = []
        for j, symbol in enumerate(self._symbols):
            if depends_on(expr, [symbol]):
                variable = ufl.variable(symbol)
                slope = scalar_form(ufl.diff(ufl.replace(expr, {symbol: variable}), variable))
                found += [] if isinstance(slope, Zero) else [(j, slope)]
        return found

    def _mend_derivatives(self, t: float, solution: np.ndarray, rates: list[Rates]) -> None:
        """Where a derivative is infinite, as that of √u is at 0, take it at a slightly larger u."""
        nudge = np.array([[symbol.nudge] for symbol in self._symbols])
        for (i, name, j), beside in zip(
            self._entries, self._evaluate(t, solution + nudge), strict=False
        ):
            if j is not None:
                by = rates[i][name].by
                by[j] = np.where(np.isfinite(by[j]), by[j], beside)


def _terms(data: Data) -> dict[str, Expr]:
    """Return the entries of one species' `Rates`, as expressions."""
    terms: dict[str, list[Expr]] = defaultdict(list)
    terms |= {SOURCE: [-field.expr for field in data.births]} if data.births else {}
    if data.deaths:
        terms[REMOVED], terms[DEATHS] = [data.deaths.expr * data.symbol], [data.deaths.expr]
    for reaction, rate in data.reactions.items():
        change, powers = reaction.changes[data.name], reaction.reactants
        speed = rate.expr * _mass_action(data, powers)
        terms[REACTED].append(-change * speed)
        if change < 0:
            others = powers | {data.name: powers[data.name] - 1}
            terms[DEATHS].append(-change * rate.expr * _mass_action(data, others) / data.theta)
    return {name: reduce(Expr.__add__, parts) for name, parts in terms.items()}


def _mass_action(data: Data, powers: dict[str, int]) -> Expr | int:
    """Return the product of the reactants' densities.

    It counts as negative wherever any of them is, so that the reaction then runs backwards.
    Otherwise two reactants that had undershot zero would drive each other to minus infinity.
    """
    factors = [(data.symbols[name], power) for name, power in powers.items() if power]
    product = prod(u**power for u, power in factors)
    if sum(powers.values()) < 2:
        return product
    least = reduce(ufl.min_value, (u for u, _ in factors))
    return ufl.conditional(least < 0, -abs(product), product)


def _is_periodic(data: Data, field: Field, t: float) -> bool:
    if not data.period or not (samples := data.period.across(field, t)):
        return True
    return all(abs(d).max() <= _PERIODIC for d in samples)
