"""What comes before the first step: checks of the input, and mesh refinement. All is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracfp.accuracy.adaptation import Adapted, adapt, repeat_refinements
from fracfp.accuracy.estimates import estimate
from fracfp.accuracy.reference import Judged
from fracfp.accuracy.report import ErrorReport, warn_of_unresolved
from fracfp.accuracy.resolution import Unresolved, find_unresolved
from fracfp.accuracy.richardson import on_nodes_of
from fracfp.accuracy.solutions import DiscreteProblem, Poll, Progress, Solution, silent
from fracfp.base.parallel import collect_garbage, require_communicators
from fracfp.domain.given import require_valid_groups
from fracfp.formulas.strings import without_strings
from fracfp.model.problem import Method, Problem
from fracfp.results.output import Output, require_known_labels
from fracfp.stepping.choices import Choices
from fracfp.stepping.setup import Setup, require_kinds
from fracfp.stepping.warnings import review
from fracfp.time.grids import Grid

_COMMUNICATORS = 100  # enough for the meshes of a run and of its error estimates


@dataclass(frozen=True)
class Prepared:
    """A problem on its final mesh. The attributes are as in `Adapted`."""

    discrete: DiscreteProblem
    refinements: list[str]
    judged: Judged | None
    unresolved: list[Unresolved]

    def measure_errors(
        self, run: Solution, poll: Poll = lambda: None, progress: Progress = silent
    ) -> ErrorReport:
        """Estimate the errors of the finished run, and warn of those that are large."""
        judged = self.judged
        in_space = on_nodes_of(run, judged.errors, judged.solution) if judged else None
        return ErrorReport(run, estimate(run, self.unresolved, in_space, poll, progress))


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
    """Discretise the problem, and refine its mesh if the method asks for that.

    A resumed run passes its checkpoint's index as `saved`, and gets the mesh that it had then.
    """
    require_kinds(problem, method)
    problem, output = without_strings(problem, output)
    collect_garbage(problem.domain.comm)
    require_communicators(problem.domain.comm, _COMMUNICATORS)
    require_valid_groups(problem.domain.mesh, problem.domain.boundaries, problem.domain.regions)
    refinements = saved["refinements"] if saved else []
    if refinements:
        problem = replace(problem, domain=repeat_refinements(problem.domain, refinements))
    resumed = (Choices(**saved["choices"]), saved["identity"]["end"]) if saved else None
    setup = Setup(problem, grid, method, resumed)
    discrete = DiscreteProblem.of(setup, output)
    require_known_labels(output, discrete.observables.names, setup.system.names)
    adapted = Adapted(discrete, find_unresolved(discrete), refinements)
    if method.mesh_tolerance and not saved:
        adapted = adapt(adapted, steady, poll)
        discrete, setup = adapted.discrete, adapted.discrete.setup
        if adapted.shortfall:
            setup.warnings.warn("shortfall", adapted.shortfall)
    review(setup.warnings, setup.system)
    # The indicators take memory, and are no longer needed.
    unresolved = [replace(datum, indicator=np.zeros(0)) for datum in adapted.unresolved]
    warn_of_unresolved(setup.warnings, unresolved, method.mesh_tolerance)
    return Prepared(discrete, adapted.refinements, adapted.judged, unresolved)
