"""Waiting times that vary in space, and the other data across which u jumps.

The references invert each layer's Laplace transform, or are those of two independent codes.
"""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
import ufl
from PIL import Image

import fracfp
from fracfp import Membrane, Species
from fracfp.linear.balance import MassBalance
from support import (
    NEVER,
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
    waits,
)

CUBIC, LEFT = replace(NEVER, degree=3), {"left": lambda x: x[0] < 0.5}
HALVES = {"alpha": {"left": 0.4, "default": 0.8}, "kappa": {"left": 1.0, "default": 0.3}}
SKIN = {"skin": Membrane(2.0, between=["left", "default"])}
OUTPUT = {"masses": ["left"], "integrals": {"x": lambda u, x, t: u * x[0]}}
CASE = """
regions = { core = "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25" }
mesh = { shape = "rectangle", cells = [8, 8] }
equation = { alpha = { core = 0.4, default = 0.8 }, kappa = 0.3, initial = "1 + x" }
boundary = { xmin = { reactive = 1, bath = "1 + t" }, default = "zero-flux" }
time = { end = 1, steps = 40 }
solver = { estimate = "never" }
output = { masses = ["core"], frames = 2, probes = { edge = [0.25, 0.4] } }
"""


@pytest.fixture
def case(case):
    case.write_text(CASE)
    return case


def on_line(cells, **data):
    data = {"initial": 1.0, "regions": LEFT, "boundary": ZERO_FLUX} | data
    return fracfp.Problem(fracfp.interval(0, 1, cells), **data)


def left_mass(t, laws, kappas=(1, 1), deaths=(0, 0), levels=(0, 0), start=(1, 1), caputo=False):
    """In each half, κ w″ = Φ w − u⁰, where w is the transform of Du; or of u, times Φ / z."""

    def transform(z):
        phis = [law(z + k) for law, k in zip(laws, deaths, strict=True)]
        rest = [u / (z if caputo else phi) for u, phi in zip(start, phis, strict=True)]
        roots = [mpmath.sqrt(phi / kappa) for phi, kappa in zip(phis, kappas, strict=True)]
        walls = [k * r * mpmath.tanh(r / 2) for k, r in zip(kappas, roots, strict=True)]
        pull = [mpmath.exp(E) for E in levels]
        flux = (rest[0] * pull[0] - rest[1] * pull[1]) / (pull[0] / walls[0] + pull[1] / walls[1])
        return (
            start[0] / 2 / z - flux / phis[0] if caputo else (start[0] / 2 - flux) / (z + deaths[0])
        )

    return inverted(transform, t)


@pytest.mark.parametrize(
    ("data", "column", "exact"),
    [
        (HALVES, "mass_left", 0.47094927),
        (HALVES | {"boundary": ZERO_FLUX | SKIN}, "mass_left", 0.46704086),
        ({"alpha": lambda x: 0.4 + 0.5 * x[0]}, "integral_x", 0.51041179),
    ],
)
@pytest.mark.parametrize("refined", ["steps", pytest.param("cells", marks=pytest.mark.long)])
def test_the_references_are_met_at_second_order(data, column, exact, refined, monkeypatch):
    monkeypatch.setattr(MassBalance, "corrects", False)
    runs = [(32, n, CUBIC) for n in (32, 64, 128)]
    runs = runs if refined == "steps" else [(n, 200, NEVER) for n in (16, 32, 64)]
    tables = [columns(on_line(n, **data), fracfp.Graded(0.5, m), k, **OUTPUT) for n, m, k in runs]
    found = [table[column][-1] for table in tables]
    assert_second_order(found, exact if refined == "steps" else None)
    assert found[-1] == pytest.approx(exact, abs=2e-5)
    assert max(np.ptp(table["mass"]) for table in tables) < 1e-11


