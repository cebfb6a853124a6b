"""The net displacement along a periodic axis, summed over the walkers in the domain.

−Gᵢⱼ is the rate of jumps from node j to node i, each of which moves a walker by xᵢ − xⱼ. Let
Bᵢⱼ = Gᵢⱼ (xᵢ − xⱼ), and let m be the density u times the mean displacement of the walkers at a
place. Then m obeys the same equation as u, with the source −B DU, and the result is ∫m.

If no walker enters or leaves, ∫m is the integral of that source, and m itself is not needed. All
methods are collective.
"""

from functools import partial

import numpy as np

from fracfp.base.algebra import Functionals, Load, Matrix, Operator
from fracfp.base.parallel import total
from fracfp.linear.coordinates import Coordinates, Nodal, Readable
from fracfp.linear.solver import LinearSolver
from fracfp.scheme.caputo import Convolved
from fracfp.scheme.terms import ExtraTerm, Interval, Passive, TermIncrement
from fracfp.space.discretisation import Discretisation, StepData
from fracfp.time.history import History
from fracfp.time.predictor import Predictor
from fracfp.time.survival import Surviving


class Displacement(ExtraTerm):
    """The displacement where D acts on U itself. The `vector` is m."""

    def __init__(self, system: Discretisation, axis: int, like: History) -> None:
        self._system, self._jumps = system, _Jumps(system, axis)
        if not system.data.conserves:
            self._start(np.zeros(system.space.size), like.like())
            self._solver = _solver_for_m(system)
            self._predictor = Predictor(system.exponent, partial(total, system.comm))

    def solve(
        self, data: StepData, interval: Interval, DU_integral: np.ndarray, coordinates: Coordinates
    ) -> TermIncrement:
        system, jumps = self._system, self._jumps
        if not self.history:
            return TermIncrement(None, [jumps.moved(data.G, DU_integral, coordinates)])
        decay = system.data.decay * (interval.t1 - interval.t0) * system.M
        f = Load([], []) - jumps.B(data.G) * coordinates.nodal(DU_integral) - decay * self.vector
        b = f - data.G * self.history.memory(interval.t0, interval.t1)
        S, zeros = data.M + interval.weight * data.G, np.zeros(len(system.fixed))
        guess = self._predictor.predict(interval.t0, interval.t1)
        change = self._solver.solve(S, b, zeros, self.vector, guess)
        return TermIncrement(change, [float(total(system.comm, system.masses @ change))])

    def accept(self, increment: TermIncrement, interval: Interval) -> None:
        super().accept(increment, interval)
        if increment.vector is not None and not self._solver.krylov.direct:
            self._predictor.accept(*interval.changing, increment.vector)


class ReactingDisplacement(Surviving):
    """The displacement of walkers that die at a rate which varies. The `vector` is m.

    A walker that a source or a reaction creates starts with no displacement.
    """

    def __init__(self, system: Discretisation, axis: int) -> None:
        super().__init__(system.kernels, np.zeros(system.space.size))
        self._system, self._jumps = system, _Jumps(system, axis)
        self._solver = None if system.data.conserves else _solver_for_m(system)
        self._work = [system.mass.like() for _ in range(2 * bool(self._solver))]

    def solve(
        self, G: Operator, interval: Interval, rho: np.ndarray, q: np.ndarray
    ) -> tuple[float, np.ndarray | None]:
        """Return the changes of ∫m and of m over a step. q is the step's integral of Du."""
        system, m = self._system, self.vector
        if not self._solver:
            return self._jumps.moved(G, q, Nodal(system.comm)), None
        known, weights, _ = self.history.integral(*interval[:3], rho, m, 0 * m)
        implicit = 1 + rho * (1 if interval.constant else 0.5)
        S = system.M.scaled(implicit, self._work[0]) + G.scaled(weights, self._work[1])
        b = Load([], []) - self._jumps.B(G) * q - G * known - system.M * (rho * m)
        change = self._solver.solve(S, b, np.zeros(len(system.fixed)), m)
        return float(total(system.comm, system.masses @ change)), change


class CaputoDisplacement(Convolved):
    """The displacement beside `Transport`, where D acts on Y = G m + B U. The `vector` is m."""

    def __init__(self, system: Discretisation, axis: int) -> None:
        super().__init__(system, [], other=True)
        self._jumps, self.vector = _Jumps(system, axis), np.zeros(system.space.size)
        self._solver = None if system.data.conserves else _solver_for_m(system)

    def solve(
        self, data: StepData, interval: Interval, DU_integral: np.ndarray, coordinates: Coordinates
    ) -> TermIncrement:
        system, m, start = self._system, self.vector, self._latest
        G, U = data.G, coordinates.nodal(DU_integral) / interval.weight
        Y = self._jumps.B(G) * U + G * m
        if self.holds_G(interval):  # Y is then taken as constant over the step
            weight = system.kernel.own_weight(interval.t1 - interval.t0, constant=True)
            interval = interval._replace(constant=True, weight=weight)
        b = Load([], []) - self.packing.unpacked(self._known(interval, start)) - interval.weight * Y
        if self._solver:
            S, zeros = data.M + interval.weight * G, np.zeros(len(system.fixed))
            change = self._solver.solve(S, b, zeros, m)
            moved = system.masses @ change
        else:
            change, moved = np.zeros(len(m)), b.nodal(len(m)).sum()
        end = self.packing.packed(Y + G * change)
        rows = [end if interval.constant else start, end, np.pad(change, (self.packing.numbers, 0))]
        return TermIncrement(np.array(rows), [float(total(system.comm, moved))])

    def accept(self, increment: TermIncrement, interval: Interval) -> None:
        assert increment.vector is not None
        super().accept(TermIncrement(increment.vector[:2]), interval)
        self.vector = self.vector + increment.vector[2, self.packing.numbers :]

    def for_trial(self) -> ExtraTerm:
        return Passive(self)

    def _nodal_rows(self) -> list[np.ndarray]:
        return [self.vector, *super()._nodal_rows()]


class _Jumps:
    """Builds the matrix B for each matrix in G, and keeps it until that changes."""

    def __init__(self, system: Discretisation, axis: int) -> None:
        assert system.data.period
        self._mass = system.mass
        self._offsets = system.data.period.offsets(
            system.space, system.mass, axis, system.data.ties
        )
        self._cache: dict[Matrix, tuple[int, Matrix, Functionals]] = {}

    def B(self, G: Operator) -> Operator:
        return Operator((c, self._built(A)[0]) for c, A in G.terms)

    def moved(self, G: Operator, q: np.ndarray, coordinates: Readable) -> float:
        """Return −Σᵢ (B q)ᵢ, the displacement by all the jumps of a step."""
        values = (c * coordinates.values(self._built(A)[1], q[None])[0, 0] for c, A in G.terms)
        return -float(sum(values))

    def _built(self, A: Matrix) -> tuple[Matrix, Functionals]:
        cached = self._cache.get(A)
        if cached is None or cached[0] != A.version:
            B = cached[1] if cached else self._mass.like()
            rows, columns, values = A.mat.getValuesCSR()
            B.mat.setValuesCSR(rows, columns, values * self._offsets)
            B.mat.assemble()
            B.changed()
            sums = B.apply(np.ones(len(rows) - 1), transpose=True)
            cached = self._cache[A] = A.version, B, Functionals(1, [(0, sums)])
        return cached[1:]


def _solver_for_m(system: Discretisation) -> LinearSolver:
    return LinearSolver(system.mass, system.fixed, system.space.dim, {})
