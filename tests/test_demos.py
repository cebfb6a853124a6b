"""Each demo, at a smaller size, against theory."""

from math import gamma

import mpmath
import numpy as np
import pytest
import ufl
from pymittagleffler import mittag_leffler
from scipy.integrate import dblquad, quad
from scipy.special import gammainc

import fracfp
import own_mesh
import random_walk
import several_alphas
import walkers
from support import ROOT, ZERO_FLUX, columns, inverted, run_case


@pytest.fixture
def demo(tmp_path):
    def run(name, *settings):
        stored = run_case(ROOT / f"demos/{name}.toml", *settings, out=tmp_path)
        assert not stored.summary["warnings"]
        return stored

    return run


def decay(alpha, z):
    return mittag_leffler(-z, alpha, 1).real


@pytest.mark.parametrize(
    ("name", "potential", "tolerance"),
    [
        ("polygon", lambda x, y: 2 * x**2 + 2 * y, 0.01),
        ("polyhedron", lambda x, y, z: 3 * z + x**2, 0.06),
    ],
)
def test_relaxation_to_boltzmann(demo, name, potential, tolerance):
    coarse = ["mesh.refine=0", "solver.estimate=never"] * (name == "polyhedron")
    stored = demo(name, "time.tolerance=1e-3", "equation.initial=1", *coarse)
    assert abs(stored.observables["mass"] - 1).max() < 1e-12
    u, boltzmann = stored.fields[-1], np.exp(-potential(*stored.points.T))
    assert abs(u - boltzmann * u.sum() / boltzmann.sum()).max() < tolerance * u.max()


@pytest.mark.long
def test_the_nucleus_gathers_the_walkers(demo):
    """By t = 1e6 each part is well mixed, and has u in proportion to z^α, with the same Du."""
    table = demo("nucleus").observables
    for t in (1e6, 1e9):
        share = inverted(lambda z: 1 / z / (1 + z**0.3 * (1 / 0.4**3 - 1)), t)
        found = np.interp(np.log(t), np.log(table["t"][1:]), table["mass_nucleus"][1:])
        assert found == pytest.approx(share, rel=2e-3)


def test_spreading(demo):
    table = demo("spreading", "mesh.cells=[1200]", "time.tolerance=1e-3").observables
    growth = table["var_x"] - table["var_x"][0]
    np.testing.assert_allclose(growth, 2 * table["t"] ** 0.5 / gamma(1.5), rtol=1e-5, atol=1e-10)


def test_trap(demo):
    table = demo("trap", "mesh.cells=[450]").observables
    np.testing.assert_allclose(table["mean_x"], 2 * decay(0.5, table["t"] ** 0.5), atol=2e-4)


@pytest.mark.parametrize("alpha", several_alphas.ALPHAS)
def test_several_alphas(alpha):
    _, variance, theory = several_alphas.spreading(alpha, 2000, 1e-2)
    np.testing.assert_allclose(variance, theory, rtol=1e-3, atol=2e-3)  # the point is a hat: h²/6
    _, mean, theory = several_alphas.relaxation(alpha, 400, 1e-3)
    np.testing.assert_allclose(mean, theory, atol=1e-3)


@pytest.mark.long
def test_oscillating_field(demo):
    table = demo("oscillating", "mesh.cells=[600]", "time.end=10*pi").observables
    t, mean = table["t"], table["mean_x"]
    exact = quad(lambda s: np.sin(2 * s) / np.sqrt(np.pi * s), 0, t[-1], limit=200)[0]
    assert mean[-1] == pytest.approx(exact, abs=1e-3)
    early, late = (np.interp(np.linspace(n - 1, n, 200) * np.pi, t, mean) for n in (2, 10))
    assert np.ptp(late) < 0.5 * np.ptp(early)
    assert late.mean() == pytest.approx(np.sin(np.pi / 4) / 2**0.5, abs=2e-3)


@pytest.mark.long
def test_window(demo):
    """The mean escape time solves −ΔT = 1, with T = 0 in the window."""
    table = demo("window", "mesh.tolerance=5e-3").observables
    window = fracfp.Absorbing(where=lambda x: (x[0] > 0.999) & (abs(x[1]) < 0.05001))
    problem = fracfp.Problem(
        fracfp.read_mesh(ROOT / "meshes/hexagon.msh"),
        1,
        source=1,
        boundary={"window": window, "default": fracfp.ZeroFlux()},
    )
    output = fracfp.Output(probes={"start": [-0.4, 0.1]})
    [escape] = fracfp.steady(
        problem, fracfp.Method(mesh_tolerance=3e-3), output=output
    ).observables["probe_start"]
    tail = table["t"] > 1e5
    np.testing.assert_allclose(
        table["mass"][tail], escape * table["t"][tail] ** -0.6 / gamma(0.4), rtol=0.02
    )


def test_double_well(demo):
    table = demo("double-well", "time.tolerance=1e-3").observables
    well = quad(lambda x: np.exp(-10 * (x**2 - 1) ** 2), 0, 2)[0]
    rate = 2 / (well * quad(lambda x: np.exp(10 * (x**2 - 1) ** 2), -1, 1)[0])
    expected = (1 - decay(0.7, rate * table["t"] ** 0.7)) / 2
    np.testing.assert_allclose(table["integral_right_well"], expected, atol=1e-3)
    assert table["min"].min() >= 0


