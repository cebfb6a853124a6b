"""Adaptive time steps that meet a tolerance.

Each step is accepted or rejected by its local error: the error of taking U as linear over the step,
which `time/control.py` estimates from the last two increments.

Local errors can add up, as in long transport at α near 1. So the global error is estimated too,
by Richardson extrapolation: a coarse solution runs alongside and takes every two steps as one. The
scheme is of second order, so the coarse error is four times that of U, and U's error is a third of
the difference between the two. The steps shrink as this estimate approaches the tolerance.

Errors are measured in u and in each observable, or column (see `error_norm.py`). A jump of the data
is crossed by a constant step, in which U is piecewise constant in t (see `scheme/step.py`).
"""

from bisect import bisect_right
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fracfp.base import ram
from fracfp.base.errors import InputError, SolverError
from fracfp.base.settings import setting
from fracfp.coefficients.jumps_in_time import distinct, onto
from fracfp.scheme.base import Step
from fracfp.space.discretisation import Discretisation
from fracfp.stepping.choices import MOST_DEVIATION, undeclared_jumps
from fracfp.stepping.error_norm import ErrorNorm
from fracfp.stepping.halving import Halving
from fracfp.stepping.lookahead import LookAhead
from fracfp.stepping.observed import Observed
from fracfp.stepping.setup import Setup
from fracfp.stepping.warnings import WarningLog, warn_of_roundoff
from fracfp.time.control import Controller, SmoothController, shortest_step
from fracfp.time.grids import MOST_STEPS, Adaptive

_FIRST_STEP = 1e-3  # the first step to try, as a fraction of the run
_SOLVE_TOLERANCE = 1e-4  # of a linear solve, over the time tolerance; thousands of them may add up
_NEGLIGIBLE = 0.1  # an error below this fraction of the tolerance needs no control
_LONGEST_JUMP_STEP = 1e-6  # the longest step across a jump, as a fraction of the next stop's time
# A column's local error is divided by this. It is the error in mid-step, and columns are reported
# only at the nodes, where it is smaller.
_COLUMN_SLACK = 1.2
_GRADUAL = 1.5  # with fluxes, the step length changes by at most this × √tolerance at a time
_OFTEN_DAMPED = 0.2  # from this fraction of constant steps on, they cause most of the global error
_RINGING = 30  # a mode x is stiff if the step's weight × xᵀG x / xᵀM x is above this
_ALARM = 1.8  # the estimated global error of u, in tolerances, from which the run warns
_HISTORY_RAM = 0.8  # the fraction of the machines' memory that a full history may fill


