"""Starting DOLFINx, PETSc and MPI, and checking that they and a C compiler fit together."""

import os
import shlex
import shutil
import signal
import sys
import sysconfig
import threading
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

_INSTALL = "get it from conda-forge (fenics-dolfinx=0.11), or as a wheel with fracfp[binary]"
_OPEN_MPI = "OMPI_COMM_WORLD_SIZE"
_LAUNCHED = (_OPEN_MPI, "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_INTERACTIVE = "4294967290"  # the number of the step in which salloc starts a shell
_OVERRIDE = "FRACFP_ALLOW_COPIES"
_PROGRAMS = Path(sysconfig.get_path("scripts"))  # the bin folder of this Python's environment


def require_stack() -> None:
    """Import DOLFINx, or raise an ImportError with one line that says what is wrong."""
    _find_own_programs()
    try:
        _start_mpi()
        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ModuleNotFoundError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise ImportError(f"fracfp needs DOLFINx 0.11 with PETSc ({cause}): {_INSTALL}") from None
    if not dolfinx.__version__.startswith("0.11."):
        raise ImportError(f"fracfp needs DOLFINx 0.11, and found {dolfinx.__version__}: {_INSTALL}")
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise ImportError(
            f"fracfp needs PETSc with real double precision, and found {scalar}: "
            "switch to the real build (in DOLFINx's image: source dolfinx-real-mode)"
        )
    _require_compiler()
    _restore_signals()


def is_launched() -> bool:
    """Tell whether mpirun, or a launcher like it, started this process."""
    return any(name in os.environ for name in _LAUNCHED if not name.startswith("SLURM"))


def _find_own_programs() -> None:
    """Put the environment's compiler and mpirun on PATH, as activating it would.

    A notebook's kernel, a job script or cron often starts Python without activating it.
    """
    folders = os.get_exec_path()
    if str(_PROGRAMS) not in folders and any((_PROGRAMS / n).exists() for n in ("cc", "mpirun")):
        os.environ["PATH"] = os.pathsep.join([str(_PROGRAMS), *folders])


def _restore_signals() -> None:
    """Give back to Python the signals that PETSc has taken over, except those of a crash.

    PETSc answers them with a crash report and MPI_Abort. That loses a run whose output pipe was
    closed, defeats nohup, and deadlocks if another host has been lost.
    """
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
            if (handler := signal.getsignal(number)) is not None:  # Python has not seen the change
                signal.signal(number, handler)


def _start_mpi() -> None:
    import mpi4py

    # MPICH aborts as it starts under Open MPI's launcher, so look at the library before that.
    deferred = _OPEN_MPI in os.environ and "mpi4py.MPI" not in sys.modules
    if deferred:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "suspicious MPI")  # the errors below say more
        from mpi4py import MPI

    copies = _copies()
    if deferred:
        if "MPICH" in MPI.Get_library_version() and copies == _OPEN_MPI:
            raise _foreign_launcher(_OPEN_MPI)
        MPI.Init_thread()
    if copies and MPI.COMM_WORLD.size == 1:
        raise _foreign_launcher(copies)


def _copies() -> str | None:
    """Return the environment variable that shows that a launcher started several processes, if any.

    An interactive Slurm shell is task 0 of a job step, and inherits the step's size. It is told
    from a real task by the terminal that srun has given it, or by the number of its step.
    """
    launched = next((name for name in _LAUNCHED if name in os.environ), None)
    if (
        not launched
        or os.environ[launched] == "1"
        or os.environ.get(_OVERRIDE, "0") not in ("", "0")
    ):
        return None
    interactive = "SLURM_PTY_PORT" in os.environ or os.environ.get("SLURM_STEP_ID") == _INTERACTIVE
    shell = interactive and os.environ.get("SLURM_PROCID", "0") == "0"
    return None if shell and launched in ("SLURM_STEP_NUM_TASKS", "PMI_SIZE") else launched


def _foreign_launcher(variable: str) -> ImportError:
    own = f", {_PROGRAMS / 'mpirun'}" if (_PROGRAMS / "mpirun").exists() else ""
    return ImportError(
        f"the launcher belongs to another MPI, and started {os.environ[variable]} unconnected "
        f"copies ({variable}): use the mpirun that came with DOLFINx{own}; "
        f"or set {_OVERRIDE}=1, if each should run alone"
    )


def _require_compiler() -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        raise ImportError(
            f"fracfp compiles its forms, and the C compiler {compiler} is missing: "
            "install one (Debian: apt install gcc), or name one in CC"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise ImportError(
            "fracfp compiles its forms, and Python's header Python.h is missing: "
            "install it (Debian: apt install python3-dev)"
        )


def optional(name: str) -> Any:
    """Import a library that only some calls need."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(f"this call needs {name}; pip install {name}") from error
