"""Periodic boundary conditions, by a space in which matching nodes share one unknown.

Only the dofmap differs from that of the plain space, so every form assembles as usual. Each rank
holds a list of all the nodes on the periodic walls. All methods are collective.
"""

from dataclasses import dataclass
from functools import cached_property

import dolfinx.cpp
import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from petsc4py import PETSc
from ufl.classes import Expr

from fracfp.base.algebra import Matrix
from fracfp.base.errors import InputError, describe_point
from fracfp.base.parallel import extremes, largest
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import AtNodes, chunks
from fracfp.domain.domain import Domain, owned_cells
from fracfp.domain.regions import sides_of
from fracfp.model.boundary import Membrane, Periodic
from fracfp.space.elements import Elements, with_dofmap
from fracfp.space.parts import BoundaryPart, holds_on_facets, owned_facets
from fracfp.space.ties import Ties

_MATCH = 1e-4  # how far a node may lie from its partner's image, as a fraction of the smallest cell
_TAG = 1733  # the MPI tag with which the new index map finds its neighbouring ranks


@dataclass(frozen=True)
class WallPair:
    """Two periodic walls, of which the second is the first translated by `shift`.

    Attributes:
        dofs: This rank's unknowns of the plain space on each of the walls.
        partners: For each node of the first wall, over all ranks, the index of its partner on the
            second.
        facets, facet_partners: The same for the facets, of which this rank has those that it owns.
    """

    key: str
    shift: np.ndarray
    dofs: tuple[np.ndarray, np.ndarray]
    partners: np.ndarray
    facets: list[np.ndarray]
    facet_partners: np.ndarray


