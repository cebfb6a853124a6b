"""Halving the steps that Newton's method fails to solve, and ending a run that cannot go on."""

from fracfp.base.errors import SolverError, Unsolved
from fracfp.base.parallel import largest
from fracfp.scheme.base import BaseScheme, Step
from fracfp.time.control import shortest_step

_MOST_HALVINGS = 3000  # in one run; a blow-up needs a few hundred


class Halving:
    """Attempts the steps of one solution. All methods are collective.

    Attributes:
        count: How often a step has been halved.
    """

    def __init__(self, scheme: BaseScheme) -> None:
        self._scheme, self.count = scheme, 0

    def reach(self, t: float, constant: bool) -> None:
        """Advance to time t: in one step, or else in as many as it takes."""
        while self._scheme.t < t:
            self._scheme.accept(self.attempt(t, constant))

    def attempt(self, t: float, constant: bool = False) -> Step:
        """Solve the step to time t, or else the longest of its half, its quarter, and so on."""
        scheme = self._scheme
        while True:
            try:
                return scheme.attempt(t, constant)
            except Unsolved as failure:
                if not scheme.may_fail:
                    raise
                self.count, t = self.count + 1, (scheme.t + t) / 2
                self._require_progress(t - scheme.t, failure)

    def _require_progress(self, tau: float, failure: Unsolved) -> None:
        scheme = self._scheme
        if tau < shortest_step(scheme.t):
            size = float(largest(scheme.manager.solver.comm, abs(scheme.nodal()).max(initial=0)))
            raise SolverError(
                f"even the shortest step fails ({failure}), and |u| has reached {size:.3g}; so u "
                "blows up at this time, or leaves the range in which its coefficients are defined"
            ) from None
        if self.count > _MOST_HALVINGS:
            raise SolverError(
                f"steps have failed {_MOST_HALVINGS:,} times ({failure}); take shorter ones, and "
                "smooth any jump of a coefficient in u, as with tanh"
            ) from None
