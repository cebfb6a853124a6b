"""Finding out whether a field jumps in x, by bisection. All functions are collective.

The search runs along the lines from the centre of a cell to its vertices. It samples a line, and
zooms in on the largest second difference. With each zoom, that difference shrinks 64-fold where the
field is smooth and 8-fold at a kink, but at a jump it stays as it is.
"""

import numpy as np
from ufl.algorithms import extract_coefficients

from fracfp.base.parallel import anywhere, extremes, largest, shared_errors
from fracfp.coefficients.fields import Field
from fracfp.coefficients.interpolants import cell_lookup, replaceable
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.sampling import InCells, chunks
from fracfp.coefficients.transfer import may_jump_in
from fracfp.domain.domain import owned_cells

NOTICEABLE = 1e-3  # smaller jumps than this, relative to the field's size, are ignored
_ALONG_LINE = np.linspace(0, 1, 17)  # the samples on a line; a zoom keeps two of their intervals
_EDGE = 1e-5  # a jump is at the edge of a cell if it lies within this fraction of the cell from it
_INTERPOLATED_JUMP = 0.7  # the fraction of its range by which a Function must change in one cell


def is_rough(cells: InCells, t: float, scale: float = np.inf) -> bool:
    """Tell whether the field jumps as far as the mesh can tell, which includes a very steep slope.

    A jump counts if it is noticeable beside the field's size, or beside `scale` if that is smaller.
    """
    field, comm = cells.field, cells.field.mesh.comm
    if has_discontinuous_element(field):
        return True
    deviations, values, change = _survey(cells, t)
    (low, high), (most, change) = (
        extremes(comm, values),
        largest(comm, [deviations.max(initial=0), change]),
    )
    if most <= NOTICEABLE * min(max(-low, high), scale):
        return False
    # A dolfinx Function is continuous, but may be the interpolant of a jump.
    interpolated = len(extract_coefficients(field.expr)) > len(replaceable(field.expr))
    if interpolated or not (expression := _first_component(field)):
        return bool(change > _INTERPOLATED_JUMP * (high - low))
    return _bisect(field, expression, t, deviations, most / 2, zooms=1)


def jumps_within_cells(cells: InCells, t: float, at_edges: bool = True) -> bool:
    """Tell whether a field in kT has a true jump inside a cell; or at its edge, if those count."""
    if not (expression := _first_component(cells.field)):
        return is_rough(cells, t, 1.0)
    margin = 0.0 if at_edges else _EDGE
    return _bisect(cells.field, expression, t, _survey(cells, t)[0], NOTICEABLE, 7, margin)


def has_discontinuous_element(field: Field) -> bool:
    """Tell whether the field holds a discontinuous Function, as a field given by region does."""
    return any(may_jump_in(f.function_space) for f in extract_coefficients(field.expr))


def _first_component(field: Field) -> NumpyExpression | None:
    return NumpyExpression.of(field.expr[(0,) * len(field.expr.ufl_shape)], field.time)


def _survey(cells: InCells, t: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return how far the field is from linear in each owned cell, some values that include its
    extremes on this rank, and its largest change within one cell.
    """
    deviations, ends, change = [np.zeros(0)], [], 0.0
    with cells.everywhere(t) as by_chunk:
        for _, values in by_chunk:
            values = np.nan_to_num(np.ascontiguousarray(values[..., 0].T))
            centre, vertices = values[0], values[1:]
            deviations.append(abs(centre - vertices.mean(axis=0)))
            ends += [values.min(), values.max()]
            change = max(change, np.ptp(values, axis=0).max())
    return np.concatenate(deviations), np.array(ends), change


def _bisect(
    field: Field,
    expression: NumpyExpression,
    t: float,
    deviations: np.ndarray,
    threshold: float,
    zooms: int,
    margin: float = 0.0,
) -> bool:
    """Tell whether any second difference stays above the threshold through all the zooms."""
    mesh, count, found = field.mesh, field.mesh.ufl_cell().num_vertices, False
    with shared_errors(mesh.comm):
        for cells in chunks(owned_cells(mesh)[deviations > threshold / 2], 2000):
            corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, :count]]
            start, end = corners.mean(axis=1).repeat(count, axis=0).T, corners.reshape(-1, 3).T
            cells, end = cells.repeat(count), end + margin * (start - end)
            for _ in range(zooms):
                if not len(cells):
                    break
                x = start[..., None] * (1 - _ALONG_LINE) + end[..., None] * _ALONG_LINE
                values = expression.values(x, t, cell_lookup(cells[:, None], x, t))
                second = abs(np.nan_to_num(np.diff(np.broadcast_to(values, x.shape[1:]), 2)))
                lines = np.flatnonzero(second.max(axis=1) > threshold)
                at = second[lines].argmax(axis=1)
                cells, start, end = cells[lines], x[:, lines, at], x[:, lines, at + 2]
            found |= bool(len(cells))
    return anywhere(mesh.comm, found)
