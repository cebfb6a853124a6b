"""Using an environment that has not been activated."""

import subprocess
import sys

import pytest

from support import BIN

SCRIPT = """
import dolfinx, fracfp, shutil

walls = {"default": fracfp.ZeroFlux()}
problem = fracfp.Problem(fracfp.interval(0, 1, 4), 1, initial=2, boundary=walls)
result = fracfp.solve(problem, fracfp.Graded(1, 2), fracfp.Method(estimate="never"))
print(round(result.observables["mass"][-1], 9), shutil.which("mpirun"))
"""


@pytest.mark.skipif(not (BIN / "cc").exists(), reason="only conda's environments hold a compiler")
def test_it_finds_its_own_compiler_and_mpirun(tmp_path):
    """No program of the machine is on PATH, and the cache is empty."""
    environment = {"PATH": str(tmp_path), "HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert done.stdout == f"2.0 {BIN / 'mpirun'}\n", done.stderr