class Period:
    """The periodic `space`, its `pairs` of walls, and the `axes` along which it repeats."""

    def __init__(self, domain: Domain, plain: Elements, parts: list[BoundaryPart]) -> None:
        self._domain, self._plain, self._comm = domain, plain, plain.comm
        self.pairs = [self._pair(part) for part in parts]
        shifts = np.array([pair.shift / np.linalg.norm(pair.shift) for pair in self.pairs])
        self.axes: list[int] = np.flatnonzero(abs(shifts).max(axis=0) > _MATCH).tolist()
        self.space = Elements(plain.mesh, plain.degree, plain.symmetry, self._joined())

    def across(self, field: Field, t: float, expr: Expr | None = None) -> list[np.ndarray]:
        """Return, for each pair, a field's values on the second wall minus those on the first.

        If `expr` is given, that expression in the field is evaluated instead.
        """
        differences = []
        for pair in self.pairs:
            first, second = (
                self._gathered(AtNodes(field, self._plain.V, dofs, expr=expr).sample(t))
                for dofs in pair.dofs
            )
            differences.append(np.nan_to_num(second[pair.partners] - first))
        return differences

    def require_off_walls(self, part: BoundaryPart) -> None:
        """Refuse a membrane that would lie partly on a periodic wall, whose facets are exterior."""
        membrane = part.condition
        assert isinstance(membrane, Membrane)
        mesh, key, dim = self._plain.mesh, f"boundary.{part.name}", self._plain.dim
        links = mesh.topology.connectivity(dim - 1, dim)
        for pair in self.pairs if part.name not in self._domain.boundaries else ():
            lies = np.full(len(pair.facet_partners), True)
            if membrane.between:
                one, other = sides_of(self._domain, membrane.between, key).astype(int)
                cells = (links.array[links.offsets[some]] for some in pair.facets)
                first, second = (self._gathered((one - other)[some]) for some in cells)
                lies &= first * second[pair.facet_partners] < 0
            if membrane.where:
                tests = (holds_on_facets(self._domain, key, membrane, f) for f in pair.facets)
                first, second = (self._gathered(test.all(axis=1)) for test in tests)
                lies &= first | second[pair.facet_partners]
            if lies.any():
                raise InputError(
                    key,
                    f"is a membrane that lies on the periodic wall of {pair.key} too; shift the "
                    "domain so that it lies inside, or leave that part out with a where",
                )

    def offsets(self, space: Elements, like: Matrix, axis: int, ties: Ties | None) -> np.ndarray:
        """Return xᵢ − xⱼ along an axis for each stored entry (i, j) of a matrix on this space.

        The difference is taken within a cell, so it does not wrap around the period.
        """
        matrix = like.like()
        primaries = ties.primaries if ties else np.arange(space.V.dofmap.list.max(initial=-1) + 1)
        for cells in chunks(owned_cells(self.space.mesh)):
            x = self._x[self._plain.V.dofmap.list[cells], axis]
            dofs = primaries[space.V.dofmap.list[cells]].astype(PETSc.IntType)
            values = (x[:, :, None] - x[:, None]).reshape(len(cells), -1)
            matrix.mat.setValuesLocalRCV(dofs, dofs, values, addv=False)
        matrix.mat.assemble()
        return (ties.to_all_copies(matrix) if ties else matrix).mat.getValuesCSR()[2]

    @cached_property
    def _x(self) -> np.ndarray:
        return self._plain.V.tabulate_dof_coordinates()

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(values))

    def _pair(self, part: BoundaryPart) -> WallPair:
        """Match the two walls of a periodic condition node by node, or refuse them."""
        assert isinstance(part.condition, Periodic)
        key, mesh, dim = f"boundary.{part.name}", self._plain.mesh, self._plain.mesh.topology.dim
        names = part.name, self._domain.find("boundary", part.condition.partner, key)
        facets = [owned_facets(self._domain, name) for name in names]
        first, second = (
            BoundaryPart(key, part.condition, some).dofs(self._plain) for some in facets
        )
        nodes = [self._gathered(self._x[dofs]) for dofs in (first, second)]
        centres = [self._gathered(compute_midpoints(mesh, dim - 1, some)) for some in facets]
        shift = np.diff([x.min(axis=0) + x.max(axis=0) for x in nodes], axis=0)[0] / 2
        if self._plain.symmetry and abs(shift[0]) > _MATCH * np.linalg.norm(shift):
            raise InputError(key, "repeats along x, which is the radius here")
        slack = _MATCH * extremes(self._comm, mesh.h(dim, owned_cells(mesh)))[0]

        def matched(what: str, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            from scipy.spatial import KDTree  # slow to import

            distances, partners = KDTree(theirs).query(ours + shift)
            if len(ours) != len(theirs):
                cause = f"they have {len(ours)} and {len(theirs)} {what}s"
            elif distances.max() > slack:
                place = describe_point(ours[distances.argmax(), : mesh.geometry.dim])
                cause = f"the {what} at {place} has no partner"
            else:
                return partners
            remedy = "one must be the other, moved without turning; in Gmsh, use Periodic"
            raise InputError(key, f"does not match {names[1]}: {cause}; {remedy}")

        partners, facet_partners = matched("node", *nodes), matched("facet", *centres)
        if self._comm.allreduce(sum(map(len, facets)) - len(part.facets)):
            raise InputError(key, "shares facets with another part; a periodic wall must be whole")
        along = (mesh.geometry.x @ shift)[mesh.geometry.dofmaps[0]]
        if largest(self._comm, np.ptp(along, axis=1).max(initial=0)) >= 0.499 * shift @ shift:
            raise InputError(key, f"needs at least 3 cells between it and {names[1]}")
        return WallPair(key, shift, (first, second), partners, facets, facet_partners)

    def _joined(self) -> fem.FunctionSpace:
        """Build the periodic space, by giving each group of matched nodes the number of
        its master.
        """
        V, comm = self._plain.V, self._comm
        old = V.dofmap.index_map
        nodes, masters = self._masters()
        slaves = nodes[masters != nodes]

        def renumbered(numbers: np.ndarray) -> np.ndarray:
            return numbers - slaves.searchsorted(numbers)

        numbers = np.append(np.arange(*old.local_range), old.ghosts)
        places = nodes.searchsorted(numbers).clip(max=len(nodes) - 1)
        numbers = renumbered(np.where(nodes[places] == numbers, masters[places], numbers))
        start, stop = renumbered(np.array(old.local_range)).tolist()
        mine = (start <= numbers) & (numbers < stop)
        ghosts = np.unique(numbers[~mine])
        owners = np.searchsorted(comm.allgather(stop), ghosts, side="right").astype(np.int32)
        local = np.where(mine, numbers - start, stop - start + ghosts.searchsorted(numbers))

        index_map = dolfinx.cpp.common.IndexMap(comm, stop - start, ghosts, owners, _TAG)
        return with_dofmap(V, index_map, local.astype(np.int32)[V.dofmap.list])

    def _masters(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the global numbers of the nodes on periodic walls, and the master of each.

        The master is the lowest-numbered of all the nodes that are identified with each other.
        """
        start, pairs = self._plain.V.dofmap.index_map.local_range[0], []
        for pair in self.pairs:
            first, second = (self._gathered(start + dofs) for dofs in pair.dofs)
            pairs.append([first, second[pair.partners]])
        nodes, links = np.unique(np.hstack(pairs), return_inverse=True)
        masters, (a, b) = nodes.copy(), links.reshape(2, -1)
        while (
            masters[a] != masters[b]
        ).any():  # a corner is matched through several pairs of walls
            np.minimum.at(masters, a, masters[b])
            np.minimum.at(masters, b, masters[a])
        return nodes, masters
