"""The matrix of a field that does not separate in x and t. Every method is collective."""

from functools import cached_property, lru_cache

import basix
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.classes import Abs, Coefficient, Conditional, Expr, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.errors import SolverError
from fracfp.base.parallel import agreed, anywhere, largest, together, total
from fracfp.base.sketch import Sketch
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.coefficients.interpolants import replaceable
from fracfp.coefficients.sampling import Evaluator, chunks, require_finite_values
from fracfp.coefficients.separation import is_uniform
from fracfp.coefficients.sequences import GOLDEN, scatter
from fracfp.domain.domain import cell_numbers, owned_cells
from fracfp.space.elements import Elements

_FIT, _PLANNED = 5e-8, 2e-8  # of the field: what it may differ by at a node, and at a candidate
_CONFIRMED, _FAR_OFF = 1e-6, 1e-4  # the same for the matrix, in any row
_CONFIRM_EVERY = 200  # steps
_SAMPLED, _LEAST_SHARE = 1000, 0.005  # cells that stand for the mesh, and their least share of it
_ROOM, _FEWEST, _MOST = 3.7e6, 8, 12  # entries of the snapshots in all; and how many there may be
_SHRINK = 0.7  # of a window that needs too many
_STEPS_EACH = 3  # that a snapshot must serve, to be worth its assembly and its projection
_NOT_ANALYTIC = (Abs, Coefficient, Conditional, MaxValue, MinValue)


class Reassembled:
    """Assembled once at each node."""

    until = 0.0

    def __init__(
        self,
        space: Elements,
        like: Matrix,
        field: Field,
        form: ufl.Form,
        origins: dict[str, np.ndarray | None],
    ) -> None:
        self.space, self.like, self.field, self.origins = space, like, field, origins
        self.degree: int = form.integrals()[0].metadata()["quadrature_degree"]
        self._form = compile_form(
            field.mesh, form, cffi_extra_compile_args=["-O3", "-g0", "-fno-math-errno"]
        )
        self._entries: dict[float, np.ndarray] = {}

    def mean(self, t0: float, t1: float) -> Operator:
        if t0 == t1:  # no step, but a look at one time
            return Operator([(1.0, self.into(self.like.like(), t0))])
        matrix = self._work[0]
        self._entries = {
            t: self._entries[t] if t in self._entries else self._at(t) for t in (t0, t1)
        }
        matrix.mat.setValuesCOO((self._entries[t0] + self._entries[t1]) / 2, addv=False)
        matrix.changed()
        return Operator([(1.0, matrix)])

    def into(self, matrix: Matrix, t: float) -> Matrix:
        """Assemble it once, with no work space."""
        self.field.at(t)
        matrix.mat.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix.mat, self._form)
        matrix.mat.assemble()
        matrix.changed()
        matrix.origins = self.origins
        return matrix

    @cached_property
    def _work(self) -> tuple[Matrix, dolfinx.la.MatrixCSR, int]:
        """DOLFINx's own sparse format takes half the time of PETSc's to assemble into."""
        like, (csr, offsets, columns) = self.like.mat, self.space.pattern()
        rows = np.repeat(np.arange(*like.owner_range, dtype=PETSc.IntType), np.diff(offsets))
        mat = PETSc.Mat().create(like.comm)
        mat.setSizes(like.sizes)
        mat.setType(PETSc.Mat.Type.AIJ)
        mat.setPreallocationCOO(rows, columns)
        matrix = Matrix(mat)
        matrix.fleeting, matrix.origins = True, self.origins
        return matrix, csr, offsets[-1]

    def _at(self, t: float) -> np.ndarray:
        _, csr, count = self._work
        self.field.at(t)
        csr.set_value(0.0)
        fem.assemble_matrix(csr, self._form).scatter_reverse()
        return require_finite_values(self.field, csr.data[:count].copy(), t)