class AdaptiveStepper:
    """A `Stepper` (see `stepper.py`) for an `Adaptive` grid."""

    steps = 0

    def __init__(
        self,
        setup: Setup,
        grid: Adaptive,
        observed: Observed,
        inexactness: float,
        auxiliary_tolerance: float | None = None,
    ) -> None:
        """A run that only serves to refine the mesh gives an `auxiliary_tolerance` for its linear
        solves.

        Such a run gives no warnings.
        """
        auxiliary = auxiliary_tolerance is not None
        self._system = system = setup.system
        self._grid, self.tolerance = grid, grid.tolerance
        system.jumps.update(undeclared_jumps(system.timelines, grid))
        self._stops = sorted({*system.jumps, *grid.stops})
        self._warnings = None if auxiliary else setup.warnings
        self._ram = ram.available(setup.comm)
        # A linear first step from rough data meets no tolerance, however short it is.
        self.constant = setup.method.start == "constant" or setup.rough
        solve_tolerance = auxiliary_tolerance or _SOLVE_TOLERANCE * grid.tolerance
        self.scheme = setup.scheme(self.constant, np.zeros(1), observed, solve_tolerance, auxiliary)
        self._coarse = self.scheme.twin()
        self._inexact = setup.inexact_solves(self.scheme, observed, auxiliary, inexactness)
        self._lookahead = LookAhead(self.scheme, system, self._inexact)
        self.companions = [self._coarse]
        self._halving, self._coarse_halving = Halving(self.scheme), Halving(self._coarse)
        self._slope, exponent = setup.choices.slope, setup.choices.exponent(system.kernel, grid.end)
        self._control = Controller(exponent, _FIRST_STEP * grid.end)
        if self.scheme.with_rates:
            change = _GRADUAL * grid.tolerance**0.5
            self._control = SmoothController(exponent, _FIRST_STEP * grid.end, change=change)
        oscillating = any(t.oscillates for line in system.timelines.values() for t in line.traces)
        pilot = self.scheme.twin()  # takes a few long steps, to find the columns' sizes
        self._norm = ErrorNorm(
            system, pilot, self._inexact, observed, grid.end, grid.tolerance, oscillating
        )
        self._coarse_lag, self._rejected = 0, 0  # counts of steps
        self._global_error, self._missed = 0.0, False
        self._unresolved: float | None = None  # when even the shortest step was first too long

    @property
    def progress(self) -> float:
        """The nodes are spaced about evenly in t^(exponent / 2)."""
        return float((self.scheme.t / self._grid.end) ** (self._control.exponent / 2))

    def advance(self) -> None:
        scheme, control, t = self.scheme, self._control, self.scheme.t
        self._require_room()
        self._lookahead.adaptively(self._grid.end, control.exponent / 2)
        stop = self._stops[bisect_right(self._stops, t)]
        if t in self._system.jumps:
            control.previous = 0.0  # the step before a jump tells nothing of U″ after it
        jump = self.constant if t == 0 else self._system.boundary_jumps(t, stop)
        if jump:
            control.tau = self._short_step(stop)
            step = self._halving.attempt(control.propose(t, stop), constant=True)
        else:
            if scheme.with_rates and not control.previous:  # this step's flux is only a chord
                control.tau = min(control.tau, self._short_step(stop))
            step = self._controlled_step(stop)
            control.previous = step.t - t
        self._inexact.adjust(scheme, step)
        scheme.accept(step)

        self._coarse_lag += 1
        if self._coarse_lag == 2 or jump or step.t == stop:
            self._estimate_global_error(jump)
        if self._warnings:
            self._warn(self._warnings)

    def stats(self) -> dict[str, Any]:
        own = {
            "error_estimate": self._global_error,
            "rejected_steps": self._rejected,
            "estimator_vectors": self._coarse.history_vectors,
        }
        halved = {"halved_steps": self._halving.count} if self.scheme.may_fail else {}
        return {"adaptive": own} | halved

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        coarse, vectors = self._coarse.save()
        numbers = {
            "control": asdict(self._control),
            "coarse": coarse,
            "halved": self._halving.count,
            "gauge": self._norm.save(),
            "progress": [self._coarse_lag, self._global_error, self._rejected, self._unresolved],
            "breakpoints": sorted(t for t in self._system.jumps if t < self.scheme.t),
        }
        return numbers, self.scheme.pieces(self.scheme.W) + vectors

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        if (t := self.scheme.t) > self._grid.end:
            raise InputError("end", f"lies before the checkpoint at t = {t:.6g}; make it later")
        saved = np.array(numbers["breakpoints"])
        declared = np.array([time for time in self._grid.breakpoints if time < t])
        if len(distinct(saved, self._system.jumps)) or len(distinct(declared, saved)):
            raise InputError("breakpoints", "differ from the checkpoint's; restore them")
        # The jumps in formulas are found only to round-off, and must keep to the nodes so far.
        jumps = self._system.jumps
        moved = onto(np.array(sorted(jumps - {self._grid.end})), np.append(saved, t)).tolist()
        jumps.intersection_update({self._grid.end})
        jumps.update(moved)
        self._stops = sorted({*jumps, *onto(np.array(self._grid.stops), np.array([t])).tolist()})
        self._control = replace(self._control, **numbers["control"])
        self._halving.count = numbers.get("halved", 0)
        self._norm.restore(numbers["gauge"])
        self._coarse_lag, self._global_error, self._rejected, self._unresolved = numbers["progress"]
        return self.scheme.pieces(self.scheme.W) + self._coarse.restore(numbers["coarse"])

    def _controlled_step(self, stop: float) -> Step:
        """Try linear steps, none of which passes the time `stop`, until one is accepted."""
        scheme, control, tolerance = self.scheme, self._control, self.tolerance
        while True:
            t = control.propose(scheme.t, stop)
            tau = t - scheme.t
            can_shrink = tau > 2 * shortest_step(scheme.t)
            # The increments cannot show a pulse of the data that lies between two nodes.
            if (
                can_shrink
                and tau > _NEGLIGIBLE * tolerance * scheme.t
                and self._system.deviation(*self._system.within(scheme.t, t)) > MOST_DEVIATION
            ):
                control.tau = 0.7 * tau  # which halves a deviation of second order
                continue
            step = self._halving.attempt(t)
            t, tau = step.t, step.t - scheme.t
            local_error = control.local_error(tau, step.W, scheme.W)
            flows, flow_errors = scheme.flows + step.flows, np.zeros(scheme.flows.shape)
            flow_errors[1] = step.rate_errors
            of_u, columns, fluxes = self._norm(
                t, scheme.U + step.W, flows, local_error, flow_errors
            )
            error = max(of_u, columns / _COLUMN_SLACK)
            if control.judge(tau, error / tolerance):
                if isinstance(control, SmoothController) and control.previous:
                    control.limit(t, tau, fluxes / tolerance)
                return step
            if not can_shrink:
                if error > tolerance and self._unresolved is None:
                    self._unresolved = scheme.t
                return step
            self._rejected += 1

    def _short_step(self, stop: float) -> float:
        """Return the length of a step over which even the fastest mode of M⁻¹G hardly changes.

        A constant step of this length crosses a jump of the boundary values, or starts from rough
        data.
        """
        return min(self._short_step_of(part, stop) for part in self._system.species)

    def _short_step_of(self, species: Discretisation, stop: float) -> float:
        control, t = self._control, self.scheme.t
        # The operational time of a step is τ^α for a power law. A mode changes by its rate × that.
        operational_time = _NEGLIGIBLE * self.tolerance / species.fastest_rate
        exponent = control.exponent / self._slope
        tau = min(operational_time, stop**exponent) ** (1 / exponent)
        for kernel in species.kernels.members:  # with several exponents, that was only a guess
            while tau > shortest_step(t) and kernel.operational_time(tau) > 2 * operational_time:
                tau /= 2
        if t == 0 and (earliest := species.samples.earliest) > tau:  # G is larger before that time
            tau = earliest * (self._slope * tau / earliest) ** (1 / self._slope)
        return max(min(tau, stop * _LONGEST_JUMP_STEP), shortest_step(t))

    def _estimate_global_error(self, constant: bool) -> None:
        """Bring the coarse solution up to the present, and adjust the controller to the error."""
        scheme, coarse, norm, start = self.scheme, self._coarse, self._norm, self._coarse.t
        self._coarse_halving.reach(scheme.t, constant)
        self._coarse_lag = 0

        # To keep U non-negative, some of its steps may have been constant. The coarse solution has
        # no such steps, so the difference then shows their whole error, and not three times it.
        damped = min(1, len(scheme.constant_steps[1:]) / (_OFTEN_DAMPED * scheme.n))
        factor = (1 + 2 * damped) / 3
        U, difference = scheme.U, scheme.U - coarse.U
        errors = factor * difference, factor * (scheme.flows - coarse.flows)
        error = norm(scheme.t, U, scheme.flows, *errors, accepted=True)
        self._control.tighten(max(error) / (self.tolerance * norm.allowance))

        # A difference in stiff modes means that the long coarse steps oscillate, which says nothing
        # of U's error. The coarse solution is then reset to U. The shorter steps that were just
        # asked for also reduce that oscillation.
        if error.u > self.tolerance and coarse.stiffness(difference, start) > _RINGING:
            coarse.reset_to(scheme)
            return
        self._global_error = max(self._global_error, error.u)
        self._missed |= error.u > _ALARM * self.tolerance * norm.allowance

    def _require_room(self) -> None:
        if self.scheme.n >= MOST_STEPS:
            raise SolverError(f"{MOST_STEPS:,} steps have not reached the end; raise the tolerance")
        history_bytes = 8 * self.scheme.history_vectors * self._system.space.unknowns
        if history_bytes > _HISTORY_RAM * self._ram:
            raise SolverError(
                f"the history has filled the memory; use {setting('solver.history', 'compressed')}"
            )

    def _warn(self, warnings: WarningLog) -> None:
        if self._missed:
            lower = max(self.tolerance / 10, 1e-9)
            remedy = "set " + setting("time.tolerance", float(f"{lower:.1g}"))
            warnings.warn(
                "steps",
                f"by t = {self.scheme.t:.3g} the steps' errors have added up to more than the "
                f"tolerance; {remedy if lower < self.tolerance else 'no lower one can be set'}",
            )
        for name in np.compress(self._norm.below_roundoff, self._system.names):
            warn_of_roundoff(warnings, self.scheme.t, name)
        if self._unresolved is not None:
            warnings.warn(
                "unresolved",
                f"just after t = {self._unresolved:.6g} u changes faster than floating-point times "
                "resolve, and misses the tolerance there; smooth the data, or raise the tolerance",
            )
