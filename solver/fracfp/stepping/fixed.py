"""Time steps along nodes that are known in advance."""

from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.settings import setting
from fracfp.model.species import qualified
from fracfp.scheme.base import BaseScheme
from fracfp.stepping.halving import Halving
from fracfp.stepping.lookahead import LookAhead
from fracfp.stepping.observed import Observed
from fracfp.stepping.setup import Setup
from fracfp.stepping.warnings import TIME_TOLERANCE
from fracfp.time.control import constant_steps
from fracfp.time.grids import BESIDE, Graded, Nodes

# Up to this exponent, start = "constant" means the paper's one constant step.
_ONE_STEP_SUFFICES = 0.7
_PRECOMPUTED = 256  # the number of steps whose data are evaluated in one call
_SKIPPED = 2e-3  # a run warns if pulses between the nodes hold this fraction of a datum's integral


class FixedStepper:
    """A `Stepper` (see `stepper.py`) for a `Graded` or a `Nodes` grid.

    The steps are linear, except for a few constant ones after rough initial data or a jump of the
    boundary values (Rannacher start-up). If a nonlinear step fails, more nodes are put in before
    the next one of the grid.
    """

    tolerance = None

    def __init__(
        self,
        setup: Setup,
        nodes: np.ndarray,
        constant: bool,
        observed: Observed,
        inexactness: float,
        auxiliary: bool = False,
    ) -> None:
        self._system, exponent = setup.system, setup.system.first_exponent
        self._nodes, self.steps, self.constant = nodes, len(nodes) - 1, constant
        self.scheme = setup.scheme(constant, nodes, observed, auxiliary=auxiliary)
        self._inexact = setup.inexact_solves(self.scheme, observed, auxiliary, inexactness)
        self._lookahead = LookAhead(self.scheme, setup.system, self._inexact)
        self.companions: list[BaseScheme] = []
        self._halving = Halving(self.scheme)
        self._passed = 0  # the number of the grid's last node that has been reached
        self._longest = 0.0  # the longest step to try from between two nodes, or 0 at a node
        as_in_paper = setup.method.start == "constant" and exponent <= _ONE_STEP_SUFFICES
        count = 1 if as_in_paper else constant_steps(exponent, nodes**setup.choices.slope)
        self._constant_until = count if constant else 0

    @classmethod
    def for_grid(
        cls, setup: Setup, grid: Graded | Nodes, observed: Observed, inexactness: float
    ) -> "FixedStepper":
        """Place the nodes of the user's grid, and choose between a linear and a constant start."""
        choices, start = setup.choices, setup.method.start
        nodes = choices.nodes(setup.system.kernel, grid)
        setup.system.jumps.update(choices.jumps)
        _warn_of_pulses(setup, nodes)
        decay = setup.system.species[0].data.decay
        rough = setup.rough or decay * nodes[1] > 1  # decay can be stiff too
        constant = start == "constant" or (start == "auto" and rough)
        return cls(setup, nodes, constant, observed, inexactness)

    @property
    def progress(self) -> float:
        return self._passed / self.steps

    def advance(self) -> None:
        scheme, n, t0 = self.scheme, self._passed, self.scheme.t
        t = node = float(self._nodes[n + 1])
        if 0 < self._longest < node - t0:
            t = t0 + min(self._longest, (node - t0) / 2)
        if n % _PRECOMPUTED == 0:
            self._system.precompute(self._nodes[n : n + _PRECOMPUTED + 1])
        self._lookahead.on_nodes(self._nodes)
        if self._system.boundary_jumps(t0, t):
            self._constant_until = n + constant_steps(self._system.first_exponent, self._nodes[n:])
        self._inexact.adjust(scheme, step := self._halving.attempt(t, n < self._constant_until))
        scheme.accept(step)
        self._passed += scheme.t == node
        self._longest = 2 * scheme.tau * (scheme.t < node)

    def stats(self) -> dict[str, Any]:
        return {"halved_steps": self._halving.count} if self.scheme.may_fail else {}

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers = {"constant_until": self._constant_until, "nodes": self._digest()}
        return numbers | {"halving": [self._passed, self._longest, self._halving.count]}, []

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        scheme = self.scheme
        self._passed, self._longest, self._halving.count = numbers.get("halving", (scheme.n, 0, 0))
        node = self._nodes[min(self._passed, self.steps)]
        if self._longest:
            node = np.clip(scheme.t, node, self._nodes[min(self._passed + 1, self.steps)])
        if not np.allclose([numbers["nodes"], scheme.t], [self._digest(), node], BESIDE, 0):
            raise InputError(
                "time",
                "the nodes differ from the checkpoint's; restore them (a run with a tolerance "
                "can be extended to a later end)",
            )
        scheme.t = float(node)
        self._constant_until = numbers["constant_until"]
        return []

    def _digest(self) -> float:
        """Return a number that changes if any of the nodes so far does."""
        return float(np.log(self._nodes[1 : self._passed + 1]).sum())


def _warn_of_pulses(setup: Setup, nodes: np.ndarray) -> None:
    """Warn of a pulse between two nodes, unless it is in a load, which is integrated
    over the step.
    """
    species = [part.data for part in setup.system.species]
    loads = [qualified(data.name, field.key) for data in species for field in data.loads]
    for key, line in setup.system.timelines.items():
        share, t = max((trace.skipped(nodes) for trace in line.traces), default=(0, 0))
        if key not in loads and share > _SKIPPED:
            setup.warnings.warn(
                "pulses",
                f"{key} rises and falls between the nodes, as near t = {t:.4g}, and the steps "
                f"miss that; set {setting('time.tolerance', TIME_TOLERANCE)}",
            )
