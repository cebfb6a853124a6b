"""Checking that the mass correction removes only what the linear solver has left.

Each step has a defect: the amount by which source − outflows − gain of mass misses zero (see
`linear/balance.py`). If the operators conserve mass, the defect equals the sum of the residual's
rows, which the solver has already held to its tolerance. Any difference between the two is a leak:
mass that an operator creates or destroys. The correction would hide it, so it is reported.
"""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np

from fracfp.base.algebra import Load
from fracfp.base.parallel import total
from fracfp.linear.balance import MassBalance
from fracfp.linear.coordinates import Increment
from fracfp.linear.solver import Norms


class Defect(NamedTuple):
    """A step's `size` of defect and `leak`, both relative to `mass`, the largest ∫|u| so far."""

    size: float
    leak: float
    mass: float


class ConservationCheck:
    """Examines the steps of one solution. All methods are collective.

    Attributes:
        total: The sum of the relative defects of the accepted steps.
        largest_leak: The largest relative leak that exceeded the tolerance and round-off, or 0.
    """

    def __init__(self, norms: Norms, balance: MassBalance) -> None:
        self._norms, self._balance = norms, balance
        self.total = self.largest_leak = self._mass = 0.0

    def examine(
        self,
        residual: Load,
        increment: Increment,
        nodal: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> Defect:
        """Measure the defect of a step, and look for a leak if it is large.

        `nodal` expands the vectors in the `residual`, if they lie in a reduced basis.
        """
        norms, mass = self._norms, max(self._mass, increment.mass)
        if not mass:
            return Defect(0.0, 0.0, 0.0)
        allowed, leak = max(norms.tolerance, norms.inexact) * mass, 0.0
        if increment.defect > allowed:
            residual = residual.expanded(nodal)
            row_sum, volume = total(
                norms.comm, [norms.residual(residual).sum(), norms.weights.sum()]
            )
            leak = abs(float(self._balance.of_load(residual).sum() - row_sum))
            # By Cauchy–Schwarz, the sum of a vector's rows is at most √volume times its dual norm.
            if leak <= allowed + sqrt(volume) * norms.roundoff(residual):
                leak = 0.0
        return Defect(increment.defect / mass, leak / mass, mass)

    def accept(self, defect: Defect) -> None:
        self.total, self._mass = self.total + defect.size, defect.mass
        self.largest_leak = max(self.largest_leak, defect.leak)
