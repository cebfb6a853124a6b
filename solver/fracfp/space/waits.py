"""The waiting times of one species on its mesh, which may differ from place to place.

All methods are collective.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from dolfinx.mesh import compute_midpoints

from fracfp.base.errors import InputError, describe_point
from fracfp.base.parallel import anywhere, extremes, shared_errors, total
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import digest
from fracfp.coefficients.sequences import scatter
from fracfp.domain.domain import cell_numbers
from fracfp.domain.regions import region_numbers
from fracfp.model.problem import Problem
from fracfp.model.waits import Law, matching
from fracfp.space.elements import Elements
from fracfp.space.limits import limits_of, node_means
from fracfp.time.nodal import NodalKernels, interpolation, most_points

_SAME = 1e-6  # the least jump of α that counts, and how far a limit may lie above 1
_DIGITS = 12  # of α at a node; the others are round-off


class Waits:
    """Reads α, the weights and the tempering in each cell, and refuses bad values.

    Attributes:
        laws: Each law that holds somewhere. One with no `alphas` takes its exponent from `limits`.
        is_plain: Whether they were given as numbers alone.
        fields: The formulas for α.
        limits: If the waits vary, the number of the law and α, as `broken` takes them.
        kinds: The number of different kernels, which is infinite if it is large.
    """

    def __init__(self, problem: Problem, plain: Elements) -> None:
        self._problem, self._comm = problem, plain.comm
        self.fields: list[Field] = []
        self.limits: list[np.ndarray] = []
        self.laws: list[Law] = []
        self._known: list[
            np.ndarray
        ] = []  # for each law, the values of α that `interpolation` needs
        given = problem.alpha, problem.weights, problem.tempering
        self.is_plain = not (callable(given[0]) or any(isinstance(x, Mapping) for x in given))
        if self.is_plain:
            self.laws = [_law(*given, "")]
        else:
            self._read_cells(plain)
        counts = [len(known) if len(known) <= most_points() else np.inf for known in self._known]
        self.kinds = sum(counts) or 1
        self.limits = self.limits if self.kinds > 1 else []

    @property
    def have_memory(self) -> bool:
        """Whether any exponent is below 1."""
        return any(min(self._alphas(number)) < 1 for number in range(len(self.laws)))

    @property
    def least(self) -> float:
        """The least exponent of any place whose waits are not tempered."""
        numbers = (number for number, law in enumerate(self.laws) if not law.tempering)
        return min((min(self._alphas(number)) for number in numbers), default=1.0)

    def kernels(self, space: Elements, decay: float) -> NodalKernels:
        """Return the kernel at each node of a space that is broken where they jump."""
        if self.kinds == 1:
            [law] = self.laws
            return NodalKernels((law._replace(alphas=self._alphas(0)).kernel(decay),))
        numbers = node_means(space, self._numbers).round()
        exponents = node_means(space, self._exponents).round(_DIGITS)
        members, shares, interpolated = [], [], False
        for number, (law, known) in enumerate(zip(self.laws, self._known, strict=True)):
            here = numbers == number
            if len(known) <= most_points():  # a mean of limits may lie between two of them
                exponents[here] = known[abs(known[:, None] - exponents[here]).argmin(axis=0)]
            points, own = interpolation(known, exponents[here])
            members += [law._replace(alphas=law.alphas or (a,)).kernel(decay) for a in points]
            shares.append(np.zeros((len(points), space.size)))
            shares[-1][:, here], interpolated = own, interpolated or len(points) < len(known)
        return NodalKernels(tuple(members), np.vstack(shares), exponents if interpolated else None)

    def description(self) -> Any:
        """Return α for a run's summary: as it was given if it is uniform, and else its range."""
        if self.kinds == 1:
            alphas = self._alphas(0)
            return alphas if len(alphas) > 1 else alphas[0]
        every = [alpha for number in range(len(self.laws)) for alpha in self._alphas(number)]
        return {"least": min(every), "greatest": max(every)}

    def digest(self) -> list[float]:
        """Return a fingerprint of waits that are not plain, which no partition changes."""
        numbers = cell_numbers(self._problem.domain.mesh)
        laws = [np.concatenate([law.alphas, law.weights, [law.tempering]]) for law in self.laws]
        of_law = np.array([digest(law[None], 1.0)[0] for law in laws])
        values = (self._exponents + of_law[self._numbers.astype(int)])[: len(numbers)]
        return total(self._comm, digest(values.sum(axis=1), 1 + scatter(numbers))).tolist()

    def _alphas(self, number: int) -> tuple[float, ...]:
        return self.laws[number].alphas or tuple(self._known[number].tolist())

    def _read_cells(self, plain: Elements) -> None:
        problem, shape = self._problem, plain.V.dofmap.list.shape
        alphas = self._by_cell("alpha", problem.alpha)
        weights = self._by_cell("weights", problem.weights, default=None)
        rates = self._by_cell("tempering", problem.tempering, default=0.0)
        self._numbers, self._exponents = np.zeros((2, *shape))
        for key, alpha, cells in alphas:
            if callable(alpha):
                self._exponents[cells] = self._formula(key, alpha, plain, cells)
        for (key, alpha, a), (_, weight, b), (_, rate, c) in product(alphas, weights, rates):
            if not anywhere(self._comm, (cells := a & b & c).any()):
                continue
            law = _law(alpha, weight, rate, f" of {key}" * (key != "alpha"))
            if law.alphas:
                pairs = zip(law.alphas, law.weights, strict=True)
                self._exponents[cells] = min(exponent for exponent, w in pairs if w)
            law = law if len(law.alphas) > 1 else law._replace(alphas=())
            self.laws += [law] * (law not in self.laws)
            self._numbers[cells] = self.laws.index(law)
        self._known = [self._distinct(self._numbers == n) for n in range(len(self.laws))]
        self.limits = [2 * self._numbers, self._exponents / _SAME]

    def _by_cell(self, key: str, given: Any, **default: Any) -> list[tuple[str, Any, np.ndarray]]:
        """Return the key, the value and the mask of the cells, for each entry of a table."""
        entries = default | dict(given) if isinstance(given, Mapping) else {"default": given}
        numbers = region_numbers(self._problem.domain, key, list(entries))
        keys = [f"{key}.{name}" if isinstance(given, Mapping) else key for name in entries]
        return [(keys[i], value, numbers == i) for i, value in enumerate(entries.values())]

    def _formula(self, key: str, given: Any, plain: Elements, cells: np.ndarray) -> np.ndarray:
        """Return the limits of a formula for α in these cells."""
        field, mesh = Field(key, given, self._problem.domain, plain.degree), plain.mesh
        if field.varies:
            raise InputError(key, "may depend on x, but not on t")
        self.fields.append(field)
        values = limits_of(field, plain, 0.0)[cells]
        with shared_errors(self._comm):
            faults = np.nan_to_num(np.maximum(_SAME - values, values - 1 - _SAME), nan=np.inf)
            if faults.max(initial=0) > 0:
                cell, node = np.unravel_index(faults.argmax(), faults.shape)
                x = compute_midpoints(
                    mesh, plain.dim, np.flatnonzero(cells)[[cell]].astype(np.int32)
                )
                place = f"in the cell at {describe_point(x[0, : mesh.geometry.dim])}"
                found = f"{round(values[cell, node], 6) + 0:.4g}"
                raise InputError(key, f"must satisfy 0 < alpha <= 1, but is {found} {place}")
        return values.clip(max=1).round(_DIGITS)

    def _distinct(self, mask: np.ndarray) -> np.ndarray:
        own = np.unique(self._exponents[mask])
        some = np.concatenate(self._comm.allgather(own[: most_points() + 1]))
        return np.union1d(some, extremes(self._comm, own))


def _law(alpha: Any, weights: Any, tempering: float, where: str) -> Law:
    alphas = () if callable(alpha) else alpha if isinstance(alpha, tuple) else (alpha,)
    return Law(alphas, matching(weights, alpha, where), tempering)
