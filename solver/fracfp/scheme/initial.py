"""Projecting the initial data onto the finite elements, and deciding whether they are rough.

Rough data excite the stiffest modes of the mesh, so the run must begin with constant steps.
"""

import numpy as np
from ufl import dot, grad

from fracfp.base.algebra import Operator
from fracfp.base.errors import InputError
from fracfp.base.parallel import anywhere, collect_garbage, largest, total
from fracfp.coefficients.fields import Field
from fracfp.coefficients.jumps_in_space import is_rough
from fracfp.coefficients.sampling import AtNodes, require_finite_values
from fracfp.model.species import naming
from fracfp.scheme.solves import NO_ROWS, solve_once, solve_pinned
from fracfp.space.data import gradient
from fracfp.space.discretisation import Discretisation
from fracfp.space.samples import DataSamples
from fracfp.time.grids import JUST_AFTER_ZERO

_MISMATCH = 1e-3  # a mismatch with the boundary values counts from this fraction of the data's size
_NO_MASS = 1e-10  # a net mass below this fraction of ∫|u| is round-off, and cannot be normalised


def starts_rough(samples: DataSamples) -> bool:
    """Tell whether u starts rough. Collective.

    It does where α jumps, with a point mass or a point source, and with initial data that jump,
    that are not periodic where the walls are, or that do not match the Dirichlet values.
    """
    data = samples.data
    if data.kernels.varies and (data.ties or data.kernels.exponents is None):
        return True
    if data.initial is None or any(data.sources.values()) or is_rough(samples.cells["initial"], 0):
        return True
    noticeable = _MISMATCH * max(map(abs, samples.ranges["initial"]))
    if data.period and any(abs(d).max() > noticeable for d in data.period.across(data.initial, 0)):
        return True
    if not data.constrained:
        return False
    given = AtNodes(data.initial, data.space.V, data.fixed).sample(0)
    wanted = data.boundary_values(JUST_AFTER_ZERO)
    if data.problem.normalize:
        wanted = wanted * float(total(data.space.comm, data.initial_load.sum()))
    mismatch = largest(data.space.comm, np.nan_to_num(abs(given - wanted)).max(initial=0))
    return bool(mismatch > noticeable)


class InitialData:
    """Computes U⁰ by the projection that the user chose. All methods are collective."""

    def __init__(self, system: Discretisation, projection: str) -> None:
        self._system, self._samples, self._projection = system, system.samples, projection
        self._field, self._problem = system.data.initial, system.data.problem
        self._projected: dict[bool, np.ndarray] = {}

    def project(self, constrain: bool) -> np.ndarray:
        """Return U⁰, with the Dirichlet values imposed if `constrain` is set.

        A constant first step reads only M U⁰, and imposes the Dirichlet values itself. Leaving them
        out of U⁰ then keeps the whole initial mass, and what the walls take at once counts as
        outflow.
        """
        if constrain not in self._projected:
            with naming(self._system.data.name, self._system.data.stated):
                self._projected[constrain] = self._project(constrain)
            collect_garbage(self._system.comm)
        return self._projected[constrain]

    def _project(self, constrain: bool) -> np.ndarray:
        system, field, projection = self._system, self._field, self._projection
        fixed = system.fixed if constrain else NO_ROWS
        values = system.data.boundary_values(JUST_AFTER_ZERO) if constrain else np.zeros(0)
        if field is None and projection != "l2":
            reason = f'a point mass has no "{projection}" projection; use "l2"'
            raise InputError("projection", reason)
        if projection != "l2" and (system.fitted_jump or system.data.energy_limits is not None):
            raise InputError("projection", 'must be "l2" where the energy jumps')
        if projection == "ritz" and self._samples.degenerate:
            raise InputError("projection", '"ritz" needs a kappa that does not vanish; use "l2"')
        if projection == "ritz" and is_rough(self._samples.cells["initial"], 0):
            raise InputError("projection", '"ritz" needs continuous initial data; use "l2"')
        if field is not None and not self._problem.normalize:
            return self._scaled(1, fixed, values)

        # Normalise by the mass of the data themselves, before any Dirichlet value replaces them.
        U, masses = self._scaled(1, NO_ROWS, np.zeros(0)), system.masses
        mass, size = total(system.comm, [masses @ U, abs(masses) @ abs(U)])
        if not mass > _NO_MASS * size:
            reason = f"the initial mass is {mass:.3g} on this mesh, and cannot be made 1"
            raise InputError("normalize", reason)
        if constrain and system.data.constrained:
            return self._scaled(1 / mass, fixed, values)
        return U / mass

    def _scaled(self, scale: float, fixed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Project `scale` times the data, with the given values on the `fixed` rows."""
        system, field = self._system, self._field
        if system.fitted_jump:  # the copies of a node then start in the ratio that they will keep
            load, ties = scale * system.data.initial_load, system.data.ties
            return _lumped(system, ties.share(load) if ties else load, fixed, values)
        if field is None:
            return (_lumped if system.lumped else _l2)(
                system, scale * system.data.initial_load, fixed, values
            )
        if self._projection == "l2":
            kind = _non_negative if system.lumped and self._samples.nonnegative else _l2
            return kind(system, scale * system.data.initial_load, fixed, values)
        if self._projection == "ritz":
            return self._ritz(field, scale, fixed, values)
        U = scale * AtNodes(field, system.space.V, np.arange(system.space.size)).finite(0)
        U[fixed] = values
        return U

    def _ritz(
        self, field: Field, scale: float, fixed: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Return the Ritz projection. With no Dirichlet rows, its constant is set by the mass."""
        system, space = self._system, self._system.space
        field.at(0)
        system.data.kappa.at(self._samples.earliest)
        flux = system.data.kappa.expr * gradient(field)
        form = space.integral(dot(flux, grad(space.v)), extra=3)
        load = np.zeros(space.size) if form.empty() else space.vector(form)
        load = scale * require_finite_values(field, load, 0)
        load = system.data.ties.share(load) if system.data.ties else load
        if anywhere(system.comm, fixed.size):
            return solve_once(system, system.stiffness(), load, fixed, values)
        U = solve_pinned(system, system.stiffness(), load)
        missing = total(system.comm, scale * system.data.initial_load.sum() - system.masses @ U)
        return U + missing / system.volume


def _l2(
    system: Discretisation, load: np.ndarray, fixed: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the L2 projection, with the consistent mass matrix even if the scheme lumps it."""
    space, M = system.space, system.M
    if system.lumped:
        M = Operator(
            [
                (
                    1.0,
                    space.matrix(
                        space.integral(system.data.theta * space.u * space.v), like=system.mass
                    ),
                )
            ]
        )
    return solve_once(system, M, load, fixed, values, stiff=False)


def _lumped(
    system: Discretisation, load: np.ndarray, fixed: np.ndarray, values: np.ndarray
) -> np.ndarray:
    U = load / system.masses
    U[fixed] = values
    return U


def _non_negative(
    system: Discretisation, load: np.ndarray, fixed: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Project non-negative data so that they stay non-negative and keep their mass.

    The lumped projection does both, but is only of first order at the boundary. So if the negative
    part of the L2 projection has a mass of order h², that part is cut off instead, and the rest is
    rescaled.
    """
    U = _l2(system, load, fixed, values)
    kept = np.maximum(U, 0)
    kept[fixed] = 0
    mass, cut = total(system.comm, [system.masses @ kept, -system.masses @ np.minimum(U, 0)])
    if cut > mass / system.space.cells_across**2:
        return _lumped(system, load, fixed, values)
    kept *= 1 - cut / mass if cut else 1
    kept[fixed] = values
    return kept
