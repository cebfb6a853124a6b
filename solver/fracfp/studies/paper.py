"""The two examples of Mustapha, Knio and Le Maître (arXiv:2106.14146), through the solver.

On (0, 1) with F = sin t − x, κ = 1 and absorbing ends, the source f = ∇·(F Du) makes

    u = Σₘ aₘ sin(λₘ x) E_α(−λₘ² t^α),      λₘ = (2m + 1) π,

the exact solution. Its series converges slowly, so the load is taken in weak form, −⟨F Du, ∇v⟩,
and integrated in time through J = ∫₀ᵗ Du ds = Σₘ aₘ sin(λₘ x) t^α E_(α,α+1)(−λₘ² t^α).
"""

import csv
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from mpi4py import MPI

import numpy as np
import ufl
from pymittagleffler import mittag_leffler
from scipy.interpolate import CubicSpline
from scipy.special import rgamma

from fracfp.domain.shapes import interval
from fracfp.model.boundary import Absorbing
from fracfp.model.problem import Method, Problem
from fracfp.runs.api import march
from fracfp.space.data import WeakSource
from fracfp.space.elements import Elements
from fracfp.time.grids import Graded

_CELLS, _TERMS = 2000, 3000
_RATES = (2 * np.arange(_TERMS) + 1) * np.pi
_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_X = ((np.arange(_CELLS)[:, None] + _GAUSS) / _CELLS).ravel()  # two Gauss points in each cell


@dataclass(frozen=True)
class Entry:
    """One error in the paper's tables, as it is printed and as an independent code
    recomputed it.
    """

    example: int
    alpha: float
    grading: float
    steps: int
    printed: str
    recomputed: float


def entries() -> list[Entry]:
    text = (files("fracfp.studies") / "paper-tables.csv").read_text()
    rows = list(csv.reader(text.splitlines()))[1:]
    return [Entry(int(e), float(a), float(g), int(n), p, float(r)) for e, a, g, n, p, r in rows]


def table_error(entry: Entry, history: str) -> float:
    """Return the largest L2 error over the nodes. In example 2 it is weighted by t^(α/4)."""
    t, errors = nodal_errors(entry.example, entry.alpha, entry.grading, entry.steps, history)
    return float((errors * t ** (entry.alpha / 4 * (entry.example == 2))).max())


def nodal_errors(
    example: int, alpha: float, grading: float, steps: int, history: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes after t = 0, and the L2 error at each. This runs on one rank alone."""
    grid = Graded(1.0, steps, grading)
    t = grid.nodes(alpha)
    a = 8 / _RATES**3 if example == 1 else 4 * (-1.0) ** np.arange(_TERMS) / _RATES**2
    loads = dict(zip(t[1:].tolist(), _loads(alpha, a, t), strict=True))

    domain = interval(0, 1, _CELLS, comm=MPI.COMM_SELF)
    nodes = np.rint(Elements(domain.mesh, 1).V.tabulate_dof_coordinates()[:, 0] * _CELLS).astype(
        int
    )
    problem = Problem(
        domain,
        alpha,
        force=lambda x, t: ufl.sin(t) - x[0],
        source=WeakSource(lambda t0, t1: loads[t1][nodes]),
        initial=lambda x: x[0] * (1 - x[0]) if example == 1 else ufl.min_value(x[0], 1 - x[0]),
        boundary={"default": Absorbing()},
    )
    method = Method(history=history, projection="interpolate", start="linear")
    exact = (a * _relaxation(alpha, 1.0, t[1:])) @ _sines()
    errors = []
    for state, u in zip(list(march(problem, grid, method))[1:], exact, strict=True):
        U = state.u.x.array[np.argsort(nodes)]
        errors.append(np.sqrt(np.mean((np.interp(_X, np.linspace(0, 1, _CELLS + 1), U) - u) ** 2)))
    return t[1:], np.array(errors)


def _loads(alpha: float, a: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return −∫ ⟨F Du, ∇φₚ⟩ dt for each step and node, using ∫ sin t Du dt = [sin t J] − ∫ cos t J
    dt.
    """

    def J(times: np.ndarray) -> np.ndarray:
        return a * times[:, None] ** alpha * _relaxation(alpha, alpha + 1, times)

    at_nodes, tau = np.vstack([0 * a, J(t[1:])]), np.diff(t)
    driven = np.diff(np.sin(t)[:, None] * at_nodes, axis=0)
    for s, w in zip(*np.polynomial.legendre.leggauss(4), strict=True):
        times = t[:-1] + tau * (1 + s) / 2
        driven -= (w * tau / 2 * np.cos(times))[:, None] * J(times)
    flux = driven @ _sines() - _X * (np.diff(at_nodes, axis=0) @ _sines())
    return np.diff(flux.reshape(len(tau), _CELLS, 2).mean(axis=2), prepend=0, append=0)


@cache
def _sines() -> np.ndarray:
    return np.sin(np.outer(_RATES, _X))


def _relaxation(alpha: float, beta: float, t: np.ndarray) -> np.ndarray:
    """Return the Mittag-Leffler function E_(α,β)(−λₘ² t^α), for each time and mode."""
    z = np.outer(t**alpha, _RATES**2)
    values = np.polynomial.polynomial.polyval(-1 / z, [0, *-rgamma(beta - alpha * np.arange(1, 5))])
    near = z < 1000  # beyond this, the asymptotic series is good to 1e-12
    values[near] = _spline(alpha, beta)(np.log(z[near]))
    return values


@cache
def _spline(alpha: float, beta: float) -> CubicSpline:
    y = np.linspace(-25, 7, 3200)
    return CubicSpline(y, mittag_leffler(-np.exp(y), alpha, beta).real)
