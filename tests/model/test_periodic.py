from dataclasses import replace
from math import gamma

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pymittagleffler import mittag_leffler
from scipy.integrate import dblquad

import fracfp
from support import NEVER, ZERO_FLUX, assert_second_order, columns, inverted, unit_domain

RING = {"xmin": fracfp.Periodic("xmax")}


def torus(dim):
    return {f"{axis}min": fracfp.Periodic(f"{axis}max") for axis in "xyz"[:dim]}


@pytest.mark.parametrize("drift", ["galerkin", "fitted"])
def test_the_current_in_a_washboard_is_stratonovichs(drift):
    def potential(x, cos=ufl.cos):
        return cos(2 * np.pi * x[0]) - 3 * x[0]

    def boltzmann(y, x):
        return np.exp((potential([y], np.cos) - potential([x], np.cos)) / 0.8)

    current = 0.8 * -np.expm1(-3 / 0.8) / dblquad(boltzmann, 0, 1, lambda x: x, lambda x: x + 1)[0]
    problem = fracfp.Problem(
        unit_domain(1, 400), 0.6, kappa=0.8, potential=potential, initial=1, boundary=RING
    )
    method = replace(NEVER, drift=drift, projection="interpolate")
    rest = fracfp.steady(problem, method).u
    table = columns(replace(problem, initial=rest), fracfp.Graded(2, 8), method)
    np.testing.assert_allclose(
        table["displacement_x"], current * table["t"] ** 0.6 / gamma(1.6), 2e-4
    )
    assert np.ptp(table["max"]) < 1e-9


@pytest.mark.parametrize(
    ("dim", "cells", "cell_type", "degree", "error"),
    [(1, 32, None, 3, 3e-5), (2, 8, "quadrilateral", 3, 4e-4), (3, 6, None, 2, 2e-2)],
)
def test_a_fourier_mode_travels(dim, cells, cell_type, degree, error):
    force, k = np.array([1.0, -0.5, 0.25][:dim]), 2 * np.pi * np.ones(dim)
    problem = fracfp.Problem(
        unit_domain(dim, cells, cell_type),
        0.7,
        kappa=0.01,
        force=force,
        initial=lambda x: 2 + ufl.cos(2 * np.pi * sum(x)),
        boundary=torus(dim),
    )
    result = fracfp.solve(
        problem, fracfp.Graded(0.5, 400 if dim == 1 else 100), replace(NEVER, degree=degree)
    )
    x = result.u.function_space.tabulate_dof_coordinates()[:, :dim]
    amplitude = mittag_leffler(-(0.01 * k @ k + 1j * k @ force) * 0.5**0.7, 0.7, 1)
    assert len(x) == (degree * cells + 1) ** dim
    assert result.stats["unknowns"] == (degree * cells) ** dim
    assert abs(result.u.x.array - 2 - (amplitude * np.exp(1j * x @ k)).real).max() < error
    gone = [result.observables[f"displacement_{axis}"][-1] for axis in "xyz"[:dim]]
    np.testing.assert_allclose(gone, force * 0.5**0.7 / gamma(1.7), 1e-7)


def test_the_displacement_is_that_of_the_walkers_who_are_left():
    """A sink k leaves Φ / (z (Φ + k)) of them, and they have gone F Φ / (z (Φ + k)²) in all."""
    problem = fracfp.Problem(unit_domain(1, 8), 0.5, force=2, sink=3, initial=1, boundary=RING)
    left, gone = (inverted(lambda z, n=n: z**-0.5 / (z**0.5 + 3) ** n, 1) for n in (1, 2))
    found = [columns(problem, fracfp.Graded(1, n))["displacement_x"][-1] for n in (64, 128, 256)]
    assert_second_order(found, 2 * gone / left)
    dying = columns(replace(problem, sink=None, decay=2), fracfp.Adaptive(1, 1e-4))
    assert dying["displacement_x"][-1] == pytest.approx(2 / gamma(1.5), rel=3e-4)


def test_a_mesh_from_a_file_with_a_slanted_period(tmp_path):
    import meshio

    i, j = np.mgrid[:7, :7].reshape(2, -1)
    points = np.column_stack([i / 6, j / 6 + i / 12, 0 * i])
    a = np.flatnonzero((i < 6) & (j < 6))
    cells = np.vstack([np.column_stack([a, a + 7, a + 8]), np.column_stack([a, a + 8, a + 1])])
    ends = np.array([[n, n + 1] for n in (*range(6), *range(42, 48))])
    tags = {"gmsh:physical": [np.repeat([1, 2], 6), np.full(len(cells), 3)]}
    tags["gmsh:geometrical"] = tags["gmsh:physical"]
    mesh = meshio.Mesh(points, [("line", ends), ("triangle", cells)], cell_data=tags)
    meshio.write(tmp_path / "m.msh", mesh, "gmsh22", binary=False)
    walls = {"1": fracfp.Periodic("2"), "2": fracfp.Periodic("1"), **ZERO_FLUX}
    problem = fracfp.Problem(
        fracfp.read_mesh(tmp_path / "m.msh"), 1, force=[2, 1], initial=1, boundary=walls
    )
    result = fracfp.solve(problem, fracfp.Graded(1, 4))
    table = result.observables
    assert [table["displacement_x"][-1], table["displacement_y"][-1]] == pytest.approx([2, 1])
    assert result.stats["errors"]["displacement_y"]["space"] < 1e-9


def bent():
    domain = unit_domain(2, 4)
    x = domain.mesh.geometry.x
    x[:, 1] += 0.2 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    return domain


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"domain": bent}, "does not match xmax: the node at"),
        ({"boundary": {"xmin": fracfp.Periodic("ymax"), **ZERO_FLUX}}, "does not match ymax"),
        ({"boundary": {"xmin": fracfp.Periodic("xmin"), **ZERO_FLUX}}, "two different"),
        ({"boundary": {**RING, "xmax": fracfp.Absorbing(), **ZERO_FLUX}}, "overlaps xmin"),
        ({"domain": lambda: unit_domain(2, 2)}, "at least 3 cells"),
        ({"potential": lambda x: x[0] * x[1]}, "not periodic up to a tilt"),
        ({"energy": lambda x: ufl.conditional(x[0] > 0.5, 1, 0) - x[0] / 2}, "a tilt or one more"),
        ({"symmetry": "axial"}, "radius"),
    ],
)
def test_bad_periods_are_refused(changes, cause):
    data = {"boundary": RING | ZERO_FLUX, "initial": 1} | changes
    domain = data.pop("domain", lambda: unit_domain(2, 4))()
    with pytest.raises(fracfp.InputError, match=cause):
        columns(fracfp.Problem(domain, 0.5, **data), fracfp.Graded(1, 1))


def test_a_parabola_is_no_washboard():
    domain = unit_domain(1, 32)
    stiffness = fem.Constant(domain.mesh, 1.0)
    problem = fracfp.Problem(
        domain, 0.5, potential=lambda x: stiffness * x[0] ** 2, initial=1, boundary=RING
    )
    [warning] = fracfp.solve(problem, fracfp.Graded(1, 4), NEVER).stats["warnings"]
    assert "may not be periodic up to a tilt" in warning
