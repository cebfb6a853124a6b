"""Fits to several experiments, to profiles and to films, against exact solutions."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from pymittagleffler import mittag_leffler
from scipy.special import erf

import fracfp
from support import ZERO_FLUX, command, launch

ALPHA, KAPPA = 0.6, 0.05
QUADRATIC = fracfp.Method(degree=2)


def relaxed(t, rate):
    return mittag_leffler(-rate * np.asarray(t, dtype=float) ** ALPHA, ALPHA, 1).real


def noisy(values, size, seed=0):
    return values + np.random.default_rng(seed).normal(0, size, np.shape(values))


def assert_found(parameters, truth):
    for name, value in truth.items():
        entry = parameters[name]
        assert abs(entry["value"] - value) < 3 * entry["error"] < 0.1 * value, (name, entry)


SLAB = """\
[parameters]
k = 1
k1 = 0.1
k2 = 0.1

[mesh]
shape = "interval"
cells = 12
degree = 2

[equation]
alpha = 0.8
kappa = "k"
initial = "1 + cos(pi*x)"

[boundary]
default = "zero-flux"

[time]
steps = 40

[output]
probes = { end = [0] }

[fit]
vary = { alpha = [0.3, 1], k1 = [0, inf], k2 = [0, inf] }

[[fit.curves]]
file = "slow.csv"
set = { "parameters.k" = "k1" }
model = "probe_end"

[[fit.curves]]
file = "fast.csv"
set = { parameters.k = "k2", equation.initial = "start(x)", data.start.file = "start.csv" }
model = "probe_end"

