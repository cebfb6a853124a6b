"""Newton's method for a step whose coefficients depend on u.

With the vector N of `space/nonlinear.py`, the step's system is S W + weight N(U + W) = b. Each
iteration solves its linearisation as any other step is solved, with the same check of the residual
and the same mass balance. What the linearisation has left out must then meet the same tolerance.
There is no line search, since a step that fails is halved (see `stepping/halving.py`).
"""

from typing import NamedTuple

import numpy as np

from fracfp.base.algebra import Load, Operator
from fracfp.base.errors import Unsolved
from fracfp.base.parallel import anywhere
from fracfp.linear.coordinates import Increment
from fracfp.reduced.manager import BasisManager
from fracfp.space.discretisation import StepData
from fracfp.space.nonlinear import Nonlinear

_MOST_ITERATIONS = 12
_UNCHECKED = 3  # in these first iterations, the residual may still rise


class Converged(NamedTuple):
    """The last linear system S W = b, its solution, and N at that solution."""

    S: Operator
    b: Load
    increment: Increment
    N: Load


def newton(
    nonlinear: Nonlinear,
    manager: BasisManager,
    data: StepData,
    S: Operator,
    b: Load,
    weight: float,
    U: np.ndarray,
    guess: np.ndarray | None,
) -> Converged:
    """Solve from the `guess` for W, or raise `Unsolved`. The vectors must be nodal. Collective."""
    solver, coordinates = manager.solver, manager.coordinates
    W, error = np.zeros(len(U)) if guess is None else guess, np.inf
    N = weight * nonlinear.load(data.end, U + W)
    for iteration in range(_MOST_ITERATIONS):
        J = weight * nonlinear.jacobian()
        if anywhere(solver.comm, not np.isfinite([N.nodal(len(U)), J.diagonal()]).all()):
            raise Unsolved("a coefficient of u, or its derivative, is not finite")
        system, load = S + J, b - N + J * W
        increment = coordinates.solve(system, load, data.boundary_values, U, W)

        before, linearised, W = error, N + J * (increment.W - W), increment.W
        found = nonlinear.load(data.end, U + W)
        N = weight * found
        with np.errstate(all="ignore"):
            error = solver.dual_norm(solver.residual(N - linearised))
            bound = solver.tolerance * solver.norm(U + W)
            converged = error <= bound + solver.roundoff(J * (U + W)) < np.inf
        if converged:
            # A step that is too long for the growth of u has a root too, on the wrong side of U.
            linear, whole = (coordinates.energies(A, W[None])[0] for A in (S, system))
            if whole < 0 < linear and solver.norm(W) > bound:
                raise Unsolved("u grows too fast for the step")
            return Converged(system, load, increment, found)
        if iteration >= _UNCHECKED and not error < before:
            break
    raise Unsolved("Newton's method does not converge")
