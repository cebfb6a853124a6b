"""The mass balance of a step, as accounts of its residual.

Sum the rows of b − S W. Each term goes to the account of its origin: the source, a wall, what
removes mass, or the gain of mass. A wall with values takes over the sum of its own rows. The
accounts then add up to the residual of the free rows, which is what the step would leak.
"""

from collections.abc import Mapping, Sequence
from math import isfinite
from weakref import WeakKeyDictionary

import numpy as np

from fracfp.base.algebra import Functionals, Load, Matrix, Vector
from fracfp.base.errors import Unsolved
from fracfp.base.parallel import Comm, total

SOURCE, MASS = "source", "mass"


class Ledger:
    """The accounts are the source, each of the `outlets`, and the mass. All is collective."""

    def __init__(
        self,
        comm: Comm,
        outlets: Sequence[str],
        rows: Mapping[str, np.ndarray],
        masses: np.ndarray,
    ) -> None:
        """`rows` are those that each wall with values has on this rank, if any."""
        self._places = {origin: i for i, origin in enumerate([SOURCE, *outlets, MASS])}
        self._rows = {self._places[wall]: own for wall, own in rows.items()}
        self._comm, self.count, self.masses = comm, len(self._places), masses
        self._signs = np.append(1.0, -np.ones(len(outlets)))
        self._matrices: WeakKeyDictionary[Matrix, tuple[int, Functionals]] = WeakKeyDictionary()
        self._vectors: WeakKeyDictionary[Vector, np.ndarray] = WeakKeyDictionary()

    def of_vector(self, vector: Vector) -> np.ndarray:
        """Its entries, summed over the ranks."""
        if (entries := self._vectors.get(vector)) is None:
            entries = np.zeros(self.count)
            entries[self._places[vector.origin]] = vector.values.sum()
            for place, rows in self._rows.items():
                entries[place] -= vector.values[rows].sum()
            entries = self._vectors[vector] = total(self._comm, entries)
        return entries

    def of_matrix(self, A: Matrix) -> Functionals:
        """The entries of A x, as functions of x."""
        if A not in self._matrices or self._matrices[A][0] != A.version:

            def summed(rows: np.ndarray | slice) -> np.ndarray:
                ones = np.zeros(len(self.masses))
                ones[rows] = 1
                return A.apply(ones, transpose=True)

            parts: list[tuple[int | slice, np.ndarray]] = [
                (self._places[origin], summed(slice(None)) if sums is None else sums)
                for origin, sums in A.origins.items()
            ]
            parts += [(place, -summed(rows)) for place, rows in self._rows.items()]
            self._matrices[A] = A.version, Functionals(self.count, parts)
        return self._matrices[A][1]

    def of_load(self, load: Load) -> np.ndarray:
        """The entries of one whose products are nodal, summed over the ranks."""
        entries = np.zeros(self.count)
        for factor, operator, x in load.products:
            for c, A in operator.terms:
                for place, near, w in self.of_matrix(A).parts:
                    entries[place] += factor * c * (x[near] @ w)
        return sum((c * self.of_vector(v) for c, v in load.vectors), total(self._comm, entries))

    def flows(self, entries: np.ndarray) -> np.ndarray:
        """The source's mass, and then each outlet's outflow."""
        return self._signs * entries[:-1]

    def close(self, entries: np.ndarray, slopes: np.ndarray) -> tuple[float, np.ndarray]:
        """How much of a direction W must gain for nothing to leak, and the flows then.

        `slopes` are the entries of S times that direction. Both are sums over the ranks.
        """
        leak = sum(entries.tolist())
        if not isfinite(leak):
            raise Unsolved("the solution is no longer finite; refine the mesh or the steps")
        theta = leak / sum(slopes.tolist()) if can_close(slopes) else 0.0
        return theta, self.flows(entries - theta * slopes)


def can_close(slopes: np.ndarray) -> bool:
    """Whether a direction has mass, and the outlets do not cancel most of what that does."""
    *outlets, mass = slopes.tolist()
    return mass != 0 and sum(outlets) / mass > -0.5
