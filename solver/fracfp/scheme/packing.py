"""Storing a load as one array, so that its past can be kept. All methods are collective.

The array must also tell what the load contributes to each term of the mass balance.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fracfp.base.algebra import Load, Vector
from fracfp.linear.balance import REACTED, REMOVED, SOURCE
from fracfp.space.discretisation import Discretisation
from fracfp.space.walls import ValueWall


class Packing:
    """The packing for one kernel.

    The array begins with the factors of the `lasting` vectors, which need no nodal storage. If a
    load may have any `other` part, its terms of the mass balance follow, and then its nodal values.

    Attributes:
        size, numbers: The length of the array, and of the part before the nodal values.
    """

    def __init__(self, system: Discretisation, lasting: Sequence[Vector], other: bool) -> None:
        self._system, self._count = system, int(other)
        self._places = {vector: i for i, vector in enumerate(lasting)}
        self.numbers = len(lasting) + other * system.balance.count
        self.size = self.numbers + other * system.space.size

    def vectors(self, Y: np.ndarray) -> list[np.ndarray]:
        """Return views of the nodal vectors in an array."""
        return np.split(Y[self.numbers :], self._count) if self._count else []

    def weight(self, tau: float, constant: bool) -> Any:
        """Return a step's own weight, for the entries of an array."""
        return self._system.kernel.own_weight(tau, constant)

    def scaled(self, load: Load, weight: Any) -> Load:
        """Multiply a load by such a weight."""
        return weight * load

    def packed(self, load: Load) -> np.ndarray:
        factors, rest = np.zeros(len(self._places)), Load([], load.products)
        for c, vector in load.vectors:
            if vector in self._places:
                factors[self._places[vector]] += c
            else:
                rest.vectors.append((c, vector))
        if not self._count:
            return factors
        terms, size = self._system.balance.of_load(rest), self._system.space.size
        return np.concatenate([factors, terms, rest.nodal(size)])

    def unpacked(self, Y: np.ndarray) -> Load:
        factors, terms, nodal = np.split(Y, [len(self._places), self.numbers])
        vectors = list(zip(factors.tolist(), self._places, strict=True))
        if self._count:
            vectors.append((1.0, self._system.balance.vector(nodal, terms)))
        return Load(vectors, [])


class RowPacking(Packing):
    """The packing for kernels that vary, in which each row has its own weight.

    The array holds the load's nodal values, and then its part for each origin that has any.
    """

    def __init__(self, system: Discretisation) -> None:
        super().__init__(system, [], other=False)
        data = system.data
        passing = [w for w in data.walls if w.field or w.matrices]
        self._origins = [o for w in passing if not isinstance(w, ValueWall) for o in w.origins]
        self._origins += [name for name in (REMOVED, REACTED) if name in system.outlets]
        self._origins += [SOURCE] * bool(data.sources or data.births or data.weak_source)
        self._count = 1 + len(self._origins)
        self.size = self._count * system.space.size

    def weight(self, tau: float, constant: bool) -> np.ndarray:
        return np.tile(self._system.kernels.own_weight(tau, constant), self._count)

    def scaled(self, load: Load, weight: np.ndarray) -> Load:
        return self.unpacked(weight * self.packed(load))

    def packed(self, load: Load) -> np.ndarray:
        rows = np.zeros((self._count, self._system.space.size))
        parts = dict(zip(self._origins, rows[1:], strict=True))
        for c, vector in load.vectors:
            rows[0] += c * vector.values
            if vector.origin in parts:
                parts[vector.origin] += c * vector.values
        for factor, operator, x in load.products:
            for c, A in operator.terms:
                rows[0] += (product := factor * c * (A @ x))
                for origin in A.origins.keys() & parts.keys():
                    parts[origin] += product * A.sides.get(origin, 1)
        return rows.ravel()

    def unpacked(self, Y: np.ndarray) -> Load:
        whole, *parts = self.vectors(Y)
        vectors = [Vector(part, origin) for part, origin in zip(parts, self._origins, strict=True)]
        return Load([(1.0, vector) for vector in (Vector(whole - sum(parts)), *vectors)], [])
