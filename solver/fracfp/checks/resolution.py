"""What the mesh misses of the data: thin layers, narrow sources, small regions, cut facets.

A second run would step over these as the first did. So each datum's true integral is compared
with the one that the solver's quadrature finds. Every function is collective.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx.mesh import Mesh, entities_to_geometry
from ufl.classes import Expr

from fracfp.base.parallel import anywhere, together, total
from fracfp.checks.densities import Barrier, Density, FormulaDensity, is_sampled, patch_density
from fracfp.checks.roughness import has_jump
from fracfp.checks.samples import DataSamples
from fracfp.checks.subdivision import Pieces, missed_integral
from fracfp.coefficients.fields import Field
from fracfp.coefficients.formula import Formula
from fracfp.coefficients.sequences import GOLDEN
from fracfp.domain.domain import exterior_facets, owned_cells
from fracfp.domain.lattice import facet_vertices
from fracfp.space.discretisation import Discretisation
from fracfp.space.parts import Part

_FACET_TYPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}
BARRIERS = ("kappa", "potential", "energy")  # the data that can hold mass back
_INSULATING = 1e-12  # of the greatest κ: what stands for 0 in a resistance
_PARALLEL = 0.9  # the cosine of the angle up to which two facets belong to one side


@dataclass(frozen=True)
class Miss:
    """The share of a datum's integral that the mesh gets wrong, and each owned cell's doubt.

    One that `moves` does not separate in x and t, and was searched at a few times only.
    """

    key: str
    share: float
    doubt: np.ndarray
    moves: bool


def misses(system: Discretisation, samples: DataSamples, integrands: Iterable[Field]) -> list[Miss]:
    """The largest miss of each datum, and of each integrand of the output."""
    data, mesh, order = system.data, system.space.mesh, 2 * system.space.degree
    cells = _pieces(mesh, None)
    found: dict[str, Miss] = {}

    def measure(of: Field | str, density: Density, pieces: Pieces, degree: int) -> None:
        key = of if isinstance(of, str) else of.key
        with together(mesh.comm):
            missed, whole, doubt = missed_integral(density, pieces, degree)
        missed, whole = total(mesh.comm, [missed, whole])
        share = float(abs(missed) / max(whole, whole - missed, np.finfo(float).tiny))
        if key not in found or share > found[key].share:
            moves = isinstance(of, Field) and of.varies and of.separated()[1] is not None
            found[key] = Miss(key, share, np.bincount(pieces.cells, doubt, len(cells.cells)), moves)

    def measure_all(field: Field, expr: Expr, pieces: Pieces, degree: int) -> None:
        for part, t in _scalars(field, expr, samples):
            if formula := _spatial(part, field):
                measure(field, FormulaDensity(formula, t), pieces, degree)

    kappa = data.kappa
    for entry in ufl.diag_vector(kappa.expr) if kappa.expr.ufl_shape else [kappa.expr]:
        measure_all(kappa, entry, cells, order + 2)
        # A κ that vanishes smoothly has an infinite resistance, which no mesh could integrate.
        # The second mesh shows what leaks through a zero at a node, but not through one inside.
        inside = anywhere(
            mesh.comm, (samples.zeros[:, 0] & ~samples.zeros[:, 1:].any(axis=1)).any()
        )
        if samples.degenerate and not inside and not has_jump(samples.cells["kappa"], samples.end):
            continue
        least = _INSULATING * samples.ranges["kappa"][1] * samples.degenerate
        if formula := _spatial(1 / (entry + least), kappa):
            for t in _times(kappa, samples):
                measure(kappa, FormulaDensity(formula, t, in_series=True), cells, order + 2)
    if data.drive and not (system.fitted and data.landscape):
        measure_all(data.drive, data.force, cells, order)
    if data.landscape and (formula := _spatial(data.landscape.expr, data.landscape)):
        for t in _times(data.landscape, samples):
            measure(data.landscape, Barrier(formula, t, samples.thermal, cells), cells, order)
    spread = [(field, 2) for field in (*data.sources, data.sink)]
    for field, extra in (*spread, (data.initial, 3), *((f, 3) for f in integrands)):
        if field:
            measure_all(field, field.expr, cells, order + extra)
    for wall in data.walls if mesh.topology.dim > 1 else ():
        for field in filter(None, (wall.field, wall.outside)):
            measure_all(field, field.expr, _pieces(mesh, wall.part.facets), order + 2)
        if wall.part.condition.where and not wall.part.inside:
            facets, taken = _near_patch(system, wall.part)
            density = patch_density(mesh, wall.part.condition.where, taken)
            measure(f"boundary.{wall.part.name}.where", density, _pieces(mesh, facets), order + 2)
    return list(found.values())


def _spatial(expr: Expr, field: Field) -> Formula | None:
    formula = Formula.of(expr, field.clock)
    return formula if formula and (formula.spatial or is_sampled(formula)) else None


def _scalars(field: Field, expr: Expr, samples: DataSamples) -> Iterator[tuple[Expr, float]]:
    """The components of each Fₖ(x); or of the whole, at a few times, if it does not separate."""
    terms, rest = field.separated(expr)
    parts = [(F, 0.0) for F in terms.values()]
    parts += [] if rest is None else [(rest, t) for t in _times(field, samples)]
    return ((F[index], t) for F, t in parts for index in np.ndindex(F.ufl_shape))


def _times(field: Field, samples: DataSamples) -> list[float]:
    """Two times of the run, and those at which the field adds most to its integral."""
    if not field.varies or field.key == "initial":
        return [0.0]
    traces = samples.timelines[field.key].traces if field.key in samples.timelines else []
    peaks = [float(trace.t[(abs(trace.values).T * trace.t).max(0).argmax()]) for trace in traces]
    return sorted({samples.end * (1 - GOLDEN), samples.end * GOLDEN, *peaks[-2:]})


def _pieces(mesh: Mesh, facets: np.ndarray | None) -> Pieces:
    """The owned cells, or some facets, taken as straight."""
    name, dim = mesh.topology.cell_name(), mesh.topology.dim
    if facets is None:
        cells, count = owned_cells(mesh), mesh.ufl_cell().num_vertices
        return Pieces(name, mesh.geometry.x, mesh.geometry.dofmaps[0][: len(cells), :count], cells)
    count, links = facet_vertices(name).shape[1], mesh.topology.connectivity(dim - 1, dim)
    nodes = entities_to_geometry(mesh, dim - 1, facets)[:, :count]
    return Pieces(_FACET_TYPES[count], mesh.geometry.x, nodes, links.array[links.offsets[facets]])


def _near_patch(system: Discretisation, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """The facets on which to measure a `where`, and which of them the part has taken.

    Two kinds are left out. A test like y > 0.99 is meant for the top, and not for the ends of the
    sides that it touches. And on a curved wall, a test may hold at the vertices alone.
    """
    domain, mesh, where = system.data.problem.domain, system.space.mesh, part.condition.where
    assert where
    facets = exterior_facets(mesh)
    facets = facets[np.isin(facets, domain.boundaries.get(part.name, facets))]
    pieces, taken = _pieces(mesh, facets), np.isin(facets, part.facets)
    corners = pieces.x[pieces.nodes]
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    inside = np.broadcast_to(where(points.reshape(-1, 3).T), points.size // 3)
    inside = inside.reshape(points.shape[:2]).astype(bool)

    axis = corners[:, 1] - corners[:, 0]  # of a segment; or the normal of a face
    if corners.shape[1] > 2:
        axis = np.cross(axis, corners[:, 2] - corners[:, 0])
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    sides = np.concatenate(mesh.comm.allgather(np.unique(axis[taken].round(1), axis=0)))
    round_a_corner = abs(axis @ sides.T).max(axis=1, initial=0) < _PARALLEL
    touching = ~taken & inside[:, 1:].any(axis=1) & round_a_corner
    on_chord = ~inside[:, 0] & inside[:, 1:].all(axis=1)
    lost = ~taken & inside[:, 0]  # to an earlier part
    kept = ~(touching | on_chord | lost)
    return facets[kept], taken[kept]
