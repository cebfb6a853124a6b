"""Fits, against published ones and closed forms."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import fracfp
from calibration import T, model, relaxation
from fracfp import Curve
from fracfp.fitting import search
from support import ROOT, command, launch

CASE = """
parameters = { scale = 1, k = 1 }
mesh = { shape = "interval", cells = 8, degree = 2 }
equation = { alpha = 0.9, kappa = "k", initial = "sin(pi*x)" }
boundary.default = "absorbing"
time.steps = 100

[fit]
vary = { alpha = [0, 1], k = [0, inf], scale = [0, inf] }
curves = [{ file = "decay.csv", model = "scale * mass" }]
"""
VARY = {"alpha": (0.9, 0.1, 1), "kappa": (0.5, 0, np.inf), "scale": (1, 0, np.inf)}
NOISE = np.random.default_rng(1).normal(0, 0.01, len(T))


@pytest.fixture
def decay(case):
    case.write_text(CASE)
    np.savetxt("decay.csv", np.column_stack([T, relaxation(T, 0.6, 0.3, 2) + NOISE]))
    return case


def assert_near(parameters, **references):
    for name, (value, error) in references.items():
        assert abs(parameters[name]["value"] - value) < 0.3 * error, name
        assert parameters[name]["error"] == pytest.approx(error, rel=0.15), name


@pytest.mark.long
def test_the_tritium_curve(tmp_path):
    """Against least squares on a Laplace inversion."""
    start = "equation.alpha=0.48", "parameters.v=2", "equation.kappa=0.034"
    assert command("fit", ROOT / "demos/tritium.toml", "--out", tmp_path, "--set", *start) == 0
    found = json.loads((tmp_path / "fit.json").read_text())
    assert (found["status"], found["points"]) == ("converged", 36)
    assert [text[:28] for text in found["warnings"]] == ["the residuals are correlated"]
    assert_near(found["parameters"], alpha=(0.9530, 0.0034), kappa=(0.01699, 0.0018))
    assert found["sum_of_squares"] == pytest.approx(0.006284, rel=0.01)


@pytest.mark.long
def test_the_sand_curve_as_cxtfit_finds_it():
    fitted = fracfp.fit(ROOT / "demos/sand.toml")
    assert_near(fitted.parameters, v=(2.4515, 0.0015), kappa=(0.1540, 0.0025))


@pytest.mark.parametrize("sigma", [None, 0.01])
def test_values_errors_and_correlations_are_those_of_the_closed_form(sigma):
    values = relaxation(T, 0.6, 0.3, 2) + NOISE
    halves = [Curve(T[k::2], values[k::2], "scale * mass", errors=sigma) for k in (0, 1)]
    calls = []
    fitted = fracfp.fit(
        lambda alpha, kappa: calls.append((alpha, kappa)) or model(alpha, kappa), halves, VARY
    )
    weights = {"sigma": sigma + 0 * T, "absolute_sigma": True} if sigma else {}
    best, covariance = curve_fit(relaxation, T, values, [0.6, 0.3, 2], **weights)
    errors = np.sqrt(covariance.diagonal())
    found = np.array([[p["value"], p["error"]] for p in fitted.parameters.values()]).T
    assert (abs(found[0] - best) < 0.05 * errors).all()
    np.testing.assert_allclose(found[1], errors, 0.01)
    np.testing.assert_allclose(fitted.correlation, covariance / np.outer(errors, errors), atol=0.01)
    searched = calls[:-1]  # the last solve is for the picture
    assert len(searched) - len(set(searched)) <= 4  # the scale has cost no solve
    assert fitted.warnings == []


@pytest.mark.long
def test_the_fitted_case_runs_and_ranks_agree(decay):
    assert command("fit", decay, "--out", "one") == 0
    assert launch("fit", decay, "--out", "two", ranks=2).returncode == 0
    one, two = (json.loads(Path(out, "fit.json").read_text()) for out in ("one", "two"))
    assert one["sum_of_squares"] == pytest.approx(two["sum_of_squares"], rel=1e-9)
    assert Path("one/fit.png").stat().st_size > 10_000
    assert command("run", "one/case.toml", "--out", "run") == 0
    last = np.genfromtxt("one/curves.csv", delimiter=",", names=True)["model"][-1]
    mass = fracfp.load("run").observables["mass"][-1]
    assert one["parameters"]["scale"]["value"] * mass == pytest.approx(last, rel=1e-4)
    assert command("fit", decay, "--out", "one") == 2


def test_a_bound_and_parameters_that_trade_are_named():
    values = 2 * np.exp(-((3 * T) ** 1.3)) + NOISE  # faster than any subdiffusion
    vary = VARY | {"gain": (1, 0, np.inf)}
    fitted = fracfp.fit(model, [Curve(T, values, "gain * scale * mass")], vary)
    states = [p["state"] for p in fitted.parameters.values()]
    assert states == ["upper bound", "free", "not determined", "not determined"]
    assert fitted.parameters["alpha"]["value"] == pytest.approx(1, abs=1e-3)
    assert fitted.parameters["gain"]["error"] is None
    assert "alpha rests on its upper bound" in fitted.warnings[0]


def test_a_curve_in_small_units_has_a_noise_of_its_own():
    values = relaxation(T, 0.6, 0.3, 2)
    large, small = (
        Curve(T, values + NOISE, "a * mass"),
        Curve(T, (values - NOISE) / 1e6, "b * mass"),
    )
    fitted = fracfp.fit(
        lambda: model(0.6, 0.3), [large, small], {"a": (1, 0, np.inf), "b": (1e-6, 0, np.inf)}
    )
    for name, curve in (("a", large), ("b", small)):
        best, variance = curve_fit(lambda t, a: relaxation(t, 0.6, 0.3, a), T, curve.values)
        assert_near(fitted.parameters, **{name: (best[0], variance[0, 0] ** 0.5)})
    assert "give each curve its standard errors" in fitted.warnings[0]


def test_a_start_on_a_bound_of_zero_is_left():
    curves = [Curve(T, relaxation(T, 0.6, 0.3, 2) + NOISE, "scale * mass")]
    fitted = fracfp.fit(lambda: model(0.6, 0.3), curves, {"scale": (0, 0, np.inf)})
    best, variance = curve_fit(lambda t, a: relaxation(t, 0.6, 0.3, a), T, curves[0].values)
    assert_near(fitted.parameters, scale=(best[0], variance[0, 0] ** 0.5))
    assert fitted.status == "converged"


def test_a_search_that_runs_out_of_trials_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MOST_TRIALS", 2)
    monkeypatch.setattr(search, "_MOST_ROUNDS", 2)
    curves = [Curve(T, relaxation(T, 0.6, 0.3, 2) + NOISE, "scale * mass")]
    fitted = fracfp.fit(model, curves, VARY | {"kappa": (30, 0, np.inf)})
    assert fitted.sum_of_squares > 10 * NOISE @ NOISE
    assert fitted.status == "stalled"
    assert "has not converged" in fitted.warnings[0]


def test_a_start_that_is_far_too_small_finds_the_minimum():
    curves = [Curve(T, relaxation(T, 0.6, 0.3, 2) + NOISE, "scale * mass")]
    fitted = fracfp.fit(lambda: model(0.6, 0.3), curves, {"scale": (1e-9, 0, np.inf)})
    best, variance = curve_fit(lambda t, a: relaxation(t, 0.6, 0.3, a), T, curves[0].values)
    assert_near(fitted.parameters, scale=(best[0], variance[0, 0] ** 0.5))
    assert fitted.status == "converged"


@pytest.mark.parametrize(
    ("name", "settings", "right"),
    [
        ("superscript", [], {"w": 0.5}),
        ("multiline", [], {"w": 0.5}),
        ("small_scale", [], {"w": 0.4999, "dose": 0.9995}),
        ("small_scale", ["fit.vary.dose=[-inf, inf]"], {"w": 0.4999, "dose": 0.9995}),
        ("small_scale", ["fit.vary.w=[0, inf]", "parameters.w=5e5"], {"w": 0.4999, "dose": 0.9995}),
    ],
)
def test_a_parameter_is_found_however_it_is_written_or_started(tmp_path, name, settings, right):
    case = ROOT / f"tests/data/runs/fit_{name}.toml"
    assert command("fit", case, "--out", tmp_path, "--set", "time.steps=100", *settings) == 0
    found = json.loads((tmp_path / "fit.json").read_text())
    assert (found["status"], found["warnings"]) == ("converged", [])
    values = {name: entry["value"] for name, entry in found["parameters"].items()}
    assert values == pytest.approx(right, abs=2e-4)


@pytest.mark.parametrize(("kappa", "scale"), [(3e5, 2), (3e-7, 2e6), (3e5, 2e-6)])
@pytest.mark.long
def test_starts_that_are_a_million_times_off(kappa, scale):
    values = relaxation(T, 0.6, 0.3, 2) + NOISE
    vary = VARY | {"kappa": (kappa, 0, np.inf), "scale": (scale, 0, np.inf)}
    fitted = fracfp.fit(model, [Curve(T, values, "scale * mass")], vary)
    best, covariance = curve_fit(relaxation, T, values, [0.6, 0.3, 2])
    references = zip(best, np.sqrt(covariance.diagonal()), strict=True)
    assert_near(fitted.parameters, **dict(zip(vary, references, strict=True)))
    assert (fitted.status, fitted.warnings) == ("converged", [])


@pytest.mark.long
@pytest.mark.skipif("FRACFP_MEASUREMENTS" not in os.environ, reason="needs the public files")
def test_a_release_curve_from_a_kappa_that_is_eight_decades_off(tmp_path):
    text = (ROOT / "tests/data/runs/fit_far_start.toml").read_text()
    folder = os.environ["FRACFP_MEASUREMENTS"]
    (tmp_path / "case.toml").write_text(text.replace("../../measurements", folder))
    fitted = fracfp.fit(tmp_path / "case.toml")
    assert (fitted.status, fitted.sum_of_squares) == ("converged", pytest.approx(241.5, abs=0.1))


def test_a_model_that_cannot_follow_the_data_is_not_called_converged():
    curves = [Curve(T, np.sin(8 * T) + NOISE, "scale * mass")]
    fitted = fracfp.fit(lambda: model(0.6, 0.3), curves, {"scale": (1, -np.inf, np.inf)})
    assert fitted.status == "stalled"
    assert "start from values at which the model resembles the data" in fitted.warnings[0]


def test_a_rate_whose_best_value_is_zero_rests_on_its_bound():
    curves = [Curve(T, relaxation(T, 0.6, 0.3, 2) * np.exp(0.1 * T) + NOISE, "2*mass*exp(-k*t)")]
    fitted = fracfp.fit(lambda: model(0.6, 0.3), curves, {"k": (1, 0, np.inf)})
    assert (fitted.status, fitted.parameters["k"]["state"]) == ("converged", "lower bound")
    slope = np.linalg.norm(T * relaxation(T, 0.6, 0.3, 2))
    error = (fitted.sum_of_squares / (len(T) - 1)) ** 0.5 / slope
    assert fitted.parameters["k"]["error"] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("first", [0, 3])
def test_a_flux_can_be_fitted_with_a_point_at_the_start(first):
    """The flux from sin(πx) is π κ e^(−π²κt). At t = 0 it counts as 0."""

    def slab(kappa):
        problem, grid, method = model(1, kappa)
        return problem, grid, method, fracfp.Output(fluxes=["default"])

    t = np.append(0, T)
    values = np.append(first, 0.6 * np.pi * np.exp(-0.3 * np.pi**2 * T) + NOISE)
    fitted = fracfp.fit(
        slab, [Curve(t, values, "a * flux_default")], {"kappa": VARY["kappa"], "a": (1, 0, 9)}
    )
    assert fitted.status == "converged"
    assert fitted.parameters["kappa"]["value"] == pytest.approx(0.3, rel=0.02)
    assert ["a point at t = 0" in text for text in fitted.warnings] == [True] * bool(first)


def test_a_coarse_solver_is_warned_of(decay, capsys):
    assert command("fit", decay, "--set", "mesh.cells=2", "mesh.degree=1") == 0
    assert "times the noise, and may bias the fit" in capsys.readouterr().err


def test_a_failed_solve_is_stepped_around():
    calls = []

    def fragile(alpha, kappa):
        calls.append(alpha)
        if len(calls) in (3, 6):
            raise fracfp.SolverError("no convergence")
        return model(alpha, kappa)

    fitted = fracfp.fit(
        fragile, [Curve(T, relaxation(T, 0.6, 0.3, 2) + NOISE, "scale * mass")], VARY
    )
    assert (
        abs(fitted.parameters["alpha"]["value"] - 0.6)
        < 3 * fitted.parameters["alpha"]["error"]
        < 0.1
    )
    assert "2 trials failed" in fitted.warnings[-1]


def test_a_signal_leaves_the_best_point(tmp_path):
    calls = []

    def stopped(alpha, kappa):
        calls.append(alpha)
        if len(calls) == 12:
            os.kill(os.getpid(), signal.SIGTERM)
        return model(alpha, kappa)

    curves = [Curve(T, relaxation(T, 0.6, 0.3, 2) + NOISE, "scale * mass")]
    with pytest.raises(fracfp.Interrupted, match="best point so far"):
        fracfp.fit(stopped, curves, VARY, out=tmp_path)
    found = json.loads((tmp_path / "fit.json").read_text())
    first = ((relaxation(T, 0.9, 0.5, 1) - curves[0].values) ** 2).sum()
    assert found["status"] == "interrupted"
    assert found["sum_of_squares"] < first / 10


def test_the_length_of_a_pulse_can_be_fitted(case):
    """All that flows in stays, so the mass is min(t, length)."""
    text = CASE.replace('initial = "sin(pi*x)"', "initial = 0").replace("alpha = [0, 1], ", "")
    case.write_text(text.replace('default = "absorbing"', 'default = { influx = "t < k" }'))
    np.savetxt("decay.csv", np.column_stack([T, np.minimum(T, 0.4) + NOISE / 10]))
    assert command("fit", case, "--out", "out", "--set", "parameters.k=0.7") == 0
    found = json.loads(Path("out/fit.json").read_text())["parameters"]["k"]
    assert abs(found["value"] - 0.4) < 3 * found["error"] < 0.005


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fit.vary.kk=[0, 1]", "did you mean k?"),
        ("fit.vary.kappa=[0, 1]", "put what varies in it into [parameters]"),
        ("fit.vary.k=[2, 3]", "excludes the start"),
        ("fit.vary.k=[3, 2]", "a lower and a greater upper bound"),
        ("fit.vary.alpha=[0, 2]", "within 0 and 1"),
        ("time.end=0.5", "before the last measured time"),
        ("fit.curves=[{file = 'decay.csv', model = 'mas'}]", "did you mean mass?"),
        ("fit.curves=[{file = 'decay.csv', model = 'mass', window = [7, 8]}]", "holds none"),
        ("fit.curves=[{file = 'decay.csv', model = 'log(-mass)'}]", "not finite at t"),
        ("fit.curves=[{file = 'decay.csv', model = 'mass', columns = [1, 2, 3]}]", "no column 3"),
    ],
)
def test_bad_input_is_named(decay, capsys, setting, message):
    assert command("fit", decay, "--set", setting) == 2
    assert message in capsys.readouterr().err
