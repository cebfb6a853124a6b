"""NumPy functions get the accuracy and the checks of formulas."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl

import fracfp
from fracfp import Graded, Method
from support import NEVER, ZERO_FLUX, mpirun, unit_domain


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
def test_every_coefficient_in_every_form(ranks):
    command = [
        *mpirun(ranks),
        sys.executable,
        "-m",
        "mpi4py",
        Path(__file__).with_name("every_form.py"),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr


def start(initial, dim=2):
    problem = fracfp.Problem(unit_domain(dim, 16), 0.6, initial=initial, boundary=ZERO_FLUX)
    result = fracfp.solve(problem, Graded(0.1, 2), NEVER)
    return result.observables["mass"][0], result.stats


@pytest.mark.parametrize(
    ("initial", "mass"),
    [
        (lambda x: (x[0] < 0.5) * 1.0, 0.5),
        (lambda x: x[0] < 0.25, 0.25),
        (lambda x: (x[0] < 0.5) + (x[1] < 0.5), 0.75),  # NumPy's sum of truths is their `or`
        (lambda x: (x[0] < 0.5) & (x[1] >= 0.25), 0.375),
        (lambda x: np.where(x[0] <= 0.5, 1.0, 3.0), 2),
        (lambda x: np.sum(x**2, axis=0), 2 / 3),
    ],
)
def test_a_function_has_its_numpy_meaning_and_a_jump_on_cell_edges_is_exact(initial, mass):
    found, stats = start(initial)
    assert found == pytest.approx(mass, rel=1e-12)
    assert not stats["warnings"]


@pytest.mark.parametrize(
    "initial",
    [
        lambda x: x[0] / np.max(x[0]),
        lambda x: x[0] - np.min(x[0]),
        lambda x: np.exp(-np.sum(x**2)),
        lambda x: 1 + np.linalg.norm(x),
    ],
)
def test_a_value_that_depends_on_the_other_points_is_refused(initial):
    with pytest.raises(fracfp.InputError, match=r"initial: .* depends on the other points"):
        start(initial)


def test_random_initial_data_still_serve():
    rng = np.random.default_rng(0)
    assert start(lambda x: rng.random(x.shape[1]))[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("width", [0.02, 0.01])
def test_a_narrow_peak_is_integrated_and_warned_of_as_a_formula_is(width):
    def peak(exp):
        return lambda x: (
            exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / (2 * width**2)) / (2 * np.pi * width**2)
        )

    (mass, stats), (expected, same) = start(peak(np.exp)), start(peak(ufl.exp))
    assert mass == pytest.approx(expected, rel=1e-12)
    warned = ["finer than the cells" in " ".join(s["warnings"]) for s in (stats, same)]
    assert warned == [abs(mass - 1) > 0.02] * 2


@pytest.mark.parametrize("drift", ["galerkin", "fitted"])
def test_pixels_of_kappa_are_resistances_in_series(drift):
    pixels = 10 ** np.random.default_rng(0).uniform(-3, 0, 8)
    walls = {"xmin": fracfp.Value(1), "xmax": fracfp.Absorbing(), **ZERO_FLUX}
    problem = fracfp.Problem(
        unit_domain(2, 16),
        1,
        kappa=lambda x: pixels[np.minimum(8 * x[0], 7).astype(int)],
        boundary=walls,
    )
    result = fracfp.steady(
        problem, Method(drift=drift), output=fracfp.Output(probes={"a": [0.5, 0.5]})
    )
    assert result.observables["probe_a"] == pytest.approx(
        [sum(1 / pixels[4:]) / sum(1 / pixels)], rel=1e-9
    )
    assert not result.stats["warnings"]


def test_jumps_on_a_wall_and_in_time_are_exact():
    def influx(x, t):
        return np.where((x[0] == 0) & (x[1] < 0.25), 4.0, 0.0)

    problem = fracfp.Problem(
        unit_domain(2, 8),
        0.6,
        source=lambda x, t: 100.0 if 0.7 < t < 0.71 else 0.0,
        boundary={"default": fracfp.Influx(influx)},
    )
    table = fracfp.solve(problem, Graded(1, 16), NEVER).observables
    assert (table["source"][-1], table["outflow_default"][-1]) == pytest.approx((1, -1), rel=1e-9)
