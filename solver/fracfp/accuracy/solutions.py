"""Solutions of one problem on other meshes and other nodes, to compare. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from fracfp.base.parallel import total
from fracfp.coefficients.transfer import Transfer
from fracfp.domain.domain import Domain
from fracfp.linear.coordinates import Nodal
from fracfp.results.observables import Observables
from fracfp.results.output import Output
from fracfp.scheme.fixed import FixedStepper
from fracfp.scheme.logbook import Logbook
from fracfp.scheme.scout import Scout
from fracfp.scheme.setup import Setup
from fracfp.scheme.steady_state import steady_state
from fracfp.scheme.step import Scheme
from fracfp.time.nodes import interpolated

type Poll = Callable[[], None]
"""Called after each step of a check, so that a signal can stop it."""


@dataclass(frozen=True)
class Discrete:
    """A problem on one mesh, with its columns."""

    setup: Setup
    output: Output
    observables: Observables

    @classmethod
    def of(cls, setup: Setup, output: Output) -> "Discrete":
        return cls(setup, output, Observables(setup.system, setup.samples, output))

    def on(self, domain: Domain) -> "Discrete":
        setup = self.setup
        problem = replace(setup.problem, domain=domain)
        method = replace(setup.method, history="compressed")
        return Discrete.of(Setup(problem, setup.grid, method, like=setup), self.output)


@dataclass(frozen=True)
class Solution:
    """A whole run, or a steady state as a run of one row.

    Attributes:
        table, scales: The columns and their scales, by node.
        U: The solution at the end.
        constant_steps: Which steps were constant.
        snapshots: U at some of the nodes, by their number.
    """

    discrete: Discrete
    table: np.ndarray
    U: np.ndarray
    constant_steps: list[int] = field(default_factory=list)
    scales: np.ndarray | None = None
    snapshots: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def t(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def steps(self) -> int:
        return len(self.table) - 1

    @property
    def corners(self) -> np.ndarray:
        """0, the nodes at which the data jump, and the end."""
        jumps = np.isin(self.t, list(self.discrete.setup.system.jumps))
        return np.union1d(self.t[[0, -1]], self.t[jumps])

    def at(self, t: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Its table, or other `rows` by node, at the times t."""
        rows = self.table if rows is None else rows
        if np.array_equal(t, self.t):
            return rows
        exponent = self.discrete.setup.system.kernel.exponent
        return interpolated(self.t, rows, self.corners, exponent, t)

    def function(self) -> fem.Function:
        return self.discrete.setup.system.view.function(self.U)

    def norm(self, U: np.ndarray) -> float:
        system = self.discrete.setup.system
        return float(abs(total(system.comm, U @ (system.M @ U))) ** 0.5)

    def difference(self, coarser: "Solution") -> np.ndarray:
        """Its U less that of a solution on the same mesh or a coarser one."""
        mine, theirs = (s.discrete.setup.system.view for s in (self, coarser))
        if mine is theirs:
            return self.U - coarser.U
        moved = Transfer(theirs.shown.mesh, mine.shown.V)(coarser.function())
        return self.U - mine.unknowns(moved.x.array[: mine.shown.size])


def steady_solution(discrete: Discrete) -> Solution:
    setup, observables = discrete.setup, discrete.observables
    U, flows = steady_state(setup.system, setup.samples, setup.initial.project(constrain=False))
    nodal, state = Nodal(setup.comm), (U[None], flows[None])
    table = observables.table(nodal, np.array([np.inf]), *state, extremes=True)
    return Solution(discrete, table, U, [], observables.scales(nodal, *state, table), {0: U})


def on_nodes(discrete: Discrete, like: Solution, nodes: np.ndarray, poll: Poll) -> Solution:
    """With the start of `like`, and with steps that are constant where they need to be."""
    constant = like.constant_steps[:1] == [0]
    stepper = FixedStepper(discrete.setup, nodes, constant, discrete.observables, checking=True)
    return recorded(discrete, stepper.scheme, stepper.advance, nodes[-1], poll)


def replayed(
    discrete: Discrete,
    like: Solution,
    poll: Poll,
    snapshots: int = 0,
    tolerance: float | None = None,
) -> Solution:
    """With the very steps of `like`, so that the two differ by their meshes alone.

    `tolerance` is that of its linear solves.
    """
    if not like.steps:
        return steady_solution(discrete)
    nodes, constant = like.t, set(like.constant_steps)
    scheme = discrete.setup.scheme(
        0 in constant, nodes, discrete.observables, tolerance, checking=True
    )
    scheme.system.foresee(nodes)
    scout = Scout(scheme, discrete.setup.samples)

    def advance() -> None:
        scout.along(nodes)
        scheme.accept(Scheme.attempt(scheme, float(nodes[scheme.n + 1]), scheme.n in constant))

    kept = np.linspace(like.steps, 0, snapshots, endpoint=False).round()
    return recorded(discrete, scheme, advance, nodes[-1], poll, set(kept.astype(int).tolist()))


def recorded(
    discrete: Discrete,
    scheme: Scheme,
    advance: Callable[[], None],
    end: float,
    poll: Poll,
    kept: set[int] | None = None,
) -> Solution:
    logbook, snapshots = Logbook(scheme, discrete.observables, scaled=True), {}
    while True:
        logbook.note()
        if kept and scheme.n in kept:
            snapshots[scheme.n] = scheme.nodal()
        if scheme.t >= end:
            break
        advance()
        poll()
    logbook.catch_up()
    table, scales = np.vstack(logbook.tables), np.vstack(logbook.scales)
    return Solution(discrete, table, scheme.nodal(), scheme.constant_steps, scales, snapshots)
