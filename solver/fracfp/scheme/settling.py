"""The steady state of a coupled system, by pseudo-transient continuation. All is collective.

Such a system may have many steady states, and the path from the initial data decides among them.
So linear steps follow that path to a tolerance. Once u hardly changes, constant steps take over,
and grow until it has settled. Each step keeps what the reactions conserve. Round-off limits how
long a step can be, to some 10¹³ times the system's shortest time.

A species that never dies relaxes only like t^−α, which that limit may not leave time for. So once
the others are at rest, it loses its memory before each step. That leaves its limit as it is.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from fracfp.base.errors import InputError, SolverError, Unsolved
from fracfp.base.parallel import anywhere, largest
from fracfp.model.species import naming
from fracfp.scheme.base import Step
from fracfp.scheme.coupled import CoupledScheme
from fracfp.scheme.species_step import FokkerPlanckStep, loss_slopes
from fracfp.scheme.steady_state import require_one_tail, require_steady_data, steady_totals
from fracfp.space.discretisation import Discretisation

PATH_TOLERANCE = 3e-4  # the local error of the steps that follow the path
_GROWTH = 4.0  # of the steps, at most
# A step may end the search from the first stiffness on, and round-off rules from the second.
_LONG, _LONGEST = 1e7, 1e13
_SETTLED, _NEARLY = 1e-8, 1e-5  # relative changes: that which is sought, and the most that may do
_MOVED = 1e-3  # a relative change above this is no round-off, so the states before were not final
_RARE = 1e-3  # a species is measured against at least this fraction of its largest size
_FADING = 1e-3  # what still changes by this fraction of itself in the last step tends to zero
_MOST_STEPS, _LATEST = 3000, 1e290


class Settled(NamedTuple):
    """A steady state U, with its flows as a scheme holds them.

    It is `doubtful` if the reactions amplify a small disturbance somewhere, and so may be unstable.
    """

    U: np.ndarray
    flows: np.ndarray
    doubtful: bool


def settle(scheme: CoupledScheme, tolerance: float) -> Settled:
    """Advance the scheme to its steady state, or raise an `InputError` if it finds none."""
    for part in scheme.system.species:
        with naming(part.data.name, part.data.stated):
            require_steady_data(part)
            if _never_dies(part):
                require_one_tail(part)
    totals = np.concatenate([*map(steady_totals, scheme.system.species)])
    path, best, least, rates = _Path(scheme, tolerance), None, _NEARLY, np.zeros(len(totals))
    for _ in range(_MOST_STEPS):
        if not (step := path.advance()):
            break
        stiffness, change = path.stiffness, float(path.changes.max())
        before, rates = rates, step.flows[0] / scheme.tau
        if change > _MOVED:
            best, least = None, _NEARLY
        if step.constant and stiffness > _LONG and change < least:
            U = np.concatenate(
                [
                    x * (not gone)
                    for x, gone in zip(scheme.pieces(scheme.U), path.used_up, strict=True)
                ]
            )
            lasting = rates * (abs(rates - before) < _FADING * abs(rates))
            best, least = Settled(U, np.array([totals, lasting]), _amplifies(scheme)), change
        if least < _SETTLED or stiffness > _LONGEST * (1 if best else 1e3) or scheme.t > _LATEST:
            break
    if best is None:
        reason = f"u has not settled by t = {scheme.t:.3g}, so it may grow or oscillate without end"
        raise InputError("", f"{reason}; there is no steady state to be found, so use a run")
    return best


class _Path:
    """Chooses the steps.

    Attributes:
        changes: The relative change of each species in the latest step.
        used_up: Which species have nearly vanished, and are still falling.
        stiffness: That of the latest step, among the other species.
    """

    def __init__(self, scheme: CoupledScheme, tolerance: float) -> None:
        self._scheme, self._tolerance = scheme, tolerance
        self._tau, self._constant = tolerance * _first_step(scheme), True
        self.changes = self.used_up = self._peaks = np.zeros(len(scheme.steps))
        self._lasting = np.array([_never_dies(step.system) for step in scheme.steps])
        self.stiffness = 0.0

    def advance(self) -> Step | None:
        """Take a step and return it, unless even the shortest fails."""
        scheme, tolerance = self._scheme, self._tolerance
        final = self.stiffness > _LONG and not (self.changes[~self._lasting] > tolerance).any()
        self._constant |= final
        for own, U in zip(scheme.steps, scheme.pieces(scheme.U), strict=True):
            if final and isinstance(own, FokkerPlanckStep) and _never_dies(own.system):
                own.forget(U)
        while (t := scheme.t + self._tau) > scheme.t:
            try:
                step = scheme.attempt(t, self._constant)
            except Unsolved:
                self._tau /= _GROWTH
                continue
            before = scheme.W * (self._tau / scheme.tau) if scheme.n else step.W
            vectors = np.array([step.W, step.W - before, step.W + before, scheme.U + step.W])
            change, bend, straight, size = (
                scheme.system.squares(scheme.manager.coordinates, vectors).T ** 0.5
            )
            scale = np.maximum(size, _RARE * self._peaks) + np.finfo(float).tiny
            # A species that has only just appeared has no size yet to be measured against.
            errors = (
                np.where((self._peaks > 0) & ~(self._lasting & final), bend / scale, 0)
                / 8
                / tolerance
            )
            factor = float(np.clip(0.9 / max(errors.max(), 1e-9) ** 0.5, 1 / _GROWTH, _GROWTH))
            self._tau *= factor if step.constant else min(factor, _GROWTH / 2)
            if errors.max() > 2:
                self._constant = bool((bend > straight)[errors.argmax()]) and not step.constant
                continue
            self.changes, self._peaks = change / scale, np.maximum(self._peaks, size)
            self.used_up = (size < _NEARLY * self._peaks) & (change > _FADING * size)
            # Increments that alternate are stiff modes, which only a constant step damps.
            self._constant = bool(
                self.changes.max() < tolerance or (bend > straight)[errors.argmax()]
            )
            self.stiffness = _stiffness(scheme, ~self.used_up)
            scheme.accept(step)
            return step
        return None


def _never_dies(species: Discretisation) -> bool:
    data = species.data
    consumed = any(one.changes[data.name] < 0 for one in data.reactions)
    return not (data.caputo or data.deaths or consumed)


def _first_step(scheme: CoupledScheme) -> float:
    """Return a step over which the fastest process changes u by about a factor of 2, at most 1."""
    tau, failure = 1.0, ""
    while tau > 1 / _LATEST:
        try:
            scheme.solve_step(tau, constant=True)
        except Unsolved as error:
            tau, failure = tau / 1e6, f" ({error})"
            continue
        if (stiffness := _stiffness(scheme, np.full(len(scheme.steps), True))) < 1:
            return tau
        tau /= _GROWTH * stiffness
    raise SolverError(f"even the shortest step from the initial data fails{failure}")


def _stiffness(scheme: CoupledScheme, counted: np.ndarray) -> float:
    """Return how far the latest step's Jacobian exceeds M on its diagonal, for these species."""
    found = 0.0
    for step, state in compress(zip(scheme.steps, scheme.states, strict=True), counted):
        own = (block for block in step.jacobian(state) if block.column == step.number)
        diagonal = sum(block.diagonal() for block in own) / step.system.M.diagonal()
        found = max(found, np.nan_to_num(abs(diagonal - 1)).max(initial=0))
    return float(largest(scheme.system.comm, found))


def _amplifies(scheme: CoupledScheme) -> bool:
    """Tell whether at some node a species promotes its own growth, or all together do."""
    count, size = len(scheme.steps), scheme.system.space.size
    slopes = np.zeros((size, count, count))
    for step, state in zip(scheme.steps, scheme.states, strict=True):
        for j, slope in loss_slopes(step.system, state.rates).items():
            slopes[:, step.number, j] = np.nan_to_num(slope, posinf=0, neginf=0)
    least = np.minimum(slopes.diagonal(0, 1, 2), np.linalg.eigvals(slopes).real).min(initial=0)
    return anywhere(
        scheme.system.comm,
        least < -_NEARLY * largest(scheme.system.comm, abs(slopes).max(initial=0)),
    )
