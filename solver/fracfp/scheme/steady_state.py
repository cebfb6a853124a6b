"""The state that u tends to, where there is one. Every function is collective."""

from math import inf

import numpy as np

from fracfp.base.algebra import Operator
from fracfp.base.errors import InputError, SolverError
from fracfp.base.parallel import anywhere, extremes, largest, total
from fracfp.checks.samples import DataSamples
from fracfp.coefficients.sampling import AtNodes
from fracfp.scheme.solves import solve_once, solve_pinned
from fracfp.space.discretisation import Discretisation

_LEAK = 1e-12  # of the fastest rate: enough to make K regular, too little to keep heat from a node
_UNREACHED = 1e-30  # of the heat at its source
_BARELY_REACHED = 0.01  # the same where κ vanishes, since its round-off conducts a little
_CUT = "cuts the domain into parts, each with its own steady state; use a run"
_CURL = 1e-10  # of the range of φ: a mismatch this small is round-off, and no rotation
_SETTLING = 1e-9  # of the fastest rate: the inverse length of a step that all but ends at rest
_SOLVER_NOISE = 1e-3  # of the size of U: small entries are no more exact than entries of this size
_MOST_DRIFT = 1e-5  # of the size of U: how far round-off may move it


def steady_state(
    system: Discretisation, samples: DataSamples, U0: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve (k M + K(∞) G) U = f; where no mass is lost, with the mass of U⁰.

    Also returns the flows. Their totals are NaN where mass passes, as this does not tell them.
    """
    _require_steady(system, samples)
    try:
        return _at_rest(system, samples, U0)
    except SolverError:
        if samples.degenerate:
            raise InputError("kappa", _CUT) from None
        raise


def _at_rest(
    system: Discretisation, samples: DataSamples, U0: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    data, limit, decay = system.step(0, 1), system.kernel.limit, system.data.problem.decay
    weight = limit or 1.0  # where K fades, so do all the terms alike
    inflows = {}
    for wall in system.data.baths:
        inflows[wall] = wall.inflow(data.after, data.before, weight * wall.outside_values(1))
    f = sum(inflows.values(), data.f)
    flows = np.zeros((2, 1 + len(system.outlets) + len(system.data.axes)))
    flows[0] = np.nan
    flows[0, [i for i, wall in enumerate(system.walls, 1) if wall.reflects]] = 0
    sink = system.data.sink and samples.ranges["sink"][1] > 0
    absorbing = [wall.absorbs(data.before) for wall in system.walls]
    if anywhere(system.comm, any(absorbing)) or decay or sink:
        A = (
            decay * system.removal.M + weight * data.G
            if system.removal and decay
            else weight * data.G
        )
        if samples.degenerate and not decay and _stranded(system, A):
            raise InputError("kappa", _CUT)
        U = solve_once(system, A, f.nodal(len(U0)), system.fixed, data.boundary_values)
        _require_accuracy(system, samples, A, U, system.fixed)
        if limit:
            rates = system.ledger.flows(system.ledger.of_load(f - A * U))
            flows[1, 1 : len(rates)] = rates[1:]
        return U, flows
    fed = [w.outside for w, q in inflows.items() if anywhere(system.comm, q.nodal(len(U0)).any())]
    for field in filter(None, [*system.data.loads, *fed]):
        reason = "changes the mass for ever, with no wall to take it up; use a run"
        raise InputError(field.key, reason)
    if samples.degenerate and _least_heat(system) < _BARELY_REACHED:
        raise InputError("kappa", _CUT)
    shape = _boltzmann(system, samples) if system.fitted else None
    if shape is None:
        shape = _null_vector(system, samples, data.G)
    given, found = total(system.comm, [system.masses @ U0, system.masses @ shape])
    return shape * (given / found), flows


def _require_steady(system: Discretisation, samples: DataSamples) -> None:
    for key in samples.varying:
        raise InputError(key, "depends on t, so there is no steady state; use a run")
    if not system.kernel.limit and system.data.loads:
        raise InputError(
            system.data.loads[0].key,
            "has no steady state for alpha < 1: the walls take up mass ever more slowly, "
            "and u grows like t^(1-alpha); use a run, or give tempering or decay",
        )
    if system.data.problem.decay or samples.degenerate:
        return
    pieces = system.data.problem.domain._notes.pieces
    if (pieces > 1 and not system.data.period) or _least_heat(system) <= _UNREACHED:
        raise InputError("mesh", "has separate pieces, each with its own steady state; use a run")


def _least_heat(system: Discretisation) -> float:
    """How much of the heat that spreads for long from one node reaches each of the others."""
    K, zero = system.stiffness(), np.zeros(system.space.size)
    stiffness, mass = total(system.comm, [K.diagonal().sum(), system.M.diagonal().sum()])
    U = solve_once(system, K + _LEAK * stiffness / mass * system.M, zero, _peak(system, zero), 1.0)
    return extremes(system.comm, abs(U))[0]


def _stranded(system: Discretisation, A: Operator) -> bool:
    """Whether some of a uniform u stays, however long the walls and the sink take it up."""
    leak = _LEAK * system.fastest_rate
    left = solve_once(system, A + leak * system.M, leak * system.masses, system.fixed)
    return extremes(system.comm, abs(left))[1] > _BARELY_REACHED


def _boltzmann(system: Discretisation, samples: DataSamples) -> np.ndarray | None:
    """e^φ, if δ = φⱼ − φᵢ on every edge: then no edge has a flux, however high the barriers."""
    fitted, space = system.fitted, system.space
    assert fitted
    potential, (low, high) = system.data.potential, samples.ranges["kappa"]
    if potential and low == high:
        phi = -AtNodes(potential, space.V, np.arange(space.size)).finite(0) / low
    else:
        phi = solve_pinned(system, Operator([(1.0, fitted.stiffness())]), fitted.divergence())
    least, most = extremes(system.comm, phi)
    mismatch = largest(system.comm, abs(fitted.mismatch(phi)).max(initial=0))
    return np.exp(phi - most) if mismatch <= _CURL * (1 + most - least) else None


def _null_vector(system: Discretisation, samples: DataSamples, G: Operator) -> np.ndarray:
    """Solve G U = 0 with U = 1 at a node where one long step shows that U is large."""
    settled = solve_once(system, G + _SETTLING * system.fastest_rate * system.M, system.masses)
    pin = _peak(system, settled)
    U = solve_once(system, G, np.zeros(system.space.size), pin, 1.0)
    _require_accuracy(system, samples, G, U, pin)
    return U


def _peak(system: Discretisation, values: np.ndarray) -> np.ndarray:
    """The index of the greatest value, on the one rank that owns it."""
    winner = np.argmax(system.comm.allgather(values.max(initial=-inf)))
    return np.array([values.argmax()] if system.comm.rank == winner else [], dtype=np.int64)


def _require_accuracy(
    system: Discretisation, samples: DataSamples, G: Operator, U: np.ndarray, fixed: np.ndarray
) -> None:
    """Refuse a solution that round-off in G would move: high barriers make G all but singular."""
    size = extremes(system.comm, abs(U))[1]
    if size == 0:
        return
    residual = np.finfo(float).eps * abs(G.diagonal()) * (abs(U) + _SOLVER_NOISE * size)
    try:
        _, drift = extremes(system.comm, abs(solve_once(system, G, residual, fixed)))
    except SolverError:
        drift = inf
    if not drift <= _MOST_DRIFT * size:
        if samples.degenerate and not system.data.drive:
            raise InputError("kappa", _CUT)
        raise InputError(
            system.data.drive.key if system.data.drive else "kappa",
            "makes barriers too high to find the steady state in double precision; "
            'under zero flux, a potential with drift = "fitted" has no such limit',
        )
