"""A program written against release 1.1.0. It must never change, nor must what it finds.

It uses every public name, argument, flag, case key and column that release 1.1.0 added.
`python program_1_1_0.py FILE` under commit 89f80d7 wrote tests/data/release-1.1.0/results.json.
Each part runs in an empty folder, and returns plain numbers and words by name.
"""

import contextlib
import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import openpyxl
import ufl
from PIL import Image

import fracfp

MESHES = Path(__file__).resolve().parents[1] / "data/meshes"
CLOSED = {"default": fracfp.ZeroFlux()}


def last_row(table, prefix=""):
    row = {"columns": list(table)} | {name: values[-1] for name, values in table.items()}
    return {prefix + name: value for name, value in row.items()}


def keys_of(summary, prefix=""):
    """Every key, also of the tables within."""
    keys = [prefix + key for key in summary]
    for key, value in summary.items():
        keys += keys_of(value, f"{prefix}{key}.") if isinstance(value, dict) else []
    return keys


def python_models():
    problem = fracfp.Problem(
        fracfp.rectangle([0, 0], [0.5, 2], [6, 12]),
        alpha=[0.6, 1],
        weights=[1, 0.2],
        tempering=0.3,
        decay=0.05,
        sink=lambda x, t: x[1] * (1 + t) / 10,
        symmetry="axial",
        kappa=lambda x, t: 0.2 + t / 10,
        force=[0, 1],
        source=[fracfp.PointSource(point=[0.2, 1], rate=lambda t: 1 + t), lambda x: x[0]],
        initial=1,
        boundary={
            "ymin": fracfp.Open(value=lambda x, t: 1 + t, where=None),
            "ymax": fracfp.Open(),
            "xmax": fracfp.Reactive(rate=0.5, bath=lambda x, t: 1 / (1 + t), where=None),
        },
    )
    output = fracfp.Output(frames=2, fluxes=["ymax", "xmax"], averages={"top": lambda x: x[1]})
    result = fracfp.solve(
        problem,
        fracfp.Graded(1, 40, 3, stops=[0.3]),
        fracfp.Method(estimate="always", mesh_tolerance=None),
        output=output,
        out="run",
        wall_time=3600,
    )
    stored = fracfp.load("run")
    return last_row(result.observables) | {
        "keys": keys_of(stored.summary),
        "nodes": stored.observables["t"].tolist(),
        "error columns": list(stored.errors),
        "estimates": [result.stats["errors"]["mass"][part] for part in ("time", "space")],
        "files": files_in("run"),
    }


def python_periodic():
    problem = fracfp.Problem(
        fracfp.interval(0, 1, 40),
        0.7,
        potential=lambda x: ufl.sin(2 * np.pi * x[0]) / 2 - 2 * x[0],
        decay=0.2,
        initial=1,
        boundary={"xmin": fracfp.Periodic(partner="xmax")},
    )
    grid = fracfp.Nodes(np.linspace(0, 1, 21) ** 3, stops=[0.4])
    return last_row(fracfp.solve(problem, grid, fracfp.Method(estimate="never")).observables)


def python_energy():
    domain = fracfp.read_mesh(
        MESHES / "mesh.xdmf", facets=MESHES / "facets.xdmf", tags=(), comm=MPI.COMM_WORLD
    )
    step = fracfp.Problem(
        fracfp.interval(0, 1, 20),
        0.5,
        energy=lambda x: ufl.conditional(x[0] < 0.5, 0, 1) + x[0],
        initial=1,
        boundary=CLOSED,
    )
    result = fracfp.solve(step, fracfp.Graded(0.1, 30, 4))
    return (
        last_row(result.observables)
        | last_row(fracfp.steady(step).observables, "steady ")
        | {"u": np.sort(result.u.x.array).tolist(), "words": sorted(domain.boundaries)}
    )


