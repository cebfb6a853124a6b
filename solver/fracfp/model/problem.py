"""The equation to solve, and the choices of method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

from dolfinx.mesh import Mesh

from fracfp.base.errors import (
    InputError,
    require_choice,
    require_numbers,
    require_tolerance,
    require_whole,
)
from fracfp.base.settings import setting
from fracfp.domain.domain import Domain
from fracfp.model.boundary import Coefficient, Condition
from fracfp.model.reactions import Reaction, directions
from fracfp.model.species import DRIVES, Species, naming, own_data
from fracfp.model.waits import checked, has_formula, matching, require_rate

FORMS = ("fokker-planck", "caputo")
MOST_SPECIES = 32  # the Jacobian has a block for each pair


@dataclass(frozen=True)
class PointMass:
    """Initial data: a unit mass at one point.

    Attributes:
        point: Its coordinates, in units of length.
    """

    point: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", require_numbers("initial.point", self.point))


@dataclass(frozen=True, eq=False)
class PointSource:
    """A source at one point.

    Attributes:
        point: Its coordinates, in units of length.
        rate: The mass per unit of time: a number, or a formula or a function of t.
    """

    point: Sequence[float]
    rate: Coefficient = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", require_numbers("source.point", self.point))


@dataclass(frozen=True, eq=False)
class Problem:
    """∂t u − ∇·(κ ∇Du − F Du) = f − sink Du − decay u.

    D is the Riemann–Liouville derivative ∂t^(1−α). With several exponents, tempering λ or decay k,
    it has the symbol (z + k) / Φ(z + k), where Φ(z) = Σᵢ wᵢ [(z + λ)^αᵢ − λ^αᵢ].

    The Caputo form is ∂t^α u − ∇·(κ ∇u − F u) = f − (sink + decay) u instead.

    Use any one system of units. A coefficient is a number, a formula such as "1 + x*t", a UFL
    expression, or a function of x or (x, t). `kappa`, `force`, `source` and `decay` may also depend
    on u, as functions of (x, t, u). If there are species, that u maps each name to its density.

    Attributes:
        domain: A `Domain`, or a dolfinx mesh.
        alpha: The exponent, 0 < α ≤ 1: a number or a function of x; several numbers, with their
            `weights`; or a mapping from regions (and "default") to any of these.
        weights: Those of a mixture, in time^(α−1). They may be given by region.
        kappa: κ(x, t) in length² / time^α: a scalar, a symmetric matrix, or a mapping from regions
            (and "default") to either.
        force: F(x, t) in length / time^α. Mass moves along it.
        potential: V(x, t) in length² / time^α, in place of the force: F = −∇V.
        energy: E(x, t) in kT, in place of the force: F = −κ ∇E. It may jump.
        source: f(x, t) in the unit of u per time, which may grow like t^(α−1) towards t = 0; a
            `PointSource`; or a list of these.
        initial: u(x, 0), a mass per volume; or a `PointMass`.
        normalize: Whether to scale the initial data to mass 1.
        boundary: A condition for each name; "default" covers the facets that no other does.
        tempering: The rate, in 1 / time, at which long waits are cut off; also by region.
        decay: The rate, in 1 / time, at which a walker dies, also while it waits.
        sink: k(x, t) ≥ 0, in 1 / time^α. It removes walkers as they jump.
        symmetry: "axial" or "spherical", for which x is the radius.
        form: "fokker-planck" or "caputo". In the latter, f, `decay` and an influx are per time^α,
            and f must grow more slowly than t^−α towards t = 0.
        species: A `Species` for each name. The other arguments are then what they share.
        reactions: A `Reaction` for each one among those species.
        capacity: θ(x) > 0 in θ ∂t u: the porosity times the retardation. `decay` then takes θu.
        regions: For each name, a formula or a NumPy function of x. The region has the cells at
            whose midpoints that is true, and serves as the mesh's own regions do.
    """

    domain: Domain | Mesh
    alpha: Coefficient = None
    kappa: Coefficient = field(default=1.0, kw_only=True)
    force: Coefficient = field(default=None, kw_only=True)
    potential: Coefficient = field(default=None, kw_only=True)
    source: Coefficient = field(default=None, kw_only=True)
    initial: Coefficient = field(default=0.0, kw_only=True)
    normalize: bool = field(default=False, kw_only=True)
    boundary: Mapping[str, Condition] = field(default_factory=dict, kw_only=True)
    energy: Coefficient = field(default=None, kw_only=True)
    weights: Coefficient = field(default=None, kw_only=True)
    tempering: Coefficient = field(default=0.0, kw_only=True)
    decay: Coefficient = field(default=0.0, kw_only=True)
    sink: Coefficient = field(default=None, kw_only=True)
    symmetry: str | None = field(default=None, kw_only=True)
    form: str = field(default="fokker-planck", kw_only=True)
    species: Mapping[str, Species] = field(default_factory=dict, kw_only=True)
    reactions: Sequence[Reaction] = field(default=(), kw_only=True)
    capacity: Coefficient = field(default=None, kw_only=True)
    regions: Mapping[str, Any] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("form", self.form, FORMS)
        if self.alpha is not None or not self.species:
            self._check_waits()
        drives = [key for key in DRIVES if getattr(self, key) is not None]
        if len(drives) > 1:
            raise InputError(drives[1], f"stands for the force, as {drives[0]} does; give only one")
        if self.symmetry is not None:
            require_choice("symmetry", self.symmetry, ["axial", "spherical"])
        if not isinstance(self.boundary, Mapping):
            raise InputError("boundary", 'must be a mapping, such as {"default": ZeroFlux()}')
        for name, condition in self.boundary.items():
            if not isinstance(condition, Condition):
                kinds = "ZeroFlux(), Absorbing(), Value(g), Influx(q), Reactive(k), Open(g), "
                reason = f"must be {kinds}Periodic(partner) or Membrane(p), got {condition!r}"
                raise InputError(f"boundary.{name}", reason)
        regions = self.regions.items() if isinstance(self.regions, Mapping) else [(None, None)]
        if not all(isinstance(n, str) and (callable(f) or isinstance(f, str)) for n, f in regions):
            reason = 'must map names to formulas or functions, as in {"a": "x < 1"}'
            raise InputError("regions", reason)
        if not isinstance(self.domain, Domain):
            object.__setattr__(self, "domain", Domain.from_mesh(self.domain))
        object.__setattr__(self, "boundary", MappingProxyType(dict(self.boundary)))
        if self.species or self.reactions:
            self._check_species()

    def _check_species(self) -> None:
        if not isinstance(self.species, Mapping) or len(self.species) > MOST_SPECIES:
            reason = f'must map up to {MOST_SPECIES} names to species, as in {{"A": Species()}}'
            raise InputError("species", reason)
        if not self.species:
            raise InputError("reactions", "need species to act on; give each one in species")
        if not isinstance(self.reactions, Sequence) or isinstance(self.reactions, str):
            raise InputError("reactions", 'must be a list, such as [Reaction("A -> B", 2)]')
        for name, species in self.species.items():
            if not (isinstance(name, str) and name.isidentifier()):
                reason = "must be a name of letters, digits and _, with no digit first"
                raise InputError(f"species.{name}", reason)
            if not isinstance(species, Species):
                raise InputError(f"species.{name}", f"must be a fracfp.Species, got {species!r}")
        object.__setattr__(self, "species", MappingProxyType(dict(self.species)))
        object.__setattr__(self, "reactions", tuple(self.reactions))
        directions(self.reactions, list(self.species))
        by_species(self)

    def _check_waits(self) -> None:
        if self.alpha is None:
            raise InputError("alpha", "is missing; give the exponent, 0 < alpha <= 1")
        for key in ("alpha", "weights", "tempering"):
            object.__setattr__(self, key, checked(key, getattr(self, key)))
        if not any(isinstance(x, Mapping) or has_formula(x) for x in (self.alpha, self.weights)):
            matching(self.weights, self.alpha)
        if not (callable(self.decay) or isinstance(self.decay, Mapping)):
            object.__setattr__(self, "decay", require_rate("decay", self.decay))


def by_species(problem: Problem) -> dict[str, Problem]:
    """Return the problem of each species on its own, by name. Without any, the name is empty."""
    problems = {}
    for name, species in problem.species.items():
        with naming(name, species):
            own = own_data(species, problem.boundary)
            problems[name] = replace(problem, species={}, reactions=(), **own)
    return problems or {"": problem}


def may_name_u(key: str) -> bool:
    """Tell whether the coefficient of this key, such as "source.2", may depend on the solution."""
    name, *parts = key.split(".")[2 if key.startswith("species.") else 0 :]
    if name == "source":
        return "rate" not in parts
    return name in ("kappa", "force", "decay", "reactions")


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to discretise and solve.

    Attributes:
        degree: The Lagrange degree, 1 to 3.
        history: "compressed" (a sum of exponentials), or "full" (every increment).
        projection: Of the initial data: "l2", "ritz" or "interpolate".
        drift: "galerkin", or "fitted" (exponential fitting; degree 1 on simplices) for strong
            drift.
        start: "linear", "constant" (damped, for rough data), or "auto" to choose from the data.
        mesh_tolerance: If given, the mesh is refined until the relative error in space is below it.
        estimate: Whether to measure the errors: "auto" where that is cheap, "always" or "never".
        petsc: Options for each step's KSP, such as {"pc_type": "gamg"}.
    """

    degree: int = 1
    history: str = "compressed"
    projection: str = "l2"
    drift: str = "galerkin"
    start: str = "auto"
    petsc: Mapping[str, object] = field(default_factory=dict)
    mesh_tolerance: float | None = None
    estimate: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", require_whole("degree", self.degree, 1, 3))
        require_choice("history", self.history, ["compressed", "full"])
        require_choice("projection", self.projection, ["l2", "ritz", "interpolate"])
        require_choice("drift", self.drift, ["galerkin", "fitted"])
        require_choice("start", self.start, ["auto", "linear", "constant"])
        require_choice("estimate", self.estimate, ["auto", "always", "never"])
        if self.mesh_tolerance is not None:
            tolerance = require_tolerance(setting("mesh.tolerance"), self.mesh_tolerance)
            object.__setattr__(self, "mesh_tolerance", tolerance)
        if not isinstance(self.petsc, Mapping):
            raise InputError("petsc", f"must map option names to values, got {self.petsc!r}")
