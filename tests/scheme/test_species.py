"""Several species, and the reactions among them."""

import pickle
from dataclasses import replace
from math import pi

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from fracfp import Reaction, Species
from fracfp.linear.balance import MassBalance
from reacting_references import nonlinear
from support import NEVER, ZERO_FLUX, assert_second_order, columns, inverted, unit_domain

CUBIC, LINE = replace(NEVER, degree=3), fracfp.interval(0, 1, 16)
RIPPLE = {"integrals": {"ripple": lambda u, x, t: 2 * ufl.cos(pi * x[0]) * u["A"]}}


def ripple(x):
    return 1 + ufl.cos(pi * x[0])


def reacting(species, *reactions, domain=LINE, alpha=0.6, **data):
    data = {"boundary": ZERO_FLUX} | data
    reactions = [Reaction(*pair) for pair in reactions]
    return fracfp.Problem(domain, alpha, species=species, reactions=reactions, **data)


def last(problem, grid, name, method=CUBIC, **output):
    return columns(problem, grid, method, **output)[name][-1]


@pytest.mark.parametrize(
    ("rate", "alpha"),
    [
        pytest.param(
            rate, alpha, marks=[] if (rate, alpha) in [(1, 0.9), (1e7, 0.3)] else pytest.mark.long
        )
        for rate in (1, 1e3, 1e7)
        for alpha in (0.3, 0.6, 0.9)
    ],
)
def test_an_exchange_is_of_second_order_at_any_rate(rate, alpha):
    """κ falls with the rate, since each return of a walker begins a new wait."""
    kA, kB = 0.2 * (1 + rate) ** (alpha - 1), 0.05 * (1 + rate) ** -0.4

    def transform(z):
        a = z + rate + kA * pi**2 * (z + rate) ** (1 - alpha)
        b = z + rate / 2 + kB * pi**2 * (z + rate / 2) ** 0.4
        return b / (a * b - rate**2 / 2)

    species = {"A": Species(alpha=alpha, kappa=kA, initial=ripple), "B": Species(kappa=kB)}
    problem, exact = reacting(species, ("A <-> B", [rate, rate / 2])), inverted(transform, 1)
    found = [last(problem, fracfp.Graded(1, n), "integral_ripple", **RIPPLE) for n in (32, 64, 128)]
    assert_second_order(found, exact)
    assert found[-1] == pytest.approx(exact, rel=6e-4)


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
@pytest.mark.long
def test_an_exchange_in_the_caputo_form_is_of_second_order(alpha):
    def transform(z):
        a, b = z**alpha + 2 + 0.2 * pi**2, z**alpha + 1
        return z ** (alpha - 1) * b / (a * b - 2)

    species = {"A": Species(kappa=0.2, initial=ripple), "B": Species(kappa=0)}
    problem = reacting(species, ("A <-> B", [2, 1]), alpha=alpha, form="caputo")
    found = [last(problem, fracfp.Graded(1, n), "integral_ripple", **RIPPLE) for n in (32, 64, 128)]
    assert_second_order(found, exact := inverted(transform, 1))
    assert found[-1] == pytest.approx(exact, rel=2e-4)


def test_the_masses_of_a_chain_are_batemans():
    species = {
        "A": Species(alpha=0.3, initial=ripple),
        "B": Species(kappa=0.1),
        "C": Species(kappa=0),
    }
    problem = reacting(species, ("A -> B", 2), ("B -> 0.5 C", 1))
    tables = [columns(problem, fracfp.Graded(1, n)) for n in (32, 64, 128)]
    A, B = np.exp(-2), 2 * (np.exp(-1) - np.exp(-2))
    for name, exact in {"A": A, "B": B, "C": (1 - A - B) / 2}.items():
        assert_second_order(found := [table[f"mass_{name}"][-1] for table in tables], exact)
        assert found[-1] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("form", ["fokker-planck", "caputo"])
