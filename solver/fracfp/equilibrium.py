"""The state that u tends to, where there is one."""

from math import inf

import numpy as np

from fracfp.algebra import Operator
from fracfp.boundary import ZeroFlux
from fracfp.errors import InputError, SolverError
from fracfp.initial import solve_once, solve_pinned
from fracfp.parallel import anywhere, extremes, largest, total
from fracfp.space.discretisation import Discretisation
from fracfp.space.sampling import AtNodes
from fracfp.space.survey import Survey


def equilibrium(
    ops: Discretisation, survey: Survey, U0: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve G U = f; under zero flux, with the mass of U⁰. Collective.

    Also returns the flows so far: NaN where mass passes, as a steady state does not tell them.
    """
    _require_steady(ops, survey)
    data = ops.step(0, 1)
    passing = [True, *(not isinstance(part.condition, ZeroFlux) for part in ops.data.parts)]
    flows = np.where(passing, np.nan, 0.0)
    if _is_open(ops, survey):
        U = solve_once(ops, data.G, data.f + 0 * U0, ops.fixed, data.boundary_values)
        _require_accuracy(ops, data.G, U, ops.fixed)
        return U, flows
    if ops.data.source or ops.data.influxes:
        key = next(f.key for f in (ops.data.source, *ops.data.influxes.values()) if f)
        raise InputError(key, "changes the mass for ever, with no wall to take it up; use a run")
    shape = _boltzmann(ops, survey) if ops.fitted else None
    if shape is None:
        shape = _null_vector(ops, data.G)
    given, found = total(ops.comm, [ops.masses @ U0, ops.masses @ shape])
    return shape * (given / found), flows


def _require_steady(ops: Discretisation, survey: Survey) -> None:
    for key, sampler in survey.samplers.items():
        if sampler.field.varies and key != "initial":
            raise InputError(key, "depends on t, so there is no steady state; use a run")
    for load in (ops.data.source, *ops.data.influxes.values()):
        if load and ops.alpha < 1:
            raise InputError(
                load.key,
                "has no steady state for alpha < 1: the walls take up mass ever more slowly, "
                "and u grows like t^(1-alpha); use a run",
            )
    # Heat that spreads for long from one node reaches all of its piece of the mesh, and no other.
    K = Operator([(1.0, ops.space.matrix(ops.diffusion, ops.mass.like()))])
    if ops.data.problem.domain._pieces > 1 or not _connected(ops, K):
        raise InputError("mesh", "has separate pieces, each with its own steady state; use a run")


def _connected(ops: Discretisation, K: Operator) -> bool:
    ratio = total(ops.comm, [K.diagonal().sum(), ops.M.diagonal().sum()])
    leak = 1e-12 * ratio[0] / ratio[1]
    pin = _peak(ops, np.zeros(ops.space.size))
    U = solve_once(ops, K + leak * ops.M, np.zeros(ops.space.size), pin, np.ones(len(pin)))
    return extremes(ops.comm, abs(U))[0] > 1e-30


def _is_open(ops: Discretisation, survey: Survey) -> bool:
    absorbs = any(survey.ranges[rate.key][1] > 0 for rate in ops.data.rates.values())
    return absorbs or anywhere(ops.comm, ops.fixed.size)


def _boltzmann(ops: Discretisation, survey: Survey) -> np.ndarray | None:
    """e^φ, if δ = φⱼ − φᵢ on every edge: then no edge has a flux, however high the barriers."""
    assert ops.fitted
    potential, (low, high) = ops.data.potential, survey.ranges["kappa"]
    if potential and low == high:
        phi = -AtNodes(potential, ops.space, np.arange(ops.space.size)).finite(0) / low
    else:
        phi = solve_pinned(ops, Operator([(1.0, ops.fitted.stiffness())]), ops.fitted.divergence())
    least, most = extremes(ops.comm, phi)
    mismatch = largest(ops.comm, abs(ops.fitted.mismatch(phi)).max(initial=0))
    return np.exp(phi - most) if mismatch <= 1e-10 * (1 + most - least) else None


def _null_vector(ops: Discretisation, G: Operator) -> np.ndarray:
    """Solve G U = 0 with U = 1 at a node where one long step shows that U is large."""
    none, zero = np.zeros(0, dtype=np.int64), np.zeros(ops.space.size)
    settled = solve_once(ops, G + 1e-9 * ops.fastest_rate() * ops.M, ops.masses, none, none)
    pin = _peak(ops, settled)
    U = solve_once(ops, G, zero, pin, np.ones(len(pin)))
    _require_accuracy(ops, G, U, pin)
    return U


def _peak(ops: Discretisation, values: np.ndarray) -> np.ndarray:
    """The index of the greatest value, on the one rank that owns it."""
    winner = np.argmax(ops.comm.allgather(values.max(initial=-inf)))
    return np.array([values.argmax()] if ops.comm.rank == winner else [], dtype=np.int64)


def _require_accuracy(ops: Discretisation, G: Operator, U: np.ndarray, fixed: np.ndarray) -> None:
    """Refuse a solution that round-off in G would move: high barriers make G all but singular."""
    size = extremes(ops.comm, abs(U))[1]
    if size == 0:
        return
    residual = np.finfo(float).eps * abs(G.diagonal()) * (abs(U) + 1e-3 * size)
    try:
        drift = extremes(ops.comm, abs(solve_once(ops, G, residual, fixed, np.zeros(len(fixed)))))[
            1
        ]
    except SolverError:
        drift = inf
    if not drift <= 1e-5 * size:
        raise InputError(
            ops.data.drive.key if ops.data.drive else "kappa",
            "makes barriers too high to find the steady state in double precision; "
            'under zero flux, a potential with drift = "fitted" has no such limit',
        )
