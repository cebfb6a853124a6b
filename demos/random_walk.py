"""The solver against a random walk, under a force that depends on x and t.

    ∂t u = ∂x(κ ∂x Du − F Du),      F = 2 sin 3t − x,      u(0) = δ(x − 1)

With F inside the derivative, the mean would obey the Caputo equation ∂t^α m = 2 sin 3t − m.
The walkers rule that out.
"""

from mpi4py import MPI

import numpy as np
import ufl
from matplotlib.figure import Figure
from pymittagleffler import mittag_leffler

import fracfp
import walkers

ALPHA, KAPPA = 0.6, 1.0
TIMES = np.linspace(0.25, 5, 20)


def solved():
    problem = fracfp.Problem(
        fracfp.interval(-8, 8, 1600),
        ALPHA,
        kappa=KAPPA,
        force=lambda x, t: 2 * ufl.sin(3 * t) - x[0],
        initial=fracfp.PointMass([1.0]),
        boundary={"default": fracfp.ZeroFlux()},
    )
    return fracfp.solve(problem, fracfp.Adaptive(TIMES[-1], 1e-4)).observables


def walked(count):
    def force(x, t):
        return 2 * np.sin(3 * t) - x

    return walkers.moments(walkers.walk(ALPHA, KAPPA, force, 1.0, TIMES, count, seed=1))


def mean_with_force_inside(t):
    """E_α(−t^α) + ∫ F(t − s) d(1 − E_α(−s^α)), for the part of F that varies in time."""
    s = t * np.linspace(0, 1, 400) ** 2
    decay = mittag_leffler(-(s**ALPHA), ALPHA, 1).real
    return decay[-1] - np.trapezoid(2 * np.sin(3 * (t - s)), decay)


if __name__ == "__main__":
    table = solved()
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(9.5, 3.8), layout="constrained")
        panels = zip(figure.subplots(1, 2), ("mean_x", "var_x"), walked(200_000), strict=True)
        for axes, name, (value, error) in panels:
            axes.plot(table["t"], table[name], label="fracfp")
            axes.errorbar(TIMES, value, 2 * error, fmt="k.", label="walkers, ± 2 standard errors")
            axes.set(xlabel="t", ylabel={"mean_x": "mean", "var_x": "variance"}[name])
            misses = abs(np.interp(TIMES, table["t"], table[name]) - value) / error
            print(f"{name}: within {misses.max():.1f} standard errors")
        t = np.linspace(0, TIMES[-1], 120)
        wrong = [mean_with_force_inside(time) for time in t]
        figure.axes[0].plot(t, wrong, ":", label="force inside the derivative")
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=3,
            frameon=False,
        )
        figure.savefig("random_walk.png", dpi=140)
        print("see random_walk.png")
