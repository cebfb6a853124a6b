"""The equation to solve, and the choices of method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

from dolfinx.mesh import Mesh

from fracfp.base.errors import (
    InputError,
    require_choice,
    require_finite,
    require_numbers,
    require_tolerance,
    require_whole,
)
from fracfp.domain.domain import Domain
from fracfp.model.boundary import Coefficient, Condition
from fracfp.time.kernel import Kernel, PowerLaw
from fracfp.time.mixture import Mixture

FORMS = ("fokker-planck", "caputo")
_WIDEST = 0.98  # the widest range of exponents in a mixture; the history grows as 1 / (1 − range)


@dataclass(frozen=True)
class PointMass:
    """Initial data: a unit mass at `point`."""

    point: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", require_numbers("initial.point", self.point))


@dataclass(frozen=True, eq=False)
class PointSource:
    """A source at `point`, of this mass per unit of time: a number, or a function of t."""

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

    Attributes:
        domain: A `Domain`, or a dolfinx mesh.
        alpha: The exponent, 0 < α ≤ 1; or several, with their `weights`.
        kappa: κ(x, t) in length² / time^α: a scalar, a symmetric matrix, or a mapping from regions
            (and "default") to either.
        force: F(x, t) in length / time^α. Mass moves along it.
        potential: V(x, t), in place of the force: F = −∇V.
        energy: E(x, t) in kT, in place of the force: F = −κ ∇E. It may jump.
        source: f(x, t), which may grow like t^(α−1) towards t = 0; a `PointSource`; or a list.
        initial: u(x, 0), or a `PointMass`.
        normalize: Whether to scale the initial data to mass 1.
        boundary: A condition for each name; "default" covers the facets that no other does.
        tempering: The rate at which long waits are cut off.
        decay: The rate at which every walker dies, also while it waits.
        sink: k(x, t) ≥ 0, in 1 / time^α. It removes walkers as they jump.
        symmetry: "axial" or "spherical", for which x is the radius.
        form: "fokker-planck" or "caputo". In the latter, f, `decay` and an influx are per time^α,
            and f must grow more slowly than t^−α towards t = 0. There `decay` may vary as `sink`
            does, and `kappa`, `force`, `source` and `decay` may be UFL functions of (x, t, u).
    """

    domain: Domain | Mesh
    alpha: float | Sequence[float]
    kappa: Coefficient = field(default=1.0, kw_only=True)
    force: Coefficient = field(default=None, kw_only=True)
    potential: Coefficient = field(default=None, kw_only=True)
    source: Coefficient = field(default=None, kw_only=True)
    initial: Coefficient = field(default=0.0, kw_only=True)
    normalize: bool = field(default=False, kw_only=True)
    boundary: Mapping[str, Condition] = field(default_factory=dict, kw_only=True)
    energy: Coefficient = field(default=None, kw_only=True)
    weights: Sequence[float] | None = field(default=None, kw_only=True)
    tempering: float = field(default=0.0, kw_only=True)
    decay: Coefficient = field(default=0.0, kw_only=True)
    sink: Coefficient = field(default=None, kw_only=True)
    symmetry: str | None = field(default=None, kw_only=True)
    form: str = field(default="fokker-planck", kw_only=True)

    def __post_init__(self) -> None:
        require_choice("form", self.form, FORMS)
        self._check_waits()
        drives = [key for key in ("force", "potential", "energy") if getattr(self, key) is not None]
        if len(drives) > 1:
            raise InputError(drives[1], f"stands for the force, as {drives[0]} does; give only one")
        if self.symmetry is not None:
            require_choice("symmetry", self.symmetry, ["axial", "spherical"])
        if not isinstance(self.boundary, Mapping):
            raise InputError("boundary", 'must be a mapping, such as {"default": ZeroFlux()}')
        for name, condition in self.boundary.items():
            if not isinstance(condition, Condition):
                kinds = "ZeroFlux(), Absorbing(), Value(g), Influx(q), Reactive(k), Open(g) or "
                reason = f"must be {kinds}Periodic(partner), got {condition!r}"
                raise InputError(f"boundary.{name}", reason)
        if not isinstance(self.domain, Domain):
            object.__setattr__(self, "domain", Domain.from_mesh(self.domain))
        object.__setattr__(self, "boundary", MappingProxyType(dict(self.boundary)))

    def _check_waits(self) -> None:
        alphas = require_numbers("alpha", self.alpha)
        if not alphas or not all(0 < alpha <= 1 for alpha in alphas):
            raise InputError("alpha", f"must satisfy 0 < alpha <= 1, got {self.alpha!r}")
        if max(alphas) - min(alphas) > _WIDEST:
            raise InputError("alpha", f"has exponents more than {_WIDEST} apart; raise the least")
        object.__setattr__(self, "alpha", alphas if len(alphas) > 1 else alphas[0])
        if self.weights is not None or len(alphas) > 1:
            weights = require_numbers("weights", () if self.weights is None else self.weights)
            if len(weights) != len(alphas):
                reason = f"needs one for each exponent, so {len(alphas)}; got {len(weights)}"
                raise InputError("weights", reason)
            if min(weights) < 0 or max(weights) == 0:
                raise InputError("weights", "must not be negative, and one must be positive")
            object.__setattr__(self, "weights", weights)
        varies = callable(self.decay) or isinstance(self.decay, Mapping)
        if varies and self.form != "caputo":
            raise InputError("decay", 'must be a finite number, unless form = "caputo"')
        for key in ("tempering", "decay")[: 2 - varies]:
            if (rate := require_finite(key, getattr(self, key))) < 0:
                raise InputError(key, f"is a rate, and must not be negative; got {rate:g}")
            object.__setattr__(self, key, rate)


def may_name_u(key: str) -> bool:
    """Tell whether the coefficient of this key, such as "source.2", may depend on the solution."""
    name, *parts = key.split(".")
    return name in ("kappa", "force", "decay") or (name == "source" and "rate" not in parts)


def kernel_of(problem: Problem) -> Kernel:
    """Return the memory kernel for the problem's waiting times."""
    pairs = zip(require_numbers("alpha", problem.alpha), problem.weights or [1.0], strict=True)
    alphas, weights = zip(*(pair for pair in pairs if pair[1]), strict=True)
    decay = 0.0 if problem.form == "caputo" else problem.decay
    if weights == (1,) and (alphas == (1,) or not (problem.tempering or decay)):
        return PowerLaw(alphas[0])
    return Mixture(alphas, weights, problem.tempering, decay)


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
        mesh_tolerance: If given, the mesh is refined until the error in space is below it.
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
            tolerance = require_tolerance("mesh.tolerance", self.mesh_tolerance)
            object.__setattr__(self, "mesh_tolerance", tolerance)
        if not isinstance(self.petsc, Mapping):
            raise InputError("petsc", f"must map option names to values, got {self.petsc!r}")
