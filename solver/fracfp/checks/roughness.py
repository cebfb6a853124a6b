"""Whether a scalar field jumps. All is collective."""

import basix
import numpy as np
from ufl.algorithms import extract_coefficients

from fracfp.base.parallel import anywhere, extremes, largest
from fracfp.checks.densities import FormulaDensity
from fracfp.coefficients.fields import Field
from fracfp.coefficients.formula import Formula
from fracfp.coefficients.interpolants import replaceable
from fracfp.coefficients.sampling import Evaluator, InCells, chunks
from fracfp.domain.domain import owned_cells

_NOTICEABLE = 1e-3  # of a field's size
_SPREAD_JUMP = 0.7  # of an interpolant's range: a change within one cell that only a jump makes
_ZOOMS = 7  # each makes a line 8 times shorter
_RAY_POINTS = 17  # from a cell's centre to each vertex; a smooth bend falls 256-fold between them


def has_jump(cells: InCells, t: float, scale: float = np.inf) -> bool:
    """Whether it jumps by a noticeable share of its size, or of `scale` if that is less.

    Take the cells where the field is furthest from linear, and look along finer lines in them.
    A smooth field's second differences then shrink, and a jump's do not.
    """
    field, mesh = cells.field, cells.field.mesh
    if is_broken(field):
        return True
    bends, ends, change = [np.zeros(0)], [], 0.0
    for _, values in cells.everywhere(t):
        values = np.nan_to_num(np.ascontiguousarray(values[..., 0].T))
        bends.append(abs(values[0] - values[1:].mean(axis=0)))
        ends += [values.min(), values.max()]
        change = max(change, np.ptp(values, axis=0).max())
    bend, (low, high) = np.concatenate(bends), extremes(mesh.comm, np.array(ends))
    most, change = largest(mesh.comm, [bend.max(initial=0), change])
    if most <= _NOTICEABLE * min(max(-low, high), scale):
        return False
    # Interpolation has spread any jump over a cell.
    if len(extract_coefficients(field.expr)) > len(replaceable(field.expr)):
        return bool(change > _SPREAD_JUMP * (high - low))
    vertices = basix.geometry(mesh.basix_cell())
    centre = vertices.mean(axis=0)
    rays = centre + np.linspace(0, 1, _RAY_POINTS)[:, None] * (vertices[:, None] - centre)
    along, jump = Evaluator(mesh, field.expr, rays.reshape(-1, len(centre))), 0.0
    for part in chunks(owned_cells(mesh)[bend >= most / 4], 5000):
        kicks = np.diff(along(part).reshape(len(part), len(vertices), -1), 2)
        jump = max(jump, np.nan_to_num(abs(kicks)).max())
    return anywhere(mesh.comm, jump > most / 2)


def steps_within_cells(cells: InCells, t: float) -> bool:
    """Whether a field in kT jumps in some cell or at its edge, however it curves or kinks there.

    Along each line from a cell's centre to a vertex, close in on the greatest second difference.
    Only that of a jump stays as it is.
    """
    field, mesh = cells.field, cells.field.mesh
    if not (formula := Formula.of(field.expr, field.clock)):
        return has_jump(cells, t, 1.0)
    density, found, s = FormulaDensity(formula, t), False, np.linspace(0, 1, _RAY_POINTS)
    count = mesh.ufl_cell().num_vertices
    for some, values in cells.everywhere(t):
        values = np.nan_to_num(values[..., 0])
        some = some[abs(values[:, 0] - values[:, 1:].mean(axis=1)) > _NOTICEABLE / count]
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][some, :count]]
        start, end = corners.mean(axis=1).repeat(count, axis=0).T, corners.reshape(-1, 3).T
        some = some.repeat(count)
        for _ in range(_ZOOMS):
            if not len(some):
                break
            x = start[..., None] * (1 - s) + end[..., None] * s
            kicks = abs(np.nan_to_num(np.diff(density.values(x, some, some), 2)))
            rays = np.flatnonzero(kicks.max(axis=1) > _NOTICEABLE)
            at = kicks[rays].argmax(axis=1)
            some, start, end = some[rays], x[:, rays, at], x[:, rays, at + 2]
        found |= bool(len(some))
    return anywhere(mesh.comm, found)


def is_broken(field: Field) -> bool:
    """Whether it is built from a function of a discontinuous space."""
    return any(f.ufl_element().discontinuous for f in extract_coefficients(field.expr))
