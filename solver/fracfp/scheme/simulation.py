"""A discretised problem and a stepper, put together and ready to step."""

from collections.abc import Callable, Iterator
from itertools import batched, chain
from typing import Any

import numpy as np

from fracfp.base.errors import SolverError
from fracfp.base.parallel import collect_garbage
from fracfp.checks.warnings import inspect_sign, undershoots
from fracfp.scheme.adaptive import AdaptiveStepper
from fracfp.scheme.fixed import FixedStepper
from fracfp.scheme.setup import Setup
from fracfp.scheme.stepper import Columns, Stepper
from fracfp.time.grids import Adaptive, Graded, Nodes

_SAVED_AT_ONCE = 4  # vectors, which share a pass over the basis
_STEPPERS: dict[type, Callable[[Setup, Any, Columns], Stepper]] = {
    Graded: FixedStepper.for_grid,
    Nodes: FixedStepper.for_grid,
    Adaptive: AdaptiveStepper,
}


class Simulation:
    """Advances step by step to the end of the grid. All is collective."""

    def __init__(self, setup: Setup, columns: Columns) -> None:
        grid = setup.grid
        self.setup, self.grid, self.system, self.comm = setup, grid, setup.system, setup.comm
        self.stepper = next(s for k, s in _STEPPERS.items() if isinstance(grid, k))(
            setup, grid, columns
        )
        self.scheme = self.stepper.scheme
        self._terms = [t for s in (self.scheme, *self.stepper.companions) for t in s.terms]
        self._peak = 0.0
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

    def stats(self) -> dict[str, Any]:
        return {
            "alpha": self.system.data.problem.alpha,
            "time": self.scheme.t,
            "unknowns": self.system.space.unknowns,
            "degree": self.system.space.degree,
            "steps": self.scheme.n,
            "ranks": self.comm.size,
            "start": "constant" if self.stepper.constant else "linear",
            "peclet": self.setup.samples.peclet,
            "history_vectors": self.scheme.history.most_held,
            "solver": self.scheme.keeper.counts(),
            "warnings": list(self.setup.warnings.given.values()),
        } | self.stepper.stats()

    def save(self) -> tuple[dict[str, Any], Iterator[np.ndarray]]:
        """Plain numbers, and nodal vectors that are made a few at a time."""
        (scheme, vectors), (stepper, more) = self.scheme.save(), self.stepper.save()
        terms, nodal = [term.save() for term in self._terms], self.scheme.keeper.coordinates.nodal
        numbers = {
            "scheme": scheme,
            "stepper": stepper,
            "terms": [own for own, _ in terms],
            "peak": self._peak,
            "warnings": self.setup.warnings.given,
        }
        stacks = (nodal(np.array(some)) for some in batched(vectors + more, _SAVED_AT_ONCE))
        return numbers, chain(chain.from_iterable(stacks), *(own for _, own in terms))

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self._peak, warnings = numbers["peak"], self.setup.warnings
        warnings.given = numbers["warnings"] | warnings.given
        self.scheme.keeper.to_mesh()
        vectors = self.scheme.restore(numbers["scheme"]) + self.stepper.restore(numbers["stepper"])
        for term, own in zip(self._terms, numbers["terms"], strict=True):
            vectors += term.restore(own)
        return vectors

    def inspect(self, t: np.ndarray, extremes: np.ndarray) -> None:
        """Warn of what the least and the greatest values at these nodes show."""
        setup, warnings = self.setup, self.setup.warnings
        low, high = extremes.T
        peaks = np.maximum.accumulate(np.maximum(high, self._peak))
        self._peak = float(peaks[-1])
        for i in np.flatnonzero(setup.samples.nonnegative & undershoots(low, high, peaks)):
            if t[i] >= self.grid.end or setup.samples.has_smoothed(t[i]):
                undamped = setup.rough and not self.stepper.constant
                inspect_sign(warnings, self.system, t[i], extremes[i], peaks[i], undamped)
        for name in self.scheme.keeper.solver.krylov.unused:
            warnings.warn(name, f"PETSc did not use the option {name}; check its spelling")
