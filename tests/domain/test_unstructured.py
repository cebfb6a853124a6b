"""Discs, balls, polygons and masks."""

import subprocess
import sys

import numpy as np
import pytest
import shapely
from dolfinx.mesh import entities_to_geometry
from PIL import Image
from pymittagleffler import mittag_leffler
from scipy.ndimage import gaussian_filter
from scipy.special import jn_zeros

import fracfp
from fracfp.domain.domain import cell_count
from fracfp.domain.measures import boundary_measures, region_measures, volume
from fracfp.domain.refinement import coarser, finer, refined
from support import NEVER, assert_same_results, command, launch, rates, run_case


def wall_points(domain):
    mesh = domain.mesh
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    nodes = entities_to_geometry(mesh, mesh.topology.dim - 1, domain.boundaries["wall"])
    return mesh.geometry.x[nodes, : mesh.geometry.dim]


@pytest.mark.parametrize(
    ("shape", "exact", "centre"),
    [(fracfp.disc, 25 * np.pi, [1, -2]), (fracfp.ball, 500 / 3 * np.pi, [1, -2, 3])],
)
def test_a_round_shape_has_its_measure_to_fourth_order(shape, exact, centre):
    domains = [shape(5, 2.5, centre=centre)]
    domains += [finer(domains[0]), shape(5, 2.5, centre=centre, refine=2)]
    errors = [abs(volume(domain) / exact - 1) for domain in domains]
    assert errors[0] < 1e-3
    np.testing.assert_allclose(rates(errors), 4, atol=0.3)
    assert list(domains[-1].boundaries) == ["wall"]


def test_local_refinement_keeps_the_wall_on_the_circle():
    disc = fracfp.disc(2e-9, 1e-9)
    fine = refined(disc, np.arange(cell_count(disc.mesh)) % 3 == 0)
    assert len(fine.boundaries["wall"]) > len(disc.boundaries["wall"])
    np.testing.assert_allclose(np.linalg.norm(wall_points(fine), axis=-1), 2e-9, rtol=1e-14)


def test_a_disc_that_the_user_has_stretched_stays_stretched():
    disc = fracfp.disc(1, 0.3)
    disc.mesh.geometry.x[:, 0] *= 2
    assert volume(finer(disc)) == pytest.approx(2 * np.pi, rel=1e-4)


@pytest.mark.parametrize(("degree", "order", "size"), [(1, 2, 2e-3), (2, 3, 2e-5)])
def test_the_slowest_mode_of_a_disc(degree, order, size):
    """With absorbing walls it is J₀(k r) E_α(−k² t^α)."""
    from scipy.special import j0

    k, errors = jn_zeros(0, 1)[0], []
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (400, 2))
    exact = j0(k * np.hypot(*points.T)) * mittag_leffler(-(k**2) * 0.1**0.6, 0.6, 1).real
    for refine in range(3):
        problem = fracfp.Problem(
            fracfp.disc(1, 0.5, refine=refine),
            0.6,
            initial=lambda x: j0(k * np.hypot(x[0], x[1])),
            boundary={"wall": fracfp.Absorbing()},
        )
        method = fracfp.Method(degree=degree, estimate="never")
        found = fracfp.solve(problem, fracfp.Graded(0.1, 200), method).at(points)
        errors.append(np.sqrt(np.mean((found - exact) ** 2)))
    assert errors[-1] < size
    np.testing.assert_allclose(rates(errors), order, atol=0.45)


@pytest.mark.parametrize("drift", ["fitted", "galerkin"])
def test_a_disc_takes_a_force_and_a_membrane_and_measures_its_error(drift):
    walls = {"wall": fracfp.ZeroFlux(), "skin": fracfp.Membrane(2, between=["core", "default"])}
    disc, method = fracfp.disc(1, 0.15, curved=drift != "fitted"), fracfp.Method(drift=drift)
    problem = fracfp.Problem(
        disc, 0.7, potential="2*x", initial=1, boundary=walls, regions={"core": "x < 0"}
    )
    found = fracfp.steady(problem, method)
    left, right = found.at([[-0.5, 0.1], [0.5, 0.2]])
    assert left / right == pytest.approx(np.exp(2), rel=0.03)
    if drift == "fitted":  # straight cells miss some of the area
        missed = np.pi - found.observables["mass"][0]
        assert 0.7 * missed < found.stats["errors"]["mass"]["space"] < 1.4 * missed


