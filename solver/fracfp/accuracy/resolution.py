"""Finding data that the mesh does not resolve: thin layers, narrow sources, small regions and the
like.

Comparing two solutions cannot reveal a feature that both meshes step over. So the true integral of
each datum, from `subdivision.py`, is compared with the one that the solver's quadrature finds. This
plays the part of the data oscillation in adaptive finite elements. All functions are collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx.mesh import Mesh, entities_to_geometry
from ufl.classes import Expr

from fracfp.accuracy.densities import (
    Barrier,
    Density,
    ExpressionDensity,
    NodalDensity,
    Patch,
    Resistance,
)
from fracfp.accuracy.solutions import DiscreteProblem
from fracfp.accuracy.subdivision import Pieces, missed_integral
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, shared_errors
from fracfp.coefficients.fields import Field
from fracfp.coefficients.interpolants import has_numpy_function
from fracfp.coefficients.jumps_in_space import is_rough
from fracfp.coefficients.numpy_expression import NumpyExpression
from fracfp.coefficients.separation import is_polynomial
from fracfp.coefficients.sequences import GOLDEN
from fracfp.domain.domain import exterior_facets, owned_cells
from fracfp.domain.lattice import facet_vertices
from fracfp.domain.where import holds
from fracfp.model.species import naming, qualified
from fracfp.space.discretisation import Discretisation
from fracfp.space.parts import BoundaryPart
from fracfp.space.samples import DataSamples

_FACET_TYPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}
_INSULATING = 1e-12  # in the resistance 1/κ, this fraction of the largest κ stands in for zero
# κ or a rate is refused below minus this fraction of its largest value. Less may come from straight
# cells that cut across a curved wall, on which it vanishes.
_NEGATIVE = 0.05
_PARALLEL = 0.9  # two facets belong to the same side if the cosine of their angle is above this


@dataclass(frozen=True)
class Unresolved:
    """How well the mesh resolves one datum.

    Attributes:
        key: The datum's name, such as "kappa".
        fraction: The fraction of its integral that the solver gets wrong.
        indicator: For each owned cell, a bound on the error there, by which cells are marked for
            refinement.
        moves: Whether the datum does not separate in x and t. It was then searched at a few times
            only.
        column: The name of the observable, if the datum is the integrand of one.
    """

    key: str
    fraction: float
    indicator: np.ndarray
    moves: bool
    column: str | None

    @property
    def is_barrier(self) -> bool:
        """Whether this datum can hold mass back."""
        return self.key.split(".")[-1] in ("kappa", "potential", "energy")


def find_unresolved(discrete: DiscreteProblem) -> list[Unresolved]:
    """Measure every coefficient and integrand, and return the worst result for each."""
    found, integrands = [], discrete.observables.integrands()
    for system in discrete.system.species:
        with naming(system.data.name, system.data.stated):
            own, integrands = _unresolved(system, integrands), {}
        found += [replace(datum, key=qualified(system.data.name, datum.key)) for datum in own]
    return found


def _unresolved(system: Discretisation, integrands: dict[str, Field]) -> list[Unresolved]:
    """Measure the data of one species, and the integrands of these columns."""
    samples = system.samples
    columns = {field: name for name, field in integrands.items()}
    data, mesh, order = system.data, system.space.mesh, 2 * system.space.degree
    cells = _pieces(mesh, None)
    found: dict[str, Unresolved] = {}

    def measure(of: Field | str, density: Density, pieces: Pieces, degree: int) -> None:
        key, column = (of, None) if isinstance(of, str) else (of.key, columns.get(of))
        missed, whole, uncertainty = missed_integral(mesh.comm, density, pieces, degree)
        fraction = float(abs(missed) / max(whole, whole - missed, np.finfo(float).tiny))
        if (known := column or key) not in found or fraction > found[known].fraction:
            moves = isinstance(of, Field) and of.varies and of.separated()[1] is not None
            indicator = np.bincount(pieces.cells, uncertainty, len(cells.cells))
            found[known] = Unresolved(key, fraction, indicator, moves, column)

    def measure_all(field: Field, expr: Expr, pieces: Pieces, degree: int) -> None:
        for part, t in _scalars(field, expr, samples):
            if not is_polynomial(part, degree) and (formula := _spatial(part, field)):
                measure(field, ExpressionDensity(formula, t), pieces, degree)

    def require_sign(field: Field, expr: Expr, pieces: Pieces) -> None:
        """Refuse negative values that lie between the points at which the field was sampled."""
        slack = _NEGATIVE * samples.ranges[field.key][1]
        if formula := _spatial(ufl.max_value(-expr - slack, 0), field):
            for t in _times(field, samples):
                if missed_integral(mesh.comm, ExpressionDensity(formula, t), pieces, order + 2)[1]:
                    reason = "is negative in a place that is smaller than a cell"
                    raise InputError(field.key, f"{reason}; it must be at least 0 everywhere")

    kappa = data.kappa
    for rate in (rate for rate in (*data.sinks, *data.rates) if not rate.nonlinear):
        require_sign(rate, rate.expr, cells)
    for entry in ufl.diag_vector(kappa.expr) if kappa.expr.ufl_shape else [kappa.expr]:
        require_sign(kappa, entry, cells)
        measure_all(kappa, entry, cells, order + 2)
        # Where κ vanishes smoothly, ∫1/κ is infinite and no mesh could resolve it. If the zeros lie
        # at vertices, a finer mesh shows the error they cause, so the resistance is not measured.
        inside = anywhere(
            mesh.comm, (samples.zeros[:, 0] & ~samples.zeros[:, 1:].any(axis=1)).any()
        )
        if samples.degenerate and not inside and not is_rough(samples.cells["kappa"], samples.end):
            continue
        least = _INSULATING * samples.ranges["kappa"][1] * samples.degenerate
        if formula := _spatial(1 / (entry + least), kappa):
            for t in _times(kappa, samples):
                measure(kappa, Resistance(formula, t), cells, order + 2)
    if data.drive and not (system.scharfetter_gummel and data.landscape):
        measure_all(data.drive, data.force, cells, order)
    if (
        data.diffuses
        and data.landscape
        and (formula := _spatial(data.landscape.expr, data.landscape))
    ):
        for t in _times(data.landscape, samples):
            barrier = Barrier(formula, t, samples.kT, cells.x, cells.nodes)
            measure(data.landscape, barrier, cells, order)
    for field in filter(None, (data.capacity, *data.sources, *data.sinks)):
        measure_all(field, field.expr, cells, order + 2)
    for field in (*data.rates, *data.waits.fields):
        for part, t in _scalars(field, field.expr, samples):
            if formula := _spatial(part, field):
                measure(
                    field,
                    NodalDensity(formula, t, system.space, cells.x, cells.nodes),
                    cells,
                    order + 2,
                )
    for field in filter(None, (data.initial, *integrands.values())):
        measure_all(field, field.expr, cells, order + 3)
    for name, test in data.problem.regions.items():
        taken = np.isin(cells.cells, data.problem.domain.regions[name])
        measure(f"regions.{name}", Patch(f"regions.{name}", mesh, test, taken), cells, order + 2)
    for wall in data.walls if mesh.topology.dim > 1 else ():
        if wall.field and wall.field in data.coefficients:
            require_sign(wall.field, wall.field.expr, _pieces(mesh, wall.part.facets))
        for field in filter(None, (wall.field, wall.outside)):
            measure_all(field, field.expr, _pieces(mesh, wall.part.facets), order + 2)
        if wall.part.condition.where and not wall.part.inside:
            facets, taken = _near_patch(system, wall.part)
            key = f"boundary.{wall.part.name}.where"
            density = Patch(key, mesh, wall.part.condition.where, taken)
            measure(key, density, _pieces(mesh, facets), order + 2)
    return list(found.values())


def _spatial(expr: Expr, field: Field) -> NumpyExpression | None:
    """Return the expression in NumPy, or None if it has no features in x that could be missed."""
    formula = NumpyExpression.of(expr, field.time)
    return formula if formula and (formula.spatial or has_numpy_function(formula)) else None


def _scalars(field: Field, expr: Expr, samples: DataSamples) -> Iterator[tuple[Expr, float]]:
    """Yield the scalar functions of x to measure, each with the time at which to evaluate it.

    These are the components of each Fₖ if the field is Σ gₖ(t) Fₖ(x), and else those of the field
    at a few times.
    """
    terms, rest = field.separated(expr)
    parts = [(F, 0.0) for F in terms.values()]
    parts += [] if rest is None else [(rest, t) for t in _times(field, samples)]
    return ((F[index], t) for F, t in parts for index in np.ndindex(F.ufl_shape))


def _times(field: Field, samples: DataSamples) -> list[float]:
    """Return the times at which to search a field: two fixed ones, and where t × |field| peaks."""
    if not field.varies or field.key == "initial":
        return [0.0]
    traces = samples.timelines[field.key].traces if field.key in samples.timelines else []
    peaks = [float(trace.t[(abs(trace.values).T * trace.t).max(0).argmax()]) for trace in traces]
    return sorted({samples.end * (1 - GOLDEN), samples.end * GOLDEN, *peaks[-2:]})


def _pieces(mesh: Mesh, facets: np.ndarray | None) -> Pieces:
    """Return the given facets, or all the owned cells if `facets` is None. Curvature is ignored."""
    name, dim = mesh.topology.cell_name(), mesh.topology.dim
    if facets is None:
        cells, count = owned_cells(mesh), mesh.ufl_cell().num_vertices
        return Pieces(name, mesh.geometry.x, mesh.geometry.dofmaps[0][: len(cells), :count], cells)
    count, links = facet_vertices(name).shape[1], mesh.topology.connectivity(dim - 1, dim)
    nodes = entities_to_geometry(mesh, dim - 1, facets)[:, :count]
    return Pieces(_FACET_TYPES[count], mesh.geometry.x, nodes, links.array[links.offsets[facets]])


def _near_patch(system: Discretisation, part: BoundaryPart) -> tuple[np.ndarray, np.ndarray]:
    """Return the facets on which to measure a `where`, and a mask of those that the condition has.

    Three kinds of facet are left out, as the solver treats them in the way that the user meant:

    - those around a corner, such as the ends of the sides that y > 0.99 touches when it is meant
      for the top;
    - those of a curved wall on which the test holds at the vertices but not at the midpoint;
    - those that an earlier condition has taken.
    """
    domain, mesh, where = system.data.problem.domain, system.space.mesh, part.condition.where
    assert where
    facets = exterior_facets(mesh)
    facets = facets[np.isin(facets, domain.boundaries.get(part.name, facets))]
    pieces, taken = _pieces(mesh, facets), np.isin(facets, part.facets)
    corners = pieces.x[pieces.nodes]
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    with shared_errors(mesh.comm):
        inside = holds(f"boundary.{part.name}.where", where, points)

    axis = corners[:, 1] - corners[:, 0]  # a segment's direction; in 3D, the normal
    if corners.shape[1] > 2:
        axis = np.cross(axis, corners[:, 2] - corners[:, 0])
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    sides = np.concatenate(mesh.comm.allgather(np.unique(axis[taken].round(1), axis=0)))
    round_a_corner = abs(axis @ sides.T).max(axis=1, initial=0) < _PARALLEL
    touching = ~taken & inside[:, 1:].any(axis=1) & round_a_corner
    on_chord = ~inside[:, 0] & inside[:, 1:].all(axis=1)
    lost = ~taken & inside[:, 0]
    kept = ~(touching | on_chord | lost)
    return facets[kept], taken[kept]
