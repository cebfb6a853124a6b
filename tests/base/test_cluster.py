"""Batch systems, their limits, and long loops under MPI."""

import os
import subprocess
import sys

import pytest

import fracfp
from _fracfp_arguments import parse
from fracfp.base import ram
from support import BIN, ROOT, assert_same_results, command, launch, mpirun, run_case

LOOP = """
import gc, fracfp
from mpi4py import MPI

def free():
    gc.collect()
    held = []
    try:
        while True:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        return len([comm.Free() for comm in held])

def solve():
    walls = {"default": fracfp.Absorbing()}
    problem = fracfp.Problem(fracfp.interval(0, 1, 9), 0.6, initial=1, boundary=walls)
    fracfp.solve(problem, fracfp.Graded(1, 2))

solve()
before = free()
for _ in range(10):
    solve()
assert free() == before
"""


def test_solves_on_new_meshes_lose_no_communicator():
    done = subprocess.run(
        [*mpirun(2), sys.executable, "-c", LOOP], capture_output=True, timeout=100
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("membership", "root", "name"),
    [
        ("0::/slurm/job_7/step_0/task_1", "", "memory.max"),
        ("3:cpu:/\n4:memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_is_the_least_above_the_process(
    tmp_path, monkeypatch, membership, root, name
):
    for group, limit in {
        "slurm": "max",
        "slurm/job_7": "123456789",
        "slurm/job_8": "1",
        "slurm/job_7/step_0": str(2**63),
    }.items():
        (tmp_path / root / group).mkdir(parents=True)
        (tmp_path / root / group / name).write_text(limit + "\n")
    (tmp_path / "cgroup").write_text(membership + "\n")
    monkeypatch.setattr(ram, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(ram, "_MOUNTS", tmp_path)
    assert ram.installed() == 123456789


@pytest.mark.parametrize(
    ("environment", "status"),
    [
        ({"SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}, 0),  # an interactive shell
        ({"SLURM_PROCID": "0", "SLURM_STEP_ID": "4294967290"}, 0),  # the same, from salloc
        ({"SLURM_PROCID": "0", "SLURM_STEP_ID": "0"}, 1),
        ({"SLURM_PROCID": "2"}, 1),
        ({"SLURM_PROCID": "2", "FRACFP_ALLOW_COPIES": "1"}, 0),
    ],
)
def test_only_real_copies_are_refused(tmp_path, environment, status):
    environment = os.environ | {"SLURM_STEP_NUM_TASKS": "4"} | environment
    done = subprocess.run(
        [BIN / "fracfp", "new", tmp_path / "a"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == status
    assert ("FRACFP_ALLOW_COPIES=1" in done.stderr) == bool(status)


@pytest.mark.parametrize("words", [["--version"], ["--help"], ["run", "-h"]])
def test_help_and_version_start_no_mpi(words):
    code = "import sys, _fracfp_launcher; sys.modules['mpi4py'] = None; _fracfp_launcher.main()"
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert (done.returncode, done.stderr, "fracfp" in done.stdout) == (0, "", True)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("1.5h", 5400),
        ("30m", 1800),
        ("10:30", 630),
        ("03:55:00", 14100),
        ("1-12", 129600),
    ],
)
def test_wall_times_are_read_as_slurm_writes_them(text, seconds):
    assert parse(["run", "a.toml", "--wall-time", text]).wall_time == seconds


@pytest.mark.long
def test_a_run_stops_itself_in_time_and_the_job_script_queues_it_again(case, tmp_path):
    script = (ROOT / "scripts/slurm.sh").read_text().replace("03:55:00", "0.01s")
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    path = f"{tmp_path}:{BIN}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "SLURM_NTASKS": "2", "SLURM_JOB_ID": "7"}

    def job():
        (tmp_path / "asked").write_text("")
        words = ["bash", "-c", script, "job", case, "out"]
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        return done.returncode, done.stderr, (tmp_path / "asked").read_text()

    for steps in (1, 2):
        status, errors, asked = job()
        assert (status, asked) == (1, "requeue 7\n") and "stopped by the wall time" in errors
        assert fracfp.load("out").summary["steps"] == steps
    environment["CC"] = "no-such-compiler"  # this job fails, and leaves the last one's summary
    assert job()[::2] == (1, "")
    assert command("run", case, "--out", "out", "--resume", "--wall-time", "1h") == 0
    assert_same_results(run_case(case, out="unbroken"), fracfp.load("out"), 1e-10)


def test_petsc_options_from_the_environment_are_used_in_silence(case):
    environment = os.environ | {"PETSC_OPTIONS": "-fracfp_ksp_type bcgs -fracfp_pc_type jacobi"}
    done = launch("run", case, "--quiet", env=environment)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert fracfp.load("case-results").summary["solver"]["iterations"] > 100
