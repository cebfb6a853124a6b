"""A program written against release 1.0.0. It must never change, nor must what it finds.

It uses every public name, argument, flag, case key and column of that release, and nothing else.
`python program_1_0_0.py FILE` under commit fa46b95 wrote tests/data/release-1.0.0/results.json.
Each part runs in an empty folder, and returns plain numbers and words by name.
"""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import fracfp

HEXAGON = Path(__file__).resolve().parents[2] / "meshes/hexagon.msh"
WORLD = MPI.COMM_WORLD
CLOSED = {"default": fracfp.ZeroFlux()}


def last_row(table):
    return {"columns": list(table)} | {name: values[-1] for name, values in table.items()}


def keys_of(summary):
    """Every key, also of the tables within."""
    inner = [f"{k}.{n}" for k, v in summary.items() if isinstance(v, dict) for n in v]
    return [*summary, *inner]


def python_solve():
    def exact(x, t):
        return 1 + x[0] * t

    problem = fracfp.Problem(
        domain=fracfp.rectangle(
            lower=[0, 0], upper=[2, 1], cells=[6, 4], cell_type="quadrilateral", comm=WORLD
        ),
        alpha=0.6,
        kappa=[[1, 0.2], [0.2, lambda x: 1 + x[0] / 2]],
        force=lambda x, t: [ufl.sin(t) - x[0], -x[1]],
        source=lambda x, t: x[1] * np.exp(-t),
        initial=lambda x: x[0] * (1 + x[1]),
        normalize=False,
        boundary={
            "xmin": fracfp.Absorbing(where=None),
            "xmax": fracfp.Value(value=lambda x, t: 2 * (1 + x[1]) / (1 + t), where=None),
            "pore": fracfp.Reactive(rate=2.0, where=lambda x: (x[1] > 0.99) & (x[0] < 1.001)),
            "ymin": fracfp.Influx(influx=lambda x, t: ufl.conditional(t < 0.5, 1, 0), where=None),
            "default": fracfp.ZeroFlux(where=None),
        },
    )
    grid = fracfp.Graded(end=1.0, steps=40, grading="auto", breakpoints=[0.5])
    method = fracfp.Method(
        degree=2,
        history="full",
        projection="ritz",
        drift="galerkin",
        start="linear",
        petsc={"ksp_type": "preonly", "pc_type": "lu"},
    )
    output = fracfp.Output(
        frames=3,
        spacing="log",
        times=None,
        probes={"a": [0.7, 0.4]},
        integrals={"energy": lambda u, x, t: u * x[0] ** 2, "square": lambda u, x, t: u**2},
        exact=exact,
        checkpoint_seconds=100,
    )
    result = fracfp.solve(
        problem=problem,
        grid=grid,
        method=method,
        output=output,
        out="run",
        resume=False,
        overwrite=True,
    )
    stored = fracfp.load(folder="run")
    assert isinstance(result, fracfp.Result) and isinstance(stored, fracfp.Stored)
    return last_row(result.observables) | {
        "keys": keys_of(stored.summary),
        "stats": [result.stats[key] for key in ("alpha", "time", "unknowns", "steps", "ranks")],
        "words": [stored.summary["status"], result.stats["start"], stored.cell_type],
        "peclet": result.stats["peclet"],
        "nodes": stored.observables["t"].tolist(),
        "u": np.sort(result.u.x.array).tolist(),
        "frames": stored.times.tolist(),
        "field": stored.fields[1].tolist(),
        "points": stored.points.ravel().tolist(),
        "cells": stored.cells.ravel().tolist(),
    }


