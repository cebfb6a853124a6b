"""The observables of several species, which are those of each with its name after them."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from fracfp.base.errors import InputError, require_choice
from fracfp.base.parallel import total
from fracfp.coefficients.calls import refusing_calls
from fracfp.coefficients.fields import Field
from fracfp.coefficients.separation import depends_on
from fracfp.coefficients.time_symbol import BySpecies, TimeSymbol
from fracfp.linear.coordinates import Readable
from fracfp.model.species import suffixed
from fracfp.results.columns import TRIAL_VALUE, assembled, digests_of, integrand_field
from fracfp.results.observables import FLOOR, SIGNED_FLOOR, Observables, wall_named
from fracfp.results.output import Output
from fracfp.space.system import System


def observables_of(system: System, output: Output, stops: Sequence[float]) -> "AnyObservables":
    """Return the observables of a run. Collective."""
    if system.names[0]:
        return SpeciesObservables(system, output, stops)
    return Observables(system.species[0], output, stops)


class SpeciesObservables:
    """It implements `Observed` (see `stepping/observed.py`). All methods are collective.

    The columns are t, then those of each species in turn, and last the integrals that name species.
    """

    def __init__(self, system: System, output: Output, stops: Sequence[float]) -> None:
        self._system, space = system, system.prolongation.target
        self._u = BySpecies({name: fem.Function(space.V) for name in system.names})
        shared = {n: f for n, f in output.integrals.items() if _takes_one_species(f, system)}
        self._integrands = {
            f"integral_{name}": integrand_field(system.species[0], name, integrand, self._u)
            for name, integrand in output.integrals.items()
            if name not in shared
        }
        self._joint = {
            name: partial(self._evaluate, assembled(space, field, field.expr))
            for name, field in self._integrands.items()
        }
        self._parts = [
            Observables(part, replace(own, integrals=shared), stops)
            for part, own in zip(system.species, _outputs(system, output), strict=True)
        ]
        self.asked, self._ends = (
            self._parts[0].asked,
            np.cumsum([len(p.flows) for p in system.species]),
        )
        owners = [i for i, part in enumerate(self._parts) for _ in part.names[1:]]
        self.kinds = ["t", *(name for part in self._parts for name in part.names[1:])]
        self.names = ["t", *map(suffixed, np.take(system.names, owners).tolist(), self.kinds[1:])]
        self.names, self.kinds = self.names + list(self._joint), self.kinds + list(self._joint)
        self.index = {name: i for i, name in enumerate(self.names)}
        if len(self.index) < len(self.names):
            twice = Counter(self.names).most_common(1)[0][0]
            raise InputError("output", f"has two columns named {twice}; rename what one shows")
        self.owners = np.ones((len(system.names), len(self.names)))
        self.owners[:, 1 : 1 + len(owners)] = np.equal.outer(range(len(system.names)), owners)
        floor = FLOOR if system.nonnegative else SIGNED_FLOOR
        self.floors = self._joined([part.floors for part in self._parts], floor)
        self.rates = self._joined([part.rates for part in self._parts], False)
        self.signed = self.floors > FLOOR

    def table(
        self, coordinates: Readable, t: np.ndarray, U: np.ndarray, flows: np.ndarray, extremes: bool
    ) -> np.ndarray:
        tables = [
            part.table(coordinates, t, x, own, extremes) for part, x, own in self._split(U, flows)
        ]
        joint = [
            [f(time, x) for f in self._joint.values()]
            for time, x in zip(t.tolist(), U, strict=True)
        ]
        return self._joined(tables, total(self._system.comm, joint) if self._joint else 0)

    def scales(
        self, coordinates: Readable, U: np.ndarray, flows: np.ndarray, table: np.ndarray
    ) -> np.ndarray:
        scales = [
            part.scales(coordinates, x, own, table[:, self._columns(i)])
            for i, (part, x, own) in enumerate(self._split(U, flows))
        ]
        return self._joined(scales, abs(table[:, len(self.names) - len(self._joint) :]))

    def gradient(self, name: str, row: np.ndarray, species: int) -> np.ndarray | None:
        """As for `Observables`, with respect to the species of this number."""
        if self.index[name] not in (columns := self._columns(species)):
            return None
        return self._parts[species].gradient(self.kinds[self.index[name]], row[columns], 0)

    def integrands(self) -> dict[str, Field]:
        for u in self._u.values():
            u.x.array[:] = TRIAL_VALUE
        return self._renamed([part.integrands() for part in self._parts]) | self._integrands

    def digests(self, end: float) -> dict[str, list[float]]:
        def varied(f: Callable, t: float, u: np.ndarray) -> float:
            return f(t, np.concatenate([u * (1 + k / np.pi) for k in range(len(self._parts))]))

        joint = {name: partial(varied, f) for name, f in self._joint.items()}
        own = self._renamed([part.digests(end) for part in self._parts])
        return own | digests_of(self._system.species[0], joint, end)

    def _evaluate(self, integral: Callable[[float], float], t: float, U: np.ndarray) -> float:
        prolongation = self._system.prolongation
        for u, values in zip(self._u.values(), self._system.split(U), strict=True):
            prolongation.target.function(prolongation.values(values), into=u)
        return integral(t)

    def _split(
        self, U: np.ndarray, flows: np.ndarray
    ) -> Iterator[tuple[Observables, np.ndarray, np.ndarray]]:
        own_flows = np.split(flows, self._ends[:-1], axis=-1)
        return zip(self._parts, self._system.split(U), own_flows, strict=True)

    def _columns(self, species: int) -> list[int]:
        """Return the positions of t and of a species' columns."""
        start = 1 + sum(len(part.names) - 1 for part in self._parts[:species])
        return [0, *range(start, start + len(self._parts[species].names) - 1)]

    def _joined(self, parts: list[np.ndarray], joint: np.ndarray | float) -> np.ndarray:
        """Join the species' columns, of which t is the first, and those of the joint integrals."""
        last = np.broadcast_to(joint, (*parts[0].shape[:-1], len(self._joint)))
        return np.concatenate(
            [parts[0][..., :1], *(part[..., 1:] for part in parts), last], axis=-1
        )

    def _renamed[T](self, parts: list[dict[str, T]]) -> dict[str, T]:
        named = zip(self._system.names, parts, strict=True)
        return {suffixed(name, key): value for name, part in named for key, value in part.items()}


