"""The steady state that u tends to, or the reason why there is none. All functions are collective.

The discrete equation is M U′ + G DU = f (see `step.py`). As t → ∞, DU tends to K(∞) U, where K is
the memory kernel. So the steady state solves

    (k M + K(∞) G) U = f,

with the decay rate k. If K(∞) = 0, as for α < 1 without tempering, there is no steady state with a
source or an influx. Otherwise G U equals the inflow from the baths, in which D acts as well. If no
mass can leave, G is singular, and U is the null vector of G that has the initial mass.

Kernels that differ by region scale the columns of G, each by its own K(∞), or by the factor of its
own tail. If the tails fall at different powers of t, mass gathers without end where they fall
fastest.

In the Caputo form it solves G U = f for every kernel.
"""

from math import inf
from operator import mul

import numpy as np

from fracfp.base.algebra import Operator
from fracfp.base.errors import InputError, SolverError
from fracfp.base.parallel import anywhere, extremes, largest, total
from fracfp.coefficients.sampling import AtNodes
from fracfp.linear.balance import REMOVED, SOURCE
from fracfp.scheme.solves import solve_once, solve_pinned
from fracfp.space.broken import BrokenElements
from fracfp.space.discretisation import Discretisation
from fracfp.space.samples import DataSamples

# To test whether the domain is connected, a stiffness matrix is made regular by adding a decay of
# this fraction of its fastest rate.
_LEAK = 1e-12
# A node counts as cut off if it gets less than this from a node that is held at 1.
_UNREACHED = 1e-30
# Where κ vanishes, the discrete κ still conducts a little. A node then counts as cut off if it gets
# less than this, or if more than this fraction of its mass never leaves.
_BARELY_REACHED = 0.01
_CUT = "cuts the domain into parts, each with its own steady state; use a run"
# A mismatch below this fraction of the range of φ is round-off, so the force is a gradient.
_CURL = 1e-10
# A step of length 1 / (this × the fastest rate) is taken to end near the steady state.
_SETTLING = 1e-9
# The linear solver leaves each entry of U an error of at least round-off × this × max |U|.
_SOLVER_NOISE = 1e-3
_MOST_DRIFT = 1e-5  # the most that round-off may change U, as a fraction of max |U|


def require_steady_data(system: Discretisation) -> None:
    if key := next(iter(system.samples.varying), None):
        raise InputError(key, "depends on t, so there is no steady state; use a run")


def require_one_tail(system: Discretisation) -> None:
    if np.ptp(system.kernels.tails()[0]) > 0:
        alphas = system.data.waits.description()
        raise InputError(
            "tempering" if alphas["least"] == alphas["greatest"] else "alpha",
            "varies in space, so there is no ordinary steady state: unless a wall takes them, "
            "walkers gather without end where the waits are longest "
            f"(alpha = {system.data.waits.least:.3g}); use a run, or give tempering everywhere, "
            "or decay",
        )


def steady_totals(system: Discretisation) -> np.ndarray:
    """Return the total of each flow: NaN wherever mass can pass, as no steady state tells it."""
    return np.where(
        np.isin(
            system.flows,
            [w.origin for w in system.walls if w.reflects and w not in system.data.membranes],
        ),
        0,
        np.nan,
    )


