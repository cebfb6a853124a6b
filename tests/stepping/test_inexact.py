"""A large run's loose solves save work, stay far below its errors, and are counted in them."""

from dataclasses import replace

import numpy as np
import pytest

import fracfp
from fracfp import Absorbing, Adaptive, Graded, Nodes
from fracfp.stepping import inexact, setup
from support import NEVER, ZERO_FLUX, unit_domain

TIGHT = replace(NEVER, petsc={"ksp_rtol": 1e-10})
OUTPUT = fracfp.Output(probes={"near": [0.4, 0.4], "far": [0.9, 0.8]}, frames=0)
TRAP = [
    f"-60*{d}*exp(-((x - 0.3 - 0.4*t)^2 + (y - 0.5)^2)/0.05)"
    for d in ("(x - 0.3 - 0.4*t)", "(y - 0.5)")
]
FRONT = {
    "alpha": 1,
    "kappa": 1e-3,
    "force": ["0.5 - y", "x - 0.5"],
    "initial": "2 - tanh((sqrt((x - 0.6)^2 + (y - 0.5)^2) - 0.12) / 0.02)",
    "boundary": {"default": fracfp.Value(1)},
}
RUNS = {
    "plain": ({}, Graded(1, 300)),
    "rocked": ({"force": ["4*sin(40*pi*t) - x", "-y"], "alpha": 0.9}, Graded(1, 600, 1.3)),
    "trap": ({"force": TRAP}, Graded(1, 300)),
    "tolerance": ({"alpha": 0.3}, Adaptive(1, 1e-4)),
    "tail": ({"alpha": 0.85, "boundary": {"default": Absorbing()}}, Graded(1e-3, 200)),
    "point": ({"initial": fracfp.PointMass([0.3, 0.6])}, Graded(1, 200)),
    "layers": (
        {"alpha": {"core": 0.4, "default": 0.8}, "regions": {"core": "x < 0.5"}},
        Graded(1, 300),
    ),
    "front": (FRONT, Graded(4, 300, 1)),
}


def square(**data):
    usual = {
        "alpha": 0.6,
        "force": ["sin(t) - x", "-y"],
        "initial": "exp(-((x - 0.4)^2 + (y - 0.4)^2) / 0.02)",
        "boundary": ZERO_FLUX,
    }
    return fracfp.Problem(unit_domain(2, 100), **usual | data)


def with_tight_twin(problem, grid):
    """The run, and the same steps with tight solves."""
    run = fracfp.solve(problem, grid, output=OUTPUT)
    same = Nodes(run.observables["t"]) if isinstance(grid, Adaptive) else grid
    return run, fracfp.solve(problem, same, TIGHT, output=OUTPUT)


def at_end(run, tight, name):
    """The error of the solves in one column, and the run's ±."""
    error = abs(run.observables[name][-1] - tight.observables[name][-1])
    return error, sum(run.stats["errors"][name].values())


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(name, marks=pytest.mark.long) for name in list(RUNS)[1:])]
)
def test_the_solves_cause_under_a_tenth_of_the_error(name):
    data, grid = RUNS[name]
    run, tight = with_tight_twin(square(**data), grid)
    for column in ("probe_near", "probe_far", "mean_x", "var_x", "var_y"):
        error, whole = at_end(run, tight, column)
        # A probe that the front never reaches has no error but that of even tight solves.
        assert error < max(0.1 * whole, 1e-7 * abs(run.observables[column][-1])), column
    difference = np.sqrt(np.mean((run.u.x.array - tight.u.x.array) ** 2))
    assert difference < 0.1 * sum(run.stats["errors"]["u"].values())


def test_loose_solves_save_iterations_unless_the_user_chooses_the_solver(monkeypatch):
    run, chosen = (square(), Graded(1, 200)), replace(NEVER, petsc={"pc_type": "gamg"})

    def iterations():
        methods = NEVER, chosen, replace(NEVER, history="full")
        return [fracfp.solve(*run, m).stats["solver"]["iterations"] for m in methods]

    usual = iterations()
    monkeypatch.setattr(setup, "_LARGE", np.inf)
    tight = iterations()
    assert usual[0] < 0.7 * tight[0]
    assert usual[1:] == pytest.approx(tight[1:], rel=0.02)


@pytest.mark.long
def test_solves_that_were_too_loose_would_show_in_the_error(monkeypatch):
    for name, value in (("_LOOSEST", 1e-2), ("_OF_SPACE", 1e3), ("_OF_TIME", 300)):
        monkeypatch.setattr(inexact, name, value)
    run, tight = with_tight_twin(square(), Graded(1, 300))
    for column in ("probe_near", "probe_far", "mean_x"):
        error, whole = at_end(run, tight, column)
        assert error > 1e-4 * abs(run.observables[column][-1])
        assert whole > error / 3


@pytest.mark.long
def test_noise_in_an_outflow_that_has_not_begun_does_not_shorten_the_steps():
    walls = {"xmax": Absorbing(), **ZERO_FLUX}
    problem = square(alpha=0.7, kappa=0.2, initial=fracfp.PointMass([0.1, 0.5]), boundary=walls)
    grid = Adaptive(5, 1e-3, stops=[0.01])
    run, tight = (fracfp.solve(problem, grid, method) for method in (NEVER, TIGHT))
    assert run.stats["steps"] == pytest.approx(tight.stats["steps"], rel=0.05)
    early = [
        np.interp(0.01, r.observables["t"], r.observables["outflow_xmax"]) for r in (run, tight)
    ]
    assert 0 < early[1] < 1e-6
    assert early[0] == pytest.approx(early[1], abs=1e-8)  # 1% of the column's floor
