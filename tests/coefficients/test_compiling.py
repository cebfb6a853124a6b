"""The cache of compiled forms, shared by jobs that are slow, killed, or may not write to it."""

import os
import signal
import subprocess
import time

import pytest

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