@pytest.mark.long
def test_a_bimolecular_reaction_with_a_catalyst_is_of_second_order(form):
    """2A + E → B + E at the rate 3 / (1 + B), where the catalyst E keeps its wait."""

    def kinetics(u):
        speed_per_A = 3 / (1 + u[1]) * u[0] * u[2]
        return np.array([0, 1, 0])[:, None] * speed_per_A * u[0], np.array([2, 0, 0])[
            :, None
        ] * speed_per_A

    def start(x):
        return [1 + np.cos(pi * x), 0 * x, 1 - np.cos(pi * x) / 2]

    exact = nonlinear(np.array([0.2]), [0.6] * 3, [0.05] * 3, kinetics, start, 1, form == "caputo")
    species = {
        "A": Species(initial=ripple),
        "B": Species(),
        "E": Species(initial=lambda x: 1.5 - ripple(x) / 2),
    }
    rate = lambda x, t, u: 3 / (1 + u["B"])  # noqa: E731
    problem = reacting(species, ("2 A + E -> B + E", rate), kappa=0.05, form=form)
    tables = [
        columns(problem, fracfp.Graded(1, n), CUBIC, probes={"p": [0.2]}) for n in (50, 100, 200)
    ]
    for name, [value] in zip(species, exact, strict=True):
        assert_second_order(found := [table[f"probe_p_{name}"][-1] for table in tables])
        assert found[-1] == pytest.approx(value, rel=1e-4)


def front(domain, rate, **data):
    def half(sign):
        return lambda x: ufl.conditional(sign * (x[0] - 0.5) < 0, 1, 0)

    species = {
        "A": Species(initial=half(1), **data),
        "B": Species(alpha=0.9, kappa=0.01, initial=half(-1)),
        "C": Species(kappa=0),
    }
    return reacting(species, ("A + B -> C", rate), domain=domain, kappa=0.05)


@pytest.mark.long
def test_a_stiff_front_stays_right_and_positive_on_long_steps():
    problem = front(unit_domain(1, 200), 5e4)
    coarse, fine, finest = (columns(problem, fracfp.Graded(1, n)) for n in (32, 128, 512))
    assert coarse["mass_C"][-1] == pytest.approx(finest["mass_C"][-1], rel=5e-3)
    assert fine["mass_C"][-1] == pytest.approx(finest["mass_C"][-1], rel=2e-4)
    assert min(coarse["min_A"].min(), coarse["min_B"].min()) > -1e-2


@pytest.mark.parametrize(
    ("dim", "cells", "options"),
    [
        (1, 50, {}),
        pytest.param(2, 30, {"petsc": {"ksp_rtol": 1e-12}}, marks=pytest.mark.long),
        pytest.param(3, 5, {"drift": "fitted"}, marks=pytest.mark.long),
    ],
)
def test_what_the_reactions_conserve_holds_with_no_correction(dim, cells, options, monkeypatch):
    monkeypatch.setattr(MassBalance, "corrects", False)
    problem = front(unit_domain(dim, cells), 1e3, force=[0.1] * dim)
    problem = replace(problem, reactions=[*problem.reactions, Reaction("C <-> 2 A", [1e5, 1e4])])
    table = fracfp.solve(problem, fracfp.Graded(1, 30), replace(NEVER, **options)).observables
    assert np.ptp(table["mass_A"] + table["mass_B"] + 2 * table["mass_C"]) < 1e-10
    assert table["mass_B"][-1] < 0.9 * table["mass_B"][0]


@pytest.mark.long
def test_species_that_do_not_react_are_those_of_runs_of_their_own():
    own = {
        "A": {
            "alpha": 0.6,
            "force": [1.0],
            "source": 1.0,
            "boundary": {"xmin": fracfp.Absorbing()},
        },
        "B": {"alpha": [0.6, 1], "weights": [1, 1], "energy": lambda x: 3 * x[0], "decay": 0.5},
    }
    shared = {"initial": ripple, "boundary": ZERO_FLUX | {"xmax": fracfp.Reactive(1.0, bath=2.0)}}
    grid, method = fracfp.Graded(1, 30, grading=3), replace(NEVER, start="linear")
    problem = reacting({name: Species(**data) for name, data in own.items()}, **shared)
    together = columns(problem, grid, method, fluxes=["xmin", "xmax"])
    assert "flux_xmin_A" in together and "flux_xmin_B" not in together
    for name, data in own.items():
        walls = {"boundary": shared["boundary"] | data.get("boundary", {})}
        alone = columns(
            fracfp.Problem(LINE, **shared | data | walls), grid, method, fluxes=["xmax"]
        )
        for column in list(alone)[1:]:
            np.testing.assert_allclose(together[f"{column}_{name}"], alone[column], 1e-7, 1e-8)


