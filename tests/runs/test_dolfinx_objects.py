"""Meshes, tags, Functions and habits that users bring from DOLFINx."""

import copy
import pickle
import subprocess
import sys
from math import exp

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh as dm
import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfp
from fracfp import Absorbing, Graded, InputError, Method, Problem, ZeroFlux
from fracfp.domain.refinement import coarser
from support import NEVER, ZERO_FLUX, inverted, mpirun, unit_domain

WORLD, GRID, ABSORBING = MPI.COMM_WORLD, Graded(1, 40), {"default": Absorbing()}


def survival(kappa):
    """The mass at t = 1 in a unit slab with absorbing faces, from u = 1, for α = 0.6."""

    def transform(z):
        q = mpmath.sqrt(z**0.6 / kappa) / 2
        return (1 - mpmath.tanh(q) / q) / z

    return inverted(transform, 1)


def assert_right(result, column, exact):
    """The result is near the exact value, and its estimated error is near its true one."""
    true = abs(result.observables[column][-1] - exact)
    assert true < 0.005 * abs(exact)
    assert true / 3 < sum(result.stats["errors"][column].values()) < max(10 * true, 1e-3 * exact)
    assert not result.stats["warnings"]


def refusal(key, words):
    return pytest.raises(InputError, match=f"^{key}: .*{words}")


def left_half(mesh):
    return dm.meshtags(mesh, 2, dm.locate_entities(mesh, 2, lambda x: x[0] < 0.501), 1)


def function(mesh, element, value=None):
    made = fem.Function(fem.functionspace(mesh, element))
    if value:
        made.interpolate(value)
    return made


def test_tags_must_be_those_of_the_mesh_or_of_its_twin():
    coarse, twin = (dm.create_unit_square(WORLD, 8, 8) for _ in range(2))
    coarse.topology.create_entities(1)
    facets = dm.meshtags(coarse, 1, dm.locate_entities_boundary(coarse, 1, lambda x: x[0] < 0.1), 1)
    for other in (dm.refine(coarse)[0], dm.create_unit_square(WORLD, 4, 16)):
        with refusal("cell_tags", "another mesh"):
            fracfp.Domain.from_mesh(other, None, left_half(coarse))
        with refusal("facet_tags", "another mesh"):
            fracfp.Domain.from_mesh(other, facets)
    domain = fracfp.Domain.from_mesh(twin, None, left_half(coarse), regions={"left": 1, "no": 7})
    problem = Problem(domain, 0.6, source={"left": 1, "default": 0}, boundary=ZERO_FLUX)
    result = fracfp.solve(problem, GRID, NEVER)
    assert result.observables["mass"][-1] == pytest.approx(0.5)
    assert result.stats["warnings"][0].startswith("the region no is empty")


@pytest.mark.parametrize("cells", [[0, 8], [-1], [0.5], np.ones(8, dtype=bool)])
def test_a_group_must_hold_indices_of_this_mesh(cells):
    domain = fracfp.Domain(unit_domain(1, 8).mesh, regions={"a": cells})
    with refusal("regions.a", "indices of this mesh's cells"):
        fracfp.solve(Problem(domain, 1, boundary=ZERO_FLUX), GRID)


@pytest.mark.parametrize("wrap", [lambda mesh: Problem(mesh, 0.6), fracfp.Domain])
def test_prisms_are_refused(wrap):
    with refusal("domain", "prism.*tetrahedron, hexahedron"):
        wrap(dm.create_unit_cube(WORLD, 2, 2, 2, dm.CellType.prism))


@pytest.mark.parametrize("atol", [1e-8, 1e-15])
def test_a_where_that_holds_everywhere_is_warned_of(atol):
    L = 5e-9
    walls = {"front": Absorbing(where=lambda x: np.isclose(x[0], 0, atol=atol))} | ZERO_FLUX
    film = Problem(fracfp.interval(0, L, 40), 0.6, kappa=L**2 / 10, initial=1 / L, boundary=walls)
    result = fracfp.solve(film, GRID)
    if atol > L:
        assert result.stats["warnings"][0].startswith("boundary.front.where holds at every point")
    else:
        assert_right(result, "mass", survival(0.1 / 4))


