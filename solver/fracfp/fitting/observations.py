"""How each kind of measurement is read off a solution. All that takes a mesh is collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from fracfp.accuracy.solutions import Solution
from fracfp.base.errors import InputError, describe_point
from fracfp.fitting.autoregression import Lattice, in_series
from fracfp.fitting.measurements import Curve, Film, Measurement, Profile
from fracfp.fitting.optics import Camera, grid_shape, pixel_centres
from fracfp.formulas.evaluation import Formulas
from fracfp.model.problem import Problem
from fracfp.space.evaluation import PointValues

type Columns = dict[str, np.ndarray]
type Fields = Callable[[np.ndarray], tuple[fem.FunctionSpace, Columns]]
"""Maps times to the space of u, and to each species' nodal values with a row for each time."""

_DRAWN = 400  # the number of points at which the model of a curve or a profile is drawn
_MOST_NODES = 2e7  # of the grid on which a film is blurred


class Observation(ABC):
    """A measurement as a list of points, each with one measured value.

    Attributes:
        kind: "curves", "profiles" or "images".
        key: Its name in a message.
        values, errors: Those of the points. The errors may be None.
        places: The time t and the coordinates of each point, by name.
        times: The times at which it needs the whole field.
        lattice: How the points neighbour each other.
    """

    kind: str
    places: Columns
    lattice: Lattice
    times = np.zeros(0)

    def __init__(self, given: Measurement, key: str, values: np.ndarray, errors: Any) -> None:
        self.given, self.key, self.values, self.errors = given, key, values, errors

    @abstractmethod
    def read(self, solution: Solution, fields: Fields) -> Columns:
        """Return what the model may name of the solution, with a value for each point."""

    def between(self) -> "Observation | None":
        """Return an observation at many points between these, through which to draw the model."""
        return None

    def predicted(self, columns: Columns, parameters: Mapping[str, float]) -> np.ndarray:
        model, names = self.given.model, columns | self.places | dict(parameters)
        if callable(model):
            found = np.asarray(model(names), dtype=float)
        else:
            found = Formulas({}, []).evaluate("model", model, names)
        return found + np.zeros(len(self.values))

    def table(self, residuals: np.ndarray) -> Columns:
        """Return its arrays for the user, given the measured values minus the model's."""
        table = self.places | {"measured": self.values}
        table |= {} if self.errors is None else {"error": self.errors}
        return table | {"model": self.values - residuals, "residual": residuals}


class _OfCurve(Observation):
    kind = "curves"
    given: Curve

    def __init__(self, given: Curve, key: str) -> None:
        super().__init__(given, key, given.values, given.errors)
        self.places, self.lattice = {"t": given.t}, in_series(given.t)

    def read(self, solution: Solution, fields: Fields) -> Columns:
        """A flux at t = 0 is that just before the start, which is 0."""
        t, observables = self.given.t, solution.discrete.observables
        rows = solution.at(np.minimum(t, solution.t[-1]))
        rows = np.where((t == 0)[:, None] & observables.rates, 0, rows)
        return {
            name: row for name, row in zip(observables.names, rows.T, strict=True) if name != "t"
        }

    def between(self) -> Observation:
        [t] = _filled(np.unique(self.given.t)[:, None]).T
        return _OfCurve(replace(self.given, t=t, values=t, errors=None), self.key)


class _OfField(Observation):
    """An observation of u at the `_points`, which are located once on each mesh."""

    _points: np.ndarray
    _located: PointValues | None = None

    def _on(self, mesh: Any) -> PointValues:
        if self._located is None or self._located.mesh is not mesh:
            self._located = PointValues(mesh, self._points)
        return self._located

    def _sampled(self, fields: Fields) -> Columns:
        V, species = fields(self.times)
        return {name: self._on(V.mesh)(V, values) for name, values in species.items()}


