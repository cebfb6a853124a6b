"""A plain DOLFINx code for cases/allen-cahn.toml: the L1 rule of order 2 − α, and SNES.

python plain_l1.py icc|gamg|lu [STEPS]

It prints the L2 error at the end. With STEPS it takes that many, as a trial of the solver.
"""

import sys
import tomllib
from math import gamma, pi
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

case = tomllib.loads((Path(__file__).parent / "cases/allen-cahn.toml").read_text())
alpha, eps2, k = case["equation"]["alpha"], case["parameters"]["eps2"], 2 * pi
count = int(sys.argv[2]) if len(sys.argv) > 2 else case["time"]["steps"]
nodes = case["time"]["end"] * np.linspace(0, 1, count + 1) ** ((2 - alpha) / alpha)

domain = mesh.create_unit_square(MPI.COMM_WORLD, *case["mesh"]["cells"])
V = fem.functionspace(domain, ("P", 1))
u, v, past = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
x = ufl.SpatialCoordinate(domain)
S = ufl.cos(k * x[0]) * ufl.cos(k * x[1])
weight, size, rate = (fem.Constant(domain, 0.0) for _ in range(3))
f = (rate + (2 * eps2 * k**2 - 1) * size) * S + (size * S) ** 3
residual = (weight * u + past - u + u**3 - f) * v + eps2 * ufl.dot(ufl.grad(u), ufl.grad(v))
linear = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
if sys.argv[1] != "lu":
    linear = {"ksp_type": "cg", "pc_type": sys.argv[1], "ksp_rtol": 1e-8}
problem = NonlinearProblem(
    residual * ufl.dx(degree=4),
    u,
    petsc_options_prefix="plain_",
    petsc_options=linear
    | {"snes_rtol": 1e-8, "snes_linesearch_type": "none", "snes_error_if_not_converged": True},
)

u.interpolate(lambda x: 0.3 * np.cos(k * x[0]) * np.cos(k * x[1]))
increments = np.empty((count, len(u.x.array)))
for n, t in enumerate(nodes[1:]):
    weights = -np.diff((t - nodes[: n + 2]) ** (1 - alpha)) / np.diff(nodes[: n + 2])
    weights /= gamma(2 - alpha)
    weight.value, before = weights[n], u.x.array.copy()
    past.x.array[:] = weights[:n] @ increments[:n] - weights[n] * before
    size.value = 0.3 + 0.3 * t**alpha + 0.4 * t**2
    rate.value = 0.3 * gamma(1 + alpha) + 0.8 / gamma(3 - alpha) * t ** (2 - alpha)
    problem.solve()
    increments[n] = u.x.array - before
print(np.sqrt(fem.assemble_scalar(fem.form((u - size * S) ** 2 * ufl.dx(degree=6)))))
