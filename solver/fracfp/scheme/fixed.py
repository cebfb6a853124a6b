"""Steps along nodes that are known ahead."""

from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.checks.variation import switches
from fracfp.scheme.setup import Setup
from fracfp.time.control import constant_steps
from fracfp.time.grids import BESIDE, Graded, Nodes

_ONE_STEP_SUFFICES = 0.7  # up to this exponent, a requested constant start is the paper's one step


class FixedStepper:
    """A `Stepper`. Its steps are constant after rough data, and linear otherwise."""

    def __init__(self, setup: Setup, grid: Graded | Nodes) -> None:
        exponent, start = setup.system.kernel.exponent, setup.method.start
        self._warnings, self._nodes = setup.warnings, grid.nodes(exponent)
        if new := switches(setup.samples, setup.comm, grid.breakpoints):
            times = ", ".join(map(str, new[:6])) + ", ..." * (len(new) > 6)
            text = f"the data jump at t = {times}, which costs accuracy; list them in breakpoints"
            setup.warnings.warn("switches", text)
        self.steps = len(self._nodes) - 1
        self.constant = start == "constant" or (start == "auto" and setup.initial.rough)
        self.scheme = setup.scheme(self.constant, self._nodes)
        as_in_paper = start == "constant" and exponent <= _ONE_STEP_SUFFICES
        count = 1 if as_in_paper else constant_steps(exponent, self._nodes)
        self._constant_until = count if self.constant else 0

    @property
    def progress(self) -> float:
        return self.scheme.n / self.steps

    def advance(self) -> None:
        scheme, n = self.scheme, self.scheme.n
        t = float(self._nodes[n + 1])
        if scheme.system.boundary_jumps(scheme.t, t):
            exponent = scheme.system.kernel.exponent
            self._constant_until = n + constant_steps(exponent, self._nodes[n:])
        step = scheme.attempt(t, n < self._constant_until)
        if step.constant and n >= self._constant_until:
            self._warnings.warn(
                "damped",
                f"steps from t = {scheme.t:.3g} are too long to keep u non-negative at second "
                "order, and some were damped; take more steps, or give a tolerance",
            )
        scheme.accept(step)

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
