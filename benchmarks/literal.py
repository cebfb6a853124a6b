"""The paper's matrix form, transcribed into DOLFINx as it stands.

Each step assembles G, solves afresh, and loops over all increments. Of fracfp it uses only the
reader of case files and the L1 weights. It prints the last row of a few observables.

python literal.py CASE.toml lu|mumps|ilu|gamg [STRIDE]

With a STRIDE it takes only every STRIDE-th step, at its true cost, to compare the solvers.
"""

import json
import sys
from math import gamma
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from fracfp import Absorbing
from fracfp.case.case import open_case
from fracfp.time.kernel import PowerLaw


def solve(problem, t, solver, stride=1):
    """Return u at the last of the nodes t."""
    mesh, alpha = problem.domain.mesh, problem.alpha

    V = fem.functionspace(mesh, ("P", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    t0, t1 = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)

    def at(data, time):
        if isinstance(data, list):
            return ufl.as_vector([at(entry, time) for entry in data])
        return data(x, time) if callable(data) else data

    F = (at(problem.force, t0) + at(problem.force, t1)) / 2
    flux = at(problem.kappa, t0) * ufl.grad(u) - F * u
    stiffness = fem.form(ufl.dot(flux, ufl.grad(v)) * ufl.dx(degree=3))
    M, G = assemble_matrix(fem.form(u * v * ufl.dx)), assemble_matrix(stiffness)
    M.assemble()
    G.assemble()
    S = M.duplicate()
    S.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    absorbing = [name for name, wall in problem.boundary.items() if isinstance(wall, Absorbing)]
    facets = np.concatenate([[], *(problem.domain.boundaries[name] for name in absorbing)])
    fixed = fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets.astype(np.int32))

    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setType("preonly" if solver in ("lu", "mumps") else "gmres")
    ksp.getPC().setType("lu" if solver == "mumps" else solver)
    if solver == "mumps":
        ksp.getPC().setFactorSolverType("mumps")
    ksp.setTolerances(rtol=1e-8)
    ksp.setErrorIfNotConverged(True)

    def solved(weight, b):
        M.copy(S)
        S.axpy(weight, G, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        S.zeroRowsColumns(fixed, 1.0)
        b.array[fixed] = 0
        ksp.setOperators(S)
        W = b.duplicate()
        ksp.solve(b, W)
        return W

    U = fem.Function(V)
    U.x.array[:] = solved(
        0, assemble_vector(fem.form(at(problem.initial, t0) * v * ufl.dx(degree=5)))
    )
    mass = fem.form(U * ufl.dx)
    if problem.normalize:
        U.x.array[:] /= fem.assemble_scalar(mass)

    increments, memory, b = [U.x.petsc_vec.copy()], M.createVecLeft(), M.createVecLeft()
    for n in range(1, len(t)):
        if n % stride:
            increments.append(b.duplicate())
            continue
        t0.value, t1.value = t[n - 1], t[n]
        G.zeroEntries()
        assemble_matrix(G, stiffness)
        G.assemble()
        memory.set(0)
        weights = PowerLaw(alpha).past_weights(t[n - 1], t[n], np.append(0, t[: n - 1]), t[:n])
        for weight, W in zip(weights, increments, strict=True):
            memory.axpy(-weight, W)
        G.mult(memory, b)
        increments.append(solved((t[n] - t[n - 1]) ** alpha / gamma(alpha + 2), b))
        U.x.petsc_vec.axpy(1, increments[-1])

    return U


if __name__ == "__main__":
    with open_case(MPI.COMM_WORLD, Path(sys.argv[1])) as case:
        problem, nodes = case.problem, case.grid.nodes(case.problem.alpha)
    U = solve(problem, nodes, sys.argv[2], *map(int, sys.argv[3:]))
    x = ufl.SpatialCoordinate(problem.domain.mesh)[0]
    mass, first, second = (fem.assemble_scalar(fem.form(x**k * U * ufl.dx)) for k in range(3))
    moments = {"mean_x": first / mass, "var_x": second / mass - (first / mass) ** 2}
    print(json.dumps({"mass": mass, "max": U.x.array.max()} | moments))
