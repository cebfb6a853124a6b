"""Membranes: interior facets across which the flux is p (Du₁ − Du₂), from side 1 to side 2.

The space is broken there (`broken.py`), and the membrane adds ⟨p [u], [v]⟩ to G, where a bracket is
the jump across it. That is assembled here facet by facet, since no rank need hold both of a facet's
cells. If the energy jumps there too, Du₂ is multiplied by e^(E₂ − E₁), so that Boltzmann's
distribution has no flux. All methods are collective.
"""

from collections.abc import Callable, Mapping
from functools import partial

import basix
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.classes import Expr

from fracfp.base.algebra import Matrix, Operator
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, shared_errors, total
from fracfp.coefficients.fields import Field
from fracfp.coefficients.sampling import Evaluator, chunks, require_finite_values
from fracfp.coefficients.separation import ONE
from fracfp.coefficients.sequences import GOLDEN
from fracfp.domain.domain import Domain
from fracfp.domain.regions import sides_of
from fracfp.domain.where import holds
from fracfp.model.boundary import Membrane
from fracfp.space.broken import BrokenElements, across
from fracfp.space.elements import Elements
from fracfp.space.parts import BoundaryPart
from fracfp.space.symmetry import weight_at
from fracfp.space.terms import Assembly
from fracfp.space.walls import Wall
from fracfp.time.quadrature import Mean

_FACING = 0.5  # a membrane faces along an axis if no normal's component along it is below this
_ALIGNED = 0.05  # a facet follows a region's surface if that lies within this fraction of its cell
_DIRECTIONS = 200  # in which a region is sampled around a facet, to find its surface's normal


class MembraneWall(Wall, conditions=(Membrane,)):
    """Its two terms in the mass balance cancel. They are what leaves side 1, and side 2.

    Attributes:
        is_oriented: Whether side 1 is one side throughout, so that the flux has a meaning.
    """

    def __init__(self, part: BoundaryPart, domain: Domain, space: Elements) -> None:
        super().__init__(part, domain, space)
        assert isinstance(part.condition, Membrane)
        assert isinstance(space, BrokenElements)
        self.field = self._field("membrane", part.condition.permeability)
        self.origins = [self.origin, f"{self.origin}, back"]
        self._between, self._facets = (
            part.condition.between,
            _Facets(space, part.numbers(space.mesh)),
        )
        if not anywhere(space.comm, (self._facets.faces.dofs != self._facets.faces.partners).any()):
            reason = "is a membrane whose nodes all lie on its rim, where u cannot jump"
            raise InputError(f"boundary.{part.name}", f"{reason}; refine the mesh")
        self.is_oriented = bool(self._between)
        self._take_side_one()

    def check(self, low: float, high: float) -> None:
        assert self.field
        if low < 0:
            raise InputError(self.field.key, f"must not be negative, but reaches {low:.6g}")

    def assemble(self, assembly: Assembly) -> None:
        assert self.field
        if self._between:
            self._correct_staircase(assembly.regions)
        self.matrices = [MembraneTerm(self._facets, self.field, assembly, self.origins)]

    def _take_side_one(self) -> None:
        """That is the first region's; or else the lower one, along the axis that it most faces."""
        facets, comm = self._facets, self._space.comm
        if self._between:
            key = f"boundary.{self.part.name}.between"
            facets.keep(sides_of(self._domain, self._between, key)[0][facets.faces.cells])
            return
        axis = total(comm, facets.areas @ abs(facets.normals)).argmax()
        along = facets.normals[:, axis]
        self.is_oriented = not anywhere(comm, (abs(along) < _FACING).any())
        # The last terms only break ties.
        score = along + 1e-3 * facets.normals @ np.sqrt([2, 3, 5])[: facets.normals.shape[1]]
        facets.keep(score > across(comm, facets.faces.facets[:, None], score))

    def _correct_staircase(self, formulas: Mapping[str, Callable]) -> None:
        """Weight the facets so that their area is that of a region's true surface.

        The facets around a formula's cells form a staircase, whose area is too large however fine
        the mesh is. A facet stands for its projection onto the true surface.
        """
        assert self._between
        facets, mesh = self._facets, self._space.mesh
        if self._space.dim == 1:
            return
        given = {name.casefold(): formula for name, formula in formulas.items()}
        found = [given.get(str(name).casefold()) for name in self._between]
        cosines, h = (
            np.ones(len(facets.areas)),
            mesh.h(self._space.dim, facets.faces.cells)[:, None, None],
        )
        normals = np.pad(facets.normals, [(0, 0), (0, 3 - mesh.geometry.dim)])
        directions, decided = _spread(mesh.geometry.dim), np.zeros(len(cosines), dtype=bool)
        for sign, formula in ((s, f) for s, f in zip((-1, 1), found, strict=True) if f):
            with shared_errors(mesh.comm):
                for some in chunks(np.flatnonzero(~decided), 2000):
                    x, offset = facets.points[some], _ALIGNED * h[some] * normals[some, None]
                    own = holds("regions", formula, x + sign * offset)
                    aligned = (own & ~holds("regions", formula, x - sign * offset)).all(axis=1)
                    around = x.mean(axis=1, keepdims=True) + h[some] * directions
                    inside = holds("regions", formula, around)
                    normal = sign * (inside - inside.mean(axis=1, keepdims=True)) @ directions
                    length = np.linalg.norm(normal, axis=1)
                    slanted = ~aligned & (length > 0)
                    cosines[some[slanted]] = (
                        np.vecdot(normal, normals[some])[slanted] / length[slanted]
                    )
                    decided[some] = aligned | slanted
        # A facet that faces backwards cannot count as negative, so the others give up its share.
        slanted = cosines < 1
        signed, kept = total(
            mesh.comm, [facets.areas[slanted] @ c[slanted] for c in (cosines, cosines.clip(0))]
        )
        facets.scale(np.where(slanted, cosines.clip(0) * max(signed, 0) / (kept or 1), 1))


