"""A program written against release 1.2.0. It must never change, nor must what it finds.

It uses every public name, argument, flag, case key and column that release 1.2.0 added.
`python program_1_2_0.py FILE` under that release wrote tests/data/release-1.2.0/results.json.
Each part runs in an empty folder, and returns plain numbers and words by name.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import fracfp

CLOSED = {"default": fracfp.ZeroFlux()}
NEVER = fracfp.Method(estimate="never")
CELL = np.pad(np.ones((12, 16), dtype=np.uint8), 2)

SPECIES_CASE = """
mesh = { shape = "interval", size = 0.05 }
regions.core = "x < 0.5"

[equation]
form = "fokker-planck"
alpha = { core = 0.5, default = 0.8 }
capacity = { core = 0.6, default = 1 }
kappa = "0.2 + u^2 / 10"
initial = 0

[species.S]
decay = "u / 5"
boundary = { xmin = { influx = 1 } }

[species.P]
alpha = 0.9
source = "S / 10"

[[reactions]]
equation = "2 S <-> P"
rate = ["4 / (1 + S)", 0.5]

[boundary]
skin = { membrane = 2, between = ["core", "default"] }
default = "zero-flux"

[time]
end = 1
steps = 40

[output]
masses = ["core"]
fluxes = ["skin"]
integrals = { pairs = "S * P" }
units = { x = "mm", t = "s" }
labels = { title = "Dimers" }
scale = "linear"
report = false
"""
FIT_CASE = """
parameters = { gain = 1, k = 1, k2 = 1 }
mesh = { shape = "rectangle", cells = [8, 8] }
equation = { alpha = 0.7, kappa = "k", initial = "1 + cos(pi*x)" }
boundary.default = "zero-flux"
time.steps = 30

[fit]
vary = { k = [0, inf], k2 = [0, inf], gain = [0, inf] }

[[fit.profiles]]
file = "profile.csv"
columns = [1, 2, 3]
time = 0.1
set = { "parameters.k" = "k2" }
model = "gain * u"

[[fit.images]]
file = "film.npy"
times = { first = 0.05, every = 0.05 }
lower = [0, 0]
upper = [1, 1]
blur = 0.01
model = "gain * u"
"""
SHAPES = {
    "disc": "radius = 2\ncentre = [1, 0]",
    "ball": "radius = 2",
    "polygon": "vertices = [[0, 0], [6, 0], [0, 6]]\nholes = [[[1, 1], [2, 1], [1, 2]]]",
    "mask": 'file = "cell.png"\nchannel = 1\nlower = [0, 0]\nupper = [5, 4]',
}


def shell(words):
    command = [Path(sys.executable).with_name("fracfp"), *words.split()]
    return subprocess.run(command, capture_output=True).returncode


def last_row(table):
    return {"columns": list(table)} | {name: values[-1] for name, values in table.items()}


def measured():
    """The points and values of a profile, and four frames of a film."""
    x, noise = (np.arange(12) + 0.5) / 12, np.sin(np.arange(4 * 144) ** 2.0) / 100
    frames = 2 + 2 * np.multiply.outer([0.52, 0.38, 0.3, 0.25], np.cos(np.pi * x) + 0 * x[:, None])
    frames += noise.reshape(frames.shape)
    return np.column_stack([x, 0.4 + 0 * x]), frames[3, 0], frames


def python_species():
    own = fracfp.Species(
        alpha=[0.5, 0.9],
        weights=[1, 0.5],
        tempering=0.1,
        kappa=lambda x, t, u: 1 + u["B"] ** 2,
        force="x",
        source=0.1,
        initial="1 + x",
        normalize=True,
        boundary={"xmax": fracfp.Absorbing()},
        decay=lambda x, t, u: u["A"],
        sink=0.2,
        capacity=0.5,
    )
    problem = fracfp.Problem(
        fracfp.interval(0, 1, 12),
        0.7,
        species={"A": own, "B": fracfp.Species(potential="x"), "C": fracfp.Species(energy="x")},
        reactions=[
            fracfp.Reaction(equation="A + B -> C", rate=2),
            fracfp.Reaction("A <-> B", [1, 2]),
        ],
        initial=0.5,
        boundary=CLOSED,
    )
    result = fracfp.solve(problem, fracfp.Graded(1, 40), NEVER, progress=False)
    return last_row(result.observables) | {"words": list(result.u)}


def python_media():
    problem = fracfp.Problem(
        fracfp.rectangle([0, 0], [1, 1], [8, 4]),
        "0.5 + 0.3*y",
        form="caputo",
        capacity={"left": 0.5, "default": 1},
        regions={"left": "x < 0.5"},
        source="u * (1 - u)",
        initial="x",
        boundary={
            "first": fracfp.Membrane(permeability=2, between=["left", "default"]),
            "second": fracfp.Membrane("1 + t", where="x == 0.75"),
            "default": fracfp.Absorbing(),
        },
    )
    output = fracfp.Output(
        masses=["left"], fluxes=["first"], units={"t": "s"}, labels={}, scale="log", report=False
    )
    result = fracfp.solve(problem, fracfp.Graded(1, 20), NEVER, output=output, out="run")
    stored, axes = fracfp.load("run"), Figure().subplots()
    stored.plot("u", ax=axes, t=1, scale="linear")
    result.plot(panel="mass")
    return last_row(result.observables) | {
        "at": [float(run.at([0.3, 0.4], t=1)) for run in (result, stored)],
        "pandas columns": list(result.to_pandas()),
        "keys": list(stored.to_xarray()),
    }


def python_shapes():
    """The cells are the mesher's to choose, so only names and rounded areas are recorded."""
    same = {"refine": 0, "comm": MPI.COMM_SELF}
    domains = [
        fracfp.disc(radius=1, size=0.3, centre=[1, 0], curved=True, **same),
        fracfp.ball(radius=1, size=0.5, centre=[0, 0, 1], curved=True, **same),
        fracfp.polygon(
            vertices=[[0, 0], [6, 0], [0, 6]], size=1, holes=[[[1, 1], [2, 1], [1, 2]]], **same
        ),
        fracfp.from_mask(mask=CELL, lower=[0, 0], upper=[5, 4], size=0.5, channel=None, **same),
    ]
    problems = (fracfp.Problem(domain, 1, initial=1, boundary=CLOSED) for domain in domains)
    masses = (fracfp.solve(p, fracfp.Graded(1, 1), NEVER).observables["mass"][0] for p in problems)
    return {
        "words": [sorted(domain.boundaries) for domain in domains],
        "areas": [round(mass, 1) for mass in masses],
    }


