"""One species' part of a coupled step in the Caputo form, as `species_step.py` describes it.

The terms of `caputo.py` keep its past. All methods are collective.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fracfp.base.algebra import Load, Operator
from fracfp.linear.coordinates import Coordinates
from fracfp.scheme.caputo import Loads, Transport
from fracfp.scheme.displacement import CaputoDisplacement
from fracfp.scheme.species_step import Commit, Residual, SpeciesStep
from fracfp.scheme.terms import ExtraTerm
from fracfp.space.discretisation import Discretisation
from fracfp.space.kinetics import DEATHS, Linearised, Rates


class CaputoStep(SpeciesStep):
    """If α varies, b is the largest weight of any kernel, and each row has a fraction of that."""

    def __init__(self, system: Discretisation, number: int) -> None:
        super().__init__(system, number)
        self._transport = Transport(system)
        self._displacements = [CaputoDisplacement(system, axis) for axis in system.data.axes]
        self._known: list[ExtraTerm] = [*([Loads(system)] if system.loads else []), self._transport]
        self.terms = [*self._known, *self._displacements]
        self._work = system.mass.like() if self._displacements else None

    @property
    def history_vectors(self) -> int:
        return self._transport.most_held

    def begin(self, t0: float, t1: float, constant: bool, U: np.ndarray) -> None:
        super().begin(t0, t1, constant, U)
        self.t, self.fraction, self.length = self.data.end, 1, self._interval.weight
        if self.system.kernels.varies:
            self._weights = self._transport.packing.weight(t1 - t0, constant) / self.length
            self.row_weights = self._weights[: len(U)]

    def add_past(self, at_start: Callable[[], tuple[np.ndarray, list[Rates]]]) -> None:
        if self._transport.holds_G(self._interval) and not self._interval.constant:
            (solution, rates), flux = at_start(), self.system.nonlinear
            N = flux.load(self.t, solution, self.U) if flux else Load([], [])
            self.data = self.data._replace(N=N + self._loss(rates[self.number]))
        for term in self._known:
            self.data = term.add_to(self.data, self._interval, self.U)

    def finish(
        self, state: Residual, W: np.ndarray, coordinates: Coordinates
    ) -> tuple[list[float], list[Commit]]:
        interval = self._interval
        data = self.data._replace(N=1 / self.length * state.N + self._loss(state.rates))
        found = [(term, term.solve(data, interval, state.q, coordinates)) for term in self._known]
        if self._work:
            G = self._frozen_G()
            if DEATHS in state.rates:
                G += self.system.M.scaled(state.rates[DEATHS].values, self._work)
            data = data._replace(G=G)
            found += [
                (d, d.solve(data, interval, state.q, coordinates)) for d in self._displacements
            ]
        moved = np.concatenate([increment.flows for _, increment in found]).tolist()
        return moved, [partial(term.accept, increment, interval) for term, increment in found]

    def _integrals(self, W: np.ndarray, rates: Rates) -> list[tuple[Operator, Linearised]]:
        return [(self.data.G, Linearised(self.length * (self.U + W), {self.number: self.length}))]

    def _weighted(self, load: Load) -> Load:
        packing = self._transport.packing
        return load if self.row_weights is None else packing.scaled(load, self._weights)
