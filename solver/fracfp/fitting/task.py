"""The statement of a fit: its experiments, and the parameters to vary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fracfp.base.errors import InputError
from fracfp.base.parallel import Comm
from fracfp.fitting.experiments import Experiment
from fracfp.fitting.observations import Observation
from fracfp.fitting.parameters import Values, Varied


@dataclass(frozen=True)
class Task:
    """A fit, to be done on the ranks of `comm`.

    Attributes:
        keys: The key of each measurement, in the order in which the user gave them.
        case: Maps the parameters and a folder to the text of a case file that can be run from
            there.
    """

    comm: Comm
    experiments: Sequence[Experiment]
    vary: Mapping[str, Varied]
    keys: Sequence[str]
    case: Callable[[Values, Path], str] | None = None

    def __post_init__(self) -> None:
        if len({own.errors is None for own in self.observations}) > 1:
            raise InputError("curves", "have standard errors only in part; give all, or none")
        if (points := sum(len(own.values) for own in self.observations)) <= len(self.vary):
            reason = (
                f"have {points} points for {len(self.vary)} parameters; a fit needs more points"
            )
            raise InputError("curves", reason)

    @cached_property
    def observations(self) -> list[Observation]:
        """Those of all the experiments, in their order."""
        return [own for experiment in self.experiments for own in experiment.observations]


def starts(vary: Mapping[str, Varied]) -> Values:
    if not vary:
        raise InputError("vary", "names no parameter to vary")
    return {name: entry.start for name, entry in vary.items()}


def grouped[T](entries: Mapping[str, T], settings: Callable[[T], Mapping]) -> list[dict[str, T]]:
    """Group the entries that have the same settings, and so can share one run."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, Mapping) and isinstance(b, Mapping):
            return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
        if isinstance(a, list | tuple) and isinstance(b, list | tuple):
            return len(a) == len(b) and all(map(same, a, b))
        return a is b or (isinstance(a, str | int | float) and (a == b) is True)

    groups: list[tuple[Mapping, dict[str, T]]] = []
    for key, entry in entries.items():
        if not (group := next((g for g in groups if same(g[0], settings(entry))), None)):
            groups.append(group := (settings(entry), {}))
        group[1][key] = entry
    return [members for _, members in groups]
