"""The sink −k(x, t) Du, which removes walkers as they jump, as terms of G."""

import numpy as np
import ufl

from fracfp.base.algebra import Operator
from fracfp.coefficients.fields import Field
from fracfp.domain.lattice import inner_order
from fracfp.linear.balance import REMOVED
from fracfp.space.data import Data
from fracfp.space.terms import Assembly, MatrixTerm, VectorTerm
from fracfp.time.quadrature import Mean


def sinks(data: Data, assembly: Assembly) -> list["MatrixTerm | LumpedSink"]:
    """Return a term for each of the species' sinks. Collective."""
    space = data.space
    dx = ufl.dx(
        domain=space.mesh, degree=inner_order(space.mesh.topology.cell_name(), space.order())
    )

    def form(k: ufl.classes.Expr) -> ufl.Form:
        return space.by_rule(k * space.u * space.v, dx)

    if assembly.lumped:
        return [LumpedSink(k, dx, assembly, REMOVED) for k in data.sinks]
    return [
        MatrixTerm(space, assembly.mass, k, k.expr, form, REMOVED, assembly.horizon)
        for k in data.sinks
    ]


class LumpedSink:
    """The sink as a diagonal matrix, which keeps u non-negative.

    It stands in for a `MatrixTerm`.
    """

    steady: tuple[ufl.Form, ...] = ()
    unsteady = True

    def __init__(self, sink: Field, dx: ufl.Measure, assembly: Assembly, origin: str) -> None:
        self._prolongation, target = assembly.prolongation, assembly.prolongation.target
        self._rates = VectorTerm(target, sink, lambda k: target.by_rule(k * target.v, dx))
        self.origins: dict[str, np.ndarray | None] = {origin: None}
        self._matrix = matrix = assembly.mass.like()
        self.until = 0.0 if sink.varies else np.inf
        matrix.reassembled, matrix.origins = sink.varies, self.origins

    def precompute(self, times: np.ndarray) -> None:
        pass

    def mean(self, rule: Mean) -> Operator:
        if self._matrix.reassembled or not self._matrix.version:
            self._matrix.set_diagonal(self._prolongation.transpose(self._rates.mean(rule)))
        return Operator([(1.0, self._matrix)])
