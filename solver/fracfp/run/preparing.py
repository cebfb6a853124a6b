"""From a problem to the mesh and the columns that its run will have. All is collective."""

from dataclasses import dataclass, replace
from typing import Any

from fracfp.accuracy.adaptation import Adapted, adapt, retrace
from fracfp.accuracy.errors import carried
from fracfp.accuracy.estimates import estimate, measure_misses
from fracfp.accuracy.solutions import Discrete, Poll, Solution
from fracfp.accuracy.verdict import Verdict, warn_of_misses
from fracfp.base.parallel import collect_garbage
from fracfp.checks.resolution import Miss
from fracfp.checks.warnings import review
from fracfp.model.problem import Method, Problem
from fracfp.results.output import Output
from fracfp.scheme.choices import Choices
from fracfp.scheme.setup import Setup, require_kinds
from fracfp.time.grids import Grid


@dataclass(frozen=True)
class Prepared:
    """A problem on its final mesh, with what that mesh misses of the data."""

    discrete: Discrete
    adapted: Adapted
    missed: list[Miss]

    def judge(self, run: Solution, poll: Poll = lambda: None) -> Verdict:
        """Measure the errors of its finished run, and warn of them."""
        pilot, known = self.adapted.pilot, self.adapted.error
        known = carried(known, pilot, run) if pilot and known else None
        return Verdict(run, estimate(run, self.missed, known, poll))


def prepare(
    problem: Problem,
    grid: Grid,
    method: Method,
    output: Output,
    *,
    steady: bool = False,
    saved: dict[str, Any] | None = None,
    poll: Poll = lambda: None,
) -> Prepared:
    """Refuse bad input, and refine the mesh if asked; or as the checkpoint `saved` says."""
    require_kinds(problem, method)
    collect_garbage(problem.domain.comm)
    adapted = Adapted(problem.domain)
    if saved and saved["refinements"]:
        adapted = Adapted(retrace(problem.domain, saved["refinements"]), saved["refinements"])
        problem = replace(problem, domain=adapted.domain)
    setup = Setup(problem, grid, method, (saved and Choices(**saved["choices"])) or None)
    discrete = Discrete.of(setup, output)
    if method.mesh_tolerance and not saved:
        adapted = adapt(discrete, steady, poll)
        if adapted.refinements:
            setup = Setup(replace(problem, domain=adapted.domain), grid, method, like=setup)
            discrete = Discrete.of(setup, output)
        if adapted.shortfall:
            setup.warnings.warn("shortfall", adapted.shortfall)
    review(setup.warnings, setup.system, setup.samples)
    missed = measure_misses(discrete)
    warn_of_misses(setup.warnings, missed, method.mesh_tolerance)
    doubtless = [replace(miss, doubt=miss.doubt[:0].copy()) for miss in missed]  # frees their RAM
    return Prepared(discrete, adapted, doubtless)