def python_march():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 6, 6)
    side = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    half = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.501)
    tagged = fracfp.Domain.from_mesh(
        mesh=mesh,
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, side, np.full(len(side), 7, dtype=np.int32)),
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, half, np.full(len(half), 3, dtype=np.int32)),
        boundaries={"inlet": 7},
        regions={"core": 3},
    )
    domain = fracfp.Domain(mesh=tagged.mesh, boundaries=tagged.boundaries, regions=tagged.regions)
    kappa = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    kappa.x.array[:] = 2
    problem = fracfp.Problem(
        domain,
        0.8,
        kappa={"core": kappa, "default": dolfinx.fem.Constant(mesh, 0.5)},
        potential=ufl.SpatialCoordinate(mesh)[1],
        initial=lambda x: np.square(x)[0] + 1,
        normalize=True,
        boundary={"inlet": fracfp.Reactive(1.0), **CLOSED},
    )
    grid = fracfp.Nodes(times=[0, 0.01, 0.05, 0.2, 0.5], breakpoints=[0.2])
    method = fracfp.Method(projection="interpolate", start="constant")
    states = list(fracfp.march(problem=problem, grid=grid, method=method, times=[0.1, 0.5]))
    assert all(isinstance(state, fracfp.State) for state in states)
    plain = fracfp.Problem(mesh, 0.5, initial=lambda x: x[0], boundary=CLOSED)
    return {f"u at {state.t}": np.sort(state.u.x.array).tolist() for state in states} | {
        "nodes": [state.t for state in fracfp.march(plain, fracfp.Graded(1, 4, 2))]
    }


def python_steady():
    problem = fracfp.Problem(
        fracfp.box(
            lower=[0, 0, 0], upper=[1, 2, 1], cells=[3, 4, 3], cell_type="tetrahedron", comm=WORLD
        ),
        0.5,
        potential=lambda x: x[0] * x[1] + 2 * x[2],
        initial=fracfp.PointMass(point=[0.3, 0.4, 0.5]),
        boundary=CLOSED,
    )
    result = fracfp.steady(
        problem=problem,
        method=fracfp.Method(drift="fitted"),
        output=fracfp.Output(probes={"a": [0.5, 0.5, 0.5]}),
        out="steady",
        overwrite=False,
    )
    return last_row(result.observables) | {"keys": keys_of(fracfp.load("steady").summary)}


def python_adaptive():
    """Later releases may choose other steps, so these results hold to the tolerance alone."""
    problem = fracfp.Problem(
        fracfp.read_mesh(path=HEXAGON, refine=0, comm=WORLD),
        0.7,
        force=lambda x, t: [ufl.conditional(t < 0.25, 1, -1), 0.5],
        initial=fracfp.PointMass([0.2, 0.1]),
        boundary={"gate": fracfp.Absorbing(), "wall": fracfp.ZeroFlux()},
    )
    grid = fracfp.Adaptive(end=0.5, tolerance=1e-4, breakpoints=[0.25])
    result = fracfp.solve(problem, grid, output=fracfp.Output(times=[0.1, 0.5]))
    return last_row(result.observables) | {"keys": keys_of(result.stats)}


def python_errors():
    def raised(call):
        try:
            call()
        except fracfp.FracfpError as error:
            return error

    def stopping(x, t):
        if 0.3 < float(t) < 0.4:
            os.kill(os.getpid(), signal.SIGTERM)
        return x[0]

    line, grid = fracfp.interval(lower=0, upper=1, cells=400, comm=WORLD), fracfp.Graded(1, 20, 1)
    problem = fracfp.Problem(line, 0.5, initial=lambda x: x[0], boundary=CLOSED)
    hopeless = fracfp.Method(petsc={"pc_type": "none", "ksp_max_it": 1})
    stopped = fracfp.Problem(line, 0.5, source=stopping, boundary=CLOSED)
    bad = raised(lambda: fracfp.Problem(line, 2))
    assert isinstance(bad, fracfp.InputError) and isinstance(bad, ValueError) and bad.reason
    assert isinstance(raised(lambda: fracfp.solve(problem, grid, hopeless)), fracfp.SolverError)
    assert isinstance(raised(lambda: fracfp.solve(stopped, grid, out="run")), fracfp.Interrupted)
    assert issubclass(fracfp.OutputError, fracfp.FracfpError)
    return {"words": [bad.key, fracfp.load("run").summary["status"]]}


