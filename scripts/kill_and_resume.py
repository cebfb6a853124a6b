"""Kill a run with SIGKILL at seeded moments, resume it, and compare it with an unbroken run.

python scripts/kill_and_resume.py [TRIALS]

Trials take turns in the number of ranks, the history, fixed or adaptive steps, and whether the
kill waits for a checkpoint to be half written.
"""

import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fracfp

BIN = Path(sys.executable).parent
CASE = """
[mesh]
shape = "rectangle"
cells = [56, 56]
[equation]
alpha = 0.6
force = ["sin(5*t) - x", "-y"]
initial = "exp(-((x - 0.4)^2 + (y - 0.4)^2) / 0.02)"
[boundary]
default = "zero-flux"
xmax = "absorbing"
[solver]
estimate = "never"
[time]
end = 1
steps = 120
[output]
frames = 30
spacing = "log"
checkpoint_seconds = 0.05
"""
VARIANTS = ["solver.history=compressed", "solver.history=full", "time.tolerance=1e-3"]


def start(folder: Path, ranks: int, variant: str, *more: str) -> subprocess.Popen:
    case = folder.parent / "kill.toml"
    case.write_text(CASE)
    run = [BIN / "fracfp", "run", case, "--out", folder, "--quiet", "--set", variant, *more]
    command = [BIN / "mpirun", "-n", str(ranks), *run]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def family(pid: int) -> list[int]:
    """A process after its descendants. The ranks are in process groups of their own."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [*(member for child in children for member in family(int(child))), pid]


def wait_for_rows(process: subprocess.Popen, folder: Path, rows: int) -> None:
    table, deadline = folder / "observables.csv", time.monotonic() + 120
    while not table.exists() or table.read_bytes().count(b"\n") <= rows:
        if process.poll() is not None:
            raise RuntimeError(f"the run ended with status {process.returncode} before row {rows}")
        if time.monotonic() > deadline:
            raise TimeoutError(f"the run has not reached row {rows}")
        time.sleep(0.002)


def trial(number: int, root: Path) -> tuple[bool, str]:
    rng, variant = random.Random(number), VARIANTS[number % 3]
    unbroken, folder = root / f"unbroken-{number % 3}", root / f"trial-{number}"
    if not unbroken.exists() and start(unbroken, 1, variant).wait():
        raise RuntimeError("the unbroken run failed")
    expected = fracfp.load(unbroken)
    before, after = rng.randint(1, 3), 1 + (number + number // 3) % 3
    row, draft = (
        rng.randrange(len(expected.observables["t"]) - 30),
        folder / ".checkpoint.bin.draft",
    )

    process = start(folder, before, variant)
    wait_for_rows(process, folder, 0)
    pids = family(process.pid)
    wait_for_rows(process, folder, row)
    while number % 2 and not draft.exists() and process.poll() is None:
        time.sleep(0.0002)
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.wait()
    during, left = draft.exists(), len(fracfp.load(folder).observables.get("t", ()))

    right = start(folder, after, variant, "--resume").wait() == 0 and agree(
        expected, fracfp.load(folder)
    )
    moment = f"killed at row {left}{', in a checkpoint' * during}"
    return right, f"{variant}, {before} -> {after} ranks, {moment}"


def agree(a: fracfp.Stored, b: fracfp.Stored) -> bool:
    pairs = [(a.times, b.times), (a.points, b.points), (a.cells, b.cells), (a.fields, b.fields)]
    pairs += [(values, b.observables[name]) for name, values in a.observables.items()]
    return all(
        x.shape == y.shape and np.allclose(x, y, 0, 1e-7 * max(abs(x).max(), 1e-2))
        for x, y in pairs
    )


def main() -> int:
    count, passed = int(sys.argv[1]) if len(sys.argv) > 1 else 20, 0
    with tempfile.TemporaryDirectory() as root:
        for number in range(count):
            right, story = trial(number, Path(root))
            passed += right
            print(f"{number + 1:2}  {'right' if right else 'WRONG'}  {story}", flush=True)
    print(f"{passed} of {count} resumed runs agree with the unbroken one")
    return int(passed < count)


if __name__ == "__main__":
    sys.exit(main())
