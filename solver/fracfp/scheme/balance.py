"""The mass balance of a step: what leaves through each wall, and what is removed.

Summing the rows of the scheme gives  (gain of mass) + (outflows) = (source).  An iterative solve
leaves a small residual, which would leak mass; one scalar correction of the increment removes it.
"""

import numpy as np

from fracfp.base.parallel import total
from fracfp.space.discretisation import Discretisation
from fracfp.space.walls import StepData


def close_balance(
    system: Discretisation,
    data: StepData,
    weight: float,
    memory: np.ndarray,
    U: np.ndarray,
    W: np.ndarray,
) -> np.ndarray:
    """Correct W in place; return the source's mass and then each outlet's outflow. Collective."""
    direction = U + W
    np.abs(direction, out=direction)  # keeps the sign of U, and is smooth where U is
    direction[system.fixed] = 0

    # The columns are the source, the outflows and the gain of mass. Row 0 is for W as it stands;
    # row 1 is their change when W gains `direction`.
    flows = np.zeros((2, len(system.outlets) + 2))
    flows[0, 0] = data.loads[None].sum() if None in data.loads else 0
    flows[:, -1] = system.masses @ W, system.masses @ direction
    changes: list[tuple[np.ndarray, np.ndarray]] = []
    for column, outlet in enumerate(system.outlets, 1):
        flows[0, column], response = outlet.outflow(data)
        if response:
            changes = changes or [(W, memory + weight * W), (direction, weight * direction)]
            flows[:, column] += [response(*change) for change in changes]
    flows = total(system.comm, flows)

    leak, slope = flows[:, 1:].sum(axis=1) - flows[:, 0]
    theta = -leak / slope if slope > max(flows[1, -1] / 2, 0) else 0.0
    direction *= theta
    W += direction
    return flows[0, :-1] + theta * flows[1, :-1]
