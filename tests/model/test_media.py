"""Regions by formula, the capacity, and membranes."""

import re
from dataclasses import replace
from math import pi

import mpmath
import numpy as np
import pytest
import ufl

import fracfp
from fracfp import Membrane, Reaction, Species
from fracfp.linear.balance import MassBalance
from support import (
    NEVER,
    ROOT,
    ZERO_FLUX,
    assert_same_results,
    assert_second_order,
    columns,
    command,
    inverted,
    launch,
    rates,
    run_case,
    unit_domain,
)

CUBIC, LINE = replace(NEVER, degree=3), fracfp.interval(0, 1, 16)
LEFT = {"left": lambda x: x[0] < 0.5}
CASE = """
regions = { core = "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25" }
mesh = { shape = "rectangle", cells = [12, 12] }
equation = { alpha = 0.6, kappa = 0.2, initial = "1 + x", capacity = { core = 0.4, default = 1 } }
time = { end = 1, steps = 30 }
solver = { estimate = "never" }
output = { masses = ["core"], fluxes = ["skin"], frames = 2 }

[boundary]
skin = { membrane = "1 + x * t", between = ["core", "default"] }
xmin = "absorbing"
default = "zero-flux"
"""


@pytest.fixture
def case(case):
    case.write_text(CASE)
    return case


def halves(domain, alpha, permeability=None, **data):
    """u is 1 on the left and 0 on the right."""
    walls = {"skin": Membrane(permeability, between=["left", "default"])} if permeability else {}
    data = {"initial": {"left": 1.0, "default": 0.0}, "regions": LEFT} | data
    return fracfp.Problem(domain, alpha, boundary=walls | ZERO_FLUX, **data)


def crossed(alpha, permeability, kappas=(1, 1), capacities=(1, 1)):
    """The transform of the flux from the left half, through three resistances in series."""

    def transform(z):
        roots = [mpmath.sqrt(c * z**alpha / k) for c, k in zip(capacities, kappas, strict=True)]
        layers = (1 / (k * r * mpmath.tanh(r / 2)) for k, r in zip(kappas, roots, strict=True))
        return z**-alpha / (sum(layers) + 1 / permeability)

    return transform


@pytest.mark.parametrize("alpha", [0.3, pytest.param(0.6, marks=pytest.mark.long), 0.9])
def test_a_membrane_between_two_media_is_of_second_order(alpha):
    media = {"kappa": {"left": 1.0, "default": 0.3}, "capacity": {"left": 0.5, "default": 2.0}}
    problem, flux = halves(LINE, alpha, 2.0, **media), crossed(alpha, 2, (1, 0.3), (0.5, 2))
    output = {"masses": ["left"], "fluxes": ["skin"]}
    tables = [columns(problem, fracfp.Graded(0.5, n), CUBIC, **output) for n in (64, 128, 256)]
    exact = inverted(lambda z: flux(z) / z, 0.5)
    assert_second_order([table["crossed_skin"][-1] for table in tables], exact)
    assert tables[-1]["mass_left"][-1] == pytest.approx(0.25 - exact, rel=1e-4)
    assert tables[-1]["flux_skin"][-1] == pytest.approx(inverted(flux, 0.5), rel=2e-3)


@pytest.mark.parametrize(
    ("dim", "cell_type", "degree", "cells"),
    [
        (2, None, 1, (8, 16, 32)),
        (2, "quadrilateral", 3, (4,)),
        (3, None, 2, (4,)),
        (3, "hexahedron", 1, (4, 8, 16)),
    ],
)
@pytest.mark.long
def test_a_flat_membrane_in_two_and_three_dimensions(dim, cell_type, degree, cells, monkeypatch):
    monkeypatch.setattr(MassBalance, "corrects", False)
    method, errors = replace(NEVER, degree=degree, petsc={"ksp_rtol": 1e-13}), []
    exact = columns(halves(LINE, 0.6, 2.0), fracfp.Graded(0.05, 24), CUBIC, masses=["left"])
    for n in cells:
        problem = halves(unit_domain(dim, n, cell_type), 0.6, 2.0)
        table = columns(problem, fracfp.Graded(0.05, 24), method, masses=["left"])
        assert np.ptp(table["mass"]) < 1e-11
        errors.append(abs(table["mass_left"][-1] / exact["mass_left"][-1] - 1))
    assert errors[-1] < 1e-3 and (abs(rates(errors) - 2) < 0.2).all()


