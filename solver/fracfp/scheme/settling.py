"""The steady state of a coupled system, by pseudo-transient continuation. All is collective.

Such a system may have many steady states, and the initial data decide among them. So constant steps
of the scheme itself follow u from those data, and grow until nothing changes any more. Each step
keeps what the reactions conserve. Round-off limits how long a step can be, to some 10¹³ times the
system's shortest time.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fracfp.base.errors import InputError, Unsolved
from fracfp.base.parallel import anywhere, largest
from fracfp.model.species import naming
from fracfp.scheme.coupled import CoupledScheme
from fracfp.scheme.steady_state import require_steady_data, steady_totals
from fracfp.space.kinetics import DEATHS

_GROWTH = 4.0  # of the steps, at most
_AIM, _MOST_CHANGE = 0.1, 0.3  # the relative change of u in one step
# A step may end the search from the first stiffness on, and round-off rules from the second.
_LONG, _LONGEST = 1e7, 1e13
_SETTLED, _NEARLY = 1e-8, 1e-5  # relative changes: that which is sought, and the most that may do
_MOVED = (
    1e-3  # a relative change above this is no round-off, so the states before it were not final
)
_GONE = 1e-3  # a species is measured against at least this fraction of its largest size
_MOST_STEPS = 3000
_FADING = 1e-3  # a flux that still changes by this fraction in the last step tends to zero


class Settled(NamedTuple):
    """A steady state U, with its flows as a scheme holds them.

    It is `doubtful` if the reactions amplify a small disturbance somewhere, and so may be unstable.
    """

    U: np.ndarray
    flows: np.ndarray
    doubtful: bool


def settle(scheme: CoupledScheme) -> Settled:
    """Advance the scheme to its steady state, or raise an `InputError` if it finds none."""
    for part in scheme.system.species:
        with naming(part.data.name, part.data.stated):
            require_steady_data(part)
    totals, least = np.concatenate([*map(steady_totals, scheme.system.species)]), _NEARLY
    system, best, peaks = scheme.system, None, np.zeros(len(scheme.steps))
    tau, before = _first_step(scheme), np.zeros(scheme.flows.shape[1])
    for _ in range(_MOST_STEPS):
        step = None
        with suppress(Unsolved):
            step = scheme.solve_step(scheme.t + tau, constant=True)
        if step is None:
            tau /= _GROWTH
            if scheme.t + tau == scheme.t:
                break
            continue
        changes, sizes = (
            system.squares(scheme.manager.coordinates, np.array([step.W, scheme.U + step.W])).T
            ** 0.5
        )
        overall = np.linalg.norm(changes) / (np.linalg.norm(np.maximum(sizes, _GONE * peaks)) or 1)
        tau *= min(_GROWTH, _AIM / max(overall, _AIM / _GROWTH)) if peaks.any() else 1
        if overall > _MOST_CHANGE and peaks.any():
            continue
        peaks, stiffness = np.maximum(peaks, sizes), _stiffness(scheme)
        change = float((changes / np.maximum(np.maximum(sizes, _GONE * peaks), 1e-300)).max())
        scheme.accept(step)
        rates = step.flows[0] / scheme.tau
        if change > _MOVED:
            best, least = None, _NEARLY
        if stiffness > _LONG and change < least:
            lasting = rates * (abs(rates - before) < _FADING * abs(rates))
            best, least = Settled(scheme.U, np.array([totals, lasting]), _amplifies(scheme)), change
        if least < _SETTLED or (stiffness > _LONGEST and change < _MOVED) or scheme.t > 1e290:
            break
        if stiffness > _LONGEST * 1e3:
            break
        before, tau = rates, tau * (1 if sizes.any() else _GROWTH)
    if best is None:
        reason = f"u has not settled by t = {scheme.t:.3g}, so it may grow or oscillate without end"
        raise InputError("", f"{reason}; there is no steady state to be found, so use a run")
    return best


def _first_step(scheme: CoupledScheme) -> float:
    """Return a step over which the fastest process changes u by about a factor of 2, at most 1."""
    tau = 1.0
    for _ in range(_MOST_STEPS):
        with suppress(Unsolved):
            scheme.solve_step(tau, constant=True)
            if (stiffness := _stiffness(scheme)) < 1 or tau < 1e-280:
                break
            tau /= stiffness
        tau /= _GROWTH
    return tau


def _stiffness(scheme: CoupledScheme) -> float:
    """Return how far the terms of the latest step exceed M, by the diagonal of its Jacobian."""
    found = 0.0
    for step, state in zip(scheme.steps, scheme.states, strict=True):
        own = (block for block in step.jacobian(state) if block.column == step.number)
        diagonal = sum(A.diagonal() * scale for _, _, A, scale in own) / step.system.M.diagonal()
        found = max(found, abs(diagonal - 1).max(initial=0))
    return float(largest(scheme.system.comm, found))


def _amplifies(scheme: CoupledScheme) -> bool:
    """Tell whether at some node a species promotes its own growth, or all together do."""
    count, size = len(scheme.steps), scheme.system.space.size
    slopes = np.zeros((size, count, count))
    for i, state in enumerate(scheme.states):
        for name, loss in state.rates.items():
            for j, slope in loss.by.items() if name != DEATHS else ():
                slopes[:, i, j] += slope
    least = np.minimum(slopes.diagonal(0, 1, 2), np.linalg.eigvals(slopes).real).min(initial=0)
    return anywhere(
        scheme.system.comm,
        least < -_NEARLY * largest(scheme.system.comm, abs(slopes).max(initial=0)),
    )
