"""The cache of compiled forms, shared by jobs that are slow, killed, or may not write to it."""

import os
import signal
import subprocess
import time

import pytest

import fracfp
from fracfp.coefficients import compiling
from support import BIN

CASE = """
mesh = { shape = "interval", cells = 4 }
equation = { alpha = 1, initial = 1 }
boundary.default = "zero-flux"
time = { end = 1, steps = 1 }
"""
SLOW = """#!/bin/sh
case "$*" in *" -c "*) mkdir {0} 2>/dev/null && while [ ! -e {0}/go ]; do sleep 0.1; done ;; esac
exec gcc "$@"
"""


def job(tmp_path, cache, **environment):
    (tmp_path / "case.toml").write_text(CASE)
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)} | environment
    command = [BIN / "fracfp", "check", "case.toml"]
    return subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True)


def stalled(tmp_path, name):
    """A job whose first compilation waits until the file `go` appears."""
    compiler = tmp_path / f"{name}-cc"
    compiler.write_text(SLOW.format(tmp_path / name))
    compiler.chmod(0o755)
    process = job(tmp_path, tmp_path / "cache", CC=str(compiler))
    while not (tmp_path / name).exists():
        assert process.poll() is None
        time.sleep(0.05)
    return process


@pytest.mark.long
def test_a_slow_job_and_a_killed_one_harm_no_other(tmp_path):
    slow, killed = stalled(tmp_path, "slow"), stalled(tmp_path, "killed")
    os.killpg(killed.pid, signal.SIGKILL)
    killed.wait()
    assert job(tmp_path, tmp_path / "cache").wait(100) == 0
    (tmp_path / "slow/go").touch()
    assert slow.wait(100) == 0
    assert job(tmp_path, tmp_path / "cache", CC="false").wait(100) == 0  # all is in the cache

    next((tmp_path / "cache").rglob("fracfp/[!.]*/*.so")).unlink()  # as a purge of old files does
    assert job(tmp_path, tmp_path / "cache").wait(100) == 0
    assert job(tmp_path, tmp_path / "cache", CC="false").wait(100) == 0


def test_a_cache_that_cannot_be_written_is_replaced_by_a_temporary_one(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "tmp").mkdir()
    assert job(tmp_path, tmp_path / "file/cache", TMPDIR=str(tmp_path / "tmp")).wait(100) == 0
    assert not list((tmp_path / "tmp").glob(".fracfp*"))


def test_a_new_number_compiles_nothing_and_a_new_formula_only_its_own_forms(monkeypatch):
    def modules(force, initial):
        """The names of the compiled modules that a run uses."""
        names.clear()
        problem = fracfp.Problem(
            fracfp.rectangle([0, 0], [1, 1], [4, 4]),
            0.6,
            kappa="1 + x",
            force=[force, "-2*y"],
            initial=initial,
            boundary={"default": fracfp.Absorbing()},
        )
        fracfp.solve(problem, fracfp.Graded(1, 4))
        return set(names)

    names, is_whole = [], compiling._is_whole
    monkeypatch.setattr(compiling, "_is_whole", lambda p: names.append(p.name) or is_whole(p))
    force, initial = "sin(2*t) - 2*(x + 0.4)^1.5", "exp(-(x - 0.4)^2 - (y - 0.4)^2)"
    first = modules(force, initial)
    assert modules("sin(3*t) - 5*(x + 0.1)^2.5", "exp(-(x - 0.3)^2 - (y - 1)^2)") == first
    other_force, other_initial = modules("sin(2*t) - x^3", initial), modules(force, "x*y")
    assert 0 < len(other_force - first) <= 3 < len(first) / 3
    assert 0 < len(other_initial - first) <= 3
    assert modules("sin(2*t) - x^3", "x*y") <= other_force | other_initial