class _OfProfile(_OfField):
    kind = "profiles"
    given: Profile

    def __init__(self, given: Profile, key: str, problem: Problem | None) -> None:
        super().__init__(given, key, given.values, given.errors)
        self._points, self.times = given.points, np.array([float(given.time)])
        self.places = {"t": np.full(len(given.points), self.times[0])}
        self.places |= dict(zip("xyz", given.points.T, strict=False))
        self._along = given.points[:, np.ptp(given.points, axis=0).argmax()]
        self.lattice = in_series(self._along)
        if problem:
            self._check_points(problem.domain.mesh)

    def _check_points(self, mesh: Any) -> None:
        if (dim := self._points.shape[1]) != mesh.geometry.dim:
            reason = f"has {dim} coordinates, and the mesh needs {mesh.geometry.dim}"
            raise InputError(self.key, reason)
        if not (inside := self._on(mesh).inside).all():
            place = describe_point(self._points[inside.argmin()])
            reason = f"its point {place} is outside the mesh; leave it out, or check the units"
            raise InputError(self.key, reason)

    def read(self, solution: Solution, fields: Fields) -> Columns:
        found = self._sampled(fields)
        assert self._located
        return {name: np.where(self._located.inside, u[0], np.nan) for name, u in found.items()}

    def between(self) -> Observation | None:
        """Only points along a straight line have others between them."""
        points = self._points[np.unique(self._along, return_index=True)[1]]
        spread = np.linalg.svdvals(self._points - self._points[0])
        if spread[1:].sum() > 1e-6 * spread[0]:
            return None
        many = replace(self.given, points=_filled(points), values=np.zeros(_DRAWN), errors=None)
        return _OfProfile(many, self.key, None)


class _OfFilm(_OfField):
    kind = "images"
    given: Film

    def __init__(self, given: Film, key: str, problem: Problem) -> None:
        if problem.symmetry and given.blur.any():
            reason = "cannot act on a mesh with a symmetry; leave it out, or use the whole shape"
            raise InputError(f"{key}.blur", reason)
        if (dim := problem.domain.mesh.geometry.dim) != len(given.upper):
            raise InputError(f"{key}.upper", f"needs {dim} coordinates, as the mesh has")
        self._lines = pixel_centres(given.frames.shape[1:], given.lower, given.upper)
        if given.blur.any() and grid_shape(self._lines, given.blur).prod() > _MOST_NODES:
            raise InputError(f"{key}.blur", "is too narrow to compute on so large an image; give 0")
        self._camera: Camera | None = None
        centres = np.meshgrid(*self._lines[::-1], indexing="ij")[::-1]
        self._points, self.times = np.stack(centres, axis=-1).reshape(-1, dim), given.times
        inside = self._on(problem.domain.mesh).inside.reshape(given.frames.shape[1:])
        self._kept = kept = np.flatnonzero(inside & ~np.isnan(given.frames))
        if not len(kept):
            raise InputError(key, "has no pixel within the mesh; check lower and upper")
        errors = None if given.errors is None else given.errors.ravel()[kept]
        super().__init__(given, key, given.frames.ravel()[kept], errors)
        frames, pixels = np.divmod(kept, inside.size)
        coordinates = self._points[pixels].T
        self.places = {"t": given.times[frames]} | dict(zip("xyz", coordinates, strict=False))
        self.lattice = Lattice(given.frames.shape, kept)

    def read(self, solution: Solution, fields: Fields) -> Columns:
        images = self._blurred(fields) if self.given.blur.any() else self._sampled(fields)
        return {name: u.ravel()[self._kept] for name, u in images.items()}

    def _blurred(self, fields: Fields) -> Columns:
        V, species = fields(self.times)
        if self._camera is None or not self._camera.suits(V):
            self._camera = Camera(V, self._lines, self.given.blur)
        return {name: self._camera.images(values) for name, values in species.items()}

    def table(self, residuals: np.ndarray) -> Columns:
        """The images have the shape of the frames, with NaN at the pixels that are left out."""
        table = {"t": self.times, "lower": self.given.lower, "upper": self.given.upper}
        for name, values in super().table(residuals).items():
            if name not in self.places:
                table[name] = self.lattice.spread(values, np.nan)
        return table


def observation_of(given: Measurement, key: str, problem: Problem) -> Observation:
    """Check a measurement against the mesh of the problem with which the fit starts."""
    if isinstance(given, Curve):
        return _OfCurve(given, key)
    if isinstance(given, Profile):
        return _OfProfile(given, key, problem)
    return _OfFilm(given, key, problem)


def _filled(points: np.ndarray) -> np.ndarray:
    """Return many points along the polyline through these, as dense as those are."""
    places = np.linspace(0, len(points) - 1, _DRAWN)
    return np.column_stack([np.interp(places, np.arange(len(points)), x) for x in points.T])
