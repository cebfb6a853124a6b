"""The step size controller, the predictor, and the placing of nodes."""

import numpy as np
import pytest

from fracfp.time.control import Controller, SmoothController, constant_steps
from fracfp.time.nodes import crowding, graded, interpolated, resampled
from fracfp.time.predictor import Predictor


@pytest.mark.parametrize("before", [0.5, 1, 2])
def test_the_local_error_of_a_parabola_is_its_interpolation_error(before):
    """U = t² has the error τ²/4 in the middle of any step."""
    tau, control = 0.1, Controller(1.0, 0.1, previous=0.1 * before)
    increments = np.diff(np.array([1 - tau * before, 1, 1 + tau]) ** 2)
    assert control.local_error(tau, *increments[::-1]) == pytest.approx(tau**2 / 4)


@pytest.mark.parametrize("exponent", [0.1, 0.3, 0.5])
def test_the_local_error_of_a_first_step_is_that_of_a_power(exponent):
    t = np.logspace(-12, 0, 20_000)
    found = Controller(exponent, 1.0).local_error(1.0, np.ones(1), np.zeros(1))
    assert found == pytest.approx((t**exponent - t).max(), rel=1e-5)


@pytest.mark.parametrize("first", [1e-6, 10])
@pytest.mark.parametrize("global_error", [0, 0.85, 5])
def test_the_controller_settles_just_below_the_tolerance(first, global_error):
    """The error of a step is (τ / 0.01)² tolerances."""
    control, verdicts = Controller(1.0, first, previous=first), []
    control.tighten(global_error)
    for _ in range(40):
        tau = control.propose(0.0, 1e3)
        verdicts.append(control.judge(tau, (tau / 0.01) ** 2))
    assert all(verdicts[5:])
    assert 0.5 < (tau / 0.01) ** 2 / control.caution < 1
    assert control.caution == 1 if global_error == 0 else 0 < control.caution < 0.5


def test_a_step_ends_at_a_stop_and_leaves_no_sliver():
    control = Controller(0.5, 1.0)
    assert [control.propose(0.0, stop) for stop in (0.9, 1.01, 5)] == [0.9, 0.505, 1]


@pytest.mark.parametrize("grading", [1, 2, 3])
def test_the_constant_steps_damp_every_mode_of_a_point_mass(grading):
    """At α = 1 the steps are backward Euler and Crank–Nicolson, with known factors."""
    nodes, rates = np.linspace(0, 1, 101) ** grading, np.logspace(0, 12, 500)
    z, count = np.outer(np.diff(nodes), rates), constant_steps(1.0, nodes)
    left = np.prod(1 / (1 + z[:count]), axis=0) * np.prod((2 - z[count:]) / (2 + z[count:]), axis=0)
    assert abs(left[rates > 100]).max() < 1e-6
    assert constant_steps(0.3, nodes) < count < len(nodes) / 4


def test_the_predictor_is_exact_for_a_polynomial_on_uneven_steps():
    t = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 1, 9)))
    s = t**0.2
    U, predictor = np.outer(1 + s - 2 * s**3, [1, 2]), Predictor(0.6, np.asarray)
    assert predictor.predict(t[0], t[1]) is None
    for n in range(1, len(t) - 1):
        predictor.accept(t[n - 1], t[n], U[n] - U[n - 1])
    np.testing.assert_allclose(predictor.predict(t[-2], t[-1]), U[-1] - U[-2], rtol=1e-9)
    assert predictor.predict(2.0, 3.0) is None  # it has not seen the steps up to there


def test_the_predictor_does_not_extrapolate_noise():
    predictor = Predictor(1.0, np.asarray)
    for n, W in enumerate(np.random.default_rng(0).normal(size=(12, 500)), 100):
        predictor.accept(n, n + 1, W)
    assert predictor.predict(112, 113) is None


def test_nodes_crowd_only_where_the_data_keep_varying():
    times, ends = np.linspace(1e-3, 10, 400), np.array([0.0, 10])
    assert crowding(times, 1 / times[1:], 10, 5) == []  # a power of t is what grading is for
    extra = crowding(times, 20.0 * (times[1:] > 8), 10, 5)
    plain, crowded = graded(ends, 100, 5), graded(ends, 100, 5, extra)
    assert len(crowded) == len(plain) and (np.diff(crowded) > 0).all()
    assert (plain > 8).sum() < 10 < 60 < (crowded > 8).sum()


def test_resampled_nodes_keep_their_grading_and_interpolation_is_of_fourth_order():
    ends, errors = np.array([0.0, 1]), []
    for steps in (40, 80):
        nodes = np.linspace(0, 1, steps + 1) ** 4
        others = resampled(nodes, ends, 1.618)
        np.testing.assert_allclose(others, np.linspace(0, 1, len(others)) ** 4, rtol=1e-10)
        found = interpolated(nodes, np.exp(-3 * nodes**0.5)[:, None], ends, 0.5, others)
        errors.append(abs(found[:, 0] - np.exp(-3 * others**0.5)).max())
    assert 3.6 < np.log2(errors[0] / errors[1]) < 4.4 and errors[1] < 1e-6


@pytest.mark.parametrize("left", [1, 2, 3.1, 7])
def test_a_step_that_is_rejected_before_a_stop_is_not_tried_again(left):
    control = SmoothController(1.0, 0.1, previous=0.1, change=0.05)
    first = control.propose(5.0, stop := 5 + 0.1 * left)
    assert not control.judge(first - 5, 1.01)
    assert control.propose(5.0, stop) - 5 < 0.9 * (first - 5)
