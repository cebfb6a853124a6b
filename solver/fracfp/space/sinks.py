"""The sink −k(x, t) Du, which removes walkers as they jump, as terms of G."""

import numpy as np
import ufl
from ufl.classes import Expr

from fracfp.base.algebra import Operator
from fracfp.coefficients.fields import Field
from fracfp.domain.lattice import inner_order
from fracfp.linear.balance import REMOVED
from fracfp.space.data import Data
from fracfp.space.elements import Elements
from fracfp.space.terms import Assembly, MatrixTerm, Term, VectorTerm
from fracfp.time.quadrature import Mean


def sinks(data: Data, assembly: Assembly) -> list[Term]:
    """Return a term for each of the species' sinks. Collective."""
    space, terms = data.space, list[Term]()
    order = inner_order(space.mesh.topology.cell_name(), space.order())
    dx = ufl.dx(domain=space.mesh, degree=order)

    def form(k: Expr) -> ufl.Form:
        return space.by_rule(k * space.u * space.v, dx)

    for sink in data.sinks:
        k = sink.expr * (data.theta if sink.key == "decay" else 1)
        terms.append(
            LumpedSink(space, sink, k, dx, assembly)
            if assembly.lumped
            else MatrixTerm(space, assembly.mass, sink, k, form, REMOVED, assembly.horizon)
        )
    return terms


class LumpedSink:
    """The sink as a diagonal matrix, which keeps u non-negative. It is a `Term`."""

    steady: tuple[ufl.Form, ...] = ()
    unsteady = True

    def __init__(
        self, space: Elements, sink: Field, k: Expr, dx: ufl.Measure, assembly: Assembly
    ) -> None:
        """The rate k is an expression that contains the `sink`."""
        self._rates = VectorTerm(space, sink, lambda k: space.by_rule(k * space.v, dx), k)
        self.origins: dict[str, np.ndarray | None] = {REMOVED: None}
        self._matrix = matrix = assembly.mass.like()
        self.until = 0.0 if sink.varies else np.inf
        matrix.reassembled, matrix.origins = sink.varies, self.origins

    def precompute(self, times: np.ndarray) -> None:
        pass

    def mean(self, rule: Mean) -> Operator:
        if self._matrix.reassembled or not self._matrix.version:
            self._matrix.set_diagonal(self._rates.mean(rule))
        return Operator([(1.0, self._matrix)])