@pytest.mark.long
def test_kappa_may_depend_on_another_species():
    """B stays as it is, so A sees the κ that is written out."""
    kappa = lambda x, t, u: 0.1 + u["B"] ** 2  # noqa: E731
    species = {
        "A": Species(kappa=kappa, initial=ripple),
        "B": Species(kappa=0, initial=lambda x: x[0]),
    }
    alone = fracfp.Problem(
        LINE, 0.6, kappa=lambda x: 0.1 + x[0] ** 2, initial=ripple, boundary=ZERO_FLUX
    )
    grid = fracfp.Graded(1, 20)
    assert last(reacting(species), grid, "mean_x_A") == pytest.approx(
        last(alone, grid, "mean_x"), 1e-8
    )


def test_the_caputo_form_warns_that_different_exponents_lose_the_mass(caplog):
    species = {"A": Species(initial=1.0), "B": Species(alpha=0.9)}
    table = columns(reacting(species, ("A -> B", 1), form="caputo"), fracfp.Graded(5, 64))
    assert table["mass_A"][-1] + table["mass_B"][-1] == pytest.approx(1.56, abs=0.005)
    assert "the Caputo form does not conserve mass in reactions.1" in caplog.text


def test_results_map_each_name_to_its_function():
    problem = reacting({"A": Species(initial=1.0), "B": Species()}, ("A -> B", 1))
    output = fracfp.Output(
        exact={"A": lambda x, t: ufl.exp(-t)}, integrals={"twice": lambda u, x, t: 2 * u}
    )
    result = fracfp.solve(problem, fracfp.Graded(1, 32), output=output)
    assert result.observables["integral_twice_B"] == pytest.approx(2 * result.observables["mass_B"])
    assert result.observables["error_l2_A"][-1] == pytest.approx(
        result.stats["errors"]["u_A"]["time"], 0.05
    )
    assert isinstance(result.u["B"], fem.Function)
    [state] = fracfp.march(problem, fracfp.Graded(1, 32), times=[1])
    for other in (state, pickle.loads(pickle.dumps(result))):
        assert other.u["B"].x.array == pytest.approx(1 - np.exp(-1), rel=2e-3)


@pytest.mark.long
def test_both_tolerances_are_met():
    problem = front(unit_domain(1, 8), 30)
    grid, method = fracfp.Adaptive(0.3, 1e-3), fracfp.Method(mesh_tolerance=1e-2)
    result = fracfp.solve(problem, grid, method)
    exact = columns(front(unit_domain(1, 1000), 30), fracfp.Graded(0.3, 200))
    for name in ("mass_C", "var_x_C", "mean_x_B"):
        assert result.observables[name][-1] == pytest.approx(exact[name][-1], rel=1.1e-2)
    assert not result.stats["warnings"] and 27 < result.stats["unknowns"] < 1000


@pytest.mark.parametrize("form", ["fokker-planck", "caputo"])
@pytest.mark.parametrize(
    ("starts", "reactions", "ends"),
    [
        ([ripple, 0], [("A <-> B", [3e3, 1e3])], [0.25, 0.75]),
        ([ripple, 0.4], [("A + B -> 0", 5)], [0.6, 0]),
        ([ripple, 0], [("A <-> B", [1e4, 1e4]), ("B -> 0", 1e-4), ("0 -> A", 2e-4)], [2, 2]),
        ([1e-6, 0], [("A -> 2 A", 1), ("2 A -> A", 0.5)], [2, 0]),
    ],
)
@pytest.mark.long
def test_the_steady_state_is_the_one_that_u_tends_to(starts, reactions, ends, form):
    species = {name: Species(initial=u) for name, u in zip("AB", starts, strict=True)}
    result = fracfp.steady(reacting(species, *reactions, form=form), NEVER)
    for name, end in zip("AB", ends, strict=True):
        assert result.u[name].x.array == pytest.approx(end, abs=2e-5)
    assert not result.stats["warnings"]


