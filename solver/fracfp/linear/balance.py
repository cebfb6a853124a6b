"""The discrete mass balance of a time step S W = b.

The basis functions add up to 1, so adding up all the rows of b − S W gives the balance

    source − outflows − gain of mass = defect.

Each vector and matrix names the term of this balance that it belongs to (its origin). Diffusion
and drift belong to none, since their columns add up to zero. The rows of a Dirichlet boundary are
not solved, and the sum of their residuals is the outflow there (the consistent flux). So the defect
is the sum of the residuals of the other rows, which is zero for an exact solve.

An iterative solve leaves a small defect at every step. The mass correction removes it, by adding
a small multiple of U to W. That would also hide a fault in an operator whose columns do not add up
to zero, so the corrections are summed and checked in `scheme/conservation.py`.
"""

from collections.abc import Mapping, Sequence
from math import isfinite

import numpy as np

from fracfp.base.algebra import Functionals, Load, Matrix, Vector
from fracfp.base.errors import Unsolved
from fracfp.base.parallel import Comm, total

SOURCE, REMOVED, REACTED, MASS = "source", "removed", "reacted", "mass"


class MassBalance:
    """Splits the sum of a load's rows into the terms of the balance. All methods are collective.

    An array of terms holds the source, each outlet, and the mass, in that order. Each has the sign
    that it has in b − S W, so the terms add up to the defect.

    Attributes:
        corrects: Whether to apply the mass correction. Tests of conservation turn it off.
        masses: The integral of each basis function, so that ∫u = masses · U.
    """

    corrects = True

    def __init__(
        self,
        comm: Comm,
        outlets: Sequence[str],
        dirichlet_rows: Mapping[str, np.ndarray],
        masses: np.ndarray,
        internal: Sequence[str] = (),
    ) -> None:
        """`outlets` names all that takes mass out.

        `dirichlet_rows` has this rank's rows of each outlet that is a Dirichlet boundary. The
        `internal` outlets are the two sides of each membrane, whose terms cancel.
        """
        self._index = {origin: i for i, origin in enumerate([SOURCE, *outlets, MASS])}
        self._rows = {self._index[name]: rows for name, rows in dirichlet_rows.items()}
        self._comm, self.count, self.masses = comm, len(self._index), masses
        self._external = ~np.isin(list(self._index), internal)
        self._signs = np.append(1.0, -np.ones(len(outlets)))
        self._matrices: dict[Matrix, tuple[int, Functionals]] = {}

    def of_vector(self, vector: Vector) -> np.ndarray:
        """Return the terms that a vector contributes."""
        if (terms := vector.cache.get("balance")) is None:
            terms = np.zeros(self.count)
            if vector.origin:
                terms[self._index[vector.origin]] = vector.values.sum()
            for i, rows in self._rows.items():
                terms[i] -= vector.values[rows].sum()
            terms = vector.cache["balance"] = total(self._comm, terms)
        return terms

    def vector(self, values: np.ndarray, terms: np.ndarray) -> Vector:
        """Return a vector that has several origins, and so contributes the given `terms`."""
        return Vector(values, cache={"balance": terms})

    def of_matrix(self, A: Matrix) -> Functionals:
        """Return the terms that A x contributes, as linear functionals of x."""
        if A not in self._matrices or self._matrices[A][0] != A.version:

            def sum_of(rows: np.ndarray | slice) -> np.ndarray:
                ones = np.zeros(len(self.masses))
                ones[rows] = 1
                return A.apply(ones, transpose=True)

            # Sums of None mean that the whole matrix belongs to that origin.
            parts: list[tuple[int | slice, np.ndarray]] = [
                (self._index[origin], sum_of(slice(None)) if sums is None else sums)
                for origin, sums in A.origins.items()
            ]
            parts += [(i, -sum_of(rows)) for i, rows in self._rows.items()]
            self._matrices[A] = A.version, Functionals(self.count, parts)
        return self._matrices[A][1]

    def of_load(self, load: Load) -> np.ndarray:
        """Return the terms that a load Σ c v + Σ c A x contributes. Each x holds nodal values."""
        terms = np.zeros(self.count)
        for factor, operator, x in load.products:
            for c, A in operator.terms:
                for i, support, w in self.of_matrix(A).parts:
                    terms[i] += factor * c * (x[support] @ w)
        return sum((c * self.of_vector(v) for c, v in load.vectors), total(self._comm, terms))

    def flows(self, terms: np.ndarray) -> np.ndarray:
        """Return the mass that the source adds, followed by the mass that each outlet takes."""
        return self._signs * terms[:-1]

    def correction(
        self, terms: np.ndarray, response: np.ndarray
    ) -> tuple[float, np.ndarray, float]:
        """Find θ such that W + θ d conserves mass exactly, for a direction d that is usually U.

        `terms` are those of b − S W, and `response` those of S d. Return θ, the flows of the
        corrected step, and the size of the defect before the correction.
        """
        defect = sum(terms.tolist())
        if not isfinite(defect):
            raise Unsolved("the solution is no longer finite; refine the mesh or the steps")
        # The correction moves no mass through a membrane, whose permeability would magnify θ.
        response = response * self._external
        theta = defect / sum(response.tolist()) if self.corrects and can_correct(response) else 0.0
        return theta, self.flows(terms - theta * response), abs(defect)


def can_correct(response: np.ndarray) -> bool:
    """Tell whether a direction d, with these terms of S d, is fit for the mass correction.

    It must have mass, and the outlets must not cancel more than half of it, or θ could be large.
    """
    *outlets, mass = response.tolist()
    return mass != 0 and sum(outlets) / mass > -0.5
