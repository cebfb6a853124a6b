"""Every model at once, from a case file: on 1 and 2 ranks, with both histories, and resumed."""

import numpy as np
import pytest

import fracfp
from support import assert_balance, assert_same_results, launch, run_case

SHARED = """
[time]
end = 1
tolerance = 1e-2

[solver]
estimate = "never"

[output]
times = [0.3, 1]
fluxes = ["top", "trap"]
averages = { spot = "x < 0.5" }
"""
CASES = {
    "periodic": """
[mesh]
shape = "rectangle"
cells = [56, 48]

[equation]
alpha = [0.5, 1]
weights = [1, 0.2]
tempering = 0.1
decay = 0.3
sink = "2 * (x > 0.75) * (1 + t)"
kappa = [["1 + t", 0], [0, "y"]]
energy = "cos(2*pi*x) - 2*x - y"
source = [{ point = [0.2, 0.3], rate = "t < 0.2" }, "y"]
initial = "1 + y"

[boundary]
xmin = { periodic = "xmax" }
ymin = { open = 1 }
top = { reactive = 2, bath = "1 + sin(t)", where = "y == 1" }
trap = { reactive = 1, where = "abs(y - 0.5) < 1e-9" }
""",
    "layered": """
[mesh]
shape = "rectangle"
cells = [12, 12]
symmetry = "axial"

[equation]
alpha = 0.6
kappa = "1 + t"
energy = "2 * (y > 0.5) - y"
sink = "x"
initial = 1

[boundary]
top = { open = "t", where = "y == 1" }
trap = { value = 0, where = "abs(y - 0.25) < 1e-9 and x < 0.51" }
xmax = { reactive = 1, bath = 0.5 }
default = "zero-flux"
""",
}


@pytest.mark.parametrize("form", ["fokker-planck", "caputo"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_ranks_histories_and_resuming_agree(case, name, form):
    case.write_text(CASES[name].replace("[equation]", f'[equation]\nform = "{form}"') + SHARED)
    whole = run_case(case, "time.breakpoints=[0.5]")
    assert_balance(whole.observables)
    new = ["removed", *["displacement_x"] * (name == "periodic"), "flux_top", "flux_trap"]
    assert list(whole.observables)[-len(new) - 1 :] == [*new, "average_spot"]

    nodes = f"time.nodes={np.linspace(0, 1, 41).tolist()}"
    fixed = run_case(case, nodes, out="fixed")
    assert_same_results(fixed, run_case(case, nodes, "solver.history=full", out="full"), 1e-6)
    first = f"time.nodes={np.linspace(0, 1, 41)[:31].tolist()}"
    run_case(case, first, "time.end=0.75", "output.times=[0.3]", out="parts")
    done = launch("run", case, "--out", "parts", "--resume", "--set", nodes, ranks=2)
    assert done.returncode == 0, done.stderr
    parts = fracfp.load("parts")
    assert_balance(parts.observables)
    assert_same_results(fixed, parts, 1e-6)


@pytest.mark.long
def test_a_nonlinear_run_resumes_on_other_ranks(case):
    case.write_text(
        CASES["periodic"]
        .replace('energy = "cos(2*pi*x) - 2*x - y"', 'force = ["1 + u / 10", 0]\nform = "caputo"')
        .replace('"1 + t", 0], [0, "y"', '"1 + t", 0], [0, "1 + u^2"')
        .replace("decay = 0.3", 'decay = "x * u"')
        .replace('"y"]\ninitial', '"y", "3 * u"]\ninitial')
        .replace("{ open = 1 }", "{ value = 1 }")
        + SHARED
    )
    nodes = np.linspace(0, 1, 21).tolist()
    whole = run_case(case, f"time.nodes={nodes}", out="whole")
    run_case(case, f"time.nodes={nodes[:16]}", "time.end=0.75", "output.times=[0.3]", out="parts")
    done = launch(
        "run", case, "--out", "parts", "--resume", "--set", f"time.nodes={nodes}", ranks=2
    )
    assert done.returncode == 0, done.stderr
    assert_balance(fracfp.load("parts").observables)
    assert_same_results(whole, fracfp.load("parts"), 1e-6)