def python_fit():
    square, (points, values, frames) = fracfp.rectangle([0, 0], [1, 1], [8, 8]), measured()

    def model(kappa):
        problem = fracfp.Problem(square, 0.7, kappa=kappa, initial="1 + cos(pi*x)", boundary=CLOSED)
        return problem, fracfp.Graded(0.2, 30)

    other = {"errors": 0.01, "set": {"kappa": "k2"}}
    measurements = [
        fracfp.Curve([0.1, 0.2], [0.43, 0.45], "mean_x", name="centre", **other),
        fracfp.Profile(
            points=points, values=values, time=0.1, model="gain * u", name="cut", **other
        ),
        fracfp.Film(
            frames=frames,
            times=[0.05, 0.1, 0.15, 0.2],
            lower=[0, 0],
            upper=[1, 1],
            model="gain * u",
            blur=0.01,
            channel=None,
            errors=0.01,
            name="film",
            set={},
        ),
    ]
    vary = dict.fromkeys(["kappa", "k2", "gain"], (1, 0, np.inf))
    fitted = fracfp.fit(model, measurements, vary, progress=False, comm=MPI.COMM_SELF)
    fitted.plot("image1_residual", ax=Figure().subplots())
    return {name: own["value"] for name, own in fitted.parameters.items()} | {
        "aic": fitted.aic,
        "counts": [len(fitted.curves), len(fitted.profiles), len(fitted.images)],
        "keys": [*fitted.to_pandas(), *fitted.to_xarray(), *fitted.parameters["gain"]],
    }


def command_species():
    Path("case.toml").write_text(SPECIES_CASE)
    statuses = [shell("run case.toml --set reactions.1.rate=[3,1]")]
    statuses.append(shell("plot case-results --panel S mass_P --format svg --scale log"))
    stored = fracfp.load("case-results")
    again = fracfp.run("case.toml", {"time.steps": 20}, out="again", overwrite=True)
    return last_row(stored.observables) | {
        "statuses": statuses,
        "files": sorted(path.name for path in Path("case-results").glob("[!.]*")),
        "keys": list(stored.summary),
        "words": list(stored.fields),
        "again": again.observables["mass_P"][-1],
    }


def command_shapes():
    Image.fromarray(CELL).save("cell.png")
    rest = '[equation]\nalpha = 1\ninitial = 1\n[boundary]\nwall = "absorbing"\n'
    rest += "[time]\nend = 1\nsteps = 1"
    for shape, keys in SHAPES.items():
        Path(f"{shape}.toml").write_text(f'[mesh]\nshape = "{shape}"\nsize = 1\n{keys}\n{rest}')
    return {"statuses": [shell(f"check {shape}.toml") for shape in SHAPES]}


def command_fit():
    points, values, frames = measured()
    np.savetxt("profile.csv", np.column_stack([points, values]))
    np.save("film.npy", frames)
    Path("case.toml").write_text(FIT_CASE)
    statuses = [shell("fit case.toml --out fit"), shell("plot fit --format pdf")]
    found = json.loads(Path("fit/fit.json").read_text())
    return {name: own["value"] for name, own in found["parameters"].items()} | {
        "statuses": statuses,
        "files": sorted(path.name for path in Path("fit").glob("[!.]*")),
        "keys": list(found),
    }


PARTS = {n: part for n, part in dict(globals()).items() if n.startswith(("python_", "command_"))}

if __name__ == "__main__":
    results = {}
    for name, part in PARTS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            results[name] = part()
    lines = [f'"{name}": {json.dumps(found)}' for name, found in results.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
