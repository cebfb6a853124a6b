"""Bounded nonlinear least squares over the parameters of a task. All is collective.

The search goes in rounds. Each round fixes the time steps and the mesh (see `solves.py`), and runs
SciPy's trust-region method with a finite-difference Jacobian. The fit has converged when a round on
fresh steps no longer moves the parameters.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfp.base.errors import InputError
from fracfp.fitting.solves import Columns, Solves, columns_at
from fracfp.fitting.statistics import Uncertainty, state, uncertainty
from fracfp.fitting.task import Task, Values
from fracfp.fitting.warnings import warnings_of

log = logging.getLogger("fracfp")

_DIFFERENCE = 3e-5  # the relative step of a finite difference; it is far above the noise of a solve
_SMALLEST = 0.01  # a parameter's size counts as at least this fraction of its starting value
# A search ends when a step lowers the sum of squares by less than this many residual variances. The
# first value is for the first round.
_ROUGH, _FINE = 1e-2, 3e-4
_MOST_TRIALS, _MOST_ROUNDS = 100, 6  # the most evaluations in one round, and the most rounds
# A move needs no further round if it is below this many standard errors, or below this fraction of
# the value.
_SETTLED, _SLIGHT = 2, 1e-3


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a fit has found. All but `curves` is also in fit.json.

    Attributes:
        parameters: For each, its `value`, its standard `error`, its 95% `interval` and its `state`:
            "free", "lower bound", "upper bound" or "not determined". What is not known is None.
        correlation: A matrix, in the order of the parameters.
        sum_of_squares: Of the residuals, each over its standard error if those are given.
        status: "converged"; "stalled", if it gave up; "interrupted"; or "running".
        solver_error: The root mean square of the solver's error at the points, over the noise.
        curves: For each, the arrays `t`, `measured`, `model` and `residual`; and `error`, if given.
    """

    parameters: dict[str, dict[str, Any]]
    correlation: np.ndarray
    sum_of_squares: float
    points: int
    status: str
    solver_error: float | None
    solves: int
    warnings: list[str]
    curves: list[dict[str, np.ndarray]]


