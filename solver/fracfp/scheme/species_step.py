"""One species' part of a coupled step: its residual, and the derivatives of that.

Let k be the species' net loss by its source, its decay and the reactions (`space/kinetics.py`), and
let q be the integral of Du over the step. In both forms of the equation, the step requires

    M (W + a k / θ) + G q + N = f,

where N holds the diffusion and drift that depend on u (`space/nonlinear.py`).

- The Fokker–Planck form reads k and N in the middle of the step, at Ū = U + W/2, and has a = τ. Its
  q depends on the rate at which waiting walkers die (`time/survival.py`).
- The Caputo form reads them at the end. With the step's weight b, it has a = b and q = b (U + W).
  The past enters through f (`caputo_step.py`).

A constant step reads them at U + W in both forms. All methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fracfp.base.algebra import Load, Operator
from fracfp.base.parallel import largest
from fracfp.linear.balance import REMOVED
from fracfp.linear.blocks import Block
from fracfp.linear.coordinates import Coordinates
from fracfp.scheme.base import Saved
from fracfp.scheme.displacement import ReactingDisplacement
from fracfp.scheme.terms import Interval
from fracfp.space.discretisation import Discretisation
from fracfp.space.kinetics import DEATHS, Linearised, Rates
from fracfp.time.grids import JUST_AFTER_ZERO
from fracfp.time.survival import SurvivalHistory, Surviving

_MOST_RHO = 1e20  # far beyond what round-off lets a step resolve; only a blow-up gets there

type Commit = Callable[[], None]


@dataclass
class Residual:
    """The state of one species' step for some increment W.

    Attributes:
        load: The residual f − M (W + a k / θ) − G q − N, with the origin of each term.
        through_q: Each operator that acts on an integral of D, such as G on q, with that integral
            and its derivatives by each species' W.
        N: As above.
    """

    U: np.ndarray
    W: np.ndarray
    rates: Rates
    q: np.ndarray
    load: Load
    through_q: list[tuple[Operator, Linearised]]
    N: Load


def loss_slopes(system: Discretisation, rates: Rates) -> dict[int, np.ndarray]:
    """Return the derivative of k / θ by each species on which it depends."""
    slopes: dict[int, np.ndarray] = {}
    for name, loss in rates.items():
        for j, slope in loss.by.items() if name != DEATHS else ():
            slopes[j] = slopes.get(j, 0) + (slope if name == REMOVED else slope / system.capacity)
    return slopes


class SpeciesStep(ABC):
    """The steps of the species with this `number`. `begin` sets the step that all else refers to.

    Attributes:
        terms: All that keeps a past.
        t, fraction: The step reads k and N at the time t, and at U + fraction × W.
        length: The factor a.
        row_weights: If the rows have different weights, the factor of each on all but f and M W.
    """

    terms: list[Saved]
    t: float
    fraction: float
    length: float
    row_weights: np.ndarray | None = None

    def __init__(self, system: Discretisation, number: int) -> None:
        self.system, self.number = system, number

    def begin(self, t0: float, t1: float, constant: bool, U: np.ndarray) -> None:
        weight = max(k.own_weight(t1 - t0, constant) for k in self.system.kernels.members)
        self._interval = Interval(t0, t1, constant, weight)
        self.data, self.U = self.system.step(t0, t1), U

    def add_past(self, at_start: Callable[[], tuple[np.ndarray, list[Rates]]]) -> None:  # noqa: B027
        """Add the past to f. `at_start` gives all the species and their rates for W = 0."""

    def residual(self, W: np.ndarray, solution: np.ndarray, rates: Rates) -> Residual:
        """`solution` holds U + fraction × W for each species, and `rates` this one's there."""
        (G, q), *others = through_q = self._integrals(W, rates)
        flux = self.system.nonlinear
        N = flux.load(self.t, solution, q.values) if flux else Load([], [])
        terms = self.length * self._loss(rates) + N
        for operator, integral in ((G, q), *others):
            terms += operator * integral.values
        load = self.data.f - self.system.M * W - self._weighted(terms)
        return Residual(self.U, W, rates, q.values, load, through_q, N)

    def jacobian(self, state: Residual) -> list[Block]:
        """Return minus the derivative of the latest residual by each species' W."""
        system, i, blocks = self.system, self.number, []
        # The terms may have different mass matrices, or different weights.
        if apart := system.data.capacity or self.row_weights is not None:
            blocks += [
                Block(i, j, system.mass_of(name), x) for name, j, x in self._slopes(state.rates)
            ]
        else:
            blocks += [Block(i, j, system.M, x) for j, x in self.nodal_slopes(state.rates).items()]
        for operator, integral in state.through_q:
            blocks += [Block(i, j, operator, slope) for j, slope in integral.by.items()]
        if system.nonlinear:
            frozen = system.nonlinear.frozen()
            blocks += [Block(i, j, frozen, slope) for j, slope in state.through_q[0][1].by.items()]
            blocks += [
                Block(i, j, A, self.fraction) for j, A in system.nonlinear.derivatives().items()
            ]
        blocks = [block._replace(row_scale=self.row_weights) for block in blocks]
        return [Block(i, i, system.M, 1.0), *blocks] if apart else blocks

    def nodal_slopes(self, rates: Rates) -> dict[int, np.ndarray]:
        """Return the derivative of W + a k / θ by each species' W."""
        slopes = {self.number: np.ones(len(self.U))}
        length = self.length * (1 if self.row_weights is None else self.row_weights)
        for j, slope in loss_slopes(self.system, rates).items():
            slopes[j] = slopes.get(j, 0) + length * self.fraction * slope
        return slopes

    def column_weights(self, state: Residual) -> np.ndarray:
        """Return the derivative of q by W at each node, as a fraction of its largest value."""
        by_W = abs(state.through_q[0][1].by[self.number]) + np.zeros(len(self.U))
        by_W /= float(largest(self.system.comm, by_W.max(initial=0)))
        return np.where(by_W > 0, by_W, 1)

    def response(self, state: Residual, j: int, change: np.ndarray) -> Load:
        """Return how the residual falls, by origin, if the W of species j changes so.

        A κ or a force of u counts as it was when it was last assembled.
        """
        load, rates = self.system.M * change if j == self.number else Load([], []), state.rates
        (G, q), *others = state.through_q
        G += self.system.nonlinear.latest if self.system.nonlinear else Operator([])
        for operator, integral in ((G, q), *others):
            if j in integral.by:
                load += operator * (integral.by[j] * change)
        for name, _, slope in (term for term in self._slopes(rates) if term[1] == j):
            load += self.system.mass_of(name) * (slope * change)
        return load

    def _slopes(self, rates: Rates) -> list[tuple[str, int, np.ndarray]]:
        """Return each origin's derivative of a k by the W of each species."""
        terms = ((name, k) for name, k in rates.items() if name != DEATHS)
        factor = self.length * self.fraction
        return [(name, j, factor * slope) for name, k in terms for j, slope in k.by.items()]

    @abstractmethod
    def finish(
        self, state: Residual, W: np.ndarray, coordinates: Coordinates
    ) -> tuple[list[float], list[Commit]]:
        """Return the displacements of a solved step, and the calls that add it to the past.

        W is the increment after the mass correction.
        """

    @property
    @abstractmethod
    def history_vectors(self) -> int:
        """The largest number of vectors that its history has held at once."""

    @abstractmethod
    def _integrals(self, W: np.ndarray, rates: Rates) -> list[tuple[Operator, Linearised]]:
        """Return `through_q`, in which G and q come first."""

    def _weighted(self, load: Load) -> Load:
        """Apply the `row_weights`."""
        return load

    def _loss(self, rates: Rates) -> Load:
        """Return M k / θ."""
        mass_of = self.system.mass_of
        return Load([], [(1.0, mass_of(n), k.values) for n, k in rates.items() if n != DEATHS])

    def _frozen_G(self) -> Operator:
        """Return G with the terms of u, as if their coefficients were given."""
        return (
            self.data.G + self.system.nonlinear.frozen() if self.system.nonlinear else self.data.G
        )