type AnyObservables = Observables | SpeciesObservables


def _takes_one_species(integrand: Callable, system: System) -> bool:
    """Tell whether an integrand treats its u as one density, and so serves each species in turn."""
    mesh = system.space.mesh
    x, t = ufl.SpatialCoordinate(mesh), TimeSymbol(mesh, system.space.degree + 1)
    u = fem.Function(system.space.V)
    try:
        with refusing_calls():
            return depends_on(ufl.as_ufl(integrand(u, x, t)), [u])
    except Exception:  # it is called again with all the species, and any fault is reported then
        return False


def _outputs(system: System, output: Output) -> list[Output]:
    """Return what is asked of each species: its exact solution, and the fluxes that it has."""
    if not isinstance(exact := {} if output.exact is None else output.exact, Mapping):
        raise InputError(
            "exact", f'must give a solution by species, as in {{"{system.names[0]}": ...}}'
        )
    for name in exact:
        require_choice("exact", name, system.names)
    fluxes = [[n for n in output.fluxes if wall_named(part, n)] for part in system.species]
    lacking = [name for name in output.fluxes if not any(name in own for own in fluxes)]
    return [
        replace(output, exact=exact.get(name), fluxes=own + lacking)  # which `Observables` refuses
        for name, own in zip(system.names, fluxes, strict=True)
    ]