def test_photobleaching(demo):
    """Each Fourier mode of the bleached spot decays as E_α(−(κ k² + i F k_x) t^α)."""
    table = demo("photobleaching", "mesh.cells=[40, 40]", "time.tolerance=1e-4").observables
    kappa = 2.2 * gamma(1.7) / 4
    k, weights = np.polynomial.legendre.leggauss(60)
    k, weights, angles = 5 * (k + 1), 5 * weights, np.linspace(0, np.pi, 16, endpoint=False) + 0.1
    rates = kappa * (k[:, None] ** 2 + 1j * 0.002 / 4.11e-3 * np.outer(k, np.cos(angles)))
    for t in (0.1, 1, 10):
        modes = decay(0.7, rates.ravel() * t**0.7).reshape(rates.shape).mean(axis=1)
        signal = 1 - 0.8 / 4 * (weights * k * np.exp(-(k**2) / 4)) @ modes
        assert np.interp(t, table["t"], table["integral_signal"]) == pytest.approx(signal, abs=5e-4)


def test_washboard(demo):
    table = demo("washboard", "time.tolerance=1e-3").observables

    def boltzmann(y, x):
        return np.exp(2 * (np.cos(2 * np.pi * y) - np.cos(2 * np.pi * x)) - 3 * (y - x))

    current = -np.expm1(-3) / dblquad(boltzmann, 0, 1, lambda x: x, lambda x: x + 1)[0]
    assert table["displacement_x"][-1] == pytest.approx(current * 1e4**0.7 / gamma(1.7), rel=1e-3)


def test_morphogen(demo):
    stored, length = demo("morphogen", "time.tolerance=1e-3"), 2**0.5
    profile = np.exp(-stored.points[:, 0] / length) / (0.25 * length)
    np.testing.assert_allclose(stored.fields[-1], profile, atol=1e-3)


def test_tempering(demo):
    table = demo("tempering", "mesh.cells=[3000]").observables
    variance = 2 * gammainc(0.4 * np.arange(1, 600)[:, None], table["t"]).sum(axis=0)
    late = table["t"] > 1e-4
    np.testing.assert_allclose((table["var_x"] - table["var_x"][0])[late], variance[late], 1e-6)


@pytest.mark.long
def test_walkers_with_tempered_waits_match_the_solver_under_a_force():
    problem = fracfp.Problem(
        fracfp.interval(-8, 8, 400),
        0.6,
        force=lambda x, t: 2 * ufl.sin(3 * t) - x[0],
        initial=fracfp.PointMass([1.0]),
        boundary=ZERO_FLUX,
        tempering=2,
    )
    times = np.linspace(0.25, 2, 8)
    table = columns(problem, fracfp.Adaptive(2, 1e-4))
    x = walkers.walk(0.6, 1, lambda x, t: 2 * np.sin(3 * t) - x, 1, times, 40_000, 1, tempering=2)
    for name, (value, error) in zip(("mean_x", "var_x"), walkers.moments(x), strict=True):
        assert (abs(np.interp(times, table["t"], table[name]) - value) < 4 * error).all()


def test_own_mesh():
    _, mass, theory = own_mesh.masses(12, 64)
    assert abs(mass - theory).max() < 5e-4


def test_random_walk_matches_the_solver_and_rules_out_a_force_inside_the_derivative():
    table, times = random_walk.solved(), random_walk.TIMES
    mean, variance = random_walk.walked(40_000)
    for name, (value, error) in (("mean_x", mean), ("var_x", variance)):
        assert (abs(np.interp(times, table["t"], table[name]) - value) < 4 * error).all()
    wrong = np.array([random_walk.mean_with_force_inside(t) for t in times])
    assert (abs(wrong - mean[0]) / mean[1]).max() > 40


@pytest.mark.long
def test_the_fisher_front_tends_to_its_speed(demo):
    """A pulled front lags by the logarithm of t, so its speed is still a few percent short."""
    table = demo("fisher", "mesh.upper=250", "mesh.cells=160", "solver.estimate=never").observables
    speed = np.gradient(table["integral_front"], table["t"])[-1]
    assert 0.94 < speed / (0.02**1.5 * 2.5**2.5 / 1.5**1.5) ** 0.5 < 1


@pytest.mark.long
def test_photobleaching_with_binding(demo):
    """The mean over a bleached disc has the transform 2 I₁(q) K₁(q) / z in free space."""

    def transform(z):
        free = (z + 0.1) / (z + 0.4)  # of the walkers' time, which is spent unbound
        q = mpmath.sqrt(z / (2 * (z + 0.3) ** 0.3 * free))
        return 0.25 / free * 2 * mpmath.besseli(1, q) * mpmath.besselk(1, q) / z

    table = demo("binding", "time.end=1", "mesh.cells=8000", "solver.estimate=never").observables
    assert table["integral_recovery"][-1] == pytest.approx(inverted(transform, 1), rel=3e-3)


@pytest.mark.long
def test_the_reaction_front_moves_towards_the_slower_species(demo):
    table = demo("reaction-front", "solver.estimate=never").observables
    assert table["mass_A"] + table["mass_C"] == pytest.approx(4, abs=1e-12)
    assert (np.diff(table["mean_x_C"][20:]) > 0).all() and table["var_x_C"][-1] < 0.15
