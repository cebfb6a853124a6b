"""Matrices, vectors and their linear combinations, as the time step uses them.

A nodal vector is a NumPy array of the entries that this rank owns. An `Operator` is a linear
combination of matrices, and a `Load` is a right-hand side. Both are kept as lists of terms and are
not summed, so that a solver can evaluate them on the mesh or in a reduced basis.

Matrices and vectors also carry their origin: the name of the term of the mass balance (see
`linear/balance.py`) to which they contribute.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from fracfp.base.parallel import anywhere

_SYMMETRIC = 1e-14  # asymmetry up to this fraction of the diagonal is round-off


class Matrix:
    """A square PETSc matrix that acts on nodal vectors.

    Attributes:
        version: Increases whenever the entries change, so that caches can notice.
        reassembled: Whether the entries change at every time step.
        origins: For each term of the mass balance to which the matrix contributes, the column sums
            of that contribution, or None if it is the whole matrix. Diffusion and drift have no
            origin, because their column sums are zero.
        sides: For a membrane, a mask of the rows that make up each of its two terms.
    """

    _x: PETSc.Vec
    _y: PETSc.Vec

    def __init__(self, mat: PETSc.Mat, pattern_owner: "Matrix | None" = None) -> None:
        self.mat, self._pattern_owner = mat, pattern_owner
        self.version, self.reassembled = 0, False
        self.origins: dict[str, np.ndarray | None] = {}
        self.sides: dict[str, np.ndarray] = {}
        self._x, self._y = (
            (pattern_owner._x, pattern_owner._y) if pattern_owner else mat.createVecs()
        )
        self._diagonal: np.ndarray | None = None

    def like(self) -> "Matrix":
        """Return a zero matrix that shares this one's sparsity pattern."""
        return Matrix(self.mat.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN), self)

    def changed(self) -> None:
        """Record that the entries of `mat` have changed."""
        self.version += 1
        self._diagonal = None

    def set_diagonal(self, values: np.ndarray) -> None:
        """Turn the matrix into diag(values), keeping its sparsity pattern."""
        self.mat.zeroEntries()
        self._x.array = values
        self.mat.setDiagonal(self._x)
        self.changed()

    def diagonal(self) -> np.ndarray:
        if self._diagonal is None:
            self._diagonal = self.mat.getDiagonal(self._y).array_r.copy()
        return self._diagonal

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of each entry that this rank stores."""
        offsets, columns, _ = self.mat.getValuesCSR()
        return np.repeat(np.arange(*self.mat.owner_range), np.diff(offsets)), columns.astype(int)

    def apply(self, x: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return A x, or Aᵀ x. Collective."""
        y = np.empty(len(x))
        self._x.placeArray(x)
        self._y.placeArray(y)
        try:
            (self.mat.multTranspose if transpose else self.mat.mult)(self._x, self._y)
        finally:
            self._x.resetArray()
            self._y.resetArray()
        return y

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.apply(x)

    def entries(self) -> np.ndarray:
        """Return the entries that this rank stores, in the order of `indices`."""
        return np.asarray(self.mat.getValuesCSR()[2])

    def is_symmetric(self) -> bool:
        """Test whether A x = Aᵀ x to round-off for a random x. Collective."""
        comm = self.mat.comm.tompi4py()
        x = np.random.default_rng(comm.rank).random(self._x.local_size) - 0.5
        skew = abs(self @ x - self.apply(x, transpose=True))
        return not anywhere(comm, (skew > _SYMMETRIC * abs(self.diagonal())).any())


@dataclass(eq=False)
class Vector:
    """A nodal vector whose values never change.

    Attributes:
        origin: The term of the mass balance to which it contributes.
        cache: What others have computed from it, each under a key of their own. It is stored here
            so that it is freed with the vector, which may serve for one step only.
    """

    values: np.ndarray
    origin: str = ""
    cache: dict[object, np.ndarray] = field(default_factory=dict)


