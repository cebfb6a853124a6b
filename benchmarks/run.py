"""Time whole processes side by side, and print their ratios.

python benchmarks/run.py [PART ...]

The parts are: heat estimates literal pycaputo steps size ranks million

Every process has one thread, and a warm form cache. Run nothing else meanwhile.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import fracfp

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
WORK = tempfile.TemporaryDirectory()
BIG_2D, BIG_3D = "mesh.cells=[812,812]", "mesh.cells=[87,87,87]"


@dataclass
class Timing:
    seconds: float
    gigabytes: float  # of the largest process
    text: str
    stored: fracfp.Stored | None = None


def timed(*command):
    start = time.perf_counter()
    with subprocess.Popen(
        map(str, command), stdout=subprocess.PIPE, env=ENVIRONMENT, text=True
    ) as p:
        text = p.stdout.read()
        _, status, usage = os.wait4(p.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return Timing(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, text)


def case(name):
    return HERE / "cases" / f"{name}.toml"


def ours(name, *settings, ranks=1, estimate="never"):
    out = Path(WORK.name) / "out"
    launcher = [BIN / "mpirun", "-n", ranks] * (ranks > 1)
    run = [BIN / "fracfp", "run", case(name), "--quiet", "--overwrite", "--out", out]
    warm(name)
    timing = timed(*launcher, *run, "--set", f"solver.estimate={estimate}", *settings)
    timing.stored = fracfp.load(out)
    summary = timing.stored.summary
    print(f"  # {name} {' '.join(settings)} on {ranks}: {summary['seconds']} {summary['solver']}")
    return timing


@cache
def warm(name):
    timed(BIN / "fracfp", "check", case(name))


@cache
def usual(name):
    """The median of three runs, for the cases that are short."""
    return median([ours(name) for _ in range(1 if name == "moving-trap" else 3)])


def median(timings):
    return sorted(timings, key=lambda timing: timing.seconds)[len(timings) // 2]


def report(measure, a, b, unit="s"):
    print(f"{measure:44} {a:8.4g} / {b:<8.4g} {unit:3} = {a / b:7.3g}", flush=True)


def heat():
    """In turns, so that a slow spell of the machine falls on both."""
    for name, solver, turns in (("square", "lu", 3), ("cube", "icc", 1), ("drain", "lu", 3)):
        command = sys.executable, HERE / "heat.py", case(name), solver
        fast, plain = zip(*((ours(name), timed(*command)) for _ in range(turns)), strict=True)
        report(f"{name}: fracfp / heat ({solver})", median(fast).seconds, median(plain).seconds)


def estimates():
    for name in ("square", "cube", "moving-trap"):
        checked, plain = ours(name, estimate="auto"), ours(name)
        report(f"{name}: with / without estimates", checked.seconds, plain.seconds)
        report(f"{name}: the same, memory", checked.gigabytes, plain.gigabytes, "GB")


def literal():
    for name in ("square", "cube", "moving-trap"):
        command = sys.executable, HERE / "literal.py", case(name)
        timed(*command, "ilu", 2000)  # compiles
        trials = {s: timed(*command, s, 32).seconds for s in ("mumps", "ilu", "gamg")}
        solver = min(trials, key=trials.get)
        slow, fast = timed(*command, solver), usual(name)
        report(f"{name}: literal ({solver}) / fracfp", slow.seconds, fast.seconds)
        table = fast.stored.observables
        difference = max(
            abs(table[k][-1] / value - 1) for k, value in json.loads(slow.text).items()
        )
        report(f"{name}: relative difference", difference, 1, "")


def pycaputo():
    for cells, found in json.loads(timed(sys.executable, HERE / "one_dimension.py").text).items():
        print(f"  # {found}")
        seconds = found["pycaputo"]["seconds"], found["fracfp"]["seconds"]
        report(f"1D, {cells} cells: pycaputo / fracfp", *seconds)


def steps():
    short, long = usual("square"), ours("square", "time.steps=10240")
    report("square: 10,240 / 1,024 steps", long.seconds, short.seconds)
    report("square: 10,240 / 1,024 steps, memory", long.gigabytes, short.gigabytes, "GB")
    most = ours("square", "time.steps=16384", "time.grading=1", "mesh.cells=[32,32]")
    report("history vectors at 16,384 steps", most.stored.summary["history_vectors"], 1, "")


big = cache(ours)


def size():
    for name, cells in (("square", BIG_2D), ("cube", BIG_3D)):
        small, large = usual(name), big(name, cells)
        report(f"{name}: 10x the unknowns", large.seconds, small.seconds)
        report(f"{name}: 10x the unknowns, memory", large.gigabytes, small.gigabytes, "GB")


def ranks():
    stream = sys.executable, HERE / "bandwidth.py"
    rates = [float(timed(BIN / "mpirun", "-n", n, *stream).text) / 1e9 for n in (1, 2)]
    print(f"  # memory bandwidth on 1 and 2 ranks: {rates[0]:.1f} and {rates[1]:.1f} GB/s")
    for name, cells in (("square", BIG_2D), ("cube", BIG_3D)):
        one, two = big(name, cells), ours(name, cells, ranks=2)
        report(f"{name}: 1 / 2 ranks, 10x the unknowns", one.seconds, two.seconds)


def million():
    run = ours("cube", "mesh.cells=[99,99,99]")
    report(f"a million unknowns in 3D ({run.seconds:.0f} s): memory", run.gigabytes, 1, "GB")


PARTS = {
    part.__name__: part
    for part in (heat, estimates, pycaputo, steps, size, ranks, million, literal)
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