class FokkerPlanckStep(SpeciesStep):
    """Each bath has a history too, with the same deaths, so that u = g is at rest."""

    def __init__(self, system: Discretisation, number: int, U0: np.ndarray) -> None:
        super().__init__(system, number)
        data, self._history = system.data, SurvivalHistory(system.kernels, U0)
        self._baths = {
            wall: Surviving(system.kernels, wall.outside_values(JUST_AFTER_ZERO))
            for wall in data.baths
        }
        self._displacements = [ReactingDisplacement(system, axis) for axis in data.axes]
        self.terms = [self._history, *self._baths.values(), *self._displacements]

    @property
    def history_vectors(self) -> int:
        return self._history.most_held

    def begin(self, t0: float, t1: float, constant: bool, U: np.ndarray) -> None:
        super().begin(t0, t1, constant, U)
        self.t, self.fraction, self.length = (t0 + t1) / 2, 1 if constant else 0.5, t1 - t0
        self._changes = {
            wall: wall.outside_values(self.data.end) - g.vector for wall, g in self._baths.items()
        }

    def finish(
        self, state: Residual, W: np.ndarray, coordinates: Coordinates
    ) -> tuple[list[float], list[Commit]]:
        rho = self._rho(state.rates).values
        most = float(largest(self.system.comm, rho.max(initial=0)))
        step = *self._interval[:3], rho
        commits: list[Commit] = [partial(self._history.append, *step, self.U, W, most)]
        commits += [
            partial(g.advance, *step, self._changes[w], most) for w, g in self._baths.items()
        ]
        moved = []
        for term in self._displacements:
            amount, change = term.solve(self._frozen_G(), self._interval, rho, state.q)
            moved.append(amount)
            commits += [] if change is None else [partial(term.advance, *step, change, most)]
        return moved, commits

    def forget(self, U: np.ndarray) -> None:
        """Let all the walkers begin a new wait."""
        self._history.restart(U)
        for g in self._baths.values():
            g.history.restart(g.vector)

    def _integrals(self, W: np.ndarray, rates: Rates) -> list[tuple[Operator, Linearised]]:
        rho = self._rho(rates)
        step = *self._interval[:3], rho.values
        own = self._history.integral(*step, self.U, W)
        by = {j: own.by_rho * slope for j, slope in rho.by.items()}
        by[self.number] = by.get(self.number, 0) + own.by_W
        found = [(self.data.G, Linearised(own.q, by))]
        for wall, g in self._baths.items():
            outside = g.history.integral(*step, g.vector, self._changes[wall])
            by = {j: outside.by_rho * slope for j, slope in rho.by.items()}
            found.append((-1 * wall.intake(self.data.rule), Linearised(outside.q, by)))
        return found

    def _rho(self, rates: Rates) -> Linearised:
        """Return τ × the death rate. A negative rate adds walkers, who begin a new wait."""
        if DEATHS not in rates:
            return Linearised(np.zeros(len(self.U)), {})
        deaths, tau = rates[DEATHS], self.length
        factor = self.fraction * tau * (deaths.values >= 0)
        rho = np.fmin(np.fmax(tau * deaths.values, 0), _MOST_RHO)
        return Linearised(rho, {j: factor * slope for j, slope in deaths.by.items()})
