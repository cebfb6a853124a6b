"""Time to an error of 1e-5, in fracfp and in pycaputo, start-up aside.

With a steady force the equation is the Caputo equation ∂t^α u = u_xx − (F u)_x. On (0, 1) with
F = 1 and absorbing ends, u = e^(x/2) sin(πx) E_α(−(π² + 1/4) t^α) solves it. Both codes get
second-order space discretisations, and the best of the same cells, steps and gradings. The error
is the largest over the nodes at t = 1. Prints JSON.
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
DECAY = mittag_leffler(-(np.pi**2 + 0.25), ALPHA, 1).real


def mode(x):
    return np.exp(x / 2) * np.sin(np.pi * x)


def ours(cells, steps, grading):
    problem = fracfp.Problem(
        fracfp.interval(0, 1, cells),
        ALPHA,
        force=1.0,
        initial=lambda x: ufl.exp(x[0] / 2) * ufl.sin(np.pi * x[0]),
        boundary={"default": fracfp.Absorbing()},
    )
    states = fracfp.march(problem, fracfp.Graded(1, steps, grading))
    next(states)
    start = time.perf_counter()
    *_, last = states
    seconds, x = time.perf_counter() - start, last.u.function_space.tabulate_dof_coordinates()
    return seconds, abs(last.u.x.array - DECAY * mode(x[:, 0])).max()


def theirs(kind, **options):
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
            **options,
        )
        start = time.perf_counter()
        *_, last = (
            e for e in evolve(method, dtinit=control.dtinit) if isinstance(e, StepCompleted)
        )
        seconds = time.perf_counter() - start
        return seconds, abs(
            last.y - mode(x) * mittag_leffler(-(np.pi**2 + 0.25) * last.t**ALPHA, ALPHA, 1).real
        ).max()

    return run


def quickest(run, limit=np.inf):
    """The least time in which `run` reaches the goal, with what reached it."""
    best = {"seconds": limit}
    for cells, grading in itertools.product((64, 96, 128, 192), (1.5, 2.5, 3.3)):
        for steps in (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 1024):
            seconds, error = run(cells, steps, grading)
            if seconds > min(2 * best["seconds"], 3):
                break
            if error <= GOAL:
                seconds = min(seconds, *(run(cells, steps, grading)[0] for _ in range(2)))
                if seconds < best["seconds"]:
                    best = {"seconds": seconds, "cells": cells, "steps": steps, "error": error}
                break
    return best


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rivals = {
        "Trapezoidal": theirs(caputo.Trapezoidal),
        "L1": theirs(caputo.L1),
        "BackwardEuler": theirs(caputo.BackwardEuler),
    }
    best = {"seconds": np.inf}
    for name, run in rivals.items():
        if "cells" in (found := quickest(run, best["seconds"])):
            best = found | {"method": name}
    print(json.dumps({"fracfp": quickest(ours), "pycaputo": best}))
