"""Signals, and outputs that are closed or limited."""

import os
import signal
import subprocess

import pytest

import fracfp
import kill_and_resume
from support import BIN

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
ENDLESS = ("--set", "time.steps=1000000")


@pytest.mark.parametrize("stderr", [subprocess.PIPE, subprocess.STDOUT])
def test_a_closed_pipe_does_not_lose_the_run(case, stderr):
    """With so few steps there are warnings too, which go to stderr."""
    command = [BIN / "fracfp", "run", case, "--set", "time.steps=3"]
    with subprocess.Popen(command, **PIPES | {"stderr": stderr}) as process:
        process.stdout.close()
        lines = process.stderr.readlines() if process.stderr else []
        assert process.wait(100) == 0
    assert all(line.startswith("warning: ") for line in lines)
    summary = fracfp.load("case-results").summary
    assert summary["status"] == "done" and summary["warnings"]


def test_sigterm_outside_a_run_gives_one_line(case):
    command = [BIN / "fracfp", "converge", case, "--set", "time.steps=20000"]
    with subprocess.Popen(command, **PIPES) as process:
        process.stdout.readline()
        process.terminate()
        assert process.communicate(timeout=60)[1] == "error: interrupted\n"
    assert process.returncode == 1


def test_a_run_under_nohup_outlives_a_hangup(case, tmp_path):
    command = ["nohup", BIN / "fracfp", "run", case, "--quiet", *ENDLESS]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, **PIPES) as process:
        kill_and_resume.wait_for_rows(process, tmp_path / "case-results", 1)
        process.send_signal(signal.SIGHUP)
        process.terminate()
        assert "stopped by a signal" in process.communicate(timeout=60)[1]


def test_an_output_that_takes_only_ascii_does_not_stop_a_command(case):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([BIN / "fracfp", "check", case], env=environment, **PIPES)
    assert (done.returncode, done.stderr) == (0, "")
    assert "P?clet" in done.stdout
