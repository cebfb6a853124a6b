"""Files as other programs write them: read whole and rightly, or refused by name."""

import gzip

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

import fracfp
from fracfp.domain.measures import boundary_measures, region_measures, volume
from support import ROOT, ZERO_FLUX, command

DATA = ROOT / "tests/data/meshes"
X = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [3, 1, 0]], float)
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])


def measures(path, **options):
    domain = fracfp.read_mesh(path, **options)
    return {"": volume(domain)} | boundary_measures(domain) | region_measures(domain)


def written(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("parts.inp", {"": 3}),
        ("twonodes.inp", {"": 3}),
        ("lower.inp", {"": 3}),
        ("elset.inp", {"": 3, "gel": 2}),
        ("dolfinx.vtu", {"": 1}),
        ("dolfinx_ascii.xdmf", {"": 1, "3": 1, "4": 0.5}),
        ("pyvista_int64.vtk", {"": 8, "0": 4, "1": 4}),
        ("ids_first.vtu", {"": 2, "1": 1, "2": 1}),
        ("medit_order2.mesh", {"": 1, "1": 1, "2": 1, "3": 1}),
        ("parametric_22.msh", {"": 1, "a": 1, "ab": 2, "7": 1, "dom": 1, "5": 1}),
        ("two.med", {"": 2, "left": 1, "right": 1, "membrane": 1, "a": 1, "b": 1}),
    ],
)
def test_whole_files_are_read(name, expected):
    assert measures(DATA / name) == pytest.approx(expected)


ASSEMBLY = """\
** a comment, with *Node in it
*Heading
 a title, 1, 2
*PART, NAME=Plate
*include, input=nodes.txt
*Element, type=cps4r,
  elset=First
 10, 1, 2,
 5, 4
** another comment
*element, TYPE=DC2D4
 20, 2, 3, 6, 5
*Elset, elset=second
 20,
*Elset, elset=both
 first
*Elset, elset=BOTH
 SECOND
*Nset, nset=low, generate
 1, 3
*End Part
*Part, name=Unused
*Node
 1, 9, 9
*End Part
*Assembly, name=A
*Instance, name=P-1, part=plate
*End Instance
*Instance, name=P-2, part=plate
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Elset, elset=far, instance=P-2
 20
*Surface, type=ELEMENT, name=tip
 far, S2
 P-1.10, S4
*End Assembly
*Material, name=Steel
"""


def test_an_abaqus_assembly(tmp_path):
    written(
        tmp_path,
        "nodes.txt",
        "*Node\n" + "".join(f"{i + 1}, {x}, {y}\n" for i, (x, y, _) in enumerate(X)),
    )
    path = written(tmp_path, "m.inp", ASSEMBLY)
    found, x = measures(path), fracfp.read_mesh(path).mesh.geometry.x
    expected = {"": 6, "First": 2, "both": 6, "P-2.second": 2, "far": 2, "tip": 2, "P-1.low": 3}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    np.testing.assert_allclose(
        [x[x[:, 0] > 5].min(0), x.max(0)], [[9, 0, 0], [10, 3, 0]], atol=1e-14
    )


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.inp", "*Node\n1,0,0\n*NGEN\n1,5\n", r"\*NGEN"),
        ("m.inp", "*Node, system=C\n1,1,90\n", "polar"),
        ("m.inp", "*Node\n1,0,0\n*Element, type=C3D6\n1,1,1,1,1,1,1\n", "type C3D6"),
        ("m.inp", "*Node\n1,0,0\n*Element, type=CPS3\n1,1,2,3\n", "node 2, and never defines"),
        ("m.mesh", "Dimension 3\nVertices 1\n0 0 0 1\nPrisms 1\n1 1 1 1 1 1 1\n", "type Prisms"),
        (
            "m.vtk",
            "# vtk DataFile Version 3.0\nx\nASCII\nDATASET STRUCTURED_POINTS\n",
            "STRUCTURED_POINTS",
        ),
        ("m.vtu", '<VTKFile type="ImageData"/>', "type ImageData"),
        ("m.xdmf", '<Xdmf><Domain><Grid GridType="Subset"/></Domain></Xdmf>', "type Subset"),
        ("m.unv", "", "meshio convert m.unv m.xdmf"),
        ("m.step", "", "gmsh -3 m.step"),
    ],
)
def test_what_is_not_understood_is_named_and_never_called_damaged(tmp_path, name, text, cause):
    with pytest.raises(fracfp.InputError, match=cause) as caught:
        fracfp.read_mesh(written(tmp_path, name, text))
    assert "damaged" not in str(caught.value) and "truncated" not in str(caught.value)


