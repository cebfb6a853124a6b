"""The matrix of a coefficient that is not a sum of terms g(t) F(x), such as a moving trap.

`Reassembled` assembles it at every time node. `Interpolated` avoids most of those assemblies by
empirical interpolation (Barrault, Maday, Nguyen and Patera, C. R. Math. 339, 2004), here in its
least-squares form. It also lets the run stay in a reduced basis, where each new matrix must be
projected. All methods are collective.
"""

from functools import cached_property, lru_cache

import basix
import numpy as np
import ufl
from ufl.classes import Abs, Coefficient, Conditional, Expr, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.errors import SolverError
from fracfp.base.parallel import anywhere, broadcast, collect_garbage, largest, shared_errors, total
from fracfp.base.settings import setting
from fracfp.base.sketch import Sketch
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.fields import Field
from fracfp.coefficients.interpolants import replaceable
from fracfp.coefficients.sampling import Evaluator, chunks, require_finite_values
from fracfp.coefficients.separation import is_uniform
from fracfp.coefficients.sequences import GOLDEN, scatter
from fracfp.domain.domain import cell_count, cell_numbers, owned_cells
from fracfp.space.elements import Elements
from fracfp.space.pattern import Pattern
from fracfp.time.quadrature import Mean

# The relative error of the interpolated coefficient that is accepted at a time node, and that the
# choice of the snapshots aims for.
_TOLERANCE, _GREEDY_TOLERANCE = 5e-8, 2e-8
# The relative error of a row of the matrix at which interpolation is given up, and that at which
# the run stops.
_CONFIRMED, _FAR_OFF = 1e-6, 1e-4
_CONFIRM_EVERY = 200  # the steps between two comparisons with an assembled matrix
# An analytic coefficient is sampled in this many cells, and in at least this fraction of the cells.
_SAMPLED, _LEAST_SHARE = 1000, 0.005
# The number of snapshots is what this many matrix entries allow, but within these limits.
_ROOM, _FEWEST, _MOST = 3.7e6, 8, 12
_SHRINK = 0.7  # the factor by which a window is shortened if it needs too many snapshots
_STEPS_EACH = 3  # the steps that a snapshot must serve, to be worth its assembly and projection
_NOT_ANALYTIC = (Abs, Coefficient, Conditional, MaxValue, MinValue)


class Reassembled:
    """Assembles the matrix once at each time node.

    Attributes:
        until: The time up to which it needs no further assembly, which here is never.
    """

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
        self._latest: dict[float, np.ndarray] = {}

    def mean(self, rule: Mean) -> Operator:
        if len(rule.times) == 1:  # this is no step, so leave the work space as it is
            return Operator([(1.0, self.into(self.like.like(), rule.times[0]))])
        (matrix, pattern), known = self._work, self._latest
        entries = np.zeros(len(pattern.columns))
        self._latest = {}
        for t, weight in zip(*rule, strict=True):
            values = known[t] if t in known else self._at(t)
            entries += weight * values
            if t in (rule.times[0], rule.times[-1]):  # the next step will need one of these
                self._latest[t] = values
        return Operator([(1.0, pattern.fill(matrix, entries))])

    def into(self, matrix: Matrix, t: float) -> Matrix:
        """Assemble the matrix at time t into the given one."""
        self.field.at(t)
        matrix.origins = self.origins
        return self.space.pattern().assemble_into(matrix, self._form)

    @cached_property
    def _work(self) -> tuple[Matrix, Pattern]:
        """The matrix of each step, and its pattern."""
        matrix = self.like.like()
        matrix.reassembled, matrix.origins = True, self.origins
        return matrix, self.space.pattern()

    def _at(self, t: float) -> np.ndarray:
        self.field.at(t)
        return require_finite_values(self.field, self._work[1].entries(self._form).copy(), t)