@pytest.mark.parametrize("form", ["fokker-planck", "caputo"])
@pytest.mark.parametrize("permeability", [lambda x, t: 1 + t, lambda x, t: 1 + ufl.sin(t * x[0])])
@pytest.mark.long
def test_a_permeability_that_varies_acts_as_a_reactive_wall_does(form, permeability):
    """u is odd about the membrane, so the jump there is twice the value on the left."""
    problem = halves(LINE, 0.6, permeability, form=form, initial={"left": 1.0, "default": -1.0})
    walls = ZERO_FLUX | {"xmax": fracfp.Reactive(lambda x, t: 2 * permeability(x, t))}
    half = fracfp.Problem(fracfp.interval(0, 0.5, 8), 0.6, initial=1.0, boundary=walls, form=form)
    grid, method = fracfp.Graded(1, 30), replace(CUBIC, start="constant")
    both, one = (
        columns(p, grid, method, fluxes=[n]) for p, n in ((problem, "skin"), (half, "xmax"))
    )
    np.testing.assert_allclose(both["crossed_skin"], one["outflow_xmax"], 1e-7)


@pytest.mark.long
def test_the_staircase_around_a_disc_counts_with_the_area_of_the_circle():
    def run(domain, inside, **data):
        walls = ZERO_FLUX | {"skin": Membrane(0.05, between=["disc", "default"])}
        start = {"disc": 1.0, "default": 0.0}
        problem = fracfp.Problem(
            domain, 0.7, initial=start, regions={"disc": inside}, boundary=walls, **data
        )
        return columns(problem, fracfp.Graded(0.3, 16), fluxes=["skin"])["crossed_skin"][-1]

    exact = run(fracfp.interval(0, 1.1, 110), lambda x: x[0] < 0.5, symmetry="axial")
    for cell_type in ("triangle", "quadrilateral"):
        square = fracfp.rectangle([-1, -1], [1, 1], [61, 61], cell_type=cell_type)
        assert run(square, lambda x: np.hypot(x[0], x[1]) < 0.5) == pytest.approx(exact, rel=0.015)


@pytest.mark.long
def test_each_species_has_its_own_permeability():
    own = {"skin": Membrane(0.5, between=["left", "default"])}
    species = {"A": Species(), "B": Species(boundary=own), "C": Species(kappa=0)}
    problem = halves(LINE, 0.6, 2.0, species=species)
    table = columns(problem, fracfp.Graded(0.5, 100), CUBIC, masses=["left"])
    for name, p in {"A": 2, "B": 0.5, "C": 1e-30}.items():
        exact = 0.5 - inverted(lambda z, p=p: crossed(0.6, p)(z) / z, 0.5)
        assert table[f"mass_left_{name}"][-1] == pytest.approx(exact, rel=1e-4)
    table = columns(
        halves(LINE, 0.6, species=species), fracfp.Graded(0.5, 100), CUBIC, masses=["left"]
    )
    exact = 0.5 - inverted(lambda z: crossed(0.6, 1e30)(z) / z, 0.5)
    assert table["mass_left_A"][-1] == pytest.approx(exact, rel=1e-4)  # which meets no membrane


@pytest.mark.long
def test_the_steady_current_around_a_ring_with_a_membrane():
    """With J = F u − u′ and J = p (u(1) − u(0)), u − J/F grows like e^(Fx) from the membrane on."""
    walls = {
        "xmin": fracfp.Periodic("xmax"),
        "skin": Membrane(3.0, where=lambda x: abs(x[0] - 0.5) < 1e-9),
    }
    problem = fracfp.Problem(LINE, 1, force=[2.0], initial=1.0, boundary=walls)
    result = fracfp.steady(problem, CUBIC, output=fracfp.Output(fluxes=["skin"]))
    assert result.observables["flux_skin"] == pytest.approx(1 / (1 / 2 + 1 / 6), rel=1e-6)


@pytest.mark.parametrize("form", ["fokker-planck", "caputo"])
@pytest.mark.long
def test_a_uniform_capacity_divides_all_but_the_decay(form):
    data = {"kappa": 0.6, "force": [0.3], "source": 0.9, "sink": 0.3}
    shared = {"decay": 0.5, "initial": lambda x: 1 + x[0], "boundary": ZERO_FLUX, "form": form}
    scaled = {key: np.divide(value, 3).tolist() for key, value in data.items()}
    problems = (
        fracfp.Problem(LINE, 0.6, **own, **shared) for own in (data | {"capacity": 3}, scaled)
    )
    porous, plain = (columns(p, fracfp.Graded(1, 20), probes={"p": [0.2]}) for p in problems)
    for name, factor in {"mass": 3, "removed": 3, "source": 3, "probe_p": 1, "var_x": 1}.items():
        np.testing.assert_allclose(porous[name], factor * plain[name], 1e-9, err_msg=name)


