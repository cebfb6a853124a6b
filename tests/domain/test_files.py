"""Mesh files, written here in each format and read back."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

import fracfp
from fracfp.domain.measures import boundary_measures, region_measures, volume
from support import ROOT, ZERO_FLUX, mpirun

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], float)
TRIANGLES = [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]
CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float
)
HEX_EDGES = [
    (0, 1),
    (1, 2),
    (2, 3),
    (3, 0),
    (4, 5),
    (5, 6),
    (6, 7),
    (7, 4),
    (0, 4),
    (1, 5),
    (2, 6),
    (3, 7),
]
HEX_FACES = [(0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)]
TET_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]


def one_cell(corners, *between):
    """A cell of the reference shape, bent by y → y (1 + x) if it has middle nodes."""
    x = np.array([*corners, *(corners[list(group)].mean(axis=0) for group in between)])
    if between:
        x[:, 1] *= 1 + x[:, 0]
    return x, [list(range(len(x)))]


CELLS = {
    "triangle": ((SQUARE, TRIANGLES), 2),
    "quad": ((SQUARE, [[0, 1, 4, 3], [1, 2, 5, 4]]), 2),
    "tetra": (one_cell(CUBE[[0, 1, 3, 4]]), 1 / 6),
    "hexahedron": (one_cell(CUBE), 1),
    "triangle6": (one_cell(CUBE[[0, 1, 3]], *TET_EDGES[:3]), 2 / 3),
    "quad8": (one_cell(CUBE[:4], *HEX_EDGES[:4]), 1.5),
    "quad9": (one_cell(CUBE[:4], *HEX_EDGES[:4], range(4)), 1.5),
    "tetra10": (one_cell(CUBE[[0, 1, 3, 4]], *TET_EDGES), 5 / 24),
    "hexahedron20": (one_cell(CUBE, *HEX_EDGES), 1.5),
    "hexahedron27": (one_cell(CUBE, *HEX_EDGES, *HEX_FACES, range(8)), 1.5),
}
FORMATS = [
    *(
        (".msh", name, {"binary": binary})
        for name in ("gmsh22", "gmsh")
        for binary in (False, True)
    ),
    *((".xdmf", "xdmf", {"data_format": kind}) for kind in ("HDF", "XML")),
    (".vtu", "vtu", {}),
    (".vtk", "vtk", {}),
    (".inp", "abaqus", {}),
    (".mesh", "medit", {}),
]
UNWRITABLE = {"abaqus": ["quad8", "hexahedron27"], "medit": list(CELLS)[4:]}


def write(path, points, cells, file_format="gmsh22", tags=None, names=None, **options):
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags} if tags else {}
    mesh = meshio.Mesh(points, cells, cell_data=data, field_data=names)
    with np.printoptions(legacy="1.25"):  # meshio writes the repr of NumPy's numbers
        mesh.write(path, file_format, **options)
    return path


@pytest.mark.parametrize(("suffix", "file_format", "options"), FORMATS)
def test_every_cell_has_its_measure_in_every_format(tmp_path, suffix, file_format, options):
    for kind, ((points, cells), measure) in CELLS.items():
        if kind not in UNWRITABLE.get(file_format, ()):
            path = write(
                tmp_path / f"{kind}{suffix}", points, [(kind, cells)], file_format, **options
            )
            for refine in (0, 2):
                assert volume(fracfp.read_mesh(path, refine=refine)) == pytest.approx(measure), kind


def grouped(tmp_path):
    """The first triangle, and the left side, are each in two groups."""
    cells = [("line", [[0, 3], [0, 3], [2, 5], [1, 4]]), ("triangle", [*TRIANGLES, TRIANGLES[0]])]
    names = {"left": [1, 1], "ends": [2, 1], "middle": [3, 1], "a": [1, 2]}
    return write(
        tmp_path / "m.msh", SQUARE, cells, tags=[[1, 2, 2, 3], [1, 1, 2, 2, 9]], names=names
    )


@pytest.mark.parametrize("refine", [0, 2])
def test_groups_may_overlap_be_unnamed_or_be_interior(tmp_path, refine):
    domain = fracfp.read_mesh(grouped(tmp_path), refine=refine)
    assert volume(domain) == pytest.approx(2)
    assert boundary_measures(domain) == pytest.approx({"left": 1, "ends": 2, "middle": 1})
    assert region_measures(domain) == pytest.approx({"a": 1, "2": 1, "9": 0.5})


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"boundary": {"middle": fracfp.ZeroFlux(), **ZERO_FLUX}}, "inside the domain"),
        (
            {"boundary": {"left": fracfp.Absorbing(), "ends": fracfp.Influx(1), **ZERO_FLUX}},
            "overlaps left",
        ),
        ({"boundary": {"ends": fracfp.Absorbing()}}, "such as the one at"),
        ({"boundary": ZERO_FLUX, "kappa": {"a": 1}}, "leaves cells uncovered"),
        ({"boundary": ZERO_FLUX, "kappa": {"a": 1, "2": 2, "9": 3}}, "overlaps an earlier region"),
    ],
)
def test_ambiguous_use_of_groups_is_refused(tmp_path, data, cause):
    with pytest.raises(fracfp.InputError, match=cause):
        fracfp.solve(
            fracfp.Problem(fracfp.read_mesh(grouped(tmp_path)), 0.5, **data), fracfp.Graded(1, 1)
        )


def test_gmsh_41_with_shared_unnamed_groups_and_cells_in_none(tmp_path):
    (tmp_path / "m.msh").write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
        "$Entities\n0 1 1 0\n1 0 0 0 2 0 0 2 5 6 0\n1 0 0 0 2 1 0 0 0\n$EndEntities\n"
        "$Nodes\n1 3 10 30\n2 1 0 3\n30\n10\n20\n0 1 0\n0 0 0\n2 0 0\n$EndNodes\n"
        "$Elements\n2 2 1 2\n1 1 1 1\n1 10 20\n2 1 2 1\n2 10 20 30\n$EndElements\n"
    )
    assert boundary_measures(fracfp.read_mesh(tmp_path / "m.msh")) == pytest.approx(
        {"5": 2, "6": 2}
    )


def test_xdmf_from_dolfinx_keeps_its_tags(tmp_path):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, dolfinx.mesh.CellType.hexahedron)
    top = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[2] > 0.99)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(
            dolfinx.mesh.meshtags(mesh, 2, top, np.full_like(top, 4)), mesh.geometry
        )
    assert boundary_measures(fracfp.read_mesh(tmp_path / "m.xdmf", refine=1)) == pytest.approx(
        {"4": 1}
    )


def test_diffusion_on_a_sphere(tmp_path):
    """z is a mode with rate 2."""
    x = np.vstack([np.eye(3), -np.eye(3)])
    faces = [[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)]
    domain = fracfp.read_mesh(write(tmp_path / "m.vtu", x, [("triangle", faces)], "vtu"), refine=4)
    domain.mesh.geometry.x[:] /= np.linalg.norm(domain.mesh.geometry.x, axis=1, keepdims=True)
    problem = fracfp.Problem(domain, 1, initial=lambda x: 1 + x[2])
    output = fracfp.Output(probes={"p": [0.6, 0, 0.8]})
    table = fracfp.solve(
        problem, fracfp.Graded(0.5, 40), output=output, out=tmp_path / "out"
    ).observables
    assert table["probe_p"][-1] == pytest.approx(1 + 0.8 / np.e, abs=3e-3)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([("triangle", [[0, 1, 2], [0, 1, 4]])], r"cell at \(1, 0\) is degenerate"),
        ([("triangle", [[0, 1, 1], [0, 4, 3]])], "degenerate"),
        ([("quad", [[0, 1, 3, 4]])], "degenerate"),
        ([("triangle", TRIANGLES[:2]), ("quad", [[1, 2, 5, 4]])], "mixed cell types"),
        ([("line", [[0, 1], [1, 4]])], "no cells of the domain"),
        ([("wedge", [[0, 1, 2, 3, 4, 5]])], "cells of type wedge"),
        ([("triangle", [[0, 1, 3], [0, 1, 4], [0, 1, 5]])], "more than two cells"),
    ],
)
def test_an_unusable_mesh_is_refused(tmp_path, cells, cause):
    with pytest.raises(fracfp.InputError, match=cause):
        fracfp.read_mesh(write(tmp_path / "m.msh", SQUARE, cells))


@pytest.mark.parametrize(("suffix", "file_format", "options"), FORMATS)
def test_a_truncated_file_is_refused(tmp_path, suffix, file_format, options):
    path = write(tmp_path / f"m{suffix}", SQUARE, [("triangle", TRIANGLES)], file_format, **options)
    whole = path.read_bytes()
    for share in (0, 0.3, 0.6):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(fracfp.InputError, match=path.name):
            fracfp.read_mesh(path)


def test_separate_pieces_are_warned_of_and_have_no_one_steady_state(tmp_path):
    domain = fracfp.read_mesh(
        write(tmp_path / "m.msh", SQUARE, [("triangle", [[0, 1, 3], [2, 5, 4]])])
    )
    problem = fracfp.Problem(domain, 0.5, initial=1, boundary=ZERO_FLUX)
    assert "2 separate pieces" in fracfp.solve(problem, fracfp.Graded(1, 2)).stats["warnings"][0]
    with pytest.raises(fracfp.InputError, match="separate pieces"):
        fracfp.steady(fracfp.Problem(domain.mesh, 0.5, initial=1, boundary=ZERO_FLUX))


def test_the_shipped_meshes_have_their_measures():
    hexagon, frustum = (
        fracfp.read_mesh(ROOT / f"meshes/{name}.msh") for name in ("hexagon", "frustum")
    )
    assert boundary_measures(hexagon)["gate"] == pytest.approx(0.3)
    base = 2.5 * np.sin(2 * np.pi / 5)
    assert volume(frustum) == pytest.approx(1.2 / 3 * base * (1 + 0.6 + 0.36))
    assert boundary_measures(frustum)["top"] == pytest.approx(0.36 * base)


@pytest.mark.skipif("FRACFP_MESHES" not in os.environ, reason="FRACFP_MESHES names no folder")
@pytest.mark.parametrize("ranks", [1, 2])
def test_public_meshes_match_their_manifest(ranks):
    script = Path(__file__).with_name("public_meshes.py")
    command = [*mpirun(ranks), sys.executable, "-m", "mpi4py", script, os.environ["FRACFP_MESHES"]]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
