"""Taking the steps of a grid: along fixed nodes, or as a tolerance demands."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracfp.errors import InputError, SolverError
from fracfp.parallel import total
from fracfp.space.watch import Watch
from fracfp.stepping import Scheme, Step
from fracfp.time.control import Controller, constant_steps, shortest_step
from fracfp.time.grids import MOST_STEPS, Adaptive

type Attempt = Callable[[float, bool], Step]

_BEND = 0.03  # how far the data may leave their chord over a step


class FixedPace:
    """Steps along given nodes; the first `constant` ones are constant."""

    def __init__(self, scheme: Scheme, nodes: np.ndarray, constant: int) -> None:
        self._scheme, self._nodes, self._constant_until = scheme, nodes, constant

    def advance(self, attempt: Attempt) -> None:
        scheme, n = self._scheme, self._scheme.n
        t = float(self._nodes[n + 1])
        if scheme.operators.boundary_jumps(scheme.t, t):
            self._constant_until = n + constant_steps(scheme.operators.alpha, self._nodes[n:])
        scheme.accept(attempt(t, n < self._constant_until))

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        done = self._nodes[1 : self._scheme.n + 1]
        return {"constant_until": self._constant_until, "nodes": float(np.log(done).sum())}, []

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        scheme = self._scheme
        node = self._nodes[min(scheme.n, len(self._nodes) - 1)]
        same = np.allclose([numbers["nodes"], scheme.t], [self.save()[0]["nodes"], node], 1e-12, 0)
        if not same:
            raise InputError(
                "time",
                "the nodes differ from the checkpoint's; restore them (a run with a tolerance "
                "can be extended to a later end)",
            )
        scheme.t = float(node)
        self._constant_until = numbers["constant_until"]
        return []


class AdaptivePace:
    """Chooses each step from its own error, and follows the accumulated error beside it.

    A `shadow` solution takes every two steps as one. By Richardson's argument a third of its
    distance from U is U's error, which the control of single steps alone could not promise.

    Attributes:
        error: The largest accumulated error so far, relative to the size of U.
        rejected: The number of steps that were tried and not taken.
        unresolved: The first time at which the shortest possible step was too long, if any.
    """

    def __init__(
        self,
        scheme: Scheme,
        shadow: Scheme,
        grid: Adaptive,
        watch: Watch,
        constant: bool,
        size: float,
    ) -> None:
        self._scheme, self.shadow, self._grid, self._watch = scheme, shadow, grid, watch
        self._ops, self._constant = scheme.operators, constant
        self._control = Controller(self._ops.alpha, grid.end / 1000)
        self._W = np.zeros_like(scheme.U)
        self._size, self._behind = size, 0
        self.error, self.rejected = 0.0, 0
        self.unresolved: float | None = None

    def advance(self, attempt: Attempt) -> None:
        scheme, control, t = self._scheme, self._control, self._scheme.t
        if scheme.n >= MOST_STEPS:
            raise SolverError(f"{MOST_STEPS:,} steps have not reached the end; raise the tolerance")
        stop = next(s for s in (*self._grid.breakpoints, self._grid.end) if s > t)
        if t in self._grid.breakpoints:
            control.previous = 0.0
        jump = self._constant if t == 0 else self._ops.boundary_jumps(t, stop)
        if jump:
            # A step too short for any mode to move in takes up the jump, with no error.
            instant = min(
                0.1 * self._grid.tolerance / self._ops.fastest_rate(), stop**control.alpha
            )
            control.tau = max(min(instant ** (1 / control.alpha), stop * 1e-6), shortest_step(t))
            step = attempt(control.propose(t, stop), True)
        else:
            step = self._controlled(attempt, stop)
            control.previous = step.t - t
        scheme.accept(step)
        self._W = step.W

        self._behind += 1
        if self._behind == 2 or jump or step.t == stop:
            self.shadow.accept(self.shadow.attempt(step.t, jump))
            error = self._relative(scheme.U - self.shadow.U, scheme.U, keep=True) / 3
            self._behind, self.error = 0, max(self.error, error)
            control.heed(error / self._grid.tolerance)

    def _controlled(self, attempt: Attempt, stop: float) -> Step:
        scheme, control, tolerance = self._scheme, self._control, self._grid.tolerance
        while True:
            t = control.propose(scheme.t, stop)
            tau = t - scheme.t
            can_shrink = tau > 2 * shortest_step(scheme.t)
            matters = can_shrink and tau > 0.1 * tolerance * scheme.t
            if matters and self._watch.bend(*self._ops.within(scheme.t, t)) > _BEND:
                control.tau = tau * 0.7
                continue
            step = attempt(t, False)
            error = self._relative(control.deviation(tau, step.W, self._W), scheme.U + step.W)
            if control.judge(tau, error / tolerance):
                return step
            if not can_shrink:
                if error > tolerance and self.unresolved is None:
                    self.unresolved = scheme.t
                return step
            self.rejected += 1

    def _relative(self, error: np.ndarray, U: np.ndarray, keep: bool = False) -> float:
        """‖error‖ over the size of U: its norm, or that of its greatest mass spread evenly."""
        ops = self._ops
        sums = [error @ (ops.M @ error), U @ (ops.M @ U), ops.masses @ abs(U)]
        squared, norm, mass = abs(total(ops.comm, sums))
        spread = max(self._size, float(mass) / ops.volume**0.5)
        if keep:
            self._size = spread
        return float(squared**0.5 / max(norm**0.5, spread, 1e-300))

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        shadow, vectors = self.shadow.save()
        numbers = {
            "control": vars(self._control),
            "shadow": shadow,
            "progress": [self._size, self._behind, self.error, self.rejected, self.unresolved],
            "breakpoints": [t for t in self._grid.breakpoints if t < self._scheme.t],
        }
        return numbers, [self._W, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        if (t := self._scheme.t) > self._grid.end:
            raise InputError("end", f"lies before the checkpoint at t = {t:.6g}; make it later")
        then, now = numbers["breakpoints"], self.save()[0]["breakpoints"]
        if len(then) != len(now) or not np.allclose(then, now, 1e-12, 0):
            raise InputError("breakpoints", "differ from the checkpoint's; restore them")
        self._control = Controller(**numbers["control"])
        self._size, self._behind, self.error, self.rejected, self.unresolved = numbers["progress"]
        return [self._W, *self.shadow.restore(numbers["shadow"])]
