"""Every coefficient in every form, on both sides of the size for direct solves. On any ranks."""

import mpi4py.MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

import fracfp


def forms(mesh):
    """Groups of ways to write one positive function, and one potential, of x and t."""
    function, V = (fem.Function(fem.functionspace(mesh, ("P", 1))) for _ in range(2))
    function.x.array[:] = 2
    V.interpolate(lambda x: x[0])
    steady = [
        (2, lambda x: x[0]),
        (function, V),
        (lambda x: np.full(x.shape[1], 2.0), lambda x: np.abs(x)[0]),
    ]
    varying = [
        (
            lambda x, t: 2 + ufl.sin(x[0] + x[1]) * ufl.cos(t) - ufl.cos(x[0] + x[1]) * ufl.sin(t),
            lambda x, t: (x[0] - t) ** 2,
        ),
        (lambda x, t: 2 + ufl.sin(x[0] + x[1] - t), lambda x, t: abs(x[0] - t + 2) ** 2 - 4 * x[0]),
        (lambda x, t: 2 + np.sin(x[0] + x[1] - t), lambda x, t: np.square(x[0] - t)),
    ]
    return steady, varying


def final(domain, f, varies, drive, drift):
    at_start = (lambda x: f(x, 0.0)) if varies else f
    walls = {"xmin": fracfp.Value(f), "xmax": fracfp.Influx(f), "default": fracfp.Reactive(f)}
    problem = fracfp.Problem(
        domain, 0.6, kappa=at_start, source=f, initial=at_start, boundary=walls, **drive
    )
    method = fracfp.Method(drift=drift, estimate="never")
    # Over longer steps, some forms would be averaged by quadrature, and others by their ends.
    table = fracfp.solve(problem, fracfp.Graded(1, 14), method).observables
    return [
        table[name][-1] for name in ("mass", "mean_x", "max", "outflow_xmin", "outflow_default")
    ]


for cells, drift in ((16, "galerkin"), (52, "galerkin"), (16, "fitted")):
    domain = fracfp.rectangle([0, 0], [1, 1], [cells, cells])
    for varies, group in enumerate(forms(domain.mesh)):
        for drive in (lambda f, V: {"force": [f, f]}, lambda f, V: {"potential": V}):
            first, *others = (final(domain, f, varies, drive(f, V), drift) for f, V in group)
            np.testing.assert_allclose(others, [first] * 2, rtol=2e-7)
