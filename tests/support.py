"""What many tests share: ways to run the command, and manufactured solutions."""

import subprocess
import sys
from dataclasses import replace
from math import gamma
from pathlib import Path

from mpi4py import MPI

import mpmath
import numpy as np
import ufl
from dolfinx import fem

import fracfp
from fracfp.cli.main import main

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
OPEN_MPI = "Open MPI" in MPI.Get_library_version()
NEVER = fracfp.Method(estimate="never")  # for tests that measure the error themselves
ZERO_FLUX = {"default": fracfp.ZeroFlux()}

BASE_CASE = """\
[parameters]
k = 2.0

[mesh]
shape = "rectangle"
lower = [-0.5, 0]
upper = [1, 1]
cells = [12, 8]

[equation]
alpha = 0.6
kappa = 1.0
force = ["sin(t) - k*x", "-y"]
initial = "1 + x*y"

[boundary]
default = "zero-flux"
xmax = { reactive = 0.5 }

[time]
end = 1
steps = 40

[output]
frames = 3
probes = { centre = [0.3, 0.5] }
"""


def mpirun(ranks):
    return [str(BIN / "mpirun"), "-n", str(ranks)]


def launch(*args, ranks=1, **options):
    """Run the installed command in processes of its own."""
    command = [*mpirun(ranks), BIN / "fracfp", *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def command(*args):
    """Run the command in this process, and return its exit status."""
    return main([str(arg) for arg in args])


def run_case(case, *settings, out="out"):
    sets = [word for setting in settings for word in ("--set", setting)]
    assert command("run", case, "--out", out, "--overwrite", "--quiet", *sets) == 0
    return fracfp.load(out)


def unit_domain(dim, n, cell_type=None):
    if dim == 1:
        return fracfp.interval(0, 1, n)
    make = fracfp.rectangle if dim == 2 else fracfp.box
    return make([0] * dim, [1] * dim, [n] * dim, **({"cell_type": cell_type} if cell_type else {}))


def rates(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def inverted(transform, t):
    """The inverse Laplace transform at t, by mpmath."""
    return float(mpmath.invertlaplace(transform, t, method="talbot", degree=24))


def waits(alphas, weights=(1,), tempering=0):
    """Φ(z)."""
    return lambda z: sum(
        w * ((z + tempering) ** a - mpmath.mpf(tempering) ** a)
        for a, w in zip(np.ravel(alphas).tolist(), weights, strict=True)
    )


def columns(problem, grid, method=NEVER, **output):
    """Of a run, whose mass balance must close."""
    table = fracfp.solve(problem, grid, method, output=fracfp.Output(**output)).observables
    assert_balance(table)
    return table


def assert_balance(table):
    """Of each species, whose name ends its columns."""
    for suffix in (name.removeprefix("min") for name in table if name.startswith("min")):
        own = {n.removesuffix(suffix): v for n, v in table.items() if n.endswith(suffix)}
        flows = [v for n, v in own.items() if n.startswith(("outflow_", "removed", "reacted"))]
        terms = np.array([own["mass"], *flows, -own.get("source", 0 * table["t"])])
        size = max(abs(terms).max(), abs(own["max"]).max() * 1e-3)
        assert np.ptp(terms.sum(axis=0)) <= 1e-10 * size


def assert_second_order(values, exact=None):
    """Of values on grids that double: against the exact one, or else against each other."""
    found = rates(abs(np.diff(values) if exact is None else np.subtract(values, exact)))
    assert ((found > 1.8) & (found < 2.3)).all(), found


def assert_same_results(a, b, tolerance):
    """Every column and every frame, relative to its size."""
    assert list(a.observables) == list(b.observables)
    for name, values in a.observables.items():
        scale = max(np.nanmax(abs(values)), 1e-3)
        np.testing.assert_allclose(b.observables[name], values, 0, tolerance * scale, err_msg=name)
    np.testing.assert_array_equal(a.times, b.times)
    np.testing.assert_array_equal(a.cells, b.cells)
    np.testing.assert_allclose(a.points, b.points, 0, 1e-13)
    np.testing.assert_allclose(a.fields, b.fields, 0, tolerance * abs(a.fields).max())


class Manufactured:
    """u = shape(x) Σ t^p over `powers`, with the source that makes it the solution."""

    def __init__(self, domain, alpha, shape, powers, kappa, force):
        self.domain, self.alpha, self.shape, self.powers = domain, alpha, shape, powers
        self.kappa, self.force = kappa, force

    def constant(self, value):
        return fem.Constant(self.domain.mesh, float(value))

    def exact(self, x, t):
        return self.shape(x) * sum(t ** self.constant(p) for p in self.powers)

    def memory(self, t):
        """The factor of t in Du."""
        a, c = self.alpha, self.constant
        return sum(c(gamma(p + 1) / gamma(p + a)) * t ** c(p + a - 1) for p in self.powers)

    def flux(self, x, t):
        """The flux, less its factor `memory`."""
        return self.force(x, t) * self.shape(x) - self.kappa(x) * ufl.grad(self.shape(x))

    def source(self, x, t):
        c = self.constant
        rate = sum(c(p) * t ** c(p - 1) for p in self.powers if p)
        return rate * self.shape(x) + self.memory(t) * ufl.div(self.flux(x, t))

    def error(self, grid, method, boundary=None, **changes):
        """The largest L2 error over the nodes."""
        data = {"kappa": self.kappa, "force": self.force} | changes
        problem = fracfp.Problem(
            self.domain,
            self.alpha,
            source=self.source,
            initial=lambda x: self.shape(x) * self.constant(0 in self.powers),
            boundary=boundary or {"default": fracfp.Value(self.exact)},
            **data,
        )
        method = replace(method, estimate="never")
        result = fracfp.solve(problem, grid, method, output=fracfp.Output(exact=self.exact))
        return result.observables["error_l2"].max()
