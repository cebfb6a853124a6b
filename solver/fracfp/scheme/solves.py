"""Single linear systems outside the time stepping, such as projections. All are collective."""

import numpy as np

from fracfp.base.algebra import Load, Operator
from fracfp.base.parallel import total
from fracfp.linear.solver import LinearSolver
from fracfp.space.discretisation import Discretisation

NO_ROWS = np.zeros(0, dtype=np.int64)
_TOLERANCE = 1e-13  # close to round-off, which is affordable for a single solve


def solve_once(
    system: Discretisation,
    S: Operator,
    b: np.ndarray,
    fixed: np.ndarray = NO_ROWS,
    values: np.ndarray | float = 0.0,
    stiff: bool = True,
    tolerance: float = _TOLERANCE,
) -> np.ndarray:
    """Solve S x = b by the default solver, with the given `values` of x on the `fixed` rows.

    The solver's tolerance assumes that S ≥ M. So a `stiff` S, which is like a stiffness matrix, is
    first scaled until its lowest eigenvalues are about those of M.
    """
    solver = LinearSolver(system.mass, fixed, system.space.dim, {}, tolerance)
    size = total(system.comm, [abs(system.M.diagonal()).sum(), abs(S.diagonal()).sum()])
    scale = system.space.cells_across**2 * size[0] / size[1] if stiff else 1
    return solver.solve(scale * S, Load.of(scale * b), values + np.zeros(len(fixed)))


def solve_pinned(system: Discretisation, K: Operator, b: np.ndarray) -> np.ndarray:
    """Solve K x = b for a K whose null space is the constants, by setting the first
    unknown to 0.
    """
    first = system.space.V.dofmap.index_map.local_range[0] == 0 and system.space.size > 0
    return solve_once(system, K, b, np.zeros(int(first), dtype=np.int64))