MIXED = {
    "alpha": {"left": [0.3, 0.9], "default": 0.6},
    "weights": {"left": [1, 2], "default": 0.5},
    "tempering": {"default": 3, "left": 0},
}
LAWS = waits([0.3, 0.9], [1, 2]), waits(0.6, [0.5], 3)
STEP = {"initial": {"left": 1.0, "default": 0.0}, "form": "caputo"}
TWO, ONE = (waits(0.4), waits(0.8)), (waits(0.6), waits(0.6))
MODELS = {
    "mixtures": (MIXED, {"laws": LAWS}),
    "mixtures as a species": (MIXED | {"species": {"A": Species()}}, {"laws": LAWS}),
    "one decay": (HALVES | {"decay": 0.3}, {"laws": TWO, "kappas": (1, 0.3), "deaths": (0.3, 0.3)}),
    "a decay by region": (
        {"alpha": 0.6, "decay": {"left": 5.0, "default": 0.5}},
        {"laws": ONE, "deaths": (5, 0.5)},
    ),
    "an energy": (
        {"alpha": 0.6, "energy": {"left": 0.0, "default": 2.0}},
        {"laws": ONE, "levels": (0, 2)},
    ),
    "all at once": (
        HALVES
        | {"energy": lambda x: ufl.conditional(x[0] < 0.5, 1, 0)}
        | {"decay": lambda x: ufl.conditional(x[0] < 0.5, 3, 1)},
        {"laws": TWO, "kappas": (1, 0.3), "deaths": (3, 1), "levels": (1, 0)},
    ),
    "caputo": (HALVES | STEP, {"laws": TWO, "kappas": (1, 0.3), "start": (1, 0), "caputo": True}),
    "caputo mixtures": (MIXED | STEP, {"laws": LAWS, "start": (1, 0), "caputo": True}),
}


@pytest.mark.parametrize(
    "name", [n if n == "all at once" else pytest.param(n, marks=pytest.mark.long) for n in MODELS]
)
def test_two_layers_are_of_second_order_in_time(name):
    data, layers = MODELS[name]
    output, column = fracfp.Output(masses=["left"]), "mass_left" + "_A" * ("species" in data)
    grids = (fracfp.Graded(0.5, n) for n in (80, 160, 320))
    found = [fracfp.solve(on_line(32, **data), g, CUBIC, output=output) for g in grids]
    found, exact = [result.observables[column][-1] for result in found], left_mass(0.5, **layers)
    assert_second_order(found, exact)
    assert found[-1] == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize(("name", "degree"), [("a decay by region", 1), ("an energy", 2)])
@pytest.mark.long
def test_a_jump_keeps_the_order_in_space(name, degree):
    grid, method = fracfp.Graded(0.1, 40), replace(NEVER, degree=degree, start="constant")
    problems = (on_line(n, **MODELS[name][0]) for n in (16, 32, 64, 128))
    found = [columns(p, grid, method, masses=["left"])["mass_left"][-1] for p in problems]
    orders = rates(abs(np.diff(found)))
    assert (abs(orders - degree - 1) < 0.3).all(), orders


@pytest.mark.parametrize(("dim", "cell_type"), [(2, "quadrilateral"), (3, None)])
@pytest.mark.long
def test_layers_in_two_and_three_dimensions(dim, cell_type, monkeypatch):
    monkeypatch.setattr(MassBalance, "corrects", False)
    grid, method = fracfp.Graded(0.5, 24), replace(NEVER, petsc={"ksp_rtol": 1e-13})
    exact = columns(on_line(32, **HALVES), grid, CUBIC, masses=["left"])["mass_left"][-1]
    errors = []
    for n in (4, 8, 16):
        problem = replace(on_line(2, **HALVES), domain=unit_domain(dim, n, cell_type))
        table = columns(problem, grid, method, masses=["left"])
        assert np.ptp(table["mass"]) < 1e-10
        errors.append(abs(table["mass_left"][-1] - exact))
    assert errors[-1] < 2e-4 and (abs(rates(errors) - 2) < 0.25).all(), errors


