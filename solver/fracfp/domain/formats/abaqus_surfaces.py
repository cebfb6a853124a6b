"""The surfaces of an Abaqus model, as sets of the faces of its elements."""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.formats.abaqus_part import Placed, Surface
from fracfp.domain.formats.contents import Block, not_understood

_FACES = {  # the corners of S1, S2, …
    "interval": ("point", [[0], [1]]),
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
COMBINATIONS: dict[str, Callable] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


class Faces:
    """Numbers all the faces of the elements, block by block and then element by element."""

    def __init__(self, placed: Placed) -> None:
        self._placed, self._blocks = placed, [b for b in placed.blocks if b.cell_type in _FACES]
        counts = [len(block.cells) * len(_FACES[block.cell_type][1]) for block in self._blocks]
        self._starts = np.cumsum([0, *counts])
        self._start_of = {
            id(b): start for b, start in zip(self._blocks, self._starts, strict=False)
        }
        self._known: dict[int, np.ndarray] = {}

    def blocks(self, surface: Surface, names: list[str]) -> list[Block]:
        """Return a surface's faces as cells of a lower dimension, in groups of these names."""
        numbers, blocks = self._numbers(surface), []
        for block, start, end in zip(self._blocks, self._starts, self._starts[1:], strict=False):
            if len(own := numbers[(start <= numbers) & (numbers < end)] - start):
                kind, corners = _FACES[block.cell_type]
                rows, faces = np.divmod(own, len(corners))
                cells = block.cells[rows[:, None], np.array(corners)[faces]]
                blocks.append(Block(kind, cells, dict.fromkeys(names, np.arange(len(own)))))
        return blocks

    def _numbers(self, surface: Surface) -> np.ndarray:
        if id(surface) not in self._known:
            found = [np.zeros(0, dtype=np.int64)]
            for face, members in surface.faces:
                found += [self._named(*some, face) for some in self._placed.elements(members)]
            if surface.operands:
                operands = map(self._numbers, surface.operands)
                found.append(reduce(COMBINATIONS[surface.combination], operands))
            self._known[id(surface)] = np.unique(np.concatenate(found))
        return self._known[id(surface)]

    def _named(self, block: Block, rows: np.ndarray, face: str) -> np.ndarray:
        """Return one face of each of these elements, or with no `face` all their free ones.

        SPOS and SNEG are the sides of a shell, which are its cells and no boundary.
        """
        if block.cell_type not in _FACES or face in ("SPOS", "SNEG"):
            return rows[:0]
        count = len(_FACES[block.cell_type][1])
        numbers = self._start_of[id(block)] + count * rows[:, None] + np.arange(count)
        if face in ("", "EDGE"):
            return numbers[self._is_free[numbers]]
        prefix = face.rstrip("0123456789")
        if prefix not in ("S", "E", "END") or prefix == face:
            raise not_understood(f"the face {face} in a surface", "name faces as S1, S2 and so on")
        if not 1 <= (number := int(face.removeprefix(prefix))) <= count:
            raise InputError(
                "file", f"a surface names the face {face}, which a {block.cell_type} lacks"
            )
        return numbers[:, number - 1]

    @cached_property
    def _is_free(self) -> np.ndarray:
        """For each face, whether no other element shares it."""
        keys = []
        for block in self._blocks:
            corners = np.array(_FACES[block.cell_type][1])
            nodes = np.sort(block.cells[:, corners].reshape(-1, corners.shape[1]))
            keys.append(np.pad(nodes, [(0, 0), (0, 4 - corners.shape[1])], constant_values=-1))
        _, which, counts = np.unique(
            np.vstack(keys), axis=0, return_inverse=True, return_counts=True
        )
        return counts[which.ravel()] == 1
