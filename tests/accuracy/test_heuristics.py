"""The rules behind the error estimates, each on input whose right answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import fracfp
from fracfp.accuracy import richardson
from fracfp.accuracy.budget import FEWER, FEWEST, MORE, Check, plans
from fracfp.accuracy.marking import Goal, mark
from fracfp.accuracy.relative import below_roundoff, representative, sizes
from fracfp.accuracy.resolution import find_unresolved
from fracfp.accuracy.solutions import DiscreteProblem, Solution
from fracfp.domain.domain import cell_numbers
from fracfp.stepping.setup import Setup
from support import ZERO_FLUX, unit_domain


def discretised(dim=1, cells=10, **data):
    problem = fracfp.Problem(unit_domain(dim, cells), 1, **{"boundary": ZERO_FLUX} | data)
    return DiscreteProblem.of(Setup(problem, fracfp.Graded(1, 2), fracfp.Method()), fracfp.Output())


def made_up(discrete, t, mass):
    """A solution with these nodes and this mass, and zero in every other column."""
    index = discrete.observables.index
    table = np.zeros((len(t), len(index)))
    table[:, index["t"]], table[:, index["mass"]] = t, mass
    return Solution(discrete, table, np.zeros(discrete.system.space.size), scales=abs(table))


def of_mass(discrete, rows):
    return rows[..., discrete.observables.index["mass"]]


@pytest.mark.parametrize(
    ("column", "stops", "expected"),
    [
        ([1, 0.1, 1e-4, 1e-5], [], [1, 0.1, 1e-4, 1e-5]),  # a tail
        ([0, 1, 2, 3], [], [3, 3, 3, 3]),  # a rise
        ([0, 1, 2, 3], [1], [1, 1, 3, 3]),  # the same, with a row that was asked for
        ([4, 2, 1, 3], [], [4, 2, 1, 3]),  # a trough
        ([0, 2, 1, 3], [], [3, 3, 3, 3]),  # a dip that is not the lowest value
        ([0, 0, 0, 0], [], [5e-6] * 4),
    ],
)
def test_the_size_of_a_column(column, stops, expected):
    run = made_up(discretised(initial=1.0), np.arange(4.0), column)
    run.discrete.observables.asked = np.array(stops)
    found = sizes(run, 0 * run.table, 5 + 0 * run.table)
    np.testing.assert_allclose(of_mass(run.discrete, found), expected)


def test_a_column_that_changes_sign_has_its_range_as_its_size():
    run = made_up(discretised(initial=-1.0), np.arange(3.0), [0, 2, -1])
    assert of_mass(run.discrete, sizes(run, 0 * run.table, 5 + 0 * run.table)).tolist() == [3] * 3


def test_a_brief_error_does_not_stand_for_a_run_but_a_long_one_the_end_and_a_peak_do():
    t = np.linspace(0, 1, 101)
    for mass, erring, counts in [
        (1, abs(t - 0.5) < 0.1, False),
        (1, abs(t - 0.5) < 0.3, True),
        (1, t == 1, True),
        (t * (1 - t), t == 0.5, True),
    ]:
        run = made_up(discretised(), t, mass)
        errors, nodes = representative(run, 0.2 * erring[:, None] + 0 * run.table, 1 / 3)
        assert of_mass(run.discrete, errors) == 0.2 * counts
        assert erring[of_mass(run.discrete, nodes)] == counts


def test_round_off_is_reached_after_twelve_decades_of_decay():
    run = made_up(discretised(), np.arange(5.0), [0, 7, 7e-11, 7e-13, 0])
    assert of_mass(run.discrete, below_roundoff(run, run.scales)).tolist() == [
        False,
        False,
        False,
        True,
        True,
    ]


def test_richardson_recovers_an_error_of_second_order_in_time():
    discrete = discretised()
    run, other = (
        made_up(discrete, t := np.linspace(0, 1, n + 1), 1 + t + 5 * t / n**2) for n in (20, 33)
    )
    errors = richardson.in_time(run, run, other)
    np.testing.assert_allclose(of_mass(discrete, errors.columns), 5 * run.t / 400, atol=1e-12)


def test_an_oscillation_counts_even_if_both_solutions_share_it():
    discrete, t = discretised(), np.linspace(0, 1, 21)
    run = made_up(discrete, t, 1 + 0.01 * (-1) ** np.arange(21))
    finer = np.linspace(0, 1, 61)
    errors = richardson.in_time(
        run, run, made_up(discrete, finer, 1 + 0.01 * (-1) ** np.arange(61))
    )
    assert of_mass(discrete, errors.columns)[-1] == pytest.approx(0.01)


@pytest.mark.parametrize("order", [1, 1.5, 2])
def test_three_meshes_show_the_order_and_a_finer_one_is_within_a_factor_of_two(order):
    discrete, t = discretised(), np.linspace(0, 1, 5)
    finer, base, *coarser = (made_up(discrete, t, 1 + 1e-3 * h**order) for h in (0.5, 1, 2, 4))
    observed = of_mass(discrete, richardson.from_coarser(base, *coarser).columns)
    assumed = of_mass(discrete, richardson.from_finer(base, finer).columns)
    np.testing.assert_allclose(observed, 1e-3, rtol=1e-9)
    assert (assumed > 0.5e-3).all() and (assumed < 2e-3).all()


def test_small_runs_get_the_best_checks_and_large_ones_cheap_checks():
    small, large = (made_up(discretised(2, n), np.linspace(0, 1, 501), 1) for n in (8, 300))
    assert plans(small, always=False)[0][:2] == (Check(0, MORE), Check(1, 1))
    assert plans(large, always=True)[0][:2] == (Check(0, MORE), Check(1, 1))
    cheap = plans(large, always=False)
    assert cheap[0].time and cheap[0].space
    assert all(plan.space.halvings < 0 for plan in cheap if plan.space)


def test_no_check_has_too_few_steps_to_show_the_order():
    short = made_up(discretised(), np.linspace(0, 1, 11), 1)
    assert all(check.ratio >= 1 for plan in plans(short, True) for check in plan[:2] if check)
    steady = replace(short, table=short.table[:1])
    assert all(plan.time is None and plan.space for plan in plans(steady, False))


def test_dorfler_marking_takes_the_fewest_cells_and_breaks_no_tie():
    domain = unit_domain(1, 6)
    indicator = np.array([1, 50, 20, 20, 8, 1.0])[cell_numbers(domain.mesh)]
    marked = [np.flatnonzero(mark(domain, [Goal(indicator, theta)])) for theta in (0.4, 0.6, 0.95)]
    assert [cells.tolist() for cells in marked] == [[1], [1, 2, 3], [1, 2, 3, 4]]
    assert mark(domain, []).all()


def test_a_cell_with_most_of_the_error_is_divided_until_it_is_like_the_others():
    domain = unit_domain(1, 6)
    peaked = np.array([1, 1, 600, 1, 1, 1.0])[cell_numbers(domain.mesh)]
    # Each division leaves a quarter of the error, in two cells: 600, 150, 37.5, 9.4.
    assert mark(domain, [Goal(peaked, 1 - 15 / 605, 1 / 4)]).tolist() == [0, 0, 3, 0, 0, 0]
    assert mark(domain, [Goal(np.ones(6), 0.93, 1 / 4)]).tolist() == [2] * 6
    assert mark(domain, [Goal(np.zeros(6), 0.5, 1 / 4)]).tolist() == [1] * 6


def test_a_large_run_with_many_steps_is_checked_with_far_fewer():
    large = discretised(2, 300)
    for steps, ratio in ((500, FEWER), (1000, FEWEST)):
        time, space, _ = plans(made_up(large, np.linspace(0, 1, steps + 1), 1), always=False)[0]
        assert (time.ratio, space.halvings) == (ratio, -1)


@pytest.mark.parametrize(("dim", "width"), [(1, 1e-3), (1, 1e-7), (2, 1e-3), (2, 1e-4)])
def test_the_missed_fraction_of_a_thin_source_is_its_share_of_the_integral(dim, width):
    """The layer holds a quarter of the source, and no quadrature point."""

    def source(x):
        return 3 + ufl.conditional(abs(x[0] - 0.4321) < width / 2, 1 / width, 0)

    [datum] = find_unresolved(discretised(dim, source=source))
    assert (datum.key, datum.fraction) == ("source", pytest.approx(0.25, rel=0.1))
    [smooth] = find_unresolved(discretised(dim, source=lambda x: 3 + ufl.sin(3 * x[0])))
    assert smooth.fraction < 1e-6
