"""Lets `import dolfinx` come first when DOLFINx is the wheel of the extra `binary`.

That wheel finds MPI's library only if mpi4py has already loaded it. Python imports this module as
it starts, through `fracfp_binary.pth`. With any other build of DOLFINx it does nothing.
"""

import sys


class _LoadMpiFirst:
    """An import hook that finds no module itself."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name in ("dolfinx", "petsc4py"):
            from importlib import import_module, util

            if util.find_spec("dolfinx_solver"):  # a package that only the wheel has
                import_module("mpi4py.MPI")


sys.meta_path.insert(0, _LoadMpiFirst())