@pytest.mark.parametrize(
    ("start", "size", "warns"), [(0, 5e-8, True), (5e5, 20, True), (0, 1e-6, False), (3, 1, False)]
)
def test_an_isclose_that_takes_in_part_of_the_side_walls_is_warned_of(start, size, warns):
    front = Absorbing(where=lambda x: np.isclose(x[0], start) & np.isclose(x[2], 0))
    sheet = fracfp.rectangle([start, 0], [start + size, size], [20, 2])
    problem = Problem(sheet, 1, kappa=size**2, boundary={"front": front} | ZERO_FLUX)
    warnings = fracfp.solve(problem, Graded(1, 2), NEVER).stats["warnings"]
    assert [text.startswith("boundary.front.where uses") for text in warnings] == [True] * warns


def test_both_faces_of_a_sheet_one_cell_thick_are_not_everywhere():
    walls = {"faces": ZeroFlux(where=lambda x: (x[1] == 0) | (x[1] == 1))} | ABSORBING
    sheet = Problem(fracfp.rectangle([0, 0], [1, 1], [8, 1]), 1, boundary=walls)
    assert not fracfp.solve(sheet, GRID, NEVER).stats["warnings"]


@pytest.mark.parametrize(
    ("key", "data", "output"),
    [
        ("force", {"force": lambda t: 2 * t}, {}),
        ("force", {"force": [lambda time, x: x[0]]}, {}),
        ("kappa", {"kappa": lambda x, u: 1 + u}, {}),
        ("source.rate", {"source": fracfp.PointSource([0.5], lambda t, x: t)}, {}),
        ("boundary.default.value", {"boundary": {"default": fracfp.Value(lambda t: t)}}, {}),
        ("exact", {}, {"exact": lambda t, x: t}),
        ("integrals.a", {}, {"integrals": {"a": lambda x, t, u: u}}),
        ("integrals.a", {}, {"integrals": {"a": lambda u, t, x: u * t}}),
    ],
)
def test_parameters_in_another_order_are_refused(key, data, output):
    problem = Problem(unit_domain(1, 4), 1, **{"boundary": ZERO_FLUX} | data)
    with refusal(key, "write it as lambda (u, )?x, t:"):
        fracfp.solve(problem, GRID, output=fracfp.Output(**output))


def test_numbers_may_be_numpy_scalars_and_arrays(tmp_path):
    line = unit_domain(1, 40)
    kappa = fem.Constant(line.mesh, np.float32(0.1))
    problem = Problem(line, np.squeeze([0.6]), kappa=kappa, initial=1, boundary=ABSORBING)
    for i, grid in enumerate(
        [
            Graded(np.array(1.0), np.array(60), np.float32(4)),
            fracfp.Adaptive(np.float32(1), np.array(1e-4)),
        ]
    ):
        assert_right(fracfp.solve(problem, grid, out=tmp_path / str(i)), "mass", survival(0.1))
    problem = Problem(line, fem.Constant(line.mesh, 0.6), kappa=0.1, initial=1, boundary=ABSORBING)
    assert_right(fracfp.solve(problem, Graded(1, 60, 4)), "mass", survival(0.1))


def mixed(mesh):
    parts = [
        basix.ufl.element("P", "triangle", 1),
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
    ]
    w = function(mesh, basix.ufl.mixed_element(parts))
    w.sub(0).interpolate(lambda x: 0.5 + 0 * x[0])
    w.sub(1).interpolate(unit_force)
    return w


def real(mesh, value):
    made = function(mesh, basix.ufl.real_element("triangle", ()))
    made.x.array[:] = value
    return made


def unit_force(x):
    return [1 + 0 * x[0], 0 * x[0]]