@pytest.mark.long
def test_a_steady_state_that_depends_on_the_path_knows_its_error():
    """An epidemic spares the fraction s of A for which log s = 2 (s − 1)."""
    species = {"A": Species(initial=1.0), "B": Species(initial=1e-9)}
    result = fracfp.steady(reacting(species, ("A + B -> 2 B", 1), ("B -> 0", 0.5), alpha=1))
    error = abs(result.observables["mass_A"][0] - 0.2031879)
    assert error < 3 * result.stats["errors"]["mass_A"]["time"] < 3e-3
    assert result.observables["mass_B"][0] == 0 and not result.stats["warnings"]


@pytest.mark.parametrize("reaction", [("A -> B", 1), ("A + B -> 0", 3), ("A <-> B", [100, 100])])
@pytest.mark.long
def test_a_slow_tail_settles(reaction):
    species = {name: Species(initial=u) for name, u in {"A": ripple, "B": 0.5, "C": ripple}.items()}
    found = fracfp.steady(reacting(species, reaction, alpha=0.2), NEVER).u
    ends = {"A -> B": (0, 1.5), "A + B -> 0": (0.5, 0), "A <-> B": (0.75, 0.75)}[reaction[0]]
    for name, end in zip("ABC", (*ends, 1), strict=True):
        assert found[name].x.array == pytest.approx(end, abs=1e-5)


def test_very_long_steps_leave_a_steady_state_as_it_is():
    line = {
        "initial": lambda x: 1 + x[0],
        "boundary": {"default": fracfp.Value(lambda x: 1 + x[0])},
    }
    problem = reacting({"A": Species()}, domain=unit_domain(1, 1000), alpha=1, **line)
    result = fracfp.solve(problem, fracfp.Graded(1e9, 8), NEVER)
    assert result.observables["mass_A"] == pytest.approx(1.5, abs=1e-10)


def test_a_step_is_halved_if_species_promote_each_other_too_fast():
    problem = reacting(
        {name: Species(initial=1.0) for name in "AB"}, ("A -> A + B", 10), ("B -> A + B", 10)
    )
    result = fracfp.solve(problem, fracfp.Nodes([0, 0.5, 1]), NEVER)
    assert result.stats["halved_steps"] and (np.diff(result.observables["mass_A"]) > 0).all()


def test_a_steady_gradient_under_deaths_has_the_diffusivity_that_they_give():
    """It is κ r^(1−α), so u = cosh((1 − x) / l) / cosh(1 / l) with l² = κ r^−α."""
    walls = ZERO_FLUX | {"xmin": fracfp.Value(1.0)}
    problem = reacting({"A": Species()}, ("A -> 0", 4), boundary=walls)
    result = fracfp.steady(problem, CUBIC, output=fracfp.Output(fluxes=["xmin"]))
    mass = np.tanh(4**0.3) / 4**0.3
    assert result.observables["mass_A"] == pytest.approx(mass, rel=1e-6)
    assert result.observables["flux_xmin_A"] == pytest.approx(-4 * mass, rel=1e-6)


@pytest.mark.long
def test_a_steady_state_that_does_not_exist_or_may_be_unstable():
    species = {"A": Species(initial=1.0), "B": Species(initial=2.9)}
    with pytest.raises(fracfp.InputError, match="has not settled"):
        fracfp.steady(reacting(species, ("0 -> A", 1)), NEVER)
    brusselator = [("0 <-> A", [1, 1]), ("A -> B", 2.2), ("2 A + B -> 3 A", 1)]
    try:
        [warning] = fracfp.steady(reacting(species, *brusselator), NEVER).stats["warnings"]
    except fracfp.InputError as error:
        warning = str(error)
    assert "oscillat" in warning
