"""Draw time against true error, for fracfp with tolerances, the literal scheme and pycaputo.

python precision.py PICTURE

The problem is that of `one_dimension.py`, on an interval and, as a product, on a square. The error
is the relative L2 error at t = 1, against the eigenfunctions of a fine collocation. Imports and
compilation are left out, and set-up is not. Each code goes on until its error is below 1e-7, or a
run has taken several seconds.
"""

import sys
import time
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.interpolate import BarycentricInterpolator

import fracfp
import literal
from fracfp.domain.location import locate
from one_dimension import ALPHA, collocation, integrated

GOAL, PATIENCE = 1e-7, 5  # the second is in seconds
GRADING = 2  # of the fixed grids; an error at the end alone needs no more
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(61)
POINTS = (1 + POINTS) / 2


def to_points(x):
    """The matrix that interpolates from the inner collocation points x, with 0 at both ends."""
    return BarycentricInterpolator([0, *x, 1], np.eye(len(x) + 2)[:, 1:-1])(POINTS)


def product(factor, dim):
    return reduce(np.kron, [factor] * dim)


def error(values, dim):
    x, A = collocation(60)
    rates, modes = (part.real for part in np.linalg.eig(A))
    decay = mittag_leffler(reduce(np.add.outer, [rates] * dim).ravel(), ALPHA, 1).real
    exact = product(to_points(x) @ modes * np.linalg.solve(modes, x * (1 - x)), dim) @ decay
    weights = product(WEIGHTS, dim)
    return np.sqrt(weights @ (values - exact) ** 2 / (weights @ exact**2))


def problem(dim, cells, by_name=False):
    shape = (
        fracfp.rectangle([0, 0], [1, 1], [cells] * 2) if dim > 1 else fracfp.interval(0, 1, cells)
    )
    return fracfp.Problem(
        shape,
        ALPHA,
        force=[lambda x, t, i=i: 1 - 2 * x[i] for i in range(dim)],
        initial=lambda x, t: reduce(lambda a, b: a * b, (x[i] * (1 - x[i]) for i in range(dim))),
        boundary=dict.fromkeys(shape.boundaries if by_name else ["default"], fracfp.Absorbing()),
    )


def sampled(u, dim):
    points = np.zeros((len(POINTS) ** dim, 3))
    points[:, :dim] = np.reshape(np.meshgrid(*[POINTS] * dim, indexing="ij"), (dim, -1)).T
    return u.eval(points, locate(u.function_space.mesh, points)[0]).ravel()


def ours(dim, level):
    tolerance = 10.0 ** (-2 - level)
    method = fracfp.Method(degree=3, mesh_tolerance=tolerance, estimate="never")
    u = fracfp.solve(problem(dim, 4), fracfp.Adaptive(1, tolerance), method).u
    return lambda: sampled(u, dim)


def plain(dim, level):
    """Its errors in time and in space are then about equal."""
    nodes = np.linspace(0, 1, 1 + 12 * 2**level) ** GRADING
    u = literal.solve(problem(dim, 12 * 2**level, by_name=True), nodes, "lu")
    return lambda: sampled(u, dim)


def pycaputo(dim, level):
    x, A = collocation(6 + level)
    if dim > 1:
        A = np.kron(A, np.eye(len(x))) + np.kron(np.eye(len(x)), A)
    values = integrated(A, product(x * (1 - x), dim), 12 * 2**level, GRADING)[-1].y
    return lambda: product(to_points(x), dim) @ values


def curve(code, dim):
    """Return the error and the seconds of each level."""
    code(dim, 0), code(dim, 1)  # compiles
    rows = []
    while not rows or (rows[-1][0] > GOAL and rows[-1][1] < PATIENCE):
        level, seconds = len(rows), []
        while len(seconds) < 3 and sum(seconds) < 1:
            start = time.perf_counter()
            values = code(dim, level)
            seconds.append(time.perf_counter() - start)
        rows.append((error(values(), dim), min(seconds)))
        print(f"{dim}D {code.__name__:9} error {rows[-1][0]:.1e} in {min(seconds):.3f} s")
    return np.transpose(rows)


if __name__ == "__main__":
    figure, both = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    labels = {
        ours: "fracfp, degree 3, both tolerances",
        plain: "The literal scheme, degree 1",
        pycaputo: "pycaputo, Chebyshev collocation",
    }
    for dim, axes in enumerate(both, 1):
        for code, label in labels.items():
            axes.loglog(*curve(code, dim), "o-", label=label)
        axes.set(title=f"{dim}D", xlabel="Relative L2 error at the end", xlim=(3e-2, 1e-8))
        axes.grid(alpha=0.3)
    both[0].set_ylabel("Seconds")
    figure.legend(
        *both[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(sys.argv[1], dpi=110)
