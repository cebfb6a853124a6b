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


@dataclass(frozen=True)
class PointMass:
    """Initial data: a unit mass at `point`."""

    point: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", require_numbers("initial.point", self.point))


@dataclass(frozen=True, eq=False)
class Problem:
    """∂t u − ∇·(κ ∇Du − F Du) = f, where D = ∂t^(1−α) is the Riemann–Liouville derivative.

    Attributes:
        domain: A `Domain`, or a dolfinx mesh.
        alpha: The exponent, 0 < α ≤ 1.
        kappa: κ(x) in length² / time^α: a scalar, a symmetric matrix, or a mapping from regions
            (and "default") to either.
        force: F(x, t) in length / time^α. Mass moves along it.
        potential: V(x, t), in place of the force: F = −∇V.
        source: f(x, t). It may grow like t^(α−1) towards t = 0.
        initial: u(x, 0), or a `PointMass`.
        normalize: Whether to scale the initial data to mass 1.
        boundary: A condition for each name; "default" covers the facets that no other does.
    """

    domain: Domain | Mesh
    alpha: float
    kappa: Coefficient = field(default=1.0, kw_only=True)
    force: Coefficient = field(default=None, kw_only=True)
    potential: Coefficient = field(default=None, kw_only=True)
    source: Coefficient = field(default=None, kw_only=True)
    initial: Coefficient = field(default=0.0, kw_only=True)
    normalize: bool = field(default=False, kw_only=True)
    boundary: Mapping[str, Condition] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        if not 0 < require_finite("alpha", self.alpha) <= 1:
            raise InputError("alpha", f"must satisfy 0 < alpha <= 1, got {self.alpha!r}")
        if self.force is not None and self.potential is not None:
            raise InputError("potential", "stands for the force -grad(potential); give only one")
        if not isinstance(self.boundary, Mapping):
            raise InputError("boundary", 'must be a mapping, such as {"default": ZeroFlux()}')
        for name, condition in self.boundary.items():
            if not isinstance(condition, Condition):
                kinds = "ZeroFlux(), Absorbing(), Value(g), Influx(q) or Reactive(k)"
                raise InputError(f"boundary.{name}", f"must be {kinds}, got {condition!r}")
        if not isinstance(self.domain, Domain):
            object.__setattr__(self, "domain", Domain.from_mesh(self.domain))
        object.__setattr__(self, "alpha", float(self.alpha))
        object.__setattr__(self, "boundary", MappingProxyType(dict(self.boundary)))


def kernel_of(problem: Problem) -> Kernel:
    """The memory kernel that the problem's waiting times give."""
    return PowerLaw(problem.alpha)


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to discretise and solve.

    Attributes:
        degree: The Lagrange degree, 1 to 3.
        history: "compressed" (a sum of exponentials), or "full" (every increment).
        projection: Of the initial data: "l2", "ritz" or "interpolate".
        drift: "galerkin", or "fitted" for strong drift (degree 1 on simplices).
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
            require_tolerance("mesh.tolerance", self.mesh_tolerance)
        if not isinstance(self.petsc, Mapping):
            raise InputError("petsc", f"must map option names to values, got {self.petsc!r}")