@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (10, 1e6)])
def test_a_polygon_names_its_sides_and_holes(turn, scale, shift):
    corners = shift + scale * np.array([[0, 0], [4, 0], [4, 3]])[::turn]
    hole = shift + scale * np.array([[2, 0.5], [3, 0.5], [3, 1], [2, 1]])[::-turn]
    domain = fracfp.polygon(corners, 0.5 * scale, holes=[hole], refine=1)
    assert volume(domain) == pytest.approx(5.5 * scale**2, rel=1e-9)
    first, second = (4, 3)[::turn]
    lengths = {"wall": 15, "side1": first, "side2": second, "side3": 5, "hole1": 3}
    assert boundary_measures(domain) == pytest.approx({n: scale * x for n, x in lengths.items()})


def test_a_shape_has_a_coarser_mesh_only_if_its_outline_allows():
    fine = fracfp.disc(1, 0.08)
    assert 3 < cell_count(fine.mesh) / cell_count(coarser(fine).mesh) < 6
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    assert coarser(fracfp.polygon(np.column_stack([np.cos(angles), np.sin(angles)]), 0.5)) is None


def blobs(seed, size, width, levels):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(size, size + 7)), width)
    return np.digitize(field / field.std(), levels)


@pytest.mark.parametrize(
    "mask",
    [
        *(blobs(seed, 48, 4, [-0.5, 0.8]) for seed in range(3)),
        *(blobs(seed, 10, 0.3, [-0.4, 0.4]) for seed in range(6)),  # specks, and diagonal contacts
        np.pad([[1]], 2),
        np.pad(np.ones((40, 25), dtype=int), 3),
        np.eye(6, dtype=int),
        np.ones((2, 3), dtype=int),
        np.pad(np.ones((1, 30), dtype=int), 1),
    ],
)
def test_a_mask_keeps_its_areas_and_its_outline(mask):
    rows, columns = mask.shape
    domain = fracfp.from_mask(mask, [-1, 2], [-1 + 0.5 * columns, 2 + 0.25 * rows], 1.0)
    areas = {str(n): 0.125 * (mask == n).sum() for n in np.unique(mask[mask > 0])}
    assert region_measures(domain) == pytest.approx(areas, rel=1e-3)
    pixels = [shapely.box(j, rows - 1 - i, j + 1, rows - i) for i, j in np.argwhere(mask)]
    wall = shapely.multilinestrings((wall_points(domain) - [-1, 2]) / [0.5, 0.25])
    assert shapely.hausdorff_distance(wall, shapely.union_all(pixels).boundary, densify=0.2) < 1


def test_the_outline_of_a_mask_is_smooth():
    """The staircase round a disc is 27% longer than the circle."""
    y, x = np.mgrid[:100, :100] + 0.5
    domain = fracfp.from_mask(np.hypot(x - 50.3, y - 49.6) < 41, [0, 0], [100, 100], 8)
    assert boundary_measures(domain)["wall"] == pytest.approx(82 * np.pi, rel=3e-3)


def test_pixels_that_touch_at_a_corner_are_one_piece_and_others_are_warned_of():
    def warnings(mask):
        domain = fracfp.from_mask(np.array(mask), [0, 0], [1, 1], 0.3)
        problem = fracfp.Problem(domain, 0.5, initial=1, boundary={"wall": fracfp.ZeroFlux()})
        return fracfp.solve(problem, fracfp.Graded(1, 2), NEVER).stats["warnings"]

    assert not warnings([[1, 0], [0, 1]])
    assert "2 separate pieces" in warnings([[1, 0, 1]])[0]


SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fracfp.disc(-1), "radius: must be greater than 0"),
        (lambda: fracfp.disc(1, 0), "size: must be greater than 0"),
        (lambda: fracfp.disc(1, 1e-9), "size: makes about .* cells"),
        (lambda: fracfp.disc(1, refine=20), "refine: "),
        (lambda: fracfp.ball(1, centre=[0, 0]), "centre: has 2 components"),
        (lambda: fracfp.polygon([[0, 0], [1, 0]]), "three points or more"),
        (lambda: fracfp.polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), r"self-intersection at \(0.5"),
        (lambda: fracfp.polygon([[0, 0], [1, 0], [2, 0]]), "vertices: make no polygon"),
        (lambda: fracfp.polygon([[0, 0], *SQUARE]), "point 1 coincides with the next"),
        (lambda: fracfp.polygon(SQUARE, holes=[np.add(SQUARE, 2)]), "hole lies outside"),
        (
            lambda: fracfp.polygon(SQUARE, holes=[[[0, 0], [0.5, 0.2], [0.2, 0.5]]]),
            "holes: must touch",
        ),
        (lambda: fracfp.polygon(SQUARE, holes=SQUARE), "holes: must be a list with the vertices"),
        (lambda: fracfp.polygon(SQUARE, holes=[SQUARE[:2]]), "holes.1: must be three points"),
        (lambda: fracfp.from_mask(np.zeros((4, 4)), [0, 0], [1, 1]), "has no pixel inside"),
        (lambda: fracfp.from_mask(np.ones((2, 4, 4)), [0, 0], [1, 1]), "has 3 axes"),
        (lambda: fracfp.from_mask(np.arange(100).reshape(10, 10), [0, 0], [1, 1]), "threshold it"),
        (lambda: fracfp.from_mask(np.ones((2, 2)), [0, 0], [1, 0]), "upper: must exceed lower"),
        (lambda: fracfp.from_mask("absent.png", [0, 0], [1, 1]), "absent.png: cannot read it"),
    ],
)
def test_a_faulty_shape_is_refused(make, message):
    with pytest.raises(fracfp.InputError, match=message):
        make()


WALLS = "boundary.xmax={ reactive = 0.5, where = 'x > 0.8' }", "solver.estimate=never"


def test_settings_change_one_shape_into_another(case, capsys):
    Image.fromarray(np.array([[0, 7], [3, 7]], dtype=np.uint8)).save("mask.png")
    mask = "mesh.shape=mask", "mesh.file=mask.png", "mesh.size=0.4", "output.masses=[3]"
    for settings, area in [
        (["mesh.shape=disc", "mesh.radius=k", "mesh.size=0.5"], 4 * np.pi),
        (["mesh.shape=polygon", "mesh.vertices=[[0, 0], ['k', 0], [0, 1]]"], 1),
        (["mesh.size=0.25"], 1.5),
        (mask, 1.125),
    ]:
        columns = run_case(case, *WALLS, "equation.initial=1", *settings).observables
        assert columns["mass"][0] == pytest.approx(area, rel=1e-4)
    assert columns["mass_3"][0] == pytest.approx(0.375)
    assert command("check", "out/case.toml") == 0
    for settings, message in [
        (["mesh.shape=disc", "mesh.cells=4"], "mesh.cells = 4: does not describe a disc"),
        (["mesh.radius=1"], "does not describe a rectangle, which has lower"),
        (["mesh.shape=polygon"], "mesh.vertices: is missing"),
        (["mesh.shape=mask", "mesh.file=no.png"], 'mesh.file = "no.png": '),
    ]:
        assert command("check", case, "--set", *settings) == 2
        assert message.replace(" = 4", "") in capsys.readouterr().err.replace(" = 4", "")


def test_netgen_is_not_loaded_until_it_is_needed():
    program = (
        "import sys, fracfp; assert not {'netgen', 'shapely', 'pandas', 'xarray'} & {*sys.modules}"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.long
def test_a_refined_disc_is_the_same_on_three_ranks(case):
    disc = *WALLS, "mesh.shape=disc", "mesh.size=0.5", "mesh.refine=1", "mesh.tolerance=2e-3"
    one = run_case(case, *disc)
    done = launch("run", case, "--out", "three", "--set", *disc, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same_results(one, fracfp.load("three"), 1e-6)
