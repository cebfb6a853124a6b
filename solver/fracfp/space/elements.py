"""The Lagrange space, and the assembly of forms on it into vectors and matrices."""

import weakref
from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Abs, Conditional, Expr, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from fracfp.base.algebra import Matrix
from fracfp.base.parallel import anywhere, persistent
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.interpolants import Interpolant, exactly
from fracfp.domain.lattice import inner_order, lagrange
from fracfp.space.pattern import Pattern
from fracfp.space.symmetry import POWERS, weight

# UFL's estimate of the degree treats these as polynomials.
_KINKS = (Abs, Conditional, MaxValue, MinValue)


class Elements:
    """A finite element space V, with its trial and test functions u and v.

    Attributes:
        size, unknowns: The number of unknowns that this rank owns, and that all ranks do.
        weight: The factor that axial or spherical symmetry puts into every integral.
        links: Pairs of rows and columns that the matrices couple although no cell does.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        symmetry: str | None = None,
        V: fem.FunctionSpace | None = None,
    ) -> None:
        """V is the continuous Lagrange space, unless a periodic or discontinuous
        version is given.
        """
        self.mesh, self.comm, self.degree, self.symmetry = mesh, mesh.comm, degree, symmetry
        self.dim: int = mesh.topology.dim
        self.weight: Expr | int = weight(mesh, symmetry) if symmetry else 1
        self.element = lagrange(mesh.topology.cell_name(), degree)
        self.V = V or fem.functionspace(mesh, basix.ufl.wrap_element(self.element))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.size = self.V.dofmap.index_map.size_local
        self.unknowns = self.V.dofmap.index_map.size_global
        self._work = fem.Function(self.V, name="u")
        self.links: list[tuple[np.ndarray, np.ndarray]] = []
        self._pattern: Callable[[], Pattern | None] = lambda: None

    @property
    def cells_across(self) -> float:
        """The approximate number of nodes along one side of the domain."""
        return float(self.unknowns ** (1 / self.mesh.topology.dim))

    @property
    def whole(self) -> "Elements":
        """The space before it was broken, if it has been (see `broken.py`)."""
        return self

    @property
    def is_linear(self) -> bool:
        """Whether it is of degree 1, on straight intervals, triangles or tetrahedra."""
        return self.element.dim == self.dim + 1 and self.mesh.geometry.cmaps[0].degree == 1

    def order(self, extra: int = 2) -> int:
        """Return the quadrature degree for polynomials of degree 2 × degree + `extra`, times the
        weight.
        """
        return 2 * self.degree + extra + POWERS[self.symmetry]

    def by_rule(self, integrand: Expr, measure: ufl.Measure) -> ufl.Form:
        """Return the form ∫ integrand, with the quadrature rule that the measure specifies."""
        return exactly(self.weight * integrand, measure)

    def integral(self, integrand: Expr, measure: ufl.Measure = ufl.dx, extra: int = 2) -> ufl.Form:
        """Return the form ∫ integrand, with a rule that is exact up to degree 2 ×
        degree + `extra`.
        """
        curved = self.mesh.geometry.cmaps[0].degree - 1
        order = self.order(extra) + 2 * curved
        kinds = {type(e) for e in unique_pre_traversal(integrand)}
        kinked = any(issubclass(kind, (*_KINKS, Interpolant)) for kind in kinds)
        if kinds & {Conditional, Interpolant} and measure.integral_type() == "cell":
            order = inner_order(self.mesh.topology.cell_name(), order)
        if self.mesh.ufl_cell().is_simplex and not curved and not kinked:
            exact = estimate_total_polynomial_degree(expand_derivatives(self.weight * integrand))
            order = min(order, exact)
        return self.by_rule(integrand, measure(domain=self.mesh, degree=max(order, 1)))

    def vector(self, form: ufl.Form | fem.Form) -> np.ndarray:
        """Assemble a linear form into a nodal vector. Collective."""
        compiled = compile_form(self.mesh, form) if isinstance(form, ufl.Form) else form
        return self.accumulate(lambda values: fem.assemble_vector(values, compiled))

    def accumulate(self, add: Callable[[np.ndarray], object]) -> np.ndarray:
        """Let `add` fill an array of zeros that includes ghosts, and return its sum over ranks.

        Collective.
        """
        work = self._work.x
        work.array[:] = 0
        add(work.array)
        work.scatter_reverse(la.InsertMode.add)
        return work.array[: self.size].copy()

    def matrix(self, *forms: ufl.Form, like: Matrix | None = None) -> Matrix:
        """Assemble the sum of the forms, with the sparsity pattern of `like` if that is given.

        Collective.
        """
        compiled = [compile_form(self.mesh, form) for form in forms]
        pattern = self.pattern()
        return pattern.assemble_into(like.like() if like else self._zero(pattern), *compiled)

    def pattern(self) -> Pattern:
        """Return the pairs of unknowns that share a cell or a link. Collective.

        It takes as much memory as two matrices, so it is kept only while a caller holds it.
        """
        known = self._pattern()
        if anywhere(self.comm, not known) or not known:  # ranks may free it at different times
            mass = compile_form(self.mesh, self.integral(self.u * self.v))
            known = Pattern(mass, self.links, self.size)
            self._pattern = weakref.ref(known)
        return known

    def _zero(self, pattern: Pattern) -> Matrix:
        """Return a zero PETSc matrix with that pattern, on a communicator that outlives
        the mesh.
        """
        comm, index_map = persistent(self.comm), self.V.dofmap.index_map
        sizes = [(self.size, self.unknowns)] * 2
        mat = PETSc.Mat().createAIJ(sizes, csr=(pattern.offsets, pattern.columns), comm=comm)
        numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts)
        numbering = PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=comm)
        mat.setLGMap(numbering, numbering)
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return Matrix(mat)

    def function(self, values: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """Return a Function with these values at the owned unknowns. Collective."""
        function = self._work.copy() if into is None else into
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function


def diffusion(kappa: Expr, u: Expr, v: Expr) -> Expr:
    """Return the integrand of diffusion in the weak form."""
    return ufl.dot(kappa * ufl.grad(u), ufl.grad(v))


def drift(force: Expr, u: Expr, v: Expr) -> Expr:
    """Return the integrand of drift in the weak form."""
    return -u * ufl.dot(force, ufl.grad(v))


def with_dofmap(
    V: fem.FunctionSpace, index_map: cpp.common.IndexMap, cells: np.ndarray
) -> fem.FunctionSpace:
    """Return a scalar space like V, in which each cell has the given row of `cells` as unknowns."""
    dofmap = cpp.fem.DofMap(
        V.dofmap.dof_layout, index_map, 1, cpp.graph.AdjacencyList_int32(cells), 1
    )
    space = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), space)