class ColumnPart(Matrix):
    """The columns of the `whole` matrix in one `piece` of the nodes, which has this `mask`.

    It stores no entries of its own, and so has no `mat`.
    """

    def __init__(self, whole: Matrix, piece: int, mask: np.ndarray) -> None:
        self.whole, self.piece, self.mask = whole, piece, mask
        self.version, self.sides = -1, {}

    def follow(self) -> Self:
        """Catch up with any change of the whole matrix."""
        if self.version != (whole := self.whole).version:
            self.version, self.reassembled = whole.version, whole.reassembled
            self.origins = {n: s if s is None else s * self.mask for n, s in whole.origins.items()}
        return self

    def diagonal(self) -> np.ndarray:
        return np.asarray(self.mask * self.whole.diagonal())

    def apply(self, x: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        if transpose:
            return np.asarray(self.mask * self.whole.apply(x, transpose=True))
        return self.whole.apply(self.mask * x)

    def entries(self) -> np.ndarray:
        """This serves on one rank only."""
        return np.asarray(self.whole.entries() * self.mask[self.whole.indices()[1]])


class ColumnMasks:
    """Splits operators by their columns, into one part for each row of `masks`."""

    def __init__(self, masks: np.ndarray) -> None:
        self._part = cache(lambda A, k: ColumnPart(A, k, masks[k]))
        self._pieces = range(len(masks))

    def __call__(self, operator: "Operator") -> list["Operator"]:
        return [
            Operator((c, self._part(A, k).follow()) for c, A in operator.terms)
            for k in self._pieces
        ]


class Operator:
    """Σ cₖ Aₖ, for numbers cₖ and matrices Aₖ with one sparsity pattern."""

    __array_ufunc__ = None  # so that a NumPy number times an operator calls __rmul__

    def __init__(self, terms: Iterable[tuple[float, Matrix]]) -> None:
        self.terms = list(terms)

    def __add__(self, other: Self) -> "Operator":
        return Operator(self.terms + other.terms)

    def __rmul__(self, factor: float) -> "Operator":
        return Operator([(factor * c, A) for c, A in self.terms])

    def __mul__(self, x: np.ndarray) -> "Load":
        """Return the product with x, unevaluated. x may be nodal or in a reduced basis."""
        return Load([], [(1.0, self, x)])

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the product with a nodal vector. Collective."""
        return (self * x).nodal(len(x))

    def diagonal(self) -> np.ndarray:
        return np.asarray(sum(c * A.diagonal() for c, A in self.terms))

    def scaled(self, columns: np.ndarray, into: Matrix) -> "Operator":
        """Return the product with diag(columns), which is stored in the given matrix."""
        self.sum_into(into.mat)
        into._x.array = columns
        into.mat.diagonalScale(R=into._x)
        into.changed()
        return Operator([(1.0, into)])

    def sum_into(self, target: PETSc.Mat) -> None:
        target.zeroEntries()
        columns: dict[Matrix, Any] = {}
        for c, A in self.terms:
            if isinstance(A, ColumnPart):
                columns[A.whole] = columns.get(A.whole, 0) + c * A.mask
            else:
                target.axpy(c, A.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for whole, factors in columns.items():
            Operator([(1.0, whole)]).scaled(factors, work := whole.like())
            target.axpy(1.0, work.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            work.mat.destroy()


@dataclass(slots=True)
class Load:
    """An unevaluated right-hand side Σ cₖ vₖ + Σ cₖ Aₖ xₖ.

    Attributes:
        vectors: The pairs (cₖ, vₖ) of a number and a nodal vector.
        products: The triples (cₖ, Aₖ, xₖ). The xₖ are nodal, or coordinates in a reduced basis.
    """

    vectors: list[tuple[float, Vector]]
    products: list[tuple[float, Operator, np.ndarray]]

    __array_ufunc__ = None  # as for an Operator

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

    def __rmul__(self, factor: float) -> "Load":
        return Load(
            [(factor * c, v) for c, v in self.vectors],
            [(factor * c, A, x) for c, A, x in self.products],
        )

    def expanded(self, expand: Callable[[np.ndarray], np.ndarray]) -> "Load":
        """Return the same load with nodal xₖ. `expand` maps rows of coordinates to nodal rows."""
        nodal = expand(np.array([x for _, _, x in self.products]))
        products = [(c, A, x) for (c, A, _), x in zip(self.products, nodal, strict=True)]
        return Load(self.vectors, products)

    def nodal(self, size: int) -> np.ndarray:
        """Evaluate a load whose xₖ are nodal, applying each matrix once. Collective."""
        result, factors = np.zeros(size), dict[int, list[tuple[Matrix, float, np.ndarray]]]()
        for c, vector in self.vectors:
            result += c * vector.values
        for factor, operator, x in self.products:
            for c, A in operator.terms:
                whole, part = (A.whole, A.mask * x) if isinstance(A, ColumnPart) else (A, x)
                factors.setdefault(id(whole.mat), []).append((whole, factor * c, part))
        for (A, c, x), *others in factors.values():
            result += A @ sum((c * x for _, c, x in others), c * x)
        return result


class Functionals:
    """`count` linear functionals x ↦ w · x of a nodal vector.

    They are given as pairs (i, w), and each pair adds w · x to functional i. If i is a slice, w has
    one row for each functional in it.

    Attributes:
        parts: The triples (i, support, w), where w holds only the weights on its support.
        cache: As for a `Vector`.
    """

    _SPARSE = 0.1  # weights on less than this fraction of the nodes are stored sparsely

    def __init__(self, count: int, parts: Sequence[tuple[int | slice, np.ndarray]]) -> None:
        self.count = count
        self.parts: list[tuple[int | slice, np.ndarray | slice, np.ndarray]] = []
        self.cache: dict[object, np.ndarray] = {}
        for i, w in parts:
            if w.ndim == 1 and len(support := np.flatnonzero(w)) < self._SPARSE * w.size:
                self.parts.append((i, support, w[support]))
            else:
                self.parts.append((i, slice(None), w.T))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's contribution to each functional, for each nodal vector in `rows`."""
        result = np.zeros((len(rows), self.count))
        for i, support, w in self.parts:
            result[:, i] += rows[:, support] @ w
        return result


class OperatorSums:
    """Evaluates Σ cₖ f(Aₖ) for operators Σ cₖ Aₖ, where f maps a matrix linearly to a small array.

    The arrays f(Aₖ) are cached, so a time step that only changes the cₖ costs one dot product.
    """

    def __init__(self, f: Callable[[Matrix], np.ndarray]) -> None:
        self._f = f
        self._stacks: dict[tuple[Matrix, ...], tuple[list[int], tuple[int, ...], np.ndarray]] = {}

    def clear(self) -> None:
        """Drop the cache, because f has changed."""
        self._stacks.clear()

    def __call__(self, operator: Operator) -> np.ndarray:
        coefficients, matrices = zip(*operator.terms, strict=True)
        versions, cached = [A.version for A in matrices], self._stacks.get(matrices)
        if cached is None or cached[0] != versions:
            stack = np.array([self._f(A) for A in matrices])
            cached = versions, stack.shape[1:], stack.reshape(len(stack), -1)
            self._stacks[matrices] = cached
        _, shape, stack = cached
        return np.dot(coefficients, stack).reshape(shape)
