"""Cutting a stored mesh into triangles to draw."""

import numpy as np

from fracfp.results.stored import Stored

_SIMPLICES = {
    "quadrilateral": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [
        [0, 1, 2, 6],
        [0, 2, 3, 6],
        [0, 3, 7, 6],
        [0, 7, 4, 6],
        [0, 4, 5, 6],
        [0, 5, 1, 6],
    ],
}
_SIDES = {
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}
_MIXERS = np.random.default_rng(0).integers(2**62, size=3, dtype=np.uint64) * 2 + 1  # odd
# With a tetrahedron's vertices sorted by height: the edges that each triangle of the cut joins,
# by the number of vertices below the plane.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def simplices(stored: Stored, cells: np.ndarray) -> np.ndarray:
    if pattern := _SIMPLICES.get(stored.cell_type):
        return cells[:, pattern].reshape(-1, len(pattern[0]))
    return cells


def outer_faces(stored: Stored) -> np.ndarray:
    """Return the points of each face that belongs to only one cell.

    Coincident points count as one.
    """
    places = np.rint((stored.points - stored.points.min()) / np.ptp(stored.points) * 2**30)
    keys = places.astype(np.uint64) @ _MIXERS
    keys ^= keys >> np.uint64(29)
    keys = (keys * _MIXERS[0])[stored.cells]
    sides = np.array(_SIDES[stored.cell_type])
    faces = np.column_stack([keys[:, side].sum(axis=1) for side in sides]).ravel()
    _, first, count = np.unique(faces, return_index=True, return_counts=True)
    cells, side = np.divmod(first[count == 1], len(sides))
    return stored.cells[cells[:, None], sides[side]]


class Slice:
    """The cut of a solid by the plane on which coordinate `axis` is `level`."""

    def __init__(self, stored: Stored, axis: int, level: float) -> None:
        height = stored.points[:, axis] - level
        below = (height < 0)[stored.cells]
        cut = simplices(stored, stored.cells[below.any(axis=1) & ~below.all(axis=1)])
        cut = np.take_along_axis(cut, np.argsort(height[cut], axis=1), axis=1)
        count = (height[cut] < 0).sum(axis=1)
        edges = [cut[count == n][:, ends].reshape(-1, 2) for n, ends in _CUTS.items()]
        self._a, self._b = np.concatenate(edges).T
        self._share = height[self._a] / (height[self._a] - height[self._b])
        self.axes = [i for i in range(3) if i != axis]
        self.points = np.column_stack([self.of(stored.points[:, i]) for i in self.axes])
        self.triangles = np.arange(len(self.points)).reshape(-1, 3)

    def of(self, values: np.ndarray) -> np.ndarray:
        return values[self._a] + self._share * (values[self._b] - values[self._a])
