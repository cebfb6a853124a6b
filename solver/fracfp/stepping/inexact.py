"""Inexact solves: a large run solves each step only as accurately as its own errors deserve.

The tolerance of a linear solve is a share of the local error in time, τ²‖U″‖/8, which the
last two increments show. It is limited by the order of the error in space, and is reduced
if some observable is far smaller than u as a whole, as a probe in a tail is. It is never
below the solver's own tolerance.

The check in time of `accuracy/estimates.py` takes a smaller share, so its difference from the run
includes the error that the run's solves have left.
"""

from math import sqrt

import numpy as np

from fracfp.scheme.base import BaseScheme, Step
from fracfp.space.system import System
from fracfp.stepping.observed import Observed
from fracfp.time.control import interpolation_error

_OF_TIME = 0.3  # the share of the local error in time, for a step in the reduced basis
# On the mesh the errors add up. So there this share is spread over all the steps in which u changes
# by its own size.
_ON_MESH = 0.2
_OF_SPACE = 0.05  # the share of (cells across the domain)^(−2 degree)
_LOOSEST = 1e-6
_EVERY = 8  # the steps between two adjustments


class InexactSolves:
    """Adjusts the tolerance of a solver. A `share` of 0 leaves it as it is. Collective."""

    def __init__(self, system: System, observed: Observed, share: float, controlled: bool) -> None:
        """`controlled` tells that every column of the run has to meet a tolerance in time."""
        self._controlled = controlled
        self._observed, space = observed, system.space
        self._share = share
        cells = space.cells_across / space.degree
        self._loosest = min(_LOOSEST, _OF_SPACE * cells ** (-2 * space.degree))
        self._flows = np.zeros((1, 2, sum(len(part.flows) for part in system.species)))

    def adjust(self, scheme: BaseScheme, step: Step, stride: float = 0.0) -> None:
        """Set the tolerance from a step that the scheme is about to accept.

        A step ahead of the run gives the number of the run's steps that it spans, its `stride`.
        """
        if not (self._share and scheme.tau and (stride or scheme.n % _EVERY == 1)):
            return
        manager, U = scheme.manager, scheme.U + step.W
        error = interpolation_error(step.W, scheme.W, scheme.tau / (step.t - scheme.t))
        if not (size := manager.norm(U)):
            return
        share = _OF_TIME if manager.is_reduced else _ON_MESH * manager.norm(step.W) / size
        tolerance = min(share * manager.norm(error) / (size * max(stride, 1) ** 2), self._loosest)
        # The steps and the cells also cause a larger relative error in a small column.
        manager.solver.inexact = (
            self._share * tolerance * sqrt(self._smallest_column(scheme, step, U))
        )

    def _smallest_column(self, scheme: BaseScheme, step: Step, U: np.ndarray) -> float:
        """Return the least ratio of a column of one sign to its natural scale.

        A column below its floor counts only if it is controlled, since noise in it would then
        shorten the steps.
        """
        observed, manager, flows = self._observed, scheme.manager, self._flows
        known = scheme.flows.shape[1]  # a trial step leaves out the displacements
        flows[0, :, :known] = scheme.flows + step.flows
        state = U[None], flows
        table = observed.table(manager.coordinates, np.array([step.t]), *state, extremes=False)
        with np.errstate(all="ignore"):
            ratios = abs(table / observed.scales(manager.coordinates, *state, table))[0]
        least = 0 if self._controlled else observed.floors
        return float(ratios[~observed.signed & (ratios > least)].min(initial=1))
