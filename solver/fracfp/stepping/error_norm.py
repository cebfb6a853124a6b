"""The error norm of the step size control: the relative error of U, and of every observable.

The error of a column is relative to the largest value that it takes from the present time up to
the next that the user asked for (see `observed.py`). Without that, a column that starts from zero,
such as an outflow, would force absurdly short steps. The future is not known during the run, so a
pilot run of a few long constant steps estimates it first.
"""

from typing import Any, NamedTuple

import numpy as np

from fracfp.base.errors import Unsolved
from fracfp.base.roundoff import size_floor
from fracfp.scheme.base import BaseScheme
from fracfp.space.discretisation import Discretisation
from fracfp.space.system import System
from fracfp.stepping.inexact import InexactSolves
from fracfp.stepping.observed import (
    Extent,
    Observed,
    asked_rows,
    column_sizes,
    largest_ahead,
    positions,
)

# The pilot's nodes, as fractions of the run and of each earlier time that the user asked for. They
# make twelve even steps, the first of them subdivided.
_PILOT_NODES = np.union1d([1e-8, 1e-6, 1e-4, 1e-2], np.arange(1, 13) / 12)
_PILOT_EXTRA = 100  # the most jumps of the data, and the most asked times, that become its nodes
_PILOT_TRUST = 0.3  # the pilot is crude, so only this fraction of its values is counted on
_EMPTY = 1e-3  # while mass is supplied, ∫|u| counts as at least this fraction of its later peak
_PER_DECADE = 0.25  # the growth of the allowed error with each decade of decay, in tolerances
# Oscillating data can carry a mean back towards zero while its error stays. So the local error of
# a column that may change sign then counts this many times over.
_OSCILLATING = 5
# A flux is a difference quotient, so noise in it grows as the steps shrink. Its error therefore
# counts at most this many times the largest other one.
_MOST_FLUX = 30


class RelativeError(NamedTuple):
    """The largest relative error of any species in the L2 norm, and the largest of any column.

    The `fluxes` are kept apart from the other `columns`.
    """

    u: float
    columns: float
    fluxes: float


def tail_allowance(decay: np.ndarray) -> np.ndarray:
    """Return how many tolerances the error may reach, once u has decayed by this factor.

    In a decaying tail, relative errors are never damped. So each decade of decay adds to them.
    """
    return 1 + _PER_DECADE * np.log10(decay)