class Search:
    """A fit in progress.

    It calls `improved` with each best point so far, and `poll` may stop it.
    """

    def __init__(
        self, task: Task, improved: Callable[[Fitted], None], poll: Callable[[], None]
    ) -> None:
        self._task, self._improved, self.solves = task, improved, Solves(task, poll)
        start, *self._bounds = np.array(list(task.vary.values())).T
        self._scale = np.where(start, abs(start), np.minimum(1, self._bounds[1] - self._bounds[0]))
        self._weighted = task.curves[0].errors is not None
        self._measured = np.concatenate([curve.values for curve in task.curves])
        errors = [c.errors if self._weighted else np.ones(len(c.t)) for c in task.curves]
        self._sigma, self._ends = np.concatenate(errors), np.cumsum([len(e) for e in errors])
        self._x, self._residuals, self._steps = start, np.zeros(0), 0

    @property
    def values(self) -> Values:
        """The best parameters so far."""
        return self._named(self._x)

    @property
    def has_begun(self) -> bool:
        return bool(len(self._residuals))

    def run(self) -> Fitted:
        ahead = np.zeros(len(self._x))
        for round_ in range(_MOST_ROUNDS):
            self.solves.hold(self.values, rough=round_ == 0)
            before, self._residuals = self._x, self._first_residuals()
            known, ahead = self._descend(_FINE if round_ else _ROUGH, ahead)
            far = np.maximum(_SETTLED * known.errors, _SLIGHT * abs(self._x))
            if round_ and not (abs(np.array([self._x - before, ahead])) > far).any():
                return self.fitted("converged", known)
        self.solves.hold(self.values, rough=False)  # so that its checks are those of this point
        return self.fitted("stalled", known)

    def _descend(self, gain: float, wanted: np.ndarray) -> tuple[Uncertainty, np.ndarray]:
        """Run one round. Return the uncertainty at its end, and the Gauss–Newton step that remains.

        It ends when a step gains fewer than `gain` variances. SciPy scales its first step and its
        tests by the size of the unknowns, so each parameter is passed to it as 1 + change / size.
        """
        from scipy.optimize import least_squares, lsq_linear  # slow to import

        start, unit = self._x, float(np.linalg.norm(self._residuals)) or 1.0
        size = np.where(start, np.maximum(abs(start), _SMALLEST * self._scale), self._scale)
        # SciPy's first step is no longer than that size. From a start that is far too small, such a
        # step gains too little for the search to go on, so it may be as long as the one still
        # wanted.
        size = np.maximum(size, abs(wanted))
        bounds = 1 + (self._bounds - start) / size

        def x(z: np.ndarray) -> np.ndarray:
            return np.clip(start + (z - 1) * size, *self._bounds)

        found = least_squares(
            lambda z: self._at([x(z)])[0] / unit,
            np.ones(len(start)),
            lambda z: self._jacobian(x(z)) * size / unit,
            bounds,
            ftol=gain / (len(self._sigma) - len(start)),
            xtol=1e-7,
            gtol=1e-10,
            max_nfev=_MOST_TRIALS,
        )
        ahead = lsq_linear(found.jac, -found.fun, tuple(bounds - found.x), "bvls").x
        jacobian = found.jac * unit / size
        return uncertainty(jacobian, self._residuals, self._ends, self._weighted), ahead * size

    def fitted(self, status: str, known: Uncertainty | None = None) -> Fitted:
        """Describe the best point so far, with errors and warnings if its uncertainty
        is `known`.
        """
        task, count, parameters = self._task, len(self._x), {}
        for i, (name, value) in enumerate(self.values.items()):
            entry = parameters[name] = {"value": value} | dict.fromkeys(
                ["error", "interval", "state"]
            )
            if known:
                error, varied = float(known.errors[i]), task.vary[name]
                entry["state"] = state(value, error, varied)
                ends = np.clip(value + np.array([-1, 1]) * known.reach * error, *varied[1:])
                if np.isfinite(error):
                    entry |= {"error": error, "interval": ends.tolist()}
        shares = self._solver_errors(known) if known else {}
        warnings = (
            warnings_of(status, parameters, known, shares, self.solves.failures) if known else []
        )
        residuals = self._residuals * self._sigma
        table = {"t": self.solves.t, "measured": self._measured}
        table |= {"error": self._sigma} if self._weighted else {}
        table |= {"model": self._measured - residuals, "residual": residuals}
        pieces = zip(*(np.split(column, self._ends[:-1]) for column in table.values()), strict=True)
        return Fitted(
            parameters,
            known.correlation if known else np.full((count, count), np.nan),
            float(self._residuals @ self._residuals),
            len(residuals),
            status,
            sum(shares.values()) if shares else None,
            self.solves.count,
            [*self.solves.warnings, *warnings] if known else [],
            [dict(zip(table, piece, strict=True)) for piece in pieces],
        )

    def lines(self, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Evaluate each curve's model at `count` times that also lie between its points, for the
        picture.
        """
        solution, lines = self.solves.solution(self.values), []
        for curve in self._task.curves:
            places = np.linspace(0, len(curve.t) - 1, count)
            t = np.interp(places, np.arange(len(curve.t)), np.sort(curve.t))
            try:
                lines.append((t, curve.predicted(columns_at(solution, t) | self.values)))
            except (InputError, ValueError):  # a function may hold arrays for the points alone
                lines.append((t[:0], t[:0]))
        return lines

    def predicted(self, values: Values, columns: Columns) -> np.ndarray:
        """Return the models of all the curves at their points, concatenated."""
        parts = []
        for curve, end in zip(self._task.curves, self._ends.tolist(), strict=True):
            own = {name: column[end - len(curve.t) : end] for name, column in columns.items()}
            parts.append(curve.predicted(own | values))
        return np.concatenate(parts)

    def _first_residuals(self) -> np.ndarray:
        """Evaluate the residuals at the start of a round.

        A failure here is the user's, and is raised.
        """
        [columns] = self.solves.at([self.values])
        assert columns
        residuals = (self._measured - self.predicted(self.values, columns)) / self._sigma
        if not np.isfinite(residuals).all():
            t = self.solves.t[~np.isfinite(residuals)][0]
            raise InputError("curves", f"a model is not finite at t = {t:.6g}; give it a window")
        return residuals

    def _at(self, points: list[np.ndarray]) -> list[np.ndarray]:
        """Return the residuals at each point.

        They are NaN if its solve fails, so SciPy shortens its step.
        """
        trials = self._task.comm.bcast([self._named(x) for x in points])
        found = []
        for values, columns in zip(trials, self.solves.at(trials), strict=True):
            try:
                model = self.predicted(values, columns) if columns else np.nan
            except InputError:
                model = np.nan
            found.append((self._measured - model) / self._sigma)
        return found

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        [here], (low, high) = self._at([x]), self._bounds
        self._accept(x, here)
        steps = _DIFFERENCE * np.maximum(abs(x), _SMALLEST * self._scale)
        steps = np.minimum(steps, (high - low) / 2) * np.where(x + steps > high, -1, 1)
        jacobian = np.zeros((len(x), len(here)))
        missing = np.ones(len(x), dtype=bool)
        for moves in (np.diag(steps), -np.diag(steps)):  # backwards if forwards fails
            wanted = np.flatnonzero(
                missing & (low <= x + moves.sum(0)) & (x + moves.sum(0) <= high)
            )
            for i, there in zip(wanted, self._at(list(x + moves[wanted])), strict=True):
                if np.isfinite(there).all():
                    jacobian[i], missing[i] = (there - here) / moves[i, i], False
        return jacobian.T

    def _accept(self, x: np.ndarray, residuals: np.ndarray) -> None:
        self._x, self._residuals, self._steps = x.copy(), residuals, self._steps + 1
        if self._task.comm.rank == 0:
            values = "  ".join(f"{name} = {value:<10.6g}" for name, value in self.values.items())
            log.info(
                f"{self._steps:3}  sum of squares {residuals @ residuals:<11.6g} {values}".rstrip()
            )
        self._improved(self.fitted("running"))

    def _named(self, x: np.ndarray) -> Values:
        return dict(zip(self._task.vary, x.tolist(), strict=True))

    def _solver_errors(self, known: Uncertainty) -> dict[str, float]:
        """Return the effect of the errors in time and in space on the model, relative
        to the noise.
        """
        [columns], shares = self.solves.at([self.values]), {}
        assert columns
        model, noise = self.predicted(self.values, columns), 1 if self._weighted else known.noise
        for part, errors in self.solves.errors.items():
            others = (
                self.predicted(self.values, columns | {n: columns[n] + e})
                for n, e in errors.items()
            )
            change = sum(abs(other - model) for other in others) / self._sigma
            with np.errstate(all="ignore"):
                shares[part] = float(np.sqrt(np.mean((change / noise) ** 2)))
        return shares if np.isfinite(list(shares.values())).all() else {}
