"""A whole run as NumPy arrays. Nothing here is collective."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracfp.domain.location import slack
from fracfp.results.interpolation import StoredMesh, between_frames, warn_of_sparse_frames
from fracfp.results.views import Viewable, least_exponent, no_frames

# A point counts as inside up to this fraction of a cell, since a curved wall is stored straight.
_NEAR = 0.08


@dataclass(frozen=True, eq=False, repr=False)
class Stored(Viewable):
    """A run as it stands on disk. With no frames, the arrays of the fields are empty.

    Attributes:
        summary: The contents of summary.json.
        observables: Each column of observables.csv.
        times: The time of each frame.
        fields: The values of u, by frame and point. They are read from disk as they are used.
            If there are species, this maps each name to such an array.
        points: The coordinates, by point and axis.
        cells: The points of each straight cell, in VTK's order.
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        errors: Each column of errors.csv, if the run has measured its errors.
    """

    summary: dict[str, Any]
    observables: dict[str, np.ndarray]
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    fields: Any = field(default_factory=lambda: np.zeros((0, 0)))
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    cells: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))
    cell_type: str = ""
    errors: dict[str, np.ndarray] = field(default_factory=dict)

    def _summary(self) -> dict[str, Any]:
        return self.summary

    def _stored(self) -> "Stored":
        return self

    def _named_fields(self) -> dict[str, np.ndarray]:
        return named_fields(self)

    def _line_order(self) -> np.ndarray:
        return line_order(self)

    def _dimension(self) -> int:
        if not len(self.times):
            raise no_frames()
        return int(self.points.shape[1])

    def _values(self, points: np.ndarray, t: np.ndarray | None) -> dict[str, np.ndarray]:
        t, mesh = self.times[-1:] if t is None else t, mesh_of(self)
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        cells, misses = mesh.located(points)
        # Only a mesh whose cells are curved reaches beyond the stored ones.
        inside = misses <= (_NEAR if self.summary.get("curved") else slack(mesh.mesh))
        found = {}
        for name, frames in named_fields(self).items():
            u, errors = between_frames(self.times, frames, t, least_exponent(self.summary["alpha"]))
            warn_of_sparse_frames(t, errors, abs(u).max(axis=1))
            found[name] = np.where(inside, mesh.values(u, points, cells), np.nan)
        return found


def named_fields(stored: Stored) -> dict[str, np.ndarray]:
    """Return the frames of each species by name, or those of u if there are no species."""
    return stored.fields if isinstance(stored.fields, dict) else {"u": stored.fields}


def mesh_of(stored: Stored) -> StoredMesh:
    degree = stored.summary.get("degree", 1)
    return StoredMesh(stored.points, stored.cells, stored.cell_type, degree)


def line_order(stored: Stored) -> np.ndarray:
    """Return the points of a 1D run from left to right, with the two sides of a jump in order."""
    x, centres = stored.points[:, 0], np.zeros(len(stored.points))
    centres[stored.cells] = x[stored.cells].mean(axis=1, keepdims=True)
    return np.lexsort([centres, x])