def steady_state(system: Discretisation, U0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the steady state U, and its flows as a scheme holds them."""
    samples = system.samples
    _require_steady(system, samples)
    try:
        return _solve(system, samples, U0)
    except SolverError as error:
        if samples.degenerate:
            reason = f"vanishes, and so probably {_CUT} (the solve failed: {error})"
            raise InputError("kappa", reason) from None
        raise


def _solve(
    system: Discretisation, samples: DataSamples, U0: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # The loads of a step of length 1 are rates.
    data, limit, decay = system.step(0, 1), system.kernel.limit, system.data.decay
    # All the terms share the factor K(∞) in the Caputo form, and also where it vanishes.
    weight = 1.0 if system.data.caputo or not limit else limit
    relative, factors = np.ones(1), np.ones(1)  # each kernel's tail over that of `system.kernel`
    if (kernels := system.kernels).shares is not None:
        relative = kernels.tails()[1] / kernels.tails()[1][kernels.members.index(system.kernel)]
        factors, parts = relative @ kernels.shares, system.by_kernel(data.G)
        data = data._replace(G=sum(map(mul, relative.tolist(), parts), Operator([])))
    inflows = {}
    for wall in system.data.baths:
        inflows[wall] = wall.inflow(data.rule, weight * factors * wall.outside_values(1))
    f = sum(inflows.values(), data.f)
    flows = np.zeros((2, len(system.flows)))
    flows[0] = steady_totals(system)
    sink = any(samples.ranges[field.key][1] > 0 for field in system.data.sinks)
    absorbing = [wall.absorbs(data.end) for wall in system.walls]
    if anywhere(system.comm, any(absorbing)) or decay or sink:
        A = weight * data.G
        if decay:
            A = decay * system.mass_of(REMOVED) + A
        if samples.degenerate and not decay and _stranded(system, A):
            raise InputError("kappa", _CUT)
        U = solve_once(system, A, f.nodal(len(U0)), system.fixed, data.boundary_values)
        _require_accuracy(system, samples, A, U, system.fixed)
        if limit:
            rates = limit / weight * system.balance.flows(system.balance.of_load(f - A * U))
            # Only the outlets report their rates; that of the source is no output.
            flows[1, : len(rates)] = np.where(
                np.equal(system.flows[: len(rates)], SOURCE), 0, rates
            )
        return U, flows
    fed = [w.outside for w, q in inflows.items() if anywhere(system.comm, q.nodal(len(U0)).any())]
    if field := next(filter(None, [*system.data.loads, *fed]), None):
        reason = "changes the mass without end, as no wall takes mass out; use a run"
        raise InputError(field.key, reason)
    if samples.degenerate and _least_reached(system) < _BARELY_REACHED:
        raise InputError("kappa", _CUT)
    shape = _boltzmann(system, samples) if system.scharfetter_gummel else None
    shape = _null_vector(system, samples, data.G) if shape is None else shape / factors
    given, found = total(system.comm, [system.masses @ U0, system.masses @ shape])
    U = shape * (given / found)
    if system.data.membranes:  # a force may drive a current through them
        flows[1, : 1 + len(system.outlets)] = -limit * system.balance.flows(
            system.balance.of_load(data.G * U)
        )
    return U, flows


def _require_steady(system: Discretisation, samples: DataSamples) -> None:
    require_steady_data(system)
    require_one_tail(system)
    if not system.data.diffuses and not system.data.decay:
        raise InputError("kappa", "is 0, so nothing leads u to a steady state; use a run")
    if system.data.loads and not (system.kernel.limit or system.data.caputo):
        raise InputError(
            system.data.loads[0].key,
            "has no steady state for alpha < 1: the walls take up mass ever more slowly, "
            "and u grows like t^(1-alpha); use a run, or give tempering or decay",
        )
    if system.data.decay or samples.degenerate:
        return
    pieces = system.data.problem.domain._notes.pieces
    if (pieces > 1 and not system.data.period) or _least_reached(system) <= _UNREACHED:
        raise InputError("mesh", "has separate pieces, each with its own steady state; use a run")


def _least_reached(system: Discretisation) -> float:
    """Hold one node at 1, let that diffuse to a steady state, and return the smallest nodal value.

    It is near 1 if the domain is connected, and near 0 if it is not.
    """
    A, zero = system.stiffness(), np.zeros(system.space.size)
    stiffness, mass = total(system.comm, [A.diagonal().sum(), system.M.diagonal().sum()])
    U = solve_once(system, A + _LEAK * stiffness / mass * system.M, zero, _peak(system, zero), 1.0)
    return extremes(system.comm, abs(U))[0]


def _stranded(system: Discretisation, A: Operator) -> bool:
    """Tell whether part of a uniform u never reaches a wall or a sink that would remove it."""
    leak = _LEAK * system.fastest_rate
    left = solve_once(system, A + leak * system.M, leak * system.masses, system.fixed)
    return extremes(system.comm, abs(left))[1] > _BARELY_REACHED


def _boltzmann(system: Discretisation, samples: DataSamples) -> np.ndarray | None:
    """Return the equilibrium e^φ of exponential fitting, or None if the force is not a gradient.

    If F/κ integrates to φⱼ − φᵢ along every edge, then e^φ has no flux on any edge. That needs no
    solve with G, and so works however high the barriers are.
    """
    fitted, space = system.scharfetter_gummel, system.space
    assert fitted
    potential, (low, high) = system.data.potential, samples.ranges["kappa"]
    if system.data.energy_limits is not None:
        phi = -system.data.levels
    elif potential and low == high:
        phi = -AtNodes(potential, space.V, np.arange(space.size)).finite(0) / low
    elif isinstance(space, BrokenElements):  # whose pieces the matrix K does not connect
        return None
    else:
        phi = solve_pinned(system, Operator([(1.0, fitted.stiffness())]), fitted.divergence())
    least, most = extremes(system.comm, phi)
    mismatch = largest(system.comm, abs(fitted.mismatch(phi)).max(initial=0))
    return np.exp(phi - most) if mismatch <= _CURL * (1 + most - least) else None


def _null_vector(system: Discretisation, samples: DataSamples, G: Operator) -> np.ndarray:
    """Solve G U = 0, with U = 1 at the node where one very long step finds U largest."""
    settled = solve_once(system, G + _SETTLING * system.fastest_rate * system.M, system.masses)
    pin = _peak(system, settled)
    U = solve_once(system, G, np.zeros(system.space.size), pin, 1.0)
    _require_accuracy(system, samples, G, U, pin)
    return U


def _peak(system: Discretisation, values: np.ndarray) -> np.ndarray:
    """Return the index of the largest value on the rank that owns it, and no index on
    the others.
    """
    winner = np.argmax(system.comm.allgather(values.max(initial=-inf)))
    return np.array([values.argmax()] if system.comm.rank == winner else [], dtype=np.int64)


def _require_accuracy(
    system: Discretisation, samples: DataSamples, G: Operator, U: np.ndarray, fixed: np.ndarray
) -> None:
    """Refuse a solution that round-off in G would change. High barriers make G nearly singular."""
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
