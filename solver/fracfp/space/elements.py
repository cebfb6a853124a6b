"""The Lagrange space, and the assembly of forms on it into vectors and matrices."""

from collections.abc import Callable

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Abs, Conditional, Expr, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from fracfp.base.algebra import Matrix
from fracfp.base.parallel import lasting
from fracfp.coefficients.compiling import compile_form
from fracfp.coefficients.interpolants import Interpolant, exactly
from fracfp.domain.lattice import inner_order, lagrange
from fracfp.space.symmetry import POWERS, weight

_KINKS = (Abs, Conditional, MaxValue, MinValue)  # UFL takes these for polynomials


class Elements:
    """The space V, its trial and test functions, and vectors of its owned unknowns."""

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        symmetry: str | None = None,
        V: fem.FunctionSpace | None = None,
    ) -> None:
        """V may be given, with the same nodes in each cell, but joined otherwise."""
        self.mesh, self.comm, self.degree, self.symmetry = mesh, mesh.comm, degree, symmetry
        self.weight: Expr | int = weight(mesh, symmetry) if symmetry else 1
        self.element = lagrange(mesh.topology.cell_name(), degree)
        self.V = V or fem.functionspace(mesh, basix.ufl.wrap_element(self.element))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.size = self.V.dofmap.index_map.size_local
        self.unknowns = self.V.dofmap.index_map.size_global
        self._work = fem.Function(self.V, name="u")

    @property
    def cells_across(self) -> float:
        """About how many nodes lie along the domain."""
        return float(self.unknowns ** (1 / self.mesh.topology.dim))

    def order(self, extra: int = 2) -> int:
        """Of a rule for polynomials up to degree 2 · degree + `extra`, and the weight."""
        return 2 * self.degree + extra + POWERS[self.symmetry]

    def by_rule(self, integrand: Expr, measure: ufl.Measure) -> ufl.Form:
        """∫ integrand, by the rule that the measure names."""
        return exactly(self.weight * integrand, measure)

    def integral(self, integrand: Expr, measure: ufl.Measure = ufl.dx, extra: int = 2) -> ufl.Form:
        """∫ integrand, exact for polynomials up to degree 2 · degree + `extra`."""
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
        """Collective."""
        compiled = compile_form(self.mesh, form) if isinstance(form, ufl.Form) else form
        return self.accumulate(lambda values: fem.assemble_vector(values, compiled))

    def accumulate(self, add: Callable[[np.ndarray], object]) -> np.ndarray:
        """Sum over the ranks what `add` puts into an array of zeros with ghosts. Collective."""
        work = self._work.x
        work.array[:] = 0
        add(work.array)
        work.scatter_reverse(la.InsertMode.add)
        return work.array[: self.size].copy()

    def matrix(self, *forms: ufl.Form, like: Matrix | None = None) -> Matrix:
        """The sum of the forms, sharing the pattern of `like` if that is given. Collective."""
        compiled = [compile_form(self.mesh, form) for form in forms]
        matrix = like.like() if like else self._zero()
        for form in compiled:
            dolfinx.fem.petsc.assemble_matrix(matrix.mat, form)
        matrix.mat.assemble()
        matrix.changed()
        return matrix

    def pattern(self) -> tuple[la.MatrixCSR, np.ndarray, np.ndarray]:
        """A zero matrix in DOLFINx's format, with an entry for each pair of unknowns in a cell; and
        the row offsets and the global columns of its owned part. Collective."""
        csr = fem.create_matrix(compile_form(self.mesh, self.integral(self.u * self.v)))
        offsets = csr.indptr[: self.size + 1]
        columns = csr.index_map(1).local_to_global(csr.indices[: offsets[-1]])
        return csr, offsets.astype(PETSc.IntType), columns.astype(PETSc.IntType)

    def _zero(self) -> Matrix:
        """Every matrix has this pattern, and lives on a communicator that outlasts the mesh."""
        comm, index_map = lasting(self.comm), self.V.dofmap.index_map
        sizes = [(self.size, self.unknowns)] * 2
        mat = PETSc.Mat().createAIJ(sizes, csr=self.pattern()[1:], comm=comm)
        numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts)
        numbering = PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=comm)
        mat.setLGMap(numbering, numbering)
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return Matrix(mat)

    def function(self, values: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """The function with these values at the owned unknowns. Collective."""
        function = self._work.copy() if into is None else into
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function
