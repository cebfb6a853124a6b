"""Runs in a reduced basis give the answers of exact solves on the mesh, with far less work."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
import ufl
from ufl import cos, exp, sin

import fracfp
from fracfp import Absorbing, Adaptive, Graded, Method, Nodes, Periodic, Reactive, Value
from fracfp.base.sketch import Sketch
from fracfp.reduced import basis
from fracfp.reduced.manager import BasisManager
from fracfp.space.reassembly import Reassembled
from support import (
    NEVER,
    ZERO_FLUX,
    assert_balance,
    assert_same_results,
    command,
    launch,
    run_case,
    unit_domain,
)

EXACT = Method(history="full", estimate="never", petsc={"ksp_type": "preonly", "pc_type": "lu"})
CELLS = 51  # just too many for a direct solver
OUTPUT = fracfp.Output(probes={"a": [0.3, 0.6]}, integrals={"square": lambda u, x, t: u * u})


def bump(x):
    return exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2) / 0.02)


def swaying(x, t):
    return [sin(t) - x[0], -x[1]]


def trap(x, t):
    dx, dy = x[0] - 0.3 - 0.4 * t, x[1] - 0.5
    return [-60 * d * exp(-(dx**2 + dy**2) / 0.05) for d in (dx, dy)]


def square(alpha=0.6, cells=CELLS, **data):
    usual = {"force": swaying, "initial": bump, "boundary": ZERO_FLUX}
    return fracfp.Problem(unit_domain(2, cells), alpha, **usual | data)


def compared(problem, grid, method=NEVER, tolerance=3e-7, output=OUTPUT):
    """Every column at every node, and u at the end. Returns the solver's counts."""
    fast = fracfp.solve(problem, grid, method, output=output)
    table = fast.observables
    grid = Nodes(table["t"]) if isinstance(grid, Adaptive) else grid
    exact = fracfp.solve(problem, grid, replace(EXACT, degree=method.degree), output=output)
    assert_balance(table)
    peak = np.maximum(-exact.observables["min"], exact.observables["max"])
    for name, values in exact.observables.items():
        size = peak if name in ("min", "max", "probe_a") else np.nanmax([*abs(values), 0.1])
        # A moment is divided by the mass, so it means nothing in a row that has none.
        per_mass = name.startswith(("mean", "var", "cov", "displacement"))
        rows = abs(exact.observables["mass"]) > 1e-9 * peak if per_mass else slice(None)
        assert (abs(table[name] - values) <= tolerance * size)[rows].all(), name
    assert abs(fast.u.x.array - exact.u.x.array).max() < tolerance * peak[-1]
    return fast.stats["solver"]


