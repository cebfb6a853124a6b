"""Time to an error of 1e-5, in fracfp and in pycaputo, start-up aside.

With a steady force the equation is the Caputo equation ∂t^α u = u_xx − (F u)_x. On (0, 1) with
F = 1 and absorbing ends, u = e^(x/2) sin(πx) E_α(−(π² + 1/4) t^α) solves it. Both codes get
second-order space discretisations, and the best of the same cells, steps and gradings. The error
is the paper's, the largest L2 error over the time nodes; and, apart, the L2 error at t = 1 alone.
Prints JSON.
"""

import itertools
import json
import time
import warnings

import numpy as np
import ufl
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from pymittagleffler import mittag_leffler

import fracfp

ALPHA, GOAL = 0.6, 1e-5


def mode(x):
    return np.exp(x / 2) * np.sin(np.pi * x)


def errors(t, x, values, cells):
    """The discrete L2 error at each time."""
    decay = mittag_leffler(-(np.pi**2 + 0.25) * np.array(t) ** ALPHA, ALPHA, 1).real
    return np.sqrt(((np.array(values) - np.outer(decay, mode(x))) ** 2).sum(axis=1) / cells)


def ours(cells, steps, grading):
    problem = fracfp.Problem(
        fracfp.interval(0, 1, cells),
        ALPHA,
        force=1.0,
        initial=lambda x: ufl.exp(x[0] / 2) * ufl.sin(np.pi * x[0]),
        boundary={"default": fracfp.Absorbing()},
    )
    method = fracfp.Method(projection="interpolate")
    march = fracfp.march(problem, fracfp.Graded(1, steps, grading), method)
    x = next(march).u.function_space.tabulate_dof_coordinates()[:, 0]
    start = time.perf_counter()
    states = list(march)
    seconds = time.perf_counter() - start
    return seconds, errors([s.t for s in states], x, [s.u.x.array for s in states], cells)


def theirs(kind):
    def run(cells, steps, grading):
        x, n = np.linspace(0, 1, cells + 1)[1:-1], cells - 1
        up, down = np.eye(n, k=1), np.eye(n, k=-1)
        A = (up - 2 * np.eye(n) + down) * cells**2 - (up - down) * cells / 2
        control = make_graded_controller(0.0, 1.0, nsteps=steps, r=grading)
        method = kind(
            ds=(CaputoDerivative(ALPHA),) * n,
            control=control,
            source=lambda t, y: A @ y,
            source_jac=lambda t, y: A,
            y0=(mode(x),),
        )
        start = time.perf_counter()
        done = [e for e in evolve(method, dtinit=control.dtinit) if isinstance(e, StepCompleted)]
        seconds = time.perf_counter() - start
        return seconds, errors([e.t for e in done], x, [e.y for e in done], cells)

    return run


def quickest(run, measure, sizes=(48, 64, 96, 128, 160, 192, 256), limit=20.0):
    """The least time under `limit` in which `run` reaches the goal, with what reached it."""
    best = {"seconds": limit}
    for cells, grading in itertools.product(sizes, (3.3, 2.5)):
        if cells > 1.4 * best.get("cells", np.inf):
            break
        before = np.inf
        for steps in (24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 1024):
            seconds, found = run(cells, steps, grading)
            if seconds > best["seconds"] or (error := measure(found)) > 0.8 * before:
                break
            if (before := error) <= GOAL:
                seconds = min(seconds, *(run(cells, steps, grading)[0] for _ in range(2)))
                best = {"seconds": seconds, "cells": cells, "steps": steps, "error": error}
                break
    return best


def contest(measure):
    best = quickest(theirs(caputo.Trapezoidal), measure) | {"method": "Trapezoidal"}
    for kind in (caputo.L1, caputo.BackwardEuler):
        if "cells" in (found := quickest(theirs(kind), measure, [best["cells"]], best["seconds"])):
            best = found | {"method": kind.__name__}
    return {"fracfp": quickest(ours, measure), "pycaputo": best}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"over all nodes": contest(np.max), "at the end": contest(lambda e: e[-1])}))
