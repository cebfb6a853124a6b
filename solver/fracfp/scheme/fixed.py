"""Steps along nodes that are known ahead."""

from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.scheme.scout import Scout
from fracfp.scheme.setup import Setup
from fracfp.scheme.step import Scheme
from fracfp.scheme.stepper import Columns
from fracfp.time.control import constant_steps
from fracfp.time.grids import BESIDE, Graded, Nodes, graded_nodes
from fracfp.time.kernel import mean_exponent

_ONE_STEP_SUFFICES = 0.7  # up to this exponent, a requested constant start is the paper's one step
_FORESEEN = 256  # steps whose data are evaluated together
_SKIPPED = 2e-3  # of a datum's integral: pulses between the nodes that are worth a warning


class FixedStepper:
    """A `Stepper`. Its steps are constant after rough data, and linear otherwise."""

    tolerance = None

    def __init__(
        self,
        setup: Setup,
        nodes: np.ndarray,
        constant: bool,
        columns: Columns,
        checking: bool = False,
    ) -> None:
        exponent = setup.system.kernel.first_exponent
        self._nodes, self.steps, self.constant = nodes, len(nodes) - 1, constant
        self.scheme = setup.scheme(constant, nodes, columns, checking=checking)
        self._scout = Scout(self.scheme, setup.samples)
        self.companions: list[Scheme] = []
        as_in_paper = setup.method.start == "constant" and exponent <= _ONE_STEP_SUFFICES
        count = 1 if as_in_paper else constant_steps(exponent, nodes)
        self._constant_until = count if constant else 0

    @classmethod
    def for_grid(cls, setup: Setup, grid: Graded | Nodes, columns: Columns) -> "FixedStepper":
        exponent = mean_exponent(setup.system.kernel, grid.end)
        choices, start = setup.choices, setup.method.start
        if isinstance(grid, Graded):
            nodes = graded_nodes(grid, exponent, choices.jumps, choices.crowding)
        else:
            nodes = np.union1d(grid.nodes(exponent), choices.jumps)
        setup.system.jumps.update(choices.jumps)
        _warn_of_pulses(setup, nodes)
        rough = setup.rough or setup.problem.decay * nodes[1] > 1  # a linear step would ring
        return cls(setup, nodes, start == "constant" or (start == "auto" and rough), columns)

    @property
    def progress(self) -> float:
        return self.scheme.n / self.steps

    def advance(self) -> None:
        scheme, n = self.scheme, self.scheme.n
        t = float(self._nodes[n + 1])
        if n % _FORESEEN == 0:
            scheme.system.foresee(self._nodes[n : n + _FORESEEN + 1])
        self._scout.along(self._nodes)
        if scheme.system.boundary_jumps(scheme.t, t):
            exponent = scheme.system.kernel.first_exponent
            self._constant_until = n + constant_steps(exponent, self._nodes[n:])
        scheme.accept(scheme.attempt(t, n < self._constant_until))

    def stats(self) -> dict[str, Any]:
        return {}

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        return {"constant_until": self._constant_until, "nodes": self._digest()}, []

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        scheme = self.scheme
        node = self._nodes[min(scheme.n, self.steps)]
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
        """A number that changes with any of the nodes so far."""
        return float(np.log(self._nodes[1 : self.scheme.n + 1]).sum())


def _warn_of_pulses(setup: Setup, nodes: np.ndarray) -> None:
    """Loads are integrated between the nodes, but other data are read at the nodes alone."""
    loads = [field.key for field in setup.system.data.loads]
    for key, line in setup.samples.timelines.items():
        share, t = max((trace.skipped(nodes) for trace in line.traces), default=(0, 0))
        if key not in loads and share > _SKIPPED:
            setup.warnings.warn(
                "pulses",
                f"{key} rises and falls between the nodes, as near t = {t:.4g}, and the steps "
                "miss that; set time.tolerance = 0.001",
            )
