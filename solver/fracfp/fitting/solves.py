"""The solves of a fit: shared out among the ranks, and remembered. All is collective."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from fracfp.base.errors import InputError, SolverError
from fracfp.base.logs import filtered
from fracfp.base.parallel import Comm, shared_errors
from fracfp.fitting.experiments import Errors, Experiment
from fracfp.fitting.observations import Columns
from fracfp.fitting.parameters import Values

type Key = tuple[int, tuple[float, ...]]
"""The number of an experiment, and the values of the parameters that its run reads."""

_BATCH = 4  # the new solves for each rank, after which the results so far are handed on
_MOST_VALUES = 30_000_000  # older results are forgotten beyond this many numbers


class Solves:
    """Solves the trials of a fit. `poll` may stop it on all ranks.

    Each result is a list with what each observation reads, through the experiments in order.

    Attributes:
        count: The number of solves so far.
        failures: The reason for each solve that failed.
    """

    def __init__(
        self, comm: Comm, experiments: Sequence[Experiment], apart: bool, poll: Callable[[], None]
    ) -> None:
        """The runs are `apart` if each is on one rank alone."""
        self._comm, self._experiments, self._apart, self._poll = comm, experiments, apart, poll
        self._poll_steps = (lambda: None) if apart else poll
        self._known: dict[Key, list[Columns] | None] = {}
        self.count = 0
        self.failures: list[str] = []

    def hold(self, values: Values, rough: bool) -> None:
        """Run each experiment at these values, and hold later trials to its steps and cells."""
        chosen = self._shared(lambda own: own.choose(values, rough), self._experiments)
        self._known, self.count = {}, self.count + len(chosen)
        for own, key, outcome in zip(self._experiments, self._keys(values), chosen, strict=True):
            own.held, self._known[key] = outcome

    def at(self, trials: Sequence[Values]) -> Iterator[list[Columns] | None]:
        """Yield the result of each trial, or None if a solve fails.

        Trials that differ only in parameters that a run does not read share its solve.
        """
        waiting: list[list[Key]] = []
        new: dict[Key, Values] = {}
        for number, values in enumerate(trials, 1):
            waiting.append(keys := self._keys(values))
            new |= {key: values for key in keys if key not in self._known}
            if len(new) >= _BATCH * self._comm.size or number == len(trials):
                self._solve(new)
                for keys in waiting:
                    parts = [self._known[key] for key in keys]
                    yield None if None in parts else [c for part in parts for c in part or ()]
                self._forget({key for keys in waiting for key in keys})
                waiting, new = [], {}

    def errors(self, values: Values) -> Errors:
        """Estimate the solver's errors at these values. There are none if that fails."""
        list(self.at([values]))

        def estimate(key: Key) -> Errors:
            try:
                found = self._known[key] or []
                return self._experiments[key[0]].errors(values, found, self._poll_steps)
            except (InputError, SolverError):
                return {}

        each = self._shared(estimate, self._keys(values))
        return {part: [c for own in each for c in own[part]] for part in each[0] if all(each)}

    def lines(self, values: Values) -> list[Columns]:
        """Evaluate each observation's model between its points, where it has such a line."""

        def lines(experiment: Experiment) -> list[Columns]:
            found: list[Columns] = [{} for _ in experiment.observations]
            dense = {i: b for i, own in enumerate(experiment.observations) if (b := own.between())}
            read = experiment.trial(values, lambda: None, [*dense.values()]) if dense else []
            for (i, own), columns in zip(dense.items(), read, strict=True):
                # A function may hold arrays for the measured points alone.
                with suppress(InputError, ValueError):
                    found[i] = own.places | {"model": own.predicted(columns, values)}
            return found

        return [line for some in self._shared(lines, self._experiments) for line in some]

    def _solve(self, new: dict[Key, Values]) -> None:
        def tried(key: Key) -> list[Columns] | str:
            experiment, values = self._experiments[key[0]], new[key]
            try:
                return experiment.trial(values, self._poll_steps)
            except (InputError, SolverError) as error:
                where = ", ".join(f"{name} = {values[name]:.4g}" for name in experiment.solved)
                return f"at {where}: {error}"

        found = dict(zip(new, self._shared(tried, list(new)), strict=True))
        self.count += len(found)
        self.failures += [outcome for outcome in found.values() if isinstance(outcome, str)]
        self._known |= {key: None if isinstance(o, str) else o for key, o in found.items()}

    def _shared[J, T](self, do: Callable[[J], T], jobs: Sequence[J]) -> list[T]:
        """Do the jobs, each on one rank if the runs are apart. Every rank gets all the results.

        The log is suppressed, since the warnings of a trial say nothing about the optimum.
        """
        self._poll()
        comm = self._comm
        with filtered("fracfp", lambda _: False), np.errstate(all="ignore"):
            if not self._apart:
                return [do(job) for job in jobs]
            with shared_errors(comm):
                mine = [do(job) for job in jobs[comm.rank :: comm.size]]
        each = comm.allgather(mine)
        return [each[i % comm.size][i // comm.size] for i in range(len(jobs))]

    def _forget(self, latest: set[Key]) -> None:
        """Drop the oldest results if they fill too much memory, as those of a film may."""
        sizes = {
            key: sum(a.size for columns in found or () for a in columns.values())
            for key, found in self._known.items()
        }
        excess = sum(sizes.values()) - _MOST_VALUES
        for key, size in sizes.items():
            if excess > 0 and key not in latest:
                del self._known[key]
                excess -= size

    def _keys(self, values: Values) -> list[Key]:
        numbered = enumerate(self._experiments)
        return [(i, tuple(values[name] for name in own.solved)) for i, own in numbered]
