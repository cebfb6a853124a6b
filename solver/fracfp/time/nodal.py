"""Kernels that differ from node to node, as combinations of a few.

Each node has a share in each member. Where the waiting times are the same throughout a region, that
share is 1 for one member and 0 for the others. Where α varies smoothly, the members lie at
Chebyshev points in α, and the shares are the Lagrange polynomials at the node's α.

A step's weights are about τ^α, and so span many decades over a range of α. They are divided by that
factor before they are interpolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, gamma
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from fracfp.time.kernel import Kernel
from fracfp.time.mixture import Mixture

# A range Δ of α gets the first number of points, plus the second times Δ. That interpolates
# (t / τ)^α to 1e-9 over five decades.
_POINTS = 7, 15


@dataclass(frozen=True, eq=False)
class NodalKernels:
    """The kernel of each of this rank's nodes. The `members` are the same on every rank.

    Attributes:
        shares: A row for each member and a column for each node, or None if all nodes are alike.
        exponents: The α of each node, if any shares are those of an interpolation.
    """

    members: tuple[Kernel, ...]
    shares: np.ndarray | None = None
    exponents: np.ndarray | None = None

    @property
    def varies(self) -> bool:
        return self.shares is not None

    @cached_property
    def slowest(self) -> Kernel:
        """The member with the least exponent, for which the steps are graded."""
        return min(self.members, key=lambda kernel: (kernel.exponent, kernel.first_exponent))

    @cached_property
    def groups(self) -> list["NodalKernels"]:
        """The members, split into those whose sums of exponentials have the same rates.

        One history serves a whole group, and the results of all the groups add up.
        """
        rates = [(kernel.shift, kernel.spacing) for kernel in self.members]
        if self.shares is None or len(set(rates)) == 1:
            return [self]
        chosen = ([i for i, own in enumerate(rates) if own == key] for key in dict.fromkeys(rates))
        return [
            replace(self, members=tuple(self.members[i] for i in some), shares=self.shares[some])
            for some in chosen
        ]

    def factors(self, tau: float, death_rate: Any = 0.0) -> np.ndarray:
        """Return each member's factor at each node, for the weights of a step of this length."""
        assert self.shares is not None
        if self.exponents is None:
            return self.shares
        # Tempering and deaths cut the memory short, and so take the place of τ if they are quicker.
        alphas, shifts = np.array([(k.exponent, k.shift) for k in self.members]).T[..., None]
        log_rates = np.log(1 / tau + shifts + death_rate)
        return self.shares * np.exp((alphas - self.exponents) * log_rates)

    def own_weight(self, tau: float, constant: bool) -> Any:
        """As for a `Kernel`. The result is a nodal vector if the kernel varies."""
        weights = [kernel.own_weight(tau, constant) for kernel in self.members]
        return weights @ self.factors(tau) if self.varies else weights[0]

    def tails(self) -> np.ndarray:
        """Return the rows a and c such that each member tends to c t^(a−1) as t → ∞."""
        return np.array([_tail(kernel) for kernel in self.members]).T


def interpolation(known: np.ndarray, alphas: np.ndarray) -> tuple[Sequence[float], np.ndarray]:
    """Choose points in α, and return them with their shares in each of the `alphas`.

    `known` holds the distinct values of α on all ranks in order, or enough of them to exceed
    `most_points`, with the least and the greatest. If they are few, they serve as the points.
    """
    low, width = known[0], known[-1] - known[0]
    if len(known) <= (count := ceil(_POINTS[0] + _POINTS[1] * width)):
        return known.tolist(), 1.0 * np.equal.outer(known, alphas)
    x, at_nodes = chebpts1(count), chebvander(2 * (alphas - low) / width - 1, count - 1)
    shares = np.linalg.solve(chebvander(x, count - 1).T, at_nodes.T)
    return (low + width * (1 + x) / 2).tolist(), shares


def most_points() -> int:
    return sum(_POINTS)


def _tail(kernel: Kernel) -> tuple[float, float]:
    if kernel.limit:
        return 1.0, kernel.limit
    terms = zip(kernel.alphas, kernel.weights, strict=True) if isinstance(kernel, Mixture) else ()
    weight = sum(w for alpha, w in terms if alpha == kernel.exponent) or 1
    return kernel.exponent, 1 / (weight * gamma(kernel.exponent))
