"""The storage of the basis vectors, which are the rows of a matrix V. Nothing here is collective.

The nodes may be divided into pieces. Each vector then vanishes outside one piece, and is stored
on that piece alone.
"""

from collections.abc import Iterator

import numpy as np

from fracfp.base.rows import combinations, inner_products, recombine

_SPARSE = 0.1  # vectors that are 0 on all but this fraction of a piece are multiplied only there


class Vectors:
    """Holds up to `capacity` vectors of the given length. `masks` has a row for each piece.

    Attributes:
        nodes: The nodes of each piece.
        pieces: The piece of each vector.
    """

    def __init__(self, length: int, capacity: int, masks: np.ndarray | None) -> None:
        self.nodes: list = [slice(None)] if masks is None else [*map(np.flatnonzero, masks)]
        self._length, self.pieces = length, np.zeros(0, dtype=np.int64)
        # Where each node lies if the pieces are laid end to end.
        self._places = (
            np.zeros(0, dtype=int) if masks is None else np.concatenate(self.nodes).argsort()
        )
        # The second half is for `combine_in_place`. Rows take no memory until they are written.
        self._rows = [np.empty((2 * capacity, len(np.empty(length)[some]))) for some in self.nodes]

    def __getitem__(self, j: int) -> np.ndarray:
        """Return the nodal values of one vector."""
        piece = self.pieces[j]
        values = self._rows[piece][(self.pieces[:j] == piece).sum()]
        if len(self.nodes) == 1:
            return values
        whole = np.zeros(self._length)
        whole[self.nodes[piece]] = values
        return whole

    def block(self, piece: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of a piece's vectors, and their values on its nodes."""
        numbers = np.flatnonzero(self.pieces == piece)
        return numbers, self._rows[piece][: len(numbers)]

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return map(self.block, range(len(self.nodes)))

    def append(self, piece: int, values: np.ndarray) -> None:
        """Add a vector, which is given on the nodes of its piece."""
        self._rows[piece][(self.pieces == piece).sum()] = values
        self.pieces = np.append(self.pieces, piece)

    def products(self, X: np.ndarray, first: int = 0) -> np.ndarray:
        """Return this rank's part of X Vᵀ, for the vectors from number `first` on."""
        result = np.zeros((len(X), len(self.pieces)))
        used = (X != 0).any(axis=0) if len(self.nodes) > 1 else X
        for nodes, (numbers, V) in zip(self.nodes, self.blocks(), strict=True):
            wanted = numbers >= first
            own, V, numbers = X, V[len(V) - wanted.sum() :], numbers[wanted]
            if len(self.nodes) > 1:
                if (some := np.flatnonzero(used[nodes])).size < _SPARSE * len(nodes):
                    nodes, V = nodes[some], V[:, some]
                own = X.take(nodes, axis=1)
            result[:, numbers] = inner_products(own, V)
        return result[:, first:]

    def combine(self, Y: np.ndarray) -> np.ndarray:
        """Return Y V, for one row of coefficients or several."""
        if len(self.nodes) == 1:
            return combinations(Y[..., : len(self.pieces)], self.block(0)[1])
        parts = [combinations(Y[..., numbers], V) for numbers, V in self.blocks()]
        return np.concatenate(parts, axis=-1).take(self._places, axis=-1)

    def combine_in_place(self, Y: np.ndarray) -> np.ndarray:
        """Return Y V, if possible in the memory of V, which cannot be used afterwards."""
        if len(self.nodes) > 1 or len(Y) > len(self._rows[0]):
            return self.combine(Y)
        recombine(self._rows[0], Y[:, : len(self.pieces)])
        return self._rows[0][: len(Y)]

    def restrict(self, Q: np.ndarray) -> None:
        """Replace V by Q V. No row of Q may mix two pieces."""
        pieces = self.pieces[abs(Q).argmax(axis=1)]
        for piece, rows in enumerate(self._rows):
            recombine(rows, Q[np.ix_(pieces == piece, self.pieces == piece)])
        self.pieces = pieces
