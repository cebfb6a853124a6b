"""The last field of an earlier run, as a function of points. Nothing here is collective."""

from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError, describe_point
from fracfp.results.loading import load
from fracfp.results.stored import mesh_of, named_fields

# A point may lie this fraction of a cell outside, as another mesh of a curved wall may.
_NEAR = 0.25


class EarlierField:
    """Each rank holds it all."""

    def __init__(self, folder: Path, species: str = "") -> None:
        """A `species` takes the field of its own name, or else u."""
        stored = load(folder)
        if not len(stored.times):
            raise InputError("", f"{folder} holds no field; run it with output.frames above 0")
        self.time, self.dim = float(stored.times[-1]), stored.points.shape[1]
        self.finished = stored.summary["status"] == "done"
        fields = named_fields(stored)
        if (name := species if species in fields else "u") not in fields:
            raise InputError(
                "", f"{folder} holds only {', '.join(fields)}, and no {species or 'u'}"
            )
        self._mesh, self._u = mesh_of(stored), np.array(fields[name][-1:])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(x.T, dtype=float)
        return self._mesh.values(self._u, points, self._mesh.located(points)[0])[0]

    def require_within(self, points: np.ndarray) -> None:
        if (far := self._mesh.located(points)[1] > _NEAR).any():
            place = describe_point(points[far.argmax(), : self.dim])
            raise InputError("", f"its mesh does not reach the point {place} of this one")
