"""Which facets each boundary condition covers. Nothing is implied, and nothing is covered twice."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, entities_to_geometry

from fracfp.base.errors import InputError, describe_point
from fracfp.base.parallel import anywhere, together
from fracfp.domain.domain import Domain, exterior_facets
from fracfp.model.boundary import Absorbing, Condition, ZeroFlux
from fracfp.model.problem import Problem
from fracfp.space.elements import Elements


@dataclass(frozen=True, eq=False)
class Part:
    """An entry of `Problem.boundary`, with the exterior facets of it that this rank owns."""

    name: str
    condition: Condition
    facets: np.ndarray

    def dofs(self, space: Elements) -> np.ndarray:
        """The owned unknowns on these facets. Collective."""
        found = fem.locate_dofs_topological(space.V, space.mesh.topology.dim - 1, self.facets)
        return np.flatnonzero(space.accumulate(lambda marks: np.put(marks, found, 1)))

    def measure(self, space: Elements) -> ufl.Measure:
        topology = space.mesh.topology
        kind = fem.IntegralType.exterior_facet
        entities = fem.compute_integration_domains(kind, topology, self.facets)
        return ufl.Measure("ds", subdomain_id=1, subdomain_data=[(1, entities)])


def resolve_parts(problem: Problem) -> list[Part]:
    """Parts given by `where` take their facets first, named groups next, "default" the rest."""
    domain, comm = problem.domain, problem.domain.comm
    exterior = exterior_facets(domain.mesh)
    entries = [(_name(domain, name, c), c) for name, c in problem.boundary.items()]
    names = [name for name, _ in entries]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"boundary.{twice[0]}", "is given twice, under two spellings; keep one")

    def priority(i: int) -> int:
        return 0 if entries[i][1].where else 2 if names[i] == "default" else 1

    owner = np.full(len(exterior), -1)
    for i in sorted(range(len(entries)), key=priority):
        name, condition = entries[i]
        mine = _select(domain, name, condition, exterior)
        for j, (other, rival) in enumerate(entries):
            same = type(rival) is type(condition) and isinstance(rival, ZeroFlux | Absorbing)
            if priority(j) == priority(i) and not same and anywhere(comm, (owner[mine] == j).any()):
                raise InputError(
                    f"boundary.{name}", f"overlaps {other}; give a facet one condition"
                )
        owner[mine & (owner < 0)] = i

    if anywhere(comm, (left := exterior[owner < 0]).size):
        raise _uncovered(domain, left)
    return [Part(name, c, exterior[owner == i]) for i, (name, c) in enumerate(entries)]


def _name(domain: Domain, name: str, condition: Condition) -> str:
    if condition.where:
        return str(name)
    if str(name).casefold() == "default":
        return "default"
    return domain.find("boundary", name, f"boundary.{name}")


def _select(domain: Domain, name: str, condition: Condition, exterior: np.ndarray) -> np.ndarray:
    mesh, key, dim = domain.mesh, f"boundary.{name}", domain.mesh.topology.dim - 1
    mine = np.ones(len(exterior), dtype=bool)
    if name != "default" and name in domain.boundaries:
        group = domain.boundaries[name]
        group = group[group < mesh.topology.index_map(dim).size_local]
        if not condition.where and anywhere(mesh.comm, not np.isin(group, exterior).all()):
            raise InputError(key, "has facets inside the domain, where no condition can hold")
        mine = np.isin(exterior, group)
    if condition.where:
        points = mesh.geometry.x[entities_to_geometry(mesh, dim, exterior)]
        points = np.concatenate([points.mean(axis=1, keepdims=True), points], axis=1)
        with together(mesh.comm):
            try:
                inside = np.broadcast_to(condition.where(points.reshape(-1, 3).T), points.size // 3)
                inside = inside.reshape(points.shape[:2]).astype(bool)
            except Exception as error:
                reason = f"must be a NumPy function of points, of shape (3, n); it gave {error!r}"
                raise InputError(f"{key}.where", reason) from error
        mine &= inside[:, 0] | inside[:, 1:].all(axis=1)
    if name != "default" and not anywhere(mesh.comm, mine.any()):
        mend = "widen it, or refine the mesh" if condition.where else "check the tags"
        raise InputError(key + ".where" * bool(condition.where), f"covers no facet; {mend}")
    return mine


def _uncovered(domain: Domain, facets: np.ndarray) -> InputError:
    mesh, comm = domain.mesh, domain.comm
    names = [n for n, f in domain.boundaries.items() if anywhere(comm, np.isin(facets, f).any())]
    midpoints = compute_midpoints(mesh, mesh.topology.dim - 1, facets[:1])[:, : mesh.geometry.dim]
    example = describe_point(np.concatenate(comm.allgather(midpoints))[0])
    where = f"on {', '.join(names)}" if names else f"such as the one at {example}"
    return InputError(
        "boundary",
        f"facets {where} have no condition (uncovered: {comm.allreduce(len(facets))}); "
        'give them one, or add default = "zero-flux"',
    )
