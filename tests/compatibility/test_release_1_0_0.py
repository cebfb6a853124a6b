"""What release 1.0.0 promised. The files in tests/data came from it, and never change."""

import json
import shutil

import numpy as np
import pytest

import fracfp
from compatibility.program_1_0_0 import PARTS
from support import ROOT, command, launch

DATA = ROOT / "tests/data/release-1.0.0"


@pytest.mark.parametrize("part", PARTS)
def test_a_program_for_the_release_finds_what_it_found_then(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    then, now = json.loads((DATA / "results.json").read_text())[part], PARTS[part]()
    tolerance = 3e-4 if "adaptive" in part else 1e-9
    for name, value in then.items():
        if name in ("keys", "files"):  # these may grow
            assert set(value) <= set(now[name])
        elif name.endswith(("columns", "words", "statuses")):
            assert now[name] == value
        else:
            np.testing.assert_allclose(now[name], value, tolerance, tolerance / 10, err_msg=name)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", ["fixed", "full", "adaptive"])
def test_a_checkpoint_from_mid_run_resumes_as_the_release_would(tmp_path, name, ranks):
    """unbroken.csv is the table of the same run, never stopped."""
    folder = shutil.copytree(DATA / name, tmp_path / name)
    before = fracfp.load(folder)
    rows, frames = len(before.observables["t"]), before.fields.copy()
    assert before.summary["status"] == "interrupted"
    words = "run", folder / "case.toml", "--out", folder, "--resume"
    assert (command(*words) if ranks == 1 else launch(*words, ranks=2).returncode) == 0

    after, unbroken = fracfp.load(folder), np.genfromtxt(folder / "unbroken.csv", delimiter=",")[1:]
    table = np.column_stack(list(after.observables.values()))
    assert 17 < rows < len(unbroken) - 17
    np.testing.assert_array_equal(table[:rows], unbroken[:rows])
    np.testing.assert_array_equal(after.fields[: len(frames)], frames)
    if name == "adaptive":  # its steps may differ from here on
        np.testing.assert_allclose(table[-1], unbroken[-1], rtol=2e-3, atol=2e-4)
    else:
        np.testing.assert_allclose(table, unbroken, rtol=1e-9, atol=1e-10)
