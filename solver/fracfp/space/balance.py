"""The mass balance of a step: what leaves through each part of the boundary.

Summing the rows of the scheme gives  (gain of mass) + (outflows) = (source).  The outflow through
a wall with values is the residual of that wall's rows. An iterative solve leaves a small residual
in the other rows too, which would leak mass; one scalar correction of the increment removes it.
"""

import numpy as np

from fracfp.algebra import Matrix, Operator
from fracfp.parallel import total
from fracfp.space.discretisation import Discretisation, StepData


class Balance:
    def __init__(self, operators: Discretisation) -> None:
        self._ops = operators
        self._row_sums: dict[Matrix, tuple[int, np.ndarray, np.ndarray]] = {}

    def close(
        self, data: StepData, weight: float, memory: np.ndarray, U: np.ndarray, W: np.ndarray
    ) -> np.ndarray:
        """Correct W in place; return the source's mass and then each part's outflow. Collective."""
        ops = self._ops
        direction = U + W
        np.abs(direction, out=direction)  # keeps the sign of U, and is smooth where U is
        direction[ops.fixed] = 0

        # Row 0 is for W as it stands; row 1 is the change for a unit of `direction`.
        flows = np.zeros((2, len(data.supplied) + 1))
        flows[0, 0], flows[0, 1:-1] = data.supplied[0], -data.supplied[1:]
        flows[:, -1] = ops.masses @ W, ops.masses @ direction
        if ops.walls or data.rates:
            integral = memory + weight * W  # of Du over the step
            self._add_outflows(flows[0, 1:-1], data, W, integral)
            self._add_outflows(flows[1, 1:-1], data, direction, weight * direction)
            if isinstance(data.f, np.ndarray):
                for i, wall in ops.walls.items():
                    flows[0, 1 + i] += data.f[wall.dofs].sum()
        flows = total(ops.comm, flows)

        leak, slope = flows[:, 1:].sum(axis=1) - flows[:, 0]
        theta = -leak / slope if slope > max(flows[1, -1] / 2, 0) else 0.0
        direction *= theta
        W += direction
        return flows[0, :-1] + theta * flows[1, :-1]

    def _add_outflows(
        self, outflows: np.ndarray, data: StepData, W: np.ndarray, integral: np.ndarray
    ) -> None:
        for i, rate in data.rates.items():
            outflows[i] += rate @ integral
        if walls := list(self._ops.walls):
            outflows[walls] -= self._wall_sums(self._ops.M, W) + self._wall_sums(data.G, integral)

    def _wall_sums(self, operator: Operator, x: np.ndarray) -> np.ndarray:
        """This rank's share of the sum of `operator @ x` over each wall's rows."""
        sums = np.zeros(len(self._ops.walls))
        for c, A in operator.terms:
            if A not in self._row_sums or self._row_sums[A][0] != A.version:
                rows = np.zeros((len(sums), len(x)))
                for row, wall in zip(rows, self._ops.walls.values(), strict=True):
                    row[wall.dofs] = 1
                    row[:] = A.apply(row, transpose=True)
                near = np.flatnonzero(rows.any(axis=0))
                self._row_sums[A] = A.version, near, rows[:, near]
            _, near, rows = self._row_sums[A]
            sums += c * (rows @ x[near])
        return sums
