"""The Jacobian of several species, as one PETSc matrix. All methods are collective.

The species' unknowns at a node lie next to each other, so the matrix has a small dense block for
each entry of the mass matrix. ILU and multigrid then act on those blocks whole. That makes them
point-block preconditioners, which stay effective however stiff the reactions are. Multigrid must
take its interpolation from the Laplacian, since smoothing it with such a matrix would spoil it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracfp.base.algebra import Matrix, Operator, OperatorSums


class Block(NamedTuple):
    """A term A diag(scale) of the derivative of one species' equation (`row`) by another.

    A `row_scale` multiplies it from the left.
    """

    row: int
    column: int
    A: Operator
    scale: np.ndarray | float
    row_scale: np.ndarray | None = None

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self._by_row(self.A @ (self.scale * x))

    def diagonal(self) -> np.ndarray:
        return self._by_row(self.A.diagonal() * self.scale)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return values if self.row_scale is None else self.row_scale * values


class BlockMatrix:
    """Assembles such terms.

    Attributes:
        mass: The block diagonal matrix of the species' mass matrices.
    """

    def __init__(self, masses: Sequence[Matrix]) -> None:
        mat, count = masses[0].mat, len(masses)
        (start, stop), (rows, columns) = mat.owner_range, masses[0].indices()
        ghosts = np.unique(columns[(columns < start) | (columns >= stop)]).astype(PETSc.IntType)
        owned = (start <= columns) & (columns < stop)
        self._places = np.where(owned, columns - start, stop - start + ghosts.searchsorted(columns))
        self._scale = PETSc.Vec().createGhost(ghosts, (stop - start, mat.size[0]), comm=mat.comm)
        self._rows = (rows - start).astype(np.int32)
        self._entries = OperatorSums(lambda A: A.mat.getValuesCSR()[2])

        sizes = [(count * (stop - start), count * mat.size[0])] * 2
        whole = PETSc.Mat().create(mat.comm)
        whole.setSizes(sizes, bsize=count)
        whole.setType("aij")
        i, j = np.indices((count, count))[..., None]
        whole.setPreallocationCOO(
            (count * rows + i).astype(PETSc.IntType).ravel(),
            (count * columns + j).astype(PETSc.IntType).ravel(),
        )
        self._matrix, self._values = Matrix(whole), np.zeros((count, count, len(rows)))
        self.mass = self._diagonal([Operator([(1.0, M)]) for M in masses])

    def repeated(self, make: Callable[[], Operator]) -> Matrix:
        """Return a new matrix that applies one operator to each species alone."""
        return self._diagonal([make()] * len(self._values))

    def assemble(self, blocks: Iterable[Block]) -> Operator:
        """Return the sum of the terms, which always uses the same matrix."""
        self._values.fill(0)
        for row, column, A, scale, row_scale in (block for block in blocks if block.A.terms):
            nodal = isinstance(scale, np.ndarray)
            entries = self._entries(A if nodal else float(scale) * A)
            if nodal:
                entries *= self._at_columns(np.asarray(scale))
            if row_scale is not None:
                entries *= row_scale[self._rows]
            self._values[row, column] += entries
        self._matrix.mat.setValuesCOO(self._values.ravel(), addv=False)
        self._matrix.changed()
        return Operator([(1.0, self._matrix)])

    def _diagonal(self, operators: Sequence[Operator]) -> Matrix:
        """Return a new block diagonal matrix, and leave the latest sum as it is."""
        latest = self._values.copy()
        self.assemble(Block(k, k, A, 1.0) for k, A in enumerate(operators))
        matrix, self._values = Matrix(self._matrix.mat.copy()), latest
        self._matrix.mat.setValuesCOO(latest.ravel(), addv=False)
        return matrix

    def _at_columns(self, scale: np.ndarray) -> np.ndarray:
        """Return the value of a nodal vector at the column of each stored entry."""
        self._scale.array = scale
        self._scale.ghostUpdate()
        with self._scale.localForm() as local:
            return local.array_r.take(self._places, mode="clip")  # which skips a check
