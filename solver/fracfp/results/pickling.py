"""Pickling objects that hold a dolfinx Function `u`, which cannot be pickled itself.

The Function travels as arrays, and comes back on a copy of its mesh that has one rank. Its values
keep their order. Nothing here is collective, so under MPI the copy holds this rank's part alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import create_mesh

from fracfp.base.parallel import MESH_COMMUNICATORS, require_communicators
from fracfp.coefficients.calls import SolutionFunction
from fracfp.space.elements import with_dofmap


@dataclass(frozen=True)
class _Lagrange:
    """A scalar Lagrange element, and the nodes of each cell in it."""

    cell_type: str
    degree: int
    variant: str
    discontinuous: bool
    cells: np.ndarray

    @classmethod
    def of(cls, element: Any, cells: np.ndarray) -> "_Lagrange":
        names = element.cell_type.name, element.degree, element.lagrange_variant.name
        return cls(*names, element.discontinuous, np.array(cells))

    def element(self, shape: tuple[int, ...] | None = None) -> Any:
        variant = basix.LagrangeVariant[self.variant]
        return basix.ufl.element(
            "P", self.cell_type, self.degree, variant, discontinuous=self.discontinuous, shape=shape
        )


@dataclass(frozen=True)
class _FunctionArrays:
    x: np.ndarray
    geometry: _Lagrange
    space: _Lagrange
    values: np.ndarray

    @classmethod
    def of(cls, u: fem.Function) -> "_FunctionArrays":
        V, mesh = u.function_space, u.function_space.mesh
        coordinates = mesh.ufl_domain().ufl_coordinate_element().basix_element
        return cls(
            mesh.geometry.x[:, : mesh.geometry.dim].copy(),
            _Lagrange.of(coordinates, mesh.geometry.dofmaps[0]),
            _Lagrange.of(V.element.basix_element, V.dofmap.list),
            u.x.array.copy(),
        )

    def function(self) -> fem.Function:
        require_communicators(MPI.COMM_SELF, MESH_COMMUNICATORS)
        comm, coordinates = MPI.COMM_SELF, self.geometry.element(self.x.shape[1:])
        mesh = create_mesh(comm, self.geometry.cells.astype(np.int64), coordinates, self.x)
        V = fem.functionspace(mesh, self.space.element())
        cells = self.space.cells[mesh.topology.original_cell_index]
        u = SolutionFunction(
            with_dofmap(V, cpp.common.IndexMap(comm, len(self.values)), cells), name="u"
        )
        u.x.array[:] = self.values
        return u


class HoldsFunction:
    """A base class that makes the attribute `u` picklable.

    An unpickled `u` is built only when it is first used, because MPI allows few meshes at a time.
    """

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if "u" in state:
            state["_arrays"] = _each(_FunctionArrays.of, state.pop("u"))
        return state

    def __getattr__(self, name: str) -> Any:
        state = vars(self)
        if name != "u" or "_arrays" not in state:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        state["u"] = _each(_FunctionArrays.function, state["_arrays"])
        del state["_arrays"]
        return state["u"]


def _each(convert: Callable, u: Any) -> Any:
    """Convert u, or each of its species."""
    return {name: convert(own) for name, own in u.items()} if isinstance(u, dict) else convert(u)
