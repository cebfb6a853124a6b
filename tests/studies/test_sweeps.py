"""`fracfp sweep`."""

import csv
from pathlib import Path

import pytest

from support import command, launch, run_case

QUICK = "--set", "solver.estimate=never", "output.frames=0"


def rows(out):
    return list(csv.DictReader(Path(out, "sweep.csv").read_text().splitlines()))


@pytest.mark.long
def test_ranks_share_the_runs_and_a_longer_list_resumes(case):
    over = "--over", "equation.alpha=[0.4, 0.8]", "parameters.k=[1, 3]"
    assert launch("sweep", case, "--out", "s", *over, ranks=2).returncode == 0
    table = rows("s")
    assert [(row["equation.alpha"], row["parameters.k"]) for row in table] == [
        (alpha, k) for alpha in ("0.4", "0.8") for k in "13"
    ]
    alone = run_case(case, "equation.alpha=0.8", "parameters.k=1")
    assert float(table[2]["mass"]) == pytest.approx(alone.observables["mass"][-1], rel=1e-10)
    assert float(table[2]["mass.error"]) == pytest.approx(
        sum(alone.summary["errors"]["mass"].values()), rel=1e-5
    )
    assert Path("s/sweep.png").stat().st_size > 10_000

    done = Path("s", table[0]["folder"], "summary.json")
    before, longer = (
        done.stat().st_mtime_ns,
        ("--over", "equation.alpha=[0.4, 1]", "parameters.k=[1]"),
    )
    assert command("sweep", case, "--out", "s", *longer) == 2
    assert command("sweep", case, "--out", "s", "--resume", *longer) == 0
    assert done.stat().st_mtime_ns == before
    assert [row["status"] for row in rows("s")] == ["done"] * 2


def test_one_bad_value_loses_no_other_run(case, capsys):
    assert command("sweep", case, "--out", "s", "--over", "equation.kappa=[-1, 1]", *QUICK) == 2
    assert "1 of 2 runs failed; kappa=-1" in capsys.readouterr().err
    assert [row["status"] for row in rows("s")] == ["failed", "done"]


def test_a_resume_of_another_case_is_refused_and_changes_nothing(case):
    words = "sweep", case, "--out", "s", *QUICK
    assert command(*words, "--over", "equation.kappa=[1]") == 0
    before = {path: path.read_bytes() for path in Path("s").rglob("*.*") if path.is_file()}
    other = "--set", "equation.alpha=0.31", "--over", "equation.kappa=[2, 1]"
    assert command(*words, "--resume", *other) == 2
    assert {path: path.read_bytes() for path in Path("s").rglob("*.*") if path.is_file()} == before


def test_a_warning_names_its_run(case, capsys):
    assert command("sweep", case, "--quiet", "--over", "mesh.cells=[[3, 2]]") == 0
    assert "warning: cells = [3, 2]: the cells are too large" in capsys.readouterr().err


def test_the_wall_time_stops_it_and_it_goes_on(case):
    words = "sweep", case, "--out", "s", "--over", "mesh.cells=[[3, 2], [6, 4]]", *QUICK
    assert command(*words, "--wall-time", "0.001") == 1
    assert [row["status"] for row in rows("s")] == ["interrupted"] * 2
    assert command(*words, "--resume") == 0
    assert [row["status"] for row in rows("s")] == ["done"] * 2


@pytest.mark.parametrize("over", ["equation.alpha=0.5", "equation.alpa=[0.5]", "time.steps=[4, 0]"])
def test_a_bad_list_is_refused_before_any_run(case, over):
    assert command("sweep", case, "--out", "s", "--over", over) == 2
    assert not Path("s").exists()