[[fit.profiles]]
file = "section.csv"
columns = ["depth", "c"]
time = 2
set = { parameters.k = "k1" }
"""
TRUTH = {"alpha": ALPHA, "k1": KAPPA, "k2": 4 * KAPPA}


@pytest.fixture
def slab(tmp_path, monkeypatch):
    """The slow curve has two replicates, one after the other, and the fast one has three a row."""
    monkeypatch.chdir(tmp_path)

    def save(name, header, *columns):
        np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")

    t, x = np.tile(np.linspace(0.1, 4, 20), 2), np.linspace(1, 0, 21)
    save("slow.csv", "t,c", t, noisy(1 + relaxed(t, KAPPA * np.pi**2), 2e-3, 1))
    t = np.repeat(np.linspace(0.1, 2, 10), 3)
    save("fast.csv", "t,c", t, noisy(1 + 2 * relaxed(t, 4 * KAPPA * np.pi**2), 2e-3, 2))
    profile = 1 + np.cos(np.pi * x) * relaxed(2, KAPPA * np.pi**2)
    save("section.csv", "c,depth", noisy(profile, 2e-3, 3), x)
    save("start.csv", "x,u", x := np.linspace(0, 1, 401), 1 + 2 * np.cos(np.pi * x))
    Path("slab.toml").write_text(SLAB)
    return Path("slab.toml")


def test_experiments_share_alpha_and_keep_their_own_kappa(slab, capsys):
    assert command("check", slab) == 0
    assert "to 91 points of 2 experiments" in capsys.readouterr().out
    fitted = fracfp.fit(slab, out="deep/fit")
    assert_found(fitted.parameters, TRUTH)
    assert (fitted.status, fitted.warnings) == ("converged", [])
    assert [len(own["t"]) for own in fitted.curves] == [40, 30]
    assert list(fitted.profiles[0]) == ["t", "x", "measured", "model", "residual"]
    assert fitted.aic == pytest.approx(91 * np.log(fitted.sum_of_squares / 91) + 6)
    stored = json.loads(Path("deep/fit/fit.json").read_text())
    assert (stored["format"], stored["aic"]) == (2, fitted.aic)
    assert abs(stored["residual_correlation"]) < 0.3
    assert command("check", "deep/fit/case.toml") == 0  # the paths within `set` have moved too

    table, data = fitted.to_pandas(), fitted.to_xarray()
    assert table.loc["k2", "robust_error"] == fitted.parameters["k2"]["robust_error"]
    np.testing.assert_array_equal(data["profile1_model"], fitted.profiles[0]["model"])
    assert len(repr(fitted)) < 150 and "robust error" in fitted._repr_html_()
    assert command("plot", "deep/fit", "--format", "svg", "--panel", "all") == 0
    names = sorted(path.name for path in Path("deep/fit").glob("*.svg"))
    assert names == ["fit-curve1.svg", "fit-curve2.svg", "fit-profile1.svg"]
    before = Path("deep/fit/fit.png").read_bytes()
    assert command("plot", "deep/fit") == 0
    assert Path("deep/fit/fit.png").read_bytes() == before


@pytest.mark.long
def test_ranks_share_the_experiments(slab):
    alone = fracfp.fit(slab)
    done = launch("fit", slab, "--out", "fit", ranks=3)
    assert done.returncode == 0, done.stderr
    shared = json.loads(Path("fit/fit.json").read_text())
    assert shared["solves"] == alone.solves
    for name, entry in alone.parameters.items():
        assert shared["parameters"][name]["value"] == pytest.approx(entry["value"], rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"parameters.k" = "k1"', '"equation.kapa" = 1', "fit.curves.1.set: equation.kapa"),
        ('"parameters.k" = "k1"', "k = 1", "k is no key of the run"),
        ('"parameters.k" = "k1"', '"parameters.k" = "k9"', "unknown name k9"),
        ("time = 2\n", "", "fit.profiles.1.time: is missing"),
        ("time = 2\n", 'time = "k1"\n', "cannot depend on k1"),
        ("cells = 12", "cells = 12\nupper = 0.9", "its point (1) is outside the mesh"),
        ('["depth", "c"]', '["depth"]', "must list two or three headers"),
    ],
)
def test_a_faulty_experiment_is_refused(slab, old, new, message, capsys):
    slab.write_text(SLAB.replace(old, new))
    assert command("fit", slab, "--quiet") == 2
    assert message in capsys.readouterr().err


def test_python_sets_arguments_and_solves_only_what_a_parameter_changes():
    line, calls = fracfp.interval(0, 1, 12), []

    def slab(alpha, kappa, height=1):
        calls.append((height, alpha, kappa))
        initial = f"1 + {height} * cos(pi*x)"
        problem = fracfp.Problem(line, alpha, kappa=kappa, initial=initial, boundary=ZERO_FLUX)
        return problem, fracfp.Graded(2, 40), QUADRATIC

    x = np.linspace(0, 1, 15)

    measured = []
    for seed, t in enumerate([0.2, 2]):
        for kappa, height, settings in [
            (KAPPA, 1, {"kappa": "k1"}),
            (4 * KAPPA, 2, {"kappa": "2 * half", "height": 2}),
        ]:
            exact = 1 + height * np.cos(np.pi * x) * relaxed(t, kappa * np.pi**2)
            values = noisy(exact, 2e-3, seed + 2 * height)
            measured.append(fracfp.Profile(x, values, t, errors=2e-3, set=settings))
    vary = {"alpha": (0.8, 0.3, 1), "k1": (0.1, 0, np.inf), "half": (0.3, 0, np.inf)}
    fitted = fracfp.fit(slab, measured, vary)
    assert_found(fitted.parameters, {"alpha": ALPHA, "k1": KAPPA, "half": 2 * KAPPA})
    assert [own["t"][0] for own in fitted.profiles] == [0.2, 0.2, 2, 2]
    assert fitted.aic == pytest.approx(fitted.sum_of_squares + 6)
    assert fitted.solves < 1.3 * len(set(calls))
    with pytest.raises(fracfp.InputError, match="the function has no argument kapa"):
        fracfp.fit(slab, [fracfp.Profile(x, x, 1, set={"kapa": 1})], vary)
    with pytest.raises(fracfp.InputError, match="vary: lacks kappa"):
        fracfp.fit(slab, [fracfp.Profile(x, x, 1)], vary)


def test_the_solver_error_of_a_profile_is_measured():
    """The data are exact, so the residuals at the true parameters are the solver's error."""
    x = np.linspace(0, 1, 101)
    exact = np.cos(np.pi * x) * relaxed(1, 0.2 * np.pi**2)
    for cells, steps, degree, cause in [(6, 200, 1, "mesh_tolerance"), (12, 6, 3, "by tolerance")]:
        line = fracfp.interval(0, 1, cells)
        problem = fracfp.Problem(line, ALPHA, kappa=0.2, initial="cos(pi*x)", boundary=ZERO_FLUX)
        run = problem, fracfp.Graded(1, steps), fracfp.Method(degree=degree)
        profile = fracfp.Profile(x, exact, 1, "u + shift", errors=1e-4)
        fitted = fracfp.fit(lambda run=run: run, [profile], {"shift": (0.1, -1, 1)})
        true = np.sqrt(fitted.sum_of_squares / len(x))
        assert 0.5 * true < fitted.solver_error < 2 * true
        assert any(cause in text for text in fitted.warnings)


