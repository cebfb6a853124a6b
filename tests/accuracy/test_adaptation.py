"""mesh.tolerance."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from fracfp import Method
from fracfp.accuracy import reference
from fracfp.base import ram
from fracfp.domain.domain import cell_count
from fracfp.domain.measures import boundary_measures, region_measures
from fracfp.domain.refinement import finer, gather, refined, refined_repeatedly
from support import ROOT, ZERO_FLUX, assert_same_results, command, launch, run_case, unit_domain


def layer(domain):
    """u = (e^(30x) − 1) / (e^30 − 1), with a force that is a Function on the first mesh."""
    force = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, (domain.mesh.geometry.dim,))))
    force.x.array[:: domain.mesh.geometry.dim] = 30
    walls = {"xmin": fracfp.Absorbing(), "xmax": fracfp.Value(1), **ZERO_FLUX}
    return fracfp.Problem(domain, 0.5, force=force, boundary=walls)


@pytest.mark.parametrize(
    ("dim", "cell_type", "degree", "tolerance"),
    [(1, None, 1, 1e-5), (2, None, 1, 3e-3), (2, "quadrilateral", 2, 1e-2), (3, None, 2, 1e-2)],
)
@pytest.mark.long
def test_the_true_error_meets_the_tolerance(dim, cell_type, degree, tolerance):
    output = fracfp.Output(exact=lambda x: ufl.exp(30 * (x[0] - 1)))
    method = Method(degree=degree, mesh_tolerance=tolerance)
    result = fracfp.steady(layer(unit_domain(dim, 4, cell_type)), method, output=output)
    assert 0.05 < result.observables["error_l2"][0] * 60**0.5 / tolerance < 1.3
    assert result.observables["mass"][0] == pytest.approx(1 / 30, rel=1.3 * tolerance)
    assert result.stats["unknowns"] > (4 * degree + 1) ** dim
    assert result.stats["warnings"] == []


@pytest.mark.long
def test_a_window_takes_far_fewer_unknowns_than_even_refinement():
    def escape(refine, tolerance):
        window = fracfp.Absorbing(where=lambda x: (x[0] > 0.999) & (abs(x[1]) < 0.05001))
        domain = fracfp.read_mesh(ROOT / "meshes/hexagon.msh", refine=refine)
        problem = fracfp.Problem(domain, 1, source=1, boundary={"window": window, **ZERO_FLUX})
        result = fracfp.steady(problem, Method(mesh_tolerance=tolerance, estimate="never"))
        return result.observables["mass"][0], result.stats["unknowns"]

    (coarse, _), (even, many), (local, few) = escape(2, None), escape(3, None), escape(0, 4e-3)
    limit = 2 * even - coarse  # the corners of the window leave first order
    assert abs(local - limit) < abs(even - limit)
    assert few < many / 10


@pytest.mark.parametrize(
    ("cell_type", "degree", "tolerance"),
    [
        ("triangle", 1, 3e-3),
        ("triangle", 2, 3e-3),
        ("triangle", 3, 3e-3),
        ("quadrilateral", 1, 6e-3),
        ("quadrilateral", 2, 1e-2),
    ],
)
def test_a_singular_flux_does_not_hide_the_error(cell_type, degree, tolerance):
    """u = √r sin(θ/2) is harmonic, and goes from a wall with u = 0 to a reflecting one at r = 0."""
    exact = "sqrt(max(sqrt((x - 0.5)^2 + y^2) - (x - 0.5), 0) / 2)"
    walls = {
        "gate": fracfp.Absorbing(where=lambda x: (x[1] < 1e-9) & (x[0] > 0.5 - 1e-9)),
        **dict.fromkeys(["xmin", "xmax", "ymax"], fracfp.Value(exact)),
        **ZERO_FLUX,
    }
    problem = fracfp.Problem(unit_domain(2, 4, cell_type), 1, boundary=walls)
    method = Method(degree=degree, mesh_tolerance=tolerance)
    result = fracfp.steady(problem, method, output=fracfp.Output(probes={"a": [0.25, 0.25]}))
    true = ((0.125**0.5 + 0.25) / 2) ** 0.5
    error = abs(result.observables["probe_a"][0] - true)
    assert error < 1.8 * tolerance * true
    assert 0.5 < error / result.stats["errors"]["probe_a"]["space"] < 2


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_the_last_mesh_of_a_smooth_problem_is_judged_without_being_halved(cell_type, monkeypatch):
    halved = []
    monkeypatch.setattr(reference, "finer", lambda d: halved.append(cell_count(d.mesh)) or finer(d))
    exact = "sin(pi*x) * sin(pi*y)"
    walls = {"default": fracfp.Absorbing()}
    problem = fracfp.Problem(
        unit_domain(2, 4, cell_type), 1, source=f"2*pi^2*{exact}", boundary=walls
    )
    result = fracfp.steady(problem, Method(mesh_tolerance=1e-3), output=fracfp.Output(exact=exact))
    error = result.observables["error_l2"][0]
    assert 0.1 < error / 0.5 / 1e-3 < 1.1
    assert 0.7 < result.stats["errors"]["u"]["space"] / error < 2
    assert len(halved) <= 4
    assert max(halved) < 0.8 * cell_count(result.u.function_space.mesh)


@pytest.mark.parametrize("least", [0, 1])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cells_are_divided_as_often_as_asked_and_the_passes_repeat_that(dim, least):
    def sizes(domain):
        arrays = gather(domain)
        corners = arrays.x[arrays.cells]
        return corners.mean(axis=1), abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))

    domain = again = unit_domain(dim, 4)
    centres, before = sizes(domain)
    depths = np.where(centres.max(axis=1) < 0.25, 3, least)
    divided, passes = refined_repeatedly(domain, depths)
    centres, after = sizes(divided)
    assert after[centres.max(axis=1) < 0.25].max() < 1.01 * before[0] / 2 ** (3 * dim)
    assert after.max() == pytest.approx(before[0] / 2 ** (least * dim))
    for marked in passes:
        again = refined(again, marked)
    np.testing.assert_array_equal(sizes(again)[0], centres)


@pytest.mark.parametrize("name", ["hexagon", "frustum"])
def test_refinement_keeps_the_named_groups(name):
    domain = new = fracfp.read_mesh(ROOT / f"meshes/{name}.msh")
    rng = np.random.default_rng(0)
    for _ in range(2):
        new = refined(new, rng.random(len(gather(new).cells)) < 0.02)
    for other in (new, finer(domain)):
        assert len(gather(other).cells) > 1.05 * len(gather(domain).cells)
        assert boundary_measures(other) == pytest.approx(boundary_measures(domain), rel=1e-12)
        assert region_measures(other) == pytest.approx(region_measures(domain), rel=1e-12)


@pytest.mark.long
def test_ranks_refine_alike_and_a_checkpoint_keeps_the_mesh(case):
    settings = "mesh.tolerance=2e-3", "mesh.cells=[3, 2]", "time.tolerance=1e-3"
    serial = run_case(case, *settings)
    assert serial.summary["unknowns"] > 100
    assert launch("run", case, "--out", "two", "--set", *settings, ranks=2).returncode == 0
    assert_same_results(serial, fracfp.load("two"), 1e-7)

    assert command("run", case, "--out", "two", "--resume", "--set", *settings, "time.end=2") == 0
    longer = fracfp.load("two")
    np.testing.assert_allclose(longer.points, serial.points, atol=1e-15)
    assert longer.summary["errors"]["mass"]["space"] < 2e-3 * longer.observables["mass"][-1]
    assert command("run", case, "--out", "two", "--resume", "--set", *settings[1:]) == 2


@pytest.mark.long
def test_ranks_refine_alike_with_iterative_solves(tmp_path):
    starter, unknowns = ROOT / "solver/fracfp/case/starter.toml", []
    settings = "mesh.tolerance=1e-3", "solver.estimate=never", "output.report=false"
    for ranks in (1, 2):
        out = tmp_path / str(ranks)
        assert launch("run", starter, "--out", out, "--set", *settings, ranks=ranks).returncode == 0
        unknowns.append(fracfp.load(out).summary["unknowns"])
    assert unknowns[0] == unknowns[1] > 65**2


def test_it_stops_at_the_limit_of_memory(case, capsys, monkeypatch):
    assert command("run", case, "--set", "mesh.tolerance=1e-9", "mesh.cells=[3, 2]") == 2
    assert "mesh.tolerance = 1e-09: a mesh for 1e-09 would need" in capsys.readouterr().err
    monkeypatch.setattr(ram, "installed", lambda: ram.LIBRARIES + 5e6)
    assert command("run", case, "--set", "mesh.tolerance=1e-4") == 2
    assert "GB of memory" in capsys.readouterr().err


def test_a_cusp_that_is_out_of_reach_leaves_the_columns_their_tolerance():
    """Even refinement halves the error of u, and would need billions of cells."""
    domain, walls = unit_domain(2, 4, "quadrilateral"), {"default": fracfp.Absorbing()}
    problem = fracfp.Problem(domain, 1, source=fracfp.PointSource([0.5, 0.5]), boundary=walls)
    result = fracfp.steady(problem, Method(mesh_tolerance=1e-5, degree=2))
    assert result.observables["mass"][0] == pytest.approx(0.0736713533, rel=1.3e-5)
    assert "is met by the columns, but u is off by" in result.stats["warnings"][0]
    assert result.stats["unknowns"] < 20_000


def test_a_column_that_cannot_converge_is_named():
    problem = fracfp.Problem(
        unit_domain(1, 4), 1, initial=fracfp.PointMass([0.3]), boundary=ZERO_FLUX
    )
    output = fracfp.Output(
        integrals={"h": lambda u, x, t: u * ufl.CellDiameter(u.function_space.mesh)}
    )
    method = Method(mesh_tolerance=1e-2)
    stats = fracfp.solve(problem, fracfp.Graded(1, 20), method, output=output).stats
    assert "mesh_tolerance is not met: the error of integral_h" in stats["warnings"][0]


@pytest.mark.long
def test_refinement_keeps_curved_cells(tmp_path):
    """Four curved triangles make a disc, whose area no refinement may change."""
    import meshio

    angles = np.arange(8) * np.pi / 4
    rim = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    cells = [[12, 2 * i, (2 * i + 2) % 8, 8 + i, 2 * i + 1, 8 + (i + 1) % 4] for i in range(4)]
    mesh = meshio.Mesh(np.vstack([rim, rim[::2] / 2, [0, 0, 0]]), [("triangle6", cells)])
    meshio.write(tmp_path / "disc.vtu", mesh)
    walls = {"default": fracfp.Absorbing()}
    source = fracfp.PointSource([0.3, 0.1])
    problem = fracfp.Problem(
        fracfp.read_mesh(tmp_path / "disc.vtu"), 1, source=source, boundary=walls
    )
    output = fracfp.Output(integrals={"area": lambda u, x, t: 1 + u - u})
    result = fracfp.steady(problem, fracfp.Method(mesh_tolerance=1e-2), output=output)
    assert result.stats["unknowns"] > 50
    area = 2 + 4 * 2 / 3 * 2**0.5 * (1 - 0.5**0.5)  # a square and four parabolic segments
    assert result.observables["integral_area"][0] == pytest.approx(area, rel=1e-12)
    assert result.observables["mass"][0] == pytest.approx((area / np.pi - 0.1) / 4, rel=0.015)
