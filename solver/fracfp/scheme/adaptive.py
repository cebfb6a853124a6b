"""Steps that a tolerance chooses."""

from bisect import bisect_right
from dataclasses import asdict
from typing import Any

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError, SolverError
from fracfp.checks.warnings import WarningLog, warn_of_roundoff
from fracfp.coefficients.switches import distinct
from fracfp.scheme.choices import undeclared_jumps
from fracfp.scheme.gauge import Gauge
from fracfp.scheme.scout import Scout
from fracfp.scheme.setup import Setup
from fracfp.scheme.step import Scheme, Step
from fracfp.scheme.stepper import Columns
from fracfp.time.compressed import CompressedHistory
from fracfp.time.control import Controller, shortest_step
from fracfp.time.grids import MOST_STEPS, Adaptive
from fracfp.time.kernel import mean_exponent

_FIRST_STEP = 1e-3  # of the run: only a first guess, which control corrects
_SOLVE_SHARE = 1e-4  # of the tolerance, for each linear solve, since thousands may add up
_NEGLIGIBLE = 0.1  # of the tolerance: an error that need not be controlled
_LONGEST_INSTANT = 1e-6  # of the time to the next stop, for the step that takes up a jump
_MOST_BEND = 0.03  # how far the data may leave their chord over a step, relative to their size
_UNBENDING = 0.7  # shortens a step so that its bend halves
_COLUMN_SLACK = 1.2  # a column's error at the nodes is this far below that between them, or more
_RICHARDSON = 3  # steps twice as long have four times the error, so the distance is three times
_OFTEN_DAMPED = 0.2  # of the steps: from this share on, damping is most of the error
_RINGING = 30  # the ratio of the system to M, in a distance that no step of that length could damp
_ALARM = 1.8  # accumulated error, in tolerances, that a warning reports before it can reach 2
_HISTORY_SHARE = 0.8  # of the RAM, which a full history may fill


