import os

# The tests run side by side, with more ranks than cores, so a rank that waits must sleep. The rest
# let Open MPI start them as root, on any cores, and with no network.
for name, value in {
    "OMP_NUM_THREADS": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}.items():
    os.environ.setdefault(name, value)

import pytest  # noqa: E402

from support import BASE_CASE  # noqa: E402


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give the mark `mpirun` to each test that itself calls one of the ways to start it."""
    for item in items:
        if {"launch", "mpirun", "kill_and_resume"} & set(item.function.__code__.co_names):
            item.add_marker("mpirun")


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
