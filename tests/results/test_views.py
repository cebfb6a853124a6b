"""Results in Python: values at points, tables, views, strings for formulas, and `run`."""

import ast
import inspect
import logging
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from pymittagleffler import mittag_leffler

import fracfp
from support import NEVER, ROOT, ZERO_FLUX, mpirun, unit_domain


def mode(dim=2, cells=8, cell_type=None, **output):
    """u = 1 + cos(πx) E_α(−π² t^α / 10)"""
    domain = unit_domain(dim, cells, cell_type)
    problem = fracfp.Problem(domain, 0.6, kappa=0.1, initial="1 + cos(pi*x)", boundary=ZERO_FLUX)
    method = fracfp.Method(degree=3 if dim < 3 else 2, estimate="never")
    return {
        "problem": problem,
        "grid": fracfp.Graded(1, 100),
        "method": method,
        "output": fracfp.Output(**output),
    }


def exact(x, t):
    return 1 + np.cos(np.pi * x) * mittag_leffler(-(np.pi**2) * t**0.6 / 10, 0.6, 1).real


@pytest.mark.parametrize(
    ("dim", "cell_type", "error"),
    [(1, None, 1e-4), (2, None, 1e-4), (2, "quadrilateral", 1e-4), (3, None, 5e-3)],
)
def test_values_at_points_and_times(dim, cell_type, error, tmp_path, caplog):
    run = mode(dim, 8 if dim < 3 else 4, cell_type)
    result, on_disk = fracfp.solve(**run), fracfp.solve(**run, out=tmp_path)
    points = np.random.default_rng(0).uniform(size=(4, 5, dim))
    points[0, :2] = [[0], [1]]
    for own in (result, on_disk, fracfp.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert abs(own.at(points) - exact(points[..., 0], 1.0)).max() < error
        both = own.at(points, [0, 0.5])  # the second lies between two frames
        assert abs(both - [exact(points[..., 0], t) for t in (0.0, 0.5)]).max() < 2 * error
        assert np.isnan(own.at([1.01] * dim)).all() and np.ndim(own.at(points[0, 0].squeeze())) == 0
    assert not caplog.records


def test_the_points_may_come_from_meshgrid():
    x, y = grid = np.meshgrid([0.2, 0.9], [0.1, 0.4, 0.7])
    np.testing.assert_allclose(fracfp.solve(**mode()).at(grid), exact(x, 1.0) + 0 * y, atol=1e-4)


def test_times_and_points_that_cannot_be_answered(caplog):
    result = fracfp.solve(**mode(times=[0.5]))
    result.at([0.1, 0.1], 0.7)
    assert "between frames that are too far apart" in caplog.text
    for arguments, message in [
        (([0.1, 0.1], 0.2), r"which hold 0.5 to 1; .* Output\(times=\[0.2\]\)"),
        (([0.1, 0.1, 0.1],), "its last axis must hold the 2 coordinates"),
        (("middle",), "points: must be numbers"),
    ]:
        with pytest.raises(fracfp.InputError, match=message):
            result.at(*arguments)


def test_a_resumed_run_has_the_frames_from_before(case):
    fracfp.run(case, {"time.tolerance": 1e-3, "output.times": [0.2, 1]}, out="out")
    later = {"time.end": 2, "time.tolerance": 1e-3, "output.times": np.array([0.2, 1, 1.5])}
    result, points = fracfp.run(case, later, out="out", resume=True), [[0, 0.3], [0.9, 0.9]]
    times = [0.2, 1, 1.5]
    np.testing.assert_allclose(
        result.at(points, times), fracfp.load("out").at(points, times), 1e-12
    )


def test_tables_and_views(tmp_path):
    run = mode(1, frames=3, probes={"a": [0]}, units={"x": "µm", "t": "s", "u": "µM"})
    for own in (fracfp.solve(**run, out=tmp_path), fracfp.load(tmp_path)):
        table, data = own.to_pandas(), own.to_xarray()
        assert table.loc[1.0, "probe_a"] == own.observables["probe_a"][-1] == data["probe_a"][-1]
        assert data["u"].dims == ("time", "x") and (np.diff(data["x"]) > 0).all()
        assert abs(data["u"].sel(time=0.5) - exact(data["x"].values, 0.5)).max() < 1e-4
        units = [data[name].units for name in ("u", "time", "t", "probe_a", "var_x")]
        assert units == ["µM", "s", "s", "µM", "µm²"]
        assert "100 steps to t = 1" in repr(own) and len(repr(own)) < 200
        assert "<td>probe_a</td>" in own._repr_html_()
    assert len(repr(run["problem"])) < 400


def test_species_answer_by_name():
    species = {"A": fracfp.Species(initial="x"), "B": fracfp.Species(kappa=0, initial="2*y")}
    problem = fracfp.Problem(unit_domain(2, 3), 0.5, boundary=ZERO_FLUX, species=species)
    result = fracfp.solve(problem, fracfp.Graded(1, 4), NEVER)
    assert result.at([0.2, 0.4], 0) == pytest.approx({"A": 0.2, "B": 0.8})
    data = result.to_xarray()
    np.testing.assert_allclose(data["B"][-1], 2 * data["y"], atol=1e-9)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        fracfp.Stored({}, {"t": np.zeros(1)}).to_pandas()


def test_strings_serve_wherever_a_coefficient_does():
    def solved(f):
        """`f` chooses between a formula and the same thing in Python."""
        problem = fracfp.Problem(
            unit_domain(1, 8),
            f("3/5", 0.6),
            kappa={"left": f("1 + x", lambda x: 1 + x[0]), "default": f("alpha", 0.6)},
            force=[f("sin(t) - x", lambda x, t: ufl.sin(t) - x[0])],
            source=[
                f("t*x", lambda x, t: t * x[0]),
                fracfp.PointSource([0.3], f("2*t", lambda t: 2 * t)),
            ],
            tempering=f("1/2", 0.5),
            regions={"left": f("x < 0.5", lambda x: x[0] < 0.5)},
            boundary={
                "end": fracfp.Reactive(
                    f("2", 2),
                    bath=f("t", lambda x, t: t),
                    where=f("x > 0.99", lambda x: x[0] > 0.99),
                ),
                "default": fracfp.ZeroFlux(),
            },
            species={
                "A": fracfp.Species(initial=f("x^2", lambda x: x[0] ** 2)),
                "B": fracfp.Species(decay=f("A", lambda x, t, u: u["A"])),
            },
            reactions=[
                fracfp.Reaction(
                    "A <-> B", [f("1 / (1 + A)", lambda x, t, u: 1 / (1 + u["A"])), f("2", 2)]
                )
            ],
        )
        output = fracfp.Output(
            integrals={"both": f("A * B * x", lambda u, x, t: u["A"] * u["B"] * x[0])},
            averages={"near": f("x", lambda x: x[0])},
        )
        return fracfp.solve(problem, fracfp.Graded(1, 8), NEVER, output=output).observables

    strings, functions = solved(lambda a, _: a), solved(lambda _, b: b)
    assert list(strings) == list(functions)
    for name, values in functions.items():
        np.testing.assert_allclose(strings[name], values, 1e-7, 1e-10, err_msg=name)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kappa": "1 + y"}, "kappa: it cannot depend on y"),
        ({"alpha": "3/2"}, "alpha: must satisfy 0 < alpha <= 1"),
        ({"decay": "-1"}, "decay: is a rate"),
        ({"initial": "u"}, "initial: it cannot depend on u"),
        ({"boundary": {"default": fracfp.Value("k")}}, "boundary.default.value: unknown name k"),
    ],
)
def test_a_faulty_string_is_refused(arguments, message):
    problem = fracfp.Problem(unit_domain(1, 4), **{"alpha": 0.5, "boundary": ZERO_FLUX} | arguments)
    with pytest.raises(fracfp.InputError, match=message):
        fracfp.solve(problem, fracfp.Graded(1, 2))


