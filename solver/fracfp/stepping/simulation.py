"""A run's solution together with the stepper for its grid."""

from collections.abc import Callable, Iterator
from itertools import batched, chain
from typing import Any

import numpy as np

from fracfp.base.errors import SolverError
from fracfp.base.parallel import collect_garbage
from fracfp.linear.solver import TOLERANCE
from fracfp.stepping.adaptive import AdaptiveStepper
from fracfp.stepping.fixed import FixedStepper
from fracfp.stepping.observed import Observed
from fracfp.stepping.setup import Setup
from fracfp.stepping.stepper import Stepper
from fracfp.stepping.warnings import inspect_coefficients, inspect_sign, undershoots
from fracfp.time.grids import Adaptive, Graded, Nodes

_SAVED_AT_ONCE = 4  # vectors that are expanded from the reduced basis in one pass, for a checkpoint
_STEPPERS: dict[type, Callable[[Setup, Any, Observed, float], Stepper]] = {
    Graded: FixedStepper.for_grid,
    Nodes: FixedStepper.for_grid,
    Adaptive: AdaptiveStepper,
}


class Simulation:
    """Advances a solution step by step to the end of its grid. All methods are collective."""

    def __init__(self, setup: Setup, observed: Observed, inexactness: float = 1.0) -> None:
        """`inexactness` is as in `Setup.inexact_solves`."""
        grid = setup.grid
        self.setup, self.grid, self.system, self.comm = setup, grid, setup.system, setup.comm
        create = next(s for kind, s in _STEPPERS.items() if isinstance(grid, kind))
        self.stepper = create(setup, grid, observed, inexactness)
        self.scheme = self.stepper.scheme
        self._terms = [t for s in (self.scheme, *self.stepper.companions) for t in s.terms]
        self._peak = np.zeros(len(self.system.species))
        collect_garbage(self.comm)

    @property
    def finished(self) -> bool:
        return self.scheme.t >= self.grid.end

    def advance(self) -> None:
        try:
            self.stepper.advance()
        except SolverError as error:
            where = f"step {self.scheme.n + 1}, from t = {self.scheme.t:.6g}"
            raise SolverError(f"{where}: {error}") from None
        if self.system.kinetics:
            inspect_coefficients(self.setup.warnings, self.system, self.scheme.t)

    def stats(self) -> dict[str, Any]:
        """Return the entries of the summary that describe the run so far."""
        return (
            self.system.description()
            | {
                "time": self.scheme.t,
                "steps": self.scheme.n,
                "start": "constant" if self.stepper.constant else "linear",
                "history_vectors": self.scheme.history_vectors,
                "solver": self.scheme.manager.counts()
                | {"mass_correction": sum(check.total for check in self.scheme.checks)},
                "warnings": list(self.setup.warnings.given.values()),
            }
            | self.stepper.stats()
        )

    def save(self) -> tuple[dict[str, Any], Iterator[np.ndarray]]:
        """Return the state for a checkpoint: numbers, and nodal vectors that are computed on
        demand.
        """
        (scheme, vectors), (stepper, more) = self.scheme.save(), self.stepper.save()
        terms, nodal = [term.save() for term in self._terms], self.scheme.manager.coordinates.nodal
        numbers = {
            "scheme": scheme,
            "stepper": stepper,
            "terms": [own for own, _ in terms],
            "peak": self._peak.tolist(),
            "warnings": self.setup.warnings.given,
        }
        stacks = (nodal(np.array(some)) for some in batched(vectors + more, _SAVED_AT_ONCE))
        return numbers, chain(chain.from_iterable(stacks), *(own for _, own in terms))

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self._peak, warnings = np.atleast_1d(numbers["peak"]), self.setup.warnings
        warnings.given = numbers["warnings"] | warnings.given
        self.scheme.manager.to_mesh()
        vectors = self.scheme.restore(numbers["scheme"]) + self.stepper.restore(numbers["stepper"])
        for term, own in zip(self._terms, numbers["terms"], strict=True):
            vectors += term.restore(own)
        return vectors

    def inspect(self, t: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Give the warnings that are due at the times t.

        `low` and `high` hold the extreme nodal values, by time and species.
        """
        warnings, peaks = self.setup.warnings, np.maximum.accumulate(np.maximum(high, self._peak))
        self._peak, undamped = peaks[-1], self.setup.rough and not self.stepper.constant
        # Newton's method leaves noise of its tolerance in a species that has been used up.
        real = low < -TOLERANCE * peaks * self.scheme.may_fail
        for i, k in np.argwhere(self.system.nonnegative & real & undershoots(low, high, peaks)):
            part = self.system.species[k]
            if t[i] >= self.grid.end or part.samples.has_smoothed(t[i]):
                inspect_sign(warnings, part, t[i], low[i, k], high[i, k], peaks[i, k], undamped)
        if leak := max(check.largest_leak for check in self.scheme.checks):
            warnings.warn(
                "leak",
                f"the discrete operators do not conserve mass: a step lost or gained {leak:.1e} "
                "of it, which the tolerance of its linear solve does not explain; this is a "
                "fault in fracfp or in an extension of it, so please report the case",
            )
        for name in self.scheme.manager.solver.krylov.unused:
            warnings.warn(name, f"PETSc did not use the option {name}; check its spelling")