PROBLEMS = {
    "plain": {},
    "trap": {"force": trap},
    "point": {"initial": fracfp.PointMass([0.3, 0.6]), "boundary": {"default": Absorbing()}},
    "walls": {
        "initial": 0,
        "source": lambda x, t: x[1] * cos(3 * t),
        "boundary": {
            "xmin": Value(lambda x, t: sin(3 * t * x[1])),
            "xmax": fracfp.Influx(lambda x, t: 1 / (1 + t)),
            "ymin": Reactive(lambda x, t: 2 + sin(t), bath=lambda x, t: t),
            **ZERO_FLUX,
        },
    },
    "no mass": {"initial": lambda x: cos(np.pi * x[0]), "force": [0, 1]},
    "contrast": {"kappa": lambda x: ufl.conditional(x[0] < 26 / CELLS, 1e3, 0.1)},
    "periodic": {
        "force": lambda x, t: [3 + 2 * sin(2 * np.pi * (x[0] - t)), 0],
        "initial": lambda x: 1 + x[1] * cos(2 * np.pi * x[0]),
        "decay": 1.5,
        "sink": lambda x: x[1],
        "boundary": {"xmin": Periodic("xmax"), **ZERO_FLUX},
    },
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.long
def test_most_steps_leave_the_mesh_alone(name):
    counts = compared(square(**PROBLEMS[name]), Graded(1, 300))
    assert 0 < counts["iterated_solves"] <= counts["mesh_solves"] < counts["solves"] / 2


def test_a_weaker_preconditioner_costs_no_more_directions():
    """Block ILU weakens as ranks are added, and must not cut the look-ahead short."""
    run, weak = (square(cells=80), Graded(1, 600)), replace(NEVER, petsc={"pc_type": "sor"})
    usual, found = (fracfp.solve(*run, method).stats["solver"] for method in (NEVER, weak))
    assert found["iterations"] > 3 * usual["iterations"]
    assert found["iterated_solves"] < 1.2 * usual["iterated_solves"]


def test_a_matrix_that_is_assembled_at_every_step_stays_on_the_mesh():
    """As is that of an open wall, under a force that varies."""
    counts = compared(square(boundary={"xmax": fracfp.Open(1), **ZERO_FLUX}), Graded(1, 150))
    assert (counts["mesh_solves"], counts["basis_vectors"]) == (counts["solves"], 0)


@pytest.mark.long
def test_errors_do_not_add_up_where_nothing_damps_them():
    problem = square(
        kappa=lambda x: 8 * ufl.max_value(0.5 - x[0], 0) ** 2,
        force=[0, 0.05],
        source=lambda x, t: 1e-3 * sin(9 * x[1]) * cos(t),
    )
    compared(problem, Graded(1, 1500), output=fracfp.Output())


@pytest.mark.long
def test_a_higher_degree_keeps_its_mass():
    compared(square(cells=26), Graded(1, 150), Method(degree=2, estimate="never"))
    method = Method(degree=3, estimate="never")
    problem = square(cells=17, force=lambda x, t: [5 * sin(60 * t), 3 * cos(23 * t)])
    mass = fracfp.solve(problem, Graded(1, 600), method).observables["mass"]
    assert np.ptp(mass) < 1e-12 * mass[0]


def test_steps_that_a_tolerance_chooses():
    counts = compared(square(), Adaptive(1, 3e-5), tolerance=1e-6)
    assert counts["mesh_solves"] < counts["solves"] / 3


@pytest.mark.parametrize(("alpha", "end"), [(1, 0.8), (0.5, 1e8)])
def test_a_tail_keeps_its_digits(alpha, end):
    problem = square(alpha, force=[1, 0], boundary={"default": Absorbing()})
    fast, exact = (fracfp.solve(problem, Graded(end, 300), m).observables for m in (NEVER, EXACT))
    assert exact["mass"][-1] < 1e-5 * exact["mass"][0]
    np.testing.assert_allclose(fast["mass"], exact["mass"], rtol=1e-6)


@pytest.mark.long
def test_a_front_goes_back_to_the_mesh_and_returns_once_it_rests(monkeypatch):
    states, prepare = [], BasisManager.prepare_solve

    def recording(manager, G):
        coordinates = prepare(manager, G)
        states.append(manager.is_reduced)
        return coordinates

    monkeypatch.setattr(BasisManager, "prepare_solve", recording)
    problem = square(
        1,
        kappa=1e-3,
        force=lambda x, t: [f * ufl.conditional(t < 6, 1, 0) for f in (0.5 - x[1], x[0] - 0.5)],
        initial=lambda x: exp(-((x[0] - 0.75) ** 2 + (x[1] - 0.5) ** 2) / 0.002),
        boundary={"default": Absorbing()},
    )
    nodes = np.append(np.linspace(0, 6, 181), np.linspace(6, 7, 601)[1:])
    compared(problem, Nodes(nodes), tolerance=1e-6)
    # The last stretch on the mesh is that of the exact run.
    assert [reduced for reduced, _ in groupby(states)] == [True, False, True, False]


@pytest.mark.parametrize("grid", [Graded(1, 200), Adaptive(1, 1e-4)])
def test_the_predictor_saves_iterations_on_the_mesh(grid):
    """Exponential fitting keeps a run on the mesh. The full history has no predictor."""
    problem, fitted = square(force=[1, 0]), replace(NEVER, drift="fitted")
    usual, plain = (
        fracfp.solve(problem, grid, m) for m in (fitted, replace(fitted, history="full"))
    )
    assert usual.stats["solver"]["iterations"] < 0.8 * plain.stats["solver"]["iterations"]
    assert abs(usual.u.x.array - plain.u.x.array).max() < 1e-8 * plain.u.x.array.max()


@pytest.mark.long
def test_many_periods_need_no_more_vectors_than_a_few():
    problem = square(force=lambda x, t: [4 * sin(40 * np.pi * t) - x[0], -x[1]])
    few = compared(problem, Graded(1, 600, 1.3))
    many = fracfp.solve(problem, Graded(4, 2400, 1.3), NEVER).stats["solver"]
    assert many["iterated_solves"] < 1.5 * few["iterated_solves"]


def wave(x, t):
    return [3 * sin(4 * x[0] - 30 * t), -x[1]]


@pytest.mark.parametrize(
    "force",
    [wave, lambda x, t: [3 * np.sin(4 * np.array(x[0], float) - 30 * t), -x[1]], trap],
    ids=["wave", "numpy", "trap"],
)
@pytest.mark.long
def test_a_force_that_does_not_separate_is_seldom_assembled(force, monkeypatch):
    times = []
    for name in ("into", "mean"):
        original = getattr(Reassembled, name)
        monkeypatch.setattr(Reassembled, name, lambda *a, f=original: times.append(a[-1]) or f(*a))
    steps = fracfp.solve(square(force=force), Graded(1, 300), NEVER).stats["steps"]
    assert 0 < len(times) <= steps / 10


def spot(x, t):
    return (x[0] - 0.4 - t / 50) ** 2 + (x[1] - 0.45) ** 2


@pytest.mark.parametrize(
    "pulse",
    [
        lambda x, t: exp(-spot(x, t) / 4e-4 - ((t - 0.5) / 0.004) ** 2),
        lambda x, t: ufl.conditional(spot(x, t) + 50 * (t - 0.5) ** 2 < 1e-3, 1, 0),
        lambda x, t: np.where(spot(np.array(x, float), t) + 50 * (t - 0.5) ** 2 < 1e-3, 1, 0),
        lambda x, t: ufl.conditional(x[0] < t / 20, 0.1, 0),
    ],
    ids=["smooth", "sharp", "numpy", "creeping"],
)
@pytest.mark.long
def test_a_short_and_narrow_pulse_is_not_interpolated_away(pulse):
    problem = square(force=lambda x, t: [x[1] / (1 + t * x[0]) + 200 * pulse(x, t), 0 * x[0]])
    compared(problem, Nodes(np.linspace(0, 0.6, 151)))


def test_a_sketch_that_misleads_is_found_out(monkeypatch):
    def weakened(factor):
        monkeypatch.setattr(basis.sketch, "Sketch", lambda w, *seed: Sketch(factor * w, *seed))

    weakened(0.2)
    compared(square(), Graded(1, 300), tolerance=1e-6)
    for factor in (0, 1e-3):
        weakened(factor)
        with pytest.raises(fracfp.SolverError, match="but was estimated as at most"):
            fracfp.solve(square(), Graded(1, 300), NEVER)


def test_the_full_history_sends_every_system_to_the_ksp():
    counts = fracfp.solve(square(), Graded(1, 40, 1), replace(NEVER, history="full")).stats[
        "solver"
    ]
    assert (counts["iterated_solves"], counts["basis_vectors"]) == (40, 0)


@pytest.mark.long
def test_a_run_in_the_basis_resumes_on_other_ranks(case):
    settings = "mesh.cells=[60, 45]", "time.tolerance=1e-4", "solver.estimate=never"
    first = run_case(case, *settings, "time.end=0.5", "output.times=[0.5]", out="part")
    words = "run", case, "--out", "part", "--resume", "--set", *settings, "output.times=[0.5, 1]"
    assert launch(*words, ranks=2).returncode == 0
    part = fracfp.load("part")
    assert part.summary["solver"]["mesh_solves"] < part.summary["solver"]["solves"]
    np.testing.assert_array_equal(part.fields[0], first.fields[0])
    nodes = f"time.nodes={part.observables['t'].tolist()}"
    exact = "solver.history=full", nodes, "output.times=[0.5, 1]", settings[0], settings[2]
    assert command("run", case, "--out", "whole", "--set", *exact) == 0
    assert_same_results(part, fracfp.load("whole"), 1e-7)
