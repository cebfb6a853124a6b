"""The banded solver of 1D problems."""

from dataclasses import replace

import numpy as np
import pytest
from ufl import sin

import fracfp
from fracfp import Graded, Reactive, Value
from support import NEVER, unit_domain

LU = {"ksp_type": "preonly", "pc_type": "lu"}


@pytest.mark.parametrize("degree", [1, 3])
def test_a_band_is_solved_as_the_ksp_would(degree):
    walls = {"xmin": Value(lambda x, t: 1 + t), "xmax": Reactive(2)}
    problem = fracfp.Problem(unit_domain(1, 20), 0.7, force=lambda x, t: sin(t), boundary=walls)
    method = replace(NEVER, degree=degree)
    runs = (fracfp.solve(problem, Graded(1, 50), replace(method, petsc=p)) for p in ({}, LU))
    band, ksp = runs
    assert (band.stats["solver"]["iterations"], ksp.stats["solver"]["iterations"]) == (0, 50)
    for name, values in ksp.observables.items():
        np.testing.assert_allclose(band.observables[name], values, 1e-10, 1e-12)
