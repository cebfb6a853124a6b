"""Time to a total error of 1e-5, in fracfp and in pycaputo. Prints JSON.

With a steady force the equation is the Caputo equation ∂t^α u = u_xx − (F u)_x; here on (0, 1),
with F = 1 − 2x and absorbing ends. The error is the largest L2 error over the nodes, against the
eigenfunctions of a fine collocation. Each code takes the quickest of its discretisations that
reaches it: fracfp elements of degree 2 or 3; pycaputo, which has none in space, differences or
Chebyshev collocation with the exact Jacobian. Imports are left out, and set-up is not.
"""

import json
import time
from itertools import product

import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from pymittagleffler import mittag_leffler
from scipy.interpolate import BarycentricInterpolator

import fracfp

ALPHA, GRADING, GOAL = 0.6, 3.3, 1e-5
STEPS = 128, 160, 192, 256


def differences(n):
    """The inner points, and the matrix of u_xx − (F u)_x there."""
    x, up, down = np.arange(1, n) / n, np.eye(n - 1, k=1), np.eye(n - 1, k=-1)
    return x, n**2 * (up + down - 2 * np.eye(n - 1)) - n / 2 * (up - down) * (1 - 2 * x)


def collocation(n):
    x = (1 - np.cos(np.pi * np.arange(n + 1) / n)) / 2
    D = BarycentricInterpolator(x, np.eye(n + 1)).derivative(x)
    return x[1:-1], (D @ D - D * (1 - 2 * x))[1:-1, 1:-1]


def error(t, x, values):
    """Of values at the points x, by the trapezoid rule."""
    fine, A = collocation(60)
    rates, modes = (part.real for part in np.linalg.eig(A))
    z = np.outer(np.array(t) ** ALPHA, rates)
    decay = mittag_leffler(z.ravel(), ALPHA, 1).real.reshape(z.shape)
    exact = np.pad((decay * np.linalg.solve(modes, fine * (1 - fine))) @ modes.T, [(0, 0), (1, 1)])
    squares = (values - BarycentricInterpolator([0, *fine, 1], exact, axis=1)(x)) ** 2
    return np.sqrt(np.trapezoid(squares, x) / np.ptp(x)).max()


def ours(degree, cells, steps, checked):
    start = time.perf_counter()
    problem = fracfp.Problem(
        fracfp.interval(0, 1, cells),
        ALPHA,
        force=lambda x: 1 - 2 * x[0],
        initial=lambda x: x[0] * (1 - x[0]),
        boundary={"default": fracfp.Absorbing()},
    )
    run = problem, fracfp.Graded(1, steps, GRADING), fracfp.Method(degree=degree, estimate="never")
    if not checked:
        fracfp.solve(*run)
        return time.perf_counter() - start
    states = list(fracfp.march(*run))
    x = states[0].u.function_space.tabulate_dof_coordinates()[:, 0]
    return error([s.t for s in states], np.sort(x), [s.u.x.array[x.argsort()] for s in states])


def integrated(A, initial, steps, grading=GRADING):
    """Return pycaputo's steps for ∂t^α y = A y."""
    control = make_graded_controller(0.0, 1.0, nsteps=steps, r=grading)
    method = caputo.Trapezoidal(  # its L1 and Euler methods need several times the steps
        ds=(CaputoDerivative(ALPHA),) * len(A),
        control=control,
        source=lambda t, y: A @ y,
        source_jac=lambda t, y: A,
        y0=(initial,),
    )
    return [e for e in evolve(method, dtinit=control.dtinit) if isinstance(e, StepCompleted)]


def theirs(space, n, steps, checked):
    start = time.perf_counter()
    x, A = space(n)
    done = integrated(A, x * (1 - x), steps)
    if not checked:
        return time.perf_counter() - start
    return error([e.t for e in done], x, [e.y for e in done])


def quickest(run, kind, sizes):
    for steps, size in product(STEPS, sizes):
        if (found := run(kind, size, steps, checked=True)) <= GOAL:
            seconds = min(run(kind, size, steps, checked=False) for _ in range(5))
            name = getattr(kind, "__name__", f"degree {kind}")
            return {"seconds": seconds, "space": name, "size": size, "steps": steps, "error": found}
    return {"seconds": np.inf}


if __name__ == "__main__":
    rivals = {
        "fracfp": [quickest(ours, 2, (16, 32)), quickest(ours, 3, (8, 16))],
        "pycaputo": [quickest(theirs, differences, (64,)), quickest(theirs, collocation, (12, 20))],
    }
    print(json.dumps({name: sorted(r, key=lambda r: r["seconds"]) for name, r in rivals.items()}))