def test_masses_and_moments_refer_to_the_capacity_times_u():
    problem = fracfp.Problem(
        LINE,
        0.8,
        capacity=lambda x: 0.3 * (1 + 2 * x[0]),
        initial=fracfp.PointMass([0.3]),
        boundary=ZERO_FLUX,
    )
    start = columns(problem, fracfp.Graded(1, 2), CUBIC)
    assert (start["mass"][0], start["mean_x"][0]) == pytest.approx((1, 0.3))
    end = fracfp.steady(problem, NEVER, output=fracfp.Output(probes={"p": [0.9]})).observables
    assert (end["probe_p"][0], end["mean_x"][0]) == pytest.approx((1 / 0.6, 7 / 12))


@pytest.mark.long
def test_walkers_that_exchange_with_immobile_water_die_at_the_loss_over_their_mass():
    def transform(z):
        own = 0.4 * z + 2 + 0.2 * pi**2 * (z + 2 / 0.4) ** 0.4
        return 0.4 / (own - 4 / (0.6 * z + 2))

    species = {
        "A": Species(capacity=0.4, kappa=0.2, initial=lambda x: 1 + ufl.cos(pi * x[0])),
        "B": Species(capacity=0.6, kappa=0),
    }
    problem = fracfp.Problem(
        LINE, 0.6, species=species, reactions=[Reaction("A <-> B", [2, 2])], boundary=ZERO_FLUX
    )
    ripple = {"a": lambda u, x, t: 2 * ufl.cos(pi * x[0]) * u["A"]}
    tables = [
        columns(problem, fracfp.Graded(1, n), CUBIC, integrals=ripple) for n in (64, 128, 256)
    ]
    assert_second_order([table["integral_a"][-1] for table in tables], inverted(transform, 1))


@pytest.mark.long
def test_the_two_region_fit_of_the_tritium_curve():
    fitted = fracfp.fit(ROOT / "demos/two-region.toml").parameters
    for name, (value, error) in {
        "D": (0.01402, 0.0035),
        "beta": (0.822, 0.029),
        "omega": (0.87, 0.25),
    }.items():
        assert fitted[name]["value"] == pytest.approx(value, abs=0.1 * error)
        assert fitted[name]["error"] == pytest.approx(error, rel=0.1)


def test_the_fields_show_both_sides_of_a_membrane(case):
    stored = run_case(case)
    table = stored.observables
    assert len(stored.points) == 13**2 + 24 and "outflow_skin" not in table
    assert table["mass_core"] + table["crossed_skin"] == pytest.approx(0.4 * 0.25 * 1.5)


@pytest.mark.parametrize(
    "settings",
    [
        ["mesh.cells=[56,56]", "boundary.ymin={periodic='ymax'}", "solver.estimate=always"],
        ["mesh.shape=box", "mesh.cells=[4,4,4]", "mesh.degree=2", "boundary.skin.where=x<0.6"],
        ["mesh.shape=interval", "mesh.cells=[8]", "regions.core=x<0.37", "mesh.tolerance=1e-2"],
    ],
)
@pytest.mark.long
def test_ranks_agree(case, settings):
    done = launch("run", case, "--out", "three", "--set", *settings, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same_results(run_case(case, *settings), fracfp.load("three"), 1e-6)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("regions.core=x>2", "regions.core .* holds at the midpoint of no cell"),
        ("regions.default=x>0.5", "regions.default .* is taken"),
        ("boundary.skin.between=['core','cor']", r"boundary.skin.between .* no such region"),
        ("boundary.skin.between='core'", "must be two regions"),
        (
            "boundary.skin.where=x>0.9",
            "boundary.skin: is a membrane with no facets: core and default do not",
        ),
        ("boundary.xmax={membrane=1}", "boundary.xmax: is a membrane with no facets"),
        ("boundary.skin.membrane=-1", "boundary.skin.membrane = -1: must not be negative"),
        (
            "boundary.skin={membrane=1,where='x==0.25 and y<0.5 or y==0.75'}",
            "give it `between`",
        ),
        ("regions.core=x-0.5", "regions.core .* must be true or false"),
        ("regions.core=sqrt(x-0.5)", "regions.core .* must be true or false"),
        ("boundary.skin={membrane=1,where='x==0.5 and 0.49<y<0.6'}", "all lie on its rim"),
        ("boundary.cut={value=1,where='x==0.25'}", "overlaps"),
        ("output.probes={p=[0.25,0.5]}", "probes.p .* lies on a membrane"),
        ("output.masses=['shell']", "no such region"),
        ("equation.capacity=x", "capacity .* must be greater than 0"),
        ("equation.capacity=1+t", "capacity .* must not depend on t"),
        ("equation.alpha={core=1.2,default=0.5}", r"alpha.core = 1.2: must satisfy 0 < alpha"),
        ("equation.alpha=0.5+x*y", r"alpha .* but is 1.5 in the cell at \(0.9"),
        ("equation.alpha={core='x-0.3',default=1}", r"alpha.core .* is -0.05 in the cell at"),
        ("equation.alpha=0.5+t/9", "alpha .* may depend on x, but not on t"),
        ("equation.alpha={core=0.5}", "alpha: leaves cells uncovered"),
        ("equation.alpha={cor=0.5,default=1}", "alpha.cor .* no such region"),
        ("equation.alpha={core=[0.3,0.5],default=1}", "one for each exponent of alpha.core, so 2"),
        ("equation.alpha=['0.3+x/9',0.5]", "is a mixture, which takes only numbers"),
        ("equation.tempering={core=-1}", "tempering.core = -1: is a rate"),
    ],
)
def test_a_fault_is_named(case, capsys, setting, message):
    assert command("check", case, "--set", setting) == 2
    assert re.search(message, capsys.readouterr().err)