class MembraneTerm:
    """The membrane's matrix as a function of time. It is a `Term`."""

    steady: tuple[ufl.Form, ...] = ()
    unsteady = True

    def __init__(
        self, facets: "_Facets", field: Field, assembly: Assembly, origins: list[str]
    ) -> None:
        self._facets, self._field, self._origins = facets, field, origins
        self._lumped, self.origins = assembly.lumped, dict.fromkeys(origins)
        E = facets.space.function(assembly.levels).x.array
        self._partition = np.exp((E[facets.faces.partners] - E[facets.faces.dofs]).clip(-300, 300))
        self._sides = {
            origin: facets.space.accumulate(partial(np.put, ind=dofs, v=1)) > 0
            for origin, dofs in zip(origins, facets.faces[-2:], strict=True)
        }
        terms, rest = field.separated()
        self._matrices = {
            g: self._into(assembly.mass.like(), facets.reader(F)()) for g, F in terms.items()
        }
        self._rest = None if rest is None else (facets.reader(rest), assembly.mass.like())
        self.until = np.inf if rest is None else 0.0

    def precompute(self, times: np.ndarray) -> None:
        pass

    def mean(self, rule: Mean) -> Operator:
        times, weights = np.array(rule.times), np.array(rule.weights)
        terms = [
            (float(self._field.factor(g, times) @ weights) if g != ONE else 1.0, matrix)
            for g, matrix in self._matrices.items()
        ]
        if self._rest:
            (read, matrix), values = self._rest, np.zeros(1)
            for t, weight in zip(*rule, strict=True):
                self._field.at(t)
                values = values + weight * read()
            matrix.reassembled = True
            terms.append((1.0, self._into(matrix, values)))
        return Operator(terms)

    def _into(self, matrix: Matrix, permeability: np.ndarray) -> Matrix:
        """Assemble for the permeability at the quadrature points of each facet."""
        facets, space = self._facets, self._facets.space
        require_finite_values(self._field, permeability, float(self._field.time.value))
        local = np.einsum(
            "fq,fqi,fqj->fij", permeability * facets.weights, facets.basis, facets.basis
        )
        sums = local.sum(axis=1)
        if self._lumped:  # which keeps u non-negative
            local = sums[:, None] * np.eye(local.shape[1])
        dofs = np.hstack([facets.faces.dofs, facets.faces.partners]).astype(PETSc.IntType)
        matrix.mat.zeroEntries()
        if len(dofs):
            back = local * self._partition[:, None]
            values = np.block([[local, -back], [-local, back]]).reshape(len(dofs), -1)
            matrix.mat.setValuesLocalRCV(dofs, dofs, values, addv=True)
        matrix.mat.assemble()
        matrix.changed()
        sums = np.hstack([sums, -sums * self._partition])
        leaving = space.accumulate(lambda total: np.add.at(total, dofs, sums))
        matrix.origins = dict(zip(self._origins, (leaving, -leaving), strict=True))
        matrix.sides = self._sides
        return matrix