@pytest.mark.long
def test_an_inclusion_is_of_second_order():
    def core_mass(n, steps):
        core = {"core": lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.25}
        alpha = {"core": 0.4, "default": 0.8}
        data = {"initial": 1.0, "regions": core, "boundary": ZERO_FLUX}
        problem = fracfp.Problem(unit_domain(2, n), alpha, **data)
        return columns(problem, fracfp.Graded(0.01, steps), masses=["core"])["mass_core"][-1]

    assert_second_order([core_mass(n, 32) for n in (16, 32, 64)])
    assert_second_order([core_mass(4, steps) for steps in (40, 80, 160)])


@pytest.mark.long
def test_the_caputo_form_with_a_smooth_alpha_meets_a_manufactured_solution():
    def alpha(x):
        return 0.3 + 0.6 * x[0]

    def source(x, t):
        from scipy.special import gamma

        return (2 * t ** (2 - alpha(x)) / gamma(3 - alpha(x)) + 4 * (1 + t**2)) * np.cos(2 * x[0])

    def exact(x, t):
        return (1 + t**2) * ufl.cos(2 * x[0])

    walls, errors = ZERO_FLUX | {"xmax": fracfp.Value(exact)}, []
    data = {"form": "caputo", "source": source, "initial": lambda x: exact(x, 0), "boundary": walls}
    for n in (8, 16, 32):
        problem, output = on_line(4 * n, alpha=alpha, **data), fracfp.Output(exact=exact)
        result = fracfp.solve(problem, fracfp.Graded(1, n, 2), NEVER, output=output)
        errors.append(result.observables["error_l2"][-1])
    assert errors[-1] < 5e-4 and (abs(rates(errors) - 2) < 0.25).all(), errors


@pytest.mark.long
def test_the_flows_of_the_caputo_form_take_the_alpha_of_their_place():
    """The left half then balances on its own."""
    walls = ZERO_FLUX | SKIN | {"xmin": fracfp.Reactive(1.0)}
    data = HALVES | STEP | {"boundary": walls, "sink": {"left": 2.0, "default": 0.0}}
    problem = on_line(16, **data, source={"left": 3.0, "default": 0.0})
    output = fracfp.Output(masses=["left"], fluxes=["skin"])
    table = fracfp.solve(problem, fracfp.Graded(1, 20), NEVER, output=output).observables
    gone = table["outflow_xmin"] + table["crossed_skin"] + table["removed"] - table["source"]
    np.testing.assert_allclose(table["mass_left"] + gone, 0.5, 1e-9)
    np.testing.assert_allclose(table["source"], 1.5 * table["t"] ** 0.4 / 0.8872638175, 1e-7)


def test_the_caputo_form_warns_that_it_loses_mass():
    result = fracfp.solve(on_line(8, **HALVES, **STEP), fracfp.Graded(1, 4), NEVER)
    assert "does not conserve mass where alpha varies" in result.stats["warnings"][0]


@pytest.mark.parametrize("species", [{}, {"A": Species()}])
def test_there_is_no_steady_state_unless_the_tails_are_alike(species):
    problem, output = on_line(8, **HALVES, species=species), fracfp.Output(masses=["left"])
    with pytest.raises(fracfp.InputError, match=r"no ordinary steady state.*alpha = 0.4"):
        fracfp.steady(problem, NEVER)
    # At rest, u is in proportion to the mean waiting time α λ^(α−1), or to the weight.
    share = 1 / (1 + 2 * 3**0.4)
    for change, left in (({"tempering": 3}, share), ({"alpha": 0.6, "weights": {"left": 3}}, 0.75)):
        table = fracfp.steady(replace(problem, **change), NEVER, output=output).observables
        assert table["mass_left" + "_A" * len(species)] == pytest.approx(left, rel=1e-6)


@pytest.mark.long
def test_a_membrane_keeps_the_partition_of_an_energy():
    problem = on_line(8, **MODELS["an energy"][0], boundary=ZERO_FLUX | SKIN)
    for method in (NEVER, CUBIC):
        table = columns(replace(problem, alpha=1), fracfp.Adaptive(30, 1e-2), method, **OUTPUT)
        assert table["mass_left"][-1] == pytest.approx(1 / (1 + np.exp(-2)), rel=1e-4)


