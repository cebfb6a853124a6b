"""Refusal of cells on which no finite element can be built."""

import basix
import numpy as np

from fracfp.base.errors import InputError, describe_point

_CHUNK = 20_000


def require_sound_cells(
    element: basix.finite_element.FiniteElement, x: np.ndarray, cells: np.ndarray
) -> None:
    """Raise for a cell whose Jacobian vanishes or changes sign at a quadrature point."""
    if not np.isfinite(x).all():
        raise InputError("mesh", "a node's coordinates are not finite; mesh the domain again")
    affine = element.dim == len(basix.topology(element.cell_type))
    points, _ = basix.make_quadrature(element.cell_type, 1 if affine else 3)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    for start in range(0, len(cells), _CHUNK):
        nodes = x[cells[start : start + _CHUNK]]
        J = np.einsum("tqn,cng->cqgt", gradients, nodes - nodes[:, :1], optimize=True)
        gdim, tdim = J.shape[2:]
        volume = np.linalg.det(J) if gdim == tdim else np.linalg.svdvals(J).prod(axis=-1)
        least = (volume * np.sign(volume[:, :1])).min(axis=1)
        bad = np.flatnonzero(least <= 1e-13 * np.abs(J).max(axis=(1, 2, 3)) ** tdim)
        if bad.size:
            where = describe_point(nodes[bad[0]].mean(axis=0))
            raise InputError(
                "mesh",
                f"the cell at {where} is degenerate (flat, or folded over itself); "
                "mesh the domain again",
            )
