"""Time whole processes side by side, and print their ratios.

python benchmarks/run.py [PART ...]

The parts are: release small meshes fits estimates heat pycaputo precision ranks million literal
allen_cahn species media film

Every process has one thread, a warm form cache and compiled bytecode. Run nothing else meanwhile.
"""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import fracfp

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)
WORK = tempfile.TemporaryDirectory()
RELEASE = "89f80d7"  # the latest release, which no case should fall behind
# `fracfp`, which also prints its peak memory in kB: one line for each rank.
COMMAND = (
    "import resource, sys, _fracfp_launcher as fracfp; status = fracfp.main();"
    "sys.stdout.write(f'{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}\\n'); sys.exit(status)"
)


@dataclass
class Timing:
    seconds: float
    text: str
    stored: fracfp.Stored | None = None

    @property
    def gigabytes(self):
        """The sum of the ranks' peaks."""
        return sum(map(int, self.text.split())) * 1024 / 1e9


def timed(*command, **environment):
    start = time.perf_counter()
    text = subprocess.check_output(map(str, command), env=ENVIRONMENT | environment, text=True)
    return Timing(time.perf_counter() - start, text)


def case(name):
    if name == "starter":
        return HERE.parent / "solver/fracfp/case/starter.toml"
    return HERE / "cases" / f"{name}.toml"


@cache
def released():
    """The folder of the release's package."""
    archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", RELEASE, "solver"])
    subprocess.run(["tar", "-x", "-C", WORK.name], input=archive, check=True)
    return f"{WORK.name}/solver"


def run(name, settings, ranks=1, **environment):
    out, launcher = tempfile.mkdtemp(dir=WORK.name), [BIN / "mpirun", "-n", ranks] * (ranks > 1)
    words = ["run", case(name), "--quiet", "--out", out, *(f"--set={s}" for s in settings)]
    timing = timed(*launcher, sys.executable, "-c", COMMAND, *words, **environment)
    Path(out, "checkpoint.bin").unlink()
    timing.stored = fracfp.load(out)
    return timing


@cache
def warm(name, **environment):
    cells = {"line": "64", "cube": "[12,12,12]"}.get(name, "[52,52]")
    settings = f"mesh.cells={cells}", "time.steps=2", "time.end=1e-9"
    run(name, settings, **environment)


def noted(timing, *words):
    summary = timing.stored.summary
    print("  #", *words, summary["steps"], summary["seconds"], summary["solver"], flush=True)
    return timing


def ours(name, *settings, ranks=1, estimate="never"):
    warm(name)
    return noted(run(name, [f"solver.estimate={estimate}", *settings], ranks), name, *settings)


def then(name, *settings):
    warm(name, PYTHONPATH=released())
    timing = run(name, ["solver.estimate=never", *settings], PYTHONPATH=released())
    return noted(timing, "release:", name, *settings)


