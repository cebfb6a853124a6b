"""[species] and [[reactions]] in a case: their files, their faults, and the commands."""

import re

import h5py
import meshio
import numpy as np
import pytest

import fracfp
from fracfp.model.reactions import directions
from fracfp.runs.stopping import Stop
from support import command, launch, run_case

CASE = """
[parameters]
k = 5

[mesh]
shape = "interval"
cells = [24]

[equation]
kappa = 0.2
alpha = 0.6

[species.A]
initial = "1 + cos(pi*x)"
decay = "u / 10"
boundary = { xmin = "absorbing" }

[species.B]
alpha = 1
kappa = 0
initial = 1

[species.C]
initial = 0

[[reactions]]
equation = "2 A + B -> C"
rate = "k / (1 + C)"

[[reactions]]
equation = "C <-> B"
rate = [1, 0.5]

[boundary]
default = "zero-flux"
xmax = { reactive = 1, bath = "0.1 * (t > 0.5)" }

[time]
end = 1
steps = 24

[solver]
estimate = "never"

[output]
frames = 3
probes = { p = [0.3] }
fluxes = ["xmin"]
integrals = { each = "x * u", both = "A * B" }
"""


@pytest.fixture
def case(case):
    case.write_text(CASE)
    return case


def assert_same(a, b, tolerance):
    for name, values in a.observables.items():
        np.testing.assert_allclose(b.observables[name], values, tolerance, tolerance, err_msg=name)
    for name, frames in a.fields.items():
        np.testing.assert_allclose(b.fields[name], frames, 0, tolerance)


def test_each_species_has_its_columns_and_its_field(case):
    stored = run_case(case)
    table = stored.observables
    expected = {
        "probe_p_C",
        "outflow_xmin_A",
        "flux_xmin_A",
        "integral_each_B",
        "integral_both",
        "reacted_B",
    }
    assert expected < table.keys() and not {"mass", "flux_xmin_C", "integral_both_A"} & table.keys()
    assert table["reacted_B"] == pytest.approx(-table["reacted_C"], abs=1e-14)
    assert not table["outflow_xmax_B"].any() and table["removed_A"][-1] > 0
    assert list(stored.fields) == stored.summary["species"] == ["A", "B", "C"]
    assert stored.fields["C"][-1].max() == table["max_C"][-1] and stored.summary["format"] == 3
    with h5py.File("out/fields.vtkhdf") as file:
        assert set(file["VTKHDF/PointData"]) == {"A", "B", "C"}
    assert command("export", "out") == 0
    assert set(meshio.read("out/export/fields_000002.vtu").point_data) == {"A", "B", "C"}
    assert_same(stored, run_case("out/case.toml", out="again"), 1e-14)

    later = run_case(case, 'species.C.initial={result="out"}', "reactions.2.rate=[0,0]", out="next")
    assert later.observables["mass_C"][0] == pytest.approx(table["mass_C"][-1], rel=1e-9)


@pytest.mark.parametrize("settings", [["time.tolerance=1e-2"], ["equation.form=caputo"]])
@pytest.mark.long
def test_a_run_resumes_at_every_step(case, settings, monkeypatch, capsys):
    whole, calls = run_case(case, *settings, out="whole"), iter(range(10**6))
    with monkeypatch.context() as patch:
        patch.setattr(Stop, "due", lambda self: next(calls) % 13 == 12)
        while command("run", case, "--out", "out", "--quiet", "--resume", "--set", *settings):
            assert (
                command(
                    "run",
                    case,
                    "--out",
                    "out",
                    "--resume",
                    "--set",
                    *settings,
                    "reactions.1.equation=A+B->C",
                )
                == 2
            )
    assert "reactions: has changed since the checkpoint" in capsys.readouterr().err
    assert_same(whole, fracfp.load("out"), 1e-7)


@pytest.mark.long
def test_a_run_is_extended_though_its_wall_values_grow(case):
    settings = "time.tolerance=1e-2", "species.A.boundary.xmin={value='3*t'}"
    run_case(case, *settings, "time.end=0.1")
    assert command("run", case, "--out", "out", "--resume", "--set", *settings, "time.end=0.2") == 0


