"""From a problem to its discretisation, by way of the checks that must come first."""

from collections.abc import Collection

from fracfp import memory
from fracfp.errors import InputError
from fracfp.problem import Method, Problem
from fracfp.space.data import Data
from fracfp.space.discretisation import Discretisation
from fracfp.space.elements import Elements
from fracfp.space.survey import Survey


def discretise(
    problem: Problem, method: Method, end: float, breakpoints: Collection[float], steps: int
) -> tuple[Discretisation, Survey]:
    """Check that the run fits in memory and that its data are sound, then assemble. Collective."""
    for key, value, kind in (("problem", problem, Problem), ("method", method, Method)):
        if not isinstance(value, kind):
            raise InputError(key, f"must be a fracfp.{kind.__name__}, got {value!r}")
    mesh, limit = problem.domain.mesh, memory.available(problem.domain.comm)
    unknowns, size, history = footprint(problem, method, steps)
    memory.require("degree", f"{unknowns:,} unknowns", size, limit, "lower it, or use fewer cells")
    what = f"the full history of {steps:,} steps"
    memory.require("history", what, size + history, limit, 'use "compressed"')
    data, space = Data(problem, method.degree), Elements(mesh, method.degree)
    survey = Survey(data, space, end)
    return Discretisation(data, space, method.drift, {*breakpoints, end}), survey


def footprint(problem: Problem, method: Method, steps: int) -> tuple[int, float, float]:
    """About how many unknowns and bytes a run takes, and the bytes that a full history adds."""
    topology = problem.domain.mesh.topology
    dim, cells = topology.dim, topology.index_map(topology.dim).size_global
    unknowns = topology.index_map(0).size_global * method.degree**dim
    history = 8.0 * unknowns * steps * (method.history == "full")
    return unknowns, memory.needed(cells, unknowns, dim, method.degree), history
