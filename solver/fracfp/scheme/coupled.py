"""The step for several species, or for coefficients that depend on u.

`species_step.py` states each species' equation, and `newton.py` solves them together. The vectors
are always nodal, with one species after another.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from fracfp.base.parallel import total
from fracfp.linear.coordinates import Increment
from fracfp.reduced.manager import BasisManager
from fracfp.scheme.base import BaseScheme, Step
from fracfp.scheme.caputo_step import CaputoStep
from fracfp.scheme.conservation import ConservationCheck
from fracfp.scheme.newton import Newton
from fracfp.scheme.rates import FlowRates
from fracfp.scheme.species_step import FokkerPlanckStep, Residual, SpeciesStep
from fracfp.space.kinetics import Rates
from fracfp.space.system import System

_MOST_CORRECTION = 1e-2  # a larger relative correction means that its own system is nearly singular


class CoupledScheme(BaseScheme):
    """A `BaseScheme` whose steps Newton's method solves.

    Attributes:
        steps: The part of each species.
        states: Their states at the end of the step that was solved last, which may have been
            rejected.
    """

    may_fail = True

    def __init__(
        self,
        system: System,
        manager: BasisManager,
        newton: Newton,
        U0: np.ndarray,
        with_rates: bool,
    ) -> None:
        species = system.species
        flows = sum(len(part.flows) for part in species)
        super().__init__(manager, U0, flows, system.exponent, with_rates)
        self.system, self.newton = system, newton
        self.steps: list[SpeciesStep] = [
            CaputoStep(part, i) if part.data.caputo else FokkerPlanckStep(part, i, U)
            for i, (part, U) in enumerate(zip(species, system.split(U0), strict=True))
        ]
        self.states: list[Residual] = []
        self.terms = [term for step in self.steps for term in step.terms]
        self.checks = [
            ConservationCheck(norms, part.balance)
            for norms, part in zip(newton.norms, species, strict=True)
        ]
        self._rates = [FlowRates(part) for part in species]

    def solve_step(self, t: float, constant: bool) -> Step:
        system, t0, coordinates = self.system, self.t, self.manager.coordinates
        self.manager.count_solve()
        if system.species[0].data.caputo:
            # There u has a layer like (t − t*)^α after any jump of the data at t*.
            constant |= t0 in system.jumps or any(part.is_steep(t0, t) for part in system.species)
        for step, U in zip(self.steps, system.split(self.U), strict=True):
            step.begin(t0, t, constant, U)
        at_start = cache(self._at_start)
        for step in self.steps:
            step.add_past(at_start)
        self.states = states = self.newton.solve(self.steps, self._predictor.predict(t0, t))

        increments, amounts, commits = self._balanced(states), [], list[Callable[[], None]]()
        for step, state, increment, check in zip(
            self.steps, states, increments, self.checks, strict=True
        ):
            moved, own = step.finish(state, increment.W, coordinates)
            amounts.append(np.append(increment.flows, moved))
            commits += [*own, partial(check.accept, check.examine(state.load, increment))]
        flows, rate_errors = np.zeros(self.flows.shape), np.zeros(1)
        flows[0] = np.concatenate(amounts)
        if self.with_rates:
            found = [
                rates.after(t0, t, amount, constant, step.U.view)
                for rates, amount, step in zip(self._rates, amounts, self.steps, strict=True)
            ]
            flows[1] = np.concatenate([own.rates for own in found]) - self.flows[1]
            rate_errors = np.concatenate([own.errors for own in found])
            commits += [partial(r.accept, own) for r, own in zip(self._rates, found, strict=True)]

        def commit() -> None:
            for call in commits:
                call()

        W = np.concatenate([increment.W for increment in increments])
        return Step(t, constant, W, flows, rate_errors, commit)

    @property
    def history_vectors(self) -> int:
        return sum(step.history_vectors for step in self.steps)

    def twin(self) -> "CoupledScheme":
        return type(self)(self.system, self.manager, self.newton, self.U, self.with_rates)

    def stiffness(self, x: np.ndarray, start: float) -> float:
        """The latest Jacobian, which is M + weight × G with the reactions, serves for the step."""
        if (J := self.newton.jacobian) is None:
            return 0.0
        x, solver = np.array(self.pieces(x)).T.ravel(), self.newton.solver
        return float(total(solver.comm, x @ (J @ x))) / solver.norm(x) ** 2 - 1

    def reset_to(self, other: "CoupledScheme") -> None:
        """The past is taken over too, since a history with deaths cannot hold a bare jump."""
        self.U = other.U
        for mine, theirs in zip(self.terms, other.terms, strict=True):
            numbers, vectors = theirs.save()
            for target, vector in zip(mine.restore(numbers), vectors, strict=True):
                target[:] = vector

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers, vectors = super().save()
        return numbers | {"rates": [rates.save() for rates in self._rates]}, vectors

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        for rates, own in zip(self._rates, numbers["rates"], strict=True):
            rates.restore(own)
        return super().restore(numbers)

    @property
    def _needs_guess(self) -> bool:
        return True

    def _at_start(self) -> tuple[np.ndarray, list[Rates]]:
        assert self.system.kinetics
        solution = np.array(self.pieces(self.U))
        return solution, self.system.kinetics(self.steps[0].t, solution)

    def _balanced(self, states: list[Residual]) -> list[Increment]:
        """Apply the mass correction of `linear/balance.py` to all the species at once.

        A multiple θⱼ of |u| that is added to one species also changes what the reactions take from
        the others. So the θⱼ solve a small system.
        """
        balances = [step.system.balance for step in self.steps]
        directions = [abs(state.U + state.W) for state in states]
        masses = total(
            self.system.comm, [abs(b.masses) @ d for b, d in zip(balances, directions, strict=True)]
        )
        for step, direction in zip(self.steps, directions, strict=True):
            direction[step.system.fixed] = 0
        terms = [b.of_load(state.load) for b, state in zip(balances, states, strict=True)]
        responses = [
            np.array([b.of_load(step.response(state, j, d)) for j, d in enumerate(directions)])
            for b, step, state in zip(balances, self.steps, states, strict=True)
        ]
        defects, matrix = (np.array([x.sum(axis=-1) for x in xs]) for xs in (terms, responses))
        # Rows with different weights have no balance to keep.
        balanced = np.array([step.row_weights is None for step in self.steps])
        theta, present = np.zeros(len(states)), np.flatnonzero(matrix.diagonal() * balanced)
        defects = defects * balanced
        if balances[0].corrects:
            with suppress(np.linalg.LinAlgError):
                theta[present] = np.linalg.solve(matrix[np.ix_(present, present)], defects[present])
            if not abs(theta).max() < _MOST_CORRECTION:
                theta[:] = 0
        return [
            Increment(
                states[i].W + theta[i] * directions[i],
                balances[i].flows(terms[i] - theta @ responses[i]),
                abs(float(defects[i])),
                float(masses[i]),
            )
            for i in range(len(states))
        ]