@pytest.mark.parametrize(
    "settings",
    [
        [
            "mesh.shape=rectangle",
            "mesh.cells=[30,30]",
            "output.probes.p=[0.3,0.5]",
            "reactions.2.rate=['1e4*(y<0.5)',5e3]",
            "time.steps=12",
        ],
        ["mesh.cells=1", "species.C.kappa=1+B", "reactions.1.rate=x<0.5"],  # ranks with no cell
    ],
)
@pytest.mark.long
def test_ranks_agree(case, settings):
    done = launch("run", case, "--out", "three", "--set", *settings, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same(run_case(case, *settings), fracfp.load("three"), 2e-6)


@pytest.mark.long
def test_a_rate_is_fitted_and_swept(case):
    table = run_case(case).observables
    np.savetxt("bound.csv", np.column_stack([table["t"], table["mass_C"]])[5:], delimiter=",")
    case.write_text(
        CASE + '[fit]\nvary = { k = [0, inf] }\ncurves = { file = "bound.csv", model = "mass_C" }'
    )
    case.write_text(case.read_text().replace("k = 5", "k = 1"))
    assert fracfp.fit(case).parameters["k"]["value"] == pytest.approx(5, rel=1e-4)
    assert (
        command("sweep", case, "--over", "reactions.1.rate=[1,2]", "--out", "swept", "--quiet") == 0
    )
    assert command("converge", case, "--in", "time", "--levels", "2", "--quiet") == 0


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (
            "reactions.1.equation=A + b -> C",
            r"reactions.1.equation = .*unknown species b \(valid: A, B, C",
        ),
        ("reactions.1.equation=A + B = C", "needs exactly one arrow"),
        ("reactions.1.equation=A + -> C", "lacks a species"),
        ("reactions.1.equation=A B -> C", "cannot read 'A B'"),
        ("reactions.1.equation=A + B -> B + A", "changes nothing"),
        ("reactions.1.equation=0.5 A -> B", "A needs a whole coefficient"),
        ("reactions.1.rate=-2", "reactions.1.rate = -2: must not be negative"),
        ("reactions.1.rate=x - 0.5", "reactions.1.rate .* must not be negative, but reaches -0.5"),
        ("reactions.1.rate=D", "unknown name D"),
        ("reactions.1.rate=u", "u stands for no one species"),
        ("reactions.1.rate=[1,2]", "must be one rate"),
        ("reactions.2.rate=1", "needs two rates"),
        ("reactions.3.rate=1", "reactions.3.equation: is missing"),
        ("species.A.kapa=1", "species.A.kapa = 1: unknown key .* did you mean kappa"),
        ("species.A.form=caputo", r"belongs in \[equation\]"),
        ("species.A.kappa=-1", "species.A.kappa = -1: is negative"),
        ("equation.kappa=-1", "equation.kappa = -1: for the species A: is negative"),
        ("species.B.alpha=2", "species.B.alpha = 2: must satisfy"),
        ("species.C.initial=A", "species.C.initial .* cannot depend on A"),
        ("species.C.kappa=alpha", "cannot use alpha, as it is not one number"),
        ("species.D.kappa=1", r"equation.initial: is missing; .* in \[species.D\] or"),
        ("species.k.initial=1", "species.k: cannot be a name"),
        ("species.C.boundary.inlet=absorbing", "species.C.boundary.inlet .* no such boundary"),
        ("output.exact=1", "output.exact = 1: must be a table"),
        ("output.fluxes=['ymin']", "no such boundary"),
    ],
)
def test_a_fault_is_named(case, capsys, setting, message):
    assert command("check", case, "--set", setting) == 2
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("equation", "reactants", "changes"),
    [
        ("2A+B→C", {"A": 2, "B": 1}, {"A": -2, "B": -1, "C": 1}),
        ("A + A + C --> 1.5*B + C", {"A": 2, "C": 1}, {"A": -2, "B": 1.5}),
        ("A -> 2 A", {"A": 1}, {"A": 1}),
        ("∅ => B", {}, {"B": 1}),
    ],
)
def test_only_net_changes_count(equation, reactants, changes):
    [one] = directions([fracfp.Reaction(equation, 1)], "ABC")
    assert (one.reactants, one.changes) == (reactants, changes)
