"""Steps that a tolerance chooses."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError, SolverError
from fracfp.base.parallel import total
from fracfp.checks.variation import TimeVariation, switches
from fracfp.scheme.setup import Setup
from fracfp.scheme.step import Scheme, Step
from fracfp.time.compressed import CompressedHistory
from fracfp.time.control import Controller, shortest_step
from fracfp.time.grids import BESIDE, MOST_STEPS, Adaptive

_FIRST_STEP = 1e-3  # of the run: only a first guess, which control corrects
_SOLVE_SHARE = 1e-4  # of the tolerance, for each linear solve, since thousands may add up
_NEGLIGIBLE = 0.1  # of the tolerance: an error that need not be controlled
_LONGEST_INSTANT = 1e-6  # of the time to the next stop, for the step that takes up a jump
_MOST_BEND = 0.03  # how far the data may leave their chord over a step, relative to their size
_UNBENDING = 0.7  # shortens a step so that its bend halves
_RICHARDSON = 3  # steps twice as long have four times the error, so the distance is three times
_ALARM = 1.8  # accumulated error, in tolerances, that a warning reports before it can reach 2
_EMPTY_SHARE = 1e-3  # of the size that a fed solution will reach: the least size that counts
_HISTORY_SHARE = 0.8  # of the RAM, which a full history may fill
_CONTROL_KEYS = ("alpha", "tau", "previous", "caution")  # as checkpoints name them


class AdaptiveStepper:
    """A `Stepper` that chooses each step from its own error, and follows the accumulated error.

    A second, coarse solution takes every two steps as one. A third of its distance from U is U's
    error, which the control of single steps alone could not promise.
    """

    steps = 0

    def __init__(self, setup: Setup, grid: Adaptive) -> None:
        self._system = system = setup.system
        found = switches(setup.samples, setup.comm, grid.breakpoints)
        system.jumps.update(found)
        self._grid = replace(grid, breakpoints=sorted([*grid.breakpoints, *found]))
        self._warnings, self._ram = setup.warnings, ram.available(setup.comm)
        self._variation = TimeVariation(setup.samples, setup.comm)
        # No tolerance can be met in a linear step from rough data.
        self.constant = setup.method.start == "constant" or setup.initial.rough
        self.scheme = setup.scheme(self.constant, np.zeros(1), _SOLVE_SHARE * grid.tolerance)
        self._coarse = self._companion()
        self._control = Controller(system.kernel.exponent, _FIRST_STEP * grid.end)
        self._W = np.zeros_like(self.scheme.U)
        self._size, self._behind = self._least_size(), 0
        self._error, self._rejected = 0.0, 0
        self._unresolved: float | None = None  # when even the shortest step was first too long

    @property
    def progress(self) -> float:
        """The steps are spread about evenly in t^(exponent / 2)."""
        return float((self.scheme.t / self._grid.end) ** (self._control.exponent / 2))

    def advance(self) -> None:
        scheme, control, t = self.scheme, self._control, self.scheme.t
        self._require_room()
        stop = next(s for s in (*self._grid.breakpoints, self._grid.end) if s > t)
        if t in self._grid.breakpoints:
            control.previous = 0.0
        jump = self.constant if t == 0 else self._system.boundary_jumps(t, stop)
        if jump:
            step = self._instant(stop)
        else:
            step = self._controlled(stop)
            control.previous = step.t - t
        scheme.accept(step)
        self._W = step.W

        self._behind += 1
        if self._behind == 2 or jump or step.t == stop:
            self._coarse.accept(self._coarse.attempt(step.t, jump))
            error = self._relative(scheme.U - self._coarse.U, scheme.U, keep=True) / _RICHARDSON
            self._behind, self._error = 0, max(self._error, error)
            control.tighten(error / self._grid.tolerance)
        self._warn()

    def stats(self) -> dict[str, Any]:
        own = {
            "error_estimate": self._error,
            "rejected_steps": self._rejected,
            "estimator_vectors": self._coarse.history.most_held,
        }
        return {"adaptive": own}

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        coarse, vectors = self._coarse.save()
        numbers = {
            "control": dict(zip(_CONTROL_KEYS, astuple(self._control), strict=True)),
            "shadow": coarse,
            "progress": [self._size, self._behind, self._error, self._rejected, self._unresolved],
            "breakpoints": [t for t in self._grid.breakpoints if t < self.scheme.t],
        }
        return numbers, [self._W, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        if (t := self.scheme.t) > self._grid.end:
            raise InputError("end", f"lies before the checkpoint at t = {t:.6g}; make it later")
        then, now = numbers["breakpoints"], self.save()[0]["breakpoints"]
        if len(then) != len(now) or not np.allclose(then, now, BESIDE, 0):
            raise InputError("breakpoints", "differ from the checkpoint's; restore them")
        self._control = Controller(*(numbers["control"][key] for key in _CONTROL_KEYS))
        progress = numbers["progress"]
        self._size, self._behind, self._error, self._rejected, self._unresolved = progress
        return [self._W, *self._coarse.restore(numbers["shadow"])]

    def _instant(self, stop: float) -> Step:
        """A constant step too short for any mode to move in, which takes up a jump exactly."""
        control, t = self._control, self.scheme.t
        power = _NEGLIGIBLE * self._grid.tolerance / self._system.fastest_rate()
        tau = min(power, stop**control.exponent) ** (1 / control.exponent)
        control.tau = max(min(tau, stop * _LONGEST_INSTANT), shortest_step(t))
        return self.scheme.attempt(control.propose(t, stop), True)

    def _controlled(self, stop: float) -> Step:
        scheme, control, tolerance = self.scheme, self._control, self._grid.tolerance
        while True:
            t = control.propose(scheme.t, stop)
            tau = t - scheme.t
            can_shrink = tau > 2 * shortest_step(scheme.t)
            matters = can_shrink and tau > _NEGLIGIBLE * tolerance * scheme.t
            if matters and self._variation.bend(*self._system.within(scheme.t, t)) > _MOST_BEND:
                control.tau = tau * _UNBENDING
                continue
            step = scheme.attempt(t)
            error = self._relative(control.deviation(tau, step.W, self._W), scheme.U + step.W)
            if control.judge(tau, error / tolerance):
                return step
            if not can_shrink:
                if error > tolerance and self._unresolved is None:
                    self._unresolved = scheme.t
                return step
            self._rejected += 1

    def _relative(self, error: np.ndarray, U: np.ndarray, keep: bool = False) -> float:
        """‖error‖ over the size of U: its norm, or that of its greatest mass spread evenly."""
        system = self._system
        sums = [error @ (system.M @ error), U @ (system.M @ U), system.masses @ abs(U)]
        squared, norm, mass = abs(total(system.comm, sums))
        spread = max(self._size, float(mass) / system.volume**0.5)
        if keep:
            self._size = spread
        return float(squared**0.5 / max(norm**0.5, spread, np.finfo(float).tiny))

    def _companion(self) -> Scheme:
        """A second solution from t = 0, to judge the first by."""
        system, U0 = self._system, self.scheme.U
        return Scheme(system, self.scheme.solver, CompressedHistory(system.kernel, len(U0)), U0)

    def _least_size(self) -> float:
        """A floor for the size of a solution that may start from nothing, from a few long steps."""
        system = self._system
        if not (system.data.supplies or system.data.weak_source):
            return 0.0
        pilot, size = self._companion(), 0.0
        # Sixteen even steps, the first of them cut into decades for whatever happens early.
        nodes = np.union1d(np.geomspace(1e-8, 1 / 16, 8), np.arange(1, 17) / 16) * self._grid.end
        for t in np.union1d(nodes, self._grid.breakpoints).tolist():
            pilot.accept(pilot.attempt(t, constant=True))
            size = max(size, float(total(system.comm, system.masses @ abs(pilot.U))))
        return _EMPTY_SHARE * size / system.volume**0.5

    def _require_room(self) -> None:
        if self.scheme.n >= MOST_STEPS:
            raise SolverError(f"{MOST_STEPS:,} steps have not reached the end; raise the tolerance")
        held = 8 * self.scheme.history.most_held * self._system.space.unknowns
        if held > _HISTORY_SHARE * self._ram:
            raise SolverError('the history has filled the memory; use history = "compressed"')

    def _warn(self) -> None:
        if self._error > _ALARM * self._grid.tolerance:
            self._warnings.warn(
                "tolerance",
                f"by t = {self.scheme.t:.3g} the steps' errors have added up to more than the "
                "tolerance (see error_estimate in the summary); ask for a smaller one",
            )
        if self._unresolved is not None:
            self._warnings.warn(
                "unresolved",
                f"just after t = {self._unresolved:.6g} u changes faster than floating-point times "
                "resolve, and misses the tolerance there; smooth the data, or raise the tolerance",
            )
