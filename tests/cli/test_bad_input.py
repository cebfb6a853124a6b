"""Bad input gives exit 2 and one message, before anything is written."""

import subprocess
from pathlib import Path

import pytest

from support import BASE_CASE, BIN, command, mpirun

BAD = [
    ("time.stpes=4", "time.stpes = 4: unknown key", "did you mean steps"),
    ("time.alpha=1", "time.alpha = 1: unknown key", "belongs in [equation]"),
    ("equation.alpha=1.5", "equation.alpha = 1.5:", "0 < alpha <= 1"),
    ("equation.alpha=0,6", 'equation.alpha = "0,6":', "decimal comma"),
    ("equation.alpha=nan", "equation.alpha", "finite"),
    ("equation.alpha=true", "equation.alpha = true", "must be a number"),
    ("equation.kappa=x", 'equation.kappa = "x": is negative', "at least 0"),
    ("equation.kappa=0*x", 'equation.kappa = "0*x": is not positive', "give the number 0"),
    ("equation.kappa=0.5 - t", "equation.kappa", "is negative"),
    ("equation.kappa=[[1, 2], [2, 1]]", "is negative", "semidefinite"),
    ("equation.kappa=[[1, 0.5], [0, 1]]", "not symmetric", "transpose"),
    ("equation.kappa={ core = 1 }", "equation.kappa.core = 1", "no such region"),
    ("equation.force=[1]", "equation.force = [1]: has 1 components", "needs 2"),
    ('equation.force=["2x", 0]', "equation.force", "2*x"),
    ('equation.force=["1/(t - 0.5)", 0]', "equation.force", "not finite at t = 0.5"),
    ("equation.initial=log(x)", "equation.initial", "not finite"),
    ("equation.initial=1/y", "equation.initial", "not finite"),
    ("equation.initial={ point = [3, 3] }", "equation.initial.point = [3, 3]", "outside"),
    ("equation.source=1/t", "equation.source", "no finite integral"),
    ("equation.source=q", "unknown name q", "valid: x, y, t, u, pi, k, alpha"),
    ("parameters.k=k + 1", "parameters.k", "circle"),
    ("boundary.inlte=absorbing", "boundary.inlte", "valid: xmin, xmax, ymin, ymax"),
    ("boundary.xmin=leaky", 'boundary.xmin = "leaky"', "zero-flux, absorbing"),
    ("boundary.xmin={ reactive = -1 }", "boundary.xmin.reactive = -1", "negative"),
    ("boundary.xmin={ value = 1, influx = 1 }", "boundary.xmin", "exactly one"),
    ('boundary.xmin={ value = "sqrt(x)" }', "boundary.xmin.value", "not finite"),
    ('boundary.pore={ value = 0, where = "x > 5" }', "boundary.pore.where", "covers no facet"),
    ("mesh.cells=[4]", "mesh.cells = [4]", "needs 2"),
    ("mesh.cells=[1000000, 1000000]", "mesh.cells", "GB of memory"),
    ("mesh.upper=[-1, 1]", "mesh.upper", "must exceed lower"),
    ("mesh.degree=4", "mesh.degree = 4", "from 1 to 3"),
    ("mesh.file=absent.msh", 'mesh.file = "absent.msh"', "no such file"),
    ("time.steps=2.5", "time.steps = 2.5", "whole number"),
    ("time.steps=1e12", "time.steps", "10,000,000"),
    ("time.grading=500", "time.grading = 500", "too short"),
    ("time.nodes=[0, 0.5, 0.4, 1]", "time.nodes", "must increase"),
    ("time.tolerance=0", "time.tolerance = 0", "from 1e-9"),
    ("solver.history=short", "solver.history", "compressed, full"),
    ("solver.petsc.pc_type=magic", "solver.petsc", "magic"),
    ("output.probes.far=[2, 2]", "output.probes.far = [2, 2]", "outside the mesh"),
    ("output.times=[2]", "output.times = [2]", "within 0 to 1"),
    ("output.integrals.bad=u*log(x)", "output.integrals.bad", "not finite"),
    ("output.integrals.bad=u^2*log(x)", "output.integrals.bad", "not finite"),
]


def refusal(capsys, *args):
    assert command(*args) == 2
    [message] = [line for line in capsys.readouterr().err.splitlines() if "warning" not in line]
    assert not Path("case-results").exists()
    return message


@pytest.mark.parametrize(("setting", "what", "mend"), BAD)
def test_a_bad_value_is_named_with_its_mend(case, capsys, setting, what, mend):
    message = refusal(capsys, "run", case.name, "--set", setting)
    assert message.startswith("error: case.toml: ")
    assert what in message
    assert mend in message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.6", "0,6", "decimal comma"),
        ('"rectangle"', "rectangle", "in quotes"),
        ('default = "zero-flux"', "", "facets on xmin, ymin, ymax have no condition"),
        ("alpha = 0.6", "", "equation.alpha: is missing"),
        ("steps = 40", "steps = 40\ntolerance = 1e-3", "excludes"),
        ("k = 2.0", "k = " + "[" * 5000 + "]" * 5000, "nests"),
        ("k = 2.0", "k = " + "[" * 50_000, "nests"),
        ("k = 2.0", "#" * 5_000_000, "limit of 4,000,000 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_names_the_cause(case, capsys, old, new, cause):
    case.write_text(BASE_CASE.replace(old, new))
    assert cause in refusal(capsys, "run", case)


def test_a_full_history_that_cannot_fit_is_refused(case, capsys):
    settings = "solver.history=full", "time.steps=10000000", "mesh.cells=[500, 500]"
    assert 'use "compressed"' in refusal(capsys, "run", case, "--set", *settings)


def test_an_unusable_folder_is_refused(case, capsys):
    assert "cannot write to" in refusal(capsys, "run", case, "--out", case / "below")
    assert "it is a file" in refusal(capsys, "run", case, "--out", case)


def test_earlier_results_outlive_a_bad_case_and_a_second_run(case, capsys):
    assert command("run", case, "--out", ".") == 0
    table = Path("observables.csv").read_bytes()
    assert "--overwrite" in refusal(capsys, "run", case, "--out", ".")
    refusal(capsys, "run", case, "--out", ".", "--overwrite", "--set", "equation.kappa=-1")
    assert Path("observables.csv").read_bytes() == table
    assert command("run", case, "--out", ".", "--overwrite") == 0
    assert case.read_text() == BASE_CASE


@pytest.mark.parametrize(
    "setting",
    [
        "mesh.file=absent.msh",
        "equation.kappa=where(x > 0.9 and y > 0.9, -1, 1)",  # these three show on one rank only
        "equation.initial=sqrt(1.8 - x - y)",
        'boundary.xmin={ value = "1/y" }',
        "output.probes.far=[2, 2]",
        "solver.petsc.pc_type=magic",
    ],
)
def test_ranks_give_one_message_and_do_not_hang(case, setting):
    """The ranks' stderr is kept apart from the launcher's, as Open MPI's reports any failure."""
    rank = ["sh", "-c", 'exec "$@" 2>>stderr', "sh", BIN / "fracfp", "run", case, "--set", setting]
    assert subprocess.run([*mpirun(3), *rank], capture_output=True, timeout=200).returncode == 2
    [line] = Path("stderr").read_text().splitlines()
    assert setting.split("=")[0].removesuffix(".pc_type") in line