FILM = """\
[parameters]
gain = 50
offset = 0

[mesh]
shape = "rectangle"
upper = [2, 1]
cells = [10, 5]
degree = 2

[equation]
alpha = 0.8
kappa = 0.2
initial = "1 + cos(pi*x/2) * cos(pi*y)"

[boundary]
default = "zero-flux"

[time]
steps = 30

[fit]
vary = { alpha = [0.3, 1], kappa = [0, inf], gain = [0, inf], offset = [-inf, inf] }

[[fit.images]]
file = "film.tif"
times = [0.1, 0.3, 1, 3]
lower = [-0.25, 0.25]
upper = [1.75, 1.25]
blur = 0.08
model = "gain * u + offset"
"""


@pytest.fixture
def film(tmp_path, monkeypatch):
    """The image overhangs two walls of the mesh, where the blur lets in darkness."""
    monkeypatch.chdir(tmp_path)

    def blurred(k, length, x):
        """The Gaussian blur of cos(k x) within 0 < x < length, and 0 outside."""
        ends = [erf((x - end + 0.08**2 * k * 1j) / (0.08 * 2**0.5)) for end in (0, length)]
        return (np.exp(1j * k * x - (0.08 * k) ** 2 / 2) * (ends[0] - ends[1]) / 2).real

    x, y = np.meshgrid(-0.25 + (np.arange(96) + 0.5) / 48, 1.25 - (np.arange(48) + 0.5) / 48)
    decay = relaxed([0.1, 0.3, 1, 3], KAPPA * 1.25 * np.pi**2)[:, None, None]
    u = blurred(0, 2, x) * blurred(0, 1, y) + decay * blurred(np.pi / 2, 2, x) * blurred(
        np.pi, 1, y
    )
    frames = noisy(100 * u + 20, 4).astype(np.float32)
    frames[1, 20:25, 30:40] = np.nan
    tifffile.imwrite("film.tif", frames, photometric="minisblack")
    Path("film.toml").write_text(FILM)
    return Path("film.toml")


def test_a_blurred_film_gives_alpha_kappa_gain_and_offset(film):
    fitted = fracfp.fit(film, out="fit")
    assert_found(fitted.parameters, {"alpha": ALPHA, "kappa": KAPPA, "gain": 100, "offset": 20})
    assert (fitted.points, fitted.warnings) == (4 * 84 * 36 - 50, [])
    [images] = fitted.images
    assert np.isnan(images["model"][:, :12]).all() and np.isnan(images["model"][..., :12]).all()
    assert np.nanstd(images["residual"]) == pytest.approx(4, rel=0.02)
    assert fitted.to_xarray()["image1_model"].shape == (4, 48, 96)
    assert command("plot", "fit", "--panel", "image1_residual") == 0
    assert Image.open("fit/fit-image1_residual.png").width > 500


