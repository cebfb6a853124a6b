"""The terms that remove mass inside the domain: a sink −k(x, t) Du, and decay −k u."""

import numpy as np
import ufl

from fracfp.base.algebra import Matrix, Operator
from fracfp.coefficients.fields import Field
from fracfp.domain.lattice import inner_order
from fracfp.space.elements import Elements
from fracfp.space.terms import Assembly, MatrixTerm, VectorTerm
from fracfp.time.quadrature import Mean


class Removal:
    """The sink and the decay, which share one term of the mass balance. Creating one is collective.

    Attributes:
        matrices: The terms of G for the `sinks` (see `Data`).
        M: The mass matrix, with this term of the balance as its origin. Decay acts on U and not on
            DU, so `Decay` in `scheme/terms.py` adds it to the step.
    """

    origin = "removed"

    def __init__(self, space: Elements, sinks: list[Field], assembly: Assembly) -> None:
        mass = Matrix(assembly.mass.mat, assembly.mass)
        mass.origins = dict.fromkeys([self.origin], *assembly.mass.origins.values())
        self.M = Operator([(1.0, mass)])
        self.matrices: list[MatrixTerm | LumpedSink] = []
        order = inner_order(space.mesh.topology.cell_name(), space.order())
        dx = ufl.dx(domain=space.mesh, degree=order)

        def form(k: ufl.classes.Expr) -> ufl.Form:
            return space.by_rule(k * space.u * space.v, dx)

        for k in sinks:
            self.matrices.append(
                LumpedSink(k, dx, assembly, self.origin)
                if assembly.lumped
                else MatrixTerm(
                    space, assembly.mass, k, k.expr, form, self.origin, assembly.horizon
                )
            )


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
