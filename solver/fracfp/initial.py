"""The discrete initial data U⁰, and whether they are rough."""

import numpy as np
from ufl import dot, grad

from fracfp.algebra import Operator
from fracfp.errors import InputError
from fracfp.linear.solver import LinearSolver
from fracfp.parallel import largest, total
from fracfp.space.data import gradient
from fracfp.space.discretisation import JUST_AFTER_ZERO, Discretisation
from fracfp.space.fields import Field
from fracfp.space.points import basis_at
from fracfp.space.roughness import has_jump
from fracfp.space.sampling import AtNodes, require_finite_values
from fracfp.space.survey import Survey

_NONE = np.zeros(0, dtype=np.int64)


def is_rough(ops: Discretisation, survey: Survey) -> bool:
    """Whether the data are a point mass, jump, or miss their boundary values. Collective."""
    if (initial := ops.data.initial) is None or has_jump(survey.cells["initial"], 0):
        return True
    if not ops.walls:
        return False
    given, wanted = (
        AtNodes(initial, ops.space, ops.fixed).sample(0),
        ops.boundary_values(JUST_AFTER_ZERO),
    )
    size = max(map(abs, survey.ranges["initial"]))
    if ops.data.problem.normalize:
        wanted = wanted * float(total(ops.comm, _load(ops, initial).sum()))
    return bool(largest(ops.comm, np.nan_to_num(abs(given - wanted)).max(initial=0)) > 1e-3 * size)


def project(ops: Discretisation, survey: Survey, projection: str, constrain: bool) -> np.ndarray:
    """U⁰, with the boundary values if `constrain`. Collective.

    A constant first step reads only M U⁰ and imposes the boundary values itself. Leaving them out
    keeps the whole initial mass, and what the walls take at once then counts as outflow.
    """
    problem, initial = ops.data.problem, ops.data.initial
    fixed, values = (
        (ops.fixed, ops.boundary_values(JUST_AFTER_ZERO)) if constrain else (_NONE, np.zeros(0))
    )
    if initial is None and projection != "l2":
        raise InputError("projection", f'a point mass has no "{projection}" projection; use "l2"')
    if projection == "ritz" and has_jump(survey.cells["initial"], 0):
        raise InputError("projection", '"ritz" needs continuous initial data; use "l2"')

    def of(scale: float, values: np.ndarray) -> np.ndarray:
        """The projection of `scale` times the data, with these boundary values."""
        if initial is None:
            load = basis_at(ops.space, problem.initial.point, "initial.point")
            return (_lumped if ops.lumped else _l2)(ops, scale * load, fixed, values)
        if projection == "l2":
            load = scale * _load(ops, initial)
            return (_signed if ops.lumped and survey.nonnegative else _l2)(ops, load, fixed, values)
        if projection == "ritz":
            return _ritz(ops, initial, scale, fixed, values)
        U = scale * AtNodes(initial, ops.space, np.arange(ops.space.size)).finite(0)
        U[fixed] = values
        return U

    if initial is not None and not problem.normalize:
        return of(1, values)
    U = of(1, 0 * values)
    lift = of(0, values) if largest(ops.comm, abs(values).max(initial=0)) else 0 * U
    mass, size, lifted = total(
        ops.comm, [ops.masses @ U, abs(ops.masses) @ abs(U), ops.masses @ lift]
    )
    if not mass > 1e-10 * size:
        key = "initial.point" if initial is None else "normalize"
        raise InputError(key, f"the initial mass is {mass:.3g} on this mesh, and cannot be made 1")
    return U * ((1 - lifted) / mass) + lift


def solve_once(
    ops: Discretisation,
    S: Operator,
    b: np.ndarray,
    fixed: np.ndarray,
    values: np.ndarray,
    stiff: bool = True,
) -> np.ndarray:
    """Solve one system to near round-off, with the default solver. Collective."""
    solver = LinearSolver(ops.mass, fixed, ops.space.mesh.topology.dim, {}, tolerance=1e-13)
    size = total(ops.comm, [abs(ops.M.diagonal()).sum(), abs(S.diagonal()).sum()])
    # Scaled so that its lowest modes are about as large as those of M, like a step's system.
    scale = _cells_across(ops) ** 2 * size[0] / size[1] if stiff else 1
    return solver.solve(scale * S, scale * b, values)


def solve_pinned(ops: Discretisation, K: Operator, b: np.ndarray) -> np.ndarray:
    """A solution of K x = b, where K is singular on the constants. Collective."""
    first = ops.space.V.dofmap.index_map.local_range[0] == 0 and ops.space.size > 0
    return solve_once(ops, K, b, np.zeros(int(first), dtype=np.int64), np.zeros(int(first)))


def _load(ops: Discretisation, initial: Field) -> np.ndarray:
    space = ops.space
    initial.at(0)
    load = space.vector(space.integral(initial.expr * space.v, extra=3))
    return require_finite_values(initial, load, 0)


def _l2(ops: Discretisation, load: np.ndarray, fixed: np.ndarray, values: np.ndarray) -> np.ndarray:
    space, M = ops.space, ops.M
    if ops.lumped:
        M = Operator([(1.0, space.matrix(space.integral(space.u * space.v), ops.mass.like()))])
    return solve_once(ops, M, load, fixed, values, stiff=False)


def _lumped(
    ops: Discretisation, load: np.ndarray, fixed: np.ndarray, values: np.ndarray
) -> np.ndarray:
    U = load / ops.masses
    U[fixed] = values
    return U


def _signed(
    ops: Discretisation, load: np.ndarray, fixed: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """A projection that keeps data non-negative, and their mass.

    The lumped one does, but is of first order on the boundary. So cut off the negative part of
    the L2 projection instead, if that part is of second order.
    """
    U = _l2(ops, load, fixed, values)
    kept = np.maximum(U, 0)
    kept[fixed] = 0
    mass, cut = total(ops.comm, [ops.masses @ kept, -ops.masses @ np.minimum(U, 0)])
    if cut > mass / _cells_across(ops) ** 2:
        return _lumped(ops, load, fixed, values)
    kept *= 1 - cut / mass if cut else 1
    kept[fixed] = values
    return kept


def _cells_across(ops: Discretisation) -> float:
    return float(ops.space.unknowns ** (1 / ops.space.mesh.topology.dim))


def _ritz(
    ops: Discretisation, initial: Field, scale: float, fixed: np.ndarray, values: np.ndarray
) -> np.ndarray:
    space = ops.space
    initial.at(0)
    K = Operator([(1.0, space.matrix(ops.diffusion, ops.mass.like()))])
    form = space.integral(dot(ops.data.kappa.expr * gradient(initial), grad(space.v)), extra=3)
    load = np.zeros(space.size) if form.empty() else space.vector(form)
    load = scale * require_finite_values(initial, load, 0)
    if largest(ops.comm, fixed.size):
        return solve_once(ops, K, load, fixed, values)
    U = solve_pinned(ops, K, load)
    missing = total(ops.comm, scale * _load(ops, initial).sum() - ops.masses @ U)
    return U + missing / ops.volume
