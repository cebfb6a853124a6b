"""Time to a time error of 1e-5, in fracfp and in pycaputo, start-up aside. Prints JSON.

With a steady force the equation is the Caputo equation ∂t^α u = u_xx − (F u)_x. pycaputo has no
discretisation in space, so it gets fracfp's: M ∂t^α U = −G U on (0, 1), with F = 1 − 2x, absorbing
ends and its exact Jacobian. The error is the largest L2 error over the nodes, against that
system's solution by eigenvectors. Each code takes the fewest steps that reach it.
"""

import json
import time

import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from pymittagleffler import mittag_leffler

import fracfp

ALPHA, GRADING, GOAL = 0.6, 3.3, 1e-5


class System:
    """∂t^α U = A U at the interior nodes x, from U = x (1 − x)."""

    def __init__(self, cells):
        self.cells, h, nodes = cells, 1 / cells, np.linspace(0, 1, cells + 1)
        M, G = np.zeros((2, cells + 1, cells + 1))
        local = h / 6 * np.array([[2, 1], [1, 2]])
        for i in range(cells):
            cell, F = np.s_[i : i + 2, i : i + 2], 1 - 2 * nodes[i : i + 2]
            M[cell] += local
            G[cell] += np.array([[1, -1], [-1, 1]]) / h - np.outer([-1 / h, 1 / h], local @ F)
        self.A = -np.linalg.solve(M[1:-1, 1:-1], G[1:-1, 1:-1])
        self.U0 = (nodes * (1 - nodes))[1:-1]
        self.rates, self.modes = (part.real for part in np.linalg.eig(self.A))

    def error(self, t, values):
        z = np.outer(np.array(t) ** ALPHA, self.rates)
        decay = mittag_leffler(z.ravel(), ALPHA, 1).real.reshape(z.shape)
        exact = (decay * np.linalg.solve(self.modes, self.U0)) @ self.modes.T
        return np.sqrt(((values - exact) ** 2).sum(axis=1) / self.cells).max()


def ours(system, steps):
    problem = fracfp.Problem(
        fracfp.interval(0, 1, system.cells),
        ALPHA,
        force=lambda x: 1 - 2 * x[0],
        initial=lambda x: x[0] * (1 - x[0]),
        boundary={"default": fracfp.Absorbing()},
    )
    method = fracfp.Method(projection="interpolate")
    march = fracfp.march(problem, fracfp.Graded(1, steps, GRADING), method)
    inner = np.argsort(next(march).u.function_space.tabulate_dof_coordinates()[:, 0])[1:-1]
    start = time.perf_counter()
    states = list(march)
    seconds = time.perf_counter() - start
    return seconds, system.error([s.t for s in states], [s.u.x.array[inner] for s in states])


def theirs(kind):
    def run(system, steps):
        control = make_graded_controller(0.0, 1.0, nsteps=steps, r=GRADING)
        method = kind(
            ds=(CaputoDerivative(ALPHA),) * len(system.U0),
            control=control,
            source=lambda t, y: system.A @ y,
            source_jac=lambda t, y: system.A,
            y0=(system.U0,),
        )
        start = time.perf_counter()
        done = [e for e in evolve(method, dtinit=control.dtinit) if isinstance(e, StepCompleted)]
        seconds = time.perf_counter() - start
        return seconds, system.error([e.t for e in done], [e.y for e in done])

    return run


def fewest_steps(run, system):
    counts = (64, 96, 128, 160, 192, 256, 384, 512)
    return next((steps for steps in counts if run(system, steps)[1] <= GOAL), np.inf)


if __name__ == "__main__":
    # The number of steps does not depend on the mesh, so the methods compete on the smallest.
    small, results = System(64), {}
    kinds = caputo.Trapezoidal, caputo.L1, caputo.BackwardEuler
    needs = {kind: fewest_steps(theirs(kind), small) for kind in kinds}
    best = min(kinds, key=needs.get)
    rivals = {"fracfp": (ours, fewest_steps(ours, small)), "pycaputo": (theirs(best), needs[best])}
    for cells in (64, 128, 256, 512):
        system, results[cells] = System(cells), {"method": best.__name__}
        for name, (run, steps) in rivals.items():
            seconds, error = min(run(system, steps) for _ in range(3 if cells < 512 else 1))
            results[cells][name] = {"seconds": seconds, "steps": steps, "error": error}
    print(json.dumps(results))
