"""Whatever a file holds, each of fracfp's own parsers gives a result or an InputError, quickly.

Random bytes seldom get past a parser's first line. So most inputs are sound files with a few
changes. A parser that takes too long is stopped by its CPU time, so a busy machine fails nothing.
"""

import re
import signal
from contextlib import contextmanager, suppress

import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fracfp import InputError
from fracfp.base.text import decode
from fracfp.case.schema import normalise
from fracfp.case.text import parse_toml
from fracfp.domain.conversion import to_arrays
from fracfp.domain.formats.reading import parse
from fracfp.formulas.evaluation import Formulas
from fracfp.measured.tables import read_table
from support import BASE_CASE, ROOT

DATA = ROOT / "tests/data"
SEEDED = settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
NUMBERS = [b"0", b"-1", b"7", b"999999999", b"4000000000", b"9" * 30, b"1e400", b"nan", b"0.5", b""]
PIECES = [b"\n", b'"', b",", b";", b" ", b"#", b"*", b"<", b"[", b"(", b".", b"\0", b"\xff", b"a."]


@contextmanager
def result_or_refusal():
    def stop(*_):
        pytest.fail("the parser has taken 5 s")

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, 5)
    try:
        with suppress(InputError), np.errstate(all="ignore"):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


@st.composite
def damaged(draw, content):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        end = min(start + draw(st.integers(0, 40)), len(content))
        numbers = [match.span() for match in re.finditer(rb"\d+", content[:4000])]
        match draw(st.sampled_from(["number", "number", "cut", "repeat", "piece", "bytes", "end"])):
            case "number" if numbers:
                (start, end), new = draw(st.sampled_from(numbers)), draw(st.sampled_from(NUMBERS))
            case "repeat":
                new = content[start:end] * draw(st.sampled_from([2, 700]))
            case "piece":
                end, new = start, draw(st.sampled_from(PIECES)) * draw(st.sampled_from([1, 28_000]))
            case "bytes":
                new = draw(st.binary(max_size=20))
            case "end":
                end, new = len(content), b""
            case _:
                new = b""
        content = content[:start] + new + content[end:]
    return content


def changes_of(contents):
    return st.sampled_from(contents).flatmap(damaged) | st.binary()


@pytest.fixture(scope="module")
def meshes(tmp_path_factory):
    """Sound files, by suffix."""
    folder = tmp_path_factory.mktemp("meshes")
    x = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], float)
    tags = {name: [np.array([1, 2])] for name in ("gmsh:physical", "gmsh:geometrical")}
    square = meshio.Mesh(x, [("triangle", [[0, 1, 2], [1, 3, 2]])], cell_data=tags)
    for suffix, kind in [("msh", "gmsh22"), ("vtk", "vtk"), ("vtk", "vtk42"), ("vtu", "vtu")]:
        for binary in (False, True):
            options = {} if kind == "vtk42" else {"binary": binary}
            square.write(folder / f"{kind}{binary}.{suffix}", kind, **options)
    plain = meshio.Mesh(x, square.cells)
    plain.write(folder / "a.msh", "gmsh", binary=False)
    plain.write(folder / "b.msh", "gmsh", binary=True)
    plain.write(folder / "a.xml", "dolfin-xml")
    plain.write(folder / "a.meshb")
    found = {}
    for path in sorted([*folder.iterdir(), *DATA.glob("meshes/*"), *DATA.glob("input/meshes/*")]):
        found.setdefault(path.suffix, []).append(path.read_bytes())
    return folder, found


@pytest.mark.parametrize("suffix", [".msh", ".inp", ".vtk", ".vtu", ".mesh", ".xml", ".xdmf"])
@SEEDED
@given(data=st.data())
def test_a_mesh_file(meshes, suffix, data):
    folder, samples = meshes
    (path := folder / f"tried{suffix}").write_bytes(data.draw(changes_of(samples[suffix])))
    with result_or_refusal():
        arrays = to_arrays(parse(path))
        assert np.isfinite(arrays.x).all() and 0 <= arrays.cells.min() < arrays.cells.max()


TEXTS = (".csv", ".tsv", ".txt", ".lvm")
TABLES = [path.read_bytes() for path in sorted(DATA.glob("input/tables/*")) if path.suffix in TEXTS]


@settings(SEEDED, max_examples=300)
@given(changes_of(TABLES), st.sampled_from([None, (2, 3), ("t", "c"), (1, "Signal", 2)]))
def test_a_table(tmp_path, content, columns):
    (tmp_path / "table").write_bytes(content)
    with result_or_refusal():
        table = read_table(tmp_path / "table", columns)
        assert np.isfinite(table.values).all() and (np.diff(table.values[0]) >= 0).all()
        assert (np.diff(table.lines) > 0).all() and len(table.lines) == table.values.shape[1]


@SEEDED
@given(
    st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=20),
    st.sampled_from([",", ";", "\t", "  ", " | "]),
    st.sampled_from(["", "Run 3 of 12\n", "# 1 2 3\n\n"]),
)
def test_a_table_gives_back_the_numbers_that_were_written(tmp_path, values, separator, title):
    rows = "".join(f"{i}{separator}{value!r}\n" for i, value in enumerate(values))
    (tmp_path / "table").write_text(f"{title}t{separator}c\n{rows}")
    assert read_table(tmp_path / "table", ("t", "c")).values[1].tolist() == values


@settings(SEEDED, max_examples=200)
@given(changes_of([BASE_CASE.encode()]))
def test_a_case(content):
    with result_or_refusal():
        assert all(isinstance(t, dict) for t in normalise(parse_toml(decode(content))).values())


@settings(SEEDED, max_examples=200)
@given(changes_of([b"where(0 < k <= 2.5e1 and not k % 2, -sin(pi*k)^2, gamma(alpha) / 3)"]))
def test_a_formula(content):
    with result_or_refusal():
        assert np.isfinite(Formulas({"k": 2}, 0.5).number("key", decode(content)))