@pytest.mark.long
def test_a_film_on_a_mesh_that_two_ranks_share(film):
    done = launch("fit", film, "--out", "fit", "--set", "mesh.cells=[40, 20]", ranks=2)
    assert done.returncode == 0, done.stderr
    found = json.loads(Path("fit/fit.json").read_text())["parameters"]
    assert_found(found, {"alpha": ALPHA, "kappa": KAPPA, "gain": 100, "offset": 20})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.1, 0.3, 1, 3]", "[0.1, 0.3]", "fit.images.1.times: has 2 times for 4 frames"),
        ("[0.1, 0.3, 1, 3]", "{ step = 1 }", "{ first = 0, every = 0.1 }"),
        (
            "[-0.25, 0.25]\nupper = [1.75, 1.25]",
            "[5, 5]\nupper = [6, 6]",
            "no pixel within the mesh",
        ),
        ("upper = [1.75, 1.25]", "", "fit.images.1.upper: is missing"),
        ("blur = 0.08", "blur = 3", "blur: is wider than the image"),
        ("blur = 0.08", "blur = 1e-4", "blur: is too narrow"),
        ("blur = 0.08", "blur = [0.1, 0]", "blur: must be 0, a length, or"),
        ("blur = 0.08", 'set = { "parameters.Gain" = 2 }', "did you mean gain"),
        ("blur = 0.08", 'blur = "gain"', "cannot depend on gain"),
        ('"film.tif"', '"film.toml"', "cannot read it"),
        ("gain * u", "gain * v", "unknown name v"),
    ],
)
def test_a_faulty_film_is_refused(film, old, new, message, capsys):
    film.write_text(FILM.replace(old, new))
    assert command("fit", film, "--quiet") == 2
    assert message in capsys.readouterr().err


def test_a_film_in_one_dimension_of_two_species():
    """A turns into the immobile B at the rate k, so A + B is known for α = 1."""
    line, x, t = fracfp.interval(0, 1, 10), (np.arange(30) + 0.5) / 30, np.linspace(0.1, 2, 8)
    rate = 0.7 + KAPPA * np.pi**2
    frames = np.outer(0.7 / rate + (1 - 0.7 / rate) * np.exp(-rate * t), np.cos(np.pi * x)) + 1

    def binding(k):
        species = {"A": fracfp.Species(initial="1 + cos(pi*x)"), "B": fracfp.Species(kappa=0)}
        reactions = [fracfp.Reaction("A -> B", k)]
        problem = fracfp.Problem(
            line, 1, kappa=KAPPA, boundary=ZERO_FLUX, species=species, reactions=reactions
        )
        return problem, fracfp.Graded(2, 40), QUADRATIC

    film = fracfp.Film(noisy(frames, 3e-3), t, [0], [1], "A + B")
    fitted = fracfp.fit(binding, [film], {"k": (2, 0, 10)})
    assert_found(fitted.parameters, {"k": 0.7})
    assert len(fitted.plot().axes) == 2


def test_a_film_has_the_dimension_of_its_mesh():
    def line(kappa):
        problem = fracfp.Problem(fracfp.interval(0, 1, 4), 0.5, kappa=kappa, boundary=ZERO_FLUX)
        return problem, fracfp.Graded(1, 4)

    film = fracfp.Film(np.ones((2, 3, 3)), [0.5, 1], [0, 0], [1, 1])
    with pytest.raises(fracfp.InputError, match="upper: needs 1 coordinates, as the mesh has"):
        fracfp.fit(line, [film], {"kappa": (1, 0, 9)})


def test_a_setting_of_a_parameter_that_nothing_names_is_warned_of(film, capsys):
    assert command("check", film, "--set", "parameters.c=2", "equation.initial=c*x") == 0
    assert "warning" not in capsys.readouterr().err
    assert command("check", film, "--set", "parameters.gian=2") == 0
    assert "parameters.gian: is not in the case" in capsys.readouterr().err
