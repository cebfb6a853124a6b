"""A discretised problem and a stepper, put together and ready to step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracfp.base.errors import SolverError
from fracfp.base.parallel import collect_garbage
from fracfp.checks.warnings import inspect_sign
from fracfp.scheme.adaptive import AdaptiveStepper
from fracfp.scheme.fixed import FixedStepper
from fracfp.scheme.setup import Setup
from fracfp.scheme.stepper import Columns, Stepper
from fracfp.time.grids import Adaptive, Graded, Nodes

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
        collect_garbage(self.comm)
        self._inspect()

    @property
    def finished(self) -> bool:
        return self.scheme.t >= self.grid.end

    def advance(self) -> None:
        try:
            self.stepper.advance()
        except SolverError as error:
            where = f"step {self.scheme.n + 1}, from t = {self.scheme.t:.6g}"
            raise SolverError(f"{where}: {error}") from None
        self._inspect()

    def stats(self) -> dict[str, Any]:
        return {
            "alpha": self.system.data.problem.alpha,
            "time": self.scheme.t,
            "unknowns": self.system.space.unknowns,
            "steps": self.scheme.n,
            "ranks": self.comm.size,
            "start": "constant" if self.stepper.constant else "linear",
            "peclet": self.setup.samples.peclet,
            "history_vectors": self.scheme.history.most_held,
            "solver": self.scheme.solver.counts(),
            "warnings": list(self.setup.warnings.given.values()),
        } | self.stepper.stats()

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        (scheme, vectors), (stepper, more) = self.scheme.save(), self.stepper.save()
        peak, warnings = self.scheme.peak, self.setup.warnings.given
        return {
            "scheme": scheme,
            "stepper": stepper,
            "peak": peak,
            "warnings": warnings,
        }, vectors + more

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        self.scheme.peak, warnings = numbers["peak"], self.setup.warnings
        warnings.given = numbers["warnings"] | warnings.given
        return self.scheme.restore(numbers["scheme"]) + self.stepper.restore(numbers["stepper"])

    def _inspect(self) -> None:
        scheme, warnings = self.scheme, self.setup.warnings
        settled = self.finished or self.setup.samples.has_smoothed(scheme.t)
        if self.setup.samples.nonnegative and settled:
            undamped = self.setup.rough and not self.stepper.constant
            inspect_sign(warnings, self.system, scheme.t, scheme.extent, scheme.peak, undamped)
        for name in scheme.solver.krylov.unused:
            warnings.warn(name, f"PETSc did not use the option {name}; check its spelling")