def test_run_writes_nothing_unless_asked_and_says_how_to_run_again(case, capsys):
    first = fracfp.run(case, {"equation.alpha": 0.9, "solver.estimate": "never"})
    assert first.stats["alpha"] == 0.9 and list(Path().iterdir()) == [Path("case.toml")]
    assert capsys.readouterr().out == ""
    fracfp.run(case, out="out", progress=True)
    assert "100%" in capsys.readouterr().out and Path("out/case.toml").exists()
    with pytest.raises(fracfp.InputError, match=r"^out: .*\(resume=True\).*\(overwrite=True\)"):
        fracfp.run(case, out="out")
    with pytest.raises(fracfp.InputError, match=r"case.toml: equation.kapa = 1: unknown key"):
        fracfp.run(case, {"equation.kapa": 1})


def test_a_warning_speaks_of_what_the_user_has_written(case, caplog):
    caplog.set_level(logging.WARNING)
    coarse = fracfp.run(case, {"time.steps": 3}).stats["warnings"]
    assert any("set time.tolerance = 0.001" in text for text in coarse)
    problem = fracfp.Problem(unit_domain(1, 3), 0.5, initial="cos(pi*x)^8", boundary=ZERO_FLUX)
    texts = " ".join(fracfp.solve(problem, fracfp.Graded(0.01, 3)).stats["warnings"])
    assert "Method(mesh_tolerance=0.003)" in texts and "Adaptive(end, tolerance=0.001)" in texts