def test_a_closed_membrane_may_be_given_by_where_on_triangles():
    def mass(membrane):
        walls, core = ZERO_FLUX | {"skin": membrane}, "max(abs(x - 0.5), abs(y - 0.5)) < 0.25"
        problem = fracfp.Problem(
            unit_domain(2, 8), 0.6, initial=core, regions={"core": core}, boundary=walls
        )
        return columns(problem, fracfp.Graded(1, 8), NEVER, masses=["core"])["mass_core"]

    outline = "abs(max(abs(x - 0.5), abs(y - 0.5)) - 0.25) < 1e-9"
    np.testing.assert_allclose(
        mass(Membrane(0.1, where=outline)), mass(Membrane(0.1, between=["core", "default"]))
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_a_membrane_on_a_periodic_wall_is_refused(dim):
    def solve(**place):
        walls = ZERO_FLUX | {"xmin": fracfp.Periodic("xmax"), "skin": Membrane(1, **place)}
        problem = fracfp.Problem(unit_domain(dim, 8), 0.5, initial=1, regions=LEFT, boundary=walls)
        return fracfp.solve(problem, fracfp.Graded(1, 2), NEVER)

    for place in ({"between": ["left", "default"]}, {"where": "x == 0.5 or x == 1"}):
        with pytest.raises(fracfp.InputError, match="lies on the periodic wall"):
            solve(**place)
    result = solve(between=["left", "default"], where="x == 0.5")
    assert result.observables["mass"][-1] == pytest.approx(1)


def test_the_little_that_crosses_a_tight_membrane_is_warned_of_and_refined_for():
    """At first the far side takes all that crosses, and the near side hardly feels the loss."""
    walls = ZERO_FLUX | {"skin": Membrane(1e-3, between=["left", "default"])}
    problem = fracfp.Problem(LINE, 1, kappa=0.02, initial="x < 0.25", regions=LEFT, boundary=walls)
    k = 2 * pi * np.arange(1, 400)
    modes = 4 * np.sin(k / 4) / k * np.cos(k / 2) * -np.expm1(-0.004 * k**2) / (0.02 * k**2)
    exact, output = 1e-3 * (0.5 * 0.2 + modes.sum()), fracfp.Output(fluxes=["skin"])
    coarse = fracfp.solve(problem, fracfp.Graded(0.2, 64), output=output)
    assert any("crossed_skin" in text for text in coarse.stats["warnings"])
    method = fracfp.Method(mesh_tolerance=3e-3)
    fine = fracfp.solve(problem, fracfp.Graded(0.2, 400), method, output=output)
    assert fine.observables["crossed_skin"][-1] == pytest.approx(exact, rel=5e-3)


def test_a_resumed_run_keeps_the_sides_of_its_membrane(case, capsys):
    assert command("run", case, "--out", "out") == 0
    swapped = "boundary.skin.between=['default','core']"
    assert command("run", case, "--out", "out", "--resume", "--set", "time.end=2", swapped) == 2
    assert "has changed since the checkpoint" in capsys.readouterr().err


@pytest.mark.parametrize("permeability", [1e6, 1e9])
def test_what_crosses_a_very_permeable_membrane_is_what_its_side_loses(permeability):
    walls = ZERO_FLUX | {"skin": Membrane(permeability, between=["left", "default"])}
    alpha = {"left": 0.4, "default": 0.9}
    problem = fracfp.Problem(LINE, alpha, initial="x < 0.5", regions=LEFT, boundary=walls)
    table = columns(problem, fracfp.Graded(1, 64), NEVER, masses=["left"], fluxes=["skin"])
    np.testing.assert_allclose(table["crossed_skin"], 0.5 - table["mass_left"], atol=1e-5)
