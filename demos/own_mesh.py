"""For DOLFINx users: your own mesh and tags, UFL coefficients, and the step iterator.

    ∂t u = ∇·(κ ∇Du − F Du)   in (0, π) × (0, 1),      κ = diag(1, 1 + y),      F = (0, y (1 − y))

with u = 0 on the ends, tagged 1, and no flux through the sides. The force only moves mass across
the channel, so from u = sin x the mass is 2 E_α(−t^α).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from pymittagleffler import mittag_leffler

import fracfp

ALPHA = 0.7


def masses(cells=32, steps=128):
    """The times, the mass at each, and its theory."""
    corners, quads = [[0, 0], [np.pi, 1]], mesh.CellType.quadrilateral
    channel = mesh.create_rectangle(MPI.COMM_WORLD, corners, [cells, cells // 2], quads)
    ends = mesh.locate_entities_boundary(channel, 1, lambda x: np.sin(x[0]) < 1e-9)
    tags = mesh.meshtags(channel, 1, ends, np.ones_like(ends))

    x, y = ufl.SpatialCoordinate(channel)
    problem = fracfp.Problem(
        fracfp.Domain.from_mesh(channel, tags, boundaries={"ends": 1}),
        ALPHA,
        kappa=ufl.as_matrix([[1, 0], [0, 1 + y]]),
        force=ufl.as_vector([0, y * (1 - y)]),
        initial=ufl.sin(x),
        boundary={"ends": fracfp.Absorbing(), "default": fracfp.ZeroFlux()},
    )
    rows = []
    for state in fracfp.march(problem, fracfp.Graded(10, steps), fracfp.Method(degree=2)):
        mass = fem.assemble_scalar(fem.form(state.u * ufl.dx))  # state.u is a dolfinx Function
        rows.append((state.t, channel.comm.allreduce(mass)))
    t, found = np.transpose(rows)
    return t, found, 2 * mittag_leffler(-(t**ALPHA), ALPHA, 1).real


if __name__ == "__main__":
    t, found, theory = masses()
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(5, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.plot(t, found, linewidth=3, alpha=0.6, label="fracfp")
        axes.plot(t, theory, "k:", label="theory")
        axes.set(xlabel="t", ylabel="mass")
        axes.legend(frameon=False)
        figure.savefig("own_mesh.png", dpi=140)
        print(f"largest error in the mass: {abs(found - theory).max():.1e}; see own_mesh.png")
