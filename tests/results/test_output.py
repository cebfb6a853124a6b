import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fracfp
from support import ZERO_FLUX, command, run_case, unit_domain


def test_observables_of_a_known_density():
    """u = 1 + xy on the unit square lies in the space of degree 2."""
    problem = fracfp.Problem(
        unit_domain(2, 3), 0.5, initial=lambda x: 1 + x[0] * x[1], boundary=ZERO_FLUX
    )
    output = fracfp.Output(
        probes={"p": [0.3, 0.7]},
        integrals={"x": lambda u, x, t: (2 + t) * u * x[0], "square": lambda u, x, t: u**2},
        exact=1,
    )
    table = fracfp.solve(
        problem, fracfp.Graded(1, 1), fracfp.Method(degree=2), output=output
    ).observables
    mean = (2 / 3) / 1.25
    assert {name: values[0] for name, values in table.items()} == pytest.approx(
        {"t": 0, "mass": 1.25, "min": 1, "max": 2, "mean_x": mean, "mean_y": mean}
        | dict.fromkeys(["var_x", "var_y"], (11 / 24) / 1.25 - mean**2)
        | {"cov_xy": (13 / 36) / 1.25 - mean**2, "outflow_default": 0, "probe_p": 1.21}
        | {"integral_x": 4 / 3, "integral_square": 29 / 18, "error_l2": 1 / 3},
        rel=1e-11,
    )
    assert table["integral_x"][1] == pytest.approx(3 * 1.25 * table["mean_x"][1], rel=1e-12)


@pytest.mark.parametrize(
    ("dim", "cell_type", "degree"),
    [
        (1, None, 3),
        (2, "triangle", 2),
        (2, "quadrilateral", 3),
        (3, "tetrahedron", 3),
        (3, "hexahedron", 2),
    ],
)
def test_vtk_reads_the_fields_back(tmp_path, dim, cell_type, degree):
    """u = 1 + x + t, which is not at a node in the middle frame."""
    problem = fracfp.Problem(
        unit_domain(dim, 2, cell_type),
        1,
        source=1,
        initial=lambda x: 1 + x[0],
        boundary={"default": fracfp.Value(lambda x, t: 1 + x[0] + t)},
    )
    times = [0, 0.37, 1]
    fracfp.solve(
        problem,
        fracfp.Graded(1, 3),
        fracfp.Method(degree=degree),
        output=fracfp.Output(times=times),
        out=tmp_path,
    )
    reader = vtkHDFReader(file_name=str(tmp_path / "fields.vtkhdf"))
    reader.Update()
    assert reader.GetNumberOfSteps() == 3
    stored = fracfp.load(tmp_path)
    for step, t in enumerate(times):
        reader.SetStep(step)
        reader.Update()
        grid = reader.GetOutput()
        x, u = (
            vtk_to_numpy(grid.GetPoints().GetData()),
            vtk_to_numpy(grid.GetPointData().GetArray("u")),
        )
        assert reader.GetTimeValue() == t == stored.times[step]
        np.testing.assert_allclose(u, 1 + x[:, 0] + t, rtol=1e-10)
        np.testing.assert_array_equal(u, stored.fields[step])
        integral = vtkIntegrateAttributes()
        integral.SetInputData(grid)
        integral.Update()
        assert integral.GetOutput().GetPointData().GetArray("u").GetValue(0) == pytest.approx(
            1.5 + t
        )


def test_frames_are_even_logarithmic_or_absent(case):
    assert run_case(case).times.tolist() == [0, 0.5, 1]
    assert run_case(case, "output.spacing=log").times == pytest.approx([1e-6, 1e-3, 1])
    assert run_case(case, "output.frames=0").fields.size == 0
    assert not Path("out/fields.vtkhdf").exists()


def test_a_time_that_is_the_end_but_for_round_off_is_the_end(case):
    assert run_case(case, "time.end=0.3", 'output.times=["3*0.1"]').times.tolist() == [0.3]


def test_a_changed_frame_is_noticed(case):
    frame, path = run_case(case).fields[1].tobytes(), Path("out/fields.vtkhdf")
    path.write_bytes(path.read_bytes().replace(frame, frame[:80] + bytes(8) + frame[88:]))
    with pytest.raises(fracfp.InputError, match=r"frame 1 of fields\.vtkhdf fails its checksum"):
        fracfp.load("out")
    assert command("run", case, "--out", "out", "--resume") == 2


def test_export_writes_a_series_of_the_frames(case):
    stored = run_case(case, "mesh.degree=2")
    assert command("export", "out") == 0
    entries = ElementTree.parse("out/export/fields.pvd").findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == stored.times.tolist()
    for entry, u in zip(entries, stored.fields, strict=True):
        reader = vtkXMLUnstructuredGridReader(file_name=f"out/export/{entry.get('file')}")
        reader.Update()
        assert reader.GetOutput().GetNumberOfCells() == len(stored.cells)
        np.testing.assert_array_equal(
            vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("u")), u
        )


def test_load_refuses_a_newer_format(case):
    summary = run_case(case).summary
    Path("out/summary.json").write_text(json.dumps(summary | {"format": 4}))
    with pytest.raises(fracfp.InputError, match="newer format 4"):
        fracfp.load("out")