class Interpolated:
    """Writes the matrix as a combination of snapshots, which are its values at a few times.

    The form is linear in the coefficient `expr`. So a combination of snapshots that reproduces the
    coefficient at a time node reproduces the matrix too. Its weights are found by least squares,
    from a random sketch of the coefficient's values, which is far cheaper than an assembly.

    A set of snapshots serves for a window of time, until it no longer fits. Then a new set is
    chosen. If that would take too many snapshots, as for an edge that moves, each node is assembled
    for a while.

    Attributes:
        until: The end of the present window.
    """

    def __init__(self, exact: Reassembled, expr: Expr, horizon: float) -> None:
        self._exact, self._end, self._comm = exact, horizon, exact.space.comm
        entries = exact.like.mat.getInfo()["nz_used"]
        self._most = int(np.clip(_ROOM / entries, _FEWEST, _MOST))
        self._quick_sample = _Sampler(exact.field, expr, None)
        thorough = (
            self._quick_sample if _is_analytic(expr) else _Sampler(exact.field, expr, exact.degree)
        )
        self._sample = lru_cache(maxsize=8)(thorough)
        self._matrices: list[Matrix] = []
        self._samples = self._orthonormal = self._triangle = np.zeros((0, 0))
        self._length, self._unconfirmed, self.until = horizon, 0, 0.0
        self._waiting, self._patience, self._served = 0.0, 1, 0

    def mean(self, rule: Mean) -> Operator:
        self._waiting -= 1
        operator, t0, t1 = self._interpolate(rule), rule.times[0], rule.times[-1]
        if operator is None and t0 < t1:
            if self._served < _STEPS_EACH * len(self._samples):
                self._give_up()
            elif self._waiting < 0:
                self._patience = 1 if len(self._samples) else self._patience
                operator = self._interpolate(rule) if self._start_window(t0, t1) else None
                if operator is None:
                    self._give_up()
        self._served += 1
        self._unconfirmed += 1
        if operator and self._unconfirmed > _CONFIRM_EVERY:
            if (mismatch := self._mismatch(t1)) > _FAR_OFF:
                raise SolverError(
                    f"{self._exact.field.key} has a feature that its samples have missed, and "
                    f"earlier steps may be inaccurate; set {setting('solver.history', 'full')}"
                )
            operator = None if mismatch > _CONFIRMED else operator
        return operator or self._exact.mean(rule)

    def _give_up(self) -> None:
        """Assemble each node for a number of steps, which doubles with each failure in a row."""
        self._samples, self._patience, self.until = np.zeros((0, 0)), 2 * self._patience, 0.0
        self._waiting = max(self._waiting, self._patience)

    def _interpolate(self, rule: Mean) -> Operator | None:
        """Return the combination of snapshots for a step, or None if none is accurate enough."""
        if not len(self._samples):
            return None
        wanted = np.array(rule.weights) @ [self._sample(t) for t in rule.times]
        c = broadcast(self._comm, np.linalg.solve(self._triangle, self._orthonormal @ wanted))
        fits = np.linalg.norm(wanted - c @ self._samples) <= _TOLERANCE * np.linalg.norm(wanted)
        if anywhere(self._comm, not fits):
            return None
        return Operator(zip(c.tolist(), self._matrices, strict=False))

    def _start_window(self, t0: float, t1: float) -> bool:
        """Choose and assemble snapshots for the longest possible window from this step onwards.

        The candidates are Chebyshev points in time. Return False if no window is worth its cost.
        """
        tau, count = t1 - t0, 2 * self._most
        start, length = max(t0 - tau, t0 / 2), min(self._length / _SHRINK, self._end - t0)
        shares = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        while length >= _STEPS_EACH * tau:
            times = np.append(start + (t0 + length - start) * shares, [t0, t1])
            samples = np.array([self._quick_sample(t) for t in times.tolist()])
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
        _held = self._exact.space.pattern()  # so that it is built only once
        for matrix, i in zip(self._matrices, chosen, strict=False):
            self._exact.into(matrix, float(times[i]))
        return self._mismatch(t0 + GOLDEN * length) <= _CONFIRMED

    def _mismatch(self, t: float) -> float:
        """Compare the interpolated matrix with the assembled one, by their products with a random
        vector.

        Return 0 if they agree. Otherwise stop interpolating for good, and return their relative
        difference.
        """
        self._unconfirmed = 0
        if (operator := self._interpolate(Mean.at(t))) is None:
            return 0.0
        like, space = self._exact.like, self._exact.space
        x = np.random.default_rng(self._comm.rank).standard_normal(space.size)
        true = self._exact.into(like.like(), t) @ x
        collect_garbage(self._comm)  # on several ranks, PETSc frees that matrix only when asked
        # The rows of a drift matrix scale as h^(dim − 1), so this makes them all alike.
        weights = like.diagonal() ** (1 / space.dim - 1)
        found = [abs(weights * v).max(initial=0) for v in (operator @ x - true, true)]
        error, size = largest(self._comm, np.nan_to_num(found, nan=np.inf))
        if error <= _CONFIRMED * size < np.inf:
            return 0.0
        self._waiting = np.inf
        self._give_up()
        return float(error / size) if 0 < size < np.inf else np.inf


class _Sampler:
    """Maps t to a random sketch of an expression's values over the mesh.

    With a `degree`, the values are taken at every point of that quadrature rule, just as assembly
    takes them. Otherwise they are taken at the midpoints of a sample of the cells.
    """

    def __init__(self, field: Field, expr: Expr, degree: int | None) -> None:
        mesh, self._field = field.mesh, field
        self._cells = owned_cells(mesh)
        points = basix.make_quadrature(mesh.basix_cell(), degree or 1)[0]
        if degree is None:
            share = _SAMPLED / cell_count(mesh)
            self._cells = self._cells[scatter(cell_numbers(mesh)) < max(share, _LEAST_SHARE)]
        self._values = Evaluator(mesh, expr, points)
        self._lazily = {id(f) for f in field.moving} <= {id(f) for f in replaceable(expr)}
        count = len(self._cells) * len(points) * int(np.prod(expr.ufl_shape))
        self._sketch = Sketch(np.ones(count), mesh.comm.rank)

    def __call__(self, t: float) -> np.ndarray:
        self._field.at(t, self._lazily)
        with shared_errors(self._field.mesh.comm):
            values = [self._values(cells).ravel() for cells in chunks(self._cells)]
        return total(self._field.mesh.comm, self._sketch(np.concatenate([[], *values])))


def _is_analytic(expr: Expr) -> bool:
    """Tell whether an expression is analytic in x, so that a sample of the cells determines it."""
    for node in unique_pre_traversal(expr):
        deciding = node.ufl_operands[0] if isinstance(node, Conditional) else node
        if isinstance(node, _NOT_ANALYTIC) and not is_uniform(deciding):
            return False
    return True


def _spanning(rows: np.ndarray, most: int) -> list[int]:
    """Choose rows that span all the others, by Gram–Schmidt with pivoting (the greedy algorithm).

    Return an empty list if that takes more than `most` rows.
    """
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if not np.isfinite(lengths).all():
        return []
    left = rows / np.where(lengths, lengths, 1)
    chosen: list[int] = []
    while len(chosen) < most:
        chosen.append(int(np.linalg.norm(left, axis=1).argmax()))
        pivot = left[chosen[-1]] / (np.linalg.norm(left[chosen[-1]]) or 1)
        left = left - np.outer(left @ pivot, pivot)
        if np.linalg.norm(left, axis=1).max() <= _GREEDY_TOLERANCE:
            return chosen
    return []
