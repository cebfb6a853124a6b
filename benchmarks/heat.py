"""A plain DOLFINx heat equation on a case's mesh: backward Euler, with one constant matrix.

python heat.py CASE.toml lu|icc|gamg
"""

import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

case, solver = tomllib.loads(Path(sys.argv[1]).read_text()), sys.argv[2]
corners, cells = [case["mesh"]["lower"], case["mesh"]["upper"]], case["mesh"]["cells"]
create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
domain = create(MPI.COMM_WORLD, corners, cells)
steps = case["time"]["steps"]

V = fem.functionspace(domain, ("P", 1))
u, v, U = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
U.interpolate(lambda x: np.exp(-((x[: len(cells)] - 0.4) ** 2).sum(axis=0) / 0.02))
tau = fem.Constant(domain, case["time"]["end"] / steps)
A = assemble_matrix(fem.form((u * v + tau * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx))
A.assemble()
load = fem.form(U * v * ufl.dx)
b = assemble_vector(load)

ksp = PETSc.KSP().create(domain.comm)
ksp.setOperators(A)
ksp.setType("preonly" if solver == "lu" else "cg")
ksp.getPC().setType(solver)
ksp.setTolerances(rtol=1e-8)
ksp.setErrorIfNotConverged(True)
for _ in range(steps):
    b.set(0)
    assemble_vector(b, load)
    ksp.solve(b, U.x.petsc_vec)
