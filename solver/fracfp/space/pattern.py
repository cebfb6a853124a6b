"""The sparsity pattern of a space's matrices, through which their forms are assembled.

Assembly into DOLFINx's own format takes half the time of assembly into PETSc's. So the entries are
found in that format, and then copied. All is collective.
"""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from fracfp.base.algebra import Matrix


class Pattern:
    """The pattern of a bilinear form, with the `links` added, for a rank that owns `size` rows.

    Attributes:
        offsets, columns: Where each owned row starts, and the global column of each entry.
    """

    def __init__(
        self, form: fem.Form, links: Iterable[tuple[np.ndarray, np.ndarray]], size: int
    ) -> None:
        pattern = fem.create_sparsity_pattern(form)
        for rows, columns in links:
            pattern.insert(rows, columns)
        pattern.finalize()
        self._csr = csr = la.matrix_csr(pattern)
        self.offsets = csr.indptr[: size + 1].astype(PETSc.IntType)
        columns = csr.index_map(1).local_to_global(csr.indices[: self.offsets[-1]])
        self.columns = columns.astype(PETSc.IntType)

    def entries(self, *forms: fem.Form) -> np.ndarray:
        """Assemble the sum of the forms. The next call overwrites the entries that it returns."""
        self._csr.set_value(0.0)
        for form in forms:
            fem.assemble_matrix(self._csr, form)
        self._csr.scatter_reverse()
        return self._csr.data[: len(self.columns)]

    def fill(self, matrix: Matrix, entries: np.ndarray) -> Matrix:
        """Replace the entries of a matrix that has this pattern."""
        matrix.mat.setValuesCSR(self.offsets, self.columns, entries)
        matrix.mat.assemble()
        matrix.changed()
        return matrix

    def assemble_into(self, matrix: Matrix, *forms: fem.Form) -> Matrix:
        """Replace the matrix's entries by the sum of the forms."""
        return self.fill(matrix, self.entries(*forms))
