"""The smooth outlines of the regions in an image of labels. Nothing here is collective.

All lengths are in pixels, and pixel (i, j) is the square from (i, j) to (i + 1, j + 1).

1. The sides between pixels of unlike labels are joined into chains, which end where three regions
   meet, or at the image's border.
2. Each side gives a point, which may move up to 0.4 pixels from its middle. The points settle
   where the chain bends least, as in Gibson's constrained surface nets.
3. The Douglas–Peucker algorithm drops the points that a straight line can do without.
4. Each chain is shifted along its normals, until the regions have their pixels' areas again.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.mesher import Line

MOST_SIDES = 200_000
_BEYOND = -1  # the label of the pixels beyond the border
_SWEEPS = 1000  # of the smoothing, which then reaches some ten pixels along the chain
# How far a point may move, and the tolerance of Douglas–Peucker. A later pair is used only if the
# outlines would cross.
_STRENGTHS = [(0.4, 0.15), (0.25, 0.05), (0.0, 0.0)]

type Corner = tuple[int, int]


class _Side(NamedTuple):
    """A side of a pixel, with the labels to its left and right on the way from start to end."""

    start: Corner
    end: Corner
    left: int
    right: int

    def reversed(self) -> "_Side":
        return _Side(self.end, self.start, self.right, self.left)


def outlines(labels: np.ndarray) -> list[Line]:
    """Return the lines between unlike labels. `labels` is indexed by x and y, and 0 is outside."""
    import shapely  # slow to import

    chains = _chains(np.pad(labels.astype(np.int64), 1, constant_values=_BEYOND))
    kept = [(chain, closed) for chain, closed in chains if max(chain[0].left, chain[0].right) > 0]
    stairs = [
        Line(
            np.array([chain[0].start, *(side.end for side in chain)], dtype=float),
            max(chain[0].left, 0),
            max(chain[0].right, 0),
        )
        for chain, _ in kept
    ]
    for reach, tolerance in _STRENGTHS:
        smooth = [  # the image's own border stays straight
            stair.points if _BEYOND in chain[0][2:] else _smoothed(stair.points, closed, reach)
            for stair, (chain, closed) in zip(stairs, kept, strict=True)
        ]
        few = shapely.simplify(shapely.MultiLineString(smooth), tolerance, preserve_topology=True)
        lines = [
            replace(stair, points=_with_area(shapely.get_coordinates(line), stair.points))
            for stair, line in zip(stairs, shapely.get_parts(few), strict=True)
        ]
        if shapely.MultiLineString([line.points for line in lines]).is_simple:
            return lines
    raise InputError(
        "", "has features too fine to outline; remove its specks, as by a median filter"
    )


def _chains(labels: np.ndarray) -> Iterator[tuple[list[_Side], bool]]:
    """Join the sides between unlike labels. `labels` has one more pixel all round.

    Yield each chain, and whether it is closed: it then has no ends, and meets no other.
    """
    across, along = labels[:-1] != labels[1:], labels[:, :-1] != labels[:, 1:]
    if across.sum() + along.sum() > MOST_SIDES:
        reason = f"has outlines of more than {MOST_SIDES:,} pixels; bin it, or remove its specks"
        raise InputError("", reason)
    sides = [
        _Side((i, j - 1), (i, j), int(labels[i, j]), int(labels[i + 1, j]))
        for i, j in np.argwhere(across).tolist()
    ] + [
        _Side((i - 1, j), (i, j), int(labels[i, j + 1]), int(labels[i, j]))
        for i, j in np.argwhere(along).tolist()
    ]
    leaving: dict[Corner, list[_Side]] = defaultdict(list)
    for side in (*sides, *(side.reversed() for side in sides)):
        leaving[side.start].append(side)

    def following(side: _Side) -> _Side | None:
        """Return the side that continues this one, or None at the end of a chain."""
        onward = [other for other in leaving[side.end] if other.end != side.start]
        if len(onward) == 1:
            return onward[0]
        # Where two pixels of one label touch only at this corner, they are joined through it. Of
        # two such pairs, that is the one with the greater label.
        block = labels[side.end[0] : side.end[0] + 2, side.end[1] : side.end[1] + 2]
        joined = max(
            (a for a, b in zip(block[0], block[1, ::-1], strict=True) if a == b), default=None
        )
        if len(onward) == 2 or joined is None:
            return None
        (x, y), (i, j) = side.start, side.end
        turn = -1 if side.left == joined else 1  # to the right, or to the left
        return next(o for o in onward if o.end == (i - turn * (j - y), j + turn * (i - x)))

    starts = [side for some in leaving.values() for side in some if not following(side.reversed())]
    seen: set[_Side] = set()
    for first in (*starts, *sides):  # those with two ends, and then the closed ones
        chain, next_side = [], first if first not in seen else None
        while next_side and next_side not in seen:
            chain.append(next_side)
            seen.update((next_side, next_side.reversed()))
            next_side = following(next_side)
        if chain:
            yield chain, next_side is not None


def _smoothed(corners: np.ndarray, closed: bool, reach: float) -> np.ndarray:
    """Minimise the squared second differences of the points, by projected gradient descent."""
    middles = (corners[:-1] + corners[1:]) / 2
    moves = np.zeros_like(middles)

    def second_differences(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """An end lies half a step beyond the last point, so that point is mirrored in it."""
        before, after = (x[-1], x[0]) if closed else (2 * first - x[0], 2 * last - x[-1])
        return np.diff(np.vstack([before, x, after]), 2, axis=0)

    # A speck would shrink to nothing, so a short chain is smoothed less.
    for _ in range(min(_SWEEPS, (len(middles) // 6) ** 4)):
        bends = second_differences(middles + moves, corners[0], corners[-1])
        moves -= second_differences(bends, np.zeros(2), np.zeros(2)) / 16
        moves *= np.minimum(1, reach / np.hypot(*moves.T).clip(1e-12))[:, None]
    points = middles + moves
    return np.vstack([points, points[0]] if closed else [corners[0], points, corners[-1]])


def _with_area(points: np.ndarray, stairs: np.ndarray) -> np.ndarray:
    """Shift a line along its normals, until it encloses as much as the stairs. Its ends stay."""
    if np.isclose(_area(points), _area(stairs), rtol=0, atol=1e-9):
        return points
    if len(points) == 2:
        points = np.linspace(points[0], points[1], 3)
    ring = not np.array_equal(points[0], stairs[0])  # it has no ends
    chords = np.vstack([points[1] - points[-2], points[2:] - points[:-2], points[1] - points[-2]])
    normals = chords @ [[0, -1], [1, 0]] / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-9)
    normals[[0, -1]] *= ring
    for _ in range(3):  # Newton's method; the area is a quadratic in the shift
        slope = (_area(points + normals) - _area(points - normals)) / 2
        points = points + normals * (_area(stairs) - _area(points)) / slope
    return points


def _area(points: np.ndarray) -> float:
    """Return the signed area within a line and the chord between its ends."""
    x, y = (points - points[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
