"""Functions of the user's that vanish, fail, or are called in a way that UFL cannot finish."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from support import NEVER, ZERO_FLUX, mpirun, run_case

WALLS = {"xmin": fracfp.Value(1.0), "xmax": fracfp.Absorbing()}


def filled(kappa, method=NEVER):
    problem = fracfp.Problem(fracfp.interval(0, 1, 16), 1, kappa=kappa, boundary=WALLS)
    return fracfp.solve(problem, fracfp.Graded(1, 200), method)


def test_a_numpy_kappa_may_be_switched_off():
    mass = filled(lambda x, t: np.interp(t, [0, 0.5, 1], [1, 0, 0]) + 0 * x[0]).observables["mass"]
    assert mass[-1] == pytest.approx(0.5 - 4 * np.exp(-(np.pi**2) / 4) / np.pi**2, abs=3e-4)


def test_a_numpy_kappa_may_vanish_between_the_nodes():
    result = filled(lambda x: np.where(abs(x[0] - 0.507) < 0.004, 0.0, 1.0))
    assert "kappa has features finer than the cells" in result.stats["warnings"][0]


@pytest.mark.parametrize(
    "kappa",
    [
        lambda x: np.where(abs(x[0] - 0.507) < 0.004, -0.5, 1.0),
        lambda x: ufl.conditional(abs(x[0] - 0.51) < 1e-6, -0.5, 1.0),
        lambda x, t: np.interp(t, [0, 1], [1, -1]) + 0 * x[0],
    ],
)
def test_a_negative_kappa_is_refused_as_that(kappa):
    with pytest.raises(fracfp.InputError, match="kappa: is negative"):
        filled(kappa)


def test_a_function_is_not_called_with_a_point():
    result = filled(1.0)
    for u in (result.u, pickle.loads(pickle.dumps(result)).u):
        with pytest.raises(fracfp.InputError, match=r"u\.eval\(points, cells\)"):
            u(1.0)
    domain = fracfp.interval(0, 1, 4)
    own = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    for initial in (lambda x: own(x), lambda x: math.exp(own)):
        problem = fracfp.Problem(domain, 1, initial=initial, boundary=ZERO_FLUX)
        with pytest.raises(fracfp.InputError, match=r"^initial: "):
            fracfp.solve(problem, fracfp.Graded(1, 1))


HOLE = """
import numpy as np, fracfp

def holed(centre, radius, values):
    def function(x):
        if (np.hypot(x[0] - centre[0], x[1] - centre[1]) < radius).any():
            raise ValueError("no data here")
        return values(x)
    return function

square, walls = fracfp.rectangle([0, 0], [1, 1], [8, 8]), {"default": fracfp.ZeroFlux()}
line = holed([0.125, 0.125], 1e-9, lambda x: (abs(x[0] - 0.5) < 1e-9) & (abs(x[1] - 0.5) < 0.3))
midpoint = holed([1 / 12, 1 / 24], 1e-9, lambda x: 1 + x[0])
for key, data in {
    "boundary.line.where": {"boundary": {"line": fracfp.Absorbing(where=line)} | walls},
    "initial": {"initial": midpoint, "boundary": walls},
    "kappa": {"kappa": midpoint, "boundary": walls},
}.items():
    try:
        fracfp.solve(fracfp.Problem(square, 1, **data), fracfp.Graded(0.1, 8))
    except fracfp.InputError as error:
        assert error.key == key and "no data here" in error.reason, error
    else:
        raise AssertionError(key)
"""

GROWTH = """
import ufl, fracfp

def trap(x, t):
    return -ufl.exp(-4 * (x[0] - 0.5 - 0.3 * ufl.sin(t)) ** 2)

square, walls = fracfp.rectangle([0, 0], [1, 1], [48, 48]), {"default": fracfp.ZeroFlux()}
problem = fracfp.Problem(square, 0.8, potential=trap, initial=1.0, boundary=walls)
grid = fracfp.Graded(120, 6000, 1)
states = fracfp.march(problem, grid, fracfp.Method(degree=2), times=[40, 120])
first, last = (int(open("/proc/self/statm").read().split()[1]) * 4096 for _ in states)
assert last - first < 4e6, (first, last)
"""


def test_a_function_that_fails_on_one_rank_is_refused_on_all():
    done = subprocess.run(
        [*mpirun(2), sys.executable, "-c", HOLE], capture_output=True, timeout=100
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.long
def test_the_memory_of_a_long_run_on_two_ranks_is_flat():
    done = subprocess.run(
        [*mpirun(2), sys.executable, "-c", GROWTH], capture_output=True, timeout=200
    )
    assert done.returncode == 0, done.stderr.decode()


def test_the_jumps_of_a_remainder_are_found(case):
    """A pulse of 0.1 in each third of the time, and a sawtooth, flow into a closed domain."""
    common = "boundary.xmax=zero-flux", "equation.initial=0", "solver.estimate=never"
    table = run_case(case, *common, "equation.source=t % (1/3) < 0.1").observables
    assert table["mass"][-1] == pytest.approx(1.5 * 0.3, rel=1e-10)
    for jump in (0.1, 1 / 3, 1 / 3 + 0.1, 2 / 3, 2 / 3 + 0.1):
        assert abs(table["t"] - jump).min() < 1e-13
    table = run_case(case, *common, "equation.source=2*t % 0.5 + -7 % 3 / 2").observables
    assert table["mass"][-1] == pytest.approx(1.5 * 1.25, rel=1e-10)
