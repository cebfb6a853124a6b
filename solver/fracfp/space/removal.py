"""What takes mass out within the domain: a sink −k(x, t) Du, and decay −k u."""

import numpy as np
import ufl

from fracfp.base.algebra import Matrix, Operator
from fracfp.coefficients.fields import Field
from fracfp.domain.lattice import inner_order
from fracfp.space.elements import Elements
from fracfp.space.terms import Assembly, MatrixTerm, VectorTerm
from fracfp.space.walls import Response, StepData


class Removal:
    """The sink's term of G, and like a wall the mass that leaves. Every method is collective.

    Decay acts on U itself, so the scheme adds its terms to each step.
    """

    def __init__(
        self, space: Elements, sink: Field | None, masses: np.ndarray, assembly: Assembly
    ) -> None:
        self._sink, self._masses, self._view = sink, masses, assembly.view
        self.matrices: list[MatrixTerm | _Lumped] = []
        if sink:
            order = inner_order(space.mesh.topology.cell_name(), space.order())
            shown, dx = self._view.shown, ufl.dx(domain=space.mesh, degree=order)
            self._term = VectorTerm(shown, sink, lambda k: shown.by_rule(k * shown.v, dx))
            self._held: np.ndarray | None = None
            self.matrices.append(
                _Lumped(self, assembly.mass.like(), sink.varies)
                if assembly.lumped
                else MatrixTerm(
                    space,
                    assembly.mass,
                    sink,
                    sink.expr,
                    lambda k: space.by_rule(k * space.u * space.v, dx),
                )
            )

    def rates(self, t0: float, t1: float) -> np.ndarray:
        """The sums of the columns of the sink's matrix."""
        assert self._sink
        if self._held is None or self._sink.varies:
            self._held = self._view.weights(self._term.mean(t0, t1))
        return self._held

    def outflow(self, step: StepData) -> tuple[float, Response]:
        rates = self.rates(step.after, step.before) if self._sink else None

        def response(W: np.ndarray, integral: np.ndarray) -> float:
            return step.decayed * (self._masses @ W) + (0 if rates is None else rates @ integral)

        return -step.loads[self].sum() if self in step.loads else 0.0, response


class _Lumped:
    """The sink as a diagonal matrix, which keeps u non-negative."""

    steady: tuple[ufl.Form, ...] = ()
    unsteady = True

    def __init__(self, removal: Removal, matrix: Matrix, varies: bool) -> None:
        self._removal, self._matrix, self._varies = removal, matrix, varies

    def mean(self, t0: float, t1: float) -> Operator:
        if self._varies or not self._matrix.version:
            self._matrix.set_diagonal(self._removal.rates(t0, t1))
        return Operator([(1.0, self._matrix)])
