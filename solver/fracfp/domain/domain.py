"""A mesh with named boundaries and regions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices

from fracfp.base.errors import InputError, suggest
from fracfp.base.parallel import Comm, on_root, shared_errors
from fracfp.base.settings import setting
from fracfp.base.text import listed, plain
from fracfp.domain.given import require_own_tags, require_supported
from fracfp.domain.lattice import facet_vertices
from fracfp.domain.quality import require_sound_cells, seams

type Kind = Literal["boundary", "region"]


@dataclass(frozen=True)
class Notes:
    """What is known of a mesh from its file or its shape. It holds for refinements of the mesh too.

    Attributes:
        numbers: The name of each numbered group.
        pieces: The number of connected components. It is not counted for the user's own mesh.
        warnings: Those to give to whoever solves on the mesh.
        arrays: For each kind of group, the file's arrays that may hold it, if there is more than
            one.
        sphere: The radius and then the centre, if the mesh is a disc or a ball.
    """

    numbers: Mapping[tuple[Kind, str], str] = field(default_factory=dict)
    pieces: int = 1
    warnings: Sequence[str] = ()
    arrays: Mapping[Kind, Sequence[str]] = field(default_factory=dict)
    sphere: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh with named groups of facets and of cells. Groups may overlap.

    Attributes:
        mesh: The mesh. Everything runs on its communicator.
        boundaries: For each name, the indices of its facets on this rank.
        regions: For each name, the indices of its cells on this rank.
    """

    mesh: Mesh
    boundaries: Mapping[str, np.ndarray] = field(default_factory=dict)
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)
    _notes: Notes = field(default=Notes(), repr=False)
    # Rebuilds the domain with its edges halved (1) or doubled (-1), or returns None if it cannot.
    _rescaled: Callable[[int], "Domain | None"] | None = field(default=None, repr=False)
    # Whether fracfp derived it from the user's mesh. The user's data must then be transferred to
    # it.
    _derived: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        require_supported(self.mesh)

    def __repr__(self) -> str:
        cells = f"{cell_count(self.mesh):,} {self.mesh.topology.cell_name()} cells"
        groups = (("boundaries", self.boundaries), ("regions", self.regions))
        named = [f"{kind} {listed(names)}" for kind, names in groups if names]
        return f"<fracfp.Domain: {'; '.join([cells, *named])}>"

    @classmethod
    def from_mesh(
        cls,
        mesh: Mesh,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        *,
        boundaries: Mapping[str, int] | None = None,
        regions: Mapping[str, int] | None = None,
    ) -> "Domain":
        """Wrap a mesh and its tags. Collective.

        Args:
            mesh: A dolfinx mesh, in the problem's unit of length.
            facet_tags, cell_tags: Its MeshTags, if it has any.
            boundaries, regions: Names for the values of those. Other values go by their number.
        """
        require_supported(mesh)
        geometry, dim = mesh.geometry, mesh.topology.dim
        with shared_errors(mesh.comm):
            element = mesh.ufl_domain().ufl_coordinate_element().basix_element
            require_sound_cells(element, geometry.x[:, : geometry.dim], geometry.dofmaps[0])
        numbers: dict[tuple[Kind, str], str] = {}
        warnings = _seams(mesh)

        def groups(kind: Kind, tags: MeshTags | None, names: Mapping[str, int]) -> dict:
            if tags is None:
                return {}
            key = "facet_tags" if kind == "boundary" else "cell_tags"
            require_own_tags(key, mesh, tags, dim - (kind == "boundary"))
            values = set().union(*mesh.comm.allgather(set(tags.values.tolist())))
            warnings.extend(
                f"the {kind} {name} is empty, as none of the {key} has its value {value!r}"
                for name, value in names.items()
                if value not in values
            )
            numbers.update({(kind, str(value)): name for name, value in names.items()})
            unnamed = {str(value): value for value in sorted(values - set(names.values()))}
            return {name: tags.find(value) for name, value in {**names, **unnamed}.items()}

        facets = groups("boundary", facet_tags, boundaries or {})
        return cls(
            mesh,
            facets,
            groups("region", cell_tags, regions or {}),
            Notes(numbers, warnings=warnings),
        )

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    def find(self, kind: Kind, name: str | int, key: str) -> str:
        """Return the group of this `kind` that has this `name`, in any letter case, or this number.

        An error names `key`.
        """
        groups = self.boundaries if kind == "boundary" else self.regions
        if str(name) in groups:
            return str(name)
        word = str(name).removeprefix("#")
        if (kind, word) in self._notes.numbers:
            return self._notes.numbers[kind, word]
        matches = [known for known in groups if plain(known).casefold() == plain(word).casefold()]
        if not matches and (arrays := self._notes.arrays.get(kind)):
            reason = (
                f"the mesh file has several arrays that may hold its groups ({', '.join(arrays)})"
            )
            raise InputError(key, f"{reason}; name one in {setting('mesh.tags')}")
        if len(matches) != 1:
            lost = "; Gmsh drops all groups from format 2.2 with SaveAll" * (not groups)
            lost += f", and tags in a second file need {setting('mesh.facets')}" * (
                not groups and kind == "boundary"
            )
            raise InputError(key, f"the mesh has no such {kind} {suggest(word, groups)}{lost}")
        return matches[0]


def _seams(mesh: Mesh) -> list[str]:
    facets, dim = exterior_facets(mesh), mesh.topology.dim
    links, count = (
        mesh.topology.connectivity(dim - 1, dim),
        facet_vertices(mesh.topology.cell_name()).shape[1],
    )
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = x[entities_to_geometry(mesh, dim - 1, facets)[:, :count]]
    centres = x[mesh.geometry.dofmaps[0][links.array[links.offsets[facets]]]].mean(axis=1)
    parts = mesh.comm.gather((corners, centres))
    return on_root(mesh.comm, lambda: seams(*map(np.concatenate, zip(*parts, strict=True))))


def exterior_facets(mesh: Mesh) -> np.ndarray:
    """Return the facets on the boundary that this rank owns. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    if dim > 1:
        return exterior_facet_indices(topology)
    # In 1D, DOLFINx takes the vertex between two ranks for an end. So count each vertex's cells.
    cells = la.vector(topology.index_map(0))
    np.add.at(cells.array, topology.connectivity(1, 0).array[: 2 * len(owned_cells(mesh))], 1)
    cells.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cells.array[: topology.index_map(0).size_local] == 1).astype(np.int32)


def cell_numbers(mesh: Mesh) -> np.ndarray:
    """Return each owned cell's position in the mesh as it was given, which no partition changes."""
    cells = owned_cells(mesh)
    try:
        return np.asarray(mesh.topology.original_cell_index)[cells]
    except (RuntimeError, IndexError):  # a submesh has none, so its order depends on the partition
        return mesh.topology.index_map(mesh.topology.dim).local_to_global(cells)


def owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_count(mesh: Mesh) -> int:
    """Return the number of cells on all ranks together."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)
