import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests themselves run side by side
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # so a rank that waits must sleep

import mpi4py.MPI  # noqa: F401  (loads libmpi, which any test's import of dolfinx needs)

import pytest

from support import BASE_CASE


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A small valid case file, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "case.toml"
    path.write_text(BASE_CASE)
    return path


@pytest.fixture(autouse=True)
def no_leak(request, caplog):
    """The mass correction must never have hidden a leak, whatever else a test checks."""
    yield
    leaks = [r for r in caplog.get_records("call") if "do not conserve mass" in r.getMessage()]
    assert not leaks or request.node.get_closest_marker("leaks")