SHAPE_CASE = """
[parameters]
k = "2 * alpha"
[mesh]
shape = "rectangle"
lower = [0, 0]
upper = [2, 1]
cells = [4, 2]
cell_type = "triangle"
refine = 1
degree = 2
[equation]
alpha = 0.7
kappa = "1 + x/4"
force = ["sin(t) - k*x", "-y"]
source = "x * (t < 0.5)"
initial = "x * (1 + y)"
normalize = false
[boundary]
xmin = "absorbing"
xmax = { value = "2 * (1 + y) * exp(-t)" }
ymin = { influx = 0.5 }
pore = { reactive = 2, where = "y > 0.99 and x < 1.001" }
default = "zero-flux"
[time]
end = 1
steps = 24
grading = 2.5
breakpoints = [0.5]
start = "auto"
[solver]
history = "compressed"
projection = "l2"
drift = "galerkin"
petsc = { ksp_type = "gmres" }
[output]
frames = 3
spacing = "even"
probes = { a = [0.7, 0.4] }
exact = "x"
checkpoint_seconds = 60
[output.integrals]
a = "u * (sin(x) + cos(x) + tan(y) + asin(y/2) + acos(y/2) + atan(x) + atan2(y, 1 + x) + pi)"
b = "u * (sinh(x) + cosh(x) + tanh(x) + asinh(x) + acosh(2 + x) + atanh(y/2) + exp(-x)**2)"
c = "u * (log(1 + x) + log10(1 + x) + sqrt(1 + x) + abs(x - 1) + sign(x - 1) + gamma(alpha))"
d = "u * (floor(x) + ceil(x) + erf(x) + erfc(y) + min(x, 1) + max(x, 1) + where(x >= 1, 2, 3))"
e = "u * ((x <= 1 or not y > 0.5) + (k == 1) + (k != 1)) * t"
"""

FILE_CASE = f"""
mesh = {{ file = "{HEXAGON}" }}
boundary = {{ gate = "zero-flux", wall = "zero-flux" }}
time = {{ nodes = [0, 0.001, 0.004, 0.01, 0.02] }}
solver = {{ drift = "fitted" }}
output = {{ times = [0.01, 0.02] }}
[equation]
alpha = 0.5
kappa = {{ cell = 0.5 }}
potential = "x^2 + y"
initial = {{ point = [0.1, 0.2] }}
"""


def shell(line):
    words = [Path(sys.executable).with_name("fracfp"), *line.split()]
    return subprocess.run(words, capture_output=True).returncode


def table_in(path):
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: [float(row[name] or "nan") for row in rows] for name in rows[0]}


def files_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def command_run():
    Path("case.toml").write_text(SHAPE_CASE)
    lines = [
        "run case.toml --quiet -pc_type lu",
        "run case.toml",
        "run case.toml --overwrite --set parameters.k=1 time.steps=30 -pc_type lu",
        "plot case-results --format svg --animate",
        "new fresh",
        "check fresh.toml --set mesh.cells=[4,4]",
        "--version",
    ]
    statuses = [shell(line) for line in lines]
    table = table_in("case-results/observables.csv")
    return last_row(table) | {"statuses": statuses, "files": files_in("case-results")}


def command_file():
    Path("case.toml").write_text(FILE_CASE)
    statuses = [shell("run case.toml --out a --resume"), shell("steady case.toml --out b --quiet")]
    steady = {f"steady {k}": v for k, v in last_row(table_in("b/observables.csv")).items()}
    return last_row(table_in("a/observables.csv")) | steady | {"statuses": statuses}


def command_adaptive():
    Path("case.toml").write_text(SHAPE_CASE)
    line = "run case.toml --resume --set time.tolerance=1e-4 solver.petsc={} time.end="
    statuses = [shell(line + "0.75"), shell(line + "1")]
    return last_row(table_in("case-results/observables.csv")) | {"statuses": statuses}


def command_studies():
    Path("case.toml").write_text(SHAPE_CASE)
    settings = "--levels 2 --set mesh.refine=0 solver.petsc={}"
    statuses = [
        shell(f"converge case.toml --in time --out a --quiet {settings}"),
        shell(f"converge case.toml --in space --out a --overwrite {settings}"),
        shell("paper --quick --history full --out b --overwrite --quiet"),
    ]
    rates, paper = table_in("a/convergence.csv"), table_in("b/paper.csv")
    return {
        "statuses": statuses,
        "columns": list(rates),
        "keys": list(paper),
        "files": files_in("a") + files_in("b"),
        "paper": paper["fracfp"],
    } | {name: rates[name] for name in ("steps", "unknowns", "error", "largest_error")}


PARTS = {n: part for n, part in dict(globals()).items() if n.startswith(("python_", "command_"))}

if __name__ == "__main__":
    results = {}
    for name, part in PARTS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            results[name] = part()
    lines = [f'"{name}": {json.dumps(found)}' for name, found in results.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
