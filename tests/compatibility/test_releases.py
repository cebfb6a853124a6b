"""What the releases promised. The files in tests/data came from them, and never change."""

import json
import shutil

import numpy as np
import pytest

import fracfp
from compatibility import program_1_0_0, program_1_1_0, program_1_2_0
from support import ROOT, command, launch

DATA = ROOT / "tests/data"
PROGRAMS = {
    "1.0.0": program_1_0_0.PARTS,
    "1.1.0": program_1_1_0.PARTS,
    "1.2.0": program_1_2_0.PARTS,
}
CHECKPOINTS = [
    *(f"release-1.0.0/{name}" for name in ("fixed", "full", "adaptive")),
    *(f"release-1.1.0/{name}" for name in ("basis", "mixture", "periodic", "refined", "partition")),
    *(f"release-1.2.0/{name}" for name in ("species", "media")),
]


@pytest.mark.parametrize(
    ("release", "part"), [(release, part) for release in PROGRAMS for part in PROGRAMS[release]]
)
@pytest.mark.long
def test_a_program_for_a_release_finds_what_it_found_then(release, part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    then = json.loads((DATA / f"release-{release}/results.json").read_text())[part]
    now = PROGRAMS[release][part]()
    tolerance = 3e-4 if "adaptive" in part or "fit" in part else 1e-9
    for name, value in then.items():
        if name in ("keys", "files"):  # these may grow
            assert set(value) <= set(now[name])
        elif name.endswith(("columns", "words", "statuses")):
            assert now[name] == value
        elif name == "estimates":  # a later release may measure the errors in another way
            np.testing.assert_allclose(now[name], value, rtol=0.5)
        else:
            np.testing.assert_allclose(now[name], value, tolerance, tolerance / 10, err_msg=name)


def first_field(stored):
    return stored.fields["S"] if "species" in stored.summary else stored.fields


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", CHECKPOINTS)
@pytest.mark.long
def test_a_checkpoint_from_mid_run_resumes_as_the_release_would(tmp_path, name, ranks):
    """unbroken.csv is the table of the same run, never stopped."""
    folder = shutil.copytree(DATA / name, tmp_path / "run")
    before = fracfp.load(folder)
    rows, frames = len(before.observables["t"]), first_field(before).copy()
    assert before.summary["status"] == "interrupted"
    words = "run", folder / "case.toml", "--out", folder, "--resume"
    assert (command(*words) if ranks == 1 else launch(*words, ranks=2).returncode) == 0

    after, unbroken = fracfp.load(folder), np.genfromtxt(folder / "unbroken.csv", delimiter=",")[1:]
    table = np.column_stack(list(after.observables.values()))
    assert 17 < rows < len(unbroken) - 17
    assert after.summary["unknowns"] == before.summary["unknowns"]
    assert after.summary["errors"]["mass_S" if "species" in name else "mass"]["space"] > 0
    np.testing.assert_array_equal(first_field(after)[: len(frames)], frames)
    np.testing.assert_array_equal(table[:rows], np.column_stack([*before.observables.values()]))
    if "adaptive" in before.summary:  # its steps may differ from here on
        np.testing.assert_allclose(table[-1], unbroken[-1], rtol=2e-3, atol=2e-4)
    elif name.endswith(("basis", "species")):  # each step is solved to 3e-9, and not directly
        np.testing.assert_allclose(table, unbroken, rtol=1e-7, atol=1e-8)
    else:
        np.testing.assert_allclose(table, unbroken, rtol=1e-9, atol=1e-10)


def test_a_stored_fit_is_kept_and_its_case_fits_to_the_same_file(tmp_path):
    folder = shutil.copytree(DATA / "release-1.1.0/fit", tmp_path / "fit")
    then = json.loads((folder / "fit.json").read_text())
    assert command("fit", folder / "case.toml", "--out", folder) == 2
    assert json.loads((folder / "fit.json").read_text()) == then

    assert command("fit", folder / "case.toml", "--out", folder, "--overwrite") == 0
    now = json.loads((folder / "fit.json").read_text())
    assert {key: type(now[key]) for key in then} == {key: type(then[key]) for key in then}
    assert (now["status"], now["points"]) == (then["status"], then["points"])
    np.testing.assert_allclose(now["correlation"], then["correlation"], atol=0.01)
    for name, old in then["parameters"].items():
        new = now["parameters"][name]
        assert new["state"] == old["state"]
        assert new["error"] == pytest.approx(old["error"], rel=0.01)
        found = [new["value"], *new["interval"]]
        assert found == pytest.approx([old["value"], *old["interval"]], abs=0.05 * old["error"])
