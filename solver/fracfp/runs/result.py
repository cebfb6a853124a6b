"""What `solve`, `steady` and `march` return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracfp.base.parallel import largest
from fracfp.results.interpolation import between_frames, warn_of_sparse_frames
from fracfp.results.kept import gathered
from fracfp.results.pickling import HoldsFunction
from fracfp.results.stored import Stored
from fracfp.results.views import Viewable, least_exponent
from fracfp.space.evaluation import PointValues


@dataclass(frozen=True, eq=False, repr=False)
class State(HoldsFunction):
    """The solution at one time.

    Attributes:
        t: The time.
        u: A dolfinx Function, which is yours to keep. With species, a mapping from their names.
    """

    t: float
    u: Any

    def __repr__(self) -> str:
        return f"<fracfp.State: t = {self.t:g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Result(HoldsFunction, Viewable):
    """A finished run, in the units of its problem. Its methods are collective.

    Attributes:
        u: The dolfinx Function at the end. With species, a mapping from their names.
        observables: Each column of observables.csv, as an array against the column t.
        stats: The entries of summary.json, with the estimated `errors` and the `warnings`.
    """

    u: Any
    observables: dict[str, np.ndarray]
    stats: dict[str, Any]
    # The columns of errors.csv; and for each time before the end, this rank's part of each species.
    _errors: dict[str, np.ndarray] = field(default_factory=dict)
    _earlier: dict[float, np.ndarray] = field(default_factory=dict)

    def _summary(self) -> dict[str, Any]:
        return self.stats

    def _stored(self) -> Stored:
        V, times, frames = self._frames()
        arrays = gathered(V, frames)
        if not isinstance(self.u, dict):
            arrays["fields"] = arrays["fields"]["u"]
        return Stored(self.stats, self.observables, times, errors=self._errors, **arrays)

    def _dimension(self) -> int:
        return int(next(iter(self._functions().values())).function_space.mesh.geometry.dim)

    def _values(self, points: np.ndarray, t: np.ndarray | None) -> dict[str, np.ndarray]:
        V, times, species = self._frames()
        t, located, comm = times[-1:] if t is None else t, PointValues(V.mesh, points), V.mesh.comm
        found = {}
        for name, frames in species.items():
            u, errors = between_frames(times, frames, t, least_exponent(self.stats["alpha"]))
            sizes = abs(u).max(axis=1, initial=0)
            errors, sizes = largest(comm, [np.nan_to_num(errors, nan=np.inf), sizes])
            if comm.rank == 0:
                warn_of_sparse_frames(t, errors, sizes)
            found[name] = np.where(located.inside, located(V, u), np.nan)
        return found

    def _functions(self) -> dict[str, Any]:
        return self.u if isinstance(self.u, dict) else {"u": self.u}

    def _frames(self) -> tuple[Any, np.ndarray, dict[str, np.ndarray]]:
        """Return the space of u, the times of the frames, and each species' local values."""
        functions, end = self._functions(), self.observables["t"][-1]
        frames = {
            name: np.array([*(frame[i] for frame in self._earlier.values()), u.x.array])
            for i, (name, u) in enumerate(functions.items())
        }
        times = np.array([*self._earlier, end if np.isfinite(end) else 0])
        return next(iter(functions.values())).function_space, times, frames
