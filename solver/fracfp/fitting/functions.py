"""Converting a user's function and measurements into a `Task`. All is collective."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fracfp.base.errors import InputError, suggest
from fracfp.base.parallel import Comm
from fracfp.fitting.experiments import Experiment
from fracfp.fitting.measurements import Curve, Film, Measurement, Profile
from fracfp.fitting.parameters import Run, Values, Varied
from fracfp.fitting.task import Task, grouped, starts
from fracfp.formulas.evaluation import Formulas
from fracfp.formulas.strings import without_strings
from fracfp.model.problem import Problem


def task_of_function(
    function: Callable,
    measured: Sequence[Measurement] | Measurement,
    vary: Mapping[str, Sequence[float]],
    comm: Comm | None,
) -> Task:
    for name, entry in vary.items():
        if np.shape(entry) != (3,):
            raise InputError(f"vary.{name}", "needs a start, a lower and an upper bound")
    varied = {
        n: Varied.checked(n, start, [*map(float, ends)]) for n, (start, *ends) in vary.items()
    }
    start = starts(varied)
    listed = list(measured) if isinstance(measured, Sequence) else [measured]
    if not listed or not all(isinstance(own, Curve | Profile | Film) for own in listed):
        raise InputError("curves", "must be one measured Curve, Profile or Film, or more")
    entries = {f"curves[{i}]": own for i, own in enumerate(listed)}
    groups = grouped(entries, lambda own: own.set)
    experiments = [_experiment(function, group, start) for group in groups]
    own_comm = experiments[0].first.problem.domain.comm
    if comm and own_comm.size not in (1, comm.size):
        raise InputError("comm", "can share runs only if their meshes are on MPI.COMM_SELF")
    return Task(comm or own_comm, experiments, varied, list(entries))


def _experiment(function: Callable, group: dict[str, Measurement], start: Values) -> Experiment:
    [key, *_], settings = group, next(iter(group.values())).set
    arguments, formulas = inspect.signature(function).parameters, Formulas({}, [])
    takes_any = any(p.kind is p.VAR_KEYWORD for p in arguments.values())
    for name in settings:
        if not takes_any and name not in arguments:
            reason = f"the function has no argument {name} {suggest(name, arguments)}"
            raise InputError(f"{key}.set", reason)
    passed = [n for n in start if (takes_any or n in arguments) and n not in settings]
    for name, p in arguments.items():
        required = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        if required and name not in (*passed, *settings):
            raise InputError("vary", f"lacks {name}, which the function needs; vary it, or set it")
    # A string is a formula if it names a parameter. Any other value is passed on as it is.
    named = {
        name: formulas.names(value, start) & start.keys() if isinstance(value, str) else set()
        for name, value in settings.items()
    }

    def build(values: Values) -> Run:
        own: dict[str, Any] = {name: values[name] for name in passed} | dict(settings)
        for name in (name for name in settings if named[name]):
            own[name] = float(formulas.evaluate(f"{key}.set.{name}", settings[name], values))
        parts = function(**own)
        sound = isinstance(parts, tuple | list) and 2 <= len(parts) <= len(Run._fields)
        if not sound or not isinstance(parts[0], Problem):
            reason = "must return a problem and a grid; and a method and an output"
            raise InputError("model", reason)
        run = Run(*parts)
        problem, output = without_strings(run.problem, run.output)
        return run._replace(problem=problem, output=output)

    solved = [name for name in start if name in set(passed).union(*named.values())]
    return Experiment(build, solved, group, start)
