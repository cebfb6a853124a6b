"""Single linear systems, outside the sequence of steps. Every function is collective."""

import numpy as np

from fracfp.base.algebra import Load, Operator
from fracfp.base.parallel import total
from fracfp.linear.solver import LinearSolver
from fracfp.space.discretisation import Discretisation

NO_ROWS = np.zeros(0, dtype=np.int64)
_TOLERANCE = 1e-13  # near round-off, as there is only one solve


def solve_once(
    system: Discretisation,
    S: Operator,
    b: np.ndarray,
    fixed: np.ndarray = NO_ROWS,
    values: np.ndarray | float = 0.0,
    stiff: bool = True,
) -> np.ndarray:
    """Solve S x = b, with these `values` of x on the `fixed` rows, by the default solver."""
    solver = LinearSolver(system.mass, fixed, system.space.mesh.topology.dim, {}, _TOLERANCE)
    size = total(system.comm, [abs(system.M.diagonal()).sum(), abs(S.diagonal()).sum()])
    # Scaled so that its lowest modes are about as large as those of M, like a step's system.
    scale = system.space.cells_across**2 * size[0] / size[1] if stiff else 1
    return solver.solve(scale * S, Load.of(scale * b), values + np.zeros(len(fixed)))


def solve_pinned(system: Discretisation, K: Operator, b: np.ndarray) -> np.ndarray:
    """A solution of K x = b, where K is singular on the constants."""
    first = system.space.V.dofmap.index_map.local_range[0] == 0 and system.space.size > 0
    return solve_once(system, K, b, np.zeros(int(first), dtype=np.int64))