def _pilot_nodes(end: float, asked: np.ndarray, jumps: list[float]) -> np.ndarray:
    """Return nodes that reach each asked time by a few even steps, and that include the jumps."""
    nodes, before = [np.array(jumps[:: 1 + len(jumps) // _PILOT_EXTRA])], 0.0
    for time in [*asked[:: 1 + len(asked) // _PILOT_EXTRA], end]:
        nodes.append(time * _PILOT_NODES[time * _PILOT_NODES > before])
        before = time
    return np.unique(np.concatenate(nodes))


def _is_supplied(species: Discretisation, initial_mass: float) -> bool:
    """Tell whether early errors of a species fade beside the mass that it gains later.

    They do not if it has mass from the start and may multiply, as its errors then do too.
    """
    data = species.data
    born = data.births or any(one.changes[data.name] > 0 for one in data.reactions)
    return bool(data.supplies or data.weak_source or born) and not (born and initial_mass > 0)


class ErrorNorm:
    """Measures errors relative to a solution as it evolves. All methods are collective.

    Attributes:
        below_roundoff: Which species have decayed so far that round-off exceeds the tolerance.
        allowance: The `tail_allowance` for the decay so far, of the species with the largest error.
    """

    def __init__(
        self,
        system: System,
        pilot: BaseScheme,
        inexact: InexactSolves,
        observed: Observed,
        end: float,
        tolerance: float,
        oscillating: bool,
    ) -> None:
        """`pilot` is a spare solution at t = 0, which is used up.

        `oscillating` describes the data.
        """
        self._local_weights = np.where(observed.signed & oscillating, _OSCILLATING, 1)
        self._masses, self._manager = positions(observed, "mass"), pilot.manager
        self._system, self._observed, self._tolerance = system, observed, tolerance
        self._times = _pilot_nodes(end, observed.asked, sorted(system.jumps))
        self._least = abs(
            np.nan_to_num(self._evaluate(0.0, pilot.U[None], pilot.flows[None])[0][0])
        )
        rows: list[Any] = []
        for t in self._times.tolist():
            try:
                inexact.adjust(pilot, step := pilot.attempt(t, constant=True), stride=1)
                pilot.accept(step)
            except Unsolved:
                if not pilot.may_fail:
                    raise
                rows += [np.zeros((2, len(self._least)))] * (len(self._times) - len(rows))
                break  # its steps are too long, so it tells nothing of the later times
            (values,), scales = self._evaluate(t, pilot.U[None], pilot.flows[None])
            rows.append([abs(values), scales])
        pilot.release()
        pilot.manager.solver.inexact = 0.0
        ends = asked_rows(self._times, observed.asked)
        values, scales = largest_ahead(np.nan_to_num(rows, posinf=0), ends).swapaxes(0, 1)
        self._later_values, self._later_scales = _PILOT_TRUST * values, _PILOT_TRUST * scales
        supplied = list(map(_is_supplied, system.species, self._least[self._masses]))
        self._least_mass = _EMPTY * np.array(supplied) * scales[:, self._masses]
        self._largest_mass, self._range = np.zeros(len(supplied)), np.zeros((2, values.shape[1]))
        self.below_roundoff, self.allowance = np.zeros(len(supplied), dtype=bool), 1.0

    def __call__(
        self,
        t: float,
        U: np.ndarray,
        flows: np.ndarray,
        error: np.ndarray,
        flow_errors: np.ndarray | float = 0.0,
        accepted: bool = False,
    ) -> RelativeError:
        """Measure an `error` of U and of its flows at time t.

        The error of an `accepted` state is a global one, and the state then also enters the sizes
        that later errors refer to. Otherwise it is the local error of a step that is being tried.
        """
        system, observed = self._system, self._observed
        states = np.array([U, U + error]), np.array([flows, flows + flow_errors])
        (values, perturbed), scales = self._evaluate(t, *states)
        n = min(int(self._times.searchsorted(t)), len(self._times) - 1)  # the pilot's next node

        mass, tiny = scales[self._masses], np.finfo(float).tiny  # these scales are ∫|u|
        largest_mass = np.maximum(self._largest_mass, mass)
        roundoff = np.maximum(size_floor(largest_mass, self._tolerance), tiny)
        least_mass = np.maximum(roundoff, self._least_mass[n])
        norms = system.squares(self._manager.coordinates, np.array([error, U])) ** 0.5
        by_species = norms[:, 0] / np.maximum(norms[:, 1], least_mass / system.volume**0.5)
        of_u = float(by_species.max())
        low, high = np.fmin(self._range[0], values), np.fmax(self._range[1], values)
        least = np.fmin(self._least, abs(values))
        if accepted:
            self._largest_mass, self._least = largest_mass, least
            self._range = np.array([low, high])
            self.below_roundoff = (mass < roundoff) & (largest_mass > 0)
            decay = np.maximum(largest_mass, least_mass) / np.maximum(mass, least_mass)
            self.allowance = float(tail_allowance(decay)[by_species.argmax()])

        mass, roundoff, least_mass = np.array([mass, roundoff, least_mass]) @ observed.owners
        with np.errstate(all="ignore"):
            ahead = np.maximum(abs(values), self._later_values[n])
            extent = Extent(abs(values), ahead, least, np.maximum(-low, high), low, high)
            sizes = column_sizes(observed, extent, np.maximum(scales, self._later_scales[n]))
            # A trough is judged by its own value, even if the domain is then nearly empty.
            floor = np.where(sizes < ahead, roundoff, least_mass)
            relative = abs(perturbed - values) / (sizes * np.maximum(1, floor / mass))
        relative[~np.isfinite(relative)] = 0
        relative *= 1 if accepted else self._local_weights
        others = float(relative[~observed.rates].max())
        of_fluxes = min(
            float(relative[observed.rates].max(initial=0)), _MOST_FLUX * max(others, of_u)
        )
        return RelativeError(of_u, others, of_fluxes)

    def save(self) -> dict[str, Any]:
        return {
            "greatest": self._largest_mass.tolist(),
            "range": self._range.tolist(),
            "least": self._least.tolist(),
        }

    def restore(self, numbers: dict[str, Any]) -> None:
        self._largest_mass = np.atleast_1d(numbers["greatest"])
        self._range = np.array(numbers.get("range", self._range))
        self._least = np.array(numbers.get("least", self._least))

    def _evaluate(
        self, t: float, U: np.ndarray, flows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns of several states at one time, and the scales of the first."""
        coordinates = self._manager.coordinates
        table = self._observed.table(coordinates, np.full(len(U), t), U, flows, extremes=False)
        return table, self._observed.scales(coordinates, U[:1], flows[:1], table[:1])[0]
