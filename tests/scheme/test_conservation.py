"""The scheme conserves mass by itself, and the mass correction hides no leak."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import fracfp
from fracfp import Graded, Method, Reactive
from fracfp.base.algebra import Operator
from fracfp.linear.balance import MassBalance
from fracfp.space.discretisation import Discretisation
from support import NEVER, ZERO_FLUX, launch, unit_domain

TIGHT = {"ksp_rtol": 1e-14}
# By solver path: the dimension, the cells, and the method.
PATHS = {
    "banded": (1, 40, NEVER),
    "direct": (2, 12, replace(NEVER, degree=2)),
    "reduced basis": (2, 51, NEVER),
    "full history": (2, 51, Method(history="full", estimate="never")),
    "exponential fitting": (2, 51, replace(NEVER, drift="fitted")),
}
WALLS = {
    "xmin": fracfp.Value(lambda x, t: 1 + t),
    "xmax": Reactive(2, bath=lambda x, t: t),
    **ZERO_FLUX,
}
MODELS = {
    "closed": {"boundary": ZERO_FLUX},
    "open": {"boundary": WALLS, "source": lambda x, t: x[0] * t, "decay": 0.5, "sink": 0.3},
}


def solve(path, model, **changes):
    dim, cells, method = PATHS[path]
    problem = fracfp.Problem(
        unit_domain(dim, cells),
        0.6,
        force=lambda x, t: [ufl.sin(t) - x[0], 1][:dim],
        initial=lambda x: 1 + x[0] ** 2,
        **MODELS[model],
    )
    return fracfp.solve(problem, Graded(1, 40), replace(method, **changes))


def imbalance(table):
    """How far mass + outflows + removed − source strays, relative to the mass."""
    out = sum(v for name, v in table.items() if name.startswith(("outflow_", "removed")))
    return np.ptp(table["mass"] + out - table.get("source", 0)) / table["mass"].max()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("path", PATHS)
def test_tight_solves_conserve_mass_with_no_correction(path, model, monkeypatch):
    monkeypatch.setattr(MassBalance, "corrects", False)
    result = solve(path, model, petsc={} if path in ("banded", "direct") else TIGHT)
    assert imbalance(result.observables) < 1e-11
    assert result.stats["solver"]["mass_correction"] < 1e-11


def test_the_summary_adds_up_what_the_correction_has_restored(monkeypatch):
    loose = {"ksp_rtol": 1e-3, "pc_type": "jacobi"}
    corrected = solve("full history", "closed", petsc=loose)
    monkeypatch.setattr(MassBalance, "corrects", False)
    plain = solve("full history", "closed", petsc=loose)

    mass = plain.observables["mass"]
    strayed = abs(np.diff(mass)).sum() / mass[0]
    assert imbalance(corrected.observables) < 1e-13 < 1e-7 < strayed
    assert plain.stats["solver"]["mass_correction"] == pytest.approx(strayed, rel=1e-3)
    assert corrected.stats["solver"]["mass_correction"] == pytest.approx(strayed, rel=0.5)
    [warning] = corrected.stats["warnings"]  # the loose tolerance explains it all
    assert warning.startswith("the linear solves may be too loose")


@pytest.mark.leaks
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("path", PATHS)
def test_a_leak_in_an_operator_is_caught(path, model, monkeypatch):
    """A term of G that takes out a millionth of the mass, and that no outlet accounts for."""
    summed = Discretisation._summed

    def leaking(system, terms):
        leak = system.space.matrix(system.space.integral(system.space.u * system.space.v))
        return summed(system, terms) + Operator([(1e-6, leak)])

    monkeypatch.setattr(Discretisation, "_summed", leaking)
    result = solve(path, model)
    assert imbalance(result.observables) < 1e-12  # the correction has hidden it from the columns
    assert 3e-7 < result.stats["solver"]["mass_correction"] < 3e-6
    [warning] = result.stats["warnings"]
    assert "do not conserve mass" in warning


def test_two_ranks_report_the_correction_too(case):
    settings = "mesh.cells=[60, 45]", "solver.history=full", "solver.estimate=never"
    assert launch("run", case, "--out", "two", "--set", *settings, ranks=2).returncode == 0
    summary = fracfp.load("two").summary
    assert 0 < summary["solver"]["mass_correction"] < 40 * 3e-9
    assert summary["warnings"] == []
