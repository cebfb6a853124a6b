"""Assigning facets to boundary conditions. Every exterior facet must get exactly one."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints, entities_to_geometry

from fracfp.base.errors import InputError, describe_point
from fracfp.base.parallel import anywhere, shared_errors
from fracfp.base.settings import either
from fracfp.domain.domain import Domain, exterior_facets, owned_cells
from fracfp.domain.regions import facets_between, sides_of
from fracfp.domain.where import holds
from fracfp.model.boundary import (
    Absorbing,
    Condition,
    Influx,
    Membrane,
    Periodic,
    Reactive,
    Value,
    ZeroFlux,
)
from fracfp.model.problem import Problem
from fracfp.space.elements import Elements
from fracfp.space.symmetry import on_axis


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """An entry of `Problem.boundary`, with those of its facets that this rank owns.

    Attributes:
        inside: Whether some of its facets, on any rank, are interior ones.
    """

    name: str
    condition: Condition
    facets: np.ndarray
    inside: bool = False

    def dofs(self, space: Elements) -> np.ndarray:
        """Return the owned unknowns on these facets. Collective."""
        found = fem.locate_dofs_topological(space.V, space.dim - 1, self.facets)
        return np.flatnonzero(space.accumulate(lambda marks: np.put(marks, found, 1)))

    def numbers(self, mesh: Mesh) -> np.ndarray:
        """Return the global numbers of its facets on all ranks, in order. Collective."""
        mine = mesh.topology.index_map(mesh.topology.dim - 1).local_to_global(
            self.facets.astype(np.int32)
        )
        return np.sort(np.concatenate(mesh.comm.allgather(mine)))

    def measure(self, space: Elements) -> ufl.Measure:
        """Return the measure ds on these facets.

        An interior facet is integrated once, as a side of one of its cells, so no rank needs ghost
        cells.
        """
        topology, dim = space.mesh.topology, space.dim
        topology.create_connectivity(dim, dim - 1)
        links, width = topology.connectivity(dim - 1, dim), space.mesh.ufl_cell().num_facets
        ends = links.offsets[self.facets], links.offsets[self.facets + 1] - 1
        cells = np.minimum(*(links.array[end] for end in ends))
        sides = topology.connectivity(dim, dim - 1).array.reshape(-1, width)[cells]
        pairs = np.column_stack([cells, (sides == self.facets[:, None]).argmax(axis=1)])
        return ufl.Measure(
            "ds", subdomain_id=1, subdomain_data=[(1, pairs.astype(np.int32).ravel())]
        )


def resolve_parts(problem: Problem, must_cover: bool) -> list[BoundaryPart]:
    """Give each boundary condition its facets, and refuse overlaps. Collective.

    Conditions with a `where` choose first, named boundaries next, and "default" takes the rest. An
    axis of symmetry is not a wall, and gets no condition. With `must_cover`, gaps are refused too.
    """
    domain, comm = problem.domain, problem.domain.comm
    exterior = exterior_facets(domain.mesh)
    axis = exterior[on_axis(domain.mesh, exterior)] if problem.symmetry else exterior[:0]
    entries = _entries(problem)

    def priority(name: str) -> int:
        if isinstance(entries[name], Membrane):
            return 0
        return 0 if entries[name].where else 2 if name == "default" else 1

    taken: dict[str, np.ndarray] = {}
    for name in sorted(entries, key=priority):
        condition, key = entries[name], f"boundary.{name}"
        chosen = _select(domain, name, condition, exterior)
        mine = np.setdiff1d(chosen, axis)
        only_axis = anywhere(comm, chosen.size) > anywhere(comm, mine.size)
        if only_axis and name != "default" and not isinstance(condition, ZeroFlux):
            reason = "lies at radius 0, which has no area; leave it out, or start further out"
            raise InputError(key, reason)
        for other, theirs in taken.items():
            rival = entries[other]
            same = type(rival) is type(condition) and isinstance(rival, ZeroFlux | Absorbing)
            clash = (priority(other) == priority(name) or isinstance(rival, Membrane)) and not same
            if clash and anywhere(comm, np.isin(mine, theirs).any()):
                raise InputError(key, f"overlaps {other}; give a facet one condition")
            mine = np.setdiff1d(mine, theirs)
        taken[name] = mine

    left = np.setdiff1d(exterior, np.concatenate([axis, *taken.values()]))
    if must_cover and anywhere(comm, left.size):
        raise _uncovered(domain, left)
    parts = [
        BoundaryPart(
            name, condition, taken[name], anywhere(comm, not np.isin(taken[name], exterior).all())
        )
        for name, condition in entries.items()
    ]
    for part in parts:
        if part.inside and not isinstance(
            part.condition, Absorbing | Value | Reactive | Influx | Membrane
        ):
            reason = "has facets inside the domain, which can only absorb, react, or have a value"
            raise InputError(f"boundary.{part.name}", f"{reason} or an influx, or be a membrane")
    return parts


def owned_facets(domain: Domain, name: str) -> np.ndarray:
    group, topology = np.unique(domain.boundaries[name]), domain.mesh.topology
    return group[group < topology.index_map(topology.dim - 1).size_local].astype(np.int32)


def _entries(problem: Problem) -> dict[str, Condition]:
    """Return the conditions under the mesh's own names. A periodic pair gets a single entry."""
    domain, entries, partners = problem.domain, {}, {}
    for given, condition in problem.boundary.items():
        name = _name(domain, given, condition)
        key = f"boundary.{name}"
        if name in entries:
            raise InputError(key, "is given twice, under two spellings; keep one")
        if isinstance(condition, Periodic):
            partners[name] = domain.find("boundary", condition.partner, f"{key}.periodic")
            if condition.where or name in ("default", partners[name]):
                raise InputError(key, "must join two different named boundaries, with no where")
            if partners.get(partners[name]) == name:
                continue
        entries[name] = condition
    return entries


