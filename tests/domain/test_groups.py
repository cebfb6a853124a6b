"""The groups of Abaqus, MED and XDMF files, in all the ways that those formats allow."""

import h5py
import numpy as np
import pytest

import fracfp
from fracfp.domain.measures import boundary_measures, region_measures, volume
from support import NEVER, ROOT, ZERO_FLUX

DATA = ROOT / "tests/data/input"
STRIP = (DATA / "meshes/short_elset.inp").read_text()  # four unit squares in a row, named body


def measures(path):
    domain = fracfp.read_mesh(path)
    return {"": volume(domain)} | boundary_measures(domain) | region_measures(domain)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("meshes/two_set_1.inp", {"": 4, "Set-1": 1, "Strip-1.Set-1": 4}),
        ("meshes/short_generate.inp", {"": 4, "slow": 3}),
        ("meshes/short_elset.inp", {"": 4, "body": 4}),
        ("meshes/free_surface.inp", {"": 4, "body": 4, "skin": 10}),
        ("meshes/combined_surface.inp", {"": 4, "left": 1, "right": 1, "ends": 2}),
        ("meshes/family_without_group.med", {"": 4, "slow": 3}),
        ("meshes/accented_group.med", {"": 4, "béton": 3, "acier": 1}),
        ("meshes/quad9.med", {"": 2}),
        ("meshes/hexa27.med", {"": 2}),
        ("meshes/zlib.xdmf", {"": 2}),
        ("limits/doubling_sets.inp", {"": 4, "s": 4}),
        ("limits/huge_generate.inp", {"": 4, "all": 4}),
    ],
)
def test_each_group_has_its_measure(name, expected):
    found = measures(DATA / name)
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert name.endswith(".med") or found.keys() == expected.keys()


@pytest.mark.parametrize("name", ["quad9", "hexa27"])
def test_the_centre_nodes_of_a_med_cell_are_in_their_places(name):
    """The cells are straight, so each node is where the linear map of its cell puts it."""
    mesh = fracfp.read_mesh(DATA / f"meshes/{name}.med").mesh
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    assert element.degree == 2
    for nodes in mesh.geometry.x[mesh.geometry.dofmaps[0]]:
        edges = nodes[2 ** np.arange(mesh.topology.dim)] - nodes[0]
        np.testing.assert_allclose(nodes, nodes[0] + element.points @ edges, atol=1e-12)


def test_no_hexahedron_is_written_inside_out(tmp_path):
    domain = fracfp.read_mesh(DATA / "meshes/inside_out.med")
    problem = fracfp.Problem(domain, 1, initial=1.0, boundary=ZERO_FLUX)
    fracfp.solve(problem, fracfp.Graded(1, 1), NEVER, out=tmp_path)
    p = fracfp.load(tmp_path).points[fracfp.load(tmp_path).cells]
    np.testing.assert_allclose(np.linalg.det(p[:, [1, 3, 4]] - p[:, :1]), [1, 1])


@pytest.mark.parametrize(
    ("more", "size"),
    [
        ("*Surf,name=all\nbody,\n*Surf,name=a\n1,S4\n*Surf,name=s,comb=difference\nall,A", 9),
        ("*Surf,name=a\n2,\n*Surf,name=b\nbody,S1\n*Surf,name=s,combine=intersection\na,b", 1),
        ("*Nset, ns=n, gen\n1, 3\n*Surface, type=node, name=s\nn, 1.", 2),
        ("*Elset, elset=s,\n generate\n1, 4, 3", 2),
        ("*Elset, elset=s\n1\n*Elastic\n1e9, 0.3\n*Node Print\n*El Print\n*End Step", 1),
    ],
)
def test_abaqus_sets_and_surfaces(tmp_path, more, size):
    (tmp_path / "a.inp").write_text(STRIP + more)
    assert measures(tmp_path / "a.inp")["s"] == pytest.approx(size)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*Elset, elset=s, genrate\n1, 3", "option GENRATE of .ELSET .* did you mean GENERATE"),
        ("*Elset, elset=s, generate\n3, 1", "not first, last, step"),
        ("*Elment, type=DC2D4\n5, 1, 2, 7, 6", r"if it means \*ELEMENT, spell it so"),
        ("*Ngen, nset=s\n1, 5", r"uses \*NGEN"),
        ("*Surface, name=s\nbody, INTERIOR", "the face INTERIOR"),
        ("*Surface, name=s\nbody, S5", "face S5, which a quadrilateral lacks"),
        ("*Surface, name=s, type=cutting surface\n0, 0, 0, 1, 0, 0", "type CUTTING SURFACE"),
        ("*Surface, name=s, combine=union\nleft, right", "combines left, which is no earlier"),
        ("*Elset\n1", "lacks its ELSET="),
        ("*Include, input=b.inp\n" * 1001, "limit of 1,000 files"),
    ],
)
def test_what_abaqus_means_otherwise_is_refused(tmp_path, more, message):
    (tmp_path / "a.inp").write_text(STRIP + more)
    (tmp_path / "b.inp").write_text("")
    with pytest.raises(fracfp.InputError, match=message):
        fracfp.read_mesh(tmp_path / "a.inp")


def xdmf(tmp_path, old, new):
    (tmp_path / "zlib_points.bin").write_bytes((DATA / "meshes/zlib_points.bin").read_bytes())
    (tmp_path / "a.xdmf").write_text((DATA / "meshes/zlib.xdmf").read_text().replace(old, new))
    return tmp_path / "a.xdmf"


def test_the_sets_of_xdmf_are_groups(tmp_path):
    one = '<Set Name="{}" SetType="{}"><DataItem NumberType="Int">{}</DataItem></Set>'.format
    sets = one("half", "Cell", "1") + one("side", "Node", "0 1")
    found = measures(xdmf(tmp_path, "</Grid>", sets + "</Grid>"))
    assert found == pytest.approx({"": 2, "half": 1, "side": 2})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Zlib", "LZ4", 'Compression="LZ4"'),
        ("Little", "Middle", 'Endian="Middle"'),
        ('"Binary"', '"TIFF"', 'Format="TIFF"'),
        ('"Float"', '"Complex"', 'NumberType="Complex"'),
        ('"4 2"', '"4000000000 2"', "truncated"),
        ("</Grid>", '<Set SetType="Edge"/></Grid>', "a set of type edge"),
        ("</Grid>", '<Attribute Reference="/Xdmf/Lost"/></Grid>', "refers to /Xdmf/Lost"),
    ],
)
def test_what_xdmf_means_otherwise_is_refused(tmp_path, old, new, message):
    with pytest.raises(fracfp.InputError, match=message):
        fracfp.read_mesh(xdmf(tmp_path, old, new))


def test_an_array_that_the_file_does_not_hold_is_not_allocated(tmp_path):
    (path := tmp_path / "a.med").write_bytes((DATA / "meshes/quad9.med").read_bytes())
    with h5py.File(path, "r+") as file:
        [nodes] = (state["NOE"] for state in file["ENS_MAA/mesh"].values())
        del nodes["COO"]
        nodes.create_dataset("COO", (10**9,), float, chunks=(1000,))
    with pytest.raises(fracfp.InputError, match="claims 1,000,000,000 values"):
        fracfp.read_mesh(path)
