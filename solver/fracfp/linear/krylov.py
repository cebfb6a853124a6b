"""PETSc's KSP, with a preconditioner that is chosen from the problem and kept while it serves."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.parallel import collect_garbage, total
from fracfp.linear.options import Options, configured, factorisation, preconditioner

_SMALL = {1: 10**6, 2: 2500, 3: 1000}  # unknowns up to which a new LU at each step is cheap
_LARGE = {1: 10**8, 2: 2 * 10**6, 3: 3 * 10**5}  # and up to which LU is a last resort
_WIDEST_BAND = 8  # entries on either side of the diagonal
_BULKY, _SHORT_RESTART = 200_000, 9  # unknowns from which the Krylov vectors are kept this few
_AGEING = 2.5  # the change of the ratio of S to M at which the preconditioner is built again
_MANY_ITERATIONS, _SLOWDOWN = 10, 2  # and a solve this long, this much slower than at first
_TENTATIVE = 25  # iterations for each digit: three times what block ILU needs at its worst
_MOST_ITERATIONS = 500  # a sound preconditioner needs a tenth of these
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def is_small(unknowns: float, dim: int) -> bool:
    """Whether the default solver factorises at each step."""
    return unknowns <= _SMALL[dim]


class Krylov:
    """Solves S x = r for x that is 0 on the `fixed` rows. Every method is collective.

    Attributes:
        options: The user's options, which override every default.
        unused: Those of them that PETSc did not read.
        direct: Whether each new S is factorised afresh.
        can_pivot: Whether `pivot` is open: the user chose no solver, and the size allows it.
        system: The latest S, with the fixed rows and columns cut off from the others.
        tentative: Whether a solve is worth only a few iterations, and no remedy.
        reason: PETSc's word on the latest solve.
    """

    def __init__(
        self, mass: Matrix, fixed: np.ndarray | None, dim: int, options: Mapping[str, object]
    ) -> None:
        self.mass, self._dim = mass, dim
        self._comm = mass.mat.comm.tompi4py()
        self._fixed = (
            fixed if fixed is None else (fixed + mass.mat.owner_range[0]).astype(PETSc.IntType)
        )
        self.options: Options = dict(options)
        self.unused: list[str] = []
        self._factorise = is_small(mass.mat.size[0], dim)
        preonly = self.options.get("ksp_type") == "preonly"
        self.direct = preonly or (self._factorise and "pc_type" not in self.options)
        self._factorise |= preonly
        self._pivot = self.tentative = False
        self.can_pivot = not options and mass.mat.size[0] <= _LARGE[dim]
        self.system = mass.like()
        self._S = self.system.mat
        self._S.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._frozen = self._S if self.direct else mass.like().mat
        self._x, self._r = mass.mat.createVecs()
        self._ksp: PETSc.KSP | None = None
        self._formed: list[tuple[float, Matrix, int]] = []
        self._stiffness = self._effort = 0.0
        self.iterations = self.setups = 0
        self.reason = ""
        if self.options:  # so that a bad one is refused before the first step
            Operator([(1.0, mass)]).sum_into(self._S)
            self._set_up().destroy()
            self.unused, self.setups = [], 0

    @property
    def banded(self) -> bool:
        """Whether the user chose no solver, and the matrices are a narrow band on one rank."""
        if self.options or self._dim > 1 or self._comm.size > 1 or not self.direct:
            return False
        rows, columns = self.mass.places()
        return bool(abs(rows - columns).max() <= min(_WIDEST_BAND, rows[-1] // 3))

    def solve(self, S: Operator, r: np.ndarray, reduction: float) -> np.ndarray:
        """Try to reduce the residual by this factor. The caller checks what came of it."""
        if (terms := [(c, A, A.version) for c, A in S.terms]) != self._formed:
            self._formed = terms
            S.sum_into(self._S)
            if self._fixed is not None:
                self._S.zeroRowsColumns(self._fixed, self._S.getDiagonal(self._x).norm(3))
            self.setups += self.direct and self._ksp is not None
        if not self.direct:
            self._follow(S)
        ksp = self._ksp = self._ksp or self._set_up()

        self._r.array = r
        digits = -np.log10(reduction)
        most = min(int(_TENTATIVE * digits), self._most) if self.tentative else self._most
        ksp.setTolerances(rtol=reduction, max_it=most)
        ksp.solve(self._r, self._x)
        self.reason = _REASONS.get(ksp.getConvergedReason(), "")
        self.iterations += ksp.its
        effort = ksp.its / digits
        self._effort = self._effort or effort
        if not self.direct and ksp.its > _MANY_ITERATIONS and effort > _SLOWDOWN * self._effort:
            self.refresh()
        return self._x.array_r.copy()

    def _follow(self, S: Operator) -> None:
        """Bring the preconditioner up to date, if S has moved far from it."""
        ratio = abs(S.diagonal() / self.mass.diagonal()).sum()
        stiffness = float(total(self._comm, ratio)) / self._S.size[0]
        if self._ksp and self._stiffness / _AGEING < stiffness < self._stiffness * _AGEING:
            return
        before, self._stiffness = self._defaults(), stiffness
        if self._ksp and not self.options and before == self._defaults():
            # The same kind serves, so multigrid keeps its interpolation, and ILU its pattern.
            self._S.copy(self._frozen, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.setups += 1
        else:
            self.refresh()

    def refresh(self) -> None:
        """Build the preconditioner again at the next solve."""
        if self._ksp is not None:
            self._ksp.destroy()
            collect_garbage(self._comm)
        self._ksp, self._effort = None, 0.0

    def pivot(self) -> None:
        """Precondition by LU with pivoting from now on."""
        self._factorise = self._pivot = True
        self.refresh()

    def _defaults(self) -> Options:
        options: Options = {"ksp_max_it": _MOST_ITERATIONS, "pc_use_amat": False}
        bulky = self._S.size[0] > _BULKY
        if "ksp_type" not in self.options:
            exact = self.direct and not self._pivot
            options |= {"ksp_type": "preonly" if exact else "fgmres"}
            if bulky:
                options["ksp_gmres_restart"] = _SHORT_RESTART
        if "pc_type" in self.options:
            return options
        if self._factorise:
            return options | factorisation(self._dim, self._S.size[0], self._comm.size, self._pivot)
        return options | preconditioner(self._dim, self._stiffness, bulky)

    def _set_up(self) -> PETSc.KSP:
        if not self.direct:  # a preconditioner may read its matrix again, so that must not change
            self._S.copy(self._frozen, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        with configured(self._S.comm, self._defaults(), self.options) as (ksp, unused):
            ksp.setOperators(self._S, self._frozen)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        self.unused, self._most = unused, ksp.max_it
        self.setups += 1
        return ksp
