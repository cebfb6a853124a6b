"""Newton's method for the increments of all species in one step. All methods are collective.

Each species' true residual must meet the tolerance of the linear solves, relative to the size of
that species. There is no line search, since a step that fails is halved (`stepping/halving.py`).
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np

from fracfp.base.algebra import Operator
from fracfp.base.errors import Unsolved
from fracfp.base.parallel import anywhere, extremes, total
from fracfp.coefficients.separation import depends_on
from fracfp.linear.blocks import BlockMatrix
from fracfp.linear.solver import LinearSolver, Norms
from fracfp.model.species import qualified
from fracfp.scheme.species_step import Residual, SpeciesStep
from fracfp.space.system import System

_MOST_ITERATIONS = 40  # far from the root of a stiff reaction, each iteration only halves the error
_SETBACKS = 3  # the iterations in which the residual may fail to fall
_FORCING = 1e-4  # a linear solve reduces the residual no further, as what is left is nonlinear


class Newton:
    """Solves the steps of any number of solutions of one system.

    Attributes:
        solver: That of the linearised systems, in which the species are interleaved.
        norms: The norms of each species.
        jacobian: The latest linearised system, if there is one.
    """

    def __init__(self, system: System, options: Mapping[str, object], tolerance: float) -> None:
        assert system.kinetics
        species, self._kinetics, self._comm = system.species, system.kinetics, system.comm
        self._blocks = BlockMatrix([part.mass for part in species])
        fixed = np.concatenate([len(species) * part.fixed + i for i, part in enumerate(species)])
        self.solver = LinearSolver(self._blocks.mass, fixed, system.space.dim, options, tolerance)
        if len(species) > 1:
            self.solver.krylov.laplacian = cache(partial(self._blocks.repeated, system.laplacian))
        self.norms = [Norms(part.mass, part.fixed, tolerance) for part in species]
        self._weights = np.array([norms.weights for norms in self.norms])
        self.jacobian: Operator | None = None

    def solve(self, steps: Sequence[SpeciesStep], guess: np.ndarray | None) -> list[Residual]:
        """Return each species' state at the solution, or raise `Unsolved`."""
        U = np.array([step.U for step in steps])
        with np.errstate(all="ignore"):
            if guess is not None:
                try:
                    return self._iterate(steps, U, guess.reshape(U.shape).copy())
                except Unsolved:  # the guess may lie where a coefficient is not defined
                    pass
            return self._iterate(steps, U, np.zeros(U.shape))

    def _iterate(
        self, steps: Sequence[SpeciesStep], U: np.ndarray, W: np.ndarray
    ) -> list[Residual]:
        for step, row in zip(steps, W, strict=True):
            fixed = step.system.fixed
            row[fixed] = step.data.boundary_values - step.U[fixed]
        # An exact solve conserves what the reactions do, and an extrapolation only nearly so.
        must_solve = bool(self.solver.krylov.direct or self.solver.rtol)
        worst, setbacks, changes = np.inf, 0, np.full((2, len(steps)), np.inf)
        for iteration in range(_MOST_ITERATIONS):
            solution = U + steps[0].fraction * W
            rates = self._kinetics(steps[0].t, solution)
            states = [s.residual(W[i], solution, rates[i]) for i, s in enumerate(steps)]
            R = np.array([n.residual(s.load) for n, s in zip(self.norms, states, strict=True)])
            errors, sizes = self._measure(R, U + W)
            if not np.isfinite([errors, sizes]).all():
                raise Unsolved(
                    self._undefined(steps[np.isfinite(errors + sizes).argmin()], solution)
                )
            bounds = np.array(
                [n.allowed(*x) for n, *x in zip(self.norms, sizes, errors, strict=True)]
            )
            # Where round-off hides the residual, go on until the changes are small or stop falling.
            settled = (changes[1] <= bounds) | (changes[1] > changes[0] / 2)
            if (iteration or not must_solve) and all(
                errors[i] <= bounds[i] or (settled[i] and errors[i] <= self._roundoff(step, states))
                for i, step in enumerate(steps)
            ):
                self._require_stable(steps, states, bounds)
                return states
            before, worst = worst, float(np.linalg.norm(errors))
            if (setbacks := setbacks + (worst >= before)) > _SETBACKS:
                break
            change = self._change(steps, states, R, U + W, max(bounds.min(), _FORCING * worst))
            W, changes = W + change, np.array([changes[1], self._measure(R, change)[1]])
        raise Unsolved("Newton's method does not converge")

    def _change(
        self,
        steps: Sequence[SpeciesStep],
        states: list[Residual],
        R: np.ndarray,
        U: np.ndarray,
        bound: float,
    ) -> np.ndarray:
        """Solve the linearised system, to a residual of at most `bound`."""
        blocks = (
            b for step, state in zip(steps, states, strict=True) for b in step.jacobian(state)
        )
        self.jacobian = J = self._blocks.assemble(blocks)
        if anywhere(self._comm, not np.isfinite(J.diagonal()).all()):
            raise Unsolved("the derivative of a coefficient of u is not finite")
        solver, r = self.solver, R.T.ravel()
        slopes = [
            step.nodal_slopes(state.rates)[step.number]
            for step, state in zip(steps, states, strict=True)
        ]
        if any(step.system.kernels.varies or step.system.data.ties for step in steps):
            weights = [
                step.column_weights(state) for step, state in zip(steps, states, strict=True)
            ]
            solver.krylov.column_weights = np.array(weights).T.ravel
        summed, count = total(self._comm, [(np.abs(slopes) - 1).sum(), len(r)])
        solver.krylov.pointwise = summed / count
        # `bound` replaces the solver's own tolerance, unless the user has set that.
        relaxation = 1 if solver.rtol else 1 / solver.tolerance
        change = solver.correction(J, r, 0 * r, U.T.ravel(), solver.dual_norm(r), relaxation, bound)
        return change.reshape(-1, len(steps)).T

    def _undefined(self, step: SpeciesStep, solution: np.ndarray) -> str:
        """Say which coefficient has made a species' residual infinite, and at which values."""
        data = step.system.data
        fields = [field for field in data.rates if not self._kinetics.is_finite(field)]
        fields = fields or [
            field for field in (data.kappa, data.drive) if field and field.nonlinear
        ]
        if not fields:
            return "a term overflows"
        text = f"{qualified(data.name, fields[0].key)} is not finite"
        for (name, symbol), values in zip(data.symbols.items(), solution, strict=True):
            if (
                depends_on(fields[0].expr, [symbol])
                and (low := extremes(self._comm, values)[0]) <= 0
            ):
                u = name or "u"
                return (
                    f"{text} where {u} is {low:.3g}; if it needs {u} > 0, use max({u}, 1e-12) in it"
                )
        return text

    def _measure(self, R: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the dual norm of each row of R, and the norm of each row of X."""
        weights = self._weights
        return total(self._comm, [np.vecdot(R / weights, R), np.vecdot(X * weights, X)]) ** 0.5

    def _roundoff(self, step: SpeciesStep, states: list[Residual]) -> float:
        """Estimate the round-off in a species' residual, including that within its reactions."""
        own = states[step.number]
        load = own.load
        for j, state in enumerate(states):
            load += step.response(own, j, abs(state.U) + abs(state.W))
        return self.norms[step.number].roundoff(load)

    def _require_stable(
        self, steps: Sequence[SpeciesStep], states: list[Residual], bounds: np.ndarray
    ) -> None:
        """Refuse a step that is too long for the growth of u, whose root lies on the wrong side.

        Its W then points along a direction in which the Jacobian is negative: that of one species,
        or that of all together. Neither can be unless the nodal part of it is negative somewhere.
        """
        count = len(steps)
        slopes = np.zeros((len(states[0].W), count, count))
        for i, (step, state) in enumerate(zip(steps, states, strict=True)):
            for j, slope in step.nodal_slopes(state.rates).items():
                slopes[:, i, j] = slope
        own = slopes.diagonal(0, 1, 2)
        undecided = slopes[(2 * own < abs(slopes).sum(axis=2)).any(axis=1)]  # by Gershgorin's discs
        if not anywhere(self._comm, (own < 0).any() or (np.linalg.det(undecided) < 0).any()):
            return
        W, energies = np.array([state.W for state in states]), np.zeros((count, count))
        for step, state in zip(steps, states, strict=True):
            for block in step.jacobian(state):
                energies[block.row, block.column] += W[block.row] @ block.apply(W[block.column])
        sizes = self._measure(W, W)[1]
        energies = total(self._comm, energies) / np.where(sizes > bounds, sizes**2, np.inf)[:, None]
        if min(energies.sum(), energies.diagonal().min()) < 0:
            raise Unsolved("u grows too fast for the step")
