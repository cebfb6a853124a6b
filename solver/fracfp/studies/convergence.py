"""Errors and rates of a case under refinement in time or in space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from fracfp.base.parallel import total
from fracfp.case.case import Case
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.transfer import Transfer
from fracfp.results.output import Output
from fracfp.runs.transient import TransientRun
from fracfp.space.elements import Elements
from fracfp.space.system import Solved
from fracfp.time.grids import Adaptive, Graded, Grid, Nodes

# The rate for a point mass in 3D; a lower one means that the levels are too coarse.
_LEAST_RATE = 0.5


@dataclass(frozen=True)
class Level:
    """One run of the study. Its errors are in L2 over all species, and NaN where not known.

    Attributes:
        resolution: The number of steps, or 1/h up to a factor. Rates refer to this.
        final, largest: The error against `exact`, at the end and at the worst node after t = 0.
        change: The distance from the previous level's solution at the end.
    """

    steps: int
    unknowns: int
    resolution: float
    final: float
    largest: float
    change: float


def refine(case: Case, in_time: bool, count: int) -> Iterator[Level]:
    """Run `count` levels, each twice as fine as the last. Collective."""
    grid, before = case.grid, None
    method = replace(case.method, estimate="never", mesh_tolerance=None)
    for level in range(count):
        run = TransientRun(case.problem, grid, method, Output(exact=case.output.exact), tight=True)
        run.in_memory()
        u, stats = run.solution.function(), run.stats()
        known = [v[1:] for name, v in run.observables().items() if name.startswith("error_l2")]
        errors = np.linalg.norm(known or [np.full(1, np.nan)], axis=0)
        change = np.nan if before is None else _distance(before, u, case)
        steps, before = stats["steps"], u
        resolution = steps if in_time else 2**level
        yield Level(steps, stats["unknowns"], resolution, errors[-1], errors.max(), change)
        if level + 1 < count and in_time:
            grid = _finer(grid)
        elif level + 1 < count:
            case = case.changed(f"mesh.refine=({case.tables['mesh'].get('refine', 0)})+1")


def tabulate(levels: list[Level], order: int) -> dict[str, np.ndarray]:
    """Return the columns of convergence.csv. `order` is the rate that theory predicts."""
    column = {name: np.array([vars(level)[name] for level in levels]) for name in vars(levels[0])}
    growth = np.append(np.nan, column["resolution"][1:] / column["resolution"][:-1])

    def rate(errors: np.ndarray) -> np.ndarray:
        return np.append(np.nan, np.log(errors[:-1] / errors[1:])) / np.log(growth)

    table = {"steps": column["steps"], "unknowns": column["unknowns"]}
    with np.errstate(all="ignore"):
        if np.isfinite(column["final"]).any():
            table |= {"error": column["final"], "error_rate": rate(column["final"])}
            table |= {
                "largest_error": column["largest"],
                "largest_error_rate": rate(column["largest"]),
            }
        # The last level has Richardson's estimate, with the observed rate if that is the lower one.
        # For each earlier level, the triangle inequality adds its distance from the next.
        change, observed = column["change"], rate(column["change"])
        last = change[-1] / (growth[-1] ** np.fmin(observed[-1], order).clip(_LEAST_RATE) - 1)
        estimate = last + np.append(change[:0:-1].cumsum()[::-1], 0)
    return table | {"estimate": estimate, "estimate_rate": observed}


def _finer(grid: Grid) -> Grid:
    match grid:
        case Graded():
            return replace(grid, steps=2 * grid.steps)
        case Adaptive():
            return replace(grid, tolerance=grid.tolerance / 4)
        case Nodes():
            count = len(grid.times)
            times = np.interp(np.arange(2 * count - 1) / 2, np.arange(count), grid.times)
            return replace(grid, times=times.tolist())


def _distance(coarse: Solved, fine: Solved, case: Case) -> float:
    if isinstance(fine, dict):
        return float(np.linalg.norm([_distance(coarse[name], fine[name], case) for name in fine]))
    assert isinstance(coarse, fem.Function)
    V, mesh = fine.function_space, fine.function_space.mesh
    moved = fem.Function(V)
    if coarse.function_space.mesh is mesh:
        moved.x.array[:] = coarse.x.array
    else:
        moved = Transfer(coarse.function_space.mesh, V)(coarse)
    space = Elements(mesh, case.method.degree, case.problem.symmetry)
    form = compile_form(mesh, space.integral((fine - moved) ** 2))
    return float(np.sqrt(abs(total(mesh.comm, fem.assemble_scalar(form)))))