class _Facets:
    """A quadrature rule on the `faces` of some facets.

    Attributes:
        points, weights: For each face, the rule's points in space and their weights.
        basis: The values there of the basis functions that do not vanish on the face.
        normals, areas: Each face's mean outward normal, and its measure.
    """

    def __init__(self, space: BrokenElements, numbers: np.ndarray) -> None:
        self.space, mesh, cell = space, space.mesh, space.mesh.basix_cell()
        mine = np.isin(space.faces.facets, numbers)
        self.faces = faces = type(space.faces)(*(array[mine] for array in space.faces))
        corners = basix.geometry(cell)[np.array(basix.topology(cell)[space.dim - 1])]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if space.dim > 1:
            kind = basix.cell.subentity_types(cell)[space.dim - 1][0]
            points, weights = basix.make_quadrature(kind, space.order())
        axes = corners[:, 1 : space.dim] - corners[:, :1]
        self._reference = (corners[:, :1] + points @ axes).reshape(-1, space.dim)
        values = space.element.tabulate(0, self._reference)[0].reshape(
            len(corners), len(weights), -1
        )
        self.basis = np.take_along_axis(values, space.closures[:, None], axis=2)[faces.sides]

        # Nanson's formula maps a facet's normal times its measure from the reference cell.
        cofactors = abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh)
        shape = len(faces.cells), len(weights), space.dim, mesh.geometry.dim
        stretch = np.sqrt(np.linalg.det(axes @ axes.swapaxes(1, 2)))[:, None]
        outward = (stretch * basix.cell.facet_outward_normals(cell))[faces.sides]
        vectors = np.einsum("fa,fqab->fqb", outward, self._values(cofactors)().reshape(shape))
        sizes, x = (
            np.linalg.norm(vectors, axis=2) * weights,
            self._values(ufl.SpatialCoordinate(mesh))(),
        )
        self.points, self.areas = (
            np.pad(x, [(0, 0), (0, 0), (0, 3 - x.shape[2])]),
            sizes.sum(axis=1),
        )
        self.normals = weights @ vectors / self.areas[:, None]
        self.weights = sizes * weight_at(self.points[..., 0], space.symmetry)

    def keep(self, mask: np.ndarray) -> None:
        """Drop all the faces but those of this mask."""
        self.faces = type(self.faces)(*(array[mask] for array in self.faces))
        for name in ("basis", "points", "areas", "normals", "weights"):
            setattr(self, name, getattr(self, name)[mask])

    def scale(self, factors: np.ndarray) -> None:
        self.weights = self.weights * factors[:, None]

    def reader(self, expr: Expr) -> Callable[[], np.ndarray]:
        """Return a function that evaluates a scalar at the rule's points."""
        read = self._values(expr)
        return lambda: read()[..., 0]

    def _values(self, expr: Expr) -> Callable[[], np.ndarray]:
        evaluator, count = (
            Evaluator(self.space.mesh, expr, self._reference),
            len(self.space.closures),
        )

        def read() -> np.ndarray:
            with evaluator.sharing_errors():
                values = evaluator(self.faces.cells)
            by_side = values.reshape(
                len(values), count, len(self._reference) // count, values.shape[2]
            )
            return by_side[np.arange(len(values)), self.faces.sides]

        return read


def _spread(dim: int) -> np.ndarray:
    """Return unit vectors that are spread evenly over a circle or a sphere, in opposite pairs."""
    k = (np.arange(_DIRECTIONS // 2) + 0.5) / (_DIRECTIONS // 2)
    z, angle = (k, 2 * np.pi * GOLDEN * np.arange(len(k))) if dim == 3 else (0 * k, np.pi * k)
    half = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    return np.vstack([half, -half])
