"""The PETSc options of the default solver, and how the user's options are laid over them."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from fracfp.base.errors import InputError, require_positive
from fracfp.linear.multigrid import COARSEST

type Options = dict[str, Any]

# By dimension, the stiffness (see `krylov.py`) from which multigrid is quicker than ILU.
_STIFF = {1: 0, 2: 60, 3: 200}
_REDUNDANT = 5000  # up to this many unknowns, a whole LU on every rank is quicker than MUMPS
_numbers = itertools.count()


def user_options(given: Mapping[str, object]) -> Options:
    """Merge the given options with those in PETSc's database that have the prefix `fracfp_`."""
    database = PETSc.Options("fracfp_")
    for name in database.getAll():
        database.hasName(name)  # which marks it as used; `configured` reports those that are not
    options = database.getAll() | {k.lstrip("-"): v for k, v in given.items()}
    if isinstance(rtol := options.get("ksp_rtol"), str) and rtol.strip("0123456789.eE+-") == "":
        rtol = float(rtol)
    if rtol is not None:
        options["ksp_rtol"] = require_positive("petsc.ksp_rtol", rtol)
    return options


def preconditioner(
    dim: int, stiffness: float, large: bool, on_lattice: Callable[[], bool], given: Options
) -> Options:
    """Choose block ILU while the mass matrix dominates, and multigrid after that.

    Multigrid is geometric on a lattice, and else by smoothed aggregation. It smooths by one sweep
    of block ILU, on the way from the coarsest level to the finest. If the user has `given` options,
    it is an algebraic V-cycle with SOR, which is symmetric and so suits any KSP.
    """
    if stiffness <= _STIFF[dim]:
        return {"pc_type": "bjacobi"}
    cycle: Options = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
    if given:
        cycle |= {"mg_levels_pc_type": "sor"}
    else:
        cycle |= {"mg_levels_pc_type": "bjacobi", "pc_mg_type": "kaskade"}
    if not given and on_lattice():
        # It needs so few iterations that early restarts cost little, and they save memory.
        return cycle | {"pc_type": "mg", "pc_mg_galerkin": "pmat", "ksp_gmres_restart": 6}
    return cycle | {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": COARSEST,
        "pc_gamg_aggressive_square_graph": not (large and dim == 3),  # saves memory
    }


def factorisation(dim: int, unknowns: int, ranks: int, pivot: bool) -> Options:
    """Choose an LU: PETSc's own where that is quickest, and MUMPS for large systems or to pivot."""
    if ranks == 1 and not pivot:
        return {"pc_type": "lu", "pc_factor_mat_ordering_type": "rcm" if dim == 1 else "nd"}
    if (unknowns <= _REDUNDANT and not pivot) or not PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "redundant", "redundant_pc_type": "lu"}
    return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@contextmanager
def configured(
    comm: PETSc.Comm, defaults: Options, given: Options, interpolations: Sequence[PETSc.Mat] = ()
) -> Iterator[tuple[PETSc.KSP, list[str]]]:
    """Yield a KSP to set up, and a list that afterwards holds the `given` options that went unread.

    The options stay in PETSc's global database only for the block, under a prefix of their own.
    Geometric multigrid needs the `interpolations` of its levels, the finest first.
    """
    prefix, database = f"fracfp{next(_numbers)}_", PETSc.Options()
    ksp = PETSc.KSP().create(comm)
    unused: list[str] = []
    for name, value in (defaults | given).items():
        database[prefix + name] = value
    try:
        ksp.setOptionsPrefix(prefix)
        ksp.setTolerances(atol=0.0)
        if interpolations:
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(interpolations) + 1)
            for level, P in enumerate(reversed(interpolations), 1):
                ksp.pc.setMGInterpolation(level, P)
        ksp.setFromOptions()
        yield ksp, unused
        unused += [name for name in given if not database.used(prefix + name)]
    except PETSc.Error as error:
        if not given:
            raise
        cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        raise InputError("petsc", f"PETSc refuses {given}: {cause}") from None
    finally:
        for name in defaults | given:
            del database[prefix + name]
