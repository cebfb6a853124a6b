"""The frames that a run keeps in memory for its `Result`. All is collective."""

from collections.abc import Iterable, Sequence
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from fracfp.domain.domain import owned_cells
from fracfp.domain.lattice import child_nodes
from fracfp.space.system import System

_MOST_VALUES = 20_000_000  # on average for each rank; of more frames only some are kept

# For each solid cell in VTK's order: the neighbours of vertex 0, whose edges must be right-handed,
# and the permutation that turns the cell inside out.
_HANDEDNESS = {
    "tetrahedron": ([1, 2, 3], [1, 0, 2, 3]),
    "hexahedron": ([1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
}


class KeptFrames:
    """Collects u at some of the times before the end, whose own u the result has anyway.

    Attributes:
        times: Those that are to be kept.
        values: For each of those so far, the array of each species' function, with its ghosts.
    """

    def __init__(self, system: System, times: Sequence[float], end: float) -> None:
        self._space, early = system.prolongation.target, [t for t in times if t < end]
        room = _MOST_VALUES * system.comm.size // system.unknowns
        chosen = np.linspace(0, len(early) - 1, min(len(early), room)).round().astype(int)
        self.times, self.values = [early[i] for i in chosen], list[np.ndarray]()

    def due(self, t: float) -> list[float]:
        """Return the times up to t that have yet to be added."""
        waiting = self.times[len(self.values) :]
        return [own for own in waiting if own <= t] if waiting and waiting[0] <= t else []

    def add(self, values: Iterable[np.ndarray]) -> None:
        """Add the next frame, from each species' values at this rank's own nodes."""
        self.values.append(np.array([self._space.function(u).x.array for u in values]))


def sub_cells(V: fem.FunctionSpace) -> np.ndarray:
    """Return the nodes of each owned cell's straight sub-cells, in VTK's order and handedness."""
    mesh = V.mesh
    pattern = child_nodes(mesh.topology.cell_name(), V.element.basix_element.degree, 1)
    order = np.argsort(dolfinx.cpp.io.perm_vtk(mesh.topology.cell_type, pattern.shape[1]))
    cells = V.dofmap.list[owned_cells(mesh)][:, pattern[:, order]]
    if mesh.topology.dim < 3:
        return cells
    (along, mirror), x = _HANDEDNESS[mesh.topology.cell_name()], V.tabulate_dof_coordinates()
    flat = cells.reshape(-1, len(mirror))
    for start in range(0, len(flat), 100_000):
        part = flat[start : start + 100_000]
        inverted = np.linalg.det(x[part[:, along]] - x[part[:, :1]]) < 0
        part[inverted] = part[inverted][:, mirror]
    return flat.reshape(cells.shape)


def gathered(V: fem.FunctionSpace, frames: dict[str, np.ndarray]) -> dict[str, Any]:
    """Give every rank the whole mesh and these frames, as the arguments of a `Stored`."""
    mesh, index_map = V.mesh, V.dofmap.index_map
    own, cells = index_map.size_local, sub_cells(V)
    numbers = index_map.local_to_global(cells.ravel()).reshape(-1, cells.shape[-1])
    points = V.tabulate_dof_coordinates()[:own, : mesh.geometry.dim]
    return {
        "fields": {name: np.hstack(mesh.comm.allgather(u[:, :own])) for name, u in frames.items()},
        "points": np.vstack(mesh.comm.allgather(points)),
        "cells": np.vstack(mesh.comm.allgather(numbers)),
        "cell_type": mesh.topology.cell_name(),
    }
