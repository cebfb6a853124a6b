"""Operators and vectors as the scheme sees them.

A vector is a NumPy array of the entries that this rank owns. An operator is a linear combination
of PETSc matrices with one sparsity pattern; it is summed only when a solver asks for that.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np
from petsc4py import PETSc


class Matrix:
    """A square PETSc matrix that acts on vectors. `version` counts changes of its entries."""

    _x: PETSc.Vec
    _y: PETSc.Vec

    def __init__(self, mat: PETSc.Mat, pattern_owner: "Matrix | None" = None) -> None:
        self.mat, self._pattern_owner = mat, pattern_owner
        self.version = 0
        self._x, self._y = (
            (pattern_owner._x, pattern_owner._y) if pattern_owner else mat.createVecs()
        )
        self._diagonal: np.ndarray | None = None

    def like(self) -> "Matrix":
        """A zero matrix that shares this one's pattern."""
        return Matrix(self.mat.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN), self)

    def changed(self) -> None:
        self.version += 1
        self._diagonal = None

    def set_diagonal(self, values: np.ndarray) -> None:
        """Make it this diagonal matrix, keeping the pattern."""
        self.mat.zeroEntries()
        self._x.array = values
        self.mat.setDiagonal(self._x)
        self.changed()

    def diagonal(self) -> np.ndarray:
        if self._diagonal is None:
            self._diagonal = self.mat.getDiagonal(self._y).array_r.copy()
        return self._diagonal

    def apply(self, x: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        y = np.empty(len(x))
        self._x.placeArray(x)
        self._y.placeArray(y)
        try:
            (self.mat.multTranspose if transpose else self.mat.mult)(self._x, self._y)
        finally:
            self._x.resetArray()
            self._y.resetArray()
        return y

    __matmul__ = apply


class Operator:
    """Σ cₖ Aₖ, for numbers cₖ and matrices Aₖ."""

    __array_ufunc__ = None  # so that a NumPy number times an operator comes to __rmul__

    def __init__(self, terms: Iterable[tuple[float, Matrix]]) -> None:
        self.terms = list(terms)

    def __add__(self, other: Self) -> "Operator":
        return Operator(self.terms + other.terms)

    def __rmul__(self, factor: float) -> "Operator":
        return Operator((factor * c, A) for c, A in self.terms)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        result = None
        for c, A in self.terms:
            y = A @ x
            if c != 1:
                y *= c
            result = y if result is None else np.add(result, y, out=result)
        return np.zeros_like(x) if result is None else result

    def diagonal(self) -> np.ndarray:
        return np.asarray(sum(c * A.diagonal() for c, A in self.terms))

    def sum_into(self, target: PETSc.Mat) -> None:
        target.zeroEntries()
        for c, A in self.terms:
            target.axpy(c, A.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
