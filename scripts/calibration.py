"""How often the 95% intervals of a fit hold the truth, on seeded noisy curves.

mpirun -n 2 python scripts/calibration.py [COUNT]

The curves are the closed form of one decaying mode, so the solver has no part in the truth.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from pymittagleffler import mittag_leffler

import fracfp

T = np.linspace(0.025, 1, 40)
TRUTH = {"alpha": 0.6, "kappa": 0.3, "scale": 2.0}
DOMAIN = fracfp.interval(0, 1, 8, comm=MPI.COMM_SELF)


def relaxation(t, alpha, kappa, scale):
    return scale * 2 / np.pi * mittag_leffler(-kappa * np.pi**2 * t**alpha, alpha, 1).real


def model(alpha, kappa):
    problem = fracfp.Problem(
        DOMAIN,
        alpha,
        kappa=kappa,
        initial=lambda x: ufl.sin(np.pi * x[0]),
        boundary={"default": fracfp.Absorbing()},
    )
    return problem, fracfp.Graded(1, 100), fracfp.Method(degree=2)


def holds(seed):
    """For each parameter. The starts are a factor of 2 off, or on the bound of α."""
    rng = np.random.default_rng(seed)
    values = relaxation(T, **TRUTH) + rng.normal(0, 0.003, len(T))
    vary = {name: (value * rng.choice([0.5, 2]), 0, np.inf) for name, value in TRUTH.items()}
    vary["alpha"] = min(vary["alpha"][0], 1), 0, 1
    fitted = fracfp.fit(model, [fracfp.Curve(T, values, "scale * mass")], vary)
    intervals = {name: p["interval"] or [np.nan] * 2 for name, p in fitted.parameters.items()}
    return [low <= TRUTH[name] <= high for name, (low, high) in intervals.items()]


if __name__ == "__main__":
    comm, count = MPI.COMM_WORLD, int(sys.argv[1]) if sys.argv[1:] else 100
    found = comm.reduce([holds(seed) for seed in range(comm.rank, count, comm.size)])
    for name, times in zip(TRUTH, np.sum(found, axis=0), strict=True) if comm.rank == 0 else ():
        print(f"{name:6} {times} of {count}")
