import csv
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fracfp
from support import BIN, ROOT, assert_same_results, command, launch, run_case

MESHES = {
    "polygon": [f"mesh.file={ROOT / 'meshes/hexagon.msh'}", "mesh.refine=1"],
    "polyhedron": [f"mesh.file={ROOT / 'meshes/frustum.msh'}", "mesh.degree=2"],
}
ON_A_FILE = """
[equation]
alpha = 0.6
kappa = "1 + x/2"
potential = "2*(x - sin(t)/3)^2"
initial = "1 + x*y"
[boundary]
default = "zero-flux"
hole = { value = "(1 + x*y)/(1 + t)", where = "x > 0.6" }
leak = { reactive = 2, where = "x < -0.5" }
[time]
end = 1
steps = 40
[output]
times = [0, 0.01, 1]
integrals = { energy = "u*x^2*t", square = "u^2" }
exact = "1"
"""


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.long
def test_one_two_and_three_ranks_and_both_histories_agree(case, name):
    case.write_text(ON_A_FILE)
    settings = [*MESHES[name], f"output.probes.a={[0.1, 0.2, 0.3][: 2 + (name == 'polyhedron')]}"]
    serial = run_case(case, *settings)
    for ranks, history in ((2, "compressed"), (3, "full")):
        done = launch(
            "run",
            case,
            "--out",
            ranks,
            "--set",
            *settings,
            f"solver.history={history}",
            ranks=ranks,
        )
        assert done.returncode == 0, done.stderr
        assert fracfp.load(str(ranks)).summary["ranks"] == ranks
        assert_same_results(serial, fracfp.load(str(ranks)), 1e-7)


