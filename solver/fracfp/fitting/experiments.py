"""The solves of one experiment, as smooth functions of the parameters.

With a tolerance, each trial would choose its own steps and cells, and finite differences would show
those changes more than the parameter's. So one run chooses the steps and the cells, and the trials
are held to them. All is collective on the ranks of the experiment's mesh.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fracfp.accuracy.adaptation import repeat_refinements
from fracfp.accuracy.richardson import REDUCTION
from fracfp.accuracy.solutions import DiscreteProblem, Poll, Solution, solve_on_nodes, take_steps
from fracfp.base.errors import InputError
from fracfp.base.parallel import collect_garbage
from fracfp.base.settings import either
from fracfp.domain.domain import Domain
from fracfp.domain.refinement import finer
from fracfp.fitting.measurements import Measurement
from fracfp.fitting.observations import Columns, Observation, observation_of
from fracfp.fitting.parameters import Run, Values
from fracfp.runs.transient import TransientRun
from fracfp.stepping.setup import Setup
from fracfp.time.grids import BESIDE
from fracfp.time.nodes import resampled, stencils

type Errors = dict[str, list[Columns]]
"""For "time" and "space", the errors of what each observation reads."""

# The first round uses fewer steps than the run, but at least this many and at least this fraction
# of them.
_ROUGH_STEPS, _ROUGH_SHARE = 150, 0.25
# These warnings of the run are replaced by a comparison with the noise.
_MEASURED = ("steps", "cells")


@dataclass(frozen=True)
class Held:
    """The steps and the cells that a run has chosen, in a form that other ranks can use.

    Attributes:
        nodes, breakpoints, constant_steps: As for a `Solution`.
        averaged: As for a `System`.
        refinements: Those of the mesh.
        has_fluxes: Whether any column is a flux.
        errors: The columns of that run's errors.csv, if it measured them.
        warnings: Those of that run.
    """

    nodes: np.ndarray
    breakpoints: np.ndarray
    constant_steps: list[int]
    averaged: Sequence[float]
    refinements: list[str]
    has_fluxes: bool
    errors: Columns
    warnings: list[str]


class Experiment:
    """A run, and the measurements that are compared with it.

    Attributes:
        build: Maps the parameters to the run, which is on all the ranks or on this one alone.
        first: The run with the parameters at their starts.
        solved: The parameters that the run depends on. The others enter only the models.
        held: The steps and the cells of its trials.
    """

    held: Held

    def __init__(
        self,
        build: Callable[[Values], Run],
        solved: Sequence[str],
        measurements: Mapping[str, Measurement],
        start: Values,
    ) -> None:
        self.build, self.solved, self.first = build, solved, build(start)
        self.observations = [
            observation_of(own, key, self.first.problem) for key, own in measurements.items()
        ]
        self._times = np.concatenate([own.times for own in self.observations])
        self._refined: tuple[Domain, list[str], Domain] | None = None

    def choose(self, values: Values, rough: bool) -> tuple[Held, list[Columns]]:
        """Run as the user asks. Return the steps and the cells, and what the observations read.

        A `rough` round uses fewer steps, and measures no errors.
        """
        given = self.build(values)
        last = max(own.places["t"].max() for own in self.observations)
        if last > given.grid.end * (1 + BESIDE):
            reason = f"lies before the last measured time, {last:.6g}; make it later"
            raise InputError("end", reason + either(", or give the curve a window", ""))
        has_curves = any(not len(own.times) for own in self.observations)
        run = _whole(given, "always" if has_curves and not rough else "never")
        like, setup = run.solution, run.discrete.setup
        if rough and like.steps > 2 * _ROUGH_STEPS:
            share = max(_ROUGH_STEPS / like.steps, _ROUGH_SHARE)
            nodes = resampled(like.t, like.breakpoints, share)
            like = solve_on_nodes(run.discrete, like, nodes, lambda: None)
        assert run.report
        self._refined = given.problem.domain, run.refinements, setup.problem.domain
        held = Held(
            like.t,
            like.breakpoints,
            like.constant_steps,
            run.discrete.system.averaged,
            run.refinements,
            bool(run.discrete.observables.rates.any()),
            run.report.table(),
            [text for kind, text in setup.warnings.given.items() if kind not in _MEASURED],
        )
        return held, self._read(self._with_fields(like), self.observations)

    def trial(
        self, values: Values, poll: Poll, observations: Sequence[Observation] | None = None
    ) -> list[Columns]:
        """Solve on the held steps and cells, and return what the observations read."""
        return self._read(self._solve(values, poll), observations or self.observations)

    def errors(self, values: Values, found: list[Columns], poll: Poll) -> Errors:
        """Estimate the errors in what the observations have `found` at these values.

        A curve takes those of the run that chose the steps. For a field they come from Richardson's
        estimate, with half the steps' length and half the cells' size.
        """
        table, errors = self.held.errors, {}
        if not table and not all(len(own.times) for own in self.observations):
            return {}
        for part in ("time", "space"):
            again, factor = found, 4 / 3
            if len(self._times):
                solution = self._solve(values, poll, halved=part)
                again = self._read(solution, self.observations)
                if part == "space":
                    factor = 1 / (1 - 1 / REDUCTION[solution.discrete.setup.method.degree])
            errors[part] = [
                {
                    name: factor * abs(second[name] - first[name])
                    if len(own.times)
                    else np.interp(own.places["t"], table["t"], _from_zero(table[f"{name}.{part}"]))
                    for name in first
                }
                for own, first, second in zip(self.observations, found, again, strict=True)
            ]
        return errors

    def _solve(self, values: Values, poll: Poll, halved: str = "") -> Solution:
        """The held steps may be `halved` in "time", or the held cells in "space"."""
        run, held = self.build(values), self.held
        collect_garbage(run.problem.domain.comm)
        domain = self._on_held_cells(run.problem.domain)
        problem = replace(run.problem, domain=finer(domain) if halved == "space" else domain)
        setup = Setup(problem, run.grid, run.method)
        setup.system.jumps.update(setup.choices.jumps)
        if not setup.system.earliest:  # a rule that changed between trials would make a jump
            setup.system.averaged = held.averaged
        # Where a parameter moves a jump of the data, the nodes move with it.
        nodes, breakpoints = held.nodes, np.array([0, *sorted(setup.system.jumps)])
        alike = len(breakpoints) == len(held.breakpoints)
        if alike and not np.array_equal(breakpoints, held.breakpoints):
            nodes = np.interp(nodes, held.breakpoints, breakpoints)
        if not alike or not (np.diff(nodes) > 0).all():
            return self._with_fields(_whole(run, "never").solution)
        constant = held.constant_steps
        if halved == "time":
            nodes = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)
            constant = [2 * n + half for n in constant for half in (0, 1)]
        return self._stepped(DiscreteProblem.of(setup, run.output), nodes, constant, poll)

    def _on_held_cells(self, domain: Domain) -> Domain:
        refinements, known = self.held.refinements, self._refined
        if not (known and known[0] is domain and known[1] == refinements):
            known = self._refined = domain, refinements, repeat_refinements(domain, refinements)
        return known[2]

    def _with_fields(self, like: Solution) -> Solution:
        """Repeat a solution if the observations need its fields, which it has not kept."""
        if not len(self._times):
            return like
        return self._stepped(like.discrete, like.t, like.constant_steps, lambda: None)

    def _stepped(
        self, discrete: DiscreteProblem, nodes: np.ndarray, constant: list[int], poll: Poll
    ) -> Solution:
        """Take these steps, and keep U wherever it is needed to interpolate to the times."""
        system = discrete.system
        breakpoints = np.union1d(nodes[[0, -1]], nodes[np.isin(nodes, list(system.jumps))])
        needed, _ = stencils(nodes, breakpoints, system.exponent, self._times.clip(0, nodes[-1]))
        return take_steps(discrete, nodes, constant, poll, set(needed.ravel().tolist()))

    def _read(self, solution: Solution, observations: Sequence[Observation]) -> list[Columns]:
        return [own.read(solution, partial(_fields, solution)) for own in observations]


def _fields(solution: Solution, times: np.ndarray) -> tuple[Any, Columns]:
    """Interpolate the solution's snapshots to the times, as `Fields` describes."""
    system, t = solution.discrete.system, solution.t
    needed, weights = stencils(t, solution.breakpoints, system.exponent, times.clip(0, t[-1]))
    frames = []
    for numbers, shares in zip(needed.tolist(), weights, strict=True):
        U = shares @ np.array([solution.snapshots[n] for n in numbers])
        frames.append([system.prolongation.function(u).x.array.copy() for u in system.split(U)])
    names = [name or "u" for name in system.names]
    return system.prolongation.target.V, dict(zip(names, np.swapaxes(frames, 0, 1), strict=True))


def _from_zero(errors: np.ndarray) -> np.ndarray:
    """Give no error to a column that has no value in the first row, as a flux has none."""
    return np.append(np.nan_to_num(errors[0]), errors[1:])


def _whole(run: Run, estimate: str) -> TransientRun:
    whole = TransientRun(
        run.problem, run.grid, replace(run.method, estimate=estimate), run.output, tight=True
    )
    whole.in_memory()
    return whole
