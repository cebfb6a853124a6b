"""Operators and vectors as the scheme sees them.

A *nodal* vector is a NumPy array of the entries that this rank owns. An operator is a linear
combination of PETSc matrices with one sparsity pattern, and a load is one of vectors and products.
Neither is summed until a solver asks for that, in whatever coordinates it works in.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from petsc4py import PETSc

from fracfp.base.parallel import anywhere

_SYMMETRIC = 1e-14  # of the diagonal: the round-off of a row's sum


class Matrix:
    """A square PETSc matrix that acts on nodal vectors.

    Attributes:
        version: Counts changes of its entries.
        fleeting: Whether they change at every step.
        origins: The accounts of the mass balance that it feeds. Each has the column sums of its
            part, or None if that is the whole.
    """

    _x: PETSc.Vec
    _y: PETSc.Vec

    def __init__(self, mat: PETSc.Mat, pattern_owner: "Matrix | None" = None) -> None:
        self.mat, self._pattern_owner = mat, pattern_owner
        self.version, self.fleeting = 0, False
        self.origins: dict[str, np.ndarray | None] = {}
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

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry that this rank has."""
        offsets, columns, _ = self.mat.getValuesCSR()
        return np.repeat(np.arange(*self.mat.owner_range), np.diff(offsets)), columns.astype(int)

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

    def is_symmetric(self) -> bool:
        """To round-off, as a product with noise tells. Collective."""
        comm = self.mat.comm.tompi4py()
        x = np.random.default_rng(comm.rank).random(self._x.local_size) - 0.5
        skew = abs(self @ x - self.apply(x, transpose=True))
        return not anywhere(comm, (skew > _SYMMETRIC * abs(self.diagonal())).any())


@dataclass(eq=False)
class Vector:
    """Nodal values that never change, and the account of the mass balance that they feed."""

    values: np.ndarray
    origin: str = ""


class Operator:
    """Σ cₖ Aₖ, for numbers cₖ and matrices Aₖ."""

    __array_ufunc__ = None  # so that a NumPy number times an operator comes to __rmul__

    def __init__(self, terms: Iterable[tuple[float, Matrix]]) -> None:
        self.terms = list(terms)

    def __add__(self, other: Self) -> "Operator":
        return Operator(self.terms + other.terms)

    def __rmul__(self, factor: float) -> "Operator":
        return Operator([(factor * c, A) for c, A in self.terms])

    def __mul__(self, x: np.ndarray) -> "Load":
        """The product with x in any coordinates, which `@` would need at the nodes."""
        return Load([], [(1.0, self, x)])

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


@dataclass(slots=True)
class Load:
    """Σ cₖ vₖ + Σ cₖ Aₖ xₖ, for numbers cₖ, vectors vₖ, operators Aₖ and coordinates xₖ."""

    vectors: list[tuple[float, Vector]]
    products: list[tuple[float, Operator, np.ndarray]]

    @classmethod
    def of(cls, values: np.ndarray, origin: str = "") -> "Load":
        return cls([(1.0, Vector(values, origin))], [])

    def __add__(self, other: Self) -> "Load":
        return Load(self.vectors + other.vectors, self.products + other.products)

    def __sub__(self, other: Self) -> "Load":
        return Load(
            self.vectors + [(-c, v) for c, v in other.vectors],
            self.products + [(-c, A, x) for c, A, x in other.products],
        )

    def nodal(self, size: int) -> np.ndarray:
        """Of one whose products are nodal. Each matrix is applied once."""
        result, factors = np.zeros(size), dict[Matrix, list[tuple[float, np.ndarray]]]()
        for c, vector in self.vectors:
            result += c * vector.values
        for factor, operator, x in self.products:
            for c, A in operator.terms:
                factors.setdefault(A, []).append((factor * c, x))
        for A, ((c, x), *others) in factors.items():
            result += A @ sum((c * x for c, x in others), c * x)
        return result


class Functionals:
    """`count` linear functions of a nodal vector. Each part adds to one, or to a slice of them."""

    _SPARSE = 0.1  # of the nodes: weights on fewer are stored with their places

    def __init__(self, count: int, parts: Sequence[tuple[int | slice, np.ndarray]]) -> None:
        self.count = count
        self.parts: list[tuple[int | slice, np.ndarray | slice, np.ndarray]] = []
        for place, w in parts:
            if w.ndim == 1 and len(near := np.flatnonzero(w)) < self._SPARSE * w.size:
                self.parts.append((place, near, w[near]))
            else:
                self.parts.append((place, slice(None), w.T))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """This rank's shares, for each row."""
        result = np.zeros((len(rows), self.count))
        for place, near, w in self.parts:
            result[:, place] += rows[:, near] @ w
        return result


class Sums:
    """Sums operators through an array for each matrix, which `block` makes once."""

    def __init__(self, block: Callable[[Matrix], np.ndarray]) -> None:
        self._block = block
        self._stacks: dict[tuple[Matrix, ...], tuple[list[int], tuple[int, ...], np.ndarray]] = {}

    def forget(self) -> None:
        self._stacks.clear()

    def __call__(self, operator: Operator) -> np.ndarray:
        coefficients, matrices = zip(*operator.terms, strict=True)
        versions, held = [A.version for A in matrices], self._stacks.get(matrices)
        if held is None or held[0] != versions:
            stack = np.array([self._block(A) for A in matrices])
            held = versions, stack.shape[1:], stack.reshape(len(stack), -1)
            self._stacks[matrices] = held
        return np.dot(coefficients, held[2]).reshape(held[1])
