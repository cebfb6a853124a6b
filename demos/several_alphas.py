"""Spreading, and relaxation in a trap, for several α, beside theory.

    ∂t u = ∂x(κ ∂x Du + k x Du),      u(0) = δ(x − x₀)

With k = 0 the variance is 2κ t^α / Γ(1+α). With k > 0 the mean is x₀ E_α(−k t^α).
"""

from math import gamma

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from pymittagleffler import mittag_leffler

import fracfp

ALPHAS = (0.3, 0.5, 0.75, 1.0)


def release(alpha, stiffness, width, cells, tolerance):
    problem = fracfp.Problem(
        fracfp.interval(1 - width, 1 + width, cells),
        alpha,
        potential=lambda x: stiffness * x[0] ** 2 / 2,
        initial=fracfp.PointMass([1.0]),
        boundary={"default": fracfp.ZeroFlux()},
    )
    table = fracfp.solve(problem, fracfp.Adaptive(100, tolerance)).observables
    return {name: values[table["t"] > 0.01] for name, values in table.items()}


def spreading(alpha, cells=4000, tolerance=1e-3):
    """The times, the variance, and its theory."""
    table = release(alpha, 0, 100, cells, tolerance)
    return table["t"], table["var_x"], 2 * table["t"] ** alpha / gamma(1 + alpha)


def relaxation(alpha, cells=800, tolerance=1e-4):
    """The times, the mean, and its theory."""
    table = release(alpha, 1, 8, cells, tolerance)
    return table["t"], table["mean_x"], mittag_leffler(-(table["t"] ** alpha), alpha, 1).real


if __name__ == "__main__":
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, experiment in ((left, spreading), (right, relaxation)):
        for alpha in ALPHAS:
            t, found, theory = experiment(alpha)
            axes.loglog(t, found, linewidth=3, alpha=0.6, label=f"α = {alpha}")
            axes.loglog(t, np.maximum(theory, 1e-9), "k:", label="theory" * (alpha == 1))
    left.set(xlabel="t", ylabel="variance", title="Free spreading")
    right.set(xlabel="t", ylabel="mean", title="Relaxation in a trap", ylim=(1e-3, 1.3))
    left.legend(frameon=False)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig("several_alphas.png", dpi=140)
        print("see several_alphas.png")