@pytest.mark.parametrize(
    "make",
    [
        lambda mesh: ufl.split(mixed(mesh)),
        lambda mesh: mixed(mesh).split(),
        lambda mesh: (0.5, [mixed(mesh).sub(1).sub(0), 0]),
        lambda mesh: (0.5, function(mesh, ("RT", 1), unit_force)),
        lambda mesh: (function(mesh, ("CR", 1), lambda x: 0.5 + 0 * x[0]), [1, 0]),
        lambda mesh: (real(mesh, 0.5), [1, 0]),
        lambda mesh: (0.5, ufl.grad(function(mesh, ("P", 2), lambda x: x[0]))),
        lambda mesh: (0.5 * ufl.CellDiameter(mesh) / ufl.MaxCellEdgeLength(mesh), [1, 0]),
    ],
)
def test_functions_of_other_spaces_serve_as_data(make, tmp_path):
    mesh = dm.create_unit_square(WORLD, 16, 4)
    kappa, force = make(mesh)
    problem = Problem(mesh, 1, kappa=kappa, force=force, initial=1, boundary=ZERO_FLUX)
    result = fracfp.solve(problem, Graded(10, 40), out=tmp_path)
    assert_right(result, "mean_x", 1 / (1 - exp(-2)) - 1 / 2)


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("quadrature", lambda m: function(m, basix.ufl.quadrature_element("triangle", degree=2))),
        ("normal", lambda m: ufl.dot(ufl.SpatialCoordinate(m), ufl.FacetNormal(m))),
        ("test or trial", lambda m: ufl.TestFunction(fem.functionspace(m, ("P", 1)))),
        ("restricted", lambda m: ufl.avg(function(m, ("DG", 0)))),
        ("average", lambda m: ufl.cell_avg(function(m, ("P", 1)))),
        ("complex", lambda m: fem.Constant(m, np.complex128(1j))),
        ("complex", lambda m: 1j * ufl.SpatialCoordinate(m)[0]),
        ("no values", ufl.Constant),
        ("free indices", lambda m: ufl.SpatialCoordinate(m)[ufl.i]),
        ("another mesh", lambda m: ufl.split(mixed(unit_domain(2, 3).mesh))[0]),
        ("cannot be compiled", lambda m: ufl.CellNormal(m)[0]),
        ("", lambda m: ufl.CellVolume(m) * ufl.dx),
    ],
)
def test_data_that_cannot_work_are_refused_by_name(words, make):
    square = unit_domain(2, 3)
    for key, data in (
        ("source", {"source": make(square.mesh), "boundary": ZERO_FLUX}),
        ("boundary.default.influx", {"boundary": {"default": fracfp.Influx(make(square.mesh))}}),
    ):
        with refusal(key, words):
            fracfp.solve(Problem(square, 0.6, **data), GRID)


@pytest.mark.parametrize("key", ["force", "domain"])
def test_a_change_during_a_march_is_refused(key):
    mesh = dm.create_unit_square(WORLD, 4, 4)
    w = mixed(mesh)
    with refusal(key, "changed during the march"):
        for _ in fracfp.march(Problem(mesh, 1, force=ufl.split(w)[1], boundary=ZERO_FLUX), GRID):
            (w.x.array if key == "force" else mesh.geometry.x)[:] *= 2


@pytest.mark.parametrize("move", [lambda x: 2 * x, lambda x: 5 - 2 * x, lambda x: x + x**2])
def test_a_shape_may_be_moved_in_place(move):
    line = unit_domain(1, 30)
    line.mesh.geometry.x[:, 0] = move(line.mesh.geometry.x[:, 0])
    problem = Problem(line, 0.6, kappa=0.4, initial=1, boundary=ABSORBING)
    for method in (Method(), Method(mesh_tolerance=1e-3)):
        assert_right(fracfp.solve(problem, GRID, method), "mass", 2 * survival(0.1))


def test_coarser_meshes_follow_an_affine_motion_and_no_other():
    square, still = unit_domain(2, 16), unit_domain(2, 4)
    for x in (square.mesh.geometry.x, still.mesh.geometry.x):
        x[:, :2] = 1e-9 * (x[:, :2] @ [[3, 1], [0, 2]] + [7, -1])
    twice = coarser(coarser(square))
    np.testing.assert_allclose(twice.mesh.geometry.x, still.mesh.geometry.x, 0, 1e-21)
    square.mesh.geometry.x[:] **= 2
    assert coarser(square) is None