def in_turn(*jobs, rounds=3):
    """Of some rounds, the one with the median ratio of the last two jobs' times."""
    every = [[job() for job in jobs] for _ in range(rounds)]
    return sorted(every, key=lambda timings: timings[-2].seconds / timings[-1].seconds)[rounds // 2]


def report(measure, a, b, unit="s"):
    print(f"{measure:50} {a:8.4g} / {b:<8.4g} {unit:3} = {a / b:7.3g}", flush=True)


def difference(timing, last):
    """The greatest relative difference from these columns at the end."""
    table = timing.stored.observables
    return max(abs(table[name][-1] / last[name] - 1) for name in ("mass", "max", "mean_x", "var_x"))


def release():
    runs = [(name,) for name in ("square", "cube", "drain", "moving-trap", "front", "rocked")]
    runs += [("square", "time.steps=10240"), ("square", "time.tolerance=1e-6")]
    runs += [("cube", "equation.alpha=0.9", "time.grading=2.2")]
    runs += [("front", "equation.alpha=0.95", "time.end=4")]
    for words in runs:
        (old, new), title = in_turn(partial(then, *words), partial(ours, *words)), " ".join(words)
        compared(title, old, new)
        last = {name: values[-1] for name, values in old.stored.observables.items()}
        report(f"{title}: relative difference", difference(new, last), 1, "")
    compared("line", *in_turn(partial(then, "line"), partial(ours, "line"), rounds=7))


def compared(title, old, new):
    report(f"{title}: release / now", old.seconds, new.seconds)
    report(f"{title}: the same, memory", old.gigabytes, new.gigabytes, "GB")


def small():
    old = partial(run, "starter", [], PYTHONPATH=released())
    for title, settings in (("starter", []), ("starter, no report", ["output.report=false"])):
        compared(title, *in_turn(old, partial(run, "starter", settings), rounds=7))


def meshes():
    for name in ("window", "blob"):
        jobs = partial(run, name, [], PYTHONPATH=released()), partial(run, name, [])
        for job in jobs:
            job.func(name, ["mesh.tolerance=0.1"], **job.keywords)  # compiles
        old, new = in_turn(*jobs, rounds=1)
        print("  #", old.stored.summary["unknowns"], new.stored.summary["unknowns"], "unknowns")
        compared(f"{name}, with a tolerance in space", old, new)


def fits():
    """The third curve is in the folder that FRACFP_MEASUREMENTS names, if that is set."""
    folder = Path(tempfile.mkdtemp(dir=WORK.name))
    for name in ("tritium", "sand"):
        shutil.copy(HERE.parent / f"demos/{name}.csv", folder)
        lines = (HERE.parent / f"demos/{name}.toml").read_text().splitlines(keepends=True)
        known = (line for line in lines if not line.startswith(("labels", "units")))
        (folder / f"{name}.toml").write_text("".join(known))
    if measurements := os.environ.get("FRACFP_MEASUREMENTS"):
        lines = Path(measurements, "fraptoolbox_Venus_FRAP_datasets.txt").read_text().splitlines()
        signal, t = (np.array(lines[i].split("\t")[2:77], dtype=float) for i in (4, 5))
        np.savetxt(folder / "venus.csv", np.column_stack([t, signal[20:]]))
        shutil.copy(case("venus"), folder)
    for path in sorted(folder.glob("*.toml")):
        words = "fit", path, "--quiet", "--overwrite", "--out", folder / "fit"
        fit = partial(timed, sys.executable, "-c", COMMAND, *words)
        compared(f"the fit of {path.stem}", *in_turn(partial(fit, PYTHONPATH=released()), fit))


def estimates():
    for name in ("square", "cube", "moving-trap"):
        checked, plain = in_turn(partial(ours, name, estimate="auto"), partial(ours, name))
        report(f"{name}: with / without estimates", checked.seconds, plain.seconds)
        report(f"{name}: the same, memory", checked.gigabytes, plain.gigabytes, "GB")
        print("  #", checked.stored.summary.get("unmeasured", "all errors were measured"))


def heat():
    for name, solver in (("square", "lu"), ("cube", "icc")):
        command = sys.executable, HERE / "heat.py", case(name), solver
        fractional, plain = in_turn(partial(ours, name), partial(timed, *command))
        report(f"{name}: fracfp / heat ({solver})", fractional.seconds, plain.seconds)


def pycaputo():
    found = json.loads(timed(sys.executable, HERE / "one_dimension.py").text)
    print(f"  # {found}")
    for rival in found["pycaputo"]:
        title = f"1D: pycaputo ({rival['space']}) / fracfp"
        report(title, rival["seconds"], found["fracfp"][0]["seconds"])


def precision():
    print(
        timed(sys.executable, HERE / "precision.py", HERE.parent / "docs/images/precision.png").text
    )


def twice_at_once(job):
    with ThreadPoolExecutor() as pool:
        return max(pool.map(lambda _: job(), range(2)), key=lambda timing: timing.seconds)


def ranks():
    """Two separate runs of half the size show what the machine's two cores can gain at best."""
    for name, whole, half in (("square", [706] * 2, [499] * 2), ("cube", [78] * 3, [62] * 3)):
        large, small = (partial(ours, name, f"mesh.cells={cells}") for cells in (whole, half))
        one, pair, two = in_turn(large, partial(twice_at_once, small), partial(large, ranks=2))
        report(f"{name}, 500,000 unknowns: 1 / 2 ranks", one.seconds, two.seconds)
        report(f"{name}: two half-size runs / 2 ranks", pair.seconds, two.seconds)


def million():
    big = ours("cube", "mesh.cells=[99,99,99]", ranks=2, estimate="auto")
    report(f"a million unknowns on 2 ranks ({big.seconds:.0f} s): memory", big.gigabytes, 1, "GB")


def literal():
    for name in ("square", "cube", "moving-trap"):
        command = sys.executable, HERE / "literal.py", case(name)
        timed(*command, "ilu", 2000)  # compiles
        trials = {s: timed(*command, s, 32).seconds for s in ("mumps", "ilu", "gamg")}
        solver = min(trials, key=trials.get)
        slow, fast = timed(*command, solver), ours(name)
        report(f"{name}: literal ({solver}) / fracfp", slow.seconds, fast.seconds)
        report(f"{name}: relative difference", difference(fast, json.loads(slow.text)), 1, "")


def allen_cahn():
    command = sys.executable, HERE / "plain_l1.py"
    timed(*command, "icc", 1)  # compiles
    trials = {solver: timed(*command, solver, 8).seconds for solver in ("icc", "gamg", "lu")}
    slow, fast = timed(*command, solver := min(trials, key=trials.get)), ours("allen-cahn")
    report(
        f"allen-cahn: plain L1 ({solver}) / fracfp, on the same mesh", slow.seconds, fast.seconds
    )
    # The error is measured in a run of its own, since `exact` costs an assembly at every step.
    exact = "output.exact=(0.3 + 0.3 * t^alpha + 0.4 * t^2) * cos(k*x) * cos(k*y)"
    error = ours("allen-cahn", exact).stored.observables["error_l2"][-1]
    report("allen-cahn: the same, L2 error", float(slow.text), error, "")
    # Both errors are nearly all in space, where they fall with the square of the cells' size.
    cells = math.ceil(1.01 * 256 * max(error / float(slow.text), 1) ** 0.5)
    finer = f"mesh.cells=[{cells}, {cells}]"
    report(
        f"allen-cahn: plain L1 / fracfp on {cells}² cells",
        slow.seconds,
        ours("allen-cahn", finer).seconds,
    )
    error = ours("allen-cahn", finer, exact).stored.observables["error_l2"][-1]
    report("allen-cahn: the same, L2 error", float(slow.text), error, "")


def species():
    three, one = in_turn(*(partial(ours, name) for name in ("three-species", "one-species")))
    report("three species / one nonlinear species", three.seconds, one.seconds)
    for name, steps in (("one-species", 100), ("coarsening", 100)):
        many, few = (ours(name, f"time.steps={n}") for n in (10 * steps, steps))
        report(f"{name}: {10 * steps} / {steps} steps, memory", many.gigabytes, few.gigabytes, "GB")


def media():
    disc = "regions.core=(x - 0.5)^2 + (y - 0.5)^2 < 0.07"
    for title, *settings in [
        ("a membrane", disc, "boundary.skin={membrane=2, between=['core', 'default']}"),
        ("a disc of alpha 0.4", disc, "equation.alpha={core=0.4, default=0.6}"),
        ("a half of alpha 0.8", "regions.core=x<0.5", "equation.alpha={core=0.8, default=0.6}"),
    ]:
        ours("square", *settings, "time.steps=2")  # compiles
        broken, whole = in_turn(partial(ours, "square", *settings), partial(ours, "square"))
        report(f"square: with / without {title}", broken.seconds, whole.seconds)
        report("square: the same, memory", broken.gigabytes, whole.gigabytes, "GB")


def film():
    sys.path.append(str(HERE.parent / "scripts"))
    import synthetic_film as truth

    folder, mask = Path(tempfile.mkdtemp(dir=WORK.name)), truth.cell_mask(128)
    Image.fromarray(mask).save(folder / "cell.png")
    frames = truth.film(mask, 0.1 * np.arange(1, 51)).astype(np.float32)
    tifffile.imwrite(folder / "bleach.tif", frames)
    case = shutil.copy(HERE / "cases/film.toml", folder)
    command = BIN / "fracfp", "fit", case, "--out", folder / "fit"
    timed(*command)  # compiles
    report("film: the fit / a minute", timed(*command, "--overwrite").seconds, 60)
    found = json.loads((folder / "fit/fit.json").read_text())["parameters"]
    for name, entry in found.items():
        miss = abs(entry["value"] - getattr(truth, name.upper()))
        report(f"film: {name}, off the truth / its error", miss, entry["error"], "")


PARTS = (
    release,
    small,
    meshes,
    fits,
    estimates,
    heat,
    pycaputo,
    precision,
    ranks,
    million,
    literal,
    allen_cahn,
    species,
    media,
    film,
)

if __name__ == "__main__":
    by_name = {part.__name__: part for part in PARTS}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