class Interpolated:
    """A combination of *snapshots*: its matrices at a few times of a window.

    The form is linear in `expr`. So the combination that gives the values of `expr` at a node gives
    the matrix too, and those values are read at every node. An analytic formula is read in some of
    the cells, and anything else wherever an assembly reads it. An assembly confirms the matrix now
    and then. Where too many snapshots would be needed, as for an edge that moves, each node is
    assembled.
    """

    def __init__(self, exact: Reassembled, expr: Expr, horizon: float) -> None:
        self._exact, self._end, self._comm = exact, horizon, exact.space.comm
        entries = exact.like.mat.getInfo()["nz_used"]
        self._most = int(np.clip(_ROOM / entries, _FEWEST, _MOST))
        self._glance = _Sampler(exact.field, expr, None)
        thorough = self._glance if _is_analytic(expr) else _Sampler(exact.field, expr, exact.degree)
        self._sample = lru_cache(maxsize=8)(thorough)
        self._matrices: list[Matrix] = []
        self._samples = self._orthonormal = self._triangle = np.zeros((0, 0))
        self._length, self._unconfirmed, self.until = horizon, 0, 0.0
        self._waiting, self._patience, self._served = 0.0, 1, 0

    def mean(self, t0: float, t1: float) -> Operator:
        self._waiting -= 1
        operator = self._fitted(t0, t1)
        if operator is None and t0 < t1:
            if self._served < _STEPS_EACH * len(self._samples):
                self._give_up()
            elif self._waiting < 0:
                self._patience = 1 if len(self._samples) else self._patience
                operator = self._fitted(t0, t1) if self._plan(t0, t1) else None
                if operator is None:
                    self._give_up()
        self._served += 1
        self._unconfirmed += 1
        if operator and self._unconfirmed > _CONFIRM_EVERY:
            if (mismatch := self._mismatch(t1)) > _FAR_OFF:
                raise SolverError(
                    f"{self._exact.field.key} has a feature that its samples have missed, and "
                    'earlier steps are in doubt; set solver.history = "full"'
                )
            operator = None if mismatch > _CONFIRMED else operator
        return operator or self._exact.mean(t0, t1)

    def _give_up(self) -> None:
        """Assemble each node for a while: twice as long as the last time."""
        self._samples, self._patience, self.until = np.zeros((0, 0)), 2 * self._patience, 0.0
        self._waiting = max(self._waiting, self._patience)

    def _fitted(self, t0: float, t1: float) -> Operator | None:
        if not len(self._samples):
            return None
        wanted = (self._sample(t0) + self._sample(t1)) / 2
        c = agreed(self._comm, np.linalg.solve(self._triangle, self._orthonormal @ wanted))
        fits = np.linalg.norm(wanted - c @ self._samples) <= _FIT * np.linalg.norm(wanted)
        if anywhere(self._comm, not fits):
            return None
        return Operator(zip(c.tolist(), self._matrices, strict=False))

    def _plan(self, t0: float, t1: float) -> bool:
        """Take the longest window from here that the snapshots can span, if that is worth it."""
        tau, count = t1 - t0, 2 * self._most
        start, length = max(t0 - tau, t0 / 2), min(self._length / _SHRINK, self._end - t0)
        shares = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        while length >= _STEPS_EACH * tau:
            times = np.append(start + (t0 + length - start) * shares, [t0, t1])
            samples = np.array([self._glance(t) for t in times.tolist()])
            chosen = self._comm.bcast(_spanning(samples, self._most))
            if chosen and length >= _STEPS_EACH * tau * len(chosen):
                break
            length *= 0 if chosen else _SHRINK
        else:
            return False
        self._length, self.until, self._served = length, t0 + length, 0
        self._samples = np.array([self._sample(t) for t in times[chosen].tolist()])
        Q, R = np.linalg.qr(self._samples.T)
        self._orthonormal, self._triangle = Q.T, R if R.any() else np.eye(1)
        self._matrices += [self._exact.like.like() for _ in chosen[len(self._matrices) :]]
        for matrix, i in zip(self._matrices, chosen, strict=False):
            self._exact.into(matrix, float(times[i]))
        return self._mismatch(t0 + GOLDEN * length) <= _CONFIRMED

    def _mismatch(self, t: float) -> float:
        """From the true matrix, in a product with noise. Too much of it ends the interpolation."""
        self._unconfirmed = 0
        if (operator := self._fitted(t, t)) is None:
            return 0.0
        like, space = self._exact.like, self._exact.space
        x = np.random.default_rng(self._comm.rank).standard_normal(space.size)
        true = self._exact.into(like.like(), t) @ x
        # The rows of a drift scale as the facets do.
        weights = like.diagonal() ** (1 / space.mesh.topology.dim - 1)
        found = [abs(weights * v).max(initial=0) for v in (operator @ x - true, true)]
        error, size = largest(self._comm, np.nan_to_num(found, nan=np.inf))
        if error <= _CONFIRMED * size < np.inf:
            return 0.0
        self._waiting = np.inf
        self._give_up()
        return float(error / size) if 0 < size < np.inf else np.inf


class _Sampler:
    """From t to a sketch of an expression's values.

    They are at every point of the rule of this `degree`; or, with none, in some of the cells.
    """

    def __init__(self, field: Field, expr: Expr, degree: int | None) -> None:
        mesh, self._field = field.mesh, field
        self._cells = owned_cells(mesh)
        points = basix.make_quadrature(mesh.basix_cell(), degree or 1)[0]
        if degree is None:
            share = _SAMPLED / mesh.topology.index_map(mesh.topology.dim).size_global
            self._cells = self._cells[scatter(cell_numbers(mesh)) < max(share, _LEAST_SHARE)]
        self._values = Evaluator(mesh, expr, points)
        self._lazily = {id(f) for f in field.moving} <= {id(f) for f in replaceable(expr)}
        count = len(self._cells) * len(points) * int(np.prod(expr.ufl_shape))
        self._sketch = Sketch(np.ones(count), mesh.comm.rank)

    def __call__(self, t: float) -> np.ndarray:
        self._field.at(t, self._lazily)
        with together(self._field.mesh.comm):
            values = [self._values(cells).ravel() for cells in chunks(self._cells)]
        return total(self._field.mesh.comm, self._sketch(np.concatenate([[], *values])))


def _is_analytic(expr: Expr) -> bool:
    """In x: then whatever it does anywhere shows around that place too."""
    for node in unique_pre_traversal(expr):
        deciding = node.ufl_operands[0] if isinstance(node, Conditional) else node
        if isinstance(node, _NOT_ANALYTIC) and not is_uniform(deciding):
            return False
    return True


def _spanning(rows: np.ndarray, most: int) -> list[int]:
    """A few rows that span the others, by Gram–Schmidt with pivoting; none, if too many."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if not np.isfinite(lengths).all():
        return []
    left = rows / np.where(lengths, lengths, 1)
    chosen: list[int] = []
    while len(chosen) < most:
        chosen.append(int(np.linalg.norm(left, axis=1).argmax()))
        pivot = left[chosen[-1]] / (np.linalg.norm(left[chosen[-1]]) or 1)
        left = left - np.outer(left @ pivot, pivot)
        if np.linalg.norm(left, axis=1).max() <= _PLANNED:
            return chosen
    return []