SUBMESH = """
import pickle, sys
from mpi4py import MPI
import dolfinx.mesh as dm
import fracfp

whole = dm.create_unit_square(MPI.COMM_WORLD, 32, 8)
dim, part = eval(sys.argv[1])
mesh = dm.create_submesh(whole, dim, dm.locate_entities(whole, dim, part))[0]
ends = fracfp.Absorbing(where=lambda x: abs(x[0] - 0.5) > 0.499)
walls = {"ends": ends, "default": fracfp.ZeroFlux()}
problem = fracfp.Problem(mesh, 0.6, kappa=0.1, initial=1, boundary=walls)
for i, tolerance in enumerate([None, 2e-3]):
    method = fracfp.Method(mesh_tolerance=tolerance)
    result = fracfp.solve(problem, fracfp.Graded(1, 40), method, out=f"out{i}")
    assert (pickle.loads(pickle.dumps(result)).u.x.array == result.u.x.array).all()
"""


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("part", "share"),
    [("2, lambda x: x[0] < 0.501", 0.5), ("1, lambda x: x[1] < 1e-9", 1)],
    ids=["half", "edge"],
)
@pytest.mark.long
def test_a_submesh_works_with_estimates_and_output(part, share, ranks, tmp_path):
    command = [*mpirun(ranks), sys.executable, "-m", "mpi4py", "-c", SUBMESH, part]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    for stored in map(fracfp.load, tmp_path.glob("out?")):
        result = fracfp.Result(None, stored.observables, stored.summary)
        assert_right(result, "mass", share * survival(0.1))
        assert stored.fields[-1].max() == pytest.approx(stored.observables["max"][-1])


@pytest.mark.parametrize(
    ("domain", "degree", "data"),
    [
        (lambda: unit_domain(1, 8), 1, {"energy": lambda x: ufl.conditional(x[0] > 0.5, 1, 0)}),
        (lambda: unit_domain(2, 3, "quadrilateral"), 2, {}),
        (lambda: unit_domain(3, 2), 3, {}),
        (lambda: unit_domain(2, 4), 3, {"boundary": {"xmin": fracfp.Periodic("xmax")} | ZERO_FLUX}),
    ],
)
def test_a_result_comes_back_whole_from_a_pickle(domain, degree, data):
    data = {"initial": lambda x: ufl.exp(ufl.dot(x, x)), "boundary": ZERO_FLUX} | data
    method = Method(degree=degree, estimate="never")
    result = fracfp.solve(Problem(domain(), 0.6, **data), Graded(0.01, 4), method)
    back = copy.deepcopy(pickle.loads(pickle.dumps(result)))
    np.testing.assert_equal((back.observables, back.stats), (result.observables, result.stats))
    np.testing.assert_array_equal(back.u.x.array, result.u.x.array)
    np.testing.assert_allclose(
        *(r.u.function_space.tabulate_dof_coordinates() for r in (back, result)), 0, 1e-14
    )
    assert fem.assemble_scalar(fem.form(back.u * ufl.dx)) == pytest.approx(
        result.observables["mass"][-1]
    )


POOL = """
import multiprocessing, fracfp

def solve(length):
    walls = {"default": fracfp.ZeroFlux()}
    problem = fracfp.Problem(fracfp.interval(0, length, 4), 0.6, initial=length, boundary=walls)
    return fracfp.solve(problem, fracfp.Graded(1, 2), fracfp.Method(estimate="never"))

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print([round(float(result.u.x.array.max()), 9) for result in pool.map(solve, [1, 2])])
        pool.close()
        pool.join()
    kept = []
    try:
        while len(kept) < 2000:
            kept.append(fracfp.interval(0, 1, 2))
        print("reuse one mesh is not needed")
    except fracfp.InputError as error:
        print(error)
    del kept
    print(solve(3).observables["mass"].round(9))
"""


def test_a_pool_returns_results_and_too_many_meshes_do_not_abort(tmp_path):
    """MPICH has 2,048 communicators. Open MPI has far more."""
    (tmp_path / "pool.py").write_text(POOL)
    done = subprocess.run([sys.executable, tmp_path / "pool.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    values, advice, masses = done.stdout.splitlines()
    assert (values, masses) == ("[1.0, 2.0]", "[9. 9. 9.]")
    assert "reuse one mesh" in advice
