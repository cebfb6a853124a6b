"""Solving one problem again, on other meshes and with other steps. All functions are collective."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from fracfp.base.errors import Unsolved
from fracfp.base.parallel import total
from fracfp.coefficients.transfer import Transfer
from fracfp.domain.domain import Domain
from fracfp.linear.coordinates import Nodal
from fracfp.results.output import Output
from fracfp.results.species import AnyObservables, observables_of
from fracfp.scheme.base import BaseScheme
from fracfp.scheme.coupled import CoupledScheme
from fracfp.scheme.settling import PATH_TOLERANCE, settle
from fracfp.scheme.steady_state import steady_state
from fracfp.space.system import Solved, System
from fracfp.stepping.buffer import ObservableBuffer
from fracfp.stepping.fixed import FixedStepper
from fracfp.stepping.halving import Halving
from fracfp.stepping.lookahead import LookAhead
from fracfp.stepping.setup import Setup
from fracfp.stepping.warnings import warn_of_instability
from fracfp.time.nodes import interpolated

type Poll = Callable[[], None]
"""A function that is called after each step, and raises `Interrupted` if it is time to stop."""
type Progress = Callable[[str, float, str], None]
"""Takes a run's phase, the share of it that is done, and its place in words.

The phase of the run's own steps has no name.
"""


def silent(phase: str, share: float, place: str) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True)
class DiscreteProblem:
    """A problem that is discretised on one mesh, with the observables that the user asked for."""

    setup: Setup
    output: Output
    observables: AnyObservables

    @classmethod
    def of(cls, setup: Setup, output: Output) -> "DiscreteProblem":
        return cls(setup, output, observables_of(setup.system, output, setup.grid.stops))

    @property
    def system(self) -> System:
        return self.setup.system

    def on(self, domain: Domain, for_run: bool = False) -> "DiscreteProblem":
        """Discretise the same problem on another mesh. Only a run keeps a full history."""
        setup = self.setup
        problem = replace(setup.problem, domain=domain)
        method = setup.method if for_run else replace(setup.method, history="compressed")
        return DiscreteProblem.of(Setup(problem, setup.grid, method, like=setup), self.output)


@dataclass(frozen=True)
class Solution:
    """The result of a whole run. A steady state counts as a run with one row and no steps.

    Attributes:
        table: The observables, with one row for each time node.
        U: The nodal values at the end.
        constant_steps: The numbers of the steps that were constant (see `scheme/step.py`).
        scales: The natural scale of each entry of the table, if those were recorded.
        snapshots: The nodal values at some of the time nodes, by the number of the node.
    """

    discrete: DiscreteProblem
    table: np.ndarray
    U: np.ndarray
    constant_steps: list[int] = field(default_factory=list)
    scales: np.ndarray | None = None
    snapshots: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def t(self) -> np.ndarray:
        return self.table[:, self.discrete.observables.index["t"]]

    @property
    def steps(self) -> int:
        return len(self.table) - 1

    @property
    def breakpoints(self) -> np.ndarray:
        """The start, the nodes at which the data jump, and the end."""
        jumps = np.isin(self.t, list(self.discrete.system.jumps))
        return np.union1d(self.t[[0, -1]], self.t[jumps])

    def at(self, t: np.ndarray) -> np.ndarray:
        """Interpolate the table to the times t."""
        if np.array_equal(t, self.t):
            return self.table
        table, rates = self.table.copy(), self.discrete.observables.rates
        table[0, rates] = table[1, rates]  # the first row has no flux
        rows = interpolated(self.t, table, self.breakpoints, self.discrete.system.exponent, t)
        rows[t == 0] = self.table[0]
        return rows

    def function(self) -> Solved:
        return self.discrete.system.function(self.U)

    def norm(self, U: np.ndarray) -> np.ndarray:
        """Return the L2 norm of each species in a vector on this solution's mesh."""
        system = self.discrete.system
        parts = zip(system.species, system.split(U), strict=True)
        return abs(total(system.comm, [x @ (part.plain_M @ x) for part, x in parts])) ** 0.5

    def difference(self, coarser: "Solution") -> np.ndarray:
        """Return this U minus that of a solution on the same mesh or on a coarser one."""
        mine, theirs = self.discrete.system.prolongation, coarser.discrete.system.prolongation
        if mine is theirs:
            return self.U - coarser.U
        transfer = Transfer(theirs.target.mesh, mine.target.V)
        moved = (transfer(theirs.function(U)) for U in coarser.discrete.system.split(coarser.U))
        return self.U - np.concatenate(
            [mine.unknowns(u.x.array[: mine.target.size]) for u in moved]
        )