def tagged(path, cells=(("triangle", TRIANGLES),), **arrays):
    meshio.Mesh(
        X,
        list(cells),
        cell_data={name: np.split(np.array(v), len(cells)) for name, v in arrays.items()},
    ).write(path)
    return path


def test_vtk_writes_every_encoding_and_fracfp_reads_it(tmp_path):
    reader = vtkXMLUnstructuredGridReader(
        file_name=str(tagged(tmp_path / "in.vtu", m=[5, 5, 6, 6]))
    )
    reader.Update()
    grid = reader.GetOutput()
    grid.GetPoints().GetData().GetRange(-1)  # which leaves metadata in the file
    grid.GetPointData().SetVectors(numpy_to_vtk(X))
    writers = [
        vtkUnstructuredGridWriter(file_type=kind, file_version=v)
        for kind in (1, 2)
        for v in (42, 51)
    ]
    writers += [
        vtkXMLUnstructuredGridWriter(
            data_mode=mode, encode_appended_data=text, compressor_type=packed, header_type=bits
        )
        for mode, text in ((0, 0), (1, 0), (2, 0), (2, 1))
        for packed, bits in ((0, 32), (0, 64), (1, 32), (3, 64))
    ]
    for writer in writers:
        path = tmp_path / ("m.vtu" if "XML" in writer.GetClassName() else "m.vtk")
        writer.SetFileName(str(path))
        writer.SetInputData(grid)
        writer.Write()
        assert measures(path) == pytest.approx({"": 3, "5": 1, "6": 2})


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
def test_several_likely_arrays_need_a_choice_once_groups_are_used(tmp_path, suffix):
    path = tagged(
        tmp_path / f"m{suffix}", rank=[0, 1, 0, 1], cell_tags=[-6, -6, -7, -7], heat=[0.5] * 4
    )
    domain, grid = fracfp.read_mesh(path), fracfp.Graded(1, 1)
    assert fracfp.solve(fracfp.Problem(domain, 1, initial=1, boundary=ZERO_FLUX), grid).observables[
        "mass"
    ][0] == pytest.approx(3)
    with pytest.raises(fracfp.InputError, match=r"\(rank, cell_tags\); name one in tags"):
        fracfp.solve(
            fracfp.Problem(domain, 1, kappa={1: 2, "default": 1}, boundary=ZERO_FLUX), grid
        )
    assert measures(path, tags="cell_tags") == pytest.approx({"": 3, "-6": 1, "-7": 2})
    for name, cause in (("heat", "whole number"), ("tags", "did you mean cell_tags")):
        with pytest.raises(fracfp.InputError, match=cause):
            fracfp.read_mesh(path, tags=name)


def test_facets_from_a_second_file_serve_a_case_and_its_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = f"""mesh = {{ file = "{DATA}/mesh.xdmf", facets = "{DATA}/facets.xdmf" }}
    equation = {{ alpha = 1, initial = 0 }}
    boundary = {{ 3 = {{ value = 1 }}, 4 = "absorbing", default = "zero-flux" }}
    output.probes = {{ joint = [1, 0.5] }}"""
    assert command("steady", written(tmp_path, "a.toml", case), "--out", "a") == 0
    assert command("steady", "a/case.toml", "--out", "b") == 0
    assert fracfp.load("b").observables["probe_joint"] == pytest.approx([0.5])


def test_a_facet_file_may_number_its_nodes_anew_but_must_be_of_the_mesh(tmp_path):
    mesh = tagged(tmp_path / "m.xdmf")
    for name, x in (("good", X[[5, 2]]), ("bad", X[[5, 2]] + 0.1)):
        meshio.Mesh(x, [("line", [[0, 1]])], cell_data={"f": [[4]]}).write(
            tmp_path / f"{name}.xdmf"
        )
    assert measures(mesh, facets=tmp_path / "good.xdmf") == pytest.approx({"": 3, "4": 1})
    with pytest.raises(fracfp.InputError, match=r"facets: .* not those of the mesh"):
        fracfp.read_mesh(mesh, facets=tmp_path / "bad.xdmf")