class AdaptiveStepper:
    """A `Stepper` that chooses each step from its own error, and follows the accumulated error.

    A second, coarse solution takes every two steps as one. A third of its distance from U is U's
    error, which the control of single steps alone could not promise.
    """

    steps = 0

    def __init__(
        self, setup: Setup, grid: Adaptive, columns: Columns, solves: float | None = None
    ) -> None:
        """A pilot run, which gives no warnings, sets the tolerance of its linear `solves`."""
        checking = solves is not None
        self._system = system = setup.system
        self._grid, self.tolerance = grid, grid.tolerance
        system.jumps.update(undeclared_jumps(setup.samples, grid))
        self._stops = sorted({*system.jumps, *grid.stops})
        self._warnings = None if checking else setup.warnings
        self._ram = ram.available(setup.comm)
        self._traces = [t for line in setup.samples.timelines.values() for t in line.traces]
        # No tolerance can be met in a linear step from rough data.
        self.constant = setup.method.start == "constant" or setup.rough
        self.scheme = setup.scheme(
            self.constant,
            np.zeros(1),
            columns,
            solves or _SOLVE_SHARE * grid.tolerance,
            checking,
        )
        self._coarse = self._companion()
        self._scout = Scout(self.scheme, setup.samples)
        self.companions = [self._coarse]
        self._control = Controller(mean_exponent(system.kernel, grid.end), _FIRST_STEP * grid.end)
        swinging = any(trace.swings for trace in self._traces)
        self._gauge = Gauge(self._companion(), columns, grid.end, grid.tolerance, swinging)
        self._behind, self._error, self._rejected, self._missed = 0, 0.0, 0, False
        self._unresolved: float | None = None  # when even the shortest step was first too long

    @property
    def progress(self) -> float:
        """The steps are spread about evenly in t^(exponent / 2)."""
        return float((self.scheme.t / self._grid.end) ** (self._control.exponent / 2))

    def advance(self) -> None:
        scheme, control, t = self.scheme, self._control, self.scheme.t
        self._require_room()
        self._scout.towards(self._grid.end, control.exponent / 2)
        stop = self._stops[bisect_right(self._stops, t)]
        if t in self._system.jumps:
            control.previous = 0.0
        jump = self.constant if t == 0 else self._system.boundary_jumps(t, stop)
        if jump:
            step = self._instant(stop)
        else:
            step = self._controlled(stop)
            control.previous = step.t - t
        scheme.accept(step)

        self._behind += 1
        if self._behind == 2 or jump or step.t == stop:
            self._follow(jump)
        if self._warnings:
            self._warn(self._warnings)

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
            "control": asdict(self._control),
            "coarse": coarse,
            "gauge": self._gauge.save(),
            "progress": [self._behind, self._error, self._rejected, self._unresolved],
            "breakpoints": sorted(t for t in self._system.jumps if t < self.scheme.t),
        }
        return numbers, [self.scheme.W, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        if (t := self.scheme.t) > self._grid.end:
            raise InputError("end", f"lies before the checkpoint at t = {t:.6g}; make it later")
        then = numbers["breakpoints"]
        declared = [time for time in self._grid.breakpoints if time < t]
        if len(distinct(np.array(then), self._system.jumps)) or len(
            distinct(np.array(declared), then)
        ):
            raise InputError("breakpoints", "differ from the checkpoint's; restore them")
        self._control = Controller(**numbers["control"])
        self._gauge.restore(numbers["gauge"])
        self._behind, self._error, self._rejected, self._unresolved = numbers["progress"]
        return [self.scheme.W, *self._coarse.restore(numbers["coarse"])]

    def _follow(self, constant: bool) -> None:
        """Bring the coarse solution up to the present, and heed the accumulated error."""
        scheme, coarse, system = self.scheme, self._coarse, self._system
        weight = system.kernel.own_weight(scheme.t - coarse.t, constant=False)
        ends = system.within(coarse.t, scheme.t)
        coarse.accept(coarse.attempt(scheme.t, constant))
        # The coarse solution is never damped, so it shows the whole error of steps that were.
        damped = min(1, len(scheme.constant_steps[1:]) / (_OFTEN_DAMPED * scheme.n))
        share = 1 / _RICHARDSON + damped * (1 - 1 / _RICHARDSON)
        distance, of_flows = scheme.U - coarse.U, share * (scheme.flows - coarse.flows)
        errors = self._gauge.measure(
            scheme.t, scheme.U, scheme.flows, share * distance, of_flows, True
        )
        self._control.tighten(max(errors) / (self.tolerance * self._gauge.leeway))
        self._behind = 0
        if errors[0] > self.tolerance:
            energy = scheme.keeper.coordinates.energies
            stiffness, mass = (energy(A, distance[None])[0] for A in (system.G(*ends), system.M))
            if weight * stiffness > _RINGING * mass:  # its long steps ring, which says nothing of U
                coarse.history.append(distance, scheme.t, scheme.t)
                coarse.U = scheme.U
                return
        self._error = max(self._error, errors[0])
        self._missed |= errors[0] > _ALARM * self.tolerance * self._gauge.leeway

    def _instant(self, stop: float) -> Step:
        """A constant step too short for any mode to move in, which takes up a jump exactly."""
        control, t = self._control, self.scheme.t
        power = _NEGLIGIBLE * self.tolerance / self._system.fastest_rate
        tau = min(power, stop**control.exponent) ** (1 / control.exponent)
        while tau > shortest_step(t) and self._system.kernel.clock(tau) > 2 * power:
            tau /= 2
        control.tau = max(min(tau, stop * _LONGEST_INSTANT), shortest_step(t))
        return self.scheme.attempt(control.propose(t, stop), True)

    def _controlled(self, stop: float) -> Step:
        scheme, control, tolerance = self.scheme, self._control, self.tolerance
        while True:
            t = control.propose(scheme.t, stop)
            tau = t - scheme.t
            can_shrink = tau > 2 * shortest_step(scheme.t)
            matters = can_shrink and tau > _NEGLIGIBLE * tolerance * scheme.t
            if matters and self._bend(t) > _MOST_BEND:
                control.tau = tau * _UNBENDING
                continue
            step = scheme.attempt(t)
            deviation = control.deviation(tau, step.W, scheme.W)
            U, flows = scheme.U + step.W, scheme.flows + step.flows
            in_norm, in_columns = self._gauge.measure(t, U, flows, deviation, 0.0)
            error = max(in_norm, in_columns / _COLUMN_SLACK)
            if control.judge(tau, error / tolerance):
                return step
            if not can_shrink:
                if error > tolerance and self._unresolved is None:
                    self._unresolved = scheme.t
                return step
            self._rejected += 1

    def _bend(self, t: float) -> float:
        """How far the data leave their chord over a step to time t, relative to their size."""
        ends = self._system.within(self.scheme.t, t)
        return max((trace.bend(*ends) for trace in self._traces), default=0.0)

    def _companion(self) -> Scheme:
        """A second solution from t = 0, to judge the first by."""
        system, first = self._system, self.scheme
        history = CompressedHistory(system.kernel, len(first.U))
        return Scheme(system, first.keeper, history, first.U, first.rated)

    def _require_room(self) -> None:
        if self.scheme.n >= MOST_STEPS:
            raise SolverError(f"{MOST_STEPS:,} steps have not reached the end; raise the tolerance")
        held = 8 * self.scheme.history.most_held * self._system.space.unknowns
        if held > _HISTORY_SHARE * self._ram:
            raise SolverError('the history has filled the memory; use history = "compressed"')

    def _warn(self, warnings: WarningLog) -> None:
        if self._missed:
            warnings.warn(
                "steps",
                f"by t = {self.scheme.t:.3g} the steps' errors have added up to more than the "
                f"tolerance; set time.tolerance = {max(self.tolerance / 10, 1e-9):.1g}",
            )
        if self._gauge.drowned:
            warn_of_roundoff(warnings, self.scheme.t)
        if self._unresolved is not None:
            warnings.warn(
                "unresolved",
                f"just after t = {self._unresolved:.6g} u changes faster than floating-point times "
                "resolve, and misses the tolerance there; smooth the data, or raise the tolerance",
            )
