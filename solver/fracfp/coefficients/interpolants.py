"""Data that the user gives as a NumPy function of points, of shape (3, n), and a time."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfp.base.parallel import anywhere, together
from fracfp.coefficients.sequences import GOLDEN
from fracfp.domain.domain import owned_cells


class Interpolant:
    """The function's Lagrange interpolant. Every method is collective.

    With `positive`, a positive scalar is interpolated through its logarithm, and so stays positive.
    """

    def __init__(self, mesh: Mesh, data: Callable, degree: int, positive: bool) -> None:
        self._mesh, self._data = mesh, data
        with together(mesh.comm):
            at_nodes = evaluate(data, mesh.geometry.x.T, 0.0)
        self.function = fem.Function(fem.functionspace(mesh, ("P", degree, at_nodes.shape[:-1])))
        self.expr = self.function
        self.update(0.0)
        values = self.function.x.array
        if positive and at_nodes.ndim == 1 and not anywhere(mesh.comm, not (values > 0).all()):
            np.log(values, out=values)
            self.expr = ufl.exp(self.function)

    def at_points(self, points: np.ndarray) -> Callable[[float], np.ndarray]:
        """The function itself at these points, as a function of t."""
        return lambda t: evaluate(self._data, points.T.copy(), t)

    def update(self, t: float) -> None:
        with together(self._mesh.comm):
            if len(owned_cells(self._mesh)):
                self.function.interpolate(
                    lambda x: evaluate(self._data, x, t).reshape(-1, x.shape[1])
                )
        self.function.x.scatter_forward()


def evaluate(data: Callable, x: np.ndarray, t: float) -> np.ndarray:
    """The values by component and point. A component may be one number for all the points."""

    def spread(value: object) -> np.ndarray:
        if isinstance(value, list | tuple):
            return np.array([spread(entry) for entry in value])
        array = np.asarray(value).astype(float, casting="same_kind")
        return array + np.zeros(x.shape[1])

    with np.errstate(all="ignore"):
        return spread(data(x, np.float64(t)))


def tests_equality(mesh: Mesh, data: Callable) -> bool:
    """Whether a function that took UFL symbols jumps right at the nodes when given arrays.

    That betrays `x[0] == 0`, which UFL answers with a plain False. Collective.
    """
    x = mesh.geometry.x.T
    try:
        evaluate(data, x[:, :2], 0.0)
        at, beside = (evaluate(data, y, GOLDEN) for y in (x, x * (1 + 1e-15) + 1e-300))
        jumps = (abs(at - beside) > 1e-6 * abs(at).max(initial=0)).any()
    except Exception:
        jumps = False
    return anywhere(mesh.comm, jumps)