def python_adaptive():
    """Later releases may choose other steps and cells, so this holds to the tolerances alone."""
    problem = fracfp.Problem(
        fracfp.interval(0, 1, 4),
        0.6,
        force=3,
        initial=lambda x: ufl.sin(np.pi * x[0]),
        boundary={"default": fracfp.Absorbing()},
    )
    grid = fracfp.Adaptive(0.2, 5e-5, stops=[0.1])
    result = fracfp.solve(problem, grid, fracfp.Method(mesh_tolerance=5e-5, estimate="auto"))
    row = last_row(result.observables)
    del row["max"]  # which has no tolerance
    return row | {"keys": keys_of(result.stats), "words": [0.1 in result.observables["t"]]}


def python_fit():
    line = fracfp.interval(0, 1, 16)

    def release(kappa):
        walls = {"default": fracfp.Absorbing()}
        slab = fracfp.Problem(line, 1, kappa=kappa, initial=1.0, boundary=walls)
        return slab, fracfp.Graded(2, 100), fracfp.Method(degree=2), fracfp.Output()

    curves = [
        fracfp.Curve(t=[0.1, 0.5], values=[22, 51], model="dose * (1 - mass)", errors=1, name="a"),
        fracfp.Curve([1, 2], [70, 88], lambda c: c["dose"] * c["outflow_default"], errors=[1, 1]),
    ]
    vary = {"kappa": (0.2, 0, np.inf), "dose": (80, 0, 200)}
    fitted = fracfp.fit(model=release, curves=curves, vary=vary, out="fit", overwrite=False)
    assert isinstance(fitted, fracfp.Fitted) and fitted.solves > 0 and fitted.solver_error > 0
    return fit_in("fit") | {
        "attribute words": [fitted.status, fitted.warnings, list(fitted.curves[0])],
        "attributes": [
            fitted.parameters["kappa"]["value"],
            fitted.correlation[0, 1],
            fitted.sum_of_squares,
            fitted.points,
        ],
    }


def fit_in(folder):
    found = json.loads(Path(folder, "fit.json").read_text())
    entries = found["parameters"].values()
    return {
        "keys": keys_of(found),
        "files": files_in(folder),
        "words": [found["status"], *(entry["state"] for entry in entries)],
        "values": [[e["value"], e["error"], *e["interval"]] for e in entries],
        "columns": list(rows_in(f"{folder}/curves.csv")[0]),
    }


MODEL_CASE = """
[parameters]
k = 0.5
[data]
inlet = { file = "inlet.csv", columns = ["Time [h]", "ppm"], outside = "hold" }
bath = { file = "bath.xlsx", sheet = "B", columns = [1, 2], outside = 0 }
cell = { file = "cell.png", lower = [0, 0], upper = [1, 2] }
[mesh]
shape = "rectangle"
upper = [1, 2]
cells = [4, 8]
symmetry = "axial"
[equation]
alpha = [0.5, 0.9]
weights = [1, 2]
tempering = 0.1
decay = 0.2
sink = "k * y"
energy = "-y"
source = [{ point = [0.5, 1], rate = "1 + t" }, "x"]
initial = "cell(x, y) / 255"
[boundary]
ymin = { open = "inlet(t)" }
ymax = "open"
xmax = { reactive = "k", bath = "bath(t)" }
plane = { reactive = 1, where = "abs(y - 1) < 1e-9 and x < 0.6" }
[time]
end = 1
steps = 24
grading = 2.5
stops = [0.25]
[solver]
estimate = "auto"
[output]
frames = 2
fluxes = ["ymax"]
averages = { top = "y > 1" }
"""

LATER_CASE = """
mesh = { shape = "rectangle", upper = [1, 2], cells = [4, 8] }
equation = { alpha = 0.8, force = [1, 0], initial = { result = "first" } }
boundary = { xmin = { periodic = "xmax" }, default = "zero-flux" }
time = { end = 0.5, steps = 16, grading = 2, start = "linear" }
"""