def test_no_message_that_python_can_reach_has_a_case_key_or_a_flag_written_out():
    pattern = re.compile(r"(?<![\w.])(mesh|time|solver|output|equation)\.[a-z_]+|(^|[ (])--[a-z]")
    # These serve only case files and commands, or hold the keys that the others translate.
    exempt = "case/ cli/ studies/ base/settings fitting/cases measured/earlier"
    exempt += " results/identity plots/report"
    found = []
    for path in (source := ROOT / "solver/fracfp").rglob("*.py"):
        if str(path.relative_to(source)).startswith(tuple(exempt.split())):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        calls = [
            n for n in nodes if getattr(getattr(n, "func", 0), "id", "") in ("setting", "either")
        ]
        allowed = {a for call in calls for a in ast.walk(call)}
        allowed |= {n.value for n in nodes if isinstance(n, ast.Expr)}  # docstrings
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in allowed]
        found += [(path.name, t) for t in texts if isinstance(t, str) and pattern.search(t)]
    assert not found


@pytest.mark.parametrize("name", fracfp.__all__)
def test_help_tells_every_argument(name):
    public = getattr(fracfp, name)
    members = [m for n, m in inspect.getmembers(public, inspect.isroutine) if n[0] != "_"]
    is_error = inspect.isclass(public) and issubclass(public, Exception)
    for own in [] if is_error else [public, *(members if inspect.isclass(public) else [])]:
        arguments = {n for n in inspect.signature(own).parameters if n[0] != "_"} - {"self"}
        assert arguments <= set(re.findall(r"\w+", own.__doc__)), own
    assert len(public.__doc__) > 20


PROGRAM = """
import numpy as np, fracfp
problem = fracfp.Problem(
    fracfp.disc(1, 0.3), 0.6, initial="1 + x", boundary={"wall": fracfp.ZeroFlux()}
)
result = fracfp.solve(problem, fracfp.Graded(1, 20), fracfp.Method(degree=2), progress=True)
x = np.linspace(-1.1, 1.1, 23)
values, data = result.at(np.column_stack([x, x / 3]), [0, 1]), result.to_xarray()
assert result.plot().axes
np.save(f"rank{problem.domain.comm.rank}", [*values.ravel(), *np.sort(data["u"][-1] * data["x"])])
"""


@pytest.mark.long
def test_every_rank_gets_the_whole_answer(tmp_path):
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, check=True)
    alone = np.load(tmp_path / "rank0.npy")
    subprocess.run(
        [*mpirun(3), sys.executable, "-c", PROGRAM], cwd=tmp_path, check=True, timeout=200
    )
    for rank in range(3):
        np.testing.assert_allclose(np.load(tmp_path / f"rank{rank}.npy"), alone, atol=1e-7)