@pytest.mark.parametrize(
    "settings",
    [
        ["equation.initial={ point = [0.25, 0.5] }", "solver.drift=fitted", "time.tolerance=1e-2"],
        ["mesh.cells=[1, 1]", "solver.projection=ritz"],  # a rank with no cell
        ['equation.force=["sin(4*x - t)", 0]', "mesh.cell_type=quadrilateral", "mesh.degree=3"],
    ],
)
@pytest.mark.long
def test_three_ranks_agree_with_one_in_special_cases(case, settings):
    done = launch("run", case, "--set", *settings, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same_results(run_case(case, *settings), fracfp.load("case-results"), 1e-9)


@pytest.mark.parametrize("ranks", [2, 3])
def test_no_wall_stands_between_the_ranks_of_an_interval(case, ranks):
    case.write_text(
        'mesh = { shape = "interval", cells = 12 }\n'
        "equation = { alpha = 1, source = 8, initial = 0 }\n"
        'boundary.default = "absorbing"\n'
    )
    assert launch("steady", case, "--out", "out", ranks=ranks).returncode == 0
    stored = fracfp.load("out")
    x = stored.points[:, 0]
    np.testing.assert_allclose(stored.fields[0], 4 * x * (1 - x), atol=1e-12)


def test_a_failed_solve_stops_every_rank_and_leaves_readable_results(case):
    done = launch("run", case, "-pc_type", "none", "-ksp_max_it", "2", ranks=2)
    assert done.returncode == 1
    assert done.stderr.count("did not converge") == 1
    stored = fracfp.load("case-results")
    assert stored.summary["status"] == "failed"
    assert len(stored.observables["t"]) == stored.summary["steps"] + 1
    assert len(stored.times) == 1


@pytest.mark.parametrize("verb", ["run", "steady"])
def test_the_numbers_come_before_the_report_which_may_be_left_out(case, capsys, verb):
    words = verb, case, "--out", "out", "--overwrite", "--set", "equation.force=[0, 0]"
    assert command(*words) == 0
    log = capsys.readouterr().out
    assert (
        log.index("  mass ") < log.index("drawing the report") and Path("out/report.png").exists()
    )
    assert verb == "steady" or log.index("100%") < log.index("estimating errors") < log.index(
        "  mass "
    )
    assert command(*words, "output.report=false") == 0
    assert "report" not in capsys.readouterr().out and not Path("out/report.png").exists()
    assert fracfp.load("out").summary["status"] == "done"


def test_a_log_gets_plain_lines_and_a_terminal_a_bar(case):
    log = launch("run", case).stdout
    assert "100%" in log
    assert "\x1b" not in log
    shown, (reader, terminal) = b"", pty.openpty()
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(
        [BIN / "fracfp", "run", case, "--overwrite"], stdout=terminal, env=environment
    ):
        os.close(terminal)
        while b"report.png" not in shown:
            shown += os.read(reader, 4096)
    os.close(reader)
    assert "━" in shown.decode()


@pytest.mark.long
def test_new_values_compile_nothing_and_a_killed_compilation_is_repeated(case, tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert launch("run", case, env=environment).returncode == 0
    compiled = sorted((tmp_path / "cache/fenics").rglob("*.so"))
    changes = "parameters.k=3", "equation.alpha=0.3", "equation.kappa=2", "time.steps=9"
    assert launch("run", case, "--overwrite", "--set", *changes, env=environment).returncode == 0
    assert sorted((tmp_path / "cache/fenics").rglob("*.so")) == compiled != []

    min((tmp_path / "cache/fenics").rglob("*.c.cached")).unlink()
    done = launch("run", case, "--overwrite", ranks=2, env=environment)
    assert done.returncode == 0, done.stderr


def test_new_writes_a_case_that_checks_and_is_never_replaced(case, capsys):
    assert command("new", "trial") == 0
    assert command("check", "trial.toml") == 0
    report = capsys.readouterr().out
    assert all(words in report for words in ("4,225", "xmin (1)", "Péclet  0.079", "GB"))
    assert command("new", "trial") == 2


def test_steady_writes_one_row(case):
    settings = 'equation.force=["-k*x", 0]', "boundary.xmax=zero-flux", "mesh.degree=2"
    assert launch("steady", case, "--out", "out", "--set", *settings, ranks=2).returncode == 0
    stored = fracfp.load("out")
    assert stored.observables["mass"] == pytest.approx([1.6875], rel=1e-12)
    ratio = stored.fields[0] / np.exp(-(stored.points[:, 0] ** 2))
    assert np.ptp(ratio) < 1e-3 * ratio.mean()


EIGENMODE = [
    "equation.alpha=1",
    "equation.force=[0, 0]",
    "boundary.xmax=zero-flux",
    "equation.initial=cos(pi*y)",
    "output.exact=cos(pi*y)*exp(-pi^2*t)",
    "time.end=0.1",
]


@pytest.mark.parametrize(
    ("what", "settings", "order"),
    [
        ("time", [*EIGENMODE, "mesh.degree=3", "time.steps=8"], 2),
        ("space", [*EIGENMODE, "time.steps=200", "mesh.cells=[6, 4]"], 2),
        ("time", [], 2),
    ],
)
def test_converge_finds_the_order_and_the_error(case, what, settings, order):
    assert (
        command(
            "converge", case, "--in", what, "--out", "out", "--set", "parameters.k=2", *settings
        )
        == 0
    )
    *_, last = csv.DictReader(Path("out/convergence.csv").read_text().splitlines())
    assert float(last["estimate_rate"]) == pytest.approx(order, abs=0.1)
    if settings:
        assert float(last["error_rate"]) == pytest.approx(order, abs=0.1)
        assert float(last["estimate"]) == pytest.approx(float(last["error"]), rel=0.4)
    assert Path("out/convergence.png").exists()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_plot_draws_a_report_and_an_animation(case, dim):
    shape = ["interval", "rectangle", "box"][dim - 1]
    settings = [f"mesh.{k}={[v] * dim}" for k, v in (("lower", 0), ("upper", 1), ("cells", 4))]
    settings += [
        f"mesh.shape={shape}",
        "equation.potential=x",
        "equation.initial=1 + x",
        "output.probes={}",
    ]
    run_case(case, *settings)
    assert command("plot", "out", "--animate", "--format", "pdf") == 0
    assert Image.open("out/animation.gif").n_frames == 3
    assert Path("out/report.pdf").read_bytes().startswith(b"%PDF")
    assert len(Image.open("out/report.png").getcolors(10**6)) > 100


@pytest.mark.parametrize(
    ("prelude", "environment", "cause"),
    [
        ("sys.modules['dolfinx'] = None", {}, "fracfp[binary]"),
        ("import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.9.0'", {}, "found 0.9.0"),
        (
            "import mpi4py.MPI, dolfinx, petsc4py.PETSc as P; P.ScalarType = complex",
            {},
            "found complex128",
        ),
        ("", {"CC": "no-such-compiler"}, "C compiler no-such-compiler is missing"),
        ("", {"OMPI_COMM_WORLD_SIZE": "4"}, "4 unconnected copies"),
    ],
)
def test_an_unusable_installation_is_named_in_one_line(prelude, environment, cause):
    code = f"import sys\n{prelude}\nimport _fracfp_launcher\nsys.exit(_fracfp_launcher.main())"
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    [line] = done.stderr.splitlines()
    assert done.returncode == 1
    assert cause in line
