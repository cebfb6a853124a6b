"""What a checkpoint records of its problem, so that it is never continued as another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import compute_midpoints

from fracfp.domain.domain import owned_cells
from fracfp.errors import InputError
from fracfp.parallel import total
from fracfp.simulation import Simulation
from fracfp.space.sampling import cell_numbers, digest, scatter


def identify(simulation: Simulation, end: float) -> dict[str, Any]:
    """The settings, and digests of the mesh and of the data up to `end`, by key. Collective."""
    ops, method, mesh = simulation.ops, simulation.method, simulation.ops.space.mesh
    problem, dim = ops.data.problem, mesh.topology.dim
    settings = {
        "mesh": [mesh.topology.cell_name(), mesh.topology.index_map(dim).size_global],
        "degree": method.degree,
        "alpha": problem.alpha,
        "normalize": bool(problem.normalize),
        "initial.point": list(getattr(problem.initial, "point", [])),
        "boundary": [[part.name, type(part.condition).__name__] for part in ops.data.parts],
        "history": method.history,
        "drift": method.drift,
        "projection": method.projection,
        "start": method.start,
        "tolerance": getattr(simulation.grid, "tolerance", None),
    }
    nodes, weights = mesh.geometry.dofmaps[0][: len(owned_cells(mesh))], scatter(cell_numbers(mesh))
    shape = [digest(mesh.geometry.x[column], 1 + weights) for column in nodes.T]
    places = [compute_midpoints(mesh, dim - 1, part.facets) for part in ops.data.parts]
    parts = [digest(np.column_stack([np.ones(len(x)), x, x**2]), 1.0) for x in places]
    digests = {
        "mesh": total(ops.comm, shape).ravel().tolist(),
        "boundary": total(ops.comm, parts).ravel().tolist(),
    }
    return {"end": end, "settings": settings, "digests": digests | simulation.survey.digests(end)}


def require_same(now: Mapping[str, Any], then: Mapping[str, Any]) -> None:
    for key, value in then["settings"].items():
        if now["settings"][key] != value:
            raise changed(key, f" ({now['settings'][key]}, was {value})")
    for key in now["digests"] | then["digests"]:
        new, old = (np.array(identity["digests"].get(key, [])) for identity in (now, then))
        # Each digest is a sum and then the sum of the magnitudes, which sets its scale.
        if new.shape != old.shape or (abs(new - old) > 1e-11 * np.repeat(old[1::2], 2)).any():
            raise changed(key)


def changed(key: str, detail: str = "") -> InputError:
    return InputError(key, f"has changed since the checkpoint{detail}; restore it, or start afresh")
