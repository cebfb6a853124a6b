"""Writing a UFL expression as Σₖ gₖ(t) Fₖ(x) + rest(x, t), so that each Fₖ is assembled once."""

from collections.abc import Collection
from functools import cache
from itertools import product

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.classes import (
    Conditional,
    ConstantValue,
    Division,
    Expr,
    Indexed,
    IntValue,
    MultiIndex,
    Power,
    Product,
    SpatialCoordinate,
    Sum,
    Zero,
)
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fracfp.coefficients.time_symbol import Tabulated

ONE = IntValue(1)
_MOST_TERMS = 8  # with more terms than this, reassembly is cheaper than one stored matrix for each

type Terms = dict[Expr, Expr]


def separate(expr: Expr, t: Expr, moving: Collection[Expr] = ()) -> tuple[Terms, Expr | None]:
    """Return {gₖ: Fₖ} and a remainder, for an expression of any shape. A steady part has g = ONE.

    If the expression does not separate, the remainder is all of it; otherwise the remainder is
    None. `moving` lists Functions whose values change with t, which UFL cannot see.
    """
    if not depends_on(expr, [t, *moving]):
        return ({} if isinstance(expr, Zero) else {ONE: expr}), None
    if depends_on(expr, moving):
        return {}, expr
    indices = list(np.ndindex(expr.ufl_shape))
    try:
        parts = [_terms(expand_indices(expand_derivatives(expr[i])), t) for i in indices]
    except _Inseparable:
        return {}, expr
    factors = dict.fromkeys(g for part in parts for g in part)
    if len(factors) > _MOST_TERMS:
        return {}, expr
    terms = {g: _shaped([part.get(g, 0) for part in parts], expr.ufl_shape) for g in factors}
    return {g: F for g, F in terms.items() if not isinstance(F, Zero)}, None


def depends_on(expr: Expr, terminals: Collection[Expr]) -> bool:
    found = (a.time if isinstance(a, Tabulated) else a for a in traverse_unique_terminals(expr))
    return any(a is b for a in found for b in terminals)


def is_uniform(expr: Expr) -> bool:
    """Whether `expr` is the same at every point."""
    kinds = (ConstantValue, ufl.Constant, MultiIndex)
    return all(isinstance(a, kinds) for a in traverse_unique_terminals(expr))


def _shaped(entries: list[Expr | int], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return ufl.as_ufl(entries[0])
    size = len(entries) // shape[0]
    return ufl.as_tensor([_shaped(entries[i * size :][:size], shape[1:]) for i in range(shape[0])])


class _Inseparable(Exception):
    pass


def _terms(expr: Expr, t: Expr) -> Terms:
    """Separate a scalar expression by expanding its sums and products, or raise `_Inseparable`."""

    @cache
    def visit(e: Expr) -> Terms:
        if not depends_on(e, [t]):
            return {ONE: e}
        a, b, c = [*e.ufl_operands, None, None, None][:3]
        if isinstance(e, Product):
            return _multiply(visit(a), visit(b))
        if e is t or is_uniform(e):
            return {e: ONE}
        if isinstance(e, Sum):
            return _collect([*visit(a).items(), *visit(b).items()])
        if isinstance(e, Division) and len(below := visit(b)) == 1:
            return _multiply(visit(a), {1 / g if g != ONE else g: 1 / F for g, F in below.items()})
        if isinstance(e, Power) and isinstance(b, IntValue) and int(b) == 2:
            return _multiply(visit(a), visit(a))
        if isinstance(e, Conditional) and (is_uniform(a) or not depends_on(a, [t])):
            pairs = [(g, F, lambda v: ufl.conditional(a, v, 0)) for g, F in visit(b).items()]
            pairs += [(g, F, lambda v: ufl.conditional(a, 0, v)) for g, F in visit(c).items()]
            in_time = depends_on(a, [t])
            return _collect([(only(g), F) if in_time else (g, only(F)) for g, F, only in pairs])
        raise _Inseparable

    return visit(expr)


def _multiply(left: Terms, right: Terms) -> Terms:
    return _collect([(g * h, F * H) for (g, F), (h, H) in product(left.items(), right.items())])


def _collect(pairs: list[tuple[Expr, Expr]]) -> Terms:
    terms: Terms = {}
    for g, F in pairs:
        terms[g] = terms[g] + F if g in terms else F
    if len(terms) > _MOST_TERMS:
        raise _Inseparable
    return terms


def is_polynomial(expr: Expr, degree: int) -> bool:
    """Tell whether an expression is a polynomial in x, of at most this degree."""

    def keeps_polynomials(node: Expr) -> bool:
        if isinstance(node, Power):
            return isinstance(power := node.ufl_operands[1], IntValue) and int(power) >= 0
        if isinstance(node, Division):
            return is_uniform(node.ufl_operands[1])
        return isinstance(node, Sum | Product | Indexed | MultiIndex | SpatialCoordinate)

    nodes = unique_pre_traversal(expr)
    plain = all(keeps_polynomials(node) or is_uniform(node) for node in nodes)
    return plain and estimate_total_polynomial_degree(expr) <= degree
