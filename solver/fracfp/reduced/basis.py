"""An orthonormal basis that grows and shrinks, and the projections of the system onto it.

The basis vectors are the rows of V, so the coordinates y stand for the nodal vector Vᵀ y. They are
orthonormal in the inner product of D = diag(M), so the Euclidean norm of y is the norm of Vᵀ y.

Dirichlet values are handled by lifting. Each basis vector either vanishes on the Dirichlet rows,
or is a lifting vector, which vanishes on all the other rows.

The nodes may be divided into pieces, whose columns of G a step weights differently. Each basis
vector then lies within one piece, so that those weights leave the space as it is. Otherwise the
Galerkin method would not be stable.

Beside each projection V A Vᵀ, the basis keeps a random sketch of D^(−1/2) A Vᵀ (see
`base/sketch.py`). From these, the dual norm of a residual follows without any work on the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import batched

import numpy as np

from fracfp.base import sketch
from fracfp.base.algebra import ColumnPart, Functionals, Matrix, Vector
from fracfp.base.parallel import Comm, total
from fracfp.reduced.vectors import Vectors

ROUNDOFF = 1e-13  # a component below this fraction of a vector's norm is round-off
_REORTHOGONALISE = 0.1  # Gram–Schmidt is repeated if it leaves less than this fraction of a norm
_PRODUCTS_AT_ONCE = 8  # matrix–vector products that are projected in one pass over the basis


@dataclass
class _Projection:
    """V A Vᵀ and the sketch of A Vᵀ, for this `version` of A and the first `count` vectors."""

    version: int
    symmetric: bool
    block: np.ndarray
    sketch: np.ndarray
    count: int = 0


class Basis:
    """Up to `capacity` vectors, of which `size` are in use. All methods are collective.

    An array of coordinates always has the length `capacity`, and is zero from `size` on. So it
    stays valid when the basis grows.

    Attributes:
        lifts: The indices of the lifting vectors.
        count: The number of pieces.
        version: Increases whenever the basis changes, so that caches can notice.
    """

    def __init__(
        self,
        comm: Comm,
        weights: np.ndarray,
        fixed: np.ndarray,
        capacity: int,
        masks: np.ndarray | None = None,
    ) -> None:
        """`weights` is the diagonal of M, and `fixed` holds this rank's Dirichlet rows.

        `masks` has a row for each piece, if there are several.
        """
        self._comm, self._weights, self._fixed = comm, weights, fixed
        self.V = Vectors(len(weights), capacity, masks)
        self.count, self._free = len(self.V.nodes), ~np.isin(range(len(weights)), fixed)
        self.capacity, self.size, self.version = capacity, 0, 0
        self.lifts = np.zeros(0, dtype=np.int64)
        self._matrices: dict[Matrix, _Projection] = {}
        self._cache_key = object()  # replaced when the vectors are, which voids what is cached
        scaling = weights**-0.5
        scaling[fixed] = 0
        self._sketch = sketch.Sketch(scaling, comm.rank)

    @property
    def is_full(self) -> bool:
        """Whether there is no room for what a step may add: a vector and a lift for each piece."""
        return self.size > self.capacity - 2 * self.count

    def include(self, x: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """Return the coordinates of the nodal vector x, taken as zero on the Dirichlet rows.

        The part of x that is orthogonal to the basis joins it, unless its norm is `negligible`.
        """
        x = x * self._free
        return np.sum([self._gram_schmidt(x, k, negligible) for k in range(self.count)], axis=0)

    def include_lift(self, values: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """Do as `include`, for a vector with these values on the Dirichlet rows and 0 elsewhere."""
        x, size = np.zeros(len(self._free)), self.size
        x[self._fixed] = values
        y = np.sum([self._gram_schmidt(x, k, negligible, True) for k in range(self.count)], axis=0)
        self.lifts = np.append(self.lifts, np.arange(size, self.size))
        return y

    def of_vector(self, vector: Vector) -> np.ndarray:
        """Return V v, followed by the sketch of v."""
        if (cached := vector.cache.get(self._cache_key)) is None:
            cached = total(self._comm, self._sketch(vector.values))
        if (known := len(cached) - sketch.SIZE) < self.size:
            new = self.V.products(vector.values[None], known)[0]
            cached = np.insert(cached, known, total(self._comm, new))
        vector.cache[self._cache_key] = cached
        return cached

    def of_functionals(self, functionals: Functionals) -> np.ndarray:
        """Return the values of the functionals, with one row for each basis vector."""
        cached = functionals.cache.get(self._cache_key, np.zeros((0, functionals.count)))
        if len(cached) < self.size:
            new = [functionals(self.V[j][None])[0] for j in range(len(cached), self.size)]
            cached = np.vstack([cached, total(self._comm, new)])
            functionals.cache[self._cache_key] = cached
        return cached

    def of_matrix(self, A: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Return V A Vᵀ, and the sketch of each column of A Vᵀ."""
        if isinstance(A, ColumnPart):
            (block, sketched), own = self.of_matrix(A.whole), self.V.pieces == A.piece
            return block * own, sketched * own
        self.project([A])
        projection = self._matrices[A]
        return projection.block[: self.size, : self.size], projection.sketch[:, : self.size]

    def project(self, matrices: Sequence[Matrix]) -> None:
        """Extend the projections of these matrices to the basis vectors that they lack.

        A new vector v adds the column V A v. It also adds the row V Aᵀ v, which needs a second
        product unless A is symmetric or all the columns are new.
        """
        products = []
        for A in dict.fromkeys(A.whole if isinstance(A, ColumnPart) else A for A in matrices):
            known = self._matrices.get(A)
            if known is None or known.version != A.version:
                block, sums = (np.zeros((n, self.capacity)) for n in (self.capacity, sketch.SIZE))
                known = self._matrices[A] = _Projection(A.version, A.is_symmetric(), block, sums)
            sides = (False, True) if known.count and not known.symmetric else (False,)
            products += [(A, j, side) for j in range(known.count, self.size) for side in sides]
            known.count = self.size
        by_piece = ([p for p in products if self.V.pieces[p[1]] == k] for k in range(self.count))
        at_once = max(_PRODUCTS_AT_ONCE // self.count**2, 1)  # pieces need more work space
        for batch in (batch for own in by_piece for batch in batched(own, at_once)):
            images, vector = np.empty((len(batch), len(self._free))), cache(self.V.__getitem__)
            sums = np.zeros((len(batch), self.size + sketch.SIZE))
            for i, (A, j, transposed) in enumerate(batch):
                images[i] = A.apply(vector(j), transpose=transposed)
                sums[i, self.size :] = 0 if transposed else self._sketch(images[i])
            sums[:, : self.size] = self.V.products(images)
            for (A, j, transposed), row in zip(batch, total(self._comm, sums), strict=True):
                known = self._matrices[A]
                if transposed or known.symmetric:
                    known.block[j, : self.size] = row[: self.size]
                if not transposed:
                    known.block[: self.size, j], known.sketch[:, j] = np.split(row, [self.size])

    def restrict(self, Q: np.ndarray) -> None:
        """Replace V by Q V.

        Q has orthonormal rows, none of which mixes lifts with other vectors, or two pieces.
        """
        self.V.restrict(Q)
        new, old = Q.shape
        self._matrices = {A: known for A, known in self._matrices.items() if known.count == old}
        for known in self._matrices.values():
            known.block[:new, :new] = Q @ known.block[:old, :old] @ Q.T
            known.sketch[:, :new], known.count = known.sketch[:, :old] @ Q.T, new
        self.lifts, self.size = np.flatnonzero(Q[:, self.lifts].any(axis=1)), new
        self._cache_key, self.version = object(), self.version + 1

    def _gram_schmidt(
        self, whole: np.ndarray, piece: int, negligible: float, lift: bool = False
    ) -> np.ndarray:
        """Orthogonalise a vector on one piece, add the remainder, and return its coordinates.

        A `lift` is orthogonal to all but the other lifts, and is 0 but on the Dirichlet rows.
        """
        nodes, (indices, V), y = self.V.nodes[piece], self.V.block(piece), np.zeros(self.capacity)
        weights, x, support = self._weights[nodes], whole[nodes], ~self._free[nodes]
        if lift:
            own = np.isin(indices, self.lifts)
            indices, V, weights, x = (
                indices[own],
                V[np.ix_(own, support)],
                weights[support],
                x[support],
            )
        weighted = weights * x
        norm = float(total(self._comm, weighted @ x)) ** 0.5
        negligible = max(negligible, ROUNDOFF * norm)
        while True:
            overlap = total(self._comm, V @ weighted)
            y[indices] += overlap
            x = x - overlap @ V
            weighted = weights * x
            before, norm = norm, float(total(self._comm, weighted @ x)) ** 0.5
            if not negligible < norm < _REORTHOGONALISE * before:
                break
        if norm > negligible:
            values, y[self.size] = np.zeros(len(support)), norm
            values[support if lift else slice(None)] = x / norm
            self.V.append(piece, values)
            self.size, self.version = self.size + 1, self.version + 1
        return y
