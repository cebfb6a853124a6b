"""The PETSc options of the default solver, and those of the user."""

from collections.abc import Mapping

from petsc4py import PETSc

from fracfp.errors import require_positive

type Options = dict[str, object]

_STIFF = {1: 0, 2: 30, 3: 300}  # the ratio of S to M from which multigrid beats ILU


def user_options(given: Mapping[str, object]) -> Options:
    """The options given, over those in PETSc's database that have the prefix `fracfp_`."""
    options = PETSc.Options("fracfp_").getAll() | {k.lstrip("-"): v for k, v in given.items()}
    if isinstance(rtol := options.get("ksp_rtol"), str) and rtol.strip("0123456789.eE+-") == "":
        rtol = float(rtol)
    if rtol is not None:
        options["ksp_rtol"] = require_positive("petsc.ksp_rtol", rtol)
    return options


def preconditioner(dim: int, stiffness: float) -> Options:
    """ILU while the mass matrix dominates, and then smoothed-aggregation multigrid."""
    if stiffness <= _STIFF[dim]:
        return {"pc_type": "bjacobi"}
    return {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": 500,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }


def factorisation(dim: int, unknowns: int, ranks: int, pivot: bool) -> Options:
    """LU: PETSc's own where that is quickest, and MUMPS for size or for pivoting."""
    if ranks == 1 and not pivot:
        return {"pc_type": "lu", "pc_factor_mat_ordering_type": "rcm" if dim == 1 else "nd"}
    if (unknowns <= 5000 and not pivot) or not PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "redundant", "redundant_pc_type": "lu"}
    return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
