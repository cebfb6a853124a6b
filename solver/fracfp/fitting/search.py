"""Bounded nonlinear least squares over the parameters of a task. All is collective.

The search goes in rounds. Each round fixes the time steps and the mesh (see `experiments.py`), and
runs SciPy's trust-region method with a finite-difference Jacobian. That method may stop on a
plateau or in a narrow valley, so its end is checked:

- A line search along the Gauss–Newton step must find nothing better.
- If the model is far from the data, or a parameter has no effect, a scan over many decades must
  find nothing better either.
- The round must have begun close by, so that its steps and cells were chosen for this point.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from fracfp.base.errors import InputError
from fracfp.base.settings import either
from fracfp.fitting.autoregression import serial_errors
from fracfp.fitting.fitted import KINDS, Fitted
from fracfp.fitting.observations import Columns, Observation
from fracfp.fitting.parameters import Values
from fracfp.fitting.scales import Scale, rays
from fracfp.fitting.solves import Solves
from fracfp.fitting.statistics import Uncertainty, akaike, gauss_newton, misfit, state, uncertainty
from fracfp.fitting.task import Task
from fracfp.fitting.warnings import warnings_of
from fracfp.results.output import display_of

log = logging.getLogger("fracfp")

_DIFFERENCE = 3e-5  # the relative step of a finite difference; it is far above the noise of a solve
# That step is lengthened until it changes the model by the first fraction, as it must for a
# parameter near 0; but not beyond the second fraction of the parameter's value or start.
_LEAST_CHANGE, _LONGEST_DIFFERENCE = 1e-6, 1e-3
# A search ends when a step lowers the sum of squares by less than this many residual variances. The
# first value is for the first round.
_ROUGH, _FINE = 1e-2, 3e-4
_CLOSE = 1e-2  # a Jacobian may serve for parameters that differ by up to this fraction
_MOST_TRIALS, _MOST_ROUNDS = 100, 12  # the most evaluations in one round, and the most rounds
# A move needs no further round if it is below this many standard errors, or below this fraction of
# the value.
_SETTLED, _SLIGHT = 2, 1e-3
_BETTER = 0.02  # a point is better if it lowers the sum of squares by this many residual variances
_LINE = 0.25 ** np.arange(5)  # the fractions of the Gauss–Newton step that are tried
# The model is far from the data if it misses the first fraction of their variance. From the second,
# the fit does not count as converged.
_FAR, _HOPELESS = 0.05, 0.5
_OUTLIER = 3  # a residual of this many times the noise is not by chance


class Search:
    """A fit in progress.

    It calls `improved` with each best point so far, and `poll` may stop it.
    """

    def __init__(
        self, task: Task, improved: Callable[[Fitted], None] | None, poll: Callable[[], None]
    ) -> None:
        self._task, self._improved, self._observations = task, improved, task.observations
        apart = task.experiments[0].first.problem.domain.comm.size < task.comm.size
        self.solves = Solves(task.comm, task.experiments, apart, poll)
        table = np.array(list(task.vary.values())).T
        start, self._bounds = table[0], table[1:]
        self._scale = np.where(start, abs(start), np.minimum(1, np.diff(self._bounds, axis=0)[0]))
        self._linearised: tuple[np.ndarray, np.ndarray] | None = None  # a point and its Jacobian
        self._sensitivity = np.full(len(start), np.inf)  # the norms of the Jacobian's columns
        self._weighted = self._observations[0].errors is not None
        self._measured = np.concatenate([own.values for own in self._observations])
        errors = [
            o.errors if self._weighted else np.ones(len(o.values)) for o in self._observations
        ]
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
        start = self._x
        self._hold(rough=True)
        if self._is_lost(self._uncertainty(self._descend(_ROUGH))) and self._scan(start, False):
            self._hold(rough=True)
            self._descend(_ROUGH)
        for _ in range(_MOST_ROUNDS - 1):
            self._hold(rough=False)
            before, jacobian = self._x, self._descend(_FINE)
            known = self._uncertainty(jacobian)
            near = np.maximum(_SETTLED * known.errors, _SLIGHT * abs(self._x))
            if (abs(self._x - before) > near).any() or not self._confirm(jacobian, known):
                continue
            if not (self._is_lost(known) and self._scan(self._x, True)):
                return self.fitted("stalled" if self._misfit() > _HOPELESS else "converged", known)
        self._hold(rough=False)  # so that its checks are those of this point
        return self.fitted("stalled", self._uncertainty(self._jacobian(self._x)))

    def _hold(self, rough: bool) -> None:
        """Choose fresh steps and cells at the best point. A failure here is the user's."""
        self.solves.hold(self.values, rough)
        self._linearised = None
        [columns] = self.solves.at([self.values])
        assert columns
        self._residuals = (self._measured - self.predicted(self.values, columns)) / self._sigma
        if not np.isfinite(self._residuals).all():
            t = self._times()[~np.isfinite(self._residuals)][0]
            remedy = either("give it a window", "leave that time out")
            raise InputError("curves", f"a model is not finite at t = {t:.6g}; {remedy}")

    def _descend(self, gain: float) -> np.ndarray:
        """Descend until a step gains fewer than `gain` variances, and return the Jacobian there."""
        from scipy.optimize import least_squares  # slow to import

        start, unit = self._x, float(np.linalg.norm(self._residuals)) or 1.0
        # A parameter near 0 may need a step that is far longer than its own size.
        wanted = unit / np.where(self._sensitivity, self._sensitivity, np.inf)
        size = np.maximum(abs(start), np.minimum(wanted, np.diff(self._bounds, axis=0)[0]))
        scale = Scale(start, self._bounds, np.where(size, size, self._scale))
        found = least_squares(
            lambda z: self._residuals_at(scale.parameters(z)) / unit,
            np.ones(len(start)),
            lambda z: self._accepted(scale.parameters(z)) * scale.slopes(z) / unit,
            scale.bounds,
            ftol=gain / (len(self._sigma) - len(start)),
            xtol=1e-7,
            gtol=1e-10,
            max_nfev=_MOST_TRIALS,
        )
        return self._jacobian(scale.parameters(found.x))

    def _confirm(self, jacobian: np.ndarray, known: Uncertainty) -> bool:
        """Tell whether the best point is a minimum. If the check finds a better one, move there."""
        step, gain = gauss_newton(jacobian, self._residuals, self._bounds - self._x)
        if gain <= self._threshold() or (abs(step) <= 1e-3 * _SLIGHT * abs(self._x)).all():
            return True
        for fraction in _LINE:
            if self._improve([(self._x + fraction * step).clip(*self._bounds)]):
                return False
        # The linear model promises a gain that is not there. So it is wrong, as at a kink, or the
        # gain is only the noise of the solves.
        return bool((abs(step) <= np.maximum(known.errors, _SLIGHT * abs(self._x))).all())

    def _scan(self, x: np.ndarray, thorough: bool) -> bool:
        """Look far from x along each parameter in turn, and tell whether that finds a better point.

        The rates are also scaled all together, which changes the unit of time. Each solve is tried
        with many values of the parameters that cost none, so that a wrong gain hides nothing. A
        scan that is not `thorough` turns back where the fit gets worse.
        """
        names, failures = list(self._task.vary), len(self.solves.failures)
        costly = {name for own in self._task.experiments for name in own.solved}
        solved = [i for i, name in enumerate(names) if name in costly]
        rates = [i for i in solved if names[i] != "alpha"]

        def variants(x: np.ndarray) -> list[np.ndarray]:
            free = (rays(x, self._bounds, [i]) for i in range(len(x)) if i not in solved)
            return [x, *(point for both in free for ray in both for point in ray)]

        for group in [*[rates] * (len(rates) > 1), *([i] for i in solved)]:
            here, points = self._squares(variants(x)).min(), []
            for ray in rays(x, self._bounds, group):
                for point in ray:
                    points += (more := variants(point))
                    if not thorough and self._squares(more).min() > here + self._threshold():
                        break
            if (squares := self._squares(points)).min(initial=np.inf) < here - self._threshold():
                x = points[squares.argmin()]
        del self.solves.failures[failures:]  # these points were not expected to be sound
        return self._improve(variants(x))

    def _improve(self, points: list[np.ndarray]) -> bool:
        """Move to the best of these points if it is better, and tell whether it was."""
        squares = self._squares(points)
        if squares.min() >= self._residuals @ self._residuals - self._threshold():
            return False
        self._accept(best := points[squares.argmin()], self._residuals_at(best))
        return True

    def _squares(self, points: list[np.ndarray]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.nan_to_num([r @ r for r in self._at(points)], nan=np.inf, posinf=np.inf)

    def _threshold(self) -> float:
        """Return the fall of the sum of squares from which a point counts as better."""
        return (
            _BETTER * float(self._residuals @ self._residuals) / (len(self._sigma) - len(self._x))
        )

    def _uncertainty(self, jacobian: np.ndarray) -> Uncertainty:
        return uncertainty(jacobian, self._residuals, self._ends, self._weighted)

    def _is_lost(self, known: Uncertainty) -> bool:
        """Tell whether the best point may lie on a plateau, or in the wrong valley."""
        return self._misfit() > _FAR or "not determined" in self._states(known)

    def _misfit(self) -> float:
        """Each measurement's points are taken in the order in which they neighbour each other."""
        each = zip(self._observations, self._ends, strict=True)
        order = np.concatenate([n - len(o.values) + o.lattice.places.argsort() for o, n in each])
        weights = 1 / self._sigma[order]
        return misfit(self._measured[order] * weights, self._residuals[order], weights, self._ends)

    def _states(self, known: Uncertainty) -> list[str]:
        return list(map(state, self._x.tolist(), known.errors.tolist(), self._task.vary.values()))

    def fitted(self, status: str, known: Uncertainty | None = None) -> Fitted:
        """Describe the best point so far; with errors and warnings, if those are `known`."""
        task, count = self._task, len(self._x)
        unknown = dict.fromkeys(["error", "interval", "state", "robust_error"])
        each = np.split(self._residuals * self._sigma, self._ends[:-1])
        tables = self._by_key(o.table(r) for o, r in zip(self._observations, each, strict=True))
        curves, profiles, images = (
            [arrays for key, arrays in tables.items() if key.startswith(k[:-1])] for k in KINDS
        )
        run = task.experiments[0].first
        fitted = Fitted(
            {name: {"value": value} | unknown for name, value in self.values.items()},
            np.full((count, count), np.nan),
            float(self._residuals @ self._residuals),
            len(self._residuals),
            status,
            None,
            self.solves.count,
            [],
            curves,
            profiles=profiles,
            images=images,
            aic=akaike(self._residuals, count, self._weighted),
            _titles=self._by_key(own.given.name for own in self._observations),
            _display=display_of(run.output, run.problem.symmetry),
        )
        return self._with_errors(fitted, known) if known else fitted

    def lines(self) -> dict[str, Columns]:
        """Evaluate each model between its points too, for the picture."""
        return self._by_key(self.solves.lines(self.values))

    def predicted(self, values: Values, columns: list[Columns]) -> np.ndarray:
        """Return the models of all the measurements at their points, concatenated."""
        each = zip(self._observations, columns, strict=True)
        return np.concatenate([own.predicted(found, values) for own, found in each])

    def _with_errors(self, fitted: Fitted, known: Uncertainty) -> Fitted:
        lattices, parameters = [own.lattice for own in self._observations], {}
        serial = serial_errors(
            lattices, self._residuals, known.basis, known.inverse, known.noise, self._weighted
        )
        for i, (name, where) in enumerate(zip(self.values, self._states(known), strict=True)):
            entry = parameters[name] = fitted.parameters[name] | {"state": where}
            if np.isfinite(error := float(known.errors[i])):
                ends = self._x[i] + np.array([-1, 1]) * known.reach * error
                entry |= {"error": error, "interval": ends.clip(*self._bounds[:, i]).tolist()}
                entry["robust_error"] = max(float(serial.errors[i]), error)
        shares, left, failures = self._solver_errors(known), self._misfit(), self.solves.failures
        warnings = warnings_of(
            fitted.status, parameters, known, serial, shares, failures, left * (left > _FAR)
        )
        warnings += self._of_first_row(known)
        warnings += dict.fromkeys(w for own in self._task.experiments for w in own.held.warnings)
        return replace(
            fitted,
            parameters=parameters,
            correlation=known.correlation,
            solver_error=sum(shares.values()) if shares else None,
            warnings=warnings,
            residual_correlation=serial.correlation if serial.pairs else None,
        )

    def _by_key[T](self, each: Iterable[T]) -> dict[str, T]:
        """Put something of each observation under a key such as "curve1", in the user's order."""
        found = {own.key: (own.kind, x) for own, x in zip(self._observations, each, strict=True)}
        listed = [found[key] for key in self._task.keys]
        by_kind = {kind: [x for own, x in listed if own == kind] for kind in KINDS}
        return {f"{k[:-1]}{i}": x for k, some in by_kind.items() for i, x in enumerate(some, 1)}

    def _times(self) -> np.ndarray:
        return np.concatenate([own.places["t"] for own in self._observations])

    def _of_first_row(self, known: Uncertainty) -> list[str]:
        """Warn of a point at t = 0 that is far off, if the run has fluxes, which are 0 there."""
        of_fluxes = np.concatenate(
            [
                np.full(len(own.values), own.kind == "curves" and experiment.held.has_fluxes)
                for experiment in self._task.experiments
                for own in experiment.observations
            ]
        )
        off = (self._times() == 0) & (abs(self._residuals) > _OUTLIER * known.noise)
        if not (off & of_fluxes).any():
            return []
        return [
            "a point at t = 0 is far from its model, and so inflates the errors; a flux counts as "
            f"0 there, so leave that point out{either(' by a window', '')}"
        ]

    def _residuals_at(self, x: np.ndarray) -> np.ndarray:
        [residuals] = self._at([x])
        return residuals

    def _at(self, points: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the residuals at each point.

        They are NaN if its solve fails, so SciPy shortens its step.
        """
        trials = self._task.comm.bcast([self._named(x) for x in points])
        for values, columns in zip(trials, self.solves.at(trials), strict=True):
            try:
                model = self.predicted(values, columns) if columns else np.nan
            except InputError:
                model = np.nan
            yield (self._measured - model) / self._sigma

    def _accepted(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian at a point to which SciPy has moved."""
        self._accept(x, self._residuals_at(x))
        return self._jacobian(x)

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        """Take finite differences, unless that has been done at a point that is hardly worse."""
        if self._linearised:
            step, jacobian = x - self._linearised[0], self._linearised[1]
            change = np.linalg.norm(jacobian @ step) ** 2
            if (abs(step) <= _CLOSE * abs(x)).all() and change <= self._threshold():
                return jacobian
        here, (low, high) = self._residuals_at(x), self._bounds
        model = np.linalg.norm(self._measured / self._sigma - here)
        longest = _LONGEST_DIFFERENCE * np.maximum(abs(x), self._scale)
        needed = np.minimum(_LEAST_CHANGE * model / np.maximum(self._sensitivity, 1e-200), longest)
        steps = np.maximum(_DIFFERENCE * np.where(x, abs(x), self._scale), needed)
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
        self._sensitivity, self._linearised = np.linalg.norm(jacobian, axis=1), (x, jacobian.T)
        return jacobian.T

    def _accept(self, x: np.ndarray, residuals: np.ndarray) -> None:
        self._x, self._residuals, self._steps = x.copy(), residuals, self._steps + 1
        if self._task.comm.rank == 0:
            values = "  ".join(f"{name} = {value:<10.6g}" for name, value in self.values.items())
            log.info(
                f"{self._steps:3}  sum of squares {residuals @ residuals:<11.6g} {values}".rstrip()
            )
        if self._improved:
            self._improved(self.fitted("running"))

    def _named(self, x: np.ndarray) -> Values:
        return dict(zip(self._task.vary, x.tolist(), strict=True))

    def _solver_errors(self, known: Uncertainty) -> dict[str, float]:
        """Return the effect of the errors in time and in space on the model, relative
        to the noise.
        """
        [columns], shares = self.solves.at([self.values]), {}
        assert columns
        noise = 1 if self._weighted else known.noise

        def effect(own: Observation, found: Columns, errors: Columns) -> np.ndarray:
            model = own.predicted(found, self.values)
            moved = (found | {name: found[name] + error} for name, error in errors.items())
            return np.sum([abs(own.predicted(other, self.values) - model) for other in moved], 0)

        for part, errors in self.solves.errors(self.values).items():
            change = (
                np.concatenate([*map(effect, self._observations, columns, errors)]) / self._sigma
            )
            with np.errstate(all="ignore"):
                shares[part] = float(np.sqrt(np.mean((change / noise) ** 2)))
        return shares if np.isfinite(list(shares.values())).all() else {}
