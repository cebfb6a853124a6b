"""The memory of walkers that may die while they wait, at a rate r that differs from node to node.

A walker that dies never makes its jump. So Du is replaced by (Sokolov, Schmidt and Sagués, Phys.
Rev. E 73, 2006)

    w(t) = ∫ K(t − s) exp(−∫ₛᵗ r) (du + r u ds),

which is Du where r = 0. With the kernel as a sum of exponentials Σ cₖ e^(−sₖ t), this is
w = Σ cₖ yₖ, for modes that obey

    yₖ′ = u′ + r u − (sₖ + r) yₖ,      yₖ(0) = u(0).

Over a step of length τ, u is linear or constant, and r is constant. So the modes advance in closed
form, and every weight is a function of the one number ρ = rτ. To save evaluating these functions at
every node, they are interpolated in log(1 + ρ).

The stored modes are those of `exponentials.py`, and a few more for the fast rates, which cannot be
dropped here. Those have forgotten all but the last step, so s y(s) is a smooth function of 1/s, and
its values at Chebyshev points give all of them.

The modes do not depend on the cₖ. So kernels that differ from node to node share one set of modes,
as long as their rates are the same (see `nodal.py`).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from math import ceil, log
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from fracfp.base.rows import recombine, scale_and_add
from fracfp.time.exponentials import DEAD, STILL, StoredRates
from fracfp.time.history import restore_all, save_all
from fracfp.time.kernel import Kernel, PowerLaw, mean_decay, ramp_decay
from fracfp.time.nodal import NodalKernels

_FAST = (1 + chebpts1(6)) / 2  # the fast modes' 1/s, as fractions of that of the slowest fast rate
_CLEARANCE = 4  # the fast rates exceed every death rate this many times, which keeps s y(s) smooth
_INSTANT = log(1e10)  # a rate acts at once if its log exceeds those of 1/τ and r by this
_FASTEST = log(1e300)
_ROUNDING = 8  # the ends of a sum of exponentials are multiples of this, so that it can be cached

_PANEL = 1.0  # the widest range of log(1 + ρ) that one polynomial covers
_NARROWEST = 2e-6  # the least such range, over which a derivative still has six digits
# On a panel of width h, the error falls by about h / this with each degree; it must reach 1e-10.
_ANALYTIC, _ACCURACY = 5.0, log(1e-10)


class Integral(NamedTuple):
    """The integral q of w over a step, and its derivatives by the increment W and by ρ."""

    q: np.ndarray
    by_W: np.ndarray
    by_rho: np.ndarray


class SurvivalHistory:
    """Holds the modes of one solution. Nothing here is collective.

    A step from t0 to t1 takes the nodal values from U to U + W: linearly, or at once if it is
    `constant`. `rho` is the death rate times the step's length, and must not be negative.
    """

    def __init__(self, kernels: NodalKernels, U0: np.ndarray) -> None:
        self._groups = [_Modes(group, U0) for group in kernels.groups]

    @property
    def most_held(self) -> int:
        return sum(group.most_held for group in self._groups)

    def restart(self, U: np.ndarray) -> None:
        """Forget the past, and take U as the initial values."""
        for group in self._groups:
            group.restart(U)

    def integral(
        self, t0: float, t1: float, constant: bool, rho: np.ndarray, U: np.ndarray, W: np.ndarray
    ) -> Integral:
        """Integrate w over a step, and change nothing."""
        first, *others = (group.integral(t0, t1, constant, rho, U, W) for group in self._groups)
        return Integral(*sum(others, first))

    def append(
        self,
        t0: float,
        t1: float,
        constant: bool,
        rho: np.ndarray,
        U: np.ndarray,
        W: np.ndarray,
        most: float,
    ) -> None:
        """Advance the modes over a step. `most` is the largest ρ on any rank."""
        for group in self._groups:
            group.append(t0, t1, constant, rho, U, W, most)

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers, vectors = save_all(self._groups)
        return {"groups": numbers}, vectors

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        """Take the numbers from `save`, and return the vectors for the caller to fill."""
        return restore_all(self._groups, numbers["groups"])


class _Modes:
    """The part of a `SurvivalHistory` for kernels that have the same rates."""

    def __init__(self, kernels: NodalKernels, U0: np.ndarray) -> None:
        self._kernels, self.most_held = kernels, 1
        self._memoryless = kernels.members == (PowerLaw(1),) and not kernels.varies  # then w = u
        self.restart(U0)

    def restart(self, U: np.ndarray) -> None:
        self._window, self._rows = _Window(self._kernels.members, None), U[None].copy()

    def integral(
        self, t0: float, t1: float, constant: bool, rho: np.ndarray, U: np.ndarray, W: np.ndarray
    ) -> np.ndarray:
        """Return the entries of an `Integral` as rows."""
        tau, theta, kernels = t1 - t0, 1 if constant else 0.5, self._kernels
        if self._memoryless:
            return np.array([tau * (U + theta * W), np.full(len(U), tau * theta), 0 * U])
        s, c, modes, instant = self._window.rule(tau, t1, float(rho.max(initial=0)))
        factors = kernels.factors(tau, rho / tau if rho.any() else 0.0) if kernels.varies else None

        def weights(rho: np.ndarray) -> np.ndarray:
            """Return, for each kernel, those of the stored modes, and then those of U and W."""
            r = rho[:, None]
            z = np.maximum(s * tau + r, np.finfo(float).tiny)
            mean, ramp = mean_decay(z), ramp_decay(z)
            of_U = r * (tau * ramp @ c + instant)
            if constant:
                of_W = tau * mean @ c + instant + of_U
            else:
                of_W = tau * (ramp + r / z * (0.5 - ramp)) @ c + instant * (1 + r / 2)
            # Before the first step every mode equals U⁰, however fast it is.
            of_modes = (tau * mean @ modes).reshape(*of_U.shape, -1)
            of_modes += instant[:, None] * (not self._window.stored)
            return np.dstack([of_modes, of_U, of_W]).reshape(len(rho), -1)

        q, by_W, by_rho = result = np.empty((3, len(U)))
        for nodes, table, powers, stretch in _interpolated(weights, rho):
            # These are the coefficients of each node's own polynomial, and then of its derivative.
            table = table.reshape(-1, self._count + 2)
            terms = table[:, :-2] @ self._rows[: self._count, nodes]
            terms += table[:, -2:] @ np.array([U[nodes], W[nodes]])
            of_W = table[:, -1].reshape(len(powers), -1)
            if factors is None:
                by_W[nodes] = of_W[:, 0] @ powers
            else:
                terms = np.einsum("kmn,mn->kn", terms.reshape(*of_W.shape, -1), factors[:, nodes])
                by_W[nodes] = np.einsum("kn,kn->n", powers, of_W @ factors[:, nodes])
            q[nodes] = np.einsum("kn,kn->n", powers, terms)
            terms *= stretch * np.arange(len(terms))[:, None]
            by_rho[nodes] = np.einsum("kn,kn->n", powers[:-1], terms[1:]) / (1 + rho[nodes])
        return result

    def append(
        self,
        t0: float,
        t1: float,
        constant: bool,
        rho: np.ndarray,
        U: np.ndarray,
        W: np.ndarray,
        most: float,
    ) -> None:
        if self._memoryless:
            return
        tau, kernel = t1 - t0, self._window.kernel
        lag = tau / max(1, _CLEARANCE * max(most, kernel.shift * tau) / DEAD)
        self._move(_window(self._kernels.members, StoredRates.covering(kernel, t1, lag)))
        s, rows = self._window.rates * tau, self._rows[: self._count]

        def weights(rho: np.ndarray) -> np.ndarray:
            """Return those of U in each mode, and then those of W."""
            z = s + rho[:, None]
            of_U = rho[:, None] * mean_decay(z)
            of_W = np.exp(-z) + of_U if constant else mean_decay(z) + rho[:, None] * ramp_decay(z)
            return np.hstack([of_U, of_W])

        decay = np.exp(-s) * (s < 2 * DEAD)  # smaller factors would make slow subnormal numbers
        if most > 0:
            rows *= np.exp(-rho) * (rho < 2 * DEAD)
        for nodes, table, powers, _ in _interpolated(weights, rho):
            own, gains = rows[:, nodes], np.vstack(np.hsplit(table, 2)).T
            scale_and_add(own, decay, gains, np.vstack([powers * U[nodes], powers * W[nodes]]))
            if not isinstance(nodes, slice):  # an array of indices has made a copy
                rows[:, nodes] = own

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        stored = self._window.stored
        numbers = {"window": stored and [stored.slow, stored.fast], "most_held": self.most_held}
        return numbers, list(self._rows[: self._count])

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        kernel, self.most_held = self._window.kernel, numbers["most_held"]
        self._window = _window(
            self._kernels.members, numbers["window"] and StoredRates(kernel, *numbers["window"])
        )
        self._rows = np.empty((self._count, self._rows.shape[1]))
        return list(self._rows)

    @property
    def _count(self) -> int:
        return len(self._window.rates)

    def _move(self, window: "_Window") -> None:
        """Store the modes at the rates of another window.

        Its fast modes are left at zero, since the coming step erases them.
        """
        if window == self._window:
            return
        assert window.stored
        matrix = np.pad(self._window.modes_at(window.stored.unshifted), [(0, len(_FAST)), (0, 0)])
        if len(matrix) > len(self._rows):
            self._rows = np.pad(
                self._rows, [(0, len(matrix) + _ROUNDING - len(self._rows)), (0, 0)]
            )
        recombine(self._rows, matrix)
        self._window, self.most_held = window, max(self.most_held, len(matrix))


class Surviving:
    """A nodal `vector` with its `history`, for a quantity other than u that shares u's deaths."""

    def __init__(self, kernels: NodalKernels, vector: np.ndarray) -> None:
        self.vector, self.history = vector, SurvivalHistory(kernels, vector)

    def advance(
        self, t0: float, t1: float, constant: bool, rho: np.ndarray, change: np.ndarray, most: float
    ) -> None:
        self.history.append(t0, t1, constant, rho, self.vector, change, most)
        self.vector = self.vector + change

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers, vectors = self.history.save()
        return numbers, [self.vector, *vectors]

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self.vector = np.empty_like(self.vector)
        return [self.vector, *self.history.restore(numbers)]


