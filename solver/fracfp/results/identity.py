"""A fingerprint of the problem, which a checkpoint stores so that no other problem can
resume it.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import compute_midpoints

from fracfp.base.errors import InputError
from fracfp.base.parallel import total
from fracfp.coefficients.sampling import digest
from fracfp.coefficients.sequences import scatter
from fracfp.domain.domain import cell_count, cell_numbers, owned_cells
from fracfp.model.boundary import Condition, Membrane
from fracfp.model.reactions import directions
from fracfp.model.species import qualified
from fracfp.space.discretisation import Discretisation
from fracfp.space.typical import fixed_values
from fracfp.stepping.simulation import Simulation

_ROUNDOFF = 1e-11  # how far a digest may change when its terms are summed in another order


def identify(simulation: Simulation, end: float) -> dict[str, Any]:
    """Return the run's settings, and digests of its mesh and of its data up to `end`.

    Collective.
    """
    system, method, mesh = simulation.system, simulation.setup.method, simulation.system.space.mesh
    problem = simulation.setup.problem
    reactions = directions(problem.reactions, system.names)
    settings = {
        "mesh.tolerance": method.mesh_tolerance,
        "mesh": [mesh.topology.cell_name(), cell_count(mesh)],
        "form": problem.form if problem.form == "caputo" else None,
        "equation": "nonlinear" if system.kinetics else None,
        "degree": method.degree,
        "symmetry": problem.symmetry,
        "species": list(problem.species) or None,
        "reactions": [[one.reactants, one.changes] for one in reactions] or None,
        "history": method.history,
        "drift": method.drift,
        "projection": method.projection,
        "start": method.start,
        "tolerance": simulation.stepper.tolerance,
    }
    nodes, weights = mesh.geometry.dofmaps[0][: len(owned_cells(mesh))], scatter(cell_numbers(mesh))
    shape = [digest(mesh.geometry.x[column], 1 + weights) for column in nodes.T]
    digests = {"mesh": total(system.comm, shape).ravel().tolist()}
    for name, part in zip(system.names, system.species, strict=True):
        settings |= {qualified(name, key): value for key, value in _settings(part).items()}
        digests |= {qualified(name, key): value for key, value in _digests(part, end).items()}
    return {"end": end, "settings": settings, "digests": digests}


def _settings(species: Discretisation) -> dict[str, Any]:
    data, problem = species.data, species.data.problem
    waits = {key: getattr(problem, key) or None for key in ("weights", "tempering")}
    waits = {"alpha": problem.alpha if data.waits.is_plain else "a field"} | waits
    return json.loads(json.dumps(waits)) | {
        "decay": data.decay or None,
        "source.point": [list(x) for x in data.sources.values() if x] or None,
        "normalize": bool(problem.normalize),
        "initial.point": list(getattr(problem.initial, "point", [])),
        "boundary": [[wall.part.name, *_kind(wall.part.condition)] for wall in data.walls],
    }


def _kind(condition: Condition) -> list[str]:
    """The order of a membrane's regions sets the sign of what has crossed it."""
    sides = condition.between if isinstance(condition, Membrane) else None
    return [type(condition).__name__, *(sides or ())]


def _digests(species: Discretisation, end: float) -> dict[str, list[float]]:
    mesh, dim = species.space.mesh, species.space.dim
    places = [compute_midpoints(mesh, dim - 1, wall.part.facets) for wall in species.walls]
    walls = [digest(np.column_stack([np.ones(len(x)), x, x**2]), 1.0) for x in places]
    # The typical values of u may depend on the end, which a resumed run may change.
    with fixed_values(species.data.symbols.values()):
        fields = species.samples.digests(end)
    if not species.data.waits.is_plain:
        fields["alpha"] = species.data.waits.digest()
    return {"boundary": total(species.comm, walls).ravel().tolist()} | fields


def require_same(now: Mapping[str, Any], then: Mapping[str, Any]) -> None:
    """Raise an `InputError` that names the first key in which two fingerprints differ."""
    for key, value in now["settings"].items():
        if (old := then["settings"].get(key)) != value:  # None if an earlier release lacked it
            raise changed(key, f" ({value}, was {old})")
    for key in now["digests"] | then["digests"]:
        if differs(*(identity["digests"].get(key, []) for identity in (now, then))):
            raise changed(key)


def differs(new: Sequence[float], old: Sequence[float]) -> bool:
    """Compare two digests. Each lists pairs of a sum and of the scale of that sum's round-off."""
    if len(new) != len(old):
        return True
    return bool((abs(np.subtract(new, old)) > _ROUNDOFF * np.repeat(old[1::2], 2)).any())


def changed(key: str, detail: str = "") -> InputError:
    return InputError(key, f"has changed since the checkpoint{detail}; restore it, or start afresh")