FIT_CASE = """
parameters = { scale = 1.5 }
mesh = { shape = "interval", cells = 8, degree = 2 }
equation = { alpha = 0.8, kappa = 0.4, initial = "sin(pi*x)" }
boundary = { default = "absorbing" }
time = { steps = 100 }
[fit]
vary = { alpha = [0.3, 1], kappa = [0, inf], scale = [0, inf] }
[[fit.curves]]
file = "decay.xlsx"
sheet = "B"
columns = [1, 2, 3]
model = "scale * mass"
window = [0, 2.5]
"""


def shell(line):
    words = [Path(sys.executable).with_name("fracfp"), *line.split()]
    return subprocess.run(words, capture_output=True).returncode


def rows_in(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def files_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def write_workbook(path, rows):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("B")
    for row in rows:
        sheet.append(row)
    book.save(path)


def write_model_case():
    Path("case.toml").write_text(MODEL_CASE)
    Path("inlet.csv").write_text("Time [h];ppm\n0;0,5\n0,4;1,5\n0,8;1\n")
    write_workbook("bath.xlsx", [[0, 1], [2, 0]])
    Image.fromarray(np.arange(40, 200, 5, dtype=np.uint8).reshape(8, 4)).save("cell.png")


def command_models():
    write_model_case()
    Path("later.toml").write_text(LATER_CASE)
    lines = [
        "check case.toml",
        "run case.toml --out first --wall-time 1h",
        "export first",
        "export first --out series",
        "run later.toml --out second",
    ]
    statuses = [shell(line) for line in lines]
    return (
        last_row(fracfp.load("first").observables)
        | last_row(fracfp.load("second").observables, "later ")
        | {"statuses": statuses, "files": files_in(".") + files_in("first/export")}
    )


def command_sweep():
    write_model_case()
    line = "sweep case.toml --out sweep --quiet --wall-time 03:55:00 --set time.steps=16 --over "
    statuses = [
        shell(line + "parameters.k=[1]"),
        shell(line + "parameters.k=[1,2] --resume"),
        shell(line + "parameters.k=[1,2]"),
    ]
    rows = rows_in("sweep/sweep.csv")
    return {
        "statuses": statuses,
        "files": files_in("sweep"),
        "columns": list(rows[0]),
        "words": [[row["folder"], row["status"]] for row in rows],
        "mass": [float(row["mass"]) for row in rows],
    }


def command_adaptive():
    Path("case.toml").write_text(
        f'mesh = {{ file = "{MESHES / "mesh.xdmf"}", facets = "{MESHES / "facets.xdmf"}", '
        "tags = [], degree = 2, tolerance = 5e-5 }\n"
        "equation = { alpha = 1, source = 1, initial = 0 }\n"
        "boundary = { default = { reactive = 1 } }\n"
    )
    status = shell("steady case.toml --out steady")
    table = fracfp.load("steady").observables
    return {"statuses": [status], "columns": list(table), "mass": table["mass"][0]}


def command_fit():
    Path("case.toml").write_text(FIT_CASE)
    times = [0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1, 1.5, 2, 3]
    values = [0.95, 0.76, 0.63, 0.46, 0.33, 0.23, 0.2, 0.14, 0.13, 0.5]
    write_workbook("decay.xlsx", [[t, y, 0.01] for t, y in zip(times, values, strict=True)])
    statuses = [shell("fit case.toml --quiet"), shell("fit case.toml --overwrite")]
    statuses.append(shell("run case-fit-results/case.toml --out again"))
    return fit_in("case-fit-results") | {"statuses": statuses}


PARTS = {n: part for n, part in dict(globals()).items() if n.startswith(("python_", "command_"))}

if __name__ == "__main__":
    results = {}
    for name, part in PARTS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            results[name] = part()
    lines = [f'"{name}": {json.dumps(found)}' for name, found in results.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