@dataclass(frozen=True)
class _Window:
    """The rates whose modes are stored: the `stored` ones, and then the fast ones.

    Before the first step there are none of either, and one vector stands for every mode.
    """

    members: tuple[Kernel, ...]
    stored: StoredRates | None

    @property
    def kernel(self) -> Kernel:
        """One of the kernels, which all have its rates."""
        return self.members[0]

    @cached_property
    def rates(self) -> np.ndarray:
        if not self.stored:
            return np.zeros(1)
        return np.append(self.stored.rates, (self.kernel.shift + self._first_fast) / _FAST)

    def modes_at(self, rates: np.ndarray) -> np.ndarray:
        """Return the matrix from the stored modes to those at these rates, before their shift.

        With a shift, a last row gives the mode of K(∞).
        """
        shift = self.kernel.shift
        if not self.stored:
            return np.ones((len(rates) + bool(shift), 1))
        matrix = np.pad(self.stored.modes_at(rates), [(0, 0), (0, len(_FAST))])
        fast = np.flatnonzero(rates > self._first_fast * np.exp(-self.kernel.spacing / 2))
        x = (shift + self._first_fast) / (shift + rates[fast, None])
        lagrange = np.vander(x[:, 0], len(_FAST)) @ np.linalg.inv(np.vander(_FAST))
        matrix[fast, -len(_FAST) :] = x * lagrange / _FAST
        return matrix

    def rule(
        self, tau: float, t: float, rho: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the sum of exponentials for a step that ends at t, and has at most this ρ.

        These are the rates sₖ, their weights cₖ, the matrix from the stored modes to cₖ yₖ, and
        the integral of the kernel's part that is faster still. The last three have columns for each
        kernel in turn.
        """
        unit = _ROUNDING * self.kernel.spacing
        brief = tau / max(1, rho, self.kernel.shift * tau)  # the shortest time that matters
        fastest = min(_INSTANT - log(brief), _FASTEST)
        ends = ceil((log(STILL) - log(t)) / unit) - 1, ceil(fastest / unit)
        s, c, terms = _rule(self, *(_ROUNDING * end for end in ends))
        whole = np.array([kernel.own_weight(brief, True) for kernel in self.members])
        return s, c, terms, whole - brief * mean_decay(s * brief) @ c

    @property
    def _first_fast(self) -> float:
        assert self.stored
        return float(np.exp(self.kernel.spacing * (self.stored.fast + 1)))


_window = lru_cache(maxsize=32)(_Window)  # which keeps their cached properties


@lru_cache(maxsize=32)
def _rule(window: _Window, first: int, last: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kernel = window.kernel
    s = np.exp(kernel.spacing * np.arange(first, last + 1))
    c = np.column_stack([member.exponentials(s, kernel.spacing) for member in window.members])
    modes = window.modes_at(s := np.append(0.0, s))
    if kernel.shift:
        s, c = np.append(kernel.shift + s, 0), np.vstack([c, [k.limit for k in window.members]])
    return s, c, (c[:, :, None] * modes[:, None]).reshape(len(s), -1)


def _interpolated(
    weights: Callable[[np.ndarray], np.ndarray], rho: np.ndarray
) -> Iterator[tuple[np.ndarray | slice, np.ndarray, np.ndarray, float]]:
    """Interpolate some functions of ρ by polynomials, on equal panels in ξ = log(1 + ρ).

    `weights` returns a column for each function. For each panel, this yields its nodes,
    the coefficients of xᵏ in each function, the powers xᵏ at the nodes, and dx/dξ. Here x is the
    place within the panel, from −1 to 1.
    """
    if not len(rho):
        return
    xi = np.log1p(rho)
    low, span = xi.min(), max(np.ptp(xi), _NARROWEST)
    count = ceil(span / _PANEL)
    width, place = span / count, (xi - low) * (count / span)
    points, to_coefficients = _chebyshev(ceil(_ACCURACY / log(width / _ANALYTIC)))
    panels = np.minimum(place.astype(int), count - 1)
    occupied = np.unique(panels) if count > 1 else np.zeros(1, dtype=int)
    at_points = weights(np.expm1(low + width * (occupied[:, None] + points)).ravel())
    tables = to_coefficients @ at_points.reshape(len(occupied), len(points), -1)
    for panel, table in zip(occupied, tables, strict=True):
        nodes = np.flatnonzero(panels == panel) if count > 1 else slice(None)
        x = 2 * (place[nodes] - panel) - 1
        powers = np.ones((len(points), len(x)))
        for k in range(1, len(points)):
            np.multiply(powers[k - 1], x, out=powers[k])
        yield nodes, table, powers, 2 / width


@cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev points in (0, 1), and the matrix from values there to coefficients of xᵏ."""
    x = chebpts1(count)
    return (1 + x) / 2, np.linalg.inv(np.vander(x, increasing=True))