def test_xdmf_in_pieces_mixed_and_as_a_time_series(tmp_path):
    def grid(x, tag):
        return f"""<Grid><Topology TopologyType="Quadrilateral">
        <DataItem Dimensions="4">0 1 3 2</DataItem></Topology><Geometry GeometryType="XY">
        <DataItem Dimensions="8">{x[0]} 0 {x[1]} 0 {x[0]} 1 {x[1]} 1</DataItem></Geometry>
        <Attribute Name="m" Center="Cell"><DataItem Dimensions="1">{tag}</DataItem></Attribute>
        </Grid>"""

    pieces = grid((0, 1), 1) + grid((1, 3), 2)
    pieces = f'<Grid GridType="Collection" CollectionType="Spatial">{pieces}</Grid>'
    path = written(tmp_path, "m.xdmf", f"<Xdmf><Domain>{pieces}</Domain></Xdmf>")
    assert measures(path) == pytest.approx({"": 3, "1": 1, "2": 2})
    assert len(fracfp.read_mesh(path).mesh.geometry.x) == 6
    with pytest.raises(fracfp.InputError, match="several meshes"):
        fracfp.read_mesh(
            written(
                tmp_path,
                "two.xdmf",
                f"<Xdmf><Domain>{grid((0, 1), 1)}{grid((0, 2), 1)}</Domain></Xdmf>",
            )
        )

    mixed = tagged(
        tmp_path / "mixed.xdmf",
        [("line", [[0, 1], [1, 2], [2, 5], [0, 3]]), ("triangle", TRIANGLES)],
        m=[7, 7, 8, 8, 1, 1, 1, 1],
    )
    assert measures(mixed) == pytest.approx({"": 3, "7": 3, "8": 2, "1": 3})

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "series.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(u, 0.0)
        file.write_function(u, 1.0)
    assert measures(tmp_path / "series.xdmf") == pytest.approx({"": 1})


@pytest.mark.parametrize("old", [False, True])
def test_legacy_dolfin_with_markers_inside_and_beside(tmp_path, old):
    vertices = "".join(f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y, _) in enumerate(X))
    cells = "".join(
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>'
        for i, (a, b, c) in enumerate(TRIANGLES)
    )
    inside = '<value cell_index="2" local_entity="0" value="9"/>'
    inside = f'<mesh_value_collection dim="1">{inside}</mesh_value_collection>'
    text = f"<vertices>{vertices}</vertices><cells>{cells}</cells><domains>{inside}</domains>"
    text = f'<dolfin><mesh celltype="triangle" dim="2">{text}</mesh></dolfin>'
    (tmp_path / "z.xml.gz").write_bytes(gzip.compress(text.encode()))
    assert measures(tmp_path / "z.xml.gz") == pytest.approx({"": 3, "9": 1})

    facets = list(
        dict.fromkeys(
            f for a, b, c in np.sort(TRIANGLES).tolist() for f in ((b, c), (a, c), (a, b))
        )
    )
    marks = [
        {(0, 1): 5, (1, 2): 5, (4, 5): 6, (3, 4): 6}.get(f, 0)
        for f in (facets if old else sorted(facets))
    ]
    for name, dim, values in (("facet", 1, marks), ("physical", 2, [1, 1, 2, 2])):
        entities = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        written(
            tmp_path,
            f"m_{name}_region.xml",
            f'<dolfin><mesh_function dim="{dim}">{entities}</mesh_function></dolfin>',
        )
    assert measures(written(tmp_path, "m.xml", text)) == pytest.approx(
        {"": 3, "9": 1, "5": 3, "6": 3, "1": 1, "2": 2}
    )


def warnings(domain):
    problem = fracfp.Problem(domain, 1, initial=1, boundary=ZERO_FLUX)
    return " ".join(
        fracfp.solve(problem, fracfp.Graded(1, 1), fracfp.Method(estimate="never")).stats[
            "warnings"
        ]
    )


def test_seams_and_cells_that_are_left_out_are_warned_of(tmp_path):
    seam = fracfp.read_mesh(DATA / "seam.msh")
    assert "has a seam" in warnings(seam) and "has a seam" in warnings(seam.mesh)
    cube = np.array([[i & 1, i >> 1 & 1, i >> 2] for i in (0, 1, 3, 2, 4, 5, 7, 6)], float)
    meshio.Mesh(
        [*cube, *(cube / 2 + [1, 0.25, 0.25])], [("hexahedron", [range(8), range(8, 16)])]
    ).write(tmp_path / "m.vtu")
    assert "has a seam" in warnings(fracfp.read_mesh(tmp_path / "m.vtu"))
    assert not warnings(fracfp.rectangle([0, 0], [1, 1e-4], [4, 1]).mesh)  # thin, and no seam
    stray = tagged(tmp_path / "stray.vtu", [("line", [[0, 5]]), ("triangle", TRIANGLES)])
    assert "no facets of the mesh" in warnings(fracfp.read_mesh(stray))