@pytest.mark.long
def test_the_drift_around_a_ring_of_two_media():
    """With tempering the speed tends to F over the mean waiting time."""
    ring = {"boundary": {"xmin": fracfp.Periodic("xmax")}, "force": [1.0], "tempering": 2}
    problem = on_line(8, alpha=HALVES["alpha"], **ring)
    table = columns(problem, fracfp.Graded(12, 60, stops=[10]), replace(NEVER, degree=2))
    speed = np.diff(np.interp([10, 12], table["t"], table["displacement_x"]))[0] / 2
    assert speed == pytest.approx(2 / (0.4 * 2**-0.6 + 0.8 * 2**-0.2), rel=1e-4)


def test_u_jumps_in_the_fields_and_a_wall_cannot_give_it_one_value(case, capsys):
    stored = run_case(case)
    assert len(stored.points) == 9**2 + 16
    assert stored.summary["alpha"] == {"least": 0.4, "greatest": 0.8}
    settings = "regions.core=y<0.5", "boundary.xmax={value=1}"
    assert command("check", case, "--set", *settings) == 2
    assert "boundary.xmax: meets a jump of alpha" in capsys.readouterr().err
    assert command("check", case, "--set", settings[0], "boundary.xmax=absorbing") == 0


@pytest.mark.long
def test_alpha_from_an_image_is_that_of_its_formula(case):
    Image.fromarray(np.tile(np.arange(8, 256, 16, dtype=np.uint8), (4, 1))).save("map.png")
    image = "data.map={file='map.png',upper=[1,1]}", "equation.alpha=0.4+map(x,y)/512"
    formula = "equation.alpha=0.4+min(max(x,1/32),31/32)/2"
    assert_same_results(run_case(case, *image), run_case(case, formula, out="formula"), 1e-7)


@pytest.mark.parametrize(
    "settings",
    [
        ["mesh.cells=[56,56]", "solver.estimate=always", "equation.force=['sin(t)', 0]"],
        [
            "mesh.shape=box",
            "mesh.cells=[4,4,4]",
            "mesh.degree=2",
            "equation.energy={core=1,default=0}",
            "output.probes={}",
        ],
        [
            "equation.alpha={core=0.4,default='0.5+x/3'}",
            "equation.form=caputo",
            "equation.kappa=1+u",
        ],
    ],
)
@pytest.mark.long
def test_three_ranks_resume_the_run_of_one(case, settings):
    nodes = (np.linspace(0, 1, 21) ** 3).tolist()
    settings = [*settings, "output.times=[0.1]"]
    run_case(case, *settings, f"time.nodes={nodes[:12]}", f"time.end={nodes[11]}", out="parts")
    words = "--out", "parts", "--resume", "--set", *settings, f"time.nodes={nodes}"
    done = launch("run", case, *words, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same_results(
        run_case(case, *settings, f"time.nodes={nodes}"), fracfp.load("parts"), 1e-5
    )
    assert command("run", case, *words, "equation.alpha={core=0.41,default=0.8}") == 2


@pytest.mark.long
def test_the_reduced_basis_agrees_with_the_full_history(case):
    settings = "mesh.cells=[56,56]", "time.steps=200", "boundary.xmax={value='t'}"
    reduced = run_case(case, *settings)
    assert reduced.summary["solver"]["iterated_solves"] < 120
    assert_same_results(run_case(case, *settings, "solver.history=full", out="full"), reduced, 1e-5)


@pytest.mark.long
def test_both_tolerances_are_met():
    method, output = fracfp.Method(mesh_tolerance=1e-4), fracfp.Output(masses=["left"])
    result = fracfp.solve(on_line(6, **HALVES), fracfp.Adaptive(0.5, 1e-4), method, output=output)
    assert result.observables["mass_left"][-1] == pytest.approx(0.47094927, rel=2e-4)
    assert not result.stats["warnings"]