def _name(domain: Domain, name: str, condition: Condition) -> str:
    if condition.where or getattr(condition, "between", None) is not None:
        return str(name)
    if str(name).casefold() == "default":
        return "default"
    return domain.find("boundary", name, f"boundary.{name}")


def _select(domain: Domain, name: str, condition: Condition, exterior: np.ndarray) -> np.ndarray:
    """Return the facets that one condition asks for, before overlaps are resolved."""
    key, named = f"boundary.{name}", name != "default" and name in domain.boundaries
    mine = owned_facets(domain, name) if named else exterior
    if isinstance(condition, Membrane):
        return _of_membrane(domain, key, condition, mine if named else None, exterior)
    if isinstance(condition, Periodic):
        partner = domain.find("boundary", condition.partner, key)
        mine = np.union1d(mine, owned_facets(domain, partner))
    if condition.where:
        outer = np.intersect1d(mine, exterior)
        inside = holds_on_facets(domain, key, condition, outer)
        outer = outer[inside[:, 0] | inside[:, 1:].all(axis=1)]
        if anywhere(domain.comm, outer.size) or name == "default":
            return outer
        mine = _within(domain, key, condition, mine if named else None)
    if name != "default" and not anywhere(domain.comm, mine.size):
        remedy = "widen it, or refine the mesh" if condition.where else "check the tags"
        raise InputError(key + ".where" * bool(condition.where), f"covers no facet; {remedy}")
    return mine


def _of_membrane(
    domain: Domain, key: str, membrane: Membrane, facets: np.ndarray | None, exterior: np.ndarray
) -> np.ndarray:
    """Return the interior facets that meet all of a membrane's tests, among the given `facets`."""
    if (names := membrane.between) is not None:
        if not isinstance(names, list | tuple) or len(names) != 2 or names[0] == names[1]:
            raise InputError(
                f"{key}.between", 'must be two regions, such as ["nucleus", "default"]'
            )
        found = facets_between(domain.mesh, sides_of(domain, names, f"{key}.between"))
        facets = found if facets is None else np.intersect1d(facets, found)
    if membrane.where:
        facets = _within(domain, key, membrane, facets)
    if facets is None or not anywhere(domain.comm, (facets := np.setdiff1d(facets, exterior)).size):
        fault = "it must lie on facets inside the domain"
        if names:
            fault = f"{names[0]} and {names[1]} do not touch{' there' * bool(membrane.where)}"
        raise InputError(key, f"is a membrane with no facets: {fault}")
    return facets


def _within(domain: Domain, key: str, condition: Condition, among: np.ndarray | None) -> np.ndarray:
    """Return the interior facets on which a `where` holds.

    Only a Dirichlet value may fill whole cells.
    """
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    if among is None:
        among = np.arange(mesh.topology.index_map(dim - 1).size_local, dtype=np.int32)
        assert condition.where
        midpoints = compute_midpoints(mesh, dim, cells := owned_cells(mesh))
        with shared_errors(mesh.comm):
            nodes, middles = (
                holds(f"{key}.where", condition.where, x) for x in (mesh.geometry.x, midpoints)
            )
        filled = anywhere(mesh.comm, nodes[mesh.geometry.dofmaps[0][cells[middles]]].all(1).any())
        if filled and not isinstance(condition, Absorbing | Value):
            reason = (
                "covers whole cells; narrow it to a surface of facets, or use a sink or a source"
            )
            raise InputError(f"{key}.where", reason)
    return among[holds_on_facets(domain, key, condition, among).all(axis=1)]


def holds_on_facets(
    domain: Domain, key: str, condition: Condition, facets: np.ndarray
) -> np.ndarray:
    """Evaluate the condition's `where` for each facet: at its midpoint, and then at its nodes."""
    mesh = domain.mesh
    points = mesh.geometry.x[entities_to_geometry(mesh, mesh.topology.dim - 1, facets)]
    points = np.concatenate([points.mean(axis=1, keepdims=True), points], axis=1)
    assert condition.where
    with shared_errors(mesh.comm):
        return holds(f"{key}.where", condition.where, points)


def _uncovered(domain: Domain, facets: np.ndarray) -> InputError:
    mesh, comm = domain.mesh, domain.comm
    names = [n for n, f in domain.boundaries.items() if anywhere(comm, np.isin(facets, f).any())]
    midpoints = compute_midpoints(mesh, mesh.topology.dim - 1, facets[:1])[:, : mesh.geometry.dim]
    example = describe_point(np.concatenate(comm.allgather(midpoints))[0])
    where = f"on {', '.join(names)}" if names else f"such as the one at {example}"
    return InputError(
        "boundary",
        f"facets {where} have no condition (uncovered: {comm.allreduce(len(facets))}); "
        f"give them one, or add {either('default = "zero-flux"', '"default": ZeroFlux()')}",
    )