def solve_steady(discrete: DiscreteProblem, looser: float = 1.0) -> Solution:
    """A coupled system follows its path with a tolerance that is this many times the usual one."""
    setup, observables = discrete.setup, discrete.observables
    if setup.system.kinetics:
        scheme = setup.scheme(True, np.zeros(1), observables, auxiliary=True)
        assert isinstance(scheme, CoupledScheme)
        U, flows, doubtful = settle(scheme, looser * PATH_TOLERANCE)
        if doubtful:
            warn_of_instability(setup.warnings)
    else:
        U, flows = steady_state(setup.system.species[0], setup.initial[0].project(constrain=False))
    nodal, state = Nodal(setup.comm), (U[None], flows[None])
    table = observables.table(nodal, np.array([np.inf]), *state, extremes=True)
    return Solution(discrete, table, U, [], observables.scales(nodal, *state, table), {0: U})


def solve_on_nodes(
    discrete: DiscreteProblem,
    like: Solution,
    nodes: np.ndarray,
    poll: Poll,
    inexactness: float = 0.0,
) -> Solution:
    """Solve on new time nodes, with the same kind of start (linear or constant) as `like`."""
    constant = like.constant_steps[:1] == [0]
    stepper = FixedStepper(
        discrete.setup, nodes, constant, discrete.observables, inexactness, auxiliary=True
    )
    return record(discrete, stepper.scheme, stepper.advance, nodes[-1], poll)


def replay(
    discrete: DiscreteProblem,
    like: Solution,
    poll: Poll,
    *,
    snapshots: int = 0,
    solve_tolerance: float | None = None,
    inexactness: float = 0.0,
) -> Solution:
    """Solve with exactly the steps of `like`, so that the error in time is the same in both.

    U is kept at `snapshots` evenly spaced nodes.
    """
    if not like.steps:
        return solve_steady(discrete)
    kept = np.linspace(like.steps, 0, snapshots, endpoint=False).round().astype(int)
    return take_steps(
        discrete, like.t, like.constant_steps, poll, kept.tolist(), solve_tolerance, inexactness
    )


def take_steps(
    discrete: DiscreteProblem,
    t: np.ndarray,
    constant_steps: Collection[int],
    poll: Poll,
    kept: Collection[int] = (),
    solve_tolerance: float | None = None,
    inexactness: float = 0.0,
) -> Solution:
    """Solve on exactly the nodes t, with these steps constant. Keep U at the nodes in `kept`.

    `inexactness` is as in `Setup.inexact_solves`. With 0, the results are smooth enough in the
    parameters for finite differences.
    """
    setup, observables, constant = discrete.setup, discrete.observables, set(constant_steps)
    scheme = setup.scheme(0 in constant, t, observables, solve_tolerance, auxiliary=True)
    setup.system.precompute(t)
    inexact = setup.inexact_solves(scheme, observables, True, inexactness)
    lookahead, halving = LookAhead(scheme, setup.system, inexact), Halving(scheme)
    steps = enumerate(t[1:].tolist())

    def advance() -> None:
        lookahead.on_nodes(t)
        n, node = next(steps)
        try:
            inexact.adjust(scheme, step := scheme.solve_step(node, n in constant))
            scheme.accept(step)
        except Unsolved:
            if not scheme.may_fail:
                raise
            halving.reach(node, n in constant)

    return record(discrete, scheme, advance, t[-1], poll, kept)


def record(
    discrete: DiscreteProblem,
    scheme: BaseScheme,
    advance: Callable[[], None],
    end: float,
    poll: Poll,
    kept: Collection[int] = (),
) -> Solution:
    """Call `advance` until the scheme reaches the `end`. Keep U at the nodes numbered in `kept`."""
    buffer, snapshots = ObservableBuffer(scheme, discrete.observables, with_scales=True), {}
    for n in count():
        buffer.add(scheme)
        if n in kept:
            snapshots[n] = scheme.nodal()
        if scheme.t >= end:
            break
        advance()
        poll()
    buffer.flush()
    table, scales = np.vstack(buffer.tables), np.vstack(buffer.scales)
    return Solution(discrete, table, scheme.nodal(), scheme.constant_steps, scales, snapshots)
