"""Checkpoints: stopping, going on, and refusing to."""

import errno
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import ufl

import fracfp
import kill_and_resume
from fracfp.results import checkpoint, disk
from support import ROOT, ZERO_FLUX, assert_same_results, command, launch, run_case, unit_domain


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.long
def test_a_killed_run_resumes_rightly(tmp_path, number):
    right, story = kill_and_resume.trial(number, tmp_path)
    assert right, story


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_mpirun_cleanly_and_a_busy_folder_is_refused(tmp_path, capsys, number):
    folder, settings = tmp_path / "out", ("time.steps=100000", "output.checkpoint_seconds=600")
    process = kill_and_resume.start(folder, 2, *settings)
    kill_and_resume.wait_for_rows(process, folder, 20)
    status = command("run", tmp_path / "kill.toml", "--out", folder, "--overwrite")
    process.send_signal(number)
    process.wait(60)
    assert status == 2
    assert "in use by another run" in capsys.readouterr().err
    stored = fracfp.load(folder)
    assert stored.summary["status"] == "interrupted"
    saved = checkpoint.read_numbers(fracfp.interval(0, 1, 1).comm, folder / "checkpoint.bin")
    assert saved["state"]["scheme"]["t"] == stored.observables["t"][-1]


def interrupting(stop):
    """A problem whose source sends this process SIGTERM as it passes the time `stop`."""

    def source(x, t):
        if stop < float(t) < stop + 0.01:
            os.kill(os.getpid(), signal.SIGTERM)
        return x[0]

    return fracfp.Problem(unit_domain(1, 10), 0.5, source=source, boundary=ZERO_FLUX)


def test_the_api_stops_and_resumes(tmp_path):
    grid = fracfp.Graded(1, 60)
    unbroken = fracfp.solve(interrupting(2), grid)
    with pytest.raises(fracfp.Interrupted):
        fracfp.solve(interrupting(1e-3), grid, out=tmp_path)
    assert len(fracfp.load(tmp_path).observables["t"]) < 30
    resumed = fracfp.solve(interrupting(2), grid, out=tmp_path, resume=True)
    np.testing.assert_equal(resumed.observables, unbroken.observables)


def test_the_api_refuses_another_force(tmp_path):
    def solve(rate):
        problem = fracfp.Problem(
            unit_domain(1, 10),
            0.5,
            force=lambda x, t: ufl.sin(rate * t),
            initial=1,
            boundary=ZERO_FLUX,
        )
        fracfp.solve(problem, fracfp.Graded(1, 5), out=tmp_path, resume=True)

    solve(1.0)
    with pytest.raises(fracfp.InputError, match="force: has changed"):
        solve(1.0001)


@pytest.mark.long
def test_a_finished_adaptive_run_extends_on_other_ranks(case):
    first = run_case(case, "time.tolerance=1e-5")
    first_fields = first.fields.copy()
    later = "time.tolerance=1e-5", "time.end=4"
    assert launch("run", case, "--out", "out", "--resume", "--set", *later, ranks=2).returncode == 0
    extended, direct = fracfp.load("out"), run_case(case, *later, out="direct")
    assert extended.times.tolist() == [0, 0.5, 1, 2, 4]
    np.testing.assert_array_equal(extended.fields[:3], first_fields)
    np.testing.assert_allclose(extended.fields[3:], direct.fields[1:], atol=3e-5)
    t = extended.observables["t"]
    assert (np.diff(t) > 0).all()
    np.testing.assert_array_equal(t[t <= 1], first.observables["t"])


def snapshot():
    return {p.name: (p.read_bytes(), p.stat().st_mtime_ns) for p in Path("out").iterdir()}


def refusal(case, capsys, *settings):
    before = snapshot()
    assert (
        command("run", case, "--out", "out", "--resume", "--set", "output.frames=3", *settings) == 2
    )
    assert snapshot() == before
    return capsys.readouterr().err


def test_a_changed_case_is_refused_and_nothing_is_touched(case, capsys):
    run_case(case)
    for setting, key in {
        "mesh.cells=[8, 12]": "mesh",
        "mesh.upper=[1, 1.001]": "mesh",
        "mesh.degree=2": "mesh.degree",
        "equation.alpha=0.61": "equation.alpha",
        "parameters.k=2.001": "equation.force",
        'equation.force=["sin(t) - k*x", "-y + (0.1 < t < 0.1001)"]': "equation.force",
        "equation.source=1": "equation.source",
        "equation.initial=1 + y*y": "equation.initial",
        "boundary.xmax.reactive=1": "boundary.xmax.reactive",
        "boundary.xmax=absorbing": "boundary",
        "solver.history=full": "solver.history",
        "time.steps=41": "time",
        "output.probes.centre=[0.2, 0.5]": "output",
    }.items():
        assert f"case.toml: {key}" in refusal(case, capsys, setting)


def test_damage_and_a_newer_format_are_refused_and_nothing_is_touched(case, capsys):
    def flip(content, place):
        return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]

    run_case(case)
    for name, damage, cause in [
        ("checkpoint.bin", lambda c: c[:-100], "damaged"),
        ("checkpoint.bin", lambda c: b"", "damaged"),
        ("checkpoint.bin", lambda c: flip(c, 5000), "fails its checksum"),
        ("checkpoint.bin", lambda c: flip(c, len(c) - 200), "fails its checksum"),
        ("checkpoint.bin", lambda c: c.replace(b"checkpoint 3", b"checkpoint 4"), "newer format 4"),
        ("observables.csv", lambda c: c[:-300], "observables.csv is damaged"),
        ("fields.vtkhdf", lambda c: c[:-300], "fields.vtkhdf is damaged"),
    ]:
        path = Path("out", name)
        whole = path.read_bytes()
        path.write_bytes(damage(whole))
        assert cause in refusal(case, capsys)
        path.write_bytes(whole)


def test_a_full_disk_leaves_the_last_checkpoint_whole(case, capsys, monkeypatch):
    unbroken, write, calls = run_case(case, out="unbroken"), disk.write_at, iter(range(300))

    def filling(*args):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "")
        write(*args)

    with monkeypatch.context() as patch:
        patch.setattr(disk, "write_at", filling)
        assert command("run", case, "--out", "out", "--set", "output.checkpoint_seconds=0") == 1
    assert "checkpoint.bin: No space left on device" in capsys.readouterr().err
    assert not list(Path("out").glob(".*"))
    assert command("run", case, "--out", "out", "--resume") == 0
    assert_same_results(unbroken, fracfp.load("out"), 1e-13)


@pytest.mark.parametrize("name", ["fixed", "adaptive"])
def test_results_and_checkpoints_of_format_1_open(tmp_path, name):
    """The folders were written by version 1.0.0, and must never be written again."""
    folder = shutil.copytree(ROOT / "tests/data/format-1" / name, tmp_path / name)
    old = fracfp.load(folder)
    assert (old.summary["format"], old.summary["status"]) == (1, "interrupted")
    np.testing.assert_allclose(old.fields[0], 1 + old.points.prod(axis=1), rtol=1e-12)
    assert command("run", folder / "case.toml", "--out", folder, "--resume") == 0
    new, resumed = run_case(folder / "case.toml", out=tmp_path / "new"), fracfp.load(folder)
    if name == "fixed":
        assert_same_results(new, resumed, 1e-7)
    else:  # the steps up to the checkpoint are those that 1.0.0 chose
        np.testing.assert_allclose(resumed.fields, new.fields, rtol=1e-3)
