"""Resuming a run with a later end."""

import numpy as np
import pytest
import ufl

import fracfp
from support import NEVER, ROOT, ZERO_FLUX, command, run_case

RUNS = ROOT / "tests/data/runs"


def extended(case, ends, out, *settings):
    for end in ends:
        words = "--out", out, "--resume", "--set", f"time.end='{end}'", *settings
        assert command("run", RUNS / case, *words) == 0
    return fracfp.load(out)


@pytest.mark.parametrize("initial", ["1", "1 + x^2*(1 - 2*x/3)"])
def test_a_jump_after_the_first_end_does_not_undershoot(tmp_path, initial):
    stored = extended("resume_jump.toml", [2, 5], tmp_path / "a", f"equation.initial={initial}")
    whole = run_case(RUNS / "resume_jump.toml", f"equation.initial={initial}", out=tmp_path / "b")
    assert stored.observables["min"].min() == pytest.approx(1, abs=2e-3)
    assert stored.observables["mass"][-1] == pytest.approx(whole.observables["mass"][-1], rel=2e-4)
    assert stored.summary["warnings"] == []


@pytest.mark.parametrize("time", ["4/3", "5/3"])  # found just before it, and just after
@pytest.mark.long
def test_a_jump_at_the_first_end_gets_its_step(tmp_path, time):
    value = f"boundary.xmin.value=t > {time}"
    stored = extended("resume_third.toml", [time, 1.9, 2], tmp_path / "a", value)
    whole = run_case(RUNS / "resume_third.toml", value, out=tmp_path / "b")
    assert stored.observables["mass"][-1] == pytest.approx(whole.observables["mass"][-1], rel=2e-4)
    assert stored.summary["errors"]["mass"]["time"] < 2e-4
    assert stored.summary["warnings"] == []


@pytest.mark.parametrize(
    ("key", "first", "second"),
    [
        ("integrals", lambda u, x, t: u * x[0], lambda u, x, t: 10 * u * x[0]),
        ("integrals", lambda u, x, t: u**2, lambda u, x, t: u**2 * (1 + t)),
        ("averages", lambda x: x[0], lambda x: 1 - x[0]),
        ("exact", lambda x, t: x[0], lambda x, t: ufl.sin(x[0])),
    ],
)
def test_a_changed_column_is_refused(tmp_path, key, first, second):
    problem = fracfp.Problem(fracfp.interval(0, 1, 16), 0.7, initial=1.0, boundary=ZERO_FLUX)

    def solve(end, datum):
        output = fracfp.Output(**{key: datum if key == "exact" else {"m": datum}})
        grid = fracfp.Adaptive(end, 1e-2)
        return fracfp.solve(problem, grid, NEVER, output=output, out=tmp_path, resume=True)

    solve(1, first)
    with pytest.raises(fracfp.InputError, match="output: has changed since the checkpoint"):
        solve(2, second)
    assert np.isin([1, 2], solve(2, first).observables["t"]).all()
