"""Constant steps where linear ones would make stiff reactions oscillate.

Let z be a step's length times the fastest rate of the reactions. After the start, and after each
jump of the data, the species relax within a short layer. A linear step multiplies what is left of
that layer by (2 − z) / (2 + z), and a constant step by 1 / (1 + z). So steps with z > 2 are
constant until the layer has gone, and also wherever a linear one would turn a species negative.
"""

from typing import Any

import numpy as np

from fracfp.base.parallel import largest
from fracfp.scheme.base import Step
from fracfp.scheme.coupled import CoupledScheme
from fracfp.scheme.positivity import POSITIVE_TOLERANCE, sign_preserving
from fracfp.scheme.species_step import loss_slopes

# The layer has gone once less than the first of these is left, or less than the second times
# (τ/T)². A constant step would then add more error to the slow changes than it removes.
_GONE, _WORTHWHILE = 1e-6, 0.1
_NEGATIVE = 1e-3  # an undershoot counts from this fraction of the species' largest value


class StiffScheme(CoupledScheme):
    """A `CoupledScheme` that chooses such steps itself.

    Attributes:
        layer: The fraction of the latest layer that is left.
        peaks: The largest nodal value that each species has had.
    """

    layer, peaks = 1.0, np.zeros(1)

    def attempt(self, t: float, constant: bool = False) -> Step:
        system, z = self.system, self._stiffness_of_reactions(t)
        layer = 1.0 if self.t in system.jumps else self.layer
        constant |= z > 2 and layer > max(
            _GONE, _WORTHWHILE * ((t - self.t) / max(system.jumps)) ** 2
        )
        fitted = bool(system.species[0].scharfetter_gummel)
        if system.nonnegative and (fitted or z > 2) and not constant:
            step, self.peaks = sign_preserving(
                self, t, self.peaks, POSITIVE_TOLERANCE if fitted else _NEGATIVE
            )
        else:
            step = self.solve_step(t, constant)

        def commit() -> None:
            step.commit()
            self.layer = layer * (1 / (1 + z) if step.constant else abs(2 - z) / (2 + z))

        return step._replace(commit=commit)

    def save(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        numbers, vectors = super().save()
        return numbers | {"layer": self.layer, "peaks": self.peaks.tolist()}, vectors

    def restore(self, numbers: dict[str, Any]) -> list[np.ndarray]:
        self.layer, self.peaks = numbers["layer"], np.array(numbers["peaks"])
        return super().restore(numbers)

    def _stiffness_of_reactions(self, t: float) -> float:
        """Return z for the step to time t, from the trace of the reactions' nodal Jacobian."""
        system, z = self.system, np.zeros(1)
        assert system.kinetics
        if not system.kinetics.fields:
            return 0.0
        rates = system.kinetics((self.t + t) / 2, np.array(self.pieces(self.U)))
        for i, (part, own) in enumerate(zip(system.species, rates, strict=True)):
            length = part.kernel.own_weight(t - self.t, True) if part.data.caputo else t - self.t
            z = z + length * np.fmax(loss_slopes(part, own).get(i, 0), 0)
        return float(largest(system.comm, z.max(initial=0)))
