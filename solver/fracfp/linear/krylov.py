"""PETSc's KSP for a sequence of matrices S = M + b G that change a little from step to step.

Small systems are factorised at every step. Larger ones are solved by flexible GMRES with a lagged
preconditioner, which is built from an earlier S and updated only when the stiffness has changed
by a set factor. The stiffness is the mean of diag(S) / diag(M). An update keeps multigrid's
interpolation, so the preconditioner is also built afresh when the solves have become slow.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.parallel import collect_garbage, largest, total
from fracfp.linear.multigrid import Lattice
from fracfp.linear.options import Options, configured, factorisation, preconditioner

# By dimension, the most unknowns for which LU is cheap at every step, and is possible at all.
_SMALL = {1: 10**6, 2: 2500, 3: 1000}
_FACTORISABLE = {1: 10**8, 2: 2 * 10**6, 3: 3 * 10**5}
_WIDEST_BAND = 8  # the most entries on either side of the diagonal of a banded matrix
_LARGE = 200_000  # above this many unknowns, the options save memory at some cost in time
_STIFFNESS_CHANGE = 2.5  # the factor of change at which the preconditioner is updated
# A solve is slow if it takes more than the first number of iterations, and for each digit more than
# the second times as many as the first solve with that preconditioner took.
_MANY_ITERATIONS, _SLOWDOWN = 10, 2
_MOST_ITERATIONS = 500  # a sound preconditioner needs a tenth of these
_OPTIONAL_ITERATIONS = 25  # the limit per digit of an optional solve: thrice block ILU's worst
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def is_small(unknowns: float, dim: int) -> bool:
    """Tell whether the default solver factorises a system of this size at every step."""
    return unknowns <= _SMALL[dim]


class Krylov:
    """Solves S x = r, with x = 0 on the Dirichlet rows. All methods are collective.

    Attributes:
        options: The user's PETSc options, which override every default.
        unused: The names of those options that PETSc did not read.
        direct: Whether every new S is factorised.
        optional: Set by a caller that can do without the solution. A solve then gets few
            iterations and no fallbacks.
        pointwise: The part of the stiffness that couples no two nodes, as that of reactions does.
            ILU takes such terms exactly, so they are no reason for multigrid. But from 1 on,
            they change too quickly for the preconditioner to lag.
        find_lattice: Returns where the unknowns lie, if multigrid is to be geometric.
        laplacian: If set, this returns the matrix from which algebraic multigrid builds its
            interpolation.
        column_weights: If set, this returns the weight of each column of G in the latest S. S is
            then divided by these, since multigrid expects constants to be nearly in the null space.
            They are kept for as long as the preconditioner is.
        reason: PETSc's converged reason for the latest solve.
    """

    def __init__(
        self, mass: Matrix, fixed: np.ndarray | None, dim: int, options: Mapping[str, object]
    ) -> None:
        """`fixed` holds this rank's Dirichlet rows, or is None if no rank has any."""
        self.mass, self._dim = mass, dim
        self._comm = mass.mat.comm.tompi4py()
        self._fixed = (
            fixed if fixed is None else (fixed + mass.mat.owner_range[0]).astype(PETSc.IntType)
        )
        self.options: Options = dict(options)
        self.unused: list[str] = []
        small, preonly = is_small(mass.mat.size[0], dim), self.options.get("ksp_type") == "preonly"
        self.direct = preonly or (small and "pc_type" not in self.options)
        self._factorise, self._pivot, self.optional = small or preonly, False, False
        self._system = mass.like()
        self._S = self._system.mat
        self._S.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        # A preconditioner may read its matrix again at any time, so it gets a copy of its own.
        self._lagged = self._S if self.direct else mass.like().mat
        self._x, self._r = mass.mat.createVecs()
        self._ksp: PETSc.KSP | None = None
        self._summed: list[tuple[float, Matrix, int]] = []
        self._stiffness, self.iterations, self.setups, self.reason = 0.0, 0, 0, ""
        self._first_rate, self.pointwise = 0.0, 0.0  # the first is in iterations per digit
        self.find_lattice: Callable[[], Lattice | None] = lambda: None
        self.laplacian: Callable[[], Matrix] | None = None
        self.column_weights: Callable[[], np.ndarray] | None = None
        self._scale: np.ndarray | None = None
        self._kind: Options = {}
        if self.options:  # try them now, so that a bad one is refused before the first step
            Operator([(1.0, mass)]).sum_into(self._S)
            self._set_up().destroy()
            self.unused, self.setups = [], 0

    @property
    def banded(self) -> bool:
        """Whether the user chose no solver, and the matrices are a narrow band on one rank."""
        if self.options or self._dim > 1 or self._comm.size > 1 or not self.direct:
            return False
        rows, columns = self.mass.indices()
        return bool(abs(rows - columns).max() <= min(_WIDEST_BAND, rows[-1] // 3))

    def solve(self, S: Operator, r: np.ndarray, reduction: float) -> np.ndarray:
        """Try to reduce the residual by this factor. The caller must check the result."""
        if self.direct:
            self._sum(S)
        else:
            self._update_preconditioner(S)
        ksp = self._ksp = self._ksp or self._set_up()

        self._r.array, limit, digits = r, self._iteration_limit, -np.log10(reduction)
        if self.optional:
            limit = min(limit, int(_OPTIONAL_ITERATIONS * digits))
        ksp.setTolerances(rtol=reduction, max_it=limit)
        ksp.solve(self._r, self._x)
        self.reason = _REASONS.get(ksp.getConvergedReason(), "")
        self.iterations += ksp.its
        self._first_rate = self._first_rate or ksp.its / digits
        if not self.direct and ksp.its > max(
            _MANY_ITERATIONS, _SLOWDOWN * self._first_rate * digits
        ):
            self.reset()
        return self._x.array_r.copy() if self._scale is None else self._x.array_r * self._scale

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return S x for the latest S, with its Dirichlet rows and columns decoupled."""
        return self._system @ (x if self._scale is None else x / self._scale)

    def fallbacks(self) -> list[Callable[[], None]]:
        """Return the actions to try, in this order, after a solve has failed."""
        if self.optional:
            return []
        if self.options or self._S.size[0] > _FACTORISABLE[self._dim]:
            return [self.reset]
        return [self.reset, self._use_pivoting]

    def reset(self) -> None:
        """Discard the KSP, so that the next solve builds a new preconditioner."""
        if self._ksp is not None:
            self._ksp.destroy()
            collect_garbage(self._comm)
        self._ksp, self._first_rate = None, 0.0

    def _use_pivoting(self) -> None:
        self._factorise = self._pivot = True
        self.reset()

    def _sum(self, S: Operator) -> None:
        if (terms := [(c, A, A.version) for c, A in S.terms]) == self._summed:
            return
        self._summed = terms
        S.sum_into(self._S)
        if self._scale is not None:
            self._x.array = self._scale
            self._S.diagonalScale(R=self._x)
        if self._fixed is not None:
            diagonal = self._S.getDiagonal(self._x).norm(PETSc.NormType.INFINITY)
            self._S.zeroRowsColumns(self._fixed, diagonal)
        self.setups += self.direct and self._ksp is not None

    def _update_preconditioner(self, S: Operator) -> None:
        ratio = abs(S.diagonal() / self.mass.diagonal()).sum()
        stiffness = float(total(self._comm, ratio)) / self._S.size[0]
        similar = self._ksp and abs(np.log(stiffness / self._stiffness)) < np.log(_STIFFNESS_CHANGE)
        if (due := not similar or self.pointwise >= 1) and self.column_weights:
            weights = self.column_weights()
            self._scale, self._summed = (
                float(largest(self._comm, weights.max(initial=0))) / weights,
                [],
            )
        self._sum(S)
        if not due:
            return
        self._stiffness = stiffness
        if self._ksp and (similar or not self.options) and self._kind == self._defaults():
            # The type stays the same, so multigrid keeps its interpolation and ILU its pattern.
            self._S.copy(self._lagged, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.setups += 1
        else:
            self.reset()

    def _defaults(self) -> Options:
        options: Options = {"ksp_max_it": _MOST_ITERATIONS, "pc_use_amat": False}
        large = self._S.size[0] > _LARGE
        if "ksp_type" not in self.options:
            options["ksp_type"] = "preonly" if self.direct and not self._pivot else "fgmres"
            options |= {"ksp_gmres_restart": 9 if large else 15}
        if "pc_type" in self.options:
            return options
        if self._factorise:
            return options | factorisation(self._dim, self._S.size[0], self._comm.size, self._pivot)
        stiffness = self._stiffness - self.pointwise
        return options | preconditioner(
            self._dim, stiffness, large, lambda: bool(self._interpolations), self.options
        )

    @cached_property
    def _interpolations(self) -> list[PETSc.Mat]:
        lattice = self.find_lattice()
        return list(lattice.interpolations(self._S.comm)) if lattice else []

    def _set_up(self) -> PETSc.KSP:
        if not self.direct:
            self._S.copy(self._lagged, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._kind = self._defaults()
        levels = self._interpolations if self._kind.get("pc_type") == "mg" else []
        with configured(self._S.comm, self._kind, self.options, levels) as (ksp, unused):
            ksp.setOperators(self._S, self._lagged)
            if self.laplacian and not self.direct and ksp.getPC().getType() == "gamg":
                self.laplacian().mat.copy(self._lagged, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                ksp.setUp()  # the next set-up keeps this one's interpolation
                self._S.copy(self._lagged, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        self.unused, self._iteration_limit = unused, ksp.max_it
        self.setups += 1
        return ksp
